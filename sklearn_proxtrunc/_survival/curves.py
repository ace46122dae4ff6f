"""Survival curves for a batch of weight vectors, which run along the last axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions

_PROBABILITY_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Curve:
    """Right-continuous steps: ``levels[0]`` is 1, and ``levels[k + 1]`` holds from ``times[k]``."""

    times: Floats
    levels: Floats
    tolerance: float

    def count_steps(self, times: Floats | float) -> Positions:
        """Count the steps at or before each time."""
        return np.searchsorted(self.times, times + self.tolerance, side="right")

    def at(self, times: Floats) -> Floats:
        """Evaluate the curves."""
        return self.levels[self.count_steps(times)]

    def until(self, horizon: float) -> "Curve":
        """Drop the steps past `horizon`."""
        size = int(self.count_steps(horizon))
        return Curve(self.times[:size], self.levels[: size + 1], self.tolerance)

    def average(self, values: Floats) -> Floats:
        """Average one value for each step, and a last one for the mass that remains."""
        mass = -np.diff(self.levels, axis=0, append=0.0)
        return np.einsum("k,kl->l", values, mass)

    def quantile(self, q: float) -> Floats:
        """Find the first time at which each curve is at or below ``1 - q``."""
        reached = self.levels[1:] <= 1 - q + _PROBABILITY_TOLERANCE
        n_steps_before = (~reached).cumprod(axis=0).sum(axis=0)
        found = np.append(self.times, np.inf)[n_steps_before]
        return np.where(np.isnan(self.levels).any(axis=0), np.nan, found)

    def monotone(self, at_risk: Positions) -> "Curve":
        """Return the nearest curves that never rise, given the number at risk at each step."""
        levels = self.levels.copy()
        for lane in np.flatnonzero((np.diff(levels, axis=0) > 0).any(axis=0)):
            levels[1:, lane] = never_rising(levels[1:, lane], at_risk)
        return Curve(self.times, levels, self.tolerance)

    def through(self, knots: Positions, values: Floats) -> "Curve":
        """Stretch the curve, piece by piece, so that ``levels[knots]`` become `values`.

        The knots rise from 0 to the last level.
        """
        piece = np.searchsorted(knots, np.arange(1, len(self.levels)))
        high = self.levels[knots[piece - 1]]
        low = self.levels[knots[piece]]
        left = divide_or_zero(self.levels[1:] - low, high - low)
        levels = values[piece] + left * (values[piece - 1] - values[piece])
        return Curve(self.times, np.concatenate([values[:1], levels]), self.tolerance)


def never_rising(values: Floats, at_risk: Positions) -> Floats:
    """Fit estimates in time order by isotonic regression, trusting those with more at risk.

    A running minimum would also never rise, but it keeps every chance dip, and so is too low.
    """
    return isotonic_regression(values, weights=np.maximum(at_risk, 1), increasing=False).x


def spread_knots(sizes: Floats, count: int) -> Positions:
    """Cut a run of steps into at most `count` pieces, returning the cuts from 0 to its length.

    Half the pieces go by number of steps and half by their sizes, so that no piece
    is long and none is steep.
    """
    if len(sizes) <= count:
        return np.arange(len(sizes) + 1)
    progress = np.cumsum(sizes / max(sizes.sum(), np.finfo(float).tiny) + 1 / len(sizes))
    # Without the small offset, equal steps would fall exactly on the cuts, and round-off
    # would decide which piece they join.
    cuts = np.searchsorted(progress, progress[-1] * (np.arange(1, count) + 1e-4) / count)
    return np.unique(np.concatenate([[0], cuts, [len(sizes)]]))


_Z = float(ndtri(0.975))


class Inversion(NamedTuple):
    """A survival curve, some quantiles' probabilities, and the curve's standard error at each."""

    times: Floats
    levels: Floats
    q: Floats
    errors: Floats

    def limits(self, critical: float) -> Floats:
        """Find where the curve passes each quantile's level, moved by so many standard errors."""
        curve = Curve(self.times, self.levels[:, None], 0.0)
        moved = self.q[:, None] + np.outer(self.errors, [-critical, critical])
        return np.array([[curve.quantile(q)[0] for q in pair] for pair in moved])

    def slopes(self) -> Floats:
        """Return the time that each quantile gains for a unit of survival; NaN if not reached."""
        estimate = self.limits(0.0)[:, 0]
        (lower, upper) = self.limits(_Z).T
        with np.errstate(invalid="ignore", divide="ignore"):
            # If the curve ends before the upper limit, the lower limit alone gives the scale.
            half = np.where(np.isfinite(upper), (upper - lower) / 2, estimate - lower)
            slopes = np.where(self.errors > 0, half / (_Z * self.errors), 0.0)
        return np.where(np.isfinite(estimate), slopes, np.nan)
