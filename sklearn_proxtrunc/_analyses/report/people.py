"""Who was analysed, and their curves."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._data.cohort import read_weights
from ..._data.labels import label_text, list_causes
from ..._data.roles import select_columns
from ..._displays.canvas import shown_groups
from ..._inference.analysis import AnyEstimand
from ..._inference.difference import Difference
from ..._regression.hazard_ratio import HazardRatio, read_model
from ..._utils.concerns import gathering
from ..._utils.typing import Floats
from ..._utils.validation import join_words
from ..describe_population import run_describe_population
from ..format_table import format_table
from ..plot_survival import estimate_curves
from .brief import REFUSALS, Brief, why_not
from .page import Part, draw

_N_CURVE_TIMES = 9  # the start, and the eight horizons that one sweep can solve
_SMALL_TABLE = 30_000  # values, up to which a figure can afford its usual times
_FOLLOWED_SHARE = 0.95  # of each group's exits come before its curve ends


def rows_part(brief: Brief) -> Part:
    """Count the rows that were given, and those that each step left out."""
    request = brief.request
    sample = brief.fitted.sample
    n_given = request.cohort.n_input
    n_weighted = np.count_nonzero(read_weights(request.sample_weight, n_given))
    left_out = {
        "Left out: a sampling weight of 0": n_given - n_weighted,
        "Left out: no follow-up, as the exit equals the entry": n_weighted - len(request.cohort),
        f"Left out: gone within {sample.entry_lag:g} of entry": sample.n_gone_in_lag,
        f"Left out: gone before the start, at {sample.origin:g}": (
            len(request.cohort) - sample.n_gone_in_lag - len(sample.cohort)
        ),
    }
    counts = {
        "Rows given": n_given,
        **{reason: count for reason, count in left_out.items() if count},
        "Analysed": len(sample.cohort),
        "With an event": sample.cohort.event.sum(),
    }
    if list_causes(sample.enrolled):
        causes = sample.causes
        codes = causes.codes[sample.kept]
        for code, cause in enumerate(causes.labels):
            counts[f"Of the cause {label_text(cause)}"] = np.count_nonzero(codes == code)
    cells = [f"{count:,}" for count in counts.values()]
    return Part("Subjects", table=pd.DataFrame({"Rows": list(counts), "Number": cells}))


def missing_part(brief: Brief, columns: list[Any]) -> Part:
    """Say what was imputed, or else which columns have gaps."""
    imputations = brief.request.imputations
    if imputations is not None:
        said = f"The results pool {len(imputations)} imputations of these values."
        return Part("Missing values", [said], format_table(imputations))
    table = brief.request.own_columns
    n_missing = {
        table.label(place): np.count_nonzero(pd.isna(table.native(place)))
        for place in range(table.n_columns)
        if place in columns or table.label(place) in columns
    }
    gappy = [f"{name} ({count:,})" for name, count in n_missing.items() if count]
    if not gappy:
        return Part("Missing values", ["No value is missing in the columns of this report."])
    said = f"Values are missing in {join_words(gappy)}. No row was left out for that."
    return Part("Missing values", [said])


def baseline_part(brief: Brief, columns: list[Any]) -> Part:
    """Make Table 1, with the sample's figures alone if the population's cannot be had."""
    if not columns:
        return Part("Table 1", ["The analysis names no column to describe."])
    notes = []
    if brief.grouped.named_groups:
        notes.append(f"The groups are those of {brief.grouped.named_groups}.")
    try:
        table = _describe(brief, brief.estimator, columns)
    except REFUSALS as error:
        notes.append(why_not("The population's figures", error))
        try:
            return Part("Table 1", table=_describe(brief, brief.usual, columns), notes=notes)
        except REFUSALS:
            return Part("Table 1", [why_not("It", error)])
    if brief.fitted.problem.has_bridge:
        notes.append(
            "The population is everyone who was event-free at the start, including those who never "
            "entered. An empty cell is one that this estimator cannot give."
        )
    return Part("Table 1", table=table, notes=notes, style="wide")


def _describe(brief: Brief, estimator: Any, columns: list[Any]) -> pd.DataFrame:
    figures = run_describe_population(brief.grouped, estimator, columns)
    if "group" in figures:
        figures["group"] = shown_groups(figures["group"])
    return format_table(figures)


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


def curves_part(brief: Brief, cause: Hashable = None) -> Part:
    """Draw survival, or one cause's incidence, by group or else beside the usual curve."""
    heading = "Survival" if cause is None else f"Cumulative incidence of the cause {cause}"
    # Groups keep the names that they have in the other parts.
    estimators = {brief.name if brief.grouped.by is None else None: brief.estimator}
    if brief.grouped.by is None and not brief.is_usual:
        estimators[brief.title("product_limit")] = brief.usual

    def plot(ax: Any) -> None:
        curves, _ = estimate_curves(brief.grouped, estimators, _curve_times(brief), cause)
        curves.display(0.95, simultaneous=False).plot(ax)

    n_groups = 1 if brief.grouped.by is None else len(brief.grouped.group_rows)
    try:
        picture = draw(plot, f"{heading} over time, with the numbers at risk", 4.6 + 0.2 * n_groups)
    except REFUSALS as error:
        return Part(heading, [why_not("The curves", error)])
    return Part(heading, picture=picture)


def _curve_times(brief: Brief) -> Floats | None:
    """Choose only a few times for a large cohort, since a bridge solves each one anew."""
    problem = brief.fitted.problem
    is_small = len(problem.sample.cohort) * (1 + problem.columns.width) <= _SMALL_TABLE
    if is_small or not problem.has_bridge or problem.fits_each_horizon:
        return None
    cohort = brief.request.cohort
    groups = [slice(None)] if brief.grouped.by is None else brief.grouped.group_rows.values()
    start = max(brief.fitted.sample.origin, *(cohort.entry[rows].min() for rows in groups))
    end = min(np.quantile(cohort.time[rows], _FOLLOWED_SHARE) for rows in groups)
    return np.linspace(start, end, _N_CURVE_TIMES) if start < end else None
