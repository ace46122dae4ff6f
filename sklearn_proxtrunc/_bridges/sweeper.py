"""Runs the compiled sweeps in short bursts, between which Ctrl-C and progress get a turn."""

from collections.abc import Iterator
from itertools import pairwise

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
        self.columns, self.steps, self.anchors = columns, steps, anchors
        self.weights, self.follow_up = weights, follow_up
        self._subjects = columns.subjects(weights, len(anchors))
        self._censoring = follow_up.for_kernel(len(anchors))
        self._scratch = allocate(self._subjects)
        n_groups = self._subjects.weights.shape[1]
        cost = len(weights) * n_groups * (30 + columns.n_columns**2) + columns.n_columns**3
        self._burst = max(1, int(_BURST // cost))
        self.path = aligned_zeros(len(steps.times) + 1, 1 + columns.n_regressors, n_groups, WIDTH)

    def backward(self, rule: StepRule) -> None:
        """Solve from the anchors down to the first step."""
        self._run(rule, int(self.anchors.max()), 0)

    def forward(self, rule: StepRule, end: int) -> None:
        """Solve from the anchors up to position `end`."""
        self._run(rule, min(int(self.anchors.min()), end), end)

    def _run(self, rule: StepRule, begin: int, end: int) -> None:
        anchors = to_lanes(self.anchors[None, :].astype(float), max(len(self.anchors), 2))[0]
        stops = [*range(begin, end, self._burst if end > begin else -self._burst), end]
        inputs = self.steps, self._subjects, self._censoring, rule, anchors
        with progress(abs(end - begin), "Bridge steps") as advance:
            for start, stop in pairwise(stops):
                sweep(*inputs, start, stop, self._scratch, self.path)
                advance(abs(stop - start))

    def values(self, positions: Positions, log_limit: float = LOG_LIMIT) -> Floats:
        """Read each row's bridge at its own position, with shape ``(n_rows, n_lanes)``."""
        values = np.empty((len(positions), len(self.anchors)))
        read_path(self.path, self.columns.values, positions.astype(np.uint32), log_limit, values)
        return np.exp(values, out=values)

    def moments(self, slopes: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """At fixed slopes, yield a first step and the unmarked and marked moments from there."""
        size, n_steps = len(slopes) + 1, len(self.steps.times)
        self._scratch.slopes[: len(slopes)] = slopes[:, None]
        burst = max(1, min(self._burst, _MAX_MOMENTS // size**2))
        with progress(n_steps, "Bridge steps") as advance:
            for begin in range(0, n_steps, burst):
                out = np.empty((min(burst, n_steps - begin), 2, size, size))
                step_moments(self.steps, self._subjects, self._censoring, begin, self._scratch, out)
                advance(len(out))
                yield begin, out[:, 0], out[:, 1]
