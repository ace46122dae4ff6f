"""The onset check, and the `entry_lag` that it advises."""

import pickle
import re

import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, TIMES, assert_close, ignore_diagnostics, make_estimator, outcome

pytestmark = pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")
lagging = pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB", "PL"])
ignore_checks = pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.AssumptionWarning")


def onset(estimator, X, y):
    return pt.check_assumptions(estimator, X, y).summary().set_index("check").loc["onset"]


def lagged_by_hand(cohort, lag):
    y = cohort.y
    kept = y["time"] > y["entry"] + lag
    return cohort.X[kept], outcome(y["entry"][kept] + lag, y["time"][kept], y["event"][kept]), kept


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_healthy_volunteers_are_found_and_the_advised_lag_mends_the_bias(name):
    cohort = make_cohort(40_000, scenario="healthy_volunteers", random_state=0)
    with pytest.warns(
        pt.AssumptionWarning, match="lower than later.*would lower survival"
    ) as caught:
        before = make_estimator(name).fit(cohort.X, cohort.y).estimate(AT_ONE)
    lag = float(re.search(r"entry_lag=([\d.]+),", str(caught[0].message))[1])
    after = make_estimator(name, entry_lag=lag).fit(cohort.X, cohort.y).estimate(AT_ONE)
    later, start = cohort.truth(pt.SurvivalProbability([1, lag]))
    assert before - later > 0.03
    assert_close(after, later / start, 0.02)  # three SDs


def test_a_long_spell_of_raised_hazard_is_reported_first_with_its_length():
    rng = np.random.default_rng(0)
    entry = rng.exponential(1, 4000)
    # The hazard is 1 for the first half year after entry, and 0.5 from then on.
    hazard = rng.exponential(size=len(entry))
    y = outcome(entry, entry + np.where(hazard < 0.5, hazard, 2 * hazard - 0.5), entry >= 0)
    found = onset(pt.PLEstimator(), None, y)
    assert "higher than later" in found["finding"]
    assert_close(float(re.search(r"entry_lag=([\d.]+),", found["advice"])[1]), 0.5, 0.1)
    assert repr(pt.check_assumptions(pt.PLEstimator(), None, y)).splitlines()[1].startswith("Onset")


def test_the_advised_lag_adds_to_one_that_is_set_already():
    rng = np.random.default_rng(0)
    entry = rng.exponential(1, 6000)
    # The hazard is 1 for the first half year after entry, and 0.4 from then on.
    hazard = rng.exponential(size=len(entry))
    y = outcome(entry, entry + np.where(hazard < 0.5, hazard, 2.5 * hazard - 0.75), entry >= 0)
    advice = onset(pt.PLEstimator(entry_lag=0.25), None, y)["advice"]
    lag, n_gone = re.search(r"entry_lag=([\d.]+), which drops ([\d,]+)", advice).groups()
    assert_close(float(lag), 0.5, 0.1)
    followed = y["time"] - y["entry"]
    assert int(n_gone.replace(",", "")) == np.sum((followed > 0.25) & (followed <= float(lag)))


def test_without_columns_it_is_coxs_score_test_given_entry(cohort):
    found = onset(pt.PLEstimator(), None, cohort.y)
    window = float(re.search(r"first ([\d.]+) after", found["finding"])[1])
    entry, time, event = (cohort.y[field] for field in ("entry", "time", "event"))
    score = np.zeros(2)
    information = np.zeros((2, 2))
    for row in np.flatnonzero(event):
        columns = np.column_stack([time[row] <= entry + window, entry])
        at_risk = columns[(entry < time[row]) & (time[row] <= time)]
        score += columns[row] - at_risk.mean(axis=0)
        information += np.cov(at_risk.T, ddof=0)
    # The check's grid of 32 steps moves it by a small part of its standard error, which is 0.15.
    assert_close(np.log(found["hazard_ratio"]), np.linalg.solve(information, score)[0], 0.05)


@lagging
@ignore_checks
@ignore_diagnostics
def test_a_lag_is_the_same_as_moving_the_entries_by_hand(name, cohort):
    X, y, kept = lagged_by_hand(cohort, 0.25)
    expected = make_estimator(name, start_time=0.4).fit(X, y)
    fit = make_estimator(name, start_time=0.4, entry_lag=0.25).fit(cohort.X, cohort.y)
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        assert_close(one.estimate(TIMES), expected.estimate(TIMES), 1e-9)
        assert_close(one.influence(TIMES)[kept], expected.influence(TIMES), 1e-9)
        assert_close(one.influence(TIMES)[~kept], 0, 1e-9)
    assert fit.diagnostics_.n_gone_in_lag == np.count_nonzero(~kept)


@ignore_diagnostics
def test_groups_figures_and_scores_follow_the_lag(cohort):
    X, y, kept = lagged_by_hand(cohort, 0.25)
    by = np.arange(len(kept)) % 2
    peb = make_estimator("PEB", entry_lag=0.25)
    groups = pt.compare_groups(peb, cohort.X, cohort.y, AT_ONE, by=by)
    expected = pt.compare_groups(make_estimator("PEB"), X, y, AT_ONE, by=by[kept])
    assert_close(*(r.summary().select_dtypes("number") for r in (groups, expected)), 1e-9)
    assert f"leaves out {np.count_nonzero(~kept)} of 800" in repr(groups)

    display = pt.plot_survival(peb, cohort.X, cohort.y, times=[0.5, 1])
    assert display.y.at(np.ones(1)) == pt.numbers_at_risk(y, 1)
    score = peb.fit(cohort.X, cohort.y).score(cohort.X, cohort.y)
    assert_close(score, make_estimator("PEB").fit(X, y).score(X, y), 1e-9)


@pytest.mark.parametrize(("lag", "message"), [(-1, "at least 0"), (50, "leaves 0 of 800 rows")])
def test_an_impossible_lag_is_refused(lag, message, cohort):
    with pytest.raises(ValueError, match=message):
        pt.PLEstimator(entry_lag=lag).fit(None, cohort.y)
