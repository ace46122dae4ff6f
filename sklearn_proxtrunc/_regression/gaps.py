"""Coding predictors that have missing values, for a regressor that accepts those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._data.coding import CodedColumns, Coding, join_columns
from .._data.roles import find_column
from .._data.table import Table
from .._imputation.imputations import find_missing
from .._inference.columns import code_reached
from .._inference.request import Request
from .._utils.typing import Flags, Floats, Positions


def accepts_gaps(regressor: Any) -> bool:
    """Say whether a regressor may be given NaN. In a pipeline, any step may deal with it."""
    if isinstance(regressor, Pipeline):
        return any(accepts_gaps(step) for _, step in regressor.steps)
    return hasattr(regressor, "__sklearn_tags__") and get_tags(regressor).input_tags.allow_nan


def code_with_gaps(request: Request, positions: Sequence[int], rows: Positions) -> CodedColumns:
    """Learn each column's coding from the rows that have it. A gap is NaN in all its indicators."""
    parts = []
    for position in positions:
        seen = ~find_missing(request.table.column(position, rows)[0])
        if seen.any():
            coded = code_reached(request, request.table, [position], rows[seen])
            parts.append(coded._replace(values=_spread(coded.values, seen)))
    return join_columns(parts) if parts else code_reached(request, request.table, positions, rows)


def apply_with_gaps(coding: Coding, table: Table) -> Floats:
    """Code all the rows of another table in the same way."""
    blocks = []
    for column, levels in zip(coding.columns, coding.levels, strict=True):
        seen = ~find_missing(table.column(find_column("fit", column, table))[0])
        own = replace(coding, columns=(column,), levels=(levels,))
        values = np.empty((0, 1 if levels is None else len(levels) - 1))
        blocks.append(
            _spread(own.apply(table, np.flatnonzero(seen)) if seen.any() else values, seen)
        )
    return np.column_stack(blocks)


def _spread(values: Floats, seen: Flags) -> Floats:
    spread = np.full((len(seen), values.shape[1]), np.nan)
    spread[seen] = values
    return spread
