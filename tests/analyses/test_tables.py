"""What results hand out and print."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    TIMES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    messages,
    outcome,
    recorded,
)

PL = pt.PLEstimator()


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("name", ["estimate", "std_error", "replicates"])
def test_results_hand_out_copies(cohort, name, refit):
    result = pt.bootstrap(PL, None, cohort.y, TIMES, refit=refit)
    before = result.summary(method="percentile")
    handed_out = getattr(result, name)
    handed_out *= 100
    assert result.summary(method="percentile").equals(before)


def test_distinct_points_look_distinct(cohort):
    y = outcome(cohort.y["entry"] + 1e6, cohort.y["time"] + 1e6, cohort.y["event"])
    result = pt.bootstrap(
        PL, None, y, pt.SurvivalProbability([1_000_000.5, 1_000_001]), refit=False
    )
    assert {"1000000.5", "1000001"} <= set(repr(result).split())
    assert [label.get_text() for label in result.plot().ax_.get_xticklabels()] == [
        "1000000.5",
        "1000001",
    ]


def test_each_groups_curve_runs_as_far_as_its_own_data():
    y = outcome(0, np.append(np.linspace(0.1, 10, 200), np.linspace(1, 100, 200)), [1, 0] * 200)
    table = pt.plot_survival(PL, None, y, by=["a"] * 200 + ["b"] * 200).table
    assert_close(table.groupby("group")["time"].max() / [10, 100], 0.95, 0.02)


def test_tables_of_groups_have_counts(cohort):
    by = np.arange(800) % 2
    table = pt.compare_groups(PL, None, cohort.y, TIMES, by=by).summary().query("group == '1'")
    own = cohort.y[by == 1]
    assert set(table["n_subjects"]) == {400}
    assert set(table["n_events"]) == {own["event"].sum()}
    assert table["n_at_risk"].tolist() == pt.numbers_at_risk(own, TIMES.times).tolist()


def test_estimators_that_share_a_warning_are_told_of_it_once(cohort):
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=800))
    estimators = {
        "with z": make_estimator("PEB"),
        "without": make_estimator("PEB").set_params(covariates=[], truncation_proxies="z"),
    }
    with recorded() as caught:
        pt.compare(estimators, X, cohort.y, AT_ONE, refit=False)
        strengths = [e.fit(X, cohort.y).diagnostics_.proxy_strength for e in estimators.values()]
    first, _, second = messages(caught[:1]).partition(" It also arose for ")
    assert first.startswith("with z: ")
    assert f"F = {strengths[0]:.1f}" in first
    assert second == "without."


@pytest.mark.parametrize("refit", [False, True])
def test_the_tipping_point_of_a_limit_puts_that_limit_at_the_value(cohort, refit):
    options = {"by": cohort.X["z"] > 0.6, "refit": refit, "n_replicates": 16, "random_state": 0}

    def gap(factors):
        result = pt.sensitivity(PL, None, cohort.y, AT_ONE, factors=factors, **options)
        return result.difference(True, False, vary="first")

    factor = gap([1]).tipping_point(0, limit="upper", level=0.9)
    assert_close(gap([1, factor]).summary(0.9)["ci_upper"][1], 0, 1e-6)


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_factors_have_a_range_within_which_survival_only_falls(name, cohort):
    estimator = make_estimator(name)
    with recorded():
        result = pt.sensitivity(estimator, cohort.X, cohort.y, AT_ONE, factors=[0, 1, 3, 10])
    assert (np.diff(result.summary()["estimate"]) < 0).all()
    with pytest.raises(ValueError, match="between 0 and 10; got 10000"):
        pt.sensitivity(estimator, cohort.X, cohort.y, AT_ONE, factors=[10, 100, 1e4])


def test_a_test_prints_as_a_sentence_and_still_unpacks(cohort):
    test = pt.compare_groups(PL, None, cohort.y, AT_ONE, by=np.arange(800) % 2).test_equal()
    statistic, df, pvalue = test
    sentence = f"chi-squared = {statistic:.2f} on {df} degree of freedom, p = {pvalue:.2g}."
    assert repr(test) == f"Wald test that the groups agree: {sentence}"
    assert sentence in test._repr_html_()


@ignore_diagnostics
def test_groups_take_a_search_whose_folds_are_listed():
    cohort = make_cohort(1600, random_state=0)
    by = np.arange(1600) % 2
    found = []
    for cv in (list(KFold(4).split(cohort.X)), KFold(4)):
        search = GridSearchCV(make_estimator("PEB"), {"bridge__shrinkage": [1, 400]}, cv=cv)
        found.append(pt.compare_groups(search, cohort.X, cohort.y, AT_ONE, by=by).summary())
    assert found[0].equals(found[1])


@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_score_uses_the_start_time_that_was_fitted(name, cohort):
    fit = make_estimator(name).fit(cohort.X, cohort.y)
    before = fit.score(cohort.X, cohort.y)
    assert fit.set_params(start_time=1).score(cohort.X, cohort.y) == before
