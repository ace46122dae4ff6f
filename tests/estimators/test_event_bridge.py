import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .. import oracle
from ..helpers import AT_ONE, assert_close, make_estimator, random_weights


@pytest.mark.parametrize("data", ["cohort", "tied"])
def test_each_horizon_matches_plain_numpy(request, data):
    cohort, times = request.getfixturevalue(data), [0.3, 1, 2.25]
    X, y, weight = cohort.X, cohort.y, random_weights(len(cohort.y))
    sides = X[["w2", "z"]].to_numpy(), X[["w1", "z"]].to_numpy()
    expected = [oracle.event_bridge(*sides, y, horizon, weight) for horizon in times]
    additive = make_estimator("PEB", bridge=pt.BridgeProcessRegressor(), cap_weights=False)
    fit = additive.fit(X, y, weight)
    # The rank tolerance is a ridge of 1e-7, which the oracle lacks.
    assert_close(fit.estimate(pt.SurvivalProbability(times)), expected, 1e-6)


@pytest.mark.parametrize("max_steps", [None, 40])
def test_a_horizon_does_not_depend_on_the_others_asked(cohort, max_steps):
    times = np.linspace(0, 2.5, 45)
    estimator = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=max_steps))
    together = estimator.fit(cohort.X, cohort.y).estimate(pt.SurvivalProbability(times))
    alone = [
        estimator.fit(cohort.X, cohort.y).estimate(pt.SurvivalProbability(t)) for t in times[::4]
    ]
    assert_close(together[::4], alone, 1e-12)


def test_the_additive_bridges_curve_stays_close_to_the_solved_horizons(cohort):
    fit = make_estimator("PEB", bridge=pt.BridgeProcessRegressor()).fit(cohort.X, cohort.y)
    times = np.linspace(0, 2.5, 200)
    assert_close(fit.survival_function_(times), fit.estimate(pt.SurvivalProbability(times)), 0.005)


@pytest.mark.parametrize("scenario", ["short_follow_up", "censoring_by_z"])
def test_needs_no_censoring_model(scenario):
    cohort = make_cohort(100_000, scenario=scenario, random_state=0)
    estimate = make_estimator("PEB").fit(cohort.X, cohort.y).estimate(AT_ONE)
    assert_close(estimate, cohort.truth(AT_ONE), 0.016)  # four SDs


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize("learner", [pt.SieveBridgeRegressor, pt.BridgeProcessRegressor])
def test_the_grid_barely_moves_either_bridge(learner):
    cohort, at = make_cohort(20_000, random_state=0), pt.SurvivalProbability([0.1, 1, 2.5])

    def fit(max_steps):
        bridge = learner(max_steps=max_steps)
        return [
            make_estimator(name, bridge=bridge).fit(cohort.X, cohort.y) for name in ("PQB", "PEB")
        ]

    grid, exact = fit("auto"), fit(None)
    assert len(grid[0].bridge_.times_) <= 1024 < 10_000 < len(exact[0].bridge_.times_)
    for coarse, fine in zip(grid, exact, strict=True):
        assert 0 < np.abs(coarse.estimate(at) - fine.estimate(at)).max() < 0.002
