"""The two passes of a score test on a solved bridge.

Steps are in the order in which they were solved, and `path` has a row for each position. A
step stands for a stretch of time, of which a row may be at risk for only a part. So each row
runs between two fractional positions, and B is interpolated linearly in between.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Censoring, Floats
from .compiler import inlined, kernel, large_kernel
from .lanes import LOG2_E
from .risk_set import count_knots


class Spells(NamedTuple):
    """Each row's columns and its time at risk."""

    table: Floats  # a 1, the sweep's columns, and then the test columns
    weight: Floats
    first: Floats
    last: Floats  # a marked row counts as at risk to the end of its step
    marked: NDArray[np.bool_]
    times: Floats  # of the steps


@inlined
def _log_bridge(table: Floats, row: int, path: Floats, position: int) -> float:
    value = 0.0
    for a in range(np.uint64(path.shape[1])):
        value += table[row, a] * path[position, a]
    return value


@inlined
def _censoring_weight(censoring: Censoring, row: int, time: float) -> float:
    if len(censoring.knots) == 1:
        return 1.0
    position, scale = count_knots(censoring, time - censoring.start[row]), censoring.scale
    hazard = censoring.hazard[position, 0, 0]
    if len(scale) > 1:
        hazard = min(
            hazard * scale[row, position if scale.shape[1] > 1 else np.uint64(0)], censoring.cap
        )
    return math.exp(hazard / LOG2_E)


@inlined
def _bridge(before: float, after: float, fraction: float) -> float:
    return math.exp(min(before + fraction * (after - before), 200.0))


@large_kernel
def tally_steps(
    spells: Spells, censoring: Censoring, path: Floats, moments: Floats, totals: Floats
) -> None:
    """Sum c x x' at each step, below the diagonal; c is a row's weight times its time at risk.

    `totals` gets the sums of that time, of w, of c * c / w, and of the marked rows' weights.
    """
    table = spells.table
    for row in range(len(table)):
        first, last, weight = spells.first[row], spells.last[row], spells.weight[row]
        after = _log_bridge(table, row, path, int(first))
        for k in range(int(first), math.ceil(last)):
            before, after = after, _log_bridge(table, row, path, k + 1)
            low, high = max(first - k, 0.0), min(last - k, 1.0)
            tilt = _bridge(before, after, low) * _censoring_weight(censoring, row, spells.times[k])
            c = weight * tilt * (high - low)
            totals[k, 0] += high - low
            totals[k, 1] += weight * (high - low)
            totals[k, 2] += c * tilt
            totals[k, 3] += weight * tilt * (spells.marked[row] and k + 1 == last)
            for a in range(np.uint64(table.shape[1])):
                scaled = c * table[row, a]
                for b in range(a + np.uint64(1)):
                    moments[k, a, b] += scaled * table[row, b]


@kernel
def add_scores(
    spells: Spells, censoring: Censoring, path: Floats, tests: Floats, scores: Floats
) -> None:
    """Add each row's residual times ``tests[k] @ x`` to its scores, at each step ``k``."""
    table = spells.table
    for row in range(len(table)):
        first, last = spells.first[row], spells.last[row]
        if first >= last:
            continue
        after, start = _log_bridge(table, row, path, int(first)), -1.0
        for k in range(int(first), math.ceil(last)):
            before, after = after, _log_bridge(table, row, path, k + 1)
            start = _bridge(before, after, first - k) if start < 0 else start
            gone = spells.marked[row] and k + 1 == last
            end = 0.0 if gone else _bridge(before, after, min(last - k, 1.0))
            residual = (
                (start - end)
                * spells.weight[row]
                * _censoring_weight(censoring, row, spells.times[k])
            )
            for test in range(np.uint64(scores.shape[1])):
                value = 0.0
                for a in range(np.uint64(table.shape[1])):
                    value += tests[k, test, a] * table[row, a]
                scores[row, test] += residual * value
            start = end
