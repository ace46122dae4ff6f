"""Finding the sensitivity factor at which an estimate takes a given value."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from .._engine.pooling import pool
from .._engine.request import Request
from .._utils.progress import progress
from .._utils.typing import Floats
from .._utils.warn import gathering
from .target import Target, estimate_targets

# Beyond this factor a bridge's weights overflow their limits, and the estimate turns back. A
# tipping point is sought between 0 and it, stepping outwards from 1.
MAX_FACTOR = 10.0
_SEARCH_STEPS = np.geomspace(1, MAX_FACTOR, 11)
_HALVINGS = 5


def estimate_at(targets: Sequence[Target], request: Request, factor: float) -> Floats:
    """Return the estimates under a factor, given a target for each table."""
    values = [replace(target, factor=factor).values(request) for target in targets]
    if targets[0].is_ratio:
        return np.exp(np.log(values).mean(axis=0))
    return np.mean(values, axis=0)


def limit_at(
    targets: Sequence[Target], request: Request, level: float, side: int, factor: float
) -> Floats:
    """Return the lower or upper Wald limits under a factor."""
    series = estimate_targets(request, [replace(target, factor=factor) for target in targets])
    return pool(series).limits(level, "wald", simultaneous=False)[:, side]


def tipping_points(measure: Callable[[float], Floats], value: float) -> Floats:
    """Find, for each point, the factor nearest to 1 at which some measure equals `value`."""
    with gathering():
        at_one = measure(1.0) - value

    @functools.cache
    def gaps(factor: float) -> Floats:
        if factor == 1:
            return at_one
        try:
            with gathering():
                return measure(factor) - value
        except ValueError:
            # Far from 1, a Cox model may not converge, or groups may no longer overlap.
            return np.full(len(at_one), np.nan)

    found = np.empty(len(at_one))
    with progress(len(found), "Tipping points") as advance:
        for point in range(len(found)):
            found[point] = _nearest_root(gaps, point)
            advance(1)
    return found


def _nearest_root(gaps: Callable[[float], Floats], point: int) -> float:
    """Search outwards from 1, in both directions at once; return NaN if there is no root."""

    def gap(factor: float) -> float:
        # An unreached quantile is infinite, which the root finder cannot work with.
        return float(np.nan_to_num(gaps(factor)[point], nan=np.nan))

    rings = [[(1 / near, 1 / far), (near, far)] for near, far in pairwise(_SEARCH_STEPS)]
    rings.append([(1 / MAX_FACTOR, 0.0)])
    for brackets in rings:
        roots = []
        for near, far in brackets:
            end = _last_that_works(gap, near, far)
            if np.sign(gap(near)) * np.sign(gap(end)) <= 0:
                roots.append(brentq(gap, near, end, xtol=1e-7))
        if roots:
            # Halving is as far from 1 as doubling is.
            return min(roots, key=lambda factor: abs(math.log(max(factor, 1e-300))))
    return np.nan


def _last_that_works(gap: Callable[[float], float], near: float, far: float) -> float:
    """Draw back from a factor at which the fit fails, as a root may lie before it."""
    if np.isnan(gap(near)) or not np.isnan(gap(far)):
        return far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        if np.isnan(gap(middle)):
            far = middle
        elif np.sign(gap(middle)) != np.sign(gap(near)):
            return middle
        else:
            near = middle
    return near
