"""The checks of one cause's hazard, and checks that could not have found trouble."""

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ignore_diagnostics,
    linked_to_one_cause,
    make_estimator,
    messages,
    outcome,
    recorded,
)

INCIDENCE = pt.CumulativeIncidence(1, cause=1)
pytestmark = ignore_diagnostics


def verdicts(estimator, X, y):
    return pt.check_assumptions(estimator, X, y).summary().set_index("check")["verdict"]


@pytest.mark.parametrize("estimand", [INCIDENCE, pt.HazardRatio("z", cause=1)], ids=str)
def test_a_link_with_one_cause_contradicts_an_estimand_of_that_cause(estimand):
    X, y = linked_to_one_cause(5000, 0)
    result = pt.robustness(pt.PLEstimator(), X, y, estimand)
    assert result.verdict == "contradicted"
    assert "entry (cause 1)" in " ".join(repr(result).split())
    assert pt.robustness(pt.PLEstimator(), X, y, AT_ONE).verdict == "supported"


@pytest.mark.parametrize("kind", [pt.PEBEstimator, pt.IPQWEstimator])
def test_a_plain_estimate_of_the_cause_warns_and_one_of_survival_does_not(kind):
    X, y = linked_to_one_cause(5000, 0)
    fit = kind(covariates="z").fit(X, y)
    with recorded() as of_survival:
        fit.estimate(AT_ONE)
    with recorded() as of_cause:
        fit.estimate(INCIDENCE)
    assert not of_survival
    assert "For the cause 1: Those who enter later have a higher hazard" in messages(of_cause)
    assert "survival" not in messages(of_cause)
    with pytest.warns(pt.AssumptionWarning, match="For the cause 1"):
        pt.bootstrap(fit, X, y, INCIDENCE, refit=False)


def test_each_causes_checks_are_listed_and_pooled_apart():
    X, y = linked_to_one_cause(3000, 0)
    gappy = X.mask(np.arange(3000)[:, None] % 10 == 0)
    filled = pt.impute(gappy, y, n_imputations=2, random_state=0)
    table = pt.check_assumptions(pt.PEBEstimator(covariates="z"), filled, y).summary()
    ratios = table.set_index("check")["hazard_ratio"]
    assert ratios["entry (cause 2)"] < 0.8 < ratios["entry"] < 1.2 < ratios["entry (cause 1)"]


@pytest.mark.parametrize("name", ["PEB", "PQB", "EntryCox"])
def test_sound_causes_are_not_flagged(name):
    cohort = make_cohort(4000, scenario="competing_risks", random_state=0)
    found = verdicts(make_estimator(name), cohort.X, cohort.y)
    assert "onset (cause 2)" in found
    assert "flagged" not in found.tolist()


def test_causes_that_cannot_be_read_leave_the_other_checks(cohort):
    y = pd.DataFrame(cohort.y).assign(cause=np.resize(["a", "b", None], 800))
    result = pt.check_assumptions(pt.PLEstimator(), None, y)
    assert "The causes were not checked" in repr(result)
    assert "entry" in result.summary()["check"].tolist()


@pytest.mark.parametrize("seed", range(10))
def test_an_onset_that_unsteadies_the_bridge_never_passes(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(45, 90, 2000)
    X = pd.DataFrame({"a": rng.random(2000) < 0.1, "b": rng.normal(size=2000)})
    duration = rng.exponential(10 * np.exp(-0.5 * X["b"] - (entry - 65) / 20))
    at_once = rng.random(2000) < np.where(X["a"], 0.5, 0.1)
    duration = np.where(at_once, rng.uniform(0, 0.05, 2000), duration)
    y = outcome(entry, entry + duration.clip(max=7), duration < 7)
    sieve = pt.PEBEstimator(covariates=["a", "b"], bridge=pt.SieveBridgeRegressor())
    assert verdicts(sieve, X, y)["onset"] != "passed"
    assert verdicts(pt.PLEstimator(), X, y)["onset"] == "flagged"


def test_too_few_events_for_the_onset_check_leave_the_verdict_open():
    cohort = make_cohort(60, random_state=0)
    assert verdicts(pt.PLEstimator(), None, cohort.y)["onset"] == "inconclusive"
    assert pt.robustness(pt.PLEstimator(), None, cohort.y, AT_ONE).verdict == "inconclusive"


def test_a_column_that_fixes_the_entry_time_leaves_the_entry_check_open(cohort):
    X = cohort.X.assign(enrolled=cohort.y["entry"] / 2)
    assert verdicts(pt.PEBEstimator(covariates="enrolled"), X, cohort.y)["entry"] == "inconclusive"
