"""No interval of zero width, and no p-value that rests on one."""

import numpy as np
import pytest
from scipy.stats import beta

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    messages,
    outcome,
    recorded,
)

PL = pt.PLEstimator()
both_kinds = pytest.mark.parametrize("refit", [False, True])


def with_a_group_without_events():
    time = np.append(np.arange(1, 101), [60] * 6)
    event = np.append(np.arange(1, 101) % 3 == 0, [False] * 6)
    return outcome(0, time, event), ["a"] * 100 + ["b"] * 6


@both_kinds
@pytest.mark.parametrize("method", ["wald", "percentile", "log-log"])
def test_a_group_without_events_gets_exact_limits_and_no_test(refit, method):
    y, by = with_a_group_without_events()
    with pytest.warns(
        UserWarning, match="Group 'b': There is no event up to time 50.*logrank_test"
    ):
        groups = pt.compare_groups(PL, None, y, pt.SurvivalProbability(50), by=by, refit=refit)
    assert np.isnan(groups["b"].std_error)
    assert_close(groups["b"].conf_int(method=method), [beta.ppf(0.025, 6, 1), 1], 1e-12)
    with pytest.warns(UserWarning, match="no p-value.*'b'.*logrank_test"):
        assert np.isnan(groups.test_equal().pvalue)
    for contrast in (groups.difference, groups.ratio):
        with pytest.warns(UserWarning, match="no standard error or interval at time 50"):
            assert np.isnan(contrast("a", "b").conf_int()).all()


@both_kinds
def test_survival_of_zero_against_one_has_no_p_value(refit):
    y, by = outcome(0, [1, 2, 3, 4, 5, 11, 12, 13, 14, 15], [1] * 10), ["a"] * 5 + ["b"] * 5
    with recorded() as caught:
        groups = pt.compare_groups(PL, None, y, pt.SurvivalProbability(8), by=by, refit=refit)
        assert np.isnan(groups.test_equal().pvalue)
    assert "everyone at risk has had the event" in messages(caught)
    assert_close(groups["a"].conf_int(), [0, beta.ppf(0.975, 1, 5)], 1e-12)


@ignore_diagnostics
@both_kinds
@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB", "PL", "KM"])
@pytest.mark.parametrize("estimand", [AT_ONE, pt.RestrictedMean(1)])
def test_a_cohort_without_events_warns(name, estimand, refit, cohort):
    y = outcome(cohort.y["entry"], cohort.y["time"], np.zeros(len(cohort.y)))
    with pytest.warns(UserWarning, match="no event up to"):
        result = pt.bootstrap(
            make_estimator(name), cohort.X, y, estimand, refit=refit, n_replicates=8
        )
    lower, upper = result.conf_int()
    if estimand is AT_ONE:
        assert 0.95 < lower < upper == 1
    else:
        assert np.isnan([lower, upper]).all()


@pytest.mark.parametrize(("name", "expected"), [("PL", [4, 5]), ("KM", [7, 5])])
def test_late_entrants_are_at_risk_only_once_they_have_entered(name, expected):
    y = outcome([0, 0, 0, 0, 0, 3, 3, 3] * 2, [1, 2.5, 2.8, 6, 7, 5, 8, 9] * 2, np.ones(16))
    at = pt.SurvivalProbability([2, 4])
    with recorded():
        groups = pt.compare_groups(make_estimator(name), None, y, at, by=np.repeat(["a", "b"], 8))
    assert groups["a"].summary()["n_at_risk"].tolist() == expected


def test_the_ends_of_a_curve_get_exact_limits_and_only_its_origin_is_certain():
    y = outcome(0, np.arange(1, 21), [1] * 20)
    result = pt.bootstrap(PL, None, y, pt.SurvivalProbability([0, 0.5, 10, 20]), refit=False)
    widths = np.diff(result.conf_int())[:, 0]
    assert_close(widths[[0, 1, 3]], [0, *[beta.ppf(0.975, 1, 20)] * 2], 1e-12)
    assert "exact binomial" in repr(result)


@both_kinds
def test_a_median_in_a_heap_of_ties_warns(refit):
    y = outcome(0, [1] * 50 + [2] * 400 + [3] * 50, [1] * 500)
    with pytest.warns(UserWarning, match="in one step"):
        result = pt.bootstrap(PL, None, y, pt.Quantile(0.5), refit=refit)
    assert np.isnan(result.conf_int()).all()


def test_a_test_leaves_out_a_blind_point_and_says_so(cohort):
    by = np.arange(len(cohort.y)) % 2
    first = cohort.y["time"][cohort.y["event"]].min()
    wider, alone = (
        pt.compare_groups(PL, None, cohort.y, pt.SurvivalProbability(times), by=by)
        for times in ([first, 1], 1)
    )
    with pytest.warns(UserWarning, match="leaves out time"):
        assert_close(wider.test_equal(), alone.test_equal(), 1e-12)


def test_a_test_on_a_handful_of_events_warns():
    y, by = with_a_group_without_events()
    y["event"][-1], y["time"][-1] = True, 20
    groups = pt.compare_groups(PL, None, y, pt.SurvivalProbability(50), by=by)
    with pytest.warns(UserWarning, match="'b' has only 1 event.*logrank_test"):
        groups.test_equal()


@both_kinds
@pytest.mark.parametrize("n_clusters", [1, 2, 3])
def test_a_group_in_few_clusters_is_named_and_one_gives_no_standard_error(n_clusters, refit):
    y, clusters = make_cohort(600, random_state=0).y, np.arange(600) // 100
    with recorded() as caught:
        groups = pt.compare_groups(
            PL, None, y, AT_ONE, by=clusters < n_clusters, clusters=clusters, refit=refit
        )
        pvalue = groups.test_equal().pvalue
    assert "Group 'True'" in messages(caught)
    assert np.isnan([groups[True].std_error, pvalue]).tolist() == [n_clusters == 1] * 2


@both_kinds
def test_a_difference_of_medians_with_one_never_reached_has_no_false_limits(refit):
    y = outcome(0, np.tile(np.arange(1, 101), 2), np.append([1] * 100, np.arange(100) < 10))
    with recorded():
        groups = pt.compare_groups(
            PL, None, y, pt.Quantile(0.5), by=np.arange(200) // 100, refit=refit
        )
        assert np.isnan(groups.difference(0, 1).conf_int()).all()
