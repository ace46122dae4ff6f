"""The arrays that a sweep reads and writes.

A batch of weight vectors is laid out as ``(..., n_groups, WIDTH)``, one vector to
a lane. A batch of one is ``(..., 1, 1)``, and its subjects take the lanes instead.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .lanes import WIDTH, aligned_zeros

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]

BLOCK = 128  # subjects handled at a time, so that their values stay in the first cache
TILE = 4  # columns handled at a time, so that their sums stay in registers


class Steps(NamedTuple):
    """Who is at risk at each step, for rows sorted by entry.

    Step ``k`` marks the rows ``marked[bounds[k]:bounds[k + 1]]``, who enter or
    have the event then. Row ``i`` is at risk without being marked if
    ``i < entered[k]`` and ``k < leave[i]``.
    """

    times: Floats
    entered: Indices
    leave: Indices
    bounds: Indices
    marked: Indices


class Censoring(NamedTuple):
    """The base-2 logarithm of each row's censoring weight.

    It is `hazard`, or in a batch of one may be ``min(scale * hazard, cap)``.
    """

    start: Floats  # when each row's censoring clock starts
    knots: Floats  # times on that clock at which it jumps, then infinity
    hints: Indices  # the number of knots before each of many equal cells
    cells_per_unit: float
    hazard: Floats  # (n_knots + 1, n_groups, lanes)
    scale: Floats  # (n or 1, n_knots + 1 or 1)
    cap: float


class Subjects(NamedTuple):
    """Columns and weights.

    Regressors are ``columns[:, :n_regressors]`` and instruments are
    ``columns[:, n_proxies:n_columns]``. Zeros pad the rest to whole tiles.
    """

    columns: Floats
    n_proxies: int
    n_regressors: int
    n_columns: int
    weights: Floats  # (n, n_groups, lanes)


class RiskSet(NamedTuple):
    """One step's rows, unmarked first, with their places on the censoring curve."""

    rows: Indices
    positions: Indices


class Block(NamedTuple):
    """Scratch space for one block of a risk set."""

    tilt: Floats
    # For a batch of one: the block's values with one subject to a lane.
    columns: Floats
    weights: Floats
    hazard: Floats
    order: Indices


class Scratch(NamedTuple):
    """Scratch space for one step; index 0 of the moments and the increment is the intercept."""

    risk_set: RiskSet
    block: Block
    unmarked: Floats
    marked: Floats
    moving: Floats
    covariance: Floats
    first_stage: Floats
    system: Floats
    mean: Floats
    target: Floats
    slopes: Floats
    trial: Floats
    increment: Floats


def allocate(subjects: Subjects) -> Scratch:
    """Allocate the scratch space for sweeps over these subjects."""
    n, width = subjects.columns.shape
    # With more columns, fewer subjects fit in the first cache.
    packs = BLOCK // 2 if width <= TILE else BLOCK // 4
    size = n + WIDTH  # a last vector may read past the risk set
    block = Block(
        aligned_zeros(BLOCK, WIDTH),
        aligned_zeros(packs, width, WIDTH),
        aligned_zeros(packs, 1, WIDTH),
        aligned_zeros(packs, 1, WIDTH),
        np.arange(packs, dtype=np.uint32),
    )
    risk_set = RiskSet(np.zeros(size, np.uint32), np.zeros(size, np.uint32))
    matrices = aligned_zeros(6, width + 1, width + 2, WIDTH)
    return Scratch(risk_set, block, *matrices, *aligned_zeros(5, width + 1, WIDTH))


def to_lanes(batch: Floats, n_lanes: int) -> Floats:
    """Lay out ``(n, n_lanes)`` or ``(n, 1)`` values in groups, repeating the last as padding."""
    if n_lanes == 1:
        return np.ascontiguousarray(batch, dtype=np.float64).reshape(-1, 1, 1)
    padded = aligned_zeros(len(batch), -(-n_lanes // WIDTH) * WIDTH)
    padded[:, :n_lanes] = batch
    padded[:, n_lanes:] = batch[:, -1:]
    return padded.reshape(len(batch), -1, WIDTH)
