"""Each fact is said once: in a call, and in a script that leaves Python's filters as they are."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    REAL_COHORTS,
    ROLES,
    categories,
    make_estimator,
    messages,
    needs_real_cohorts,
    outcome,
    recorded,
)

WEAK = make_estimator("PEB", ROLES | {"event_proxies": "noise"})


def with_noise(cohort):
    rng = np.random.default_rng(0)
    return cohort.X.assign(noise=rng.normal(size=len(cohort.y)), arm=np.arange(len(cohort.y)) % 3)


def test_one_paragraph_lists_the_groups_and_keeps_each_ones_figures(cohort):
    X = with_noise(cohort)
    with recorded() as caught:
        pt.sensitivity(WEAK, X, cohort.y, AT_ONE, by="arm")
    assert categories(caught).count(pt.WeakProxyWarning) == 1
    (said,) = (str(one.message) for one in caught if one.category is pt.WeakProxyWarning)
    assert said.startswith("Group '0', Group '1', Group '2': The truncation proxies")
    assert said.count("barely related") == 1
    for arm in range(3):
        rows = (X["arm"] == arm).to_numpy()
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


def test_default_filters_drop_a_repeat_but_not_a_new_fact_nor_anything_under_always(cohort):
    X = with_noise(cohort)[:777]
    y = cohort.y[:777]

    def count(action, *calls):
        with warnings.catch_warnings(record=True, action=action) as caught:
            for call in calls:
                call()
        return messages(caught).count("barely related")

    def alone():
        WEAK.fit(X, y)

    def named():
        pt.compare({"Weak": WEAK}, X, y, AT_ONE, refit=False)

    assert count("default", alone, named, alone) == 1
    assert count("default", lambda: WEAK.fit(X[:333], y[:333])) == 1
    assert count("always", alone, named, alone) == 3


SCRIPT = """
import sys, matplotlib, pandas as pd, sklearn_proxtrunc as pt
matplotlib.use("Agg")
habits = ["education", "ever_smoked", "alcohol"]
df = pd.read_csv(sys.argv[1]).dropna(subset=["grip", "sbp", *habits])
data = pt.PEBEstimator(truncation_proxies="grip", event_proxies=habits, covariates="sbp"), df, df
weight = {"sample_weight": df["wtmec2yr"]}
at = pt.SurvivalProbability([75, 80])
pt.describe_population(*data, **weight)
pt.robustness(*data, at, **weight)
pt.plot_survival(*data, by="male", logrank=True, **weight)
pt.logrank_test(*data, by="male", **weight)
pt.compare_groups(*data, at, by="male", adjust="sbp", **weight).difference(1, 0)
pt.PopulationCoxRegressor(data[0]).fit(df, df, **weight)
"""


@needs_real_cohorts
def test_a_script_on_a_real_cohort_prints_each_fact_once():
    command = [sys.executable, "-c", SCRIPT, str(REAL_COHORTS / "nhanes_2011_2014.csv")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert printed.count("Dropped 1 row") == 1
    paragraphs = [line.partition("Warning: ")[2] or line for line in printed.splitlines()]
    assert len(paragraphs) == len(set(paragraphs)) >= 3
