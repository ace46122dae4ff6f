"""Turning columns of numbers, text or categories into a numeric matrix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._utils.concerns import Concern
from .._utils.linalg import independent_columns
from .._utils.typing import Array, Flags, Floats, Positions
from .._utils.validation import describe_rows, preview
from .faults import code_concerns, level_concerns
from .outcome import describe_text
from .roles import find_column
from .table import Table, category_order, clean_text, is_boolean, is_ordered, to_array

MAX_COLUMNS = 256
_MAX_LEVELS = 60  # more than the states of a large country, and far fewer than identifiers


@dataclass(frozen=True)
class Coding:
    """How some columns become a numeric matrix; categories lose their first level."""

    columns: tuple[str | int, ...]  # by name where the table has names
    levels: tuple[tuple[str, ...] | None, ...]
    names: tuple[str, ...]
    curves: tuple[str, ...] = ()  # the names of any that are pieces of a formula's spline
    # A formula sees the user's own types, so these name the columns that were true or false, and
    # list all the levels of those that were ordered.
    booleans: tuple[str, ...] = ()
    orders: tuple[tuple[str, tuple[str, ...]], ...] = ()
    normal_form: Literal["NFC", "NFKC"] = "NFC"  # the form of Unicode that the levels are in

    def sources(self) -> list[tuple[str, str]]:
        """Give each coded column's own column, and its reference level or else nothing."""
        found = []
        for column, levels in zip(self.columns, self.levels, strict=True):
            if levels is None:
                found.append((column_name(column), ""))
            else:
                found += [(column_name(column), levels[0])] * (len(levels) - 1)
        return found

    def apply(self, table: Table, rows: Positions, *, lenient: bool = False) -> Floats:
        """Code the same columns of another table.

        With `lenient`, a category that `fit` never saw counts as the average of the others.
        """
        blocks = [np.empty((len(rows), 0))]
        for column, levels in zip(self.columns, self.levels, strict=True):
            position = find_column("fit", column, table)
            values, _ = _read(table, position, rows)
            if levels is not None and values.dtype == object:
                codes, labels = pd.factorize(values)
                values = pd.Index(labels).str.normalize(self.normal_form).to_numpy(object)[codes]
            blocks.append(_code(table.label(position), values, levels, lenient))
        return np.column_stack(blocks)


class CodedColumns(NamedTuple):
    """Some rows' numeric matrix, and the coding that made it."""

    coding: Coding
    values: Floats
    concerns: tuple[Concern, ...] = ()


class Coefficient(NamedTuple):
    """What one column of a model stands for."""

    name: str
    term: str  # it is tested together with the others of its term
    reference: str  # the level that it is set against, or ""
    sources: tuple[str, ...]  # the user's columns that it is made of
    is_curve: bool = False  # whether it is part of a spline, and means nothing alone


class Indicator(NamedTuple):
    """A numeric column, or one level of a column of categories as 0 or 1."""

    column: str
    level: str | None
    values: Floats

    @property
    def name(self) -> str:
        """Its name among the coded columns."""
        return self.column if self.level is None else f"{self.column}={self.level}"


def by_column(coded: CodedColumns) -> Iterator[tuple[str, tuple[str, ...] | None, Array]]:
    """Yield each column's name, its levels if it has any, and its numbers or its levels' places."""
    position = 0
    for column, levels in zip(coded.coding.columns, coded.coding.levels, strict=True):
        if levels is None:
            yield column_name(column), None, coded.values[:, position]
            position += 1
            continue
        dummies = coded.values[:, position : position + len(levels) - 1]
        places = np.nan_to_num(dummies @ np.arange(1, len(levels)), nan=-1)  # -1 is a gap
        yield column_name(column), levels, places.astype(np.intp)
        position += len(levels) - 1


def indicators(coded: CodedColumns) -> Iterator[Indicator]:
    """Yield each numeric column, and every level of the others, the first included."""
    position = 0
    for column, levels in zip(coded.coding.columns, coded.coding.levels, strict=True):
        name = column_name(column)
        if levels is None:
            yield Indicator(name, None, coded.values[:, position])
            position += 1
            continue
        dummies = coded.values[:, position : position + len(levels) - 1]
        yield Indicator(name, levels[0], 1 - dummies.sum(axis=1))
        for level, values in zip(levels[1:], dummies.T, strict=True):
            yield Indicator(name, level, values)
        position += len(levels) - 1


def column_name(column: str | int) -> str:
    """Name a coding's column, as scikit-learn does where it has only a position."""
    return column if isinstance(column, str) else f"x{column}"


def code_columns(
    table: Table, positions: Sequence[int], rows: Positions, *, declared_order: bool = False
) -> CodedColumns:
    """Learn the coding of some columns from the given rows, and apply it.

    Categories are sorted, unless `declared_order` asks for the order of a categorical dtype.
    """
    all_levels = []
    names = []
    blocks = [np.empty((len(rows), 0))]
    concerns = []
    booleans = []
    orders = []
    for position in positions:
        label = table.label(position)
        if is_boolean(table.native(position)):
            booleans.append(label)
        values, declared = _read(table, position, rows)
        levels = _find_levels(label, values, declared) if values.dtype == object else None
        if levels is not None and declared and declared_order:
            levels = _in_declared_order(levels, table.native(position))
        if levels is not None and is_ordered(table.native(position)):
            orders.append((label, _all_declared(levels, table.native(position))))
        if levels is None:
            concerns += code_concerns(label, values)
            names.append(label)
        else:
            concerns += level_concerns(label, values, declared)
            names += [f"{label}={level}" for level in levels[1:]]
        all_levels.append(levels)
        blocks.append(_code(label, values, levels))
    unique = table.names is not None and len(set(table.names)) == table.n_columns
    columns = tuple(table.label(position) if unique else position for position in positions)
    coding = Coding(columns, tuple(all_levels), tuple(names), (), tuple(booleans), tuple(orders))
    return CodedColumns(coding, np.column_stack(blocks), tuple(concerns))


def join_columns(parts: Sequence[CodedColumns]) -> CodedColumns:
    """Put coded columns of the same rows side by side."""
    coding = Coding(
        columns=tuple(column for part in parts for column in part.coding.columns),
        levels=tuple(levels for part in parts for levels in part.coding.levels),
        names=tuple(name for part in parts for name in part.coding.names),
        curves=tuple(name for part in parts for name in part.coding.curves),
        booleans=tuple(name for part in parts for name in part.coding.booleans),
        orders=tuple(order for part in parts for order in part.coding.orders),
    )
    concerns = tuple(concern for part in parts for concern in part.concerns)
    return CodedColumns(coding, np.column_stack([part.values for part in parts]), concerns)


def add_columns(
    coded: CodedColumns, columns: Mapping[str, Floats], curves: Sequence[str] = ()
) -> CodedColumns:
    """Append those of some named columns that are no combination of the ones before them."""
    n_held = coded.values.shape[1]
    together = np.column_stack([coded.values, *columns.values()])
    new = [place for place in independent_columns(together).tolist() if place >= n_held]
    if not new:
        return coded
    all_names = [*coded.coding.names, *columns]
    names = tuple(all_names[place] for place in new)
    added = CodedColumns(
        Coding(names, (None,) * len(names), names, tuple(curves)), together[:, new]
    )
    return join_columns([coded, added])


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
    values, declared = table.column(position, rows)
    if values.dtype.kind in "mM":
        raise TypeError(
            f"The column {label!r} holds dates or durations. Turn it into numbers, such as "
            "calendar years."
        )

    def locate(flagged: Flags) -> str:
        return describe_rows(np.bincount(rows[flagged]) > 0)

    missing = pd.isna(values) if values.dtype == object else np.isnan(values)
    if values.dtype == object or declared:
        values = _clean_labels(values)
        missing |= values == ""
    if missing.any():
        raise ValueError(
            f"The column {label!r} is missing (NaN) in {locate(missing)}. Pass impute(X, y) to the "
            "analysis in place of X, or give the column no role. Dropping those rows from X and y "
            "(dropna in pandas, drop_nulls in polars) assumes that who has a gap has nothing to do "
            "with their entry, their event or their other columns."
        )
    if values.dtype != object:
        values = values.astype(np.float64, copy=False)
        if np.isinf(values).any():
            raise ValueError(
                f"The column {label!r} is infinite in {locate(np.isinf(values))}. Correct or "
                "remove those rows."
            )
    return values, declared


def _clean_labels(values: Array) -> Array:
    """Spell each value as a clean label."""
    # Each distinct text is cleaned once. Other values are not, since 1 and True would merge.
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        places, distinct = pd.factorize(values)
        return np.array([clean_text(text) for text in distinct], dtype=object)[places]
    return np.array([clean_text(value) for value in values], dtype=object)


def _find_levels(label: str, values: Array, declared: bool) -> tuple[str, ...]:
    counts = pd.Series(values).value_counts()
    levels = sorted(counts.index)
    if _numbers_as_text(counts, declared):
        if declared:
            codes = "give them labels that are not numbers"
        else:
            codes = "make the column categorical"
        raise ValueError(
            f"The column {label!r} holds numbers as text, such as {describe_text(values)} If the "
            f"numbers are codes, {codes}; if identifiers, give it no role."
        )
    if len(levels) > _MAX_LEVELS or len(levels) > max(10, len(values) / 2):
        raise ValueError(
            f"The column {label!r} has {len(levels)} different values ({preview(levels, 3)}), so "
            "it looks like an identifier or free text. Give it no role, or merge its values into "
            "a few categories."
        )
    return tuple(levels)


def _in_declared_order(levels: tuple[str, ...], column: object) -> tuple[str, ...]:
    categories = category_order(column)
    # Whole numbers are read as floats if the column has missing values.
    spellings = zip(categories, to_array(np.array(categories, dtype=object)), strict=True)
    places = {clean_text(text): place for place, pair in enumerate(spellings) for text in pair}
    return tuple(sorted(levels, key=lambda level: places.get(level, 0)))


def _all_declared(levels: tuple[str, ...], column: object) -> tuple[str, ...]:
    """List every declared level in order, spelling those that occur as `levels` does."""
    categories = category_order(column)
    as_read = map(clean_text, to_array(np.array(categories, dtype=object)))
    return tuple(
        read if read in levels else clean_text(category)
        for category, read in zip(categories, as_read, strict=True)
    )


def _numbers_as_text(counts: "pd.Series[int]", declared: bool) -> bool:
    """Say whether a column's labels, which index their counts, are really numbers."""
    numeric = counts.index.str.fullmatch(r"[-+]?[\d.,'\s]*\d[\d.,]*([eE][-+]?\d+)?\s*%?")
    # A label such as "3+" or "2b" belongs with categories. One such as "Refused" does not.
    words = ~counts.index.str.contains(r"\d")
    strays = words.any() and numeric.sum() > 1 and counts[numeric].sum() > counts.sum() / 2
    return bool(strays or (not declared and numeric.mean() > 0.5))


def _code(
    label: str, values: Array, levels: tuple[str, ...] | None, lenient: bool = False
) -> Floats:
    if levels is None:
        if values.dtype == object:
            raise ValueError(f"The column {label!r} held numbers in `fit`. Pass numbers here too.")
        return values[:, None]
    codes = pd.Index(levels).get_indexer(pd.Index(values))
    if (codes < 0).any():
        codes[codes < 0] = _match_as_numbers(levels, values[codes < 0])
    if (codes < 0).any() and not lenient:
        raise ValueError(
            f"The column {label!r} has categories that `fit` never saw: "
            f"{preview(sorted(set(values[codes < 0].tolist())))}. Merge rare categories, or put "
            "OneHotEncoder(handle_unknown='ignore') in a Pipeline."
        )
    dummies = codes[:, None] == np.arange(1, len(levels))
    return np.where(codes[:, None] < 0, 1 / len(levels), dummies)


def _match_as_numbers(levels: tuple[str, ...], values: Array) -> Positions:
    """Find the level "2" for the number 2 or the text "2.0"; -1 if there is not exactly one."""
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
    unambiguous = numbers.dropna().drop_duplicates(keep=False)
    places = pd.Series(unambiguous.index, index=unambiguous.to_numpy(dtype=float))
    wanted = pd.to_numeric(pd.Series(values), errors="coerce").astype(float)
    return wanted.map(places).fillna(-1).to_numpy(dtype=np.intp)
