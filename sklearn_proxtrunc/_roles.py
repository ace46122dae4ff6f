"""Which columns of X play which role, and their coding as numbers."""

import numbers
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector

from ._checks import describe_rows, preview, suggest
from ._exceptions import Concern, warn
from ._outcome import describe_text
from ._table import Table
from ._typing import Array, Flags, Floats, Positions

Role = str | int | Sequence[str] | Sequence[int] | slice | Callable[[Any], Any] | None

MAX_COLUMNS = 256
_MAX_LEVELS = 60  # more than the states of a large country, and far fewer than identifiers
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
        np.flatnonzero(items).tolist() if is_mask else [_find(role, x, table) for x in items]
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


def _find(role: str, item: object, table: Table) -> int:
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


@dataclass(frozen=True)
class Coding:
    """How some columns become a numeric matrix; categories lose their first level."""

    columns: tuple[str | int, ...]  # by name where the table has names
    levels: tuple[tuple[str, ...] | None, ...]
    names: tuple[str, ...]

    def apply(self, table: Table, rows: Positions) -> Floats:
        """Code the same columns of another table."""
        blocks = [np.empty((len(rows), 0))]
        for column, levels in zip(self.columns, self.levels, strict=True):
            position = _find("fit", column, table)
            blocks.append(_code(table.label(position), _read(table, position, rows)[0], levels))
        return np.column_stack(blocks)


def code_columns(table: Table, positions: Sequence[int], rows: Positions) -> tuple[Coding, Floats]:
    """Learn the coding of some columns from the given rows, and apply it."""
    all_levels, names, blocks = [], [], [np.empty((len(rows), 0))]
    for position in positions:
        label = table.label(position)
        values, declared = _read(table, position, rows)
        levels = _find_levels(label, values, declared) if values.dtype == object else None
        all_levels.append(levels)
        names += [label] if levels is None else [f"{label}={level}" for level in levels[1:]]
        blocks.append(_code(label, values, levels))
    unique = table.names is not None and len(set(table.names)) == table.n_columns
    columns = tuple(table.label(position) if unique else position for position in positions)
    return Coding(columns, tuple(all_levels), tuple(names)), np.column_stack(blocks)


def code_roles(
    table: Table, roles: Mapping[str, Role], rows: Positions
) -> tuple[list[Coding], list[Floats]]:
    """Resolve and code several roles, which may not share a column."""
    selected = {role: select_columns(role, selection, table) for role, selection in roles.items()}
    owners: dict[int, str] = {}
    for role, positions in selected.items():
        for position in positions:
            if owners.setdefault(position, role) != role:
                raise ValueError(
                    f"The column {table.label(position)!r} is in both `{owners[position]}` and "
                    f"`{role}`. Give each column one role; one that acts directly on both entry "
                    "and the event belongs in `covariates`."
                )
    check_width(len(owners))
    codings, blocks = zip(*(code_columns(table, p, rows) for p in selected.values()), strict=True)
    check_width(sum(block.shape[1] for block in blocks))
    return list(codings), list(blocks)


def check_width(n_columns: int) -> None:
    """Refuse a bridge so wide that fitting it would seem to hang."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The bridge would have {n_columns} columns, and the limit is {MAX_COLUMNS}. Give "
            "fewer columns a role, merge rare categories, or use a smaller basis."
        )


def _read(table: Table, position: int, rows: Positions) -> tuple[Array, bool]:
    """Read a column's rows as finite floats, or as strings if it holds categories."""
    label = table.label(position)
    values, declared = table.column(position)
    values = values[rows]
    if values.dtype.kind in "mM":
        raise TypeError(
            f"The column {label!r} holds dates or durations. Turn it into numbers, such as "
            "calendar years."
        )

    def locate(flagged: Flags) -> str:
        return describe_rows(np.bincount(rows[flagged], minlength=table.n_rows) > 0)

    missing = pd.isna(values) if values.dtype == object else np.isnan(values)
    if values.dtype == object or declared:
        values = np.array(
            [unicodedata.normalize("NFKC", str(v)).strip() for v in values], dtype=object
        )
        missing |= values == ""
    if missing.any():
        raise ValueError(
            f"The column {label!r} is missing (NaN) in {locate(missing)}. Drop from X and y the "
            "rows that lack any column with a role (dropna(subset=...) in pandas, drop_nulls in "
            "polars), impute them (SimpleImputer in a Pipeline), or give the column no role."
        )
    if values.dtype != object:
        values = values.astype(np.float64, copy=False)
        if np.isinf(values).any():
            raise ValueError(
                f"The column {label!r} is infinite in {locate(np.isinf(values))}. Correct or "
                "remove those rows."
            )
    return values, declared


def _find_levels(label: str, values: Array, declared: bool) -> tuple[str, ...]:
    levels = sorted(set(values))
    numeric = pd.Series(levels).str.fullmatch(r"[-+]?[\d.,'\s]*\d[\d.,]*([eE][-+]?\d+)?\s*%?")
    if not declared and numeric.mean() > 0.5:
        raise ValueError(
            f"The column {label!r} holds numbers as text, such as {describe_text(values)} If the "
            "numbers are codes, make the column categorical; if identifiers, give it no role."
        )
    if len(levels) > _MAX_LEVELS or len(levels) > max(10, len(values) / 2):
        raise ValueError(
            f"The column {label!r} has {len(levels)} different values ({preview(levels, 3)}), so "
            "it looks like an identifier or free text. Give it no role, or merge its values into "
            "a few categories."
        )
    spellings = Counter(level.casefold().rstrip(".") for level in levels)
    alike = [level for level in levels if spellings[level.casefold().rstrip(".")] > 1]
    if alike and not declared:
        message = (
            f"The column {label!r} has {preview(alike)}, which count as different categories. "
            "Spell them alike if they are the same, or else make the column categorical."
        )
        warn([Concern(UserWarning, message)])
    return tuple(levels)


def _code(label: str, values: Array, levels: tuple[str, ...] | None) -> Floats:
    if levels is None:
        if values.dtype == object:
            raise ValueError(f"The column {label!r} held numbers in `fit`. Pass numbers here too.")
        return values[:, None]
    codes = pd.Index(levels).get_indexer(pd.Index(values))
    if (codes < 0).any():
        raise ValueError(
            f"The column {label!r} has categories that `fit` never saw: "
            f"{preview(sorted(set(values[codes < 0].tolist())))}. Merge rare categories, or put "
            "OneHotEncoder(handle_unknown='ignore') in a Pipeline."
        )
    return np.asarray(codes[:, None] == np.arange(1, len(levels)), dtype=np.float64)
