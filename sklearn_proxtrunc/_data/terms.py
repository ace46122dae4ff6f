"""A model's terms: the user's columns as they are, or what a formula makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Floats, Positions, State
from .._utils.validation import describe_rows
from .coding import CodedColumns, Coding, Coefficient, column_name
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
    def learn(cls, coded: CodedColumns, formula: str | None) -> "Terms":
        """Learn any formula's knots and levels from some rows."""
        if formula is None:
            return cls.of_columns(coded.coding)
        from .formula import expand, refuse_summaries

        frame = _decode(coded.coding, coded.values)
        learned = expand(formula, frame)
        refuse_summaries(formula, frame, learned)
        values, coefficients, state = learned
        names = [coefficient.name for coefficient in coefficients]
        if len(set(names)) < len(names):
            raise ValueError(
                f"The formula {formula!r} codes one column twice in the same way. Keep one of them."
            )
        redundant = _redundant_splines(values, coefficients)
        kept = tuple(one for one in coefficients if one.name not in redundant)
        return cls(coded.coding, kept, formula, state)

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

    def expand(self, coded: Floats, rows: Positions) -> Floats:
        """Turn coded columns into the model's matrix; `rows` finds them in the user's table."""
        if self.formula is None:
            return coded
        from .formula import expand

        values, coefficients, _ = expand(self.formula, _decode(self.coding, coded), self.state)
        places = {coefficient.name: place for place, coefficient in enumerate(coefficients)}
        values = values[:, [places[name] for name in self.names]]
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


def _decode(coding: Coding, coded: Floats) -> pd.DataFrame:
    """Turn validated, coded columns back into numbers and categories."""
    columns: dict[str, Any] = {}
    position = 0
    for column, levels in zip(coding.columns, coding.levels, strict=True):
        if levels is None:
            columns[column_name(column)] = coded[:, position]
            position += 1
            continue
        dummies = coded[:, position : position + len(levels) - 1]
        codes = (dummies @ np.arange(1, len(levels))).astype(np.intp)
        columns[column_name(column)] = pd.Categorical.from_codes(codes, pd.Index(levels))
        position += len(levels) - 1
    return pd.DataFrame(columns, index=range(len(coded)))


def _redundant_splines(values: Floats, coefficients: Sequence[Coefficient]) -> set[str]:
    """Name the first column of each spline whose columns add up to 1, and its interactions.

    The baseline hazard holds any constant, so the model is the same without those columns.
    """
    firsts = set()
    for term in {one.term for one in coefficients if one.is_curve}:
        places = [place for place, one in enumerate(coefficients) if one.term == term]
        if np.allclose(values[:, places].sum(axis=1), 1):
            firsts.add(coefficients[places[0]].name)
    return {one.name for one in coefficients if firsts & {one.name, *one.name.split(":")}}
