"""The people along one numeric column, whose hazard ratios show that column's effect."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.coding import CodedColumns, column_name, indicators
from .._input.labels import find_label
from .._input.table import Table
from .._input.terms import Terms
from .._utils.typing import Floats, State
from .._utils.validation import join_words

_SHOWN_QUANTILES = (0.01, 0.5, 0.99)
_N_POINTS = 101


class EffectCurve(NamedTuple):
    """A column's values, and how the terms at each differ from the reference person's."""

    column: str
    values: Floats
    gaps: Floats
    reference: str  # that person, in words


def describe_typical(coded: CodedColumns) -> State:
    """Give each column of categories its first level, and each number its range and median."""
    typical: State = {}
    for term in indicators(coded):
        if term.level is None:
            typical[term.column] = np.quantile(term.values, _SHOWN_QUANTILES, method="lower")
        else:
            typical.setdefault(term.column, term.level)
    return typical


def trace_effect(terms: Terms, typical: State, column: str, reference: Any) -> EffectCurve:
    """Vary one column of a typical person, of whom `reference` may change some values."""
    column = find_label(column, list(typical), "column")
    if isinstance(typical[column], str):
        raise ValueError(
            f"{column!r} holds categories, so it has no curve. Its hazard ratios are in `summary` "
            "and `plot`."
        )
    person = {name: own if isinstance(own, str) else own[1] for name, own in typical.items()}
    if reference is not None:
        changes = reference if isinstance(reference, Mapping) else {column: reference}
        person |= {find_label(name, list(typical), "column"): changes[name] for name in changes}

    low, _, high = typical[column]
    values = np.linspace(low, high, _N_POINTS)
    people = pd.DataFrame(person | {column: np.append(values, person[column])})
    # The columns are found by name here, whatever their positions were in X.
    by_name = replace(terms.coding, columns=tuple(map(column_name, terms.coding.columns)))
    matrix = replace(terms, coding=by_name).apply(Table(people))

    partners = {name for place in terms.using(column) for name in terms.coefficients[place].sources}
    shown = [column, *(name for name in person if name in partners and name != column)]
    words = join_words([f"{name} = {_write(person[name])}" for name in shown])
    return EffectCurve(column, values, matrix[:-1] - matrix[-1], words)


def _write(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
