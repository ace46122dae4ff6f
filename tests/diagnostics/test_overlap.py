"""Cohorts from two sites, of which the one with the higher hazard is absent for a while."""

import re

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from ..helpers import assert_close, make_estimator, outcome

LATE = pt.SurvivalProbability(2.5)
SITE = {"covariates": ["site"]}
each_estimator = pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])


def two_sites(*, opens=0.0, closes=np.inf, rate=1.0, share=0.4, n=4000):
    rng = np.random.default_rng(0)
    north = rng.random(n) < share
    event_time = rng.exponential(np.where(north, 1 / rate, 5))
    entry = rng.uniform(-0.3, 1, n).clip(0) + north * opens
    end = np.minimum(entry + rng.exponential(8, n), np.where(north, closes, np.inf))
    seen = entry < event_time
    X = pd.DataFrame({"site": np.where(north, "north", "south")[seen]})
    return X, outcome(entry[seen], np.minimum(event_time, end)[seen], (event_time <= end)[seen])


def truth(time, rate=1.0, share=0.4):
    return share * np.exp(-rate * time) + (1 - share) * np.exp(-time / 5)


@each_estimator
def test_late_site_warns_and_the_start_time_it_names_removes_the_bias(name):
    X, y = two_sites(opens=1)
    with pytest.warns(pt.PositivityWarning, match="'site' = 'north' enters before") as caught:
        fit = make_estimator(name, SITE).fit(X, y)
    assert fit.estimate(LATE) - truth(2.5) > 0.08
    start = float(re.search(r"start_time=(\S+)", str(caught[0].message))[1])
    fit = make_estimator(name, SITE, start_time=start).fit(X, y)
    assert_close(fit.estimate(LATE), truth(2.5) / truth(start), 0.05)


@each_estimator
def test_site_that_closes_early_warns_only_past_the_supported_horizon(name):
    X, y = two_sites(closes=1.1)
    fit = make_estimator(name, SITE).fit(X, y)
    horizon = fit.supported_horizon_
    assert 1.1 <= horizon < 2.5
    assert_close(fit.estimate(pt.SurvivalProbability(horizon)), truth(horizon), 0.05)
    # Weighting's chosen model of censoring sees the site close.
    said = "'north' is followed past time 1.1" if name == "PEB" else "too short for weighting"
    with pytest.warns(pt.PositivityWarning, match=f"{said}.*earlier horizon"):
        result = pt.bootstrap(fit, X, y, pt.SurvivalProbability([1, 2.5]), n_replicates=2)
    assert result.summary()["warning"].str.contains("Positivity").tolist() == [False, True]


@each_estimator
def test_site_that_closes_early_is_named_where_censoring_is_not_modelled(name):
    fit = make_estimator(name, SITE, censoring=pt.CensoringWeighter()).fit(*two_sites(closes=1.1))
    with pytest.warns(pt.PositivityWarning, match="'north' is followed past time 1.1.*earlier"):
        fit.estimate(LATE)


@each_estimator
def test_site_that_dies_out_is_no_concern(name):
    fit = make_estimator(name, SITE).fit(*two_sites(rate=4))
    assert_close(fit.estimate(LATE), truth(2.5, rate=4), 0.05)


@pytest.mark.parametrize(("north", "south", "label"), [(1, 0, "> 0"), (0, 1, "< 1")])
def test_rare_site_coded_as_a_number_is_found(north, south, label):
    X, y = two_sites(opens=1, share=0.2)
    with pytest.warns(pt.PositivityWarning, match=f"'x0' {label} enters before"):
        pt.PEBEstimator(covariates=[0]).fit(np.where(X == "north", north, south), y)


def test_one_stray_entrant_does_not_hide_a_late_site():
    X, y = two_sites(opens=1)
    y["entry"][(X["site"] == "north").to_numpy().argmax()] = 0
    with pytest.warns(pt.PositivityWarning, match="'north' enters before time 1"):
        make_estimator("PEB", SITE).fit(X, y)


def test_year_of_birth_is_no_covariate_on_the_age_scale():
    X, y = pt.datasets.load_flchain(min_age=60, max_age=85)
    X["born"], followed = X["sample_year"] - X["age"], y["time"] > y["entry"]
    with pytest.warns(pt.PositivityWarning, match=r"'born' <= 19\d\d enters before.*start_time"):
        pt.PEBEstimator(covariates=["born"]).fit(X[followed], y[followed])
