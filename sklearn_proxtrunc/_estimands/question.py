"""An estimand as the rest of the package sees it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from .._utils.typing import Floats
from .distribution import Average, Distribution
from .estimands import CumulativeIncidence, Estimand, Quantile, SurvivalProbability


@dataclass(frozen=True)
class Question:
    """A validated estimand.

    The estimands keep their members private, so that users come to rely on none of
    them. Other folders use them through this class.
    """

    estimand: Estimand

    def __post_init__(self) -> None:
        if not isinstance(self.estimand, Estimand):
            raise TypeError(
                "`estimand` must be SurvivalProbability(times), RestrictedMean(horizon), "
                "Quantile(q), Expectation(func, horizon) or CumulativeIncidence(times, cause); "
                f"got {self.estimand!r}."
            )

    @property
    def points(self) -> Floats:
        """The times, horizons or probabilities at which it is asked."""
        return self.estimand._points

    @property
    def column(self) -> str:
        """The points' column in a table."""
        return self.estimand._column

    @property
    def label(self) -> str:
        """The quantity's name, for an axis or a heading."""
        return self.estimand._describe()

    @property
    def is_probability(self) -> bool:
        """Whether it is a probability that changes with time, and so makes a curve."""
        return isinstance(self.estimand, SurvivalProbability | CumulativeIncidence)

    @property
    def cause(self) -> Hashable:
        """The cause that it asks about, if any."""
        return getattr(self.estimand, "cause", None)

    @property
    def is_quantile(self) -> bool:
        """Whether it is a time read off the curve, rather than an average."""
        return isinstance(self.estimand, Quantile)

    def evaluate(self, fit: Distribution) -> Floats:
        """Compute the estimates, with shape ``(n_points, n_lanes)``."""
        return self.estimand._evaluate(fit)

    def averages(self, fit: Distribution) -> list[Average]:
        """Return, for each point, the average whose influence is the estimate's."""
        return self.estimand._averages(fit)

    def horizons(self, values: Floats) -> Floats:
        """Say how far in time each estimate reaches, given the estimates."""
        return self.estimand._horizons(values)

    def shaped(self, values: Floats) -> Any:
        """Drop the last axis, that of the points, if a scalar was asked for."""
        if isinstance(getattr(self.estimand, self.estimand._argument), tuple):
            return values
        return float(values[0]) if values.ndim == 1 else values[..., 0]
