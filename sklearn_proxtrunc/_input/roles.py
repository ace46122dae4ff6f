"""Finding the columns of X that a role names."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.compose import make_column_selector

from .._utils.validation import preview, suggest
from .table import Table

Role = str | int | Sequence[str] | Sequence[int] | slice | Callable[[Any], Any] | None

_NEEDS_NAMES = (
    "but X has no column names. Pass a data frame or use positions; in a Pipeline, call "
    "set_output(transform='pandas') so that names reach the last step."
)


def select_columns(role: str, selection: Role, table: Table) -> list[int]:
    """Resolve a role to column positions."""
    chosen: Any = selection
    if chosen is None:
        return []
    if not table.n_columns and not (isinstance(chosen, list | tuple) and not chosen):
        raise ValueError(
            f"X has 0 feature(s) (shape=({table.n_rows}, 0)) while a minimum of 1 is required for "
            f"`{role}`. Pass the data frame as X, or {role}=[] for none."
        )
    if isinstance(chosen, make_column_selector):
        if table.names is None:
            raise ValueError(f"`{role}` selects columns by name, {_NEEDS_NAMES}")
        chosen = chosen(table.to_pandas())
    elif callable(chosen):
        chosen = chosen(table.original)
    if isinstance(chosen, slice):
        chosen = range(table.n_columns)[chosen]
    items = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else list(chosen)
    is_mask = len(items) == table.n_columns and all(isinstance(x, bool | np.bool_) for x in items)
    positions = (
        np.flatnonzero(items).tolist() if is_mask else [find_column(role, x, table) for x in items]
    )
    if not positions and (items or callable(selection) or isinstance(selection, slice)):
        pattern = getattr(selection, "pattern", None)
        raise ValueError(
            f"`{role}` selects no column{f' with the pattern {pattern!r}' if pattern else ''}. "
            f"X has {preview(table.names or range(table.n_columns), 12)}."
            f"{suggest(pattern, table.names or []) if pattern else ''} Change the selector, or "
            f"pass {role}=[] for none."
        )
    return list(dict.fromkeys(positions))


def find_column(role: str, item: object, table: Table) -> int:
    if isinstance(item, str):
        if table.names is None:
            raise ValueError(f"`{role}` names the column {item!r}, {_NEEDS_NAMES}")
        if item not in table.names:
            raise ValueError(
                f"`{role}` names the column {item!r}, which X does not have."
                + suggest(item, table.names)
            )
        if table.names.count(item) > 1:
            raise ValueError(
                f"`{role}` names {item!r}, and X has several such columns. Rename them."
            )
        return table.names.index(item)
    if isinstance(item, bool) or not isinstance(item, numbers.Integral):
        raise TypeError(
            f"`{role}` must be a column name, a list of names or positions, or a callable that "
            f"selects columns; it holds {item!r}. Pass the columns' names, not their values."
        )
    if not -table.n_columns <= int(item) < table.n_columns:
        raise ValueError(
            f"`{role}` names position {item}, but X has {table.n_columns} columns. Positions "
            "count from 0."
        )
    return int(item) % table.n_columns
