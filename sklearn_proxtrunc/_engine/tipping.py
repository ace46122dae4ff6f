"""Finding the sensitivity factor at which an estimate takes a given value."""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._estimands.question import Question
from .._estimators.interface import JudgedFit
from .._utils.concerns import held_back
from .._utils.progress import progress
from .._utils.typing import Floats, Positions
from .contrasts import contrast
from .estimation import estimate_each
from .fitting import LabelledFit
from .request import Request

# Beyond this factor a bridge's weights overflow their limits, and the estimate turns back. A
# tipping point is sought between 0 and it, stepping outwards from 1.
MAX_FACTOR = 10.0
_SEARCH_STEPS = np.geomspace(1, MAX_FACTOR, 11)


class Term(NamedTuple):
    """One fit in a sum of fits, such as the difference between two groups."""

    sign: float
    judged: JudgedFit
    varied: bool  # whether the factor applies to it
    rows: Positions | None = None  # a group's rows in the whole cohort

    def at(self, factor: float) -> JudgedFit:
        """Return the fit under a factor."""
        return self.judged.with_factor(factor) if self.varied else self.judged


def estimate_at(terms: list[Term], question: Question, factor: float) -> Floats:
    """Add up the terms' estimates under a factor."""
    return np.sum([term.sign * term.at(factor).estimate(question) for term in terms], axis=0)


def limits_at(
    terms: list[Term], question: Question, request: Request, level: float, factor: float
) -> Floats:
    """Return the Wald limits of one term, or of the difference of two, under a factor."""
    fits = [LabelledFit(None, {}, term.at(factor), term.rows, term.judged) for term in terms]
    series, *others = estimate_each(request, fits, question)
    if others:
        series = contrast(series, others[0], ("first", "second"), "difference")
    return series.limits(level, "wald", simultaneous=False)


def tipping_points(measure: Callable[[float], Floats], target: float) -> Floats:
    """Find, for each point, the factor nearest to 1 at which some measure equals `target`."""

    @functools.cache
    def gaps(factor: float) -> Floats:
        with held_back():
            return measure(factor) - target

    found = np.empty(len(gaps(1.0)))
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

    rings = [[(1 / far, 1 / near), (near, far)] for near, far in pairwise(_SEARCH_STEPS)]
    rings.append([(0.0, 1 / MAX_FACTOR)])
    for brackets in rings:
        roots = []
        for low, high in brackets:
            if np.sign(gap(low)) * np.sign(gap(high)) <= 0:
                roots.append(brentq(gap, low, high, xtol=1e-7))
        if roots:
            # Halving is as far from 1 as doubling is.
            return min(roots, key=lambda factor: abs(math.log(max(factor, 1e-300))))
    return np.nan
