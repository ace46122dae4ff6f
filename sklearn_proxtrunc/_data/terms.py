"""A model's terms: the user's columns as they are, or what a formula makes of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._utils.typing import Floats, Positions, State
from .._utils.validation import describe_rows
from .coding import CodedColumns, Coding, Coefficient
from .table import Table


@dataclass(frozen=True)
class Terms:
    """How a table becomes a model's matrix, as plain data and not formulaic's objects."""

    coding: Coding  # of the columns that are read
    coefficients: tuple[Coefficient, ...]
    formula: str | None = None
    state: State = field(default_factory=dict)  # what the formula's functions have learned

    @classmethod
    def of_columns(cls, coding: Coding) -> "Terms":
        """Give each coded column a coefficient."""
        coefficients = [
            Coefficient(name, column, reference, (column,))
            for name, (column, reference) in zip(coding.names, coding.sources(), strict=True)
        ]
        return cls(coding, tuple(coefficients))

    @classmethod
    def learn(cls, coded: CodedColumns, formula: str | None, stratifiers: Sequence[str]) -> "Terms":
        """Learn any formula's knots and levels from some rows, which may have strata."""
        if formula is None:
            return cls.of_columns(coded.coding)
        from .formula.matrix import learn

        coefficients, state = learn(formula, coded, stratifiers)
        counts = Counter(coefficient.name for coefficient in coefficients)
        name, count = counts.most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"The formula {formula!r} has two terms that are both called {name!r}. Keep one of "
                "them, or rename a column."
            )
        return cls(coded.coding, tuple(coefficients), formula, state)

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return tuple(coefficient.name for coefficient in self.coefficients)

    @property
    def references(self) -> tuple[str, ...]:
        """The level that each coefficient is set against, or nothing."""
        return tuple(coefficient.reference for coefficient in self.coefficients)

    def by_term(self) -> dict[str, list[int]]:
        """List the places of each term's coefficients."""
        places: dict[str, list[int]] = {}
        for place, coefficient in enumerate(self.coefficients):
            places.setdefault(coefficient.term, []).append(place)
        return places

    def using(self, column: str) -> list[int]:
        """List the places of the coefficients that are made of a column."""
        return [place for place, one in enumerate(self.coefficients) if column in one.sources]

    def taken_as_categories(self) -> list[str]:
        """List the columns whose levels have a coefficient each."""
        return list(dict.fromkeys(one.term for one in self.coefficients if one.reference))

    def expand(self, coded: Floats, rows: Positions) -> Floats:
        """Turn coded columns into the model's matrix; `rows` finds them in the user's table."""
        if self.formula is None:
            return coded
        from .formula.matrix import expand
        from .formula.release_0_4 import expand_as_stored

        columns = CodedColumns(self.coding, coded)
        if "formulaic" in self.state:
            state = self.state["formulaic"]
            values = expand_as_stored(self.formula, columns, state, self.coefficients)
        else:
            values = expand(self.formula, columns, self.state)
        for coefficient, column in zip(self.coefficients, values.T, strict=True):
            faulty = ~np.isfinite(column)
            if faulty.any():
                raise ValueError(
                    f"The term {coefficient.term!r} is NaN or infinite in "
                    f"{describe_rows(np.bincount(rows[faulty]) > 0)}, as the logarithm of 0 is. "
                    "Correct those values, or change the term, as in log(x + 1)."
                )
        return values

    def apply(self, table: Table) -> Floats:
        """Make the model's matrix for all the rows of another table."""
        rows = np.arange(table.n_rows)
        return self.expand(self.coding.apply(table, rows), rows)

    def pack(self) -> State:
        """Return plain data."""
        coefficients = list(map(tuple, self.coefficients))
        return vars(self) | {"coding": vars(self.coding), "coefficients": coefficients}

    @classmethod
    def unpack(cls, state: State) -> "Terms":
        """Undo `pack`."""
        coefficients = tuple(Coefficient(*one) for one in state["coefficients"])
        return cls(Coding(**state["coding"]), coefficients, state["formula"], state["state"])
