"""Hazard ratios: against R without a bridge, and against known truths with one."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    ROLES,
    assert_close,
    expected_from_r,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    nhanes,
    outcome,
    random_weights,
    read_real,
    recorded,
)

WITH_X = ROLES | {"covariates": ["x", "z"]}
Cox = pt.PopulationCoxRegressor


@functools.cache
def exposure(n_samples=2000):
    return make_cohort(n_samples, scenario="exposure", random_state=0)


@needs_real_cohorts
def test_without_a_bridge_it_is_rs_coxph():
    expected = expected_from_r("mgus2_cox")
    df = read_real("mgus2").dropna(subset=["hgb", "mspike"])
    X = df[["sex", "hgb", "mspike"]]
    cox = Cox(pt.PLEstimator(start_time=expected["start_time"])).fit(X, df)
    table = cox.summary()
    assert_close(table["coef"], expected["coef"], 1e-8)
    assert_close(table["std_error"], expected["robust_std_error"], 1e-8)
    assert_close(cox.score(X, df), expected["concordance"], 1e-8)
    curves = cox.predict_survival_function(pd.DataFrame(expected["new"]))
    assert_close([curve(expected["times"]) for curve in curves], expected["survival"], 1e-8)
    assert table[["term", "reference"]].iloc[0].tolist() == ["sex=M", "F"]

    assert_close(Cox().fit(X, df).coef_, cox.coef_, 1e-12)


@needs_real_cohorts
def test_an_empty_early_risk_set_harms_the_curves_but_not_the_ratios():
    df = read_real("channing_male").query("time > entry")
    cox = Cox(predictors="entry").fit(df, df)
    with pytest.warns(pt.PositivityWarning, match="start_time"):
        cox.predict_survival_function(df[:1])


@needs_real_cohorts
def test_with_a_design_it_is_rs_svycoxph():
    df = nhanes()
    X = df[["psu", "stratum"]].assign(
        male=df["Gender"] == "Male", slow=df["MobilityProblem"] == "Any Difficulty"
    )
    table = Cox().fit(X, df, df["wt"], clusters="psu", strata="stratum").summary()
    expected = expected_from_r("nhanes_2003_2006_cox")
    assert_close(table[["coef", "std_error"]].T, [expected["coef"], expected["std_error"]], 1e-8)
    assert_close(np.log(table["ci_upper"]) - table["coef"], 2.0422725 * table["std_error"], 1e-7)


def test_without_delayed_entry_it_is_scikit_survivals(tied):
    X = tied.X.to_numpy()
    y = outcome(0, tied.y["time"], tied.y["event"])
    theirs = CoxPHSurvivalAnalysis(ties="efron", tol=1e-13).fit(X, y[["event", "time"]])
    cox = Cox().fit(X, y)
    assert_close(cox.predict(X), theirs.predict(X), 1e-7)
    assert_close(cox.score(X, y), theirs.score(X, y[["event", "time"]]), 1e-7)
    curve = cox.predict_survival_function(X[:1])[0]
    assert_close(curve(cox.unique_times_), cox.predict_survival_function(X[:1], True)[0], 0)


def test_weighted_concordance_counts_the_pairs_who_were_at_risk_together(tied):
    X = tied.X.round(1)
    weight = random_weights(len(X))
    cox = Cox().fit(X, tied.y)
    risk = cox.predict(X)
    entry, time, event = (tied.y[field] for field in ("entry", "time", "event"))
    outlives = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weight * event, weight) * outlives * (entry < time[:, None])
    agreement = (1 + np.sign(risk[:, None] - risk)) / 2
    assert_close(cox.score(X, tied.y, weight), (pairs * agreement).sum() / pairs.sum(), 1e-12)


def test_the_scenarios_truth_is_coxs_model_on_everyone():
    rng = np.random.default_rng(0)
    z, u = np.maximum(rng.normal(0.6, 0.45, (2, 200_000)), 0)
    x = rng.integers(2, size=len(z))
    time = rng.exponential(1 / (0.1 + 0.5 * z + 0.9 * u + 0.3 * x))
    cox = Cox(horizon=2).fit(np.column_stack([x, z]), outcome(0, time, time > 0))
    assert_close(cox.coef_, exposure().true_log_hazard_ratios(["x", "z"], 2), 0.017)  # three SDs
    truth = exposure().truth(pt.SurvivalProbability(1), where={"x": 1})
    assert_close(np.mean(time[x == 1] > 1), truth, 0.005)


@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.usefixtures("unchecked")
def test_a_bridge_removes_the_usual_models_bias_from_ratios_and_curves(name):
    cohort = exposure(60_000)
    truth = cohort.true_log_hazard_ratios(["x", "z"], 2)
    usual = Cox(predictors=["x", "z"], horizon=2).fit(cohort.X, cohort.y)
    cox = Cox(make_estimator(name, WITH_X), horizon=2).fit(cohort.X, cohort.y)
    assert truth[0] - usual.coef_[0] > 0.08
    assert (np.abs(cox.coef_ - truth) < 3 * cox.summary()["std_error"]).all()
    assert cox.summary()["std_error"][0] < 0.025

    kinds = cohort.population.assign(w1=0.0, w2=0.0)
    curves = cox.predict_survival_function(kinds[list(cohort.X)], True, times=[0.5, 1, 2])
    mean = kinds["share"] @ curves
    assert_close(mean, cohort.truth(pt.SurvivalProbability([0.5, 1, 2])), 0.015)


@pytest.mark.usefixtures("unchecked")
def test_cause_specific_hazards():
    cohort = make_cohort(40_000, scenario="competing_risks", random_state=0)
    y = cohort.y
    censored = outcome(y["entry"], y["time"], y["cause"] == 2)
    usual = Cox(predictors="z", cause=2).fit(cohort.X, y)
    assert_close(usual.coef_, Cox(predictors="z").fit(cohort.X, censored).coef_, 1e-12)
    assert_close(
        usual.score(cohort.X, y),
        Cox(predictors="z").fit(cohort.X, censored).score(cohort.X, censored),
        1e-12,
    )

    # The first cause has nothing to do with z, and the second has the hazard 0.3 + 0.2 z.
    for name in ("PQB", "PEB"):
        estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(max_steps=48))
        for cause, truth in {1: 0.0, 2: 0.46}.items():
            row = Cox(estimator, cause=cause, horizon=2).fit(cohort.X, y).summary().iloc[0]
            assert abs(row["coef"] - truth) < 3 * row["std_error"] < 0.15


@pytest.mark.parametrize("bridged", [False, True])
def test_the_test_of_proportional_hazards_finds_a_drift_and_only_that(bridged):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"drifting": rng.integers(2, size=6000), "steady": rng.normal(size=6000)})
    hazard = rng.exponential(size=len(X)) * np.exp(-0.3 * X["steady"])
    time = hazard ** np.where(X["drifting"], 0.6, 1)
    entry = np.maximum(rng.uniform(-0.5, 0.5, len(X)), 0)
    seen = entry < time
    estimator = pt.PEBEstimator(covariates=list(X)) if bridged else None
    cox = Cox(estimator).fit(X[seen], outcome(entry[seen], time[seen], seen[seen]))
    assert cox.test_proportional().df == 2
    assert (
        cox.test_proportional("drifting").pvalue
        < 1e-6
        < 0.01
        < cox.test_proportional("steady").pvalue
    )


def test_the_test_of_proportional_hazards_allows_for_the_fitted_coefficient():
    rng = np.random.default_rng(0)
    # A strong effect leaves little spread in x among those at risk late, so the allowance is large.
    x = rng.exponential(size=80)
    time = rng.exponential(np.exp(-1.5 * x))
    passed = (np.argsort(np.argsort(time)) + 0.5) / 80 - 0.5

    def residuals(coef, weight):
        risk = (time >= time[:, None]) * weight * np.exp(coef * x)
        return weight * (x - risk @ x / risk.sum(axis=1))

    def drift(weight):
        coef = brentq(lambda value: residuals(value, weight).sum(), 0, 5, xtol=1e-14)
        return passed @ residuals(coef, weight)

    score = drift(np.ones(80))
    influence = [(drift(1 + 1e-6 * row) - score) / 1e-6 for row in np.eye(80)]
    test = Cox().fit(x[:, None], outcome(0, time, time > 0)).test_proportional()
    assert test.statistic == pytest.approx(score**2 / np.square(influence).sum(), rel=1e-4)


def test_a_subpopulation_in_one_cluster_has_ratios_but_no_intervals():
    cohort = exposure()
    clusters = np.arange(2000) % 20
    design = {"sample_weight": clusters == 0, "clusters": clusters}
    with pytest.warns(UserWarning, match="in one cluster"):
        cox = Cox(predictors=["x", "z"]).fit(cohort.X, cohort.y, **design)
    assert np.isfinite(cox.coef_).all()
    assert cox.summary()[["std_error", "ci_lower", "pvalue"]].isna().all(axis=None)
    assert np.isnan(cox.test_proportional().pvalue)
    with pytest.warns(UserWarning, match="in one cluster"):
        table = pt.describe_population(pt.PLEstimator(), cohort.X, cohort.y, **design)
    assert table["std_error"].isna().all()


def test_analyses_from_one_fit_leave_the_global_random_state_alone():
    cohort = exposure()
    data = make_estimator("PEB", WITH_X), cohort.X, cohort.y
    before = pickle.dumps(check_random_state(None))
    with recorded():
        Cox(data[0]).fit(*data[1:])
        pt.describe_population(*data)
        pt.logrank_test(*data, by="x")
    assert pickle.dumps(check_random_state(None)) == before


def test_it_composes_and_is_stored():
    cohort = exposure()
    cox = Cox(make_estimator("PEB", WITH_X))
    pipeline = make_pipeline(StandardScaler(), cox).set_output(transform="pandas")
    grid = {"populationcoxregressor__predictors": [["x"], ["x", "z"]]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(cohort.X, cohort.y)
    assert search.best_params_ == {"populationcoxregressor__predictors": ["x", "z"]}
    assert (cross_val_score(cox, cohort.X, cohort.y, cv=2) > 0.52).all()

    cox.fit(cohort.X, cohort.y)
    scaled = search.best_estimator_[-1].coef_ / cohort.X[["x", "z"]].std(ddof=0)
    assert_close(scaled, cox.coef_, 1e-8)
    data = pickle.dumps(cox)
    assert b"sklearn_proxtrunc._" not in data
    pd.testing.assert_frame_equal(pickle.loads(data).summary(), cox.summary())
    assert pickle.loads(data).test_proportional() == cox.test_proportional()


def test_categories_are_set_against_their_first_level_on_a_log_axis():
    cohort = exposure()
    band = pd.cut(cohort.X["z"], [-1, 0.4, 0.8, 9], labels=["low", "medium", "high"])
    display = Cox().fit(pd.DataFrame({"band": band}), cohort.y).plot()
    labels = [label.get_text() for label in display.ax_.get_yticklabels()]
    assert labels == ["band=medium (against low)", "band=high (against low)"]
    assert display.ax_.get_xscale() == "log"
    assert 1 < display.table["estimate"][0] < display.table["estimate"][1]


@ignore_diagnostics
@pytest.mark.parametrize("bridged", [False, True])
class TestFaults:
    def fit(self, bridged, **columns):
        cohort = exposure()
        names = ["z", *columns]
        estimator = make_estimator("PEB", ROLES | {"covariates": names}) if bridged else None
        return Cox(estimator, predictors=names).fit(cohort.X.assign(**columns), cohort.y)

    def objection(self, bridged, message):
        if bridged:
            return pytest.raises(ValueError, match=message)
        return pytest.warns(ConvergenceWarning, match=message)

    @pytest.mark.parametrize("value", [3.0, "same"])
    def test_a_constant_predictor(self, bridged, value):
        with pytest.raises(ValueError, match="'site' is constant"):
            self.fit(bridged, site=value)

    def test_a_collinear_predictor(self, bridged):
        with pytest.raises(ValueError, match="'twice' is collinear with 'z'"):
            self.fit(bridged, twice=2 * exposure().X["z"] + 1)

    @pytest.mark.parametrize("level", ["a", "c"])
    def test_a_level_with_no_events(self, bridged, level):
        spared = ~exposure().y["event"] & (np.arange(2000) % 9 == 0)
        with self.objection(bridged, f"Nobody with 'arm={level}' has the event"):
            self.fit(bridged, arm=np.where(spared, level, "b"))

    def test_a_fit_that_stops_short_of_its_solution(self, bridged, monkeypatch):
        monkeypatch.setattr("sklearn_proxtrunc._regression.solver._MAX_ITERATIONS", 2)
        with self.objection(bridged, "did not converge.*'z'"):
            self.fit(bridged)


def test_a_predictor_that_decides_the_order_of_the_events_is_named():
    cohort = exposure()
    # The censored are out of order, so that it is not refused as the outcome itself.
    leak = -np.sqrt(cohort.y["time"]) - ~cohort.y["event"]
    with pytest.warns(ConvergenceWarning, match="did not converge.*'leak' runs away"):
        Cox().fit(cohort.X.assign(leak=leak), cohort.y)


def test_what_a_bridge_cannot_do_is_refused():
    cohort = exposure()
    peb = make_estimator("PEB")
    cox_bridge = pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor())
    for cox, message in [
        (Cox(peb, predictors=["x"]), "'x', which has no role.*`covariates`"),
        (Cox(peb, predictors=["w2"]), "'w2', which is among the `event_proxies`"),
        (
            Cox(cox_bridge, life_table="influence"),
            "life_table='influence' is not available with a Cox bridge.*Leave `life_table` unset",
        ),
        (Cox(cox_bridge, refit=False), "refit=False.*not available with a Cox bridge"),
        (
            Cox(make_estimator("PQB"), life_table="predictions"),
            "With PQB or IPQW.*Leave `life_table` unset",
        ),
        (
            Cox(peb, life_table="prediction"),
            "`life_table` must be one of",
        ),
        (
            Cox(make_pipeline(StandardScaler().set_output(transform="pandas"), peb)),
            "Put them in front",
        ),
        (Cox(peb, horizon=99), "past the last follow-up"),
        (Cox(horizon=0), "no event up to time 0"),
    ]:
        y = cohort.y.copy()
        y["event"] &= y["time"] < 3
        with pytest.raises((TypeError, ValueError), match=message):
            cox.fit(cohort.X, y)


@pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")
def test_the_estimators_checks_reach_the_user_through_every_analysis():
    cohort = make_cohort(4000, scenario="nonlinear", random_state=0)
    cohort = replace(cohort, X=cohort.X.assign(arm=np.arange(4000) % 2))
    data = make_estimator("PEB", bridge=pt.BridgeProcessRegressor()), cohort.X, cohort.y
    for analyse in [
        lambda: Cox(data[0]).fit(*data[1:]),
        lambda: pt.describe_population(*data),
        lambda: pt.logrank_test(*data, by="arm"),
        lambda: pt.compare_groups(*data, pt.SurvivalProbability(1), by="arm", adjust="z"),
    ]:
        with pytest.warns(pt.AssumptionWarning, match="wrong form"):
            analyse()
