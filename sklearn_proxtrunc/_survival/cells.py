"""What a life table's two ends of a cell say about the time in between.

Each row's hazard is constant within a cell, so that its share falls exponentially. A model of
proportional hazards then loses nothing, however high a hazard is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats

_MAX_HAZARD = 30.0  # a share that falls further within one cell has vanished
_TINY_HAZARD = 1e-5  # below this, a series is more exact than the formula is


class EventFactors(NamedTuple):
    """What a row's events count for in the score of its hazard, which is mu over the cell.

    A survivor counts for -mu, and a competing event for mu times `slope`.
    """

    value: Floats  # mu / (exp(mu) - 1), for an event of the kind that is modelled
    slope: Floats  # the derivative of that in mu


def share_at_risk(start: Floats, end: Floats) -> Floats:
    """Return the mean share that is at risk, given the positive shares at the two ends."""
    return start * exprel(-_hazard(start, end))


def lateness(start: Floats, end: Floats) -> Floats:
    """Differentiate the log of that in the log of `end`; in that of `start` it is the rest."""
    hazard = _hazard(start, end)
    is_tiny = np.abs(hazard) < _TINY_HAZARD
    exact = (1 - 1 / exprel(hazard)) / np.where(is_tiny, 1.0, hazard)
    return np.where(is_tiny, 0.5 - hazard / 12, exact)


def _hazard(start: Floats, end: Floats) -> Floats:
    return -np.log(divide_or_zero(end, start).clip(np.exp(-_MAX_HAZARD)))


def event_factors(hazard: Floats) -> EventFactors:
    """Weigh an event, which says less of a hazard the more certain it was."""
    value = 1 / exprel(hazard)
    is_tiny = np.abs(hazard) < _TINY_HAZARD
    exact = value * (1 - hazard - value) / np.where(is_tiny, 1.0, hazard)
    return EventFactors(value, np.where(is_tiny, hazard / 6 - 0.5, exact))


def competing_slope(hazard: Floats, factors: EventFactors) -> Floats:
    """Differentiate what a competing event counts for."""
    value, slope = factors
    return slope * (1 - hazard - value) - value * (1 + slope)


def log_chance(hazard: Floats) -> Floats:
    """Return the log of an event's chance over the hazard itself."""
    return np.log(exprel(-hazard))
