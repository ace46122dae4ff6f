import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .. import oracle
from ..helpers import (
    AT_ONE,
    ROLES,
    TIMES,
    assert_close,
    ignore_diagnostics,
    ignore_tied_entries,
    make_estimator,
    outcome,
    random_weights,
    uncensored,
)


def widen(X, n_extra):
    """Add event proxies and covariates, so that the kernel needs several tiles."""
    noise = np.random.default_rng(1).normal(size=(2 * n_extra, len(X)))
    extra = {f"p{i}": X["w2"] + noise[i] for i in range(n_extra)}
    covariates = {f"c{i}": noise[n_extra + i] for i in range(n_extra)}
    roles = ROLES | {"event_proxies": ["w2", *extra], "covariates": ["z", *covariates]}
    return X.assign(**extra, **covariates), roles


@ignore_diagnostics
@pytest.mark.parametrize("n_extra", [0, 1, 4])
@pytest.mark.parametrize("data", ["cohort", "tied"])
@pytest.mark.parametrize(
    # The stable step's rank tolerance is a ridge of 1e-7, which the oracle lacks.
    ("method", "step", "tolerance"),
    [("published", oracle.published_step, 1e-10), ("stable", oracle.stable_step, 1e-5)],
)
@ignore_tied_entries
def test_matches_plain_numpy(request, data, n_extra, method, step, tolerance):
    cohort = request.getfixturevalue(data)
    (X, roles), weight = widen(cohort.X, n_extra), random_weights(len(cohort.y))
    bridge = pt.BridgeProcessRegressor(method=method)
    fit = pt.PQBEstimator(
        **roles, bridge=bridge, censoring=pt.CensoringWeighter(), cap_weights=False
    )
    fit.fit(X, cohort.y, weight)
    sides = [X[roles[kind] + roles["covariates"]].to_numpy() for kind in list(ROLES)[:2]]
    for horizon in (1, 2.25):
        expected = oracle.weighting(*sides, cohort.y, horizon, weight, step)
        assert_close(fit.estimate(pt.SurvivalProbability(horizon)), expected, tolerance)


def test_published_method_takes_columns_far_from_zero(cohort):
    """Slopes times a calendar year are huge, and only the intercept offsets them."""
    X = cohort.X.assign(z=cohort.X["z"] * 5 + 2000)
    fit = make_estimator("PQB", bridge=pt.BridgeProcessRegressor(method="published")).fit(
        X, cohort.y
    )
    sides = X[["w1", "z"]].to_numpy(), X[["w2", "z"]].to_numpy()
    assert_close(fit.estimate(AT_ONE), oracle.weighting(*sides, cohort.y, 1), 1e-8)


def test_stable_step_is_exact_for_strata_under_ties(tied):
    y, high = uncensored(tied.y), (tied.X["z"] > 0.6).to_numpy()
    fits = [pt.PLEstimator().fit(None, y[rows]) for rows in (high, ~high)]
    sizes = [f.diagnostics_.n_subjects / (1 - f.diagnostics_.truncated_share) for f in fits]
    expected = np.average([fit.estimate(TIMES) for fit in fits], axis=0, weights=sizes)
    additive = pt.IPQWEstimator(bridge=pt.BridgeProcessRegressor())
    assert_close(additive.fit(high[:, None], y).estimate(TIMES), expected, 1e-10)


def test_stable_step_removes_the_bias_of_rounded_entries():
    cohort = make_cohort(100_000, scenario="entry_grid", random_state=0)
    stable = make_estimator("PQB").fit(cohort.X, cohort.y)
    published = make_estimator("PQB", bridge=pt.BridgeProcessRegressor(method="published"))
    with pytest.warns(UserWarning, match="enter at the same time.*method='stable'"):
        published.fit(cohort.X, cohort.y)
    assert abs(stable.estimate(AT_ONE) - cohort.truth(AT_ONE)) < 0.012  # four SDs
    assert published.estimate(AT_ONE) - cohort.truth(AT_ONE) > 0.02


@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.parametrize("start_time", [None, 0.6])
def test_large_cohort_recovers_every_true_value(name, start_time):
    cohort = make_cohort(40_000, random_state=0)
    fit = make_estimator(name, start_time=start_time).fit(cohort.X, cohort.y)
    given = cohort.truth(pt.SurvivalProbability(start_time or 0))
    at = pt.SurvivalProbability([1, 2.5])
    assert_close(fit.estimate(at), cohort.truth(at) / given, 0.02)
    assert_close(fit.estimate(pt.Quantile(0.5)), cohort.truth(pt.Quantile(1 - given / 2)), 0.05)
    if start_time is None:
        assert_close(fit.estimate(pt.RestrictedMean(2)), cohort.truth(pt.RestrictedMean(2)), 0.03)
        assert_close(fit.diagnostics_.truncated_share, 0.47, 0.025)


def test_unadjusted_weights_use_the_events_alone(cohort):
    X, y = cohort.X, cohort.y
    unadjusted = make_estimator("PQB", censoring=pt.CensoringWeighter(horizon=np.inf))
    with pytest.warns(pt.PositivityWarning, match="too short"):
        unadjusted.fit(X, y)
    followed = oracle.censoring_curve(y["entry"], y["time"], y["event"], np.ones(len(y)))
    bridge = unadjusted.bridge_.predict(X[["w1", "z"]].to_numpy(), y["time"])
    weights = y["event"] * bridge / followed(y["time"] - y["entry"], "left")
    assert_close(unadjusted.weights_, weights / weights.sum(), 1e-12)
    expected = np.average(y["time"] > 1, weights=weights)
    assert_close(unadjusted.estimate(AT_ONE), expected, 1e-12)
    adjusted = make_estimator("PQB").fit(X, y)
    with pytest.warns(pt.PositivityWarning, match="earlier horizon"):
        assert_close(adjusted.estimate(pt.Expectation(lambda t: t > 1)), expected, 1e-12)


def test_weights_line_up_with_the_input_rows(cohort):
    y = cohort.y.copy()
    y["time"][5] = y["entry"][5]
    with pytest.warns(UserWarning, match="Dropped 1 row"):
        fit = make_estimator("IPQW").fit(cohort.X, y)
    assert fit.weights_[5] == 0
    assert_close(fit.weights_ @ (y["time"] > 1), fit.estimate(AT_ONE), 1e-12)


def test_censoring_weights_are_exact_at_ties_with_the_horizon():
    y = outcome(0, [1, 2, 2, 2, 3, 3, 4, 5], [1, 0, 1, 0, 1, 0, 0, 1])
    at = pt.SurvivalProbability([1, 2, 3, 4, 5])
    expected = pt.KMEstimator().fit(None, y).estimate(at)
    assert_close(pt.IPQWEstimator(covariates=[]).fit(None, y).estimate(at), expected, 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ipcw": "cases"}, "`ipcw` must be one of"),
        ({"censoring": "km"}, "must be a CensoringWeighter"),
        ({"estimand": 1.0}, "`estimand` must be SurvivalProbability"),
        ({"start_time": "70"}, "`start_time` must be a number"),
        ({"bridge": pt.BridgeProcessRegressor(method="fast")}, "`method` must be one of"),
        ({"bridge": pt.BridgeProcessRegressor(shrinkage=-1)}, "`shrinkage` must be at least 0"),
        ({"bridge": pt.BridgeProcessRegressor(max_steps=0)}, "`max_steps` must be a whole"),
    ],
)
def test_bad_parameters(cohort, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_estimator("PQB", **options).fit(cohort.X, cohort.y)
