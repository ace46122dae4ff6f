"""Runs the compiled sweeps in short bursts, between which Ctrl-C and progress get a turn."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from .._censoring.follow_up import FollowUp
from .._kernels.arrays import Steps, allocate, to_lanes
from .._kernels.lanes import WIDTH, aligned_zeros
from .._kernels.step import StepRule
from .._kernels.sweep import read_path, step_moments, sweep
from .._utils.progress import progress
from .._utils.typing import Floats, Positions
from .columns import LOG_LIMIT, SweepColumns

_BURST = 4e8  # multiplications in one call: a tenth of a second or less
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
