"""Which values were missing, and what became of them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._data.coding import column_name
from ..._data.roles import select_columns
from ..._data.table import Table
from ..._imputation.imputations import find_missing
from ..._inference.analysis import AnyEstimand
from ..._inference.columns import in_given_units, unprefixed
from ..._inference.difference import Difference
from ..._regression.hazard_ratio import HazardRatio
from ..._utils.validation import join_words
from ..format_table import format_table
from .brief import REFUSALS, Brief
from .page import Part


class Gaps(NamedTuple):
    """The numbers of missing values among those analysed, by their columns' names."""

    filled: dict[str, int]  # by a pipeline's steps
    left: dict[str, int]
    is_traced: bool  # false if a pipeline was given gaps, and made columns of unknown origin


def find_gaps(brief: Brief, described: list[Any]) -> Gaps:
    """Look at each column that the report reads, as it was given and as the estimator got it."""
    given = brief.request.own_columns
    reached = brief.fitted.table
    assert reached is not None
    rows = brief.fitted.sample.cohort.rows

    def count(table: Table, place: int) -> int:
        return int(np.count_nonzero(find_missing(table.column(place, rows)[0])))

    n_missing = {given.label(place): count(given, place) for place in range(given.n_columns)}
    named = {*map(column_name, described), *_named_columns(brief, reached)}
    filled = {}
    is_traced = True
    if brief.fitted.transformers and any(n_missing.values()):
        for place in range(reached.n_columns):
            if {reached.label(place), unprefixed(reached.label(place), given)} & named:
                table, origin = in_given_units(given, reached, place, rows)
                name = unprefixed(table.label(origin), given)
                named = (named - {reached.label(place)}) | {name}
                if table is reached and (reached.names is None or name not in n_missing):
                    is_traced = False
                elif n_missing[name] and not count(reached, place):
                    filled[name] = n_missing[name]
    left = {name: n for name, n in n_missing.items() if n and name in named and name not in filled}
    return Gaps(filled, left, is_traced)


def _named_columns(brief: Brief, reached: Table) -> Iterator[str]:
    """Yield the columns that the analysis names, even for an estimand that they have stopped."""
    for role in brief.fitted.problem.columns:
        yield from map(column_name, role.coding.columns)
    for estimand in brief.estimands.values():
        with suppress(*REFUSALS):  # its own part says why
            yield from _columns_of(brief, estimand, reached)


def _columns_of(brief: Brief, estimand: AnyEstimand, reached: Table) -> Iterator[str]:
    given = brief.request.own_columns
    if isinstance(estimand, Difference):
        yield from brief.request.named_columns(estimand.by)
        yield from map(given.label, select_columns("adjust", estimand.adjust, given))
    if not isinstance(estimand, HazardRatio):
        return
    names = list(map(reached.label, range(reached.n_columns)))
    if estimand.formula is not None:
        from ..._data.formula.parsing import columns_used

        yield from columns_used(estimand.formula, names)
    elif estimand.predictors is not None:
        yield from map(reached.label, select_columns("predictors", estimand.predictors, reached))
    elif not brief.fitted.problem.has_bridge:
        yield from names
    yield from map(given.label, select_columns("stratify", estimand.stratify, given))


def list_counts(brief: Brief, counts: dict[str, int]) -> str:
    """Write some columns, each with its number of missing values."""
    return join_words([f"{brief.words.column(name)} ({n:,})" for name, n in counts.items()])


def missing_part(brief: Brief, gaps: Gaps) -> Part:
    """Say what was imputed, what was filled in, and which columns still have gaps."""
    said = []
    if gaps.filled:
        said.append(
            f"Missing values in {list_counts(brief, gaps.filled)} were filled in once, before the "
            "fit. The intervals take them as known."
        )
    if not gaps.is_traced:
        said.append(
            "The table that was given has missing values, which the transformations before the fit "
            "may have filled in."
        )
    if gaps.left:
        said.append(
            f"Values are missing in {list_counts(brief, gaps.left)}. No row was left out for that."
        )
    imputations = brief.request.imputations
    if imputations is None:
        return Part(
            "Missing values", said or ["No value is missing in the columns of this report."]
        )
    said.append(f"The results pool {len(imputations)} imputations of the values below.")
    table = format_table(imputations)
    table["Column"] = table["Column"].map(brief.words.column)
    return Part("Missing values", said, table)
