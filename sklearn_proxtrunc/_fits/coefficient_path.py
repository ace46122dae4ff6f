"""A swept bridge's coefficients over time, and their influence."""

from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from .._bridges.backward import BackwardPass
from .._bridges.sweeper import Sweeper
from .._utils.typing import Floats, Positions
from .base import Fit
from .event_bridge import EventBridgeFit
from .weighting import WeightingFit

_MIN_SHOWN_RISK_SET = 50


class CoefficientPath(NamedTuple):
    """The coefficients B(t), which at ``times[k]`` are the sweep's path at ``positions[k]``."""

    sweeper: Sweeper
    times: Floats
    positions: Positions
    right_continuous: bool  # whether each value holds from its time on, or else up to it
    slope_names: tuple[str, ...] | None  # None if the slopes are those of a basis
    # This runs a stretch of a backward pass, and returns the enrolled rows' influence.
    run_backward: Callable[[BackwardPass, tuple[int, int]], Floats]

    @property
    def terms(self) -> Floats:
        """The matrix that turns B into the log bridge at the columns' means, and each slope."""
        columns = self.sweeper.columns
        means = columns.values[:, : columns.n_regressors].mean(axis=0)
        slopes = np.vstack([means, columns.loadings])
        holds_intercept = np.arange(len(slopes)) == 0
        return np.column_stack([holds_intercept, slopes])

    def in_order_solved(self, shown: Positions) -> Positions:
        """Order some rising places among the times as the sweep reached them."""
        return shown if self.right_continuous else shown[::-1]

    def values(self, shown: Positions) -> Floats:
        """List all the terms at each of some times in turn, with one column for each lane."""
        path = self.sweeper.path[self.positions[shown]]
        path = path.reshape(*path.shape[:2], -1)[:, :, : len(self.sweeper.anchors)]
        return np.einsum("ta,kal->ktl", self.terms, path).reshape(-1, path.shape[2])

    def influences(self, shown: Positions) -> Iterator[Floats]:
        """Differentiate the terms at some times, which are in the order solved.

        B at one time depends on the rows through the steps since the time before, and through B as
        it was then. So one backward pass, taken a stretch at a time, serves all the times.
        """
        size = self.sweeper.path.shape[1]
        previous = int(self.sweeper.anchors[0])
        so_far = None
        for position in self.positions[shown].tolist():
            backward = BackwardPass(self.sweeper, size)
            backward.path[position] = np.eye(size)
            influence = self.run_backward(backward, (previous, position))
            if so_far is not None:
                influence = influence + so_far @ backward.path[previous]
            so_far = influence
            previous = position
            yield influence @ self.terms.T


@singledispatch
def coefficient_path_of(fit: Fit) -> CoefficientPath | None:
    """Return a fit's coefficients over time, if a sweep solved its bridge."""
    return None


@coefficient_path_of.register
def _at_each_entry(fit: WeightingFit) -> CoefficientPath | None:
    sweeper = fit.swept()
    sweep = fit.problem.sweep
    if sweeper is None or sweep is None:
        return None
    times = sweeper.steps.times
    return CoefficientPath(
        sweeper,
        times,
        positions=np.arange(len(times)),
        right_continuous=False,
        slope_names=None if sweep.plan.expanded else fit.problem.regressor_names,
        run_backward=lambda backward, stretch: fit.finish_backward_pass(backward, stretch=stretch),
    )


@coefficient_path_of.register
def _at_each_event(fit: EventBridgeFit) -> CoefficientPath | None:
    """Take the bridge for horizon 0, and leave out the last steps, whose risk sets are tiny."""
    sweep = fit.solver.sweep
    if sweep is None:
        return None
    sweeper = sweep.solve_whole(fit.weights)
    sizes = fit.sample.cohort.at_risk(sweeper.steps.times)
    shown = np.flatnonzero(sizes >= min(_MIN_SHOWN_RISK_SET, sizes.max(initial=0)))
    steps = np.arange(shown.max(initial=-1) + 1)
    return CoefficientPath(
        sweeper,
        sweeper.steps.times[steps],
        positions=steps + 1,
        right_continuous=True,
        slope_names=None if sweep.plan.expanded else fit.problem.regressor_names,
        run_backward=lambda backward, stretch: fit.sample.for_enrolled(backward.run(stretch)),
    )
