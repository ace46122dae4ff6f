import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.kernel_approximation import Nystroem
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, SplineTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .. import oracle
from ..helpers import (
    AT_ONE,
    TIMES,
    OwnAdditiveBridge,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
    uncensored,
)


@pytest.mark.parametrize("method", ["stable", "published"])
def test_coefficients_are_in_the_columns_units_and_left_continuous(cohort, method):
    X = cohort.X[["w1", "z"]].to_numpy() * [10, 0.5] + 3
    bridge = pt.BridgeProcessRegressor(method=method).fit(X, cohort.y)
    for time, step in [(bridge.times_[100], 100), (bridge.times_[100] + 1e-9, 101), (0, 0)]:
        expected = np.exp(bridge.intercept_[step] + X @ bridge.coef_[step])
        np.testing.assert_allclose(bridge.predict(X, time), expected, rtol=1e-10)
    assert (bridge.predict(X, bridge.times_[-1] + 1e-9) == 1).all()


def test_additive_model_recovers_the_true_entry_hazard():
    cohort = make_cohort(50_000, random_state=0)
    X = np.column_stack([cohort.X["z"], cohort.latent])
    bridge = pt.BridgeProcessRegressor().fit(X, cohort.y)
    step = np.searchsorted(bridge.times_, 1.0)
    assert_close([bridge.intercept_[step], *bridge.coef_[step]], [0.1, 0.25, 1.0], 0.07)


@ignore_diagnostics
@pytest.mark.parametrize("options", [{}, {"start_time": 0.4}, {"ipcw": "case"}])
def test_the_contract_gives_what_the_batched_sweep_gives(cohort, options):
    weight = random_weights(len(cohort.y))
    fast, plain = (
        make_estimator("PQB", bridge=kind(method="published"), **options).fit(
            cohort.X, cohort.y, weight
        )
        for kind in (pt.BridgeProcessRegressor, OwnAdditiveBridge)
    )
    assert_close(plain.estimate(TIMES), fast.estimate(TIMES), 1e-10)


def test_published_method_takes_every_step(cohort):
    bridge = pt.BridgeProcessRegressor(method="published", max_steps=10).fit(cohort.X, cohort.y)
    assert len(bridge.times_) == (cohort.y["entry"] >= cohort.y["time"].min()).sum()
    assert len(bridge.set_params(method="stable").fit(cohort.X, cohort.y).times_) <= 10


def test_sieve_is_the_linear_bridge_on_its_basis(cohort):
    linear = make_estimator("PQB", bridge=pt.BridgeProcessRegressor())
    expected = linear.fit(cohort.X, cohort.y).estimate(TIMES)
    sieve = pt.SieveBridgeRegressor(basis=FunctionTransformer(), alpha=0)
    assert_close(
        make_estimator("PQB", bridge=sieve).fit(cohort.X, cohort.y).estimate(TIMES), expected, 1e-12
    )


@pytest.mark.parametrize("data", ["cohort", "tied"])
def test_a_huge_penalty_is_lowered_and_leaves_the_adjustment(request, data):
    cohort = request.getfixturevalue(data)
    large, huge = (
        make_estimator("PQB", bridge=pt.SieveBridgeRegressor(alpha=alpha)).fit(cohort.X, cohort.y)
        for alpha in (500, 1e12)
    )
    assert huge.bridge_.alpha_ < 500
    assert_close(huge.estimate(TIMES), large.estimate(TIMES), 1e-7)
    unadjusted = pt.IPQWEstimator(covariates=[]).fit(None, cohort.y).estimate(AT_ONE)
    assert huge.estimate(AT_ONE) < unadjusted - 0.03


@pytest.mark.parametrize("basis", [None, Nystroem(n_components=12, gamma=0.3, random_state=0)])
@pytest.mark.usefixtures("unchecked")
def test_sieve_removes_the_bias_of_a_linear_bridge(basis):
    cohort = make_cohort(40_000, scenario="nonlinear", random_state=0)
    errors = [
        make_estimator("PQB", bridge=bridge).fit(cohort.X, cohort.y).estimate(AT_ONE)
        - cohort.truth(AT_ONE)
        for bridge in (
            pt.SieveBridgeRegressor(basis=basis, max_steps=64),
            pt.BridgeProcessRegressor(),
        )
    ]
    assert abs(errors[0]) < 0.03 < 0.07 < errors[1]


def test_default_sieve_is_free_of_units_and_takes_discrete_columns(cohort):
    X = cohort.X.assign(flag=cohort.X["z"] > 0.5, grade=cohort.X["z"].round())
    roles = {
        "truncation_proxies": ["w1"],
        "event_proxies": ["w2"],
        "covariates": ["flag", "grade", "z"],
    }
    estimator = make_estimator("PQB", roles, bridge=pt.SieveBridgeRegressor())
    assert_close(
        estimator.fit(X * -250.0 + 7, cohort.y).estimate(TIMES),
        estimator.fit(X, cohort.y).estimate(TIMES),
        1e-8,
    )


def test_sieve_takes_sparse_features_and_refuses_too_many(cohort):
    dense, thin = (
        pt.SieveBridgeRegressor(basis=SplineTransformer(sparse_output=flag)).fit(
            cohort.X[["z"]], cohort.y
        )
        for flag in (False, True)
    )
    assert_close(thin.coef_, dense.coef_, 1e-8)
    with pytest.raises(ValueError, match="limit is 256"):
        pt.SieveBridgeRegressor(basis=PolynomialFeatures(12)).fit(cohort.X, cohort.y)


def test_cox_matches_scikit_survival_on_reversed_time(tied):
    # If everyone outlives the last entry, reversed time is an ordinary censored sample.
    entry = tied.y["entry"]
    y = outcome(entry, np.where(entry == 0, 0.1, 3.0), np.ones(len(entry)))
    y["time"][np.flatnonzero(entry == 0)[1:]] = 3.0
    reversed_time = Surv.from_arrays(entry > 0, 3 - entry)[y["time"] == 3]
    expected = CoxPHSurvivalAnalysis(ties="efron").fit(tied.X[y["time"] == 3], reversed_time)
    assert_close(pt.CoxBridgeRegressor().fit(tied.X, y).coef_, expected.coef_, 1e-6)


def test_cox_maximises_the_weighted_partial_likelihood(cohort):
    X, weight = cohort.X[["w1", "z"]].to_numpy(), random_weights(len(cohort.y))
    entry, time, event = (cohort.y[field] for field in ("entry", "time", "event"))
    steps = entry >= time.min()
    elapsed = entry[steps, None] - entry
    followed = oracle.censoring_curve(entry, time, event, weight)
    risk = weight * (elapsed >= 0) * (entry[steps, None] < time) / followed(elapsed)

    def loss(coef):
        return weight[steps] @ (np.log(risk @ np.exp(X @ coef)) - X[steps] @ coef)

    bridge = pt.CoxBridgeRegressor().fit(X, cohort.y, sample_weight=weight)
    assert_close(bridge.coef_, minimize(loss, np.zeros(2), jac="3-point").x, 1e-6)


def test_cox_without_covariates_is_product_limit(tied):
    y = uncensored(tied.y)
    estimator = pt.IPQWEstimator(covariates=[], bridge=pt.CoxBridgeRegressor())
    assert_close(
        estimator.fit(None, y).estimate(TIMES), pt.PLEstimator().fit(None, y).estimate(TIMES), 1e-10
    )


def test_cox_recovers_the_truth_where_its_model_holds():
    rng = np.random.default_rng(0)
    z = rng.normal(size=60_000)
    entry = np.maximum(2 - rng.exponential(np.exp(0.5 - 0.4 * z)), 0)
    time, end = rng.exponential(np.exp(-0.5 * z)), entry + 2 * rng.weibull(2, len(z))
    y = outcome(*(values[entry < time] for values in (entry, np.minimum(time, end), time <= end)))
    fit = pt.IPQWEstimator(bridge=pt.CoxBridgeRegressor()).fit(z[entry < time, None], y)
    assert_close(fit.bridge_.coef_, 0.4, 0.04)
    assert_close(fit.estimate(AT_ONE), np.mean(time > 1), 0.015)


def test_cox_refuses_proxies_and_reports_divergence(cohort):
    with pytest.raises(ValueError, match="cannot use proxies"):
        make_estimator("PQB", bridge=pt.CoxBridgeRegressor()).fit(cohort.X, cohort.y)
    with pytest.warns(UserWarning, match="did not converge"):
        pt.CoxBridgeRegressor(max_iter=2).fit(cohort.X, cohort.y)
