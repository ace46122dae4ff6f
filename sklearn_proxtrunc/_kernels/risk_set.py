"""Who is at risk at a step, and where each stands on the censoring curve."""

import numpy as np

from .arrays import Censoring, Floats, Indices, RiskSet, Steps
from .compiler import helper, inlined
from .lanes import WIDTH, above, put_indices
from .views import view

# For each byte: the positions of its bits, those that are set first, and how many are set.
_BITS = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
_SET_BITS = np.argsort(-_BITS, axis=1, kind="stable").astype(np.uint32)
_N_SET_BITS = _BITS.sum(axis=1).astype(np.uint8)


@inlined
def count_knots(knots: Floats, hints: Indices, cells_per_unit: float, elapsed: float) -> np.uint64:
    """Count the knots of the censoring curve up to some time on its clock."""
    elapsed = max(elapsed, 0.0)
    cell = np.uint32(min(elapsed * cells_per_unit, len(hints) - 1.0))
    position = np.uint64(hints[cell])
    # The answer is nearly always the hint or the knot after it. Taking that one step without
    # a branch means that the loop below is hardly ever entered.
    position += np.uint64(knots[position] <= elapsed)
    while knots[position] <= elapsed:
        position += np.uint64(1)
    return position


@helper
def find_risk_set(steps: Steps, censoring: Censoring, k: int, out: RiskSet) -> tuple[int, int]:
    """List those at risk at step `k`; return how many are unmarked, and how many in all."""
    rows = out.rows
    leave = steps.leave
    count = np.uint64(0)
    width = np.uint64(WIDTH)
    entered = np.uint64(steps.entered[k])
    whole = entered - entered % width
    # Rows are tested eight at a time and copied through a table of bit patterns. An `if` for
    # each row would be unpredictable, and the processor would stall on it.
    for first in range(np.uint64(0), whole, width):
        bits = above(leave, first, np.uint32(k))
        put_indices(rows, count, np.uint32(first), view(_SET_BITS), bits)
        count += np.uint64(_N_SET_BITS[bits])
    for i in range(whole, entered):
        rows[count] = i
        count += np.uint64(leave[i] > k)
    n_unmarked = size = np.int64(count)
    for j in range(steps.bounds[k], steps.bounds[k + 1]):
        rows[size] = steps.marked[j]
        size += 1

    if len(censoring.knots) > 1:
        now = steps.times[k]
        starts = censoring.start
        positions = out.positions
        curve = censoring.knots, censoring.hints, censoring.cells_per_unit
        previous = -1.0
        position = np.uint64(0)
        for j in range(np.uint64(size)):
            if starts[rows[j]] != previous:  # those who entered together share a position
                previous = starts[rows[j]]
                position = count_knots(*curve, now - previous)
            positions[j] = position
    return int(n_unmarked), int(size)
