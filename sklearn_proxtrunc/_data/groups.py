"""The groups that `by` defines, and the levels of `stratify`."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.concerns import Concern
from .._utils.typing import Flags, Positions
from .._utils.validation import count_of, preview
from .coding import column_name
from .cohort import Cohort
from .labels import (
    Labels,
    canonical,
    code_labels,
    label_text,
    label_values,
    lookalike_concerns,
    require_labels,
    stray_concerns,
)
from .roles import Role, find_column, select_columns
from .table import Table, category_order, has_chosen_order, is_categorical

# Beyond this many values, a column defines groups only if each value has many rows.
_FEW_GROUPS = 60
_FEW_NUMERIC_GROUPS = 20
_MANY_ROWS = 20
_FEW_FRACTIONS = 20  # a column with more values than this, not all whole, is a measurement


class Groups(NamedTuple):
    """Each group's rows in the cohort, by its name."""

    rows: dict[str, Positions]
    have_chosen_order: bool  # false if they were only sorted, or cross several columns
    concerns: list[Concern]
    name: str = ""  # of their column or columns


def read_groups(columns: Sequence[Any], cohort: Cohort) -> Groups:
    """Cross some columns. Groups keep their categorical order, or are sorted."""
    concerns = []
    places = []
    names_by_column = []
    for column in columns:
        labels = code_labels(label_values("by", column, cohort)[cohort.rows])
        require_labels("by", labels, cohort.rows)
        order = _order(labels, column)
        concerns += lookalike_concerns("by", labels) + stray_concerns("by", labels)
        places.append(np.argsort(order)[labels.codes])
        names_by_column.append([labels.names[code] for code in order])

    shape = tuple(map(len, names_by_column))
    cells = np.ravel_multi_index(tuple(places), shape)
    by_cell = np.argsort(cells, kind="stable")
    present, starts = np.unique(cells[by_cell], return_index=True)
    found = [
        tuple(names[place] for names, place in zip(names_by_column, cell, strict=True))
        for cell in zip(*np.unravel_index(present, shape), strict=True)
    ]
    texts = list(map(label_text, found))
    if len(set(texts)) < len(texts):
        clashing = [
            label for label, text in zip(found, texts, strict=True) if texts.count(text) > 1
        ]
        shown = [label[0] if len(label) == 1 else label for label in clashing]
        raise ValueError(
            f"`by` has different labels that print alike: {preview(shown)}. Give them one type."
        )
    if len(texts) < 2:
        raise ValueError(f"`by` puts all rows in one group, {texts[0]!r}. At least two are needed.")
    rows = dict(zip(texts, np.split(by_cell, starts[1:]), strict=True))
    return Groups(rows, len(columns) == 1 and has_chosen_order(columns[0]), concerns)


def _order(labels: Labels, column: Any) -> list[int]:
    """Sort one column's codes, after making sure that it can define groups."""
    names = labels.names
    numeric = not is_categorical(column) and all(isinstance(name, numbers.Real) for name in names)
    sizes = np.bincount(labels.codes)
    if numeric:
        # A measurement has fractions, or thin tails. Numbered sites have neither.
        whole = all(float(name).is_integer() for name in names)
        plausible = len(names) <= _FEW_NUMERIC_GROUPS or (whole and sizes.min() >= _MANY_ROWS)
    else:
        plausible = len(names) <= _FEW_GROUPS or np.median(sizes) >= _MANY_ROWS
    if not plausible:
        raise ValueError(
            f"`by` has {len(names):,} different values ({preview(names, 3)}), so it looks "
            "continuous, or like an identifier. Cut it into a few groups, as with pandas.qcut, "
            "and pass those as categories."
        )
    if numeric:
        return sorted(range(len(names)), key=names.__getitem__)
    declared = {label_text(name): place for place, name in enumerate(category_order(column))}
    texts = list(map(label_text, names))
    return sorted(range(len(names)), key=lambda code: (declared.get(texts[code], 0), texts[code]))


class Strata(NamedTuple):
    """Some columns, and the combinations of their labels that were seen."""

    columns: tuple[str | int, ...]
    labels: tuple[tuple[object, ...], ...]

    @property
    def names(self) -> list[str]:
        """Each stratum's name, such as "site=north"."""
        columns = list(map(column_name, self.columns))
        return [
            ", ".join(
                f"{column}={label_text(part)}" for column, part in zip(columns, label, strict=True)
            )
            for label in self.labels
        ]

    def locate(self, table: Table) -> Positions:
        """Find the stratum of each row of another table."""
        positions = [find_column("stratify", column, table) for column in self.columns]
        found, codes, _ = _cross(table, positions, np.arange(table.n_rows))
        return self.find(found)[codes]

    def find(self, labels: Sequence[tuple[object, ...]]) -> Positions:
        """Find the place of each of some labels, and refuse one that is not known."""
        places = {_key(label): place for place, label in enumerate(self.labels)}
        unseen = [label for label in labels if _key(label) not in places]
        if unseen:
            raise ValueError(
                f"`fit` never saw {preview(Strata(self.columns, tuple(unseen)).names)}, so there "
                "is no baseline hazard for those rows. Leave them out, or merge rare levels."
            )
        return np.array([places[_key(label)] for label in labels])


class Stratified(NamedTuple):
    """Some rows' strata."""

    strata: Strata
    codes: Positions
    concerns: list[Concern]

    def idle_concerns(self, events: Flags) -> list[Concern]:
        """Object to strata with no events, whose rows then count for nothing."""
        is_idle = np.bincount(self.codes, events) == 0
        if not is_idle.any():
            return []
        names = np.array(self.strata.names, dtype=object)[is_idle].tolist()
        message = (
            f"There is no event in the strata {preview(names)}, so their "
            f"{count_of(int(is_idle[self.codes].sum()), 'subject')} add nothing to the analysis. "
            "Check the labels, or merge those levels of `stratify` with others."
        )
        return [Concern(UserWarning, message, "idle strata")]


def read_strata(selection: Role, table: Table, rows: Positions) -> Stratified | None:
    """Cross the columns that `stratify` names, for some of the user's rows."""
    positions = [] if selection is None else select_columns("stratify", selection, table)
    if not positions:
        return None
    found, codes, concerns = _cross(table, positions, rows)
    for position, labels in zip(positions, zip(*found, strict=True), strict=True):
        has_fractions = any(isinstance(one, numbers.Real) and one % 1 for one in labels)
        if has_fractions and len(set(labels)) > _FEW_FRACTIONS:
            raise ValueError(
                f"`stratify` names {table.label(position)!r}, which looks continuous. Cut it into "
                "a few bands, as with pandas.qcut, or make it a predictor."
            )
    columns = tuple(table.label(place) if table.names else place for place in positions)
    return Stratified(Strata(columns, tuple(found)), codes, concerns)


def _key(label: tuple[object, ...]) -> tuple[object, ...]:
    return tuple(map(canonical, label))


def _cross(
    table: Table, positions: list[int], rows: Positions
) -> tuple[list[tuple[object, ...]], Positions, list[Concern]]:
    """Return the combinations of labels that occur, and each row's place among them."""
    by_column = []
    concerns = []
    for position in positions:
        labels = code_labels(label_values("stratify", table.native(position))[table.locate(rows)])
        require_labels("stratify", labels, rows)
        concerns += lookalike_concerns("stratify", labels)
        by_column.append(labels)
    shape = [len(labels.names) for labels in by_column]
    cells = np.ravel_multi_index([labels.codes for labels in by_column], shape)
    _, first_rows, codes = np.unique(cells, return_index=True, return_inverse=True)
    found = [tuple(labels.names[labels.codes[row]] for labels in by_column) for row in first_rows]
    return found, codes, concerns
