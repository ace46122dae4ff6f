"""The groups that `by` defines."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.concerns import Concern
from .._utils.typing import Positions
from .._utils.validation import preview
from .cohort import Cohort
from .labels import (
    Labels,
    code_labels,
    label_text,
    label_values,
    lookalike_concerns,
    require_labels,
    stray_concerns,
)
from .table import category_order, has_chosen_order, is_categorical

# Beyond this many values, a column defines groups only if each value has many rows.
_FEW_GROUPS = 60
_FEW_NUMERIC_GROUPS = 20
_MANY_ROWS = 20


class Groups(NamedTuple):
    """Each group's rows in the cohort, by its name."""

    rows: dict[str, Positions]
    have_chosen_order: bool  # false if they were only sorted, or cross several columns
    concerns: list[Concern]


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
