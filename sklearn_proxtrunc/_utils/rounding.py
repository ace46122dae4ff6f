"""Round numbers, which stand in wherever an exact one would be one person's."""

import math

import numpy as np

from .typing import Floats


def round_finely(value: float, span: float, direction: int = 0) -> float:
    """Round to the fourth digit of a span: up if `direction` is 1, and down if -1."""
    if not (0 < span < math.inf and math.isfinite(value)):
        return value
    n_decimals = _decimals(span)
    nearest = round(float(value), n_decimals)
    if direction * (value - nearest) <= 0:
        return nearest
    return round(nearest + direction * 10.0**-n_decimals, n_decimals)


def round_column(values: Floats) -> Floats:
    """Round as finely, taking the span from the quartiles of the distinct values."""
    low, high = np.nanquantile(np.unique(values), [0.25, 0.75])
    return values.round(_decimals(high - low)) if high > low else values


def _decimals(span: float) -> int:
    return 3 - math.floor(math.log10(span))


def round_grid(low: float, high: float, n_steps: int) -> Floats:
    """Cover a range in at least so many steps of 1, 2 or 5 times a power of ten."""
    widest = (high - low or abs(high) or 1.0) / n_steps
    power = math.floor(math.log10(widest))
    step = next(size for size in (5, 2, 1) if size * 10.0**power <= widest * (1 + 1e-9))
    size = step * 10.0**power
    multiples = np.arange(low // size, high // size + 2, dtype=np.float64)
    return (multiples * size).round(-power)


def to_midpoints(values: Floats, n_steps: int) -> Floats:
    """Move each value to the middle of its step on a round grid."""
    edges = round_grid(values.min(), values.max(), n_steps)
    middles = (edges[:-1] + edges[1:]) / 2
    return middles[edges[1:-1].searchsorted(values, "right")]
