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
    if is_mask:
        positions = np.flatnonzero(items).tolist()
    else:
        positions = [find_column(role, item, table) for item in items]
    asked_for_some = items or callable(selection) or isinstance(selection, slice)
    if asked_for_some and not positions:
        raise ValueError(_nothing_selected(role, getattr(selection, "pattern", None), table))
    return list(dict.fromkeys(positions))


def _nothing_selected(role: str, pattern: str | None, table: Table) -> str:
    available = f"X has {preview(table.names or range(table.n_columns), 12)}."
    fix = f"Change the selector, or pass {role}=[] for none."
    if not pattern:
        return f"`{role}` selects no column. {available} {fix}"
    closest = suggest(pattern, table.names or [])
    return f"`{role}` selects no column with the pattern {pattern!r}. {available}{closest} {fix}"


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


def find_weights(sample_weight: Any, X: Any) -> Any:
    """Look up sampling weights that were given as the name of a column."""
    if not isinstance(sample_weight, str):
        return sample_weight
    if X is None:
        raise ValueError(f"`sample_weight` names the column {sample_weight!r}, but X is None.")
    table = Table(X)
    return table.native(find_column("sample_weight", sample_weight, table))
