"""The survival model that is made of any regressor."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators.base import fitted_of
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import assert_close, ignore_diagnostics, make_estimator, outcome, random_weights

pytestmark = pytest.mark.usefixtures("unchecked")
Hazard = pt.PopulationHazardRegressor
TREE = DecisionTreeRegressor(max_depth=3, min_samples_leaf=50)
POISSON = PoissonRegressor(alpha=0, tol=1e-10, max_iter=1000)


def survival(model, X, times=1):
    return model.predict_survival_function(X, return_array=True, times=times)


@pytest.fixture(scope="module")
def crossed():
    """Entry and the event both depend on whether two columns agree, which no Cox model sees."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"sex": rng.choice(["f", "m <65"], 12_000), "dose [mg]": rng.normal(size=12_000)}
    )
    X["noise"] = rng.normal(size=len(X))
    rate = np.where((X["sex"] == "f") == (X["dose [mg]"] > 0), 1.2, 0.3)
    entry = (rng.uniform(-0.5, 1, len(X)) * rate).clip(0)
    time = rng.exponential(1 / rate)
    seen = entry < time
    lost = entry + rng.exponential(3, len(X))
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time < lost)[seen])
    return X[seen], y, np.exp(-rate[seen])


def test_it_finds_an_interaction_among_those_who_were_at_risk(crossed):
    X, y, truth = crossed
    models = Hazard(), pt.PopulationCoxRegressor(), Hazard(pt.KMEstimator())
    own, of_cox, ignoring_entry = (survival(one.fit(X, y), X)[:, 0] - truth for one in models)
    assert abs(own.mean()) < 0.02
    assert np.sqrt(np.mean(own**2)) < np.sqrt(np.mean(of_cox**2)) / 2
    assert ignoring_entry.mean() > 0.05


def test_a_regressor_that_learns_nothing_gives_the_weighted_nelson_aalen_curve(tied):
    weight = random_weights(1500)
    entry, time, event = (tied.y[field] for field in ("entry", "time", "event"))
    expected = np.zeros(2)
    for step in np.unique(time[event]):
        failing = weight[(time == step) & event]
        at_risk = weight[(entry < step) & (step <= time)].sum()
        for gone in range(len(failing)):
            jump = failing.mean() / (at_risk - gone * failing.mean())
            expected += jump * (step <= np.array([0.3, 2]))
    model = Hazard(regressor=DummyRegressor(), horizon=2).fit(tied.X, tied.y, weight)
    hazards = model.predict_cumulative_hazard_function(tied.X[:2], True, times=[0.3, 2])
    assert_close(hazards, [expected] * 2, 1e-12)


def test_a_clock_of_whole_years_gives_each_groups_true_survival():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"frail": np.arange(40_000) % 2})
    rates = np.array([0.4, 0.8])
    y = outcome(np.zeros(40_000), np.ceil(rng.exponential(1 / rates[X["frail"]])), np.ones(40_000))
    model = Hazard(regressor=DecisionTreeRegressor(), horizon=3).fit(X, y)
    assert_close(survival(model, X[:2], [1, 2, 3]), np.exp(-np.outer(rates, [1, 2, 3])), 0.015)


def test_in_one_cell_each_groups_risk_is_its_events_over_those_expected(cohort):
    X = pd.DataFrame({"high": cohort.X["z"] > 0.6})
    model = Hazard(regressor=POISSON, n_cells=1).fit(X, cohort.y)
    (hazard,) = (
        Hazard(regressor=DummyRegressor())
        .fit(X, cohort.y)
        .predict_cumulative_hazard_function(X[:1])
    )
    expected = hazard(cohort.y["time"]) - hazard(cohort.y["entry"])
    ratio = cohort.y["event"][X["high"]].sum() / expected[X["high"]].sum()
    assert_close(np.exp(model.predict(X[X["high"]])), ratio, 1e-5)


@pytest.mark.parametrize("name", ["PEB", "PQB", "IPQW", "EntryCox"])
def test_the_correction_gives_the_estimators_curve_and_keeps_the_order_of_people(name):
    cohort = make_cohort(3000, random_state=0)
    estimator = make_estimator(name, start_time=0.1)
    options = {"predictors": "z", "horizon": 1.5}
    model = Hazard(estimator, **options).fit(cohort.X, cohort.y)
    fit = fitted_of(estimator.fit(cohort.X, cohort.y)).fit
    ends = model._hazard.edges[1:]
    curves = survival(model, cohort.X.iloc[fit.sample.cohort.rows], ends)
    shares = fit.shares if name == "EntryCox" else fit.predicted_shares()
    assert_close(shares @ curves, estimator.estimate(pt.SurvivalProbability(ends)), 1e-9)
    assert model.correction_[0] > 1.05
    with pytest.raises(ValueError, match="0.09 is before the model's start, which is 0.1"):
        survival(model, cohort.X, 0.09)
    plain = Hazard(pt.PLEstimator(start_time=0.1), **options).fit(cohort.X, cohort.y)
    assert_close(model.predict(cohort.X), plain.predict(cohort.X), 0)
    assert model.score(cohort.X, cohort.y) == plain.score(cohort.X, cohort.y)


def test_its_score_is_the_log_likelihood_of_a_constant_hazard_in_one_cell(cohort):
    model = Hazard(regressor=DummyRegressor(), n_cells=1, horizon=2).fit(cohort.X, cohort.y)
    rate = -np.log(survival(model, cohort.X[:1], 2)[0, 0]) / 2
    other = make_cohort(300, random_state=1)
    y = other.y
    weight = random_weights(300)
    followed = (y["time"].clip(max=2) - y["entry"]).clip(0)
    by_row = (y["event"] & (y["time"] <= 2)) * np.log(rate) - rate * followed
    assert_close(model.score(other.X, y, weight), np.average(by_row, weights=weight), 1e-12)


def test_it_works_in_a_pipeline_a_search_permutation_importance_and_a_pickle(crossed):
    X, y, _ = crossed
    scale = make_column_transformer(
        (StandardScaler(), ["noise"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = Hazard(n_cells=3).set_params(regressor__max_iter=30)
    pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
    grid = {"populationhazardregressor__regressor__max_depth": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, y)
    assert list(search.best_params_.values()) == [3]
    importances = permutation_importance(search, X, y, n_repeats=1, random_state=0).importances_mean
    assert importances[:2].min() > 10 * abs(importances[2])

    data = pickle.dumps(search.best_estimator_)
    assert b"sklearn_proxtrunc._" not in data
    curves = pickle.loads(pickle.dumps(pickle.loads(data).predict_survival_function(X[:3])))
    assert_close(
        [curve(1) for curve in curves], survival(search.best_estimator_, X[:3])[:, 0], 1e-12
    )


@ignore_diagnostics
@pytest.mark.parametrize(
    "regressor", [LinearRegression(), make_pipeline(StandardScaler(), POISSON)]
)
def test_any_regressor_gives_curves_that_never_rise(regressor, cohort):
    model = Hazard(regressor=regressor).fit(cohort.X, cohort.y)
    extreme = cohort.X[:50] * 30
    curves = model.predict_survival_function(extreme, return_array=True)
    assert (curves[:, 0] == 1).all()
    assert (np.diff(curves) <= 0).all()
    assert (curves >= 0).all()


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_other_libraries_boosting_needs_no_adapter(library, crossed):
    X, y, truth = crossed
    module = pytest.importorskip(library)
    if library == "lightgbm":
        regressor = module.LGBMRegressor(objective="poisson", num_leaves=6, verbose=-1)
    else:
        regressor = module.XGBRegressor(objective="count:poisson", max_depth=3, n_estimators=40)
    assert abs(np.mean(survival(Hazard(regressor=regressor).fit(X, y), X)[:, 0] - truth)) < 0.03


def test_imputations_average_the_tables_hazards(cohort):
    gappy = cohort.X.assign(z=cohort.X["z"].mask(np.arange(800) % 5 == 0))
    filled = pt.impute(gappy, cohort.y, n_imputations=2, random_state=0)
    models = [Hazard(regressor=TREE, horizon=2).fit(X, cohort.y) for X in (filled, *filled)]
    pooled, *alone = (np.log(survival(model, cohort.X)) for model in models)
    assert_close(pooled, np.mean(alone, axis=0), 1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Hazard(regressor=KNeighborsRegressor()), "KNeighborsRegressor takes no `sample_weight`"),
        (
            Hazard(regressor=make_pipeline(StandardScaler(), KNeighborsRegressor())),
            "takes no `sample",
        ),
        (Hazard(regressor=pt.PopulationCoxRegressor), "is a class"),
        (
            Hazard(make_estimator("PEB"), predictors=["z", "w2"]),
            "'w2', which is among the `event_p",
        ),
        (Hazard(cause=1), "The outcome has no causes"),
        (Hazard(pt.NaiveEstimator()), "ignores censoring"),
        (Hazard(horizon=99), "past the last follow-up"),
        (Hazard(pt.PLEstimator(start_time=1), horizon=0.5), "not after the start"),
        (Hazard(n_cells=0), "`n_cells` must be a whole number"),
        (Hazard(predictors=[]), "There is no predictor"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, message, cohort):
    y = cohort.y.copy()
    y["event"] &= y["time"] < 3
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(cohort.X, y)


def test_the_outcome_and_a_time_past_the_horizon_are_refused(cohort):
    with pytest.raises(ValueError, match="is the outcome's `time`"):
        Hazard().fit(cohort.X.assign(exit=cohort.y["time"]), cohort.y)
    model = Hazard(regressor=TREE, horizon=2).fit(cohort.X, cohort.y)
    with pytest.raises(ValueError, match="none past 2"):
        survival(model, cohort.X, 2.5)


def test_a_forest_that_overfits_is_shrunk_and_keeps_the_level_of_risk(crossed):
    X, y, truth = crossed
    forest = RandomForestRegressor(15)
    own, constant = (
        survival(Hazard(regressor=regressor).fit(X[:2000], y[:2000]), X[2000:])[:, 0] - truth[2000:]
        for regressor in (forest, DummyRegressor())
    )
    assert np.mean(own**2) < np.mean(constant**2)
    assert abs(own.mean()) < 0.05


@ignore_diagnostics
def test_the_correction_of_a_forest_holds_for_new_people():
    train, new = (make_cohort(size, random_state=size) for size in (1500, 3000))
    peb = make_estimator("PEB")
    model = Hazard(peb, regressor=RandomForestRegressor(15)).fit(train.X, train.y)
    expected = peb.fit(train.X, train.y).estimate(pt.SurvivalProbability(1))
    assert_close(survival(model, new.X).mean(), expected, 0.03)


def test_a_clusters_rows_are_held_out_together():
    # Families share a frailty and a code, which tells nothing about a new family.
    rng = np.random.default_rng(0)
    family = np.arange(1500) // 15
    X = pd.DataFrame({"code": rng.normal(size=100)[family]})
    y = outcome(0, rng.exponential(np.exp(rng.normal(size=100))[family]), np.ones(1500))
    model = Hazard(regressor=DecisionTreeRegressor(min_samples_leaf=30), n_cells=2)
    apart, together = (model.fit(X, y, clusters=one).predict(X).std() for one in (None, family))
    assert together < apart / 2


def test_a_few_extreme_rows_cannot_decide_its_score(cohort):
    model = Hazard(regressor=POISSON, predictors="z").fit(cohort.X, cohort.y)
    extreme = cohort.X.assign(z=cohort.X["z"].mask(np.arange(800) < 3, 60))
    assert_close(model.score(extreme, cohort.y), model.score(cohort.X, cohort.y), 0.15)


def test_missing_predictors_go_to_a_regressor_that_accepts_them():
    rng = np.random.default_rng(0)
    unknown = rng.random(4000) < 0.3
    X = pd.DataFrame({"dose": rng.normal(size=4000), "site": rng.choice(["a", "b"], 4000)})
    X = X.assign(dose=X["dose"].mask(unknown), site=X["site"].mask(rng.random(4000) < 0.1))
    y = outcome(0, rng.exponential(np.where(unknown, 0.5, 2)), np.ones(4000))
    model = pickle.loads(pickle.dumps(Hazard().fit(X, y)))
    people = pd.DataFrame({"dose": [np.nan, 0], "site": [None, "a"]})
    assert_close(survival(model, people)[:, 0], np.exp([-2, -0.5]), 0.06)
    for other in (Hazard(regressor=POISSON), Hazard(pt.PEBEstimator(covariates="dose"))):
        with pytest.raises(ValueError, match="'dose' is missing"):
            other.fit(X, y)


@pytest.fixture(scope="module")
def three_causes():
    """One cause comes early, one late, and one at any time; only the first depends on x."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=15_000)})
    rates = np.column_stack([0.2 + 0.4 * X["x"], np.full((len(X), 2), [2.0, 0.2])])
    times = rng.exponential(1 / rates)
    times[times[:, 0] > 1, 0] = np.inf
    times[:, 1] += 1
    entry = rng.uniform(-0.3, 1, len(X)).clip(0)
    lost = entry + rng.exponential(4, len(X))
    seen = entry < times.min(axis=1)
    y = pt.make_outcome(
        entry=entry[seen],
        time=np.minimum(times.min(axis=1), lost)[seen],
        event=(times.min(axis=1) < lost)[seen],
        cause=np.array(["early", "late", "any"])[times.argmin(axis=1)][seen],
    )
    return X[seen], y


def test_each_causes_incidence_is_the_truth_and_they_add_up(three_causes):
    people = pd.DataFrame({"x": [0, 1]})
    models = [
        Hazard(cause=cause, n_cells=4, horizon=3).fit(*three_causes)
        for cause in ("early", "late", "any")
    ]
    times = np.array([0.5, 1, 2])
    rate = np.array([[0.2], [0.6]])
    early = rate / (rate + 0.2) * -np.expm1(-(rate + 0.2) * times.clip(max=1))
    late = np.exp(-rate - 0.2) * 2 / 2.2 * -np.expm1(-2.2 * (times - 1).clip(0))
    found = [model.predict_cumulative_incidence(people, times=times) for model in models]
    assert_close(found[:2], [early, late], 0.025)
    assert_close(sum(found) + survival(models[0], people, times), 1, 1e-9)

    from_half = pickle.loads(pickle.dumps(models[0])).predict_cumulative_incidence(
        people, times=[0.5, 1.5], conditional_after=0.5
    )
    expected = (found[0][:, 1:] - found[0][:, :1]) / survival(models[0], people, 0.5)
    assert_close(from_half, expected, 1e-12)
    by_regressor = [Hazard(cause="early", regressor=one) for one in (TREE, DummyRegressor())]
    better, worse = (model.fit(*three_causes).score(*three_causes) for model in by_regressor)
    assert better > worse + 0.01


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_the_correction_gives_the_estimators_incidence_and_its_survival(name):
    cohort = make_cohort(3000, scenario="competing_risks", random_state=0)
    estimator = make_estimator(name).fit(cohort.X, cohort.y)
    model = Hazard(estimator, cause=1, n_cells=2, horizon=1.5).fit(cohort.X, cohort.y)
    fit = fitted_of(estimator).fit
    X = cohort.X.iloc[fit.sample.cohort.rows]
    ends = model._hazard.edges[1:]
    found = survival(model, X, ends), model.predict_cumulative_incidence(X, times=ends)
    wanted = pt.SurvivalProbability(ends), pt.CumulativeIncidence(ends, 1)
    assert_close(fit.predicted_shares() @ found, list(map(estimator.estimate, wanted)), 1e-8)
