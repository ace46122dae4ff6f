"""Survival curves for a batch of weight vectors, which run along the last axis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ._kernels.counting import tally_risk_sets
from ._outcome import round_off
from ._typing import Flags, Floats, Positions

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
        found = np.append(self.times, np.inf)[(~reached).cumprod(axis=0).sum(axis=0)]
        return np.where(np.isnan(self.levels).any(axis=0), np.nan, found)

    def monotone(self) -> "Curve":
        """Take the running minimum."""
        return Curve(self.times, np.minimum.accumulate(self.levels), self.tolerance)

    def through(self, knots: Positions, values: Floats) -> "Curve":
        """Stretch the curve, piece by piece, so that ``levels[knots]`` become `values`.

        The knots rise from 0 to the last level.
        """
        piece = np.searchsorted(knots, np.arange(1, len(self.levels)))
        high, low = self.levels[knots[piece - 1]], self.levels[knots[piece]]
        left = np.divide(self.levels[1:] - low, high - low, np.zeros_like(low), where=high > low)
        levels = values[piece] + left * (values[piece - 1] - values[piece])
        return Curve(self.times, np.concatenate([values[:1], levels]), self.tolerance)


def spread_knots(sizes: Floats, count: int) -> Positions:
    """Cut a run of steps into at most `count` pieces, returning the cuts from 0 to its length.

    Half the pieces go by number of steps and half by their sizes, so that no piece
    is long and none is steep.
    """
    if len(sizes) <= count:
        return np.arange(len(sizes) + 1)
    progress = np.cumsum(sizes / max(sizes.sum(), np.finfo(float).tiny) + 1 / len(sizes))
    # The offset keeps equal steps away from the cuts, where round-off would decide.
    cuts = np.searchsorted(progress, progress[-1] * (np.arange(1, count) + 1e-4) / count)
    return np.unique(np.concatenate([[0], cuts, [len(sizes)]]))


class ProductLimit:
    """The weighted product-limit estimator on fixed rows, in O(n log n).

    `entry` and `time` are ranks on the `clock`, and row ``i`` is at risk over
    ``(entry[i], time[i]]``. With `unmarked_first`, an unmarked exit comes before a
    marked one at the same time.
    """

    def __init__(
        self,
        clock: Floats,
        entry: Positions | None,
        time: Positions,
        marked: Flags,
        tolerance: float,
        *,
        unmarked_first: bool = False,
    ) -> None:
        self.marked, self.tolerance = marked, tolerance
        counts = np.bincount(time[marked], minlength=len(clock))
        steps = counts.nonzero()[0]
        self.times, self.n_marked = clock[steps], counts[steps]
        passed = np.minimum(counts, 1).cumsum()
        self.leave = passed[time] - (counts[time] > 0 if unmarked_first else marked)
        self.enter = np.zeros(len(time), dtype=np.intp) if entry is None else passed[entry]
        size = len(self.times) + 1
        flow = np.bincount(self.enter, minlength=size) - np.bincount(self.leave, minlength=size)
        self.n_survivors = np.cumsum(flow)[:-1]

    def curve(self, weights: Floats) -> Curve:
        """Estimate one curve for each column of `weights`."""
        tallies = np.zeros((2, len(self.times) + 1, weights.shape[1]))
        tally_risk_sets(
            self.enter, self.leave, self.marked, np.ascontiguousarray(weights), *tallies
        )
        survivors, deaths = np.maximum(tallies[0, 1:], 0.0), tallies[1, :-1]
        survivors[self.n_survivors == 0] = 0.0  # exactly, whatever the round-off
        levels = np.ones(tallies.shape[1:])
        np.cumprod(survivors / (survivors + deaths), axis=0, out=levels[1:])
        return Curve(self.times, levels, self.tolerance)

    def thin(self, levels: Positions, count: int) -> Positions:
        """Keep the first of some levels and at most `count` more, whatever the weights."""
        unweighted = self.curve(np.ones((len(self.leave), 1))).levels[levels, 0]
        return levels[spread_knots(-np.diff(unweighted), count)]


class Solution(ABC):
    """The distribution of the event time, as estimated for each weight vector."""

    last_time: float  # the last follow-up
    complete: bool  # whether the curve reaches 0, so that later times can be asked for
    extrapolates = False  # whether the method defines an estimate with no horizon
    _whole: Curve | None = None

    @abstractmethod
    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), with shape ``(n_times, n_lanes)``."""

    @abstractmethod
    def distribution(self, horizon: float) -> Curve:
        """Return the curve over which to integrate a function constant past `horizon`."""

    @abstractmethod
    def _pointwise(self) -> Curve:
        """Estimate P(T > t) at every event time."""

    def whole_curve(self) -> Curve:
        """Return the monotone survival curve, computed on first use."""
        if self._whole is None:
            self._whole = self._pointwise().monotone()
        return self._whole

    def check_horizon(self, horizon: float) -> None:
        """Refuse a time about which the data say nothing."""
        if not self.complete and horizon > self.last_time + round_off(np.array([self.last_time])):
            raise ValueError(
                f"Time {horizon:g} is past the last follow-up, and the curve has not reached 0 "
                f"by then. The last time that can be asked for is {self.last_time:.15g}."
            )
