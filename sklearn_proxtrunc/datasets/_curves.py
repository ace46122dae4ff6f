"""True survival functions, and the estimands that follow from them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._core.estimands import Distribution, Estimand, Expectation, Quantile, question_of
from .._survival.curves import Curve
from .._utils.typing import Floats

_N_CELLS = 20_000


class _Population(Distribution):
    complete = True
    last_time = np.inf

    def __init__(self, survival: Callable[[Floats], Floats]) -> None:
        self._survival = survival

    def survival(self, times: Floats) -> Floats:
        return np.asarray(self._survival(times), dtype=np.float64)[:, None]

    def incidence(self, times: Floats, cause: Any) -> Floats:
        raise ValueError("A survival function alone says nothing of causes.")

    def time_at(self, level: float) -> float:
        """Invert the survival function."""

        def excess(time: float) -> float:
            return float(self.survival(np.array([time]))[0, 0]) - level

        upper = next((2.0**k for k in range(64) if level > 0 and excess(2.0**k) < 0), None)
        return np.inf if upper is None else float(brentq(excess, 0.0, upper, xtol=1e-13))

    def distribution(self, horizon: float) -> Curve:
        edges = np.linspace(0, min(horizon, self.time_at(1e-10)), _N_CELLS + 1)
        return Curve((edges[1:] + edges[:-1]) / 2, self.survival(edges), 0.0)

    def whole_curve(self) -> Curve:
        return self.distribution(np.inf)


def curve_truth(survival: Callable[[Floats], Floats], estimand: Estimand) -> Floats:
    """Integrate or invert a survival function."""
    population = _Population(survival)
    if isinstance(estimand, Quantile):
        return np.array([population.time_at(1 - q) for q in question_of(estimand).points])
    return population.estimate(estimand)[:, 0]


@dataclass(frozen=True, eq=False)
class Mixture:
    """The survival function of a population in which each hazard is a multiple of a baseline."""

    rates: Floats
    masses: Floats
    baseline: Callable[[Floats], Floats] = np.asarray  # the cumulative hazard at rate 1

    def __call__(self, times: Floats) -> Floats:
        """Average the survival functions."""
        chunks = np.array_split(self.baseline(np.atleast_1d(times)), np.size(times) // 256 + 1)
        return np.concatenate([np.exp(-np.outer(c, self.rates)) @ self.masses for c in chunks])


def mixture_truth(mixture: Mixture, estimand: Estimand) -> Floats:
    """Do as `curve_truth` does, but remember it, as a study asks the same of every cohort."""
    if isinstance(estimand, Expectation):  # its function may have changed since
        return curve_truth(mixture, estimand)
    parts = mixture.rates.tobytes(), mixture.masses.tobytes(), mixture.baseline
    return _remembered_truth(*parts, estimand).copy()


@functools.lru_cache(maxsize=64)
def _remembered_truth(
    rates: bytes, masses: bytes, baseline: Callable[[Floats], Floats], estimand: Estimand
) -> Floats:
    return curve_truth(Mixture(np.frombuffer(rates), np.frombuffer(masses), baseline), estimand)
