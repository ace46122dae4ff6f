"""The advice in docs/age-scale.md holds in simulated cohorts whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.AssumptionWarning")

N_PEOPLE = 60_000


def hazard_by(age):
    return 0.004 * np.expm1(0.09 * (age - 50)) / 0.09


def age_at(hazard):
    return 50 + np.log1p(hazard * 0.09 / 0.004) / 0.09


def enrol(rng, entry, death, frailty, **columns):
    """Return a function from roles to PEB's error in survival from 55 to 80."""
    proxies = {name: frailty + rng.normal(0, 0.6, N_PEOPLE) for name in ("w1", "w2")}
    seen = death > entry
    end = entry + rng.uniform(8, 14, N_PEOPLE)
    X = pd.DataFrame(proxies | columns)[seen]
    y = pt.make_outcome(
        entry=entry[seen], time=np.minimum(death, end)[seen], event=(death < end)[seen]
    )
    truth = (death > 80).sum() / (death > 55).sum()

    def error(**roles):
        roles = {"truncation_proxies": "w1", "event_proxies": "w2"} | roles
        peb = pt.PEBEstimator(**roles, start_time=55).fit(X, y)
        return peb.estimate(pt.SurvivalProbability(80)) - truth

    return error


def test_columns_that_are_measured_at_entry():
    rng = np.random.default_rng(0)
    entry, frailty = rng.uniform(50, 85, N_PEOPLE), rng.normal(size=N_PEOPLE)
    onset = rng.uniform(50, 95, N_PEOPLE)  # of a disability that multiplies the hazard by 2.5
    endured = rng.exponential(np.exp(-0.5 * frailty))
    death = age_at(np.minimum(endured, hazard_by(onset) + (endured - hazard_by(onset)) / 2.5))
    grip = -frailty - 0.06 * (entry - 50) + rng.normal(0, 0.6, N_PEOPLE)
    error = enrol(rng, entry, death, frailty, disabled=onset < entry, grip=grip)

    assert abs(error()) < 0.01
    assert abs(error(truncation_proxies="grip")) < 0.01
    assert error(covariates="disabled") < -0.01
    assert abs(error(event_proxies="grip")) > 0.02


def test_smoking_that_falls_with_the_age_of_entry():
    rng = np.random.default_rng(0)
    entry, frailty = rng.uniform(50, 85, N_PEOPLE), rng.normal(size=N_PEOPLE)
    ever = rng.random(N_PEOPLE) < 0.5 / (1 + np.exp(-1.5 * frailty))
    still = ever & (rng.random(N_PEOPLE) > 0.75 * (entry - 50) / 35)
    death = age_at(rng.exponential(np.exp(-0.5 * frailty - 0.6 * ever)))
    error = enrol(rng, entry, death, frailty, ever=ever, still=still)

    assert error(event_proxies="still") > 0.025
    assert abs(error(event_proxies="ever")) < 0.015
    assert abs(error(covariates="ever")) < 0.015
