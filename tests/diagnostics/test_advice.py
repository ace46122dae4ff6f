"""Each warning's way out is followed on a cohort that raises it, and the trouble goes.

Warnings are errors in the tests, so a call outside `pytest.warns` has raised none. The advice on
absent subgroups is followed in test_overlap.py, and that of the assumption checks in
test_assumptions.py.
"""

import re

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    FLCHAIN_ROLES,
    ROLES,
    assert_close,
    flchain,
    make_estimator,
    outcome,
    recorded,
    split_rows,
)

proximal = pytest.mark.parametrize("name", ["PQB", "PEB"])
BIG = make_cohort(5000, random_state=0)
TRUTH = BIG.truth(AT_ONE)
LARGE = make_cohort(20_000, random_state=0)
ADDITIVE = pt.BridgeProcessRegressor()


def advised(call, pattern, category=pt.PositivityWarning):
    with pytest.warns(category, match=pattern) as caught:
        call()
    return re.search(pattern, "\n".join(str(warning.message) for warning in caught))


def assert_near_truth(estimator, X, y, at=AT_ONE, truth=TRUTH):
    assert_close(estimator.fit(X, y).estimate(at), truth, 0.04)  # 2.5 SDs


@proximal
@pytest.mark.parametrize("early_exits", [[0.5, 0.6, 0.7], [0.5, 2, 2]], ids=["empty", "thin"])
def test_start_time_for_early_risk_sets(name, early_exits):
    y = outcome(BIG.y["entry"] + 1, BIG.y["time"] + 1, BIG.y["event"])
    y[:3] = outcome(0, early_exits, [1, 0, 1])
    found = advised(lambda: make_estimator(name).fit(BIG.X, y), r"start_time=(\S+) .*the 4,99")
    assert_near_truth(
        make_estimator(name, start_time=float(found[1])), BIG.X, y, pt.SurvivalProbability(2)
    )


@pytest.mark.parametrize("name", ESTIMATORS[:4])
def test_removing_a_late_entrant(name, cohort):
    y = cohort.y.copy()
    estimator = make_estimator(name)
    pattern = r"1 row \(position 7\).*Remove those rows"
    y[7] = outcome(50, [51], [0])[0]
    if name == "PL":
        estimator.fit(None, y).estimate(AT_ONE)
        advised(lambda: estimator.estimate(pt.SurvivalProbability(50.5)), pattern)
    elif name == "PEB":
        assert "start_time" not in advised(lambda: estimator.fit(cohort.X, y), pattern).string
    else:
        with pytest.raises(ValueError, match=pattern) as refusal:
            estimator.fit(cohort.X, y)
        assert "start_time" not in str(refusal.value)
    kept = np.arange(len(y)) != 7
    assert_close(estimator.fit(cohort.X[kept], y[kept]).estimate(AT_ONE), TRUTH, 0.1)


def test_the_event_bridge_for_short_follow_up():
    cohort = make_cohort(5000, scenario="short_follow_up", random_state=0)
    with pytest.raises(ValueError, match="too short.*Use PEBEstimator"):
        make_estimator("PQB").fit(cohort.X, cohort.y)
    chosen = make_estimator("PQB", censoring=pt.CensoringWeighter())
    advised(lambda: chosen.fit(cohort.X, cohort.y), "too short.*Use PEBEstimator")
    assert_near_truth(make_estimator("PEB"), cohort.X, cohort.y)


def test_the_event_bridge_for_censoring_weights_that_fail():
    entry, time = LARGE.y["entry"], LARGE.event_time
    end = np.where(entry < 1, entry + np.random.default_rng(0).exponential(0.5, len(time)), np.inf)
    y = outcome(entry, np.minimum(time, end), time <= end)
    marginal = make_estimator("PQB", censoring=pt.CensoringWeighter())
    advised(lambda: marginal.fit(LARGE.X, y), "product-limit differ.*Use PEBEstimator")
    advised(
        lambda: make_estimator("PQB").fit(LARGE.X, y).estimate(AT_ONE),
        "depends on entry.*Use PEBEstimator",
        pt.AssumptionWarning,
    )
    assert_near_truth(make_estimator("PEB"), LARGE.X, y)


def test_an_earlier_horizon_for_weighting():
    fit = make_estimator("PQB").fit(BIG.X, BIG.y)
    found = advised(lambda: fit.estimate(pt.SurvivalProbability(4.5)), r"up to ([\d.]+)\)")
    at = pt.SurvivalProbability(float(found[1]))
    assert_close(fit.estimate(at), BIG.truth(at), 0.02)


def test_an_earlier_horizon_for_the_event_bridge():
    fit = make_estimator("PEB", FLCHAIN_ROLES).fit(*flchain(50, 90))
    advised(
        lambda: fit.estimate(pt.SurvivalProbability(99)), f"up to {int(fit.supported_horizon_)}"
    )
    assert 0 < fit.estimate(pt.SurvivalProbability(fit.supported_horizon_)) < 0.4


def test_leaving_out_very_late_entry():
    X, y = flchain(50, 101)
    peb = make_estimator("PEB", FLCHAIN_ROLES)
    found = advised(
        lambda: peb.fit(X, y), r"who enter before time (\d+), which narrows the population"
    )
    kept = y["entry"] < float(found[1])
    assert kept.mean() > 0.95
    before = peb.diagnostics_.effective_sample_size
    peb.fit(X[kept], y[kept]).estimate(pt.SurvivalProbability(80))
    assert peb.diagnostics_.effective_sample_size > 5 * before


def test_transforming_the_column_of_the_row_that_holds_the_weight(cohort):
    X, row = cohort.X.copy(), np.where(cohort.y["event"], cohort.y["time"], np.inf).argmin()
    X.loc[row, "z"] = 15
    uncapped = make_estimator("IPQW", bridge=ADDITIVE, cap_weights=False)
    advised(lambda: uncapped.fit(X, cohort.y), rf"\(row {row}\).*Transform any column")
    ranked = X.assign(z=X["z"].rank())
    assert_close(uncapped.fit(ranked, cohort.y).estimate(AT_ONE), TRUTH, 0.1)
    assert_close(make_estimator("IPQW").fit(X, cohort.y).estimate(AT_ONE), TRUTH, 0.1)


def test_a_later_start_for_an_estimate_above_one():
    """A covariate protects early on, and the late entrants lie far beyond its early range."""
    rng, late = np.random.default_rng(0), np.arange(2000) >= 1500
    x, entry = rng.uniform(-1, 1, 2000) + 2 * late, 1.5 * late
    early = rng.exponential(1 / (1 - 0.9 * x.clip(-1, 1)))
    time = np.maximum(entry, 0.5) + rng.exponential(1 / (1 + 0.9 * x))
    X, y = x[:, None], outcome(entry, np.where(~late & (early < 0.5), early, time), np.ones(2000))
    peb, at = pt.PEBEstimator(covariates=[0], bridge=ADDITIVE), pt.SurvivalProbability(0.5)
    advised(lambda: peb.fit(X, y).estimate(at), "reported as 1.*later `start_time`")
    later = pt.SurvivalProbability(1.7)
    truth = np.exp(-0.2 * (1 + 0.9 * x[y["time"] > 1.5])).mean()
    assert_close(peb.set_params(start_time=1.5).fit(X, y).estimate(later), truth, 0.05)


def test_fewer_columns_for_a_curve_that_rises():
    cohort = make_cohort(150, scenario="short_follow_up", random_state=0)
    at = pt.SurvivalProbability(np.arange(1, 16) / 10)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 12))).add_prefix("noise")
    X, columns = cohort.X.join(noise), ["z", *noise]
    crowded = pt.PEBEstimator(covariates=columns, bridge=ADDITIVE)
    advised(
        lambda: crowded.fit(X, cohort.y).estimate(at), "estimates rise.*Give fewer columns a role"
    )
    for steady in (crowded.set_params(covariates=["z"]), pt.PEBEstimator(covariates=columns)):
        assert_close(steady.fit(X, cohort.y).estimate(at), cohort.truth(at), 0.2)


@proximal
def test_the_entry_model_for_weak_proxies(name):
    X = BIG.X.assign(noise=np.random.default_rng(0).normal(size=len(BIG.y)))
    weak = make_estimator(name, ROLES | {"event_proxies": "noise"})
    said = "barely related.*Use EntryCoxEstimator, with all these columns"
    advised(lambda: weak.fit(X, BIG.y), said, pt.WeakProxyWarning)
    assert_near_truth(pt.EntryCoxEstimator(covariates=["w1", "noise", "z"]), X, BIG.y)
    with recorded():
        lower, upper = pt.robustness(weak, X, BIG.y, AT_ONE).envelope()
    assert lower < BIG.truth(AT_ONE) < upper


def test_the_stable_method_for_tied_entries():
    cohort = make_cohort(5000, scenario="entry_grid", random_state=0)
    published = make_estimator("PQB", bridge=pt.BridgeProcessRegressor(method="published"))
    advised(lambda: published.fit(cohort.X, cohort.y), "Use that default", UserWarning)
    assert_near_truth(make_estimator("PQB"), cohort.X, cohort.y)


@proximal
def test_dropping_coded_answers(name):
    X = LARGE.X.copy()
    X.loc[::50, "z"] = 999
    advised(lambda: make_estimator(name).fit(X, LARGE.y), "make it NaN", UserWarning)
    assert_near_truth(make_estimator(name), X[X["z"] < 999], LARGE.y[X["z"] < 999])


def test_merging_split_rows():
    X, y = split_rows(BIG, [0.5, 1, 1.5])
    advised(lambda: make_estimator("PEB").fit(X, y), "Merge each person's rows", UserWarning)
    people = y.groupby(level=0).agg({"entry": "first", "time": "last", "event": "last"})
    assert_near_truth(make_estimator("PEB"), X.groupby(level=0).first(), people)


@pytest.mark.parametrize("stray", ["Male", "mael"])
def test_correcting_a_spelling(stray, cohort):
    X = pd.DataFrame({"sex": [stray] + ["male", "female"] * 399 + ["male"]})
    advised(lambda: pt.IPQWEstimator().fit(X, cohort.y), "[Ss]pell", UserWarning)
    assert len(pt.IPQWEstimator().fit(X.replace(stray, "male"), cohort.y).bridge_columns_) == 1


def test_a_short_follow_up_for_those_never_at_risk():
    y = outcome([0, 0, 1, 4], [5, 6, 8, 4], [1, 1, 0, 1])
    advised(lambda: pt.PLEstimator().fit(None, y), "give them a short follow-up", UserWarning)
    y["time"][3] += 0.001
    assert pt.PLEstimator().fit(None, y).diagnostics_.n_subjects == 4


def test_an_earlier_start_time_for_one_that_leaves_nobody():
    last = np.sort(BIG.y["time"])[-2]
    advised(lambda: pt.KMEstimator(start_time=last).fit(None, BIG.y), "an earlier `start_time`")
    assert pt.KMEstimator(start_time=2).fit(None, BIG.y).diagnostics_.n_subjects > 100


def test_an_earlier_horizon_for_floored_censoring_weights():
    y = make_cohort(2000, scenario="censoring_by_z", random_state=0).y
    advised(lambda: pt.CensoringWeighter(min_probability=0.5).fit_transform(y), "earlier `horizon`")
    assert pt.CensoringWeighter(min_probability=0.5, horizon=1).fit_transform(y).max() < 2
