"""Each fact is said once in a call, and Python's own filters decide the rest."""

import functools
import warnings

import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    ROLES,
    categories,
    make_estimator,
    messages,
    needs_real_cohorts,
    outcome,
    read_real,
    recorded,
)

WEAK = make_estimator("PEB", ROLES | {"event_proxies": "noise"})


def with_noise(cohort):
    rng = np.random.default_rng(0)
    return cohort.X.assign(noise=rng.normal(size=len(cohort.y)), arm=np.arange(len(cohort.y)) % 3)


def test_one_paragraph_lists_the_groups_and_gives_the_first_ones_figures(cohort):
    X = with_noise(cohort)
    with recorded() as caught:
        pt.sensitivity(WEAK, X, cohort.y, AT_ONE, by="arm")
    assert categories(caught).count(pt.WeakProxyWarning) == 1
    (said,) = (str(one.message) for one in caught if one.category is pt.WeakProxyWarning)
    assert said.startswith("Group '0': The truncation proxies")
    assert said.endswith("It also arose for Group '1' and Group '2'.")
    assert said.count("barely related") == 1
    rows = (X["arm"] == 0).to_numpy()
    with recorded():
        strength = WEAK.fit(X[rows], cohort.y[rows]).diagnostics_.proxy_strength
    assert f"F = {strength:.1f}" in said


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_learners_warning_comes_once_and_not_once_a_replicate(cohort, n_jobs):
    slow = pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor(max_iter=1))
    with recorded() as caught:
        pt.bootstrap(slow, cohort.X, cohort.y, AT_ONE, n_replicates=20, n_jobs=n_jobs)
    assert messages(caught).count("did not converge") == 1


def test_a_contrast_at_each_factor_warns_once():
    y = outcome(0, np.arange(1, 41), np.arange(40) % 4 == 0)
    with recorded():
        result = pt.sensitivity(
            pt.PLEstimator(), None, y, pt.SurvivalProbability(20), by=np.arange(40) % 8 < 4
        )
    with recorded() as caught:
        result.difference(True, False)
    assert messages(caught).count("group 'True' has only") == 1


def test_a_second_data_set_gets_its_own_warning_even_in_the_same_words(cohort):
    X = with_noise(cohort)
    with warnings.catch_warnings(record=True, action="default") as caught:
        WEAK.fit(X, cohort.y)
        WEAK.fit(X[::-1], cohort.y[::-1])
    assert messages(caught).count("barely related") == 2
    assert {warning.filename for warning in caught} == {__file__}


@needs_real_cohorts
def test_each_analysis_of_a_real_cohort_prints_each_fact_once():
    habits = ["education", "ever_smoked", "alcohol"]
    df = read_real("nhanes_2011_2014").dropna(subset=["grip", "sbp", *habits])
    peb = pt.PEBEstimator(truncation_proxies="grip", event_proxies=habits, covariates="sbp")
    at = pt.SurvivalProbability([75, 80])
    for analyse in (
        pt.describe_population,
        functools.partial(pt.robustness, estimand=at),
        functools.partial(pt.plot_survival, by="male", logrank=True),
        functools.partial(pt.logrank_test, by="male"),
        functools.partial(pt.compare_groups, estimand=at, by="male", adjust="sbp"),
    ):
        with recorded() as caught:
            analyse(peb, df, df, sample_weight=df["wtmec2yr"])
        paragraphs = [line for one in caught for line in str(one.message).splitlines()]
        assert messages(caught).count("Dropped 1 row") == 1
        assert len(paragraphs) == len(set(paragraphs))


def test_one_kind_of_fault_is_told_for_each_column_that_has_it(cohort):
    X = cohort.X.copy()
    X.loc[:4, ["w1", "z"]] = 999
    with recorded() as caught:
        pt.PopulationCoxRegressor().fit(X, cohort.y)
    for column in ("w1", "z"):
        assert messages(caught).count(f"The column {column!r} has the value 999") == 1
