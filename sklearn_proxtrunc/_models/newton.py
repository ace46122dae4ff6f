"""Newton's method for Cox's equation, which tells a root from a coefficient that runs away."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats

# The search ends when a full step would add less than this to the log likelihood.
_NO_GAIN = 1e-9
# At a root, such a step hardly moves any risk. A runaway's steps keep moving some by about 1.
_STILL_MOVING = 0.1
_ROUND_OFF = 1e-12  # of the log likelihood or of its curvature, in relation to its size


class Evaluation(NamedTuple):
    """A log likelihood, its gradient and its information, at some coefficients."""

    objective: float
    gradient: Floats
    information: Floats


class Search(NamedTuple):
    """Where Newton's method ended, and why."""

    coef: Floats
    n_iter: int
    outcome: str  # "root", "runaway" or "failure"
    last_step: Floats  # for a runaway, the line along which the likelihood rises for ever


def find_root(evaluate: Callable[[Floats], Evaluation], columns: Floats, max_iter: int) -> Search:
    """Climb a likelihood from 0, for orthonormal columns.

    The size of a risk says nothing about convergence, as a skewed column rightly gives huge ones.
    So a runaway is known by its steps, which stay long when there is nothing left to gain.
    """
    coef = np.zeros(columns.shape[1])
    step: Floats = coef
    here = evaluate(coef)
    flat = _ROUND_OFF * np.abs(here.information).max()
    longest = 1.0
    for n_iter in range(1, max_iter + 1):
        step = np.linalg.lstsq(here.information, here.gradient, rcond=1e-15)[0].astype(np.float64)
        gain = float(step @ here.gradient)
        if abs(gain) < _NO_GAIN:
            if np.ptp(columns @ step) > _STILL_MOVING:
                return Search(coef, n_iter, "runaway", step)
            curvatures, directions = np.linalg.eigh(here.information)
            # Far enough along a runaway the curvature is lost in round-off, and no step is taken.
            if abs(curvatures[0]) < flat:
                return Search(coef, n_iter, "runaway", directions[:, 0])
            return Search(coef + step, n_iter, "root" if curvatures[0] > 0 else "failure", step)

        # A long step can overshoot. The limit shrinks when one does, and otherwise grows.
        length = min(float(np.linalg.norm(step)), longest)
        trial = coef + step * length / np.linalg.norm(step)
        there = evaluate(trial)
        if there.objective >= here.objective - _ROUND_OFF * abs(here.objective):
            coef = trial
            here = there
            longest = max(longest, 2 * length)
        else:
            longest = length / 4
    return Search(coef, max_iter, "failure", step)
