import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree
from sksurv.util import Surv

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .. import oracle
from ..helpers import (
    AT_ONE,
    TIMES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
)


@pytest.fixture(scope="module")
def frame():
    cohort = make_cohort(500, scenario="censoring_by_z", random_state=0)
    return cohort.X.join(pd.DataFrame(cohort.y))


def cox(**options):
    return pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"], **options)


class OnlyCurves(BaseEstimator):
    """A Cox model without `predict`, so that its curves have to be tabulated."""

    def fit(self, X, y):
        self.model_ = CoxPHSurvivalAnalysis().fit(X, y)
        return self

    def predict_survival_function(self, X):
        return self.model_.predict_survival_function(X)


@pytest.mark.parametrize("horizon", [1.0, 2.0, 2.3])
def test_weights_reproduce_kaplan_meier(tied, horizon):
    y, weight = outcome(0, tied.y["time"], tied.y["event"]), random_weights(len(tied.y))
    weights = pt.CensoringWeighter(horizon=horizon).fit(y, sample_weight=weight).transform(y)[:, 0]
    expected = pt.KMEstimator().fit(None, y, weight).estimate(pt.SurvivalProbability(horizon))
    assert_close(np.average(weights, weights=weight), 1, 1e-12)
    assert_close(np.average(weights * (y["time"] > horizon), weights=weight), expected, 1e-12)


def test_time_varying_probabilities(tied):
    y = tied.y
    follow_up = pt.CensoringWeighter().fit(y).follow_up(y)
    expected = oracle.censoring_curve(y["entry"], y["time"], y["event"], np.ones(len(y)))
    assert_close(follow_up(4.0), expected(4.0 - y["entry"]), 1e-12)
    assert_close(follow_up(y["time"], before=True), expected(y["time"] - y["entry"], "left"), 1e-12)
    assert_close(follow_up(4.0).min(), 0.05, 1e-12)


def test_floor_is_reported(cohort):
    with pytest.warns(pt.PositivityWarning, match="capped by min_probability=0.9"):
        weights = pt.CensoringWeighter(min_probability=0.9).fit_transform(cohort.y)
    assert_close(weights.max(), 1 / 0.9, 1e-12)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_inside_a_column_transformer(frame, library):
    columns = ColumnTransformer([("c", cox(horizon=2), ["entry", "time", "event", "z"])])
    X = frame if library == "pandas" else pl.from_pandas(frame)
    result = columns.set_output(transform=library).fit_transform(X)
    assert list(result.columns) == ["c__censoring_weight"]
    assert_close(result.to_numpy(), cox(horizon=2).fit_transform(frame), 1e-12)


@pytest.mark.parametrize("model", [CoxPHSurvivalAnalysis(), SurvivalTree(min_samples_leaf=80)])
def test_probabilities_are_the_models_own(frame, model):
    weighter = pt.CensoringWeighter(model=model, covariates=["z"], min_probability=0).fit(frame)
    z = frame[["z"]].to_numpy()
    model.fit(z, Surv.from_arrays(~frame["event"], frame["time"] - frame["entry"]))
    expected = [function(0.8) for function in model.predict_survival_function(z)]
    assert_close(weighter.follow_up(frame)(frame["entry"] + 0.8), expected, 1e-8)
    assert (weighter.follow_up(frame)(frame["entry"]) == 1).all()


@ignore_diagnostics
def test_sweep_uses_each_rows_own_curve(frame):
    """A baseline with factors, a table and a plain function all lead to the same bridge."""
    factors = make_estimator("PQB", censoring=cox()).fit(frame, frame)
    table = make_estimator("PQB", censoring=cox().set_params(model=OnlyCurves())).fit(frame, frame)
    assert_close(table.estimate(TIMES), factors.estimate(TIMES), 1e-10)
    follow_up = factors.censoring_.follow_up(frame)
    bridge = pt.SieveBridgeRegressor().fit(
        frame[["w1", "z"]], frame, instruments=frame[["w2", "z"]], censoring=lambda t: follow_up(t)
    )
    assert_close(bridge.coef_, factors.bridge_.coef_, 1e-10)
    marginal = make_estimator("PQB", censoring=pt.CensoringWeighter()).fit(frame, frame)
    assert np.abs(marginal.bridge_.coef_ - bridge.coef_).max() > 0.01


def test_model_without_weights_follows_them_by_resampling(frame):
    counts = np.where(~frame["event"] & (frame["z"] < 0.5), 6, 1)
    plain = cox().fit(frame).model_.coef_
    repeated = cox().fit(frame.loc[frame.index.repeat(counts)]).model_.coef_
    weighted = cox().fit(frame, sample_weight=counts * 7.0).model_.coef_
    assert_close((weighted - plain) / (repeated - plain), 1, 0.1)


@ignore_diagnostics
def test_bootstrap_refits_the_model(frame):
    estimator = make_estimator("PQB", censoring=cox())
    result = pt.bootstrap(estimator, frame, frame, AT_ONE, n_replicates=3, random_state=0)
    fits = [
        estimator.fit(frame, frame, result.replicate_weights(i)).censoring_.model_ for i in range(3)
    ]
    assert_close(estimator.estimate(AT_ONE), result.replicates[2], 1e-10)
    assert len({float(model.coef_[0]) for model in fits}) == 3


@ignore_diagnostics
def test_units_and_redundant_columns_do_not_upset_a_cox_model(frame):
    expected = make_estimator("PQB", censoring=cox()).fit(frame, frame).estimate(TIMES)
    X = frame.assign(year=2000 + frame["z"], twin=frame["z"], one=1)
    padded = make_estimator("PQB", censoring=cox().set_params(covariates=["one", "year", "twin"]))
    assert_close(padded.fit(X, frame).estimate(TIMES), expected, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["z"]}, "`covariates` but no `model`"),
        ({"model": CoxPHSurvivalAnalysis(), "covariates": []}, "`model` but no covariates"),
        ({"model": BaseEstimator()}, "predict_survival_function"),
        ({"min_probability": 1}, "below 1"),
        ({"horizon": -1}, "`horizon` must be at least 0"),
    ],
)
def test_bad_parameters(frame, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.CensoringWeighter(**options).fit(frame)
