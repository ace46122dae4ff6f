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
from .lanes import LOG2_E, get, put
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
def _censoring_hazard(censoring: Censoring, row: int, time: float) -> float:
    if len(censoring.knots) == 1:
        return 0.0
    position, scale = count_knots(censoring, time - censoring.start[row]), censoring.scale
    hazard = censoring.hazard[position, 0, 0]
    if len(scale) > 1:
        hazard = min(
            hazard * scale[row, position if scale.shape[1] > 1 else np.uint64(0)], censoring.cap
        )
    return hazard * (1 / LOG2_E)


@inlined
def _bridge(before: float, after: float, fraction: float) -> float:
    return math.exp(min(before + fraction * (after - before), 200.0))


@large_kernel
def tally_steps(
    spells: Spells,
    censoring: Censoring,
    path: Floats,
    vectors: Floats,
    moments: Floats,
    totals: Floats,
) -> None:
    """Sum c x x' at each step, where c is a row's weight times its time at risk.

    `vectors` is the table with its columns laid out in lanes, as is the last axis of `moments`.
    `totals` gets the sums of that time, of w, of c * c / w, and of the marked rows' weights.
    """
    table = spells.table
    for row in range(len(table)):
        first, last, weight = spells.first[row], spells.last[row], spells.weight[row]
        after = _log_bridge(table, row, path, int(first))
        for k in range(int(first), math.ceil(last)):
            before, after = after, _log_bridge(table, row, path, k + 1)
            low, high = max(first - k, 0.0), min(last - k, 1.0)
            lost = _censoring_hazard(censoring, row, spells.times[k])
            tilt = _bridge(before + lost, after + lost, low)
            c = weight * tilt * (high - low)
            totals[k, 0] += high - low
            totals[k, 1] += weight * (high - low)
            totals[k, 2] += c * tilt
            totals[k, 3] += weight * tilt * (spells.marked[row] and k + 1 == last)
            for part in range(moments.shape[2]):
                scaled = c * get(vectors, (row, part))
                for a in range(moments.shape[1]):
                    put(moments, (k, a, part), get(moments, (k, a, part)) + table[row, a] * scaled)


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
            residual, lost = start - end, _censoring_hazard(censoring, row, spells.times[k])
            residual *= spells.weight[row] * (math.exp(lost) if lost else 1.0)
            for test in range(np.uint64(scores.shape[1])):
                value = 0.0
                for a in range(np.uint64(table.shape[1])):
                    value += tests[k, test, a] * table[row, a]
                scores[row, test] += residual * value
            start = end
