"""Table 1."""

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
from ..describe_population import run_describe_population
from ..format_table import baseline_table
from .brief import REFUSALS, Brief
from .page import Part
from .wording import MIN_PEOPLE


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
            notes.append(brief.why_not("Table 1" if is_last else "The population's figures", error))
            continue
        if variant == "fitted" and brief.fitted.problem.has_bridge:
            brief.record.has_population_table = True
            notes.append(
                "The population is everyone who was event-free at the start, including those who "
                "never entered. Its cell is empty where this estimator cannot give it."
            )
        if brief.request.sample_weight is not None:
            notes.append(
                "Counts are unweighted. Percentages, means and SDs use the sampling weights."
            )
        if (is_few := _are_of_few(figures)).any():
            notes.append(f"A figure that rests on fewer than {MIN_PEOPLE} subjects is left empty.")
        table = _captioned(brief, _emptied(figures, is_few))
        return Part("Table 1", table=table, notes=[" ".join(notes)] if notes else [], style="wide")
    return Part("Table 1", notes[-1:])


def _are_of_few(figures: pd.DataFrame) -> "pd.Series[bool]":
    """Flag the means of a few people, and the shares that count a few."""
    counts = figures["n"].between(1, MIN_PEOPLE - 1)
    if "n_ones" in figures:
        counts |= figures["n_ones"].between(1, MIN_PEOPLE - 1)
    return counts


def _emptied(figures: pd.DataFrame, is_few: "pd.Series[bool]") -> pd.DataFrame:
    """Take out those figures, the differences that would give them away, and idle marks."""
    figures = figures.copy()
    figures.loc[is_few, ["sample", "sd", "population", "population_sd"]] = np.nan
    in_any_group = is_few.groupby([figures["column"], figures["level"]]).transform("any")
    figures.loc[in_any_group, figures.filter(like="std_difference").columns] = np.nan
    figures.loc[figures["population"].isna(), "warning"] = ""
    return figures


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
