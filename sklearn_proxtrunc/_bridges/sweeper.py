"""Running the compiled sweeps, forwards and backwards, with turns for Ctrl-C and progress."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._kernels.adjoint import Gradients, carry_back, seed_path
from .._kernels.arrays import BLOCK, Steps, allocate, to_lanes
from .._kernels.lanes import WIDTH, aligned_zeros
from .._kernels.step import StepRule
from .._kernels.step_derivative import allocate_derivative
from .._kernels.sweep import read_path, step_moments, sweep
from .._survival.follow_up import CensoringSlopes, FollowUp
from .._utils.linalg import whiten
from .._utils.progress import progress
from .._utils.typing import Floats, Positions
from .columns import LOG_LIMIT, SweepColumns

_BURST = 4e8  # multiplications in one call: a tenth of a second or less
_FEW_ESTIMATES = 3
_MAX_MOMENTS = 2**21  # entries held at once


def bursts(begin: int, end: int, size: int, label: str) -> Iterator[tuple[int, int]]:
    """Cut a run of positions, in either direction, into pieces, and count them off as progress."""
    stride = size if end > begin else -size
    edges = [*range(begin, end, stride), end]
    with progress(abs(end - begin), label) as advance:
        for start, stop in pairwise(edges):
            yield start, stop
            advance(abs(stop - start))


class Sweeper:
    """Solves a bridge on each lane; lanes differ in their weights or in their anchors.

    An anchor is the position, between two steps, at which the bridge is 1.
    """

    def __init__(
        self,
        columns: SweepColumns,
        steps: Steps,
        weights: Floats,
        follow_up: FollowUp,
        anchors: Positions,
    ) -> None:
        self.columns = columns
        self.steps = steps
        self.anchors = anchors
        self.weights = weights
        self.follow_up = follow_up
        self.lane_anchors = to_lanes(anchors[None, :].astype(float), max(len(anchors), 2))[0]
        self.runs: list[tuple[StepRule, int, int]] = []  # what has been solved, and by which rule
        self.subjects = columns.subjects(weights, len(anchors))
        self.censoring = follow_up.for_kernel(len(anchors))
        self.scratch = allocate(self.subjects)
        n_groups = self.subjects.weights.shape[1]
        cost = len(weights) * n_groups * (30 + columns.n_columns**2) + columns.n_columns**3
        self.burst = max(1, int(_BURST // cost))
        self.path = aligned_zeros(len(steps.times) + 1, 1 + columns.n_regressors, n_groups, WIDTH)

    def start_from(self, values: Floats) -> None:
        """Give B these values at the anchors, in place of 0; they have one column for each lane."""
        lanes = to_lanes(values, max(len(self.anchors), 2))
        for group, lane in np.ndindex(lanes.shape[1:]):
            self.path[int(self.lane_anchors[group, lane]), :, group, lane] = lanes[:, group, lane]

    def at(self, position: int) -> Floats:
        """Return the bridge's coefficients at a position, with one column for each lane."""
        return self.path[position].reshape(self.path.shape[1], -1)[:, : len(self.anchors)]

    def backward(self, rule: StepRule, end: int = 0) -> None:
        """Solve from the anchors down to position `end`."""
        self._run(rule, int(self.anchors.max()), end)

    def forward(self, rule: StepRule, end: int) -> None:
        """Solve from the anchors up to position `end`."""
        self._run(rule, min(int(self.anchors.min()), end), end)

    def _run(self, rule: StepRule, begin: int, end: int) -> None:
        self.runs.append((rule, begin, end))
        for start, stop in bursts(begin, end, self.burst, "Bridge steps"):
            sweep(*self.inputs(rule), start, stop, self.scratch, self.path)

    def inputs(self, rule: StepRule) -> tuple[Any, ...]:
        """List the arguments that the sweep and its backward pass have in common."""
        published = rule.published or None
        return self.steps, self.subjects, self.censoring, rule, published, self.lane_anchors

    def values(self, positions: Positions, log_limit: float = LOG_LIMIT) -> Floats:
        """Read each row's bridge at its own position, with shape ``(n_rows, n_lanes)``."""
        values = np.empty((len(positions), len(self.anchors)))
        read_path(self.path, self.columns.values, positions.astype(np.uint32), log_limit, values)
        return np.exp(values, out=values)

    def moments(self, slopes: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """At fixed slopes, yield a first step and the unmarked and marked moments from there."""
        size = len(slopes) + 1
        n_steps = len(self.steps.times)
        self.scratch.slopes[: len(slopes)] = slopes[:, None]
        burst = max(1, min(self.burst, _MAX_MOMENTS // size**2))
        for begin, end in bursts(0, n_steps, burst, "Bridge steps"):
            out = np.empty((end - begin, 2, size, size))
            step_moments(self.steps, self.subjects, self.censoring, begin, self.scratch, out)
            yield begin, out[:, 0], out[:, 1]


class BackwardPass:
    """Carries derivatives in B back to the weights of a sweep for one weight vector.

    Each of the `n_estimates` has a lane. If the sweep had several lanes, they correspond.
    """

    def __init__(self, sweeper: Sweeper, n_estimates: int) -> None:
        self._sweeper = sweeper
        self._n = n_estimates
        # A few estimates would leave most lanes idle, so each then fills them with subjects.
        self._width = 1 if n_estimates <= _FEW_ESTIMATES and len(sweeper.anchors) == 1 else WIDTH
        n_groups = math.ceil(n_estimates / self._width)
        lanes = n_groups, self._width
        self._gradients = Gradients(
            aligned_zeros(*sweeper.path.shape[:2], n_groups, WIDTH),
            aligned_zeros(len(sweeper.weights), *lanes),
            aligned_zeros(len(sweeper.censoring.knots), *lanes),
            aligned_zeros(len(sweeper.censoring.scale), *lanes),
        )

    def _view(self, lanes: Floats) -> Floats:
        return lanes[..., : self._width].reshape(*lanes.shape[:-2], -1)[..., : self._n]

    @property
    def path(self) -> Floats:
        """The derivatives in B at each position, which the caller may add to before `run`."""
        return self._view(self._gradients.path)

    @property
    def censoring(self) -> CensoringSlopes:
        """After `run`, the derivatives in the censoring curves that the steps have read."""
        gradients = self._gradients
        return CensoringSlopes(self._view(gradients.censoring), self._view(gradients.scales))

    def add_terms(self, positions: Positions, terms: Floats) -> None:
        """Add terms that are proportional to each row's weight and to its bridge at a position."""
        rows = self._gradients.rows
        columns = self._sweeper.columns.values
        self._view(rows)[:] = terms
        seed_path(columns, positions.astype(np.uint32), rows, self._gradients.path)

    def run(self, stretch: tuple[int, int] | None = None) -> Floats:
        """Return the derivatives in each row's log weight, with shape ``(n_rows, n_estimates)``.

        Given a `stretch` of the last run, as two positions in the order solved, undo only that.
        """
        sweeper = self._sweeper
        gradients = self._gradients
        if self._width == 1:
            gradients.path[..., 1:] = gradients.path[..., :1]
        n_vectors = len(sweeper.weights) // (WIDTH if len(sweeper.anchors) == 1 else 1)
        kept = aligned_zeros(3, n_vectors + BLOCK + 1, WIDTH)
        # The pass has its own scratch space, so that threads can share a fit.
        scratch = allocate(sweeper.subjects)
        work = allocate_derivative(sweeper.columns.values.shape[1])
        burst = max(1, sweeper.burst * sweeper.path.shape[2] // (3 * gradients.path.shape[2]))
        runs = sweeper.runs if stretch is None else [(sweeper.runs[-1][0], *stretch)]
        for rule, begin, end in runs:
            inputs = sweeper.inputs(rule)
            for start, stop in bursts(end, begin, burst, "Influence"):
                carry_back(*inputs, start, stop, scratch, work, kept, sweeper.path, gradients)
        return self._view(gradients.rows)


class CoefficientPath(NamedTuple):
    """The coefficients B(t), which at ``times[k]`` are the sweep's path at ``positions[k]``."""

    sweeper: Sweeper
    times: Floats
    positions: Positions
    right_continuous: bool  # whether each value holds from its time on, or else up to it
    slope_names: tuple[str, ...]
    expanded_from: Floats | None  # the columns with those names, if the bridge is on their basis
    # This runs a stretch of a backward pass, and returns the enrolled rows' influence.
    run_backward: Callable[[BackwardPass, tuple[int, int]], Floats]

    @property
    def terms(self) -> Floats:
        """The matrix that turns B into the mean of the log bridge, and each column's slope."""
        columns = self.sweeper.columns
        features = columns.values[:, : columns.n_regressors]
        loadings = columns.loadings
        if self.expanded_from is not None:
            # A curved bridge is shown by the straight lines that fit it best.
            scores, _, to_columns = whiten(self.expanded_from)
            loadings = to_columns @ (scores.T @ features) / len(features)
        slopes = np.vstack([features.mean(axis=0), loadings])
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
