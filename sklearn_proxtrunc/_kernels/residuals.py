"""The two passes of a score test on a solved bridge.

Steps are in the order in which they were solved, one to a lane. A step stands for a stretch of
time, of which a row may be at risk for only a part. So each row runs between two fractional
positions, and B is interpolated linearly in between.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Censoring, Floats
from .compiler import inlined, kernel, large_kernel, pasted
from .lanes import LOG2_E, WIDTH, Lanes, exp2, fill, get, put, total, where
from .risk_set import count_knots
from .views import view


class Spells(NamedTuple):
    """Each row's columns and its time at risk."""

    table: Floats  # a 1, the sweep's columns, and then the test columns
    weight: Floats
    first: Floats
    last: Floats  # a marked row counts as at risk to the end of its step
    marked: NDArray[np.bool_]
    times: Floats  # of the steps


class StepLanes(NamedTuple):
    """The steps of a solved bridge, laid out in lanes."""

    number: Floats
    before: Floats  # each component of B at the start of the step
    change: Floats
    lost: Floats  # scratch space for one row's censoring hazard at a group of steps


@pasted
def _groups(spells: Spells, row: int) -> range:
    """Find the groups of steps during which a row is at risk."""
    return range(int(spells.first[row]) // WIDTH, math.ceil(spells.last[row] / WIDTH))


@pasted
def _censoring_hazard(
    spells: Spells, censoring: Censoring, row: int, group: int, out: Floats
) -> Lanes:
    """Return the base-2 logarithm of a row's censoring weight at each of a group's steps."""
    if len(censoring.knots) == 1:
        return fill(0.0)
    offset = group * WIDTH
    scale = censoring.scale
    for k in range(
        max(offset, int(spells.first[row])), min(offset + WIDTH, math.ceil(spells.last[row]))
    ):
        elapsed = spells.times[k] - censoring.start[row]
        position = count_knots(censoring.knots, censoring.hints, censoring.cells_per_unit, elapsed)
        hazard = censoring.hazard[position, 0, 0]
        if len(scale) > 1:
            column = position if scale.shape[1] > 1 else np.uint64(0)
            hazard = min(hazard * scale[row, column], censoring.cap)
        out[0, k - offset] = hazard
    return get(out, (0,))


@inlined
def _follow(
    spells: Spells, censoring: Censoring, steps: StepLanes, row: int, group: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Follow a row through a group of steps.

    Returns its time at risk in each, whether it is marked there, and the base-2 logarithm of
    its bridge times its censoring weight, at the start and at the end of that time.
    """
    number = get(steps.number, (group,))
    before = fill(0.0)
    change = fill(0.0)
    for a in range(len(steps.before)):
        before += spells.table[row, a] * get(steps.before, (a, group))
        change += spells.table[row, a] * get(steps.change, (a, group))
    before = before * LOG2_E + _censoring_hazard(spells, censoring, row, group, steps.lost)
    low = max(spells.first[row] - number, 0.0)
    high = min(spells.last[row] - number, 1.0)
    exposure = max(high - low, 0.0)
    in_last_step = (exposure > 0.0) * (number + 1.0 >= spells.last[row])
    gone = in_last_step * (1.0 if spells.marked[row] else 0.0)
    return exposure, gone, before + low * change * LOG2_E, before + high * change * LOG2_E


@large_kernel
def tally_steps(
    spells: Spells, censoring: Censoring, steps: StepLanes, moments: Floats, totals: Floats
) -> None:
    """Sum c x x' at each step, below the diagonal; c is a row's weight times its time at risk.

    `totals` gets the sums of that time, of w, of c * c / w, and of the marked rows' weights.
    """
    spells = view(spells)
    censoring = view(censoring)
    steps = view(steps)
    moments = view(moments)
    totals = view(totals)
    table = spells.table
    for row in range(len(table)):
        weight = spells.weight[row]
        for group in _groups(spells, row):
            exposure, gone, start, _ = _follow(spells, censoring, steps, row, group)
            tilt = exp2(start)
            c = weight * tilt * exposure
            for a, term in enumerate((exposure, weight * exposure, c * tilt, weight * tilt * gone)):
                put(totals, (a, group), get(totals, (a, group)) + term)
            for a in range(table.shape[1]):
                scaled = c * table[row, a]
                for b in range(a + 1):
                    index = a, b, group
                    put(moments, index, get(moments, index) + scaled * table[row, b])


@kernel
def add_scores(
    spells: Spells, censoring: Censoring, steps: StepLanes, tests: Floats, scores: Floats
) -> None:
    """Add to each row's scores its residual at each step, times that step's ``tests @ x``."""
    spells = view(spells)
    censoring = view(censoring)
    steps = view(steps)
    tests = view(tests)
    scores = view(scores)
    table = spells.table
    for row in range(len(table)):
        for group in _groups(spells, row):
            exposure, gone, start, end = _follow(spells, censoring, steps, row, group)
            residual = where(exposure, exp2(start) - where(gone, 0.0, exp2(end)), 0.0)
            for test in range(scores.shape[1]):
                value = fill(0.0)
                for a in range(table.shape[1]):
                    value += table[row, a] * get(tests, (test, a, group))
                scores[row, test] += spells.weight[row] * total(residual * value)
