import pickle

import numpy as np
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler, TargetEncoder
from sklearn.utils import estimator_html_repr

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    TIMES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    random_weights,
)


def replicates(estimator, X, y, **options):
    return pt.bootstrap(
        estimator, X, y, AT_ONE, n_replicates=4, random_state=0, **options
    ).replicates


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_scaler_in_front_changes_nothing(estimator, cohort, library):
    X, y = cohort.X, cohort.y
    pipeline = (
        make_pipeline(StandardScaler(), clone(estimator)).set_output(transform=library).fit(X, y)
    )
    assert_close(pipeline[-1].estimate(TIMES), estimator.fit(X, y).estimate(TIMES), 1e-8)
    assert_close(pipeline.predict(X), estimator.predict(X), 1e-8)
    assert_close(
        pipeline.predict_survival_function(X[:2])[1].y, estimator.survival_function_.y, 1e-8
    )
    assert_close(replicates(pipeline, X, y), replicates(estimator, X, y), 1e-8)


@ignore_diagnostics
def test_column_transformer_with_selectors(estimator, cohort):
    X = cohort.X.assign(site=list("ab") * 400)
    columns = ColumnTransformer(
        [
            ("w1", StandardScaler(), ["w1"]),
            ("w2", "passthrough", ["w2"]),
            ("z", SplineTransformer(n_knots=2, degree=2), ["z"]),
            ("z_site", OneHotEncoder(sparse_output=False), ["site"]),
        ]
    ).set_output(transform="pandas")
    roles = {
        "truncation_proxies": "w1__w1",
        "event_proxies": "w2__w2",
        "covariates": make_column_selector("^z"),
    }
    estimator.set_params(**{role: roles[role] for role in roles if role in estimator.get_params()})
    expected = replicates(estimator, clone(columns).fit_transform(X), cohort.y)
    assert_close(replicates(make_pipeline(columns, estimator), X, cohort.y), expected, 0)
    assert not hasattr(columns, "transformers_")


@ignore_diagnostics
def test_a_search_hands_over_its_choice(cohort):
    X, y = cohort.X, cohort.y
    pqb = make_estimator("PQB", bridge=pt.BridgeProcessRegressor())
    pipeline = Pipeline([("scale", StandardScaler()), ("pqb", pqb)]).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"pqb__bridge__shrinkage": [1.0, 50.0]}, cv=2)
    unfitted = replicates(search, X, y)
    assert not hasattr(search, "best_params_")
    expected = replicates(search.fit(X, y).best_estimator_, X, y)
    assert_close(unfitted, expected, 0)
    assert_close(replicates(search, X, y), expected, 0)
    assert (replicates(pipeline, X, y) != expected).all()


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_metadata_routing_reaches_fit_and_score(name, cohort):
    X, y, weight = cohort.X, cohort.y, random_weights(len(cohort.y))
    train, test = np.arange(500), np.arange(500, 800)
    fit = make_estimator(name).fit(X.iloc[train], y[train], weight[train])
    with sklearn.config_context(enable_metadata_routing=True, transform_output="pandas"):
        final = (
            make_estimator(name)
            .set_fit_request(sample_weight=True)
            .set_score_request(sample_weight=True)
        )
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), final)
        scores = cross_validate(
            pipeline, X, y, cv=[(train, test)], params={"sample_weight": weight}
        )
    assert_close(scores["test_score"], fit.score(X.iloc[test], y[test], weight[test]), 1e-10)


def test_bootstrap_routes_weights_to_transformers_that_ask(cohort):
    X, y, weight = cohort.X.assign(age=cohort.y["entry"]), cohort.y, random_weights(len(cohort.y))
    residuals = pt.Residualizer(columns="w2", on="age")
    adjusted = clone(residuals).fit(X, sample_weight=weight).transform(X)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(
            residuals.set_fit_request(sample_weight=True), make_estimator("PQB")
        )
        routed = replicates(pipeline, X, y, sample_weight=weight)
    assert_close(routed, replicates(pipeline[-1], adjusted, y, sample_weight=weight), 0)


def test_shared_members(estimator, cohort):
    X, y = cohort.X, cohort.y
    for call in (lambda: estimator.estimate(AT_ONE), lambda: estimator.survival_function_):
        with pytest.raises(NotFittedError):
            call()
    estimator.fit(pl.from_pandas(X), y)
    assert estimator.feature_names_in_.tolist() == ["w1", "w2", "z"]
    expected = estimator.estimate(pt.RestrictedMean(estimator.supported_horizon_))
    assert estimator.predict(X[:3]).tolist() == [expected] * 3
    assert (
        estimator.set_params(estimand=TIMES).predict(X[:2]).tolist()
        == [estimator.estimate(TIMES).tolist()] * 2
    )
    restored = pickle.loads(pickle.dumps(estimator))
    assert restored.survival_function_ == estimator.survival_function_
    assert repr(restored.diagnostics_) == repr(estimator.diagnostics_)
    assert type(estimator).__name__ in estimator_html_repr(estimator)


def test_a_fit_does_not_change_when_its_inputs_do(estimator, cohort):
    X, y = cohort.X.copy(), cohort.y.copy()
    expected = clone(estimator).fit(X, y).estimate(TIMES)
    estimator.fit(X, y)
    X.iloc[:], y["time"] = 0.0, 9.0
    assert_close(estimator.estimate(TIMES), expected, 0)


def test_scoring_refuses_other_columns(cohort):
    X = cohort.X.assign(z=np.where(cohort.X["z"] > 0.6, "high", "low"))
    fit = make_estimator("PQB").fit(X, cohort.y)
    with pytest.raises(ValueError, match="feature names should match"):
        fit.score(X.rename(columns={"z": "q"}), cohort.y)


def test_a_target_encoder_is_told_what_to_use(cohort):
    X = cohort.X.assign(z=np.where(cohort.X["z"] > 0.6, "high", "low"))[["z"]]
    pipeline = make_pipeline(TargetEncoder(), pt.IPQWEstimator())
    with pytest.raises((TypeError, ValueError), match="TargetEncoder cannot read.*OneHotEncoder"):
        pt.bootstrap(pipeline, X, cohort.y, AT_ONE)
