"""What a series of estimates is about: an estimand as the rest of the package sees it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array, Floats, State
from .column_estimands import Difference, HazardRatio
from .distribution import Average, Distribution
from .estimands import CumulativeIncidence, Estimand, Quantile, SurvivalProbability


class Question(ABC):
    """A quantity and its points, which is all that a table or a figure needs to know."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """The times, horizons, probabilities or terms at which it is asked."""

    @property
    @abstractmethod
    def column(self) -> str:
        """The points' column in a table."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The quantity's name, for an axis or a heading."""

    @property
    @abstractmethod
    def cause(self) -> Hashable:
        """The cause that it asks about, if any."""

    @abstractmethod
    def horizons(self, values: Floats) -> Floats:
        """Say how far in time each estimate reaches, given the estimates."""

    @abstractmethod
    def locate(self, point: int) -> str:
        """Name one point, as the start of a sentence."""

    @abstractmethod
    def pack(self) -> Any:
        """Return what is stored of it, from which `unpack_question` rebuilds it."""

    @property
    def is_probability(self) -> bool:
        """Whether it is a probability that changes with time, and so makes a curve."""
        return False

    @property
    def is_quantile(self) -> bool:
        """Whether it is a time read off the curve, rather than an average."""
        return False

    @property
    def is_ratio(self) -> bool:
        """Whether it is a ratio, whose intervals are made on the log scale."""
        return False

    def notes(self) -> State:
        """Return any further columns that a reader of its table needs."""
        return {}

    def shaped(self, values: Floats) -> Any:
        """Drop the last axis, that of the points, if a scalar was asked for."""
        return values


@dataclass(frozen=True)
class CurveQuestion(Question):
    """A validated estimand of the event time's distribution.

    The estimands keep their members private, so that users come to rely on none of
    them. Other folders use them through this class.
    """

    estimand: Estimand

    def __post_init__(self) -> None:
        given: Any = self.estimand
        if isinstance(given, HazardRatio | Difference):
            raise TypeError(
                f"A {type(given).__name__} reads the columns of X, so it cannot be asked for here. "
                "Pass it to bootstrap(estimator, X, y, estimand), or to another analysis."
            )
        if not isinstance(given, Estimand):
            raise TypeError(
                "`estimand` must be SurvivalProbability(times), RestrictedMean(horizon), "
                "Quantile(q), Expectation(func, horizon) or CumulativeIncidence(times, cause); "
                f"got {given!r}."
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
        own = fit.own_estimates(self.estimand)
        return self.estimand._evaluate(fit) if own is None else own

    def averages(self, fit: Distribution) -> list[Average]:
        """Return, for each point, the average whose influence is the estimate's."""
        return self.estimand._averages(fit)

    def horizons(self, values: Floats) -> Floats:
        """Say how far in time each estimate reaches, given the estimates."""
        return self.estimand._horizons(values)

    def locate(self, point: int) -> str:
        """Name one point, as the start of a sentence."""
        return f"At {self.column} {self.points[point]:g}"

    def shaped(self, values: Floats) -> Any:
        """Drop the last axis, that of the points, if a scalar was asked for."""
        if isinstance(getattr(self.estimand, self.estimand._argument), tuple):
            return values
        return float(values[0]) if values.ndim == 1 else values[..., 0]

    def pack(self) -> Estimand:
        """Return the estimand, which is a public class."""
        return self.estimand


@dataclass(frozen=True)
class TermQuestion(Question):
    """Some named terms, such as a model's coefficients, which use follow-up until a horizon."""

    quantity: str
    names: tuple[str, ...]
    horizon: float
    of_cause: Hashable = None
    ratios: bool = False
    references: tuple[str, ...] = ()  # the level that each term is set against, or ""

    @property
    def points(self) -> Array:
        """The terms' names."""
        return np.array(self.names, dtype=object)

    @property
    def column(self) -> str:
        """The names' column in a table."""
        return "term"

    @property
    def label(self) -> str:
        """The quantity's name, with its cause."""
        if self.cause is None:
            return self.quantity
        return f"{self.quantity} of cause {self.cause}"

    @property
    def cause(self) -> Hashable:
        """The cause that it asks about, if any."""
        return self.of_cause

    @property
    def is_ratio(self) -> bool:
        """Whether the terms are ratios."""
        return self.ratios

    def horizons(self, values: Floats) -> Floats:
        """Repeat the one horizon."""
        return np.full(len(self.names), self.horizon)

    def locate(self, point: int) -> str:
        """Name one term, as the start of a sentence."""
        return f"For the term {self.names[point]!r}"

    def notes(self) -> State:
        """Return the horizon, as a hazard ratio is an average until then, and the references."""
        if not self.references:
            return {}
        return {"horizon": self.horizon, "reference": self.references}

    def pack(self) -> State:
        """Return plain data."""
        return asdict(self)


def unpack_question(stored: Estimand | State) -> Question:
    """Undo `Question.pack`."""
    if isinstance(stored, dict):
        return TermQuestion(**stored)
    return CurveQuestion(stored)
