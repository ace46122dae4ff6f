"""An outside estimator's own standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, KaplanMeier, assert_close, with_gaps

COHORT = make_cohort(600, scenario="exposure", random_state=0)
DATA = COHORT.X, COHORT.y
Z = norm.ppf(0.975)
FEW = {"n_replicates": 10, "random_state": 0}


class Stating(KaplanMeier):
    def __init__(self, error=0.125):
        self.error = error

    def std_error(self, estimand):
        if not isinstance(estimand, pt.SurvivalProbability):
            raise NotImplementedError
        return np.full(np.size(estimand.times), self.error)


@pytest.mark.parametrize("refit", [False, None])
def test_they_make_the_wald_interval(refit):
    result = pickle.loads(pickle.dumps(pt.bootstrap(Stating(), *DATA, AT_ONE, refit=refit)))
    assert_close(result.conf_int(), result.estimate + np.array([-Z, Z]) * 0.125, 1e-12)
    assert "own standard errors" in " ".join(repr(result).split())
    study = pt.run_study({"mine": Stating()}, AT_ONE, n_runs=2, sample_sizes=200, refit=refit)
    assert (study.runs["std_error"] == 0.125).all()


def test_refits_take_over_where_they_are_wanted_or_needed():
    clusters = {"clusters": np.arange(600) // 2}
    for estimand, options in [
        (AT_ONE, {"refit": True}),
        (AT_ONE, {"refit": None, **clusters}),
        (pt.RestrictedMean(1), {"refit": None}),
    ]:
        result = pt.bootstrap(Stating(), *DATA, estimand, **options, **FEW)
        assert result.refit
        assert result.std_error < 0.1
    with pytest.raises(ValueError, match="does not know of clusters"):
        pt.bootstrap(Stating(), *DATA, AT_ONE, refit=False, **clusters)


@pytest.mark.parametrize("other", [pt.PLEstimator(), KaplanMeier(), Stating(0.1)])
def test_a_contrast_between_estimators_needs_refits(other):
    result = pt.compare({"mine": Stating(), "other": other}, *DATA, AT_ONE, refit=None, **FEW)
    assert result["mine"].std_error == 0.125
    assert 0 < result["other"].std_error < 0.125
    assert "own standard errors" in " ".join(repr(result).split())
    for ask in (result.test_equal, lambda: result.difference("other", "mine")):
        with pytest.raises(ValueError, match="need refit=True"):
            ask()


def test_what_needs_covariances_is_refused():
    result = pt.bootstrap(Stating(), *DATA, pt.SurvivalProbability([0.5, 1]), refit=False)
    for options in ({"simultaneous": True}, {"method": "percentile"}):
        with pytest.raises(ValueError, match="need refit=True"):
            result.conf_int(**options)


def test_groups_are_independent_and_imputations_are_pooled():
    tables = pt.impute(with_gaps(COHORT, ["z"]), COHORT.y, n_imputations=2, random_state=0)
    groups = pt.compare_groups(Stating(), tables, COHORT.y, AT_ONE, by="x")
    assert_close(groups.difference(1, 0).std_error, 0.125 * np.sqrt(2), 1e-12)
    ratio = groups.ratio(1, 0)
    of_log = np.hypot(*(0.125 / groups.summary()["estimate"]))
    assert_close(ratio.std_error / ratio.estimate, of_log, 1e-12)


class Smooth(BaseEstimator):
    def fit(self, X, y):
        rate = y["event"].sum() / (y["time"] - y["entry"]).sum()
        self.survival_function_ = lambda times: np.exp(-rate * times)
        return self

    def std_error(self, estimand):
        return 0.125


def test_they_are_not_used_for_a_curve_that_is_rescaled_to_a_later_start():
    late = COHORT.y["entry"] > 0.5
    late[np.flatnonzero(late)[::2]] = False
    groups = pt.compare_groups(Smooth(), *DATA, AT_ONE, by=late, **FEW)
    assert groups[False].refit


class Ratios(BaseEstimator):
    def fit(self, X, y):
        return self

    def estimate(self, estimand):
        return [2.0, 4.0]

    def std_error(self, estimand):
        return pd.Series({"z": 0.4, "x": 0.5})


def test_a_hazard_ratios_error_is_on_the_scale_of_its_estimate():
    result = pt.bootstrap(Ratios(), *DATA, pt.HazardRatio(["x", "z"]), refit=False)
    assert_close(result.std_error, [0.5, 0.4], 1e-12)
    assert_close(result.conf_int()[:, 1], [2, 4] * np.exp(Z * np.array([0.25, 0.1])), 1e-12)


@pytest.mark.parametrize("error", [-1, np.nan, np.inf])
def test_a_bad_error_is_refused(error):
    with pytest.raises(ValueError, match=r"Stating\.std_error returned"):
        pt.bootstrap(Stating(error), *DATA, AT_ONE, refit=False)
