import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import (
    SCENARIOS,
    SimulatedCohort,
    load_flchain,
    make_ageing_cohort,
    make_cohort,
)
from sklearn_proxtrunc.datasets._scenarios import _draw

from ..helpers import AT_ONE, assert_close


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_truth_is_that_of_the_population_before_truncation(scenario):
    times = np.array([0.5, 1, 2])
    people = _draw(scenario, np.random.default_rng(0), 400_000)
    truth = make_cohort(10, scenario=scenario).truth(pt.SurvivalProbability(times))
    assert_close((people["event_time"] > times[:, None]).mean(axis=1), truth, 0.003)


def test_censoring_before_entry_thins_the_late_entrants():
    seen, everyone = (
        make_cohort(20_000, scenario=name, random_state=0).y["entry"]
        for name in ("censoring_before_entry", "closing_date")
    )
    assert_close(seen.mean(), np.average(everyone, weights=1 - everyone / 3), 0.02)


@pytest.mark.parametrize("scenario", SCENARIOS[:6])
def test_true_weights_recover_the_stated_truth(scenario):
    cohort = make_cohort(200_000, scenario=scenario, random_state=0)
    z, u, time = cohort.X["z"], cohort.latent, cohort.event_time
    rate = 0.05 + 1.5 * z**2 + 0.6 * u if scenario == "nonlinear" else 0.1 + 0.25 * z + u
    latest = np.ceil(time * 4) / 4 if scenario == "entry_grid" else time
    weights = np.exp(rate * np.maximum(2 - latest, 0))
    assert_close(cohort.truth(AT_ONE), 0.4749231 if scenario == "nonlinear" else 0.4632137, 1e-7)
    assert_close(np.average(time > 1, weights=weights), cohort.truth(AT_ONE), 0.01)
    assert np.array_equal(cohort.y["event"], cohort.y["time"] == time)


def test_the_papers_censoring_rate_and_seeding():
    assert_close(1 - make_cohort(100_000, random_state=0).y["event"].mean(), 0.37, 0.01)
    assert np.array_equal(make_cohort(50, random_state=1).y, make_cohort(50, random_state=1).y)


def test_truth_for_every_estimand_of_an_exponential(cohort):
    known = SimulatedCohort(cohort.X, cohort.y, lambda t: np.exp(-t))
    assert_close(known.truth(pt.RestrictedMean([1, 2])), 1 - np.exp([-1, -2]), 1e-8)
    assert_close(known.truth(pt.Quantile(0.5)), np.log(2), 1e-10)
    assert_close(known.truth(pt.Expectation(np.square)), 2, 1e-5)


def test_ageing_cohort_has_the_applications_shape_and_its_own_truth():
    assert len(make_ageing_cohort().y) == 1930
    cohort = make_ageing_cohort(200_000, random_state=0)
    X, y, at = cohort.X, cohort.y, pt.SurvivalProbability([75, 80, 90])
    shares = X[["education", "apoe", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"]].mean()
    assert_close([*shares, 1 - y["event"].mean()], [0.217, 0.191, 0.141, 0.19, 0.71, 0.182], 0.006)
    measured = X[["sbp", "heart_rate", "grip"]].agg(["mean", "std"])
    assert_close(measured, [[149.47, 31.56, 0], [21.97, 4.69, 5.66]], 0.2)
    assert y["entry"].min() == 71.3
    adjusted = pt.IPQWEstimator().fit(np.column_stack([cohort.latent, X["apoe"]]), y)
    assert_close(adjusted.estimate(at), cohort.truth(at), 0.006)
    assert pt.PLEstimator().fit(None, y).estimate(at)[1] > cohort.truth(at)[1] + 0.04


def test_flchain_is_on_the_age_scale():
    X, y = load_flchain()
    assert (len(y), y["event"].sum(), (y["entry"] == y["time"]).sum()) == (7874, 2169, 3)
    assert np.array_equal(X["age"], y["entry"])
    assert "chapter" not in X
