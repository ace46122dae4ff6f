"""What both regressors predict: from a person's own time, and only where they can."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import sklearn_proxtrunc as pt

from ..helpers import assert_close, ignore_diagnostics, make_estimator, outcome

pytestmark = ignore_diagnostics
MODELS = [pt.PopulationCoxRegressor(), pt.PopulationHazardRegressor(n_cells=3)]
each_model = pytest.mark.parametrize("model", MODELS, ids=["Cox", "Hazard"])


@each_model
def test_from_each_persons_own_time_survival_is_a_ratio_of_their_curve(model, cohort):
    model = clone(model).set_params(estimator=make_estimator("PEB")).fit(cohort.X, cohort.y)
    people = cohort.X[["z"]][:20]
    ages = pd.Series(np.linspace(0, 1, 20))
    found = model.predict_survival_function(people, True, times=[0.8, 0], conditional_after=ages)
    curves = model.predict_survival_function(cohort.X[:20])
    expected = [[curve(age + 0.8) / curve(age), 1] for curve, age in zip(curves, ages, strict=True)]
    assert_close(found, expected, 1e-12)

    functions = model.predict_cumulative_hazard_function(
        people, times=[0, 0.8], conditional_after=1
    )
    assert_close(np.exp(-functions[-1](0.8)), found[-1, 0], 1e-12)


@each_model
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditional_after": 1}, "needs `times`"),
        ({"conditional_after": [1, 1], "times": 0.5}, "has 2 values, and X has 3 rows"),
        ({"conditional_after": [1, np.nan, 1], "times": 0.5}, "`conditional_after` is missing"),
        ({"conditional_after": [1, 1.8, 1], "times": 0.5}, r"past that in 1 row \(position 1\)"),
        ({"conditional_after": [1, 1, 0.4], "times": 0.5}, r"starts at time 0.5.*position 2"),
        ({"conditional_after": pd.Series([1, 1, 1], [2, 1, 0]), "times": 0.5}, "different orders"),
        ({"times": [0.4, 1]}, "0.4 is before the model's start"),
    ],
)
def test_times_that_it_knows_nothing_of_are_refused(model, options, message, cohort):
    model = clone(model).set_params(estimator=pt.PLEstimator(start_time=0.5), horizon=2)
    model.fit(cohort.X, cohort.y)
    with pytest.raises(ValueError, match=message):
        model.predict_survival_function(cohort.X[:3], **options)
    with pytest.raises(ValueError, match="x must be within"):
        model.predict_survival_function(cohort.X[:1])[0](0.4)


@each_model
def test_with_no_start_time_an_age_well_before_the_first_entry_is_refused(model, cohort):
    y = outcome(cohort.y["entry"] + 50, cohort.y["time"] + 50, cohort.y["event"])
    model = clone(model).fit(cohort.X, y)
    assert (model.predict_survival_function(cohort.X, True, times=50) == 1).all()
    with pytest.raises(ValueError, match="pass those ages as `conditional_after`"):
        model.predict_survival_function(cohort.X, True, times=2)


def test_a_stratum_has_a_curve_only_where_it_was_followed():
    rng = np.random.default_rng(0)
    site = np.resize(["brief", "late", "whole"], 6000)
    time = rng.exponential(1 / 0.3, 6000)
    entry = np.where(site == "late", 2.0, 0.0)
    lost = np.where(site == "brief", 1.0, 5.0)
    seen = entry < time
    X = pd.DataFrame({"x": rng.normal(size=6000), "site": site})[seen]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time < lost)[seen])
    model = pickle.loads(pickle.dumps(pt.PopulationCoxRegressor(stratify="site").fit(X, y)))

    def ask(site, **options):
        person = pd.DataFrame({"x": [0], "site": site})
        return model.predict_survival_function(person, True, **options)[0]

    found = [
        ask("whole", times=4),
        ask("brief", times=1),
        ask("late", times=2, conditional_after=2),
    ]
    assert_close(np.ravel(found), np.exp([-1.2, -0.3, -0.6]), 0.04)
    with pytest.raises(ValueError, match="site=brief was followed until time 4"):
        ask("brief", times=4)
    for options in ({}, {"conditional_after": 1}):
        with pytest.raises(ValueError, match="site=late was followed from time"):
            ask("late", times=4, **options)
    is_known = ~np.isnan(ask("brief"))
    assert 1 <= model.unique_times_[is_known].max() < 1.15


@each_model
@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda y: y["event"] + 1, "`event`"),
        (lambda y: ~y["event"], "`event`"),
        (lambda y: np.where(y["event"], np.resize(["heart", "cancer"], 800), "alive"), "`event`"),
        (lambda y: (y["time"] * 365.25).round(), "`time`"),
        (lambda y: np.log(y["time"]), "`time`"),
        (lambda y: 12 * (y["time"] - y["entry"]), "length of follow-up"),
    ],
)
def test_the_outcome_in_disguise_is_no_predictor(model, make, field, cohort):
    with pytest.raises(ValueError, match=f"'status' in `predictors` is the outcome's {field}"):
        clone(model).fit(cohort.X.assign(status=make(cohort.y)), cohort.y)


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda y: np.where(y["event"], 1, np.nan), "`event`"),
        (lambda y: np.where(y["event"], y["time"], np.nan), "`time`"),
        (lambda y: np.where(np.arange(800) % 20, y["time"], np.nan), "`time`"),
    ],
)
def test_gaps_do_not_hide_the_outcome(make, field, cohort):
    with pytest.raises(ValueError, match=f"'status' in `predictors` is the outcome's {field}"):
        pt.PopulationHazardRegressor().fit(cohort.X.assign(status=make(cohort.y)), cohort.y)


@pytest.mark.parametrize(("share", "hazard"), [(0.01, 0.3), (0.5, 0.004)])
def test_rare_events_do_not_stretch_a_stratum_past_its_follow_up(share, hazard):
    rng = np.random.default_rng(0)
    is_brief = rng.random(40_000) < share
    time = rng.exponential(1 / np.where(is_brief, hazard, 0.004))
    lost = np.where(is_brief, 1, 5)
    X = pd.DataFrame({"x": rng.normal(size=40_000), "site": np.where(is_brief, "brief", "whole")})
    y = outcome(np.zeros(40_000), np.minimum(time, lost), time < lost)
    model = pt.PopulationCoxRegressor(stratify="site").fit(X, y)
    with pytest.raises(ValueError, match="site=brief was followed until time 1.2"):
        model.predict_survival_function(X[is_brief][:1], True, times=1.2)


@each_model
def test_a_horizon_past_the_last_event_of_a_curve_that_ends_at_0_is_cut_there(model, cohort):
    y = outcome(cohort.y["entry"], cohort.y["time"], np.ones(800, bool))
    assert clone(model).set_params(horizon=100).fit(cohort.X, y).horizon_ == y["time"].max()


@each_model
def test_a_frames_columns_are_found_by_name(model, cohort):
    model = clone(model).fit(cohort.X[["z", "w2"]], cohort.y)
    expected = model.predict(cohort.X[["z", "w2"]])
    assert_close(model.predict(cohort.X[["w2", "w1", "z"]]), expected, 0)
    with pytest.raises(ValueError, match="'w2', which X does not have"):
        model.predict(cohort.X[["z", "w1"]])
