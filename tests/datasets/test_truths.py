"""True values of differences and hazard ratios, the two dials, and real people."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sksurv.datasets import load_whas500

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import SCENARIOS, SimulatedCohort, make_cohort, make_plasmode
from sklearn_proxtrunc.datasets._scenarios import _draw

from ..helpers import AT_ONE, assert_close, make_estimator, outcome


def everyone(scenario, **dials):
    people = pd.DataFrame(_draw(scenario, np.random.default_rng(0), 150_000, **dials))
    y = pt.make_outcome(
        entry=0, time=people["event_time"], event=np.ones(len(people)), cause=people.get("cause")
    )
    return people, y


@pytest.mark.parametrize(
    ("scenario", "estimand"),
    [
        ("exposure", pt.HazardRatio(formula="x * z", horizon=2)),
        ("exposure", pt.HazardRatio("z", stratify="x", horizon=2)),
        ("exposure", pt.Difference(pt.RestrictedMean([1, 2]), by="x", groups=(1, 0))),
        ("proportional_hazards", pt.HazardRatio("z", horizon=1)),
        ("competing_risks", pt.HazardRatio("z", cause=2, horizon=1)),
    ],
    ids=str,
)
def test_a_truth_is_what_the_whole_population_shows(scenario, estimand):
    result = pt.bootstrap(pt.PLEstimator(), *everyone(scenario), estimand, refit=False)
    truth = make_cohort(300, scenario=scenario, random_state=0).truth(estimand)
    assert (np.abs(result.estimate - truth) < 3.5 * result.std_error).all()


def test_a_standardised_truth_removes_confounding(cohort):
    kinds = {"x": [0, 0, 1, 1], "z": [0, 1, 0, 1], "share": [0.4, 0.1, 0.2, 0.3]}
    population = pd.DataFrame(kinds).assign(rate=[1.0, 2.0, 1.0, 2.0])
    known = SimulatedCohort(cohort.X.assign(x=0), cohort.y, np.exp, population=population)
    crude = known.truth(pt.Difference(AT_ONE, by="x", groups=(1, 0)))
    assert_close(crude, 0.4 * (np.exp(-2) - np.exp(-1)), 1e-12)
    assert_close(known.truth(pt.Difference(AT_ONE, by="x", groups=(1, 0), adjust="z")), 0, 1e-9)
    with pytest.raises(ValueError, match="does not know its population by 'w1'"):
        known.truth(pt.HazardRatio("w1"))


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_dependence_keeps_the_truth_exact_and_at_0_frees_entry(scenario):
    people = _draw(scenario, np.random.default_rng(0), 200_000, dependence=0)
    truth = make_cohort(10, scenario=scenario, dependence=0).truth(AT_ONE)
    assert_close(np.mean(people["event_time"] > 1), truth, 0.004)
    assert abs(np.corrcoef(people["latent"], people["entry"])[0, 1]) < 0.01


def test_proxy_noise_sets_only_the_noise():
    weak, dialled, exact = (
        make_cohort(200, random_state=0, **options)
        for options in ({"scenario": "weak_proxies"}, {"proxy_noise": 0.5}, {"proxy_noise": 0})
    )
    pd.testing.assert_frame_equal(weak.X, dialled.X)
    assert np.array_equal(exact.y, weak.y)
    assert_close(exact.X["w2"], 0.6 - 0.2 * exact.X["z"] + 0.5 * exact.latent, 1e-12)


@pytest.fixture(scope="module")
def source():
    X, y = load_whas500()
    X = X[["age", "bmi", "hr"]].assign(sex=X["gender"].map({"0": "m", "1": "f"}).astype(str))
    return {"X": X, "y": y, "hidden": "age", "last_entry": 365}


def test_a_plasmode_has_the_whole_cohorts_truth_and_its_proxies_remove_the_bias(source):
    cohort = pickle.loads(pickle.dumps(make_plasmode(20_000, **source, random_state=0)))
    assert list(cohort.X) == ["bmi", "hr", "sex", "w1", "w2"]
    assert len(cohort.y) == 20_000
    X, y = source["X"], outcome(0, source["y"]["lenfol"], source["y"]["fstat"])
    at = pt.SurvivalProbability(1000)
    for estimand in (
        at,
        pt.HazardRatio(["sex", "hr"]),
        pt.Difference(at, by="sex", groups=("f", "m")),
    ):
        whole = pt.bootstrap(pt.PLEstimator(), X, y, estimand, refit=False)
        assert_close(cohort.truth(estimand), whole.estimate, 1e-12)
    women = pt.PLEstimator().fit(None, y[X["sex"] == "f"]).estimate(at)
    assert cohort.truth(at, where={"sex": "f"}) == women
    assert_close(cohort.survival(np.array([1000.0])), cohort.truth(at), 1e-12)

    roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": "sex"}
    sieve = make_estimator("PEB", roles, bridge=pt.SieveBridgeRegressor())
    corrected, usual = (
        one.fit(cohort.X, cohort.y).estimate(at) for one in (sieve, pt.PLEstimator())
    )
    assert abs(corrected - cohort.truth(at)) < 0.03 < 0.05 < usual - cohort.truth(at)

    free = make_plasmode(20_000, **source, dependence=0, proxy_noise=None, random_state=0)
    assert list(free.X) == ["bmi", "hr", "sex"]
    assert_close(pt.PLEstimator().fit(None, free.y).estimate(at), free.truth(at), 0.015)


def test_censoring_before_the_last_entry_is_warned_of_with_advice_that_works(source):
    with pytest.warns(UserWarning, match="censored before the entry time") as caught:
        make_plasmode(100, **source | {"last_entry": 1800})
    advised = float(str(caught[0].message).split("`last_entry` of ")[1].split()[0])
    make_plasmode(100, **source | {"last_entry": advised})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": outcome(np.arange(500) / 500, np.full(500, 900), np.ones(500))}, "delayed entry"),
        ({"last_entry": 1e5}, "must lie between"),
        ({"hidden": "aeg"}, "aeg"),
        ({"X": pd.DataFrame({"age": list("abcde") * 100})}, "must rank the people"),
        ({"X": pd.DataFrame({"age": range(500), "w1": 0})}, "Rename it"),
        ({"X": np.zeros((500, 2))}, "data frame"),
    ],
)
def test_a_source_that_cannot_give_a_truth_is_refused(source, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_plasmode(100, **source | change)
