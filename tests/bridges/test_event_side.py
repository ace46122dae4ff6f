"""The learners of the event bridge, and the bend."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    TIMES,
    MarginalBridge,
    ProductLimitRatio,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
)

SHIPPED = [pt.BridgeProcessRegressor(), pt.SieveBridgeRegressor(), pt.CoxBridgeRegressor()]


def peb(learner):
    roles = {"covariates": ["w2", "z"]} if isinstance(learner, pt.CoxBridgeRegressor) else ROLES
    return pt.PEBEstimator(**roles, bridge=learner)


def test_a_product_limit_learner_reproduces_product_limit_replicate_by_replicate(tied):
    estimators = {"mine": peb(ProductLimitRatio()), "PL": pt.PLEstimator()}
    result = pt.compare(
        estimators, tied.X, tied.y, TIMES, n_replicates=6, sample_weight=random_weights(len(tied.y))
    )
    assert_close(result["mine"].estimate, result["PL"].estimate, 1e-12)
    assert_close(result["mine"].replicates, result["PL"].replicates, 1e-12)


def test_a_learner_is_fitted_once_for_each_horizon_with_the_sides_swapped(cohort):
    seen = []

    class Spy(ProductLimitRatio):
        def fit(self, X, y, *, instruments, horizon, sample_weight=None):
            seen.append(horizon)
            assert_close(np.hstack([X, instruments]), cohort.X[["w2", "z", "w1", "z"]], 0)
            return super().fit(
                X, y, instruments=instruments, horizon=horizon, sample_weight=sample_weight
            )

    fit = peb(Spy()).fit(cohort.X, cohort.y)
    assert seen == [0]
    fit.estimate(pt.SurvivalProbability(0))  # the first estimate runs the checks
    assert len(seen) <= 1 + 25
    checked = set(seen)
    seen.clear()
    fit.estimate(TIMES), fit.estimate(AT_ONE), fit.score(cohort.X, cohort.y)
    assert seen == [time for time in TIMES.times if time not in checked]


@pytest.mark.parametrize("data", ["cohort", "tied"])
@pytest.mark.parametrize("learner", SHIPPED, ids=repr)
def test_the_contract_gives_what_the_fast_path_gives(request, learner, data):
    cohort = request.getfixturevalue(data)
    by_contract = type("Subclass", (type(learner),), {})()
    weight = random_weights(len(cohort.y))
    fast, slow = (peb(b).fit(cohort.X, cohort.y, weight) for b in (learner, by_contract))
    assert_close(fast.estimate(TIMES), slow.estimate(TIMES), 1e-8)
    assert_close(fast.score(cohort.X, cohort.y), slow.score(cohort.X, cohort.y), 1e-8)
    assert_close(fast.weights_, slow.weights_, 1e-8)
    uncapped = peb(learner).set_params(cap_weights=False).fit(cohort.X, cohort.y, weight)
    terms = weight * uncapped.bridge_.predict(
        cohort.X[uncapped.bridge_columns_].to_numpy(), cohort.y["entry"]
    )
    assert_close(uncapped.weights_, terms / terms.sum(), 1e-12)


@pytest.mark.parametrize("learner", SHIPPED, ids=repr)
def test_replicates_are_plain_fits(learner, cohort):
    result = pt.bootstrap(peb(learner), cohort.X, cohort.y, TIMES, n_replicates=3, random_state=0)
    plain = peb(learner).fit(cohort.X, cohort.y, result.replicate_weights(2))
    assert_close(plain.estimate(TIMES), result.replicates[2], 1e-9)


@ignore_diagnostics
def test_a_nested_setting_reaches_the_default_sieve(cohort):
    def estimate(**options):
        return make_estimator("PEB").set_params(**options).fit(cohort.X, cohort.y).estimate(AT_ONE)

    assert (
        estimate(bridge__shrinkage=1)
        == estimate(bridge=pt.SieveBridgeRegressor(shrinkage=1))
        != estimate(bridge=pt.SieveBridgeRegressor())
        == estimate()
    )


def test_cox_for_the_event_matches_scikit_survival_without_delayed_entry(tied):
    y = outcome(0, tied.y["time"], tied.y["event"])
    theirs = CoxPHSurvivalAnalysis(ties="efron").fit(
        tied.X, Surv.from_arrays(y["event"], y["time"])
    )
    assert_close(pt.CoxBridgeRegressor().fit(tied.X, y, horizon=1).coef_, theirs.coef_, 1e-6)


def test_cox_for_the_event_solves_its_score_equation_with_delayed_entry_and_weights(cohort):
    X, y, weight = cohort.X.to_numpy(), cohort.y, random_weights(len(cohort.y))
    coef = pt.CoxBridgeRegressor().fit(X, y, horizon=1, sample_weight=weight).coef_
    times = y["time"][y["event"], None]
    risk = ((y["entry"] < times) & (times <= y["time"])) * weight * np.exp(X @ coef)
    assert_close(
        weight[y["event"]] @ (X[y["event"]] - risk @ X / risk.sum(axis=1, keepdims=True)), 0, 1e-5
    )


def test_cox_without_covariates_is_product_limit(tied):
    fit = pt.PEBEstimator(covariates=[], bridge=pt.CoxBridgeRegressor()).fit(None, tied.y)
    assert_close(fit.estimate(TIMES), pt.PLEstimator().fit(None, tied.y).estimate(TIMES), 1e-12)


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.usefixtures("unchecked")
def test_the_bend_removes_most_of_the_bias_under_proportional_hazards(name):
    cohort = make_cohort(100_000, scenario="proportional_hazards", random_state=0)
    linear, sieve = (
        make_estimator(name, bridge=kind(max_steps=200)).fit(cohort.X, cohort.y).estimate(AT_ONE)
        - cohort.truth(AT_ONE)
        for kind in (pt.BridgeProcessRegressor, pt.SieveBridgeRegressor)
    )
    assert abs(sieve) < 0.02 < linear


def test_a_search_picks_the_sieve_for_the_event_bridge():
    cohort = make_cohort(3000, scenario="nonlinear", random_state=0)
    search = GridSearchCV(make_estimator("PEB"), {"bridge": SHIPPED[:2]}).fit(cohort.X, cohort.y)
    assert search.best_index_ == 1


def test_learners_for_the_other_equation_are_refused_early(cohort):
    for estimator, message in [
        (peb(MarginalBridge()), "horizon.*solves the truncation bridge, for PQBEstimator"),
        (make_estimator("PQB", bridge=ProductLimitRatio()), "solves the event bridge, for PEB"),
        (peb(pt.BridgeProcessRegressor(method="published")), "no counterpart for the event"),
        (make_estimator("PEB", bridge=pt.CoxBridgeRegressor()), "cannot use proxies"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            estimator.fit(cohort.X, cohort.y)
    with pytest.raises(ValueError, match="not both"):
        clone(SHIPPED[0]).fit(cohort.X, cohort.y, horizon=1, censoring=lambda t: t)


def test_the_check_covers_whichever_sides_a_learner_offers():
    class Unanchored(ProductLimitRatio):
        def predict(self, X, times):
            return 2 * super().predict(X, times)

    class HalfRight(pt.BridgeProcessRegressor):
        def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
            weight = sample_weight if horizon is None else None
            return super().fit(
                X,
                y,
                instruments=instruments,
                censoring=censoring,
                horizon=horizon,
                sample_weight=weight,
            )

    pt.check_bridge_learner(ProductLimitRatio())
    pt.check_bridge_learner(pt.BridgeProcessRegressor(method="published"))
    with pytest.raises(AssertionError, match="k must be 1 at the horizon"):
        pt.check_bridge_learner(Unanchored())
    with pytest.raises(AssertionError, match="(?s)zero `sample_weight`.*checking the event bridge"):
        pt.check_bridge_learner(HalfRight())


def test_the_grid_does_not_straddle_the_times_at_which_many_enter():
    cohort = pt.datasets.make_cohort(6000, scenario="entry_grid", random_state=0)
    estimator = pt.PEBEstimator(covariates="z", bridge=pt.SieveBridgeRegressor(max_steps=40))
    schedule = estimator.fit(cohort.X, cohort.y)._fitted.fit.solver.schedule
    assert len(schedule.cuts) <= 41
    assert np.isin(schedule.cuts_at(np.arange(0.25, 2, 0.25)), schedule.cuts).all()
