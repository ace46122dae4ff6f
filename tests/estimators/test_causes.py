"""Competing events."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    REAL_COHORTS,
    ProductLimitRatio,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    random_weights,
    read_real,
)

COHORT = make_cohort(800, scenario="competing_risks", random_state=0)
X, Y, TIMES = COHORT.X, COHORT.y, [0.02, 0.5, 1, 2.25]
FIRST = pt.CumulativeIncidence(TIMES, cause=1)


def recast(y, **fields):
    return pt.make_outcome(**{name: y[name] for name in y.dtype.names} | fields)


TIED = recast(Y, entry=np.floor(Y["entry"] * 4) / 4, time=np.ceil(Y["time"] * 8) / 8)


@needs_real_cohorts
def test_product_limit_matches_survfit_overall_and_by_group():
    expected = json.loads((REAL_COHORTS / "expected_designs.json").read_text())["abortion"]
    df = read_real("abortion")
    for cause in expected["all"]:
        at = pt.CumulativeIncidence(expected["times"], cause)
        results = {"all": pt.bootstrap(pt.PLEstimator(), None, df, at, refit=False)}
        # R does not condition the groups on a common time, so each is fitted alone.
        for group, rows in df.groupby("group"):
            results[group] = pt.bootstrap(pt.PLEstimator(), None, rows, at, refit=False)
        grouped = pt.compare_groups(pt.PLEstimator(), df, df, at, by="group")
        for name, result in [*results.items(), *grouped.items()]:
            wanted = expected[name][cause]
            assert_close(
                [result.estimate, result.std_error], [wanted["estimate"], wanted["std_error"]], 1e-8
            )


@pytest.mark.parametrize("y", [Y, TIED], ids=["untied", "tied"])
def test_causes_add_up_to_one_less_the_survival(estimator, y):
    y = recast(y, cause=np.where(np.arange(len(y)) % 7 == 0, 3, y["cause"]))
    fit = estimator.fit(X, y, random_weights(len(y)))
    parts = [fit.estimate(pt.CumulativeIncidence(TIMES, cause)) for cause in (1, 2, 3)]
    assert_close(np.sum(parts, axis=0), 1 - fit.estimate(pt.SurvivalProbability(TIMES)), 1e-12)


def test_with_one_cause_nothing_changes(estimator):
    y, at = recast(Y, cause=["death"] * len(Y)), pt.CumulativeIncidence(TIMES, "death")
    survival = estimator.fit(X, y).estimate(pt.SurvivalProbability(TIMES))
    assert_close(estimator.estimate(at), 1 - survival, 1e-12)
    assert_close(
        estimator.influence(at), -estimator.influence(pt.SurvivalProbability(TIMES)), 1e-10
    )


@pytest.mark.parametrize("y", [Y, TIED], ids=["untied", "tied"])
@pytest.mark.parametrize("bridge", [None, pt.CoxBridgeRegressor(), ProductLimitRatio()], ids=repr)
def test_without_covariates_the_event_bridge_is_aalen_johansen(bridge, y):
    y, at = y[:250], pt.CumulativeIncidence([0.5, 1], 1)
    weight = random_weights(len(y))
    times = np.unique(y["time"][y["event"] & (y["time"] <= 1)])[:, None]
    at_risk = ((y["entry"] < times) & (times <= y["time"])) @ weight
    ending = y["event"] & (y["time"] == times)
    before = np.append(1, np.cumprod(1 - ending @ weight / at_risk))[:-1]
    expected = (times.T <= [[0.5], [1]]) @ (
        before * ((ending & (y["cause"] == 1)) @ weight) / at_risk
    )
    for estimator in (pt.PLEstimator(), pt.PEBEstimator(covariates=[], bridge=bridge)):
        assert_close(estimator.fit(None, y, weight).estimate(at), expected, 1e-10)


def test_the_event_bridge_is_close_to_giving_each_drop_to_its_events_cause():
    fit, order = make_estimator("PEB").fit(X, Y), np.argsort(Y["time"][Y["event"]])
    events = Y[Y["event"]][order]
    events = events[events["time"] <= 2.25]
    drops = -np.diff(fit.estimate(pt.SurvivalProbability(events["time"])), prepend=1)
    exact = [(drops * (events["cause"] == 1))[events["time"] <= t].sum() for t in TIMES]
    assert_close(fit.estimate(FIRST), exact, 0.003)
    assert abs(pt.PLEstimator().fit(None, Y).estimate(FIRST)[2] - exact[2]) > 0.03


def test_a_horizon_does_not_depend_on_the_others_asked():
    fit = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=100)).fit(X, Y)
    assert_close(
        fit.estimate(FIRST), [fit.estimate(pt.CumulativeIncidence(t, 1)) for t in TIMES], 1e-12
    )


def test_the_true_incidences_are_those_of_a_plain_simulation():
    z, u = np.maximum(np.random.default_rng(0).normal(0.6, 0.45, (2, 10**6)), 0)
    rates = np.array([0.05 + 0.7 * u, 0.3 + 0.2 * z])
    expected = (rates / rates.sum(axis=0) * -np.expm1(-rates.sum(axis=0))).mean(axis=1)
    cohort = make_cohort(10, scenario="competing_risks")
    assert_close([cohort.truth(pt.CumulativeIncidence(1, k)) for k in (1, 2)], expected, 0.0005)


@pytest.mark.parametrize("name", ["PQB", "PEB", "Cox"])
def test_the_bias_of_aalen_johansen_is_removed(name):
    cohort = make_cohort(40_000, scenario="competing_risks", random_state=0)
    at = pt.CumulativeIncidence(1, 1)
    # With these columns, Cox models are right for each cause and for the two together.
    first, second = 0.05 + 0.7 * cohort.latent, 0.3 + 0.2 * cohort.X["z"]
    logs = {"first": np.log(first), "second": np.log(second), "both": np.log(first + second)}
    if name == "Cox":
        estimator = pt.PEBEstimator(covariates=list(logs), bridge=pt.CoxBridgeRegressor())
    else:
        estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(max_steps=200))
    assert_close(
        estimator.fit(cohort.X.assign(**logs), cohort.y).estimate(at),
        cohort.truth(at),
        0.025,
    )
    assert pt.PLEstimator().fit(None, cohort.y).estimate(at) < cohort.truth(at) - 0.07


def test_replicates_are_plain_fits_and_fits_can_be_stored(estimator):
    result = pt.bootstrap(estimator, X, Y, FIRST, n_replicates=3, random_state=0)
    plain = pickle.loads(pickle.dumps(estimator.fit(X, Y, result.replicate_weights(1))))
    assert_close(plain.estimate(FIRST), result.replicates[1], 1e-10)


def test_causes_in_any_form_and_junk_for_the_censored():
    expected, df = pt.PLEstimator().fit(None, Y).estimate(FIRST), pd.DataFrame(Y)
    text = df["cause"].map({1: "stroke", 2: "death"})
    for y, cause in [
        (df.assign(cause=text), "stroke"),
        (df.assign(cause=text.astype("category")), "stroke"),
        (pl.from_pandas(df.assign(cause=text)), "stroke"),
        (recast(Y, cause=text.fillna("stroke")), "stroke"),
        (df.assign(cause=df["cause"].where(df["event"])), 1),
        (Y, 1.0),
    ]:
        assert_close(
            pt.PLEstimator().fit(None, y).estimate(pt.CumulativeIncidence(TIMES, cause)),
            expected,
            0,
        )


def test_a_cause_is_judged_only_when_one_is_asked_for(estimator):
    df = pd.DataFrame(Y).astype({"cause": float})
    row = int(Y["event"].argmax())
    df.loc[row, "cause"] = np.nan
    estimator.fit(X, df).estimate(pt.SurvivalProbability(1))
    with pytest.raises(ValueError, match=rf"no cause in 1 row \(position {row}\)"):
        estimator.estimate(FIRST)
    estimator.fit(X, df.assign(cause=[[1, {}]] * len(df))).estimate(pt.SurvivalProbability(1))
    with pytest.raises(
        ValueError, match="No event has the cause 'death'. The causes present are 1, 2"
    ):
        estimator.fit(X, Y).estimate(pt.CumulativeIncidence(1, "death"))
    with pytest.raises(ValueError, match=r"no causes.*make_outcome\(..., cause"):
        estimator.fit(X, df.drop(columns="cause")).estimate(FIRST)


@ignore_diagnostics
def test_a_group_without_the_cause_has_no_incidence(estimator):
    by = (np.arange(len(Y)) % 2 == 0) & (Y["cause"] != 1)
    with pytest.warns(UserWarning, match="Group 'True': There is no such event"):
        result = pt.compare_groups(estimator, X, Y, pt.CumulativeIncidence(1, 1), by=by)
    assert result["True"].estimate == 0 < result["False"].estimate


def test_studies_and_figures():
    study = pt.run_study(
        {"PEB": make_estimator("PEB")}, FIRST, scenarios="competing_risks", n_runs=2, refit=False
    )
    assert_close(study.summary()["truth"], COHORT.truth(FIRST), 0)
    display = pt.plot_survival(make_estimator("PEB"), X, Y, cause=1, times=np.linspace(0, 2, 15))
    plt.close("all")
    assert display.ax_.get_ylabel() == "Cumulative incidence of cause 1"
    assert display.table["estimate"].is_monotonic_increasing
    assert display.table["ci_lower"].min() == 0


def test_the_error_for_coded_events_points_here():
    with pytest.raises(ValueError, match=r"make_outcome\(cause=.*CumulativeIncidence"):
        pt.make_outcome(entry=0, time=[1, 2, 3], event=[0, 1, 2])


def test_spellings_of_one_cause_are_merged_or_refused():
    def incidence(*causes):
        y = pt.make_outcome(entry=0, time=[1, 2, 3, 4], event=[1, 1, 1, 1], cause=causes)
        return pt.PLEstimator().fit(None, y).estimate(pt.CumulativeIncidence(4, "décès"))

    assert_close(incidence("décès", "de\u0301ce\u0300s", " décès", "other"), 0.75, 1e-12)
    with pytest.raises(ValueError, match="'décès', 'Décès' look the same"):
        incidence("décès", "Décès", "décès", "other")
