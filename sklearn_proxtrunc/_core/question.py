"""What a series of estimates is about, which is all that a table or a figure needs to know."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array, Floats, State


@dataclass(frozen=True, eq=False)
class Question:
    """A quantity, and the points at which it is asked. It holds only plain data."""

    label: str  # the quantity's name, for an axis or a heading
    column: str  # the points' column in a table: "time", "horizon", "q" or "term"
    points: Array
    cause: Hashable = None
    is_scalar: bool = False  # whether one point was given as a number, and not in a list
    is_probability: bool = False  # whether it changes with time, and so makes a curve
    is_ratio: bool = False  # whether its intervals are made on the log scale
    horizon: float | None = None  # how much follow-up a model's terms use
    references: tuple[str, ...] = ()  # the level that each term is set against, or ""

    @classmethod
    def of_terms(
        cls,
        label: str,
        names: Sequence[str],
        horizon: float,
        cause: Hashable = None,
        references: tuple[str, ...] = (),
    ) -> "Question":
        """Ask for some named terms, such as a model's coefficients."""
        if cause is not None:
            label = f"{label} of cause {cause}"
        points = np.array(names, dtype=object)
        return cls(label, "term", points, cause, horizon=horizon, references=references)

    @property
    def names(self) -> tuple[str, ...]:
        """The points, if they are terms."""
        return tuple(self.points)

    @property
    def is_quantile(self) -> bool:
        """Whether it is a time read off the curve, rather than an average."""
        return self.column == "q"

    def horizons(self, values: Floats) -> Floats:
        """Say how far in time each estimate reaches, given the estimates."""
        if self.horizon is not None:
            return np.full(len(self.points), self.horizon)
        return values if self.is_quantile else self.points

    def locate(self, point: int) -> str:
        """Name one point, as the start of a sentence."""
        if self.column == "term":
            return f"For the term {self.points[point]!r}"
        return f"At {self.column} {self.points[point]:g}"

    def notes(self) -> State:
        """Return the horizon, as a hazard ratio is an average until then, and the references."""
        if not self.references:
            return {}
        return {"horizon": self.horizon, "reference": self.references}

    def shaped(self, values: Floats) -> Any:
        """Drop the last axis, that of the points, if a scalar was asked for."""
        if not self.is_scalar:
            return values
        return float(values[0]) if values.ndim == 1 else values[..., 0]
