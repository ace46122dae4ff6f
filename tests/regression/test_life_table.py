"""The life table from predictions, and the four analyses that it opens to any learner."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve
from sklearn.base import clone
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators.base import fitted_of
from sklearn_proxtrunc._regression.life_table import life_table
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    OwnAdditiveBridge,
    ProductLimitRatio,
    assert_close,
    exposed,
    ignore_diagnostics,
    make_estimator,
    messages,
    outcome,
    random_weights,
    recorded,
)

Cox = pt.PopulationCoxRegressor
WITH_X = ROLES | {"covariates": ["x", "z"]}
FEW = {"n_replicates": 6, "random_state": 0}
COARSE = pt.BridgeProcessRegressor(max_steps=32)


def cell_ends(y, horizon):
    events = y["time"][y["event"] & (y["time"] <= horizon)]
    return np.append(np.quantile(events, np.arange(1, 8) / 8, method="lower"), horizon)


def solve_by_hand(surviving, columns, y, ends):
    """Solve equation (17) of the methods page, given each row's share at 0 and at each end."""
    start, end = surviving[:, :-1], surviving[:, 1:]
    usual = Cox(horizon=ends[-1]).fit(columns, y)
    by_usual = usual.predict_survival_function(columns, return_array=True, times=ends)
    relevance = np.minimum(by_usual / (0.2 * by_usual.mean(axis=0)), 1)
    relevance[:, 0] = 1

    def equations(unknowns):
        coef, log_baseline = np.split(unknowns, [columns.shape[1]])
        hazard = np.exp((columns @ coef)[:, None] + log_baseline)
        share = 1 / hazard - 1 / np.expm1(hazard)
        residuals = relevance * (start - end - hazard * (share * start + (1 - share) * end))
        return np.append(residuals.sum(axis=1) @ columns, residuals.sum(axis=0))

    guess = np.append(np.zeros(columns.shape[1]), np.full(len(ends), -2))
    return fsolve(equations, guess, xtol=1e-12)[: columns.shape[1]]


@ignore_diagnostics
@pytest.mark.parametrize("bridge", [pt.SieveBridgeRegressor(), OwnAdditiveBridge()])
def test_pebs_hazard_ratios_follow_from_the_learners_public_predictions(bridge):
    cohort = exposed(500, 0)
    X, y = cohort.X, cohort.y
    weight = random_weights(500)
    ends = cell_ends(y, 2)
    sides = {"X": X[["w2", "x", "z"]], "instruments": X[["w1", "x", "z"]]}
    surviving = []
    for horizon in [0, *ends]:
        learner = clone(bridge).fit(y=y, **sides, horizon=horizon, sample_weight=weight)
        surviving.append(weight * learner.predict(sides["X"], y["entry"]))
    surviving = np.column_stack(surviving) / surviving[0].sum()

    estimator = make_estimator("PEB", WITH_X, bridge=bridge, cap_weights=False)
    cox = Cox(estimator, horizon=2, **FEW).fit(X, y, weight)
    expected = solve_by_hand(surviving, X[["x", "z"]].to_numpy(), y, ends)
    assert_close(cox.coef_, expected, 1e-7)


def proportional_cohort(n_samples, ratio_of_x=0.5):
    """Simulate hazards and entry that depend on x and z alone, and censoring that depends on z."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=2 * n_samples), "z": rng.random(2 * n_samples)})
    X["site"] = (rng.random(len(X)) < 0.3 + 0.4 * X["z"]).astype(int)
    time = rng.exponential(2 * np.exp(-ratio_of_x * X["x"] - 0.8 * X["z"]))
    entry = np.maximum(1 - rng.exponential(np.exp(-0.7 * X["x"])), 0)
    lost = entry + rng.exponential(6 * np.exp(-X["z"]))
    seen = np.flatnonzero(entry < time)[:n_samples]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
    return X.iloc[seen], y


def censoring_model(clock):
    return pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates="z", clock=clock)


CENSORING_TREE = pt.CensoringWeighter(
    model=SurvivalTree(max_depth=2, min_samples_leaf=200, random_state=0), covariates="z"
)
WITHOUT_INFLUENCE = {
    "PEB, own learner": pt.PEBEstimator(bridge=OwnAdditiveBridge(max_steps=32)),
    "PEB, Cox bridge": pt.PEBEstimator(bridge=pt.CoxBridgeRegressor()),
    "PQB, own learner": pt.PQBEstimator(bridge=OwnAdditiveBridge(max_steps=32)),
    "PQB, censoring tree": pt.PQBEstimator(bridge=COARSE, censoring=CENSORING_TREE),
    "IPQW, Cox bridge": pt.IPQWEstimator(bridge=pt.CoxBridgeRegressor()),
}


@ignore_diagnostics
@pytest.mark.parametrize("name", WITHOUT_INFLUENCE)
@pytest.mark.usefixtures("unchecked")
def test_with_no_influence_the_four_analyses_refit_and_find_the_truth_or_refuse(name):
    X, y = proportional_cohort(4000)
    estimator = clone(WITHOUT_INFLUENCE[name]).set_params(covariates=["x", "z"])
    # Each tolerance is about three standard errors.
    table = pt.describe_population(estimator, X, y, columns="x", **FEW)
    assert_close(table["population"], 0.5, 0.035)
    assert table["sample"][0] < 0.43
    assert table["n_refits"][0] == 6

    if name.startswith("PEB"):
        cox = Cox(estimator, horizon=1.5, **FEW).fit(X, y)
        assert_close(cox.coef_[0], 0.5, 0.15)
        assert (cox.life_table_, cox.n_refits_) == ("predictions", 6)
        assert cox.summary()["n_refits"].tolist() == [6, 6]
        assert "from 6 refits" in cox.plot().title
    else:
        with pytest.raises(ValueError, match="need the influence.*Use PEBEstimator"):
            Cox(estimator, horizon=1.5, **FEW).fit(X, y)

    test = pt.logrank_test(estimator, X, y, by="x", **FEW)
    assert test.pvalue < 1e-4
    assert "from 6 refitted replicates" in repr(test)

    # The sites differ only in z.
    groups = pt.compare_groups(estimator, X, y, AT_ONE, by="site", adjust="z", **FEW)
    assert groups.refit
    assert_close(groups.balance()["after"], 0.5, 0.02)
    assert_close(groups.difference(1, 0).estimate, 0, 0.06)


@ignore_diagnostics
@pytest.mark.usefixtures("unchecked")
def test_with_a_cox_model_of_censoring_the_four_analyses_find_the_truth_from_one_fit():
    X, y = proportional_cohort(4000)
    pqb = pt.PQBEstimator(covariates=["x", "z"], bridge=COARSE, censoring=censoring_model("entry"))
    assert_close(pt.describe_population(pqb, X, y, columns="x")["population"], 0.5, 0.035)
    cox = Cox(pqb, horizon=1.5).fit(X, y)
    assert_close(cox.coef_[0], 0.5, 0.15)
    assert (cox.life_table_, cox.n_refits_) == ("influence", 0)
    assert pt.logrank_test(pqb, X, y, by="x").pvalue < 1e-4
    groups = pt.compare_groups(pqb, X, y, AT_ONE, by="site", adjust="z")
    assert not groups.refit
    assert_close(groups.difference(1, 0).estimate, 0, 0.06)


@ignore_diagnostics
def test_peb_with_a_model_of_censoring_before_entry_describes_those_it_lost():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=9000)
    entry = np.maximum(rng.uniform(-0.5, 1, len(z)), 0)
    time = rng.exponential(2 * np.exp(-0.5 * z))
    lost = rng.exponential(np.where(z, 1, 10))
    seen = entry < np.minimum(time, lost)
    X = pd.DataFrame({"z": z[seen]})
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
    plain = pt.PEBEstimator(covariates="z", bridge=COARSE)
    modelled = clone(plain).set_params(censoring=censoring_model("origin"))
    assert pt.describe_population(plain, X, y)["population"][0] < 0.46
    assert_close(pt.describe_population(modelled, X, y, **FEW)["population"], 0.5, 0.02)
    assert_close(Cox(modelled, horizon=1.5, **FEW).fit(X, y).coef_, 0.5, 0.13)


@ignore_diagnostics
@pytest.mark.parametrize(
    "estimator",
    [
        make_estimator("PEB", bridge=OwnAdditiveBridge(max_steps=32)),
        pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor()),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_predictions_tell_the_causes_apart(estimator, monkeypatch):
    # The cross-check changes no number, has tests of its own, and is slow in so large a cohort.
    monkeypatch.setattr("sklearn_proxtrunc._regression.statistic.second_opinion", lambda *_: None)
    # The first cause has nothing to do with z, and the second has the hazard 0.3 + 0.2 z.
    cohort = make_cohort(20_000, scenario="competing_risks", random_state=0)
    for cause, truth in {1: 0.0, 2: 0.46}.items():
        cox = Cox(estimator, cause=cause, horizon=2, n_replicates=2, random_state=0)
        assert_close(cox.fit(cohort.X, cohort.y).coef_, truth, 0.15)


def test_a_replicate_by_predictions_is_a_plain_fit_under_its_weights():
    cohort = exposed(600, 0)
    model = {"horizon": 2, "life_table": "predictions"}
    estimator = make_estimator("PEB", WITH_X)
    with recorded():
        result = pt.bootstrap(
            estimator, cohort.X, cohort.y, pt.HazardRatio(**model), refit=True, **FEW
        )
        cox = Cox(estimator, **model, **FEW).fit(cohort.X, cohort.y, result.replicate_weights(3))
    assert_close(np.log(result.replicates[3]), cox.coef_, 1e-8)


@ignore_diagnostics
def test_a_learner_that_ignores_the_predictors_gives_no_ratio_of_one(cohort):
    estimator = pt.PEBEstimator(covariates="z", bridge=ProductLimitRatio())
    with pytest.raises(ValueError, match="predicts the same hazard whatever the value of 'z'"):
        Cox(estimator, **FEW).fit(cohort.X, cohort.y)


def test_a_cox_bridge_cannot_test_its_own_assumption():
    X, y = proportional_cohort(500)
    cox = Cox(pt.PEBEstimator(covariates="x", bridge=pt.CoxBridgeRegressor()), **FEW).fit(X, y)
    with pytest.raises(ValueError, match="proportional hazards whatever the data show"):
        cox.test_proportional()


@pytest.mark.usefixtures("unchecked")
class TestCrossCheck:
    """The hazard is far higher where x and z are both 1, which an additive bridge misses."""

    @pytest.fixture(autouse=True)
    def simulate(self):
        rng = np.random.default_rng(0)
        X = pd.DataFrame(rng.integers(2, size=(40_000, 3)), columns=["x", "z", "noise"])
        time = rng.exponential(1 / (0.2 + 0.2 * X["x"] + 0.2 * X["z"] + 3 * X["x"] * X["z"]))
        entry = np.maximum(rng.uniform(-0.3, 1, len(X)), 0)
        self.truth = Cox(horizon=2).fit(X, outcome(0, time, time > 0)).coef_[0]
        seen = entry < time
        self.data = X[seen], outcome(entry[seen], time[seen], seen[seen])

    def fit(self, bridge, **options):
        peb = pt.PEBEstimator(covariates=["x", "z", "noise"], bridge=bridge)
        with recorded() as caught:
            cox = Cox(peb, horizon=2, **FEW, **options).fit(*self.data)
        return abs(cox.coef_[0] - self.truth), messages(caught)

    def test_biased_predictions_are_flagged_and_the_advice_mends_them(self):
        error, said = self.fit(COARSE)
        assert error > 0.12
        assert "hazard ratio of 'x' is" in said
        assert "hazard ratio of 'noise'" not in said
        assert "Use life_table='influence'" in said
        error, _ = self.fit(COARSE, life_table="influence")
        assert error < 0.07

    def test_a_learner_with_no_influence_is_set_against_the_default_event_bridge(self):
        error, said = self.fit(OwnAdditiveBridge(max_steps=32))
        assert error > 0.12
        assert "by the default bridge's influence" in said
        assert "Use PEBEstimator's default bridge" in said
        error, said = self.fit(None)
        assert error < 0.07
        assert "bridge's predictions" not in said

    def test_a_mean_with_no_influence_is_set_against_it_too(self):
        # Here x changes how far the hidden factor delays entry, and PQB's bridge misses that.
        cohort = make_cohort(20_000, scenario="exposure", random_state=0)
        estimator = make_estimator("PQB", WITH_X, bridge=OwnAdditiveBridge(max_steps=32))
        with recorded() as caught:
            pt.describe_population(estimator, cohort.X, cohort.y, **FEW)
        assert "population's mean of 'x' is" in messages(caught)
        assert "'w2'" not in messages(caught)

    def test_sound_predictions_are_not_flagged(self):
        cohort = make_cohort(20_000, scenario="exposure", random_state=0)
        cox = Cox(make_estimator("PEB", WITH_X, bridge=COARSE), horizon=2)
        with recorded() as caught:
            cox.fit(cohort.X, cohort.y)
        assert_close(cox.coef_[0], cohort.true_log_hazard_ratios(["x", "z"], 2)[0], 0.07)
        assert not caught


@ignore_diagnostics
def test_a_cox_bridge_gives_one_causes_ratio_though_all_events_together_are_not_proportional():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=4000)})
    # The cause that x triples comes early, and the other, which ignores x, takes over late.
    early = rng.exponential(1 / (0.1 * 3 ** X["x"]))
    late = 2 * rng.weibull(8, 4000)
    time = np.minimum(early, late)
    y = pt.make_outcome(entry=0, time=time, event=time > 0, cause=np.where(early < late, 1, 2))
    peb = pt.PEBEstimator(covariates="x", bridge=pt.CoxBridgeRegressor())
    options = {"cause": 1, "horizon": 2, "n_replicates": 2, "random_state": 0}
    usual, corrected = (pt.PopulationCoxRegressor(one, **options).fit(X, y) for one in (None, peb))
    assert_close(corrected.coef_, usual.coef_, 0.02)


def test_with_proxies_each_rows_predicted_events_of_the_causes_add_up_to_all_of_its_events():
    cohort = make_cohort(1000, scenario="competing_risks", random_state=0)
    fit = fitted_of(make_estimator("PEB").fit(cohort.X, cohort.y)).fit
    first, second, both = (
        life_table(fit, np.array([0.5, 1, 2]), cause, "predictions").fates.events
        for cause in (1, 2, None)
    )
    assert_close(first + second, both, 1e-12)
