"""A Cox model's baseline hazards, and many people's curves that share them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sksurv.functions import StepFunction

from .._utils.typing import Array, Floats, Positions

_MAX_HELD_VALUES = 10_000_000  # up to this many in all, each curve holds its own


class Baseline(NamedTuple):
    """The jumps of each stratum's hazard, sorted by stratum and then by time."""

    strata: Positions
    times: Floats
    jumps: Floats

    def since(self, start: float) -> "Baseline":
        """Drop the jumps before a time."""
        kept = self.times >= start
        return Baseline(self.strata[kept], self.times[kept], self.jumps[kept])

    def cumulative(self, stratum: int, times: Floats) -> Floats:
        """Sum one stratum's jumps up to each time."""
        own = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        so_far = np.append(0.0, np.cumsum(self.jumps[own]))
        return so_far[np.searchsorted(self.times[own], times, "right")]


def shared_curves(
    times: Floats,
    hazard: Callable[[Floats], Floats],
    risks: Floats,
    n_curves: int,
    *,
    as_survival: bool,
) -> Array:
    """Return each person's survival or cumulative hazard; `n_curves` are being made in all.

    `hazard` turns one person's `risks` into their cumulative hazard at the times. Among very many
    curves, it is called only when one is read.
    """
    curves = np.empty(len(risks), dtype=object)
    for place, risk in enumerate(risks):
        curve: StepFunction = _SharedCurve(times, hazard, risk, as_survival)
        if n_curves * len(times) <= _MAX_HELD_VALUES:
            curve = StepFunction(times, curve.y, domain=(None, None))
        curves[place] = curve
    return curves


class _SharedCurve(StepFunction):
    """A step function that works out its values from a shared baseline when they are read."""

    # The parent's constructor would check and keep a copy of every value for every person.
    def __init__(
        self,
        times: Floats,
        hazard: Callable[[Floats], Floats],
        relative_risk: Floats,
        as_survival: bool,
    ) -> None:
        self.x = times
        self.a = 1.0
        self.b = 0.0
        self._domain = (float(times[0]), float(times[-1]))
        self._hazard = hazard
        self._relative_risk = relative_risk
        self._as_survival = as_survival

    @property
    def y(self) -> Floats:
        """The survival probabilities, or the cumulative hazards, at `x`."""
        hazard = self._hazard(self._relative_risk)
        return np.exp(-hazard) if self._as_survival else hazard

    def __reduce__(self) -> tuple[Any, ...]:
        # It is stored as the plain function that it stands for, so files name no private class.
        return functools.partial(StepFunction, domain=self.domain), (self.x, self.y)
