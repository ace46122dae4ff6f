"""Surveys, as R's survey package handles them."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    TIMES,
    assert_close,
    expected_from_r,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    nhanes,
)

PL = pt.PLEstimator()
DESIGN = {"clusters": "psu", "strata": "stratum"}


def from_sixty(df, weight, **options):
    at = pt.SurvivalProbability([70, 80])
    return pt.bootstrap(
        pt.PLEstimator(start_time=60), df, df, at, sample_weight=weight, **DESIGN, **options
    )


def assert_matches(result, expected):
    assert_close(result.estimate, expected["estimate"], 1e-8)
    assert_close(result.std_error, expected["std_error"], 1e-8)
    margin = stats.t.ppf(0.975, expected["df"]) * np.array(expected["std_error"])
    assert_close(result.conf_int()[:, 0], expected["estimate"] - margin, 1e-8)
    assert f"{expected['df']} degrees of freedom" in repr(result)


@needs_real_cohorts
@ignore_diagnostics
class TestNhanes:
    def test_a_subpopulation_keeps_the_whole_design(self):
        df = nhanes()
        result = from_sixty(df, df["wt"] * (df["Race"] == "Other Hispanic"), refit=False)
        assert_matches(result, expected_from_r("nhanes_2003_2006_domain"))

    def test_a_lonely_cluster_is_adjusted_for(self):
        df = nhanes().query("not (stratum == 31 and psu == 2)")
        with pytest.warns(UserWarning, match="stratum 31 has only one cluster.*adjust"):
            result = from_sixty(df, df["wt"], refit=False)
        assert_matches(result, expected_from_r("nhanes_2003_2006_lonely"))

    def test_refits_respect_the_strata(self):
        df = nhanes()
        refitted = from_sixty(df, df["wt"], n_replicates=1000, random_state=0)
        assert_close(refitted.std_error / from_sixty(df, df["wt"], refit=False).std_error, 1, 0.1)


@pytest.mark.parametrize("clustered", [True, False])
def test_a_subpopulation_has_the_standard_error_of_the_same_group(cohort, clustered):
    rows = np.arange(800)
    design = {"clusters": rows // 10 if clustered else None, "strata": rows // 80}
    inside = rows // 10 % 4 > 0
    groups = pt.compare_groups(PL, None, cohort.y, AT_ONE, by=inside, **design)
    alone = pt.bootstrap(PL, None, cohort.y, AT_ONE, sample_weight=inside, refit=False, **design)
    assert_close(alone.std_error, groups[True].std_error, 1e-12)


def test_rows_with_no_weight_need_no_label(cohort):
    clusters = np.where(np.arange(800) < 100, np.nan, np.arange(800) // 10)
    options = {"sample_weight": ~np.isnan(clusters), "clusters": clusters, "refit": False}
    assert "70 clusters" in repr(pt.bootstrap(PL, None, cohort.y, AT_ONE, **options))


@ignore_diagnostics
def test_stratified_refits_are_plain_fits_that_keep_each_stratums_size(estimator, cohort):
    if isinstance(estimator, pt.EntryCoxEstimator):
        estimator.set_params(link="linear")  # a plain fit would rank the rows that are left anew
    elif "bridge" in estimator.get_params():
        estimator.set_params(bridge=pt.BridgeProcessRegressor())  # or learn a sieve's basis anew
    rows = np.arange(800)
    design = {"clusters": rows // 5, "strata": rows // 20, "random_state": 0}
    result = pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, **design)
    weight = result.replicate_weights(5)
    assert_close(np.bincount(rows // 20, weight), 20, 1e-9)
    assert_close(
        estimator.fit(cohort.X, cohort.y, weight).estimate(AT_ONE), result.replicates[5], 1e-4
    )
    linear = pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, refit=False, **design)
    assert_close(result.std_error / linear.std_error, 1, 0.2)


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_stratified_refits_of_the_sieve_agree_with_one_fit(name, cohort):
    rows = np.arange(800)
    design = {"clusters": rows // 5, "strata": rows // 20, "random_state": 0}
    refits, linear = (
        pt.bootstrap(make_estimator(name), cohort.X, cohort.y, AT_ONE, refit=refit, **design)
        for refit in (True, False)
    )
    assert_close(refits.std_error / linear.std_error, 1, 0.2)


def test_a_learner_with_no_influence_takes_strata(cohort):
    estimator = make_estimator("IPQW", bridge=pt.CoxBridgeRegressor())
    result = pt.bootstrap(
        estimator, cohort.X, cohort.y, AT_ONE, strata=np.arange(800) % 4, n_replicates=16
    )
    assert result.n_failed == 0


def test_groups_have_their_own_degrees_of_freedom_and_tests_use_f(cohort):
    clusters = np.arange(800) % 50
    groups = pt.compare_groups(PL, None, cohort.y, TIMES, by=clusters < 20, clusters=clusters)
    table = groups.summary()
    assert table["df"].tolist() == [29] * 3 + [19] * 3
    margins = stats.t.ppf(0.975, table["df"]) * table["std_error"]
    assert_close(table["ci_upper"] - table["estimate"], margins, 1e-9)
    test = pickle.loads(pickle.dumps(groups.test_equal()))
    assert_close(test.pvalue, stats.f.sf(test.statistic * 17 / (3 * 19), 3, 17), 1e-12)
    assert "on 3 and 17 degrees of freedom" in repr(test)
