"""Estimators that are not ours, and subclasses that replace our methods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, ROLES, TIMES, KaplanMeier, assert_close, outcome, random_weights

FEW = {"n_replicates": 8, "random_state": 0}


class Exponential(BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.X_ = X
        exposure = np.average(y["time"] - y["entry"], weights=sample_weight)
        self.rate_ = np.average(y["event"], weights=sample_weight) / exposure
        return self

    def survival_function_(self, times):
        return np.exp(-self.rate_ * times)


class Answering(BaseEstimator):
    def __init__(self, answer=None):
        self.answer = answer

    def fit(self, X, y, sample_weight=None):
        self.data_ = X, y, sample_weight
        return self

    def estimate(self, estimand):
        return self.answer(estimand, *self.data_)


def is_early(time):
    return time < 1


def by_product_limit(estimand, X, y, weight):
    if isinstance(estimand, pt.HazardRatio):
        cox = pt.PopulationCoxRegressor(predictors=estimand.predictors).fit(X, y, weight)
        return cox.summary().set_index("term")["hazard_ratio"][::-1]
    return pt.PLEstimator().fit(X, y, weight).estimate(estimand)


@pytest.mark.parametrize(
    "estimand",
    [TIMES, pt.RestrictedMean([1, 2]), pt.Quantile([0.2, 0.5]), pt.Expectation(is_early, 1)],
)
def test_a_step_function_gives_product_limits_numbers_in_every_resample(estimand, cohort):
    estimators = {"theirs": KaplanMeier(), "ours": pt.PLEstimator()}
    result = pt.compare(estimators, None, cohort.y, estimand, **FEW)
    assert_close(result["theirs"].estimate, result["ours"].estimate, 1e-9)
    assert_close(result["theirs"].replicates, result["ours"].replicates, 1e-9)
    counts = pickle.loads(pickle.dumps(result)).replicate_weights(0)
    assert counts.sum() == 800
    assert set(counts) >= {0, 1, 2, 3}


def test_a_smooth_curve_gives_its_exact_mean_and_median_under_weights(cohort):
    weight = random_weights(800)
    rate = Exponential().fit(None, cohort.y, weight).rate_
    for estimand, expected in [
        (pt.RestrictedMean(2), -np.expm1(-2 * rate) / rate),
        (pt.Quantile(0.5), np.log(2) / rate),
    ]:
        result = pt.bootstrap(Exponential(), None, cohort.y, estimand, sample_weight=weight, **FEW)
        assert_close(result.estimate, expected, 1e-5)
    short = outcome(0, cohort.y["time"].clip(max=1), cohort.y["event"] & (cohort.y["time"] < 1))
    with pytest.warns(pt.PositivityWarning, match="extrapolation"):
        pt.bootstrap(Exponential(), None, short, pt.SurvivalProbability(3), **FEW)


@pytest.mark.parametrize(
    "estimand", [TIMES, pt.HazardRatio(["w1", "z"]), pt.Difference(AT_ONE, by="g", groups=(1, 0))]
)
def test_its_own_estimate_is_asked_with_the_rows_and_the_design(estimand, cohort):
    X = cohort.X.assign(g=np.arange(800) % 2)
    design = {"sample_weight": random_weights(800), "clusters": np.arange(800) // 10}
    design["strata"] = np.arange(800) // 40
    estimators = {"theirs": Answering(by_product_limit), "ours": pt.PLEstimator()}
    result = pt.compare(estimators, X, cohort.y, estimand, **design, **FEW)
    assert_close(result["theirs"].estimate, result["ours"].estimate, 1e-8)
    assert_close(result["theirs"].replicates, result["ours"].replicates, 1e-7)


@pytest.mark.parametrize("estimand", [AT_ONE, pt.HazardRatio("z")])
def test_one_that_ignores_its_weights_gets_no_interval_and_is_told_why(estimand, cohort):
    careless = Answering(lambda estimand, X, y, weight: by_product_limit(estimand, X, y, None))
    with pytest.warns(UserWarning, match="takes `sample_weight` and does not use it"):
        result = pt.bootstrap(careless, cohort.X, cohort.y, estimand, **FEW)
    assert np.isnan(result.conf_int()).all()


@pytest.mark.parametrize("estimator", [KaplanMeier(), Answering(by_product_limit)])
def test_groups_that_begin_at_different_times_are_conditional_on_the_later(estimator):
    cohort = make_cohort(1500, random_state=0)
    late = (cohort.y["entry"] > 0.3) & (np.arange(1500) % 2 == 0)
    y = cohort.y.copy()
    y["entry"][late & (y["entry"] < 0.6) & (y["time"] > 0.6)] = 0.3
    theirs = pt.compare_groups(estimator, None, y, AT_ONE, by=late, **FEW).summary()
    ours = pt.compare_groups(pt.PLEstimator(), None, y, AT_ONE, by=late).summary()
    assert (theirs["conditional_on"] == 0.3).all()
    assert_close(theirs["estimate"], ours["estimate"], 1e-9)


def test_it_gets_a_pipelines_columns_and_can_be_drawn(cohort):
    def mean_of_z(estimand, X, y, weight):
        return np.full(np.size(estimand.times), 0.5 + np.average(X[:, 2], weights=weight))

    pipeline = make_pipeline(StandardScaler(), Answering(mean_of_z))
    assert_close(pt.bootstrap(pipeline, cohort.X, cohort.y, AT_ONE, **FEW).estimate, 0.5, 1e-9)
    table = pt.plot_survival(KaplanMeier(), None, cohort.y, **FEW).table
    expected = pt.PLEstimator().fit(None, cohort.y).survival_function_(table["time"].to_numpy())
    assert_close(table["estimate"], expected, 1e-9)


class OnEarlyEntrants(pt.PLEstimator):
    def fit(self, X, y, sample_weight=None):
        weight = 1.0 if sample_weight is None else sample_weight
        return super().fit(X, y, weight * (y["entry"] < 0.5))


class Halved(pt.PEBEstimator):
    def estimate(self, estimand):
        return super().estimate(estimand) / 2


@pytest.mark.parametrize("estimator", [OnEarlyEntrants(start_time=0.1), Halved(**ROLES)])
def test_a_subclass_has_its_overrides_honoured(estimator, cohort):
    result = pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, **FEW)
    assert_close(result.estimate, estimator.fit(cohort.X, cohort.y).estimate(AT_ONE), 1e-12)
    weight = result.replicate_weights(2)
    assert_close(
        result.replicates[2], estimator.fit(cohort.X, cohort.y, weight).estimate(AT_ONE), 1e-9
    )
    with pytest.raises(TypeError, match="overrides `(fit|estimate)`"):
        pt.robustness(estimator, cohort.X, cohort.y, AT_ONE)


def test_a_subclass_keeps_its_warnings_in_the_table():
    cohort = make_cohort(5000, scenario="entry_affects_event", random_state=0)
    with pytest.warns(pt.AssumptionWarning):
        result = pt.bootstrap(Halved(**ROLES), cohort.X, cohort.y, AT_ONE, n_replicates=2)
    assert result.summary()["warning"][0] == "AssumptionWarning"


@pytest.mark.parametrize(
    "analysis",
    [
        lambda *data: pt.robustness(*data, AT_ONE),
        lambda *data: pt.sensitivity(*data, AT_ONE),
        pt.check_assumptions,
        pt.describe_population,
        pt.plot_bridge,
        lambda estimator, X, y: pt.plot_weights(estimator.fit(X, y)),
        lambda *data: pt.logrank_test(*data, by=np.arange(800) % 2),
        lambda *data: pt.compare_groups(*data, AT_ONE, by=np.arange(800) % 2, adjust="z"),
        lambda estimator, X, y: pt.PopulationCoxRegressor(estimator).fit(X, y),
    ],
)
def test_analyses_that_need_a_bridge_refuse_with_the_reason(analysis, cohort):
    with pytest.raises(TypeError, match="Exponential .*an outside estimator"):
        analysis(Exponential(), cohort.X, cohort.y)


class NoCurve(BaseEstimator):
    def fit(self, X, y):
        self.survival_function_ = pd.DataFrame()
        return self


@pytest.mark.parametrize(
    ("estimator", "estimand", "options", "message"),
    [
        (Answering(lambda *_: [0.5, 0.5]), TIMES, {}, r"shape \(2,\).*each of the 3 points"),
        (Answering(lambda *_: np.nan), AT_ONE, {}, "returned NaN"),
        (Answering(lambda *_: 46.0), AT_ONE, {}, "46, which is no probability"),
        (Answering(lambda *_: "half"), AT_ONE, {}, "must return numbers"),
        (Answering(lambda *_: -0.2), pt.HazardRatio("z"), {}, "not their logarithms"),
        (
            Answering(lambda *_: pd.Series({"z": 2.0, "W1": 1.1})),
            pt.HazardRatio(["w1", "z"]),
            {},
            "labels its ratios 'z', 'W1'",
        ),
        (NoCurve(), AT_ONE, {}, "`survival_function_` is a DataFrame"),
        (Exponential(), pt.HazardRatio("z"), {}, "needs its own method estimate"),
        (OnEarlyEntrants(), pt.HazardRatio("z"), {}, "needs its own method estimate"),
        (Exponential(), AT_ONE, {"refit": False}, "not available with an outside estimator"),
        (KaplanMeier(), AT_ONE, {"sample_weight": random_weights(800)}, "would be ignored"),
        (KaplanMeier(), AT_ONE, {"strata": np.arange(800) % 2}, "leave out `strata`"),
        (LinearRegression(), AT_ONE, {}, "Expected an instance"),
        (Exponential, AT_ONE, {}, "Expected an instance"),
    ],
)
def test_a_broken_contract_is_named(estimator, estimand, options, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message):
        pt.bootstrap(estimator, cohort.X, cohort.y, estimand, **options | FEW)
