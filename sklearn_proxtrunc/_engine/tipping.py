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
from .._utils.typing import Floats

# A tipping point is sought between 0 and this factor, stepping outwards from 1.
MAX_FACTOR = 10.0
_SEARCH_STEPS = np.geomspace(1, MAX_FACTOR, 11)


class Term(NamedTuple):
    """One fit in a sum of fits, such as the difference between two groups."""

    sign: float
    judged: JudgedFit
    varied: bool  # whether the factor applies to it


def tipping_points(terms: list[Term], question: Question, target: float) -> Floats:
    """Find, for each point, the factor nearest to 1 at which a sum of estimates is `target`."""

    @functools.cache
    def gaps(factor: float) -> Floats:
        total = np.zeros(len(question.points))
        with held_back():
            for term in terms:
                judged = term.judged.with_factor(factor) if term.varied else term.judged
                total = total + term.sign * judged.estimate(question)
        return total - target

    return np.array([_nearest_root(gaps, point) for point in range(len(question.points))])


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
