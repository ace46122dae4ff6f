"""Table 1, and the missing values."""

import functools
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._data.roles import select_columns
from ..._inference.analysis import AnyEstimand
from ..._inference.difference import Difference
from ..._regression.hazard_ratio import HazardRatio, read_model
from ..._utils.concerns import gathering
from ..._utils.validation import join_words
from ..describe_population import run_describe_population
from ..format_table import baseline_table, format_table
from .brief import REFUSALS, Brief
from .page import Part


def missing_part(brief: Brief, columns: list[Any]) -> Part:
    """Say what was imputed, or else which columns have gaps."""
    imputations = brief.request.imputations
    if imputations is not None:
        said = f"The results pool {len(imputations)} imputations of these values."
        table = format_table(imputations)
        table["Column"] = table["Column"].map(brief.words.column)
        return Part("Missing values", [said], table)
    given = brief.request.own_columns
    n_missing = {
        given.label(place): np.count_nonzero(pd.isna(given.native(place)))
        for place in range(given.n_columns)
        if place in columns or given.label(place) in columns
    }
    gappy = [
        f"{brief.words.column(name)} ({count:,})" for name, count in n_missing.items() if count
    ]
    if not gappy:
        return Part("Missing values", ["No value is missing in the columns of this report."])
    said = f"Values are missing in {join_words(gappy)}. No row was left out for that."
    return Part("Missing values", [said])


def baseline_part(brief: Brief, columns: list[Any]) -> Part:
    """Make Table 1, with the sample's figures alone if the population's cannot be had."""
    if not columns:
        return Part("Table 1", ["The analysis names no column to describe."])
    notes = []
    # The entry model describes no population, which is no news to the reader.
    variants = [
        one
        for one in reversed(brief.methods)
        if brief.fitted.fit.why_not_describing is None or one != "fitted"
    ]
    for variant in variants:
        try:
            with brief.noting("Table 1", variant):
                figures = run_describe_population(brief.grouped, brief.methods[variant], columns)
        except REFUSALS as error:
            is_last = variant == variants[-1]
            notes.append(brief.why_not("It" if is_last else "The population's figures", error))
            continue
        if variant == "fitted" and brief.fitted.problem.has_bridge:
            brief.record.has_population_table = True
            notes.append(
                "The population is everyone who was event-free at the start, including those who "
                "never entered. An empty cell is one that this estimator cannot give."
            )
        if brief.request.sample_weight is not None:
            notes.append(
                "Counts are unweighted. Percentages, means and SDs use the sampling weights."
            )
        return Part("Table 1", table=_captioned(brief, figures), notes=notes, style="wide")
    return Part("Table 1", notes[-1:])


def _captioned(brief: Brief, figures: pd.DataFrame) -> pd.DataFrame:
    words = brief.words

    def name_row(column: str, level: str, is_share: bool) -> str:
        if level:
            return f"{words.column(column)}: {words.level(column, level)}"
        if is_share and words.level(column, 1) != "1":
            return f"{words.column(column)}: {words.level(column, 1)}"
        return words.column(column)

    return baseline_table(figures, None, name_row, functools.partial(words.group, brief.grouped))


def described_columns(brief: Brief) -> list[Any]:
    """List the user's `columns`, or else those that the analysis names. Others may be private."""
    table = brief.request.own_columns
    if brief.columns is not None:
        places = select_columns("columns", brief.columns, table)
        return [table.label(place) if table.names else place for place in places]
    roles = brief.fitted.problem.columns
    named = [column for role in reversed(roles) for column in role.coding.columns]
    for estimand in brief.estimands.values():
        # An estimand that cannot be read says why under its own heading.
        with suppress(*REFUSALS), gathering():
            named += _columns_of(brief, estimand)
    grouping = brief.request.named_columns(brief.grouped.by)
    return [column for column in dict.fromkeys(named) if column not in grouping]


def _columns_of(brief: Brief, estimand: AnyEstimand) -> list[Any]:
    if isinstance(estimand, HazardRatio):
        model = read_model(brief.request, brief.fitted, estimand)
        return list(model.coded.coding.columns)
    if not isinstance(estimand, Difference):
        return []
    table = brief.request.own_columns
    places = select_columns("adjust", estimand.adjust, table)
    adjusted = [table.label(place) if table.names else place for place in places]
    return [*brief.request.named_columns(estimand.by), *adjusted]
