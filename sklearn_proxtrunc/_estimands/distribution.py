"""What an estimand needs from an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from .._input.outcome import round_off
from .._models.curves import Curve
from .._utils.typing import Floats


class Average(NamedTuple):
    """The mean of a function of the event time, which is what every estimand comes down to."""

    horizon: float
    func: Callable[[Floats], Floats]  # for events up to the horizon
    beyond: float  # the value of outliving it
    cause: Hashable = None  # if set, events of other causes count as 0
    outlined: bool = False  # whether it is taken over the curve's `outline`


class Distribution(ABC):
    """The distribution of the event time, as estimated for each weight vector."""

    last_time: float  # the last follow-up
    complete: bool  # whether the curve reaches 0, so that later times can be asked for
    extrapolates = False  # whether the method defines an estimate with no horizon

    @abstractmethod
    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), with shape ``(n_times, n_lanes)``."""

    @abstractmethod
    def distribution(self, horizon: float) -> Curve:
        """Return the curve over which to integrate a function constant past `horizon`."""

    @abstractmethod
    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Estimate P(T <= t and the event has this cause), with shape ``(n_times, n_lanes)``."""

    @abstractmethod
    def whole_curve(self) -> Curve:
        """Return the survival curve, which never rises."""

    def own_estimates(self, estimand: Any) -> Floats | None:
        """Return estimates that do not come from the curve, as an outside estimator's may."""
        return None

    def outline(self, horizon: float) -> Curve:
        """Return a curve up to `horizon` that need be right only in the area under it."""
        return self.distribution(horizon)

    def curves_near(self, probabilities: Floats) -> list[Curve]:
        """Return curves that never rise, and need be right only where they pass some quantiles.

        Their lanes, taken in order, are those of the batch.
        """
        return [self.whole_curve()]

    def check_horizon(self, horizon: float) -> None:
        """Refuse a time about which the data say nothing."""
        if not self.complete and horizon > self.last_time + round_off(np.array([self.last_time])):
            raise ValueError(
                f"Time {horizon:.15g} is past the last follow-up, and the curve has not reached 0 "
                f"by then. The last time that can be asked for is {self.last_time:.15g}."
            )
