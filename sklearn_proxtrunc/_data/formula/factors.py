"""The kinds of value that a formula's factor can have, and the columns that each gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from formulaic.transforms.contrasts import ContrastsRegistry

from ..._utils.typing import Flags, Floats, Positions


class Columns(NamedTuple):
    """Some of a model's columns."""

    names: list[str]
    values: Floats


class Factor(ABC):
    """One factor of a term.

    Some factors' columns add up to 1, as a category's do. Where the model holds that constant
    already, such a factor gives one column fewer, and is then called reduced.
    """

    label: str
    sums_to_one: bool
    is_curve = False

    @property
    @abstractmethod
    def width(self) -> int:
        """How many columns it has unless it is reduced."""

    @abstractmethod
    def columns(self, coding: str) -> Columns:
        """Return its columns: "full", "reduced", or reduced "but the last"."""

    @property
    def reference(self) -> str:
        """The level that its reduced columns are set against, if there is one."""
        return ""


@dataclass
class Numbers(Factor):
    """One numeric column, or the pieces of a curve."""

    label: str
    values: Floats  # with a column for each piece
    pieces: list[str]  # their names, such as "[1]"; one plain column has ""
    sums_to_one: bool = False
    is_curve: bool = False

    @property
    def width(self) -> int:
        """The number of pieces."""
        return len(self.pieces)

    def columns(self, coding: str) -> Columns:
        """Leave out the first piece, if it is reduced."""
        first = 0 if coding == "full" else 1
        names = [self.label + piece for piece in self.pieces[first:]]
        return Columns(names, self.values[:, first:])


@dataclass
class Categories(Factor):
    """Each row's place among some levels."""

    label: str
    codes: Positions
    levels: list[str]
    order: Sequence[str] = ()  # all the declared levels, if they have an order
    base: int = 0  # the reference level's place
    contrasts: str = "treatment"  # or the name of one of formulaic's, such as "sum"
    sums_to_one = True

    @property
    def width(self) -> int:
        """The number of levels."""
        return len(self.levels)

    @property
    def reference(self) -> str:
        """The level that the others are set against, unless it has other contrasts."""
        return self.levels[self.base] if self.contrasts == "treatment" else ""

    def columns(self, coding: str) -> Columns:
        """Give an indicator to each level that is kept, or else number the contrasts."""
        if coding != "full" and self.contrasts != "treatment":
            contrasts = getattr(ContrastsRegistry, self.contrasts)()
            matrix = np.asarray(contrasts.get_coding_matrix(list(range(self.width))), dtype=float)
            names = [f"{self.label}[{number}]" for number in range(1, self.width)]
            return Columns(names, matrix[self.codes])
        left_out = {"full": -1, "reduced": self.base, "but the last": self.width - 1}[coding]
        kept = [place for place in range(self.width) if place != left_out]
        names = [f"{self.label}={self.levels[place]}" for place in kept]
        return Columns(names, (self.codes[:, None] == np.array(kept)).astype(np.float64))


class Condition(Categories):
    """True or false. R takes that as two levels, and so does a term that lacks its main effect."""

    def __init__(self, label: str, values: Flags) -> None:
        super().__init__(label, values.astype(np.intp), ["False", "True"])

    @property
    def reference(self) -> str:
        """Nothing, as its one column is named for the condition alone."""
        return ""

    def columns(self, coding: str) -> Columns:
        """Name its usual column for the condition, and not for a level."""
        columns = super().columns(coding)
        return columns._replace(names=[self.label]) if coding == "reduced" else columns
