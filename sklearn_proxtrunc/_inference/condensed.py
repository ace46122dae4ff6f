"""A result's uncertainty without its rows, for storing.

A row's influence on a curve shows when that person entered and left. Intervals, contrasts and tests
need only the cross-products of the influence, and the replicates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._utils.typing import Floats, Positions
from .uncertainty import Linearised, Pooled, Uncertainty, draw_shifts


def condense(parts: Sequence[Uncertainty]) -> list[Uncertainty]:
    """Mix the units of all a result's series alike, so that they still vary together."""
    if isinstance(parts[0], Pooled):
        pooled: Sequence[Any] = parts
        by_table = map(condense, zip(*(one.parts for one in pooled), strict=True))
        by_series = zip(pooled, zip(*by_table, strict=True), strict=True)
        return [replace(one, parts=own) for one, own in by_series]

    whole = {
        place: part
        for place, part in enumerate(parts)
        if isinstance(part, Linearised) and part.shifts is None
    }
    condensed = list(parts)
    if whole:
        for place, part in zip(whole, _mix_units(list(whole.values())), strict=True):
            condensed[place] = part
    return condensed


def _mix_units(parts: Sequence[Linearised]) -> list[Linearised]:
    shifts = draw_shifts(parts)
    mixed = list(parts)
    n_used = 0
    for places in _sharing_units([part.own_units for part in parts]):
        blocks = _triangular([parts[place] for place in places])
        units = n_used + np.arange(len(blocks[0]))
        n_used += len(units)
        for place, block in zip(places, blocks, strict=True):
            own = None if parts[place].units is None else units
            mixed[place] = replace(parts[place], influence=block, units=own, shifts=shifts[place])
    return mixed


def _sharing_units(units: Sequence[Positions]) -> list[Positions]:
    """Sort series into sets with no unit in common, so that many groups take little memory."""
    series = np.repeat(np.arange(len(units)), list(map(len, units)))
    membership = sparse.csr_array((np.ones(len(series)), (series, np.concatenate(units))))
    count, labels = connected_components(membership @ membership.T)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _triangular(parts: Sequence[Linearised]) -> list[Floats]:
    """Rotate the units, which keeps every cross-product, into as few rows as there are points."""
    units = np.unique(np.concatenate([part.own_units for part in parts]))
    joined = np.hstack([part.spread_over(units) for part in parts])
    # A quantile that is never reached has no influence, which must not spread to the others.
    is_known = np.isfinite(joined).all(axis=0)
    rotated = np.asarray(np.linalg.qr(np.where(is_known, joined, 0.0), mode="r"))
    rotated[:, ~is_known] = np.nan
    ends = np.cumsum([part.influence.shape[1] for part in parts])
    return np.split(rotated, ends[:-1], axis=1)
