"""Invariances and properties of the curves, on seeded random cohorts."""

import numpy as np
import pytest
from sklearn.base import clone

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import SCENARIOS, make_cohort

from ..helpers import (
    assert_close,
    assert_survival_curve,
    ignore_diagnostics,
    make_estimator,
    outcome,
    uncensored,
)

pytestmark = [ignore_diagnostics, pytest.mark.parametrize("seed", range(12))]
PAPERS = {
    "bridge": pt.BridgeProcessRegressor(),
    "cap_weights": False,
    "censoring": pt.CensoringWeighter(),
}


def draw(seed, sizes=(150, 400)):
    """A cohort of any scenario, in whole months for odd seeds, and weighted for every third."""
    rng = np.random.default_rng(seed)
    n = rng.integers(*sizes)
    cohort = make_cohort(n, scenario=SCENARIOS[seed // 2 % len(SCENARIOS)], random_state=rng)
    y = cohort.y
    if seed % 2:
        y = outcome(np.floor(y["entry"] * 12) / 12, np.ceil(y["time"] * 12) / 12, y["event"])
    return rng, cohort.X, y, rng.uniform(0.2, 3, n) if seed % 3 == 0 else np.ones(n)


def fitted(estimator, X, y, weight):
    """Fit as it is, or as the paper does where short follow-up makes the default refuse."""
    try:
        return estimator.fit(X, y, weight)
    except ValueError as refusal:
        if "Follow-up is too short for weighting" not in str(refusal):
            raise
    return clone(estimator).set_params(**PAPERS).fit(X, y, weight)


def estimates(estimator, X, y, weight, scale=1.0, shift=0.0):
    """Probabilities, a mean and a quantile, fitted on another clock and carried back."""
    moved = outcome(y["entry"] * scale + shift, y["time"] * scale + shift, y["event"])
    fit = fitted(estimator, X, moved, weight)
    probabilities = fit.estimate(pt.SurvivalProbability(np.array([0.5, 1, 2]) * scale + shift))
    times = [fit.estimate(pt.RestrictedMean(1.5 * scale + shift)), fit.estimate(pt.Quantile(0.3))]
    return [*probabilities, *(np.array(times) - shift) / scale]


def test_units_of_the_clock_do_not_matter(estimator, seed):
    _, *data = draw(seed)
    expected = estimates(estimator, *data)
    for scale, shift in [(12, 0), (365.25, 0), (1, 71.3), (1e-3, 0.05)]:
        assert_close(estimates(estimator, *data, scale, shift), expected, 1e-8)


def test_units_of_columns_and_weights_and_row_order_do_not_matter(estimator, seed):
    rng, X, y, weight = draw(seed)
    order = rng.permutation(len(y))
    rescaled = (X + rng.normal(0, 100, 3)) * 10 ** rng.uniform(-6, 6, 3) * rng.choice([-1, 1], 3)
    actual = estimates(estimator, rescaled.iloc[order], y[order], weight[order] * 1e-7)
    assert_close(actual, estimates(estimator, X, y, weight), 1e-8)


@pytest.mark.parametrize("start_time", [None, 0.25])
def test_without_covariates_the_bridges_are_product_limit(seed, start_time):
    _, _, y, weight = draw(seed)
    for name, data in [("PEB", y), ("IPQW", uncensored(y)), ("PQB", uncensored(y))]:
        bridge = make_estimator(name, {"covariates": []}, start_time=start_time)
        limit = pt.PLEstimator(start_time=start_time)
        assert_close(
            estimates(bridge, None, data, weight), estimates(limit, None, data, weight), 1e-10
        )
        assert_close(bridge.survival_function_.y, limit.survival_function_.y, 1e-10)


def test_curves_are_survival_curves_even_in_tiny_cohorts(estimator, seed):
    _, X, y, weight = draw(seed, sizes=(3, 100))
    fit = fitted(estimator, X, y, weight)
    function = fit.survival_function_
    assert_survival_curve(function)
    values = fit.estimate(pt.SurvivalProbability(function.x[:-1]))
    assert ((values >= 0) & (values <= 1)).all()
    curve = function.y[:-1]
    assert (np.minimum.accumulate(values) - 1e-9 <= curve).all()
    if not y["event"][y["time"].argmax()]:
        assert (curve <= np.maximum.accumulate(values[::-1])[::-1] + 1e-9).all()
    assert 0 <= fit.predict(X)[0] <= y["time"].max()
    assert np.isfinite([value for value in fit.diagnostics_.values() if value is not None]).all()


def test_estimands_agree_with_one_another(estimator, seed):
    _, X, y, weight = draw(seed)
    fit = fitted(estimator, X, y, weight)
    for horizon in (1.0, 2.1):
        past = fit.estimate(pt.Expectation(lambda t, h=horizon: t > h, horizon))
        assert_close(past, fit.estimate(pt.SurvivalProbability(horizon)), 1e-12)
        mean = fit.estimate(pt.Expectation(lambda t, h=horizon: min(t, h), horizon))
        assert_close(mean, fit.estimate(pt.RestrictedMean(horizon)), 1e-12)
    quantile, function = fit.estimate(pt.Quantile(0.25)), fit.survival_function_
    assert function(quantile) <= 0.75 + 1e-12 < function(quantile - 1e-9)
