"""Estimates as a table's cells, with words in the place of figures that would mislead."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ..._displays.forest import has_run_away
from ..._displays.tables import MARK, choose_digits, write_intervals, write_number, write_ranges
from ..._inference.estimates import Estimates
from ..._utils.concerns import gathering
from ..._utils.typing import Flags, Floats
from ..._utils.validation import decimals_for

NOT_ESTIMABLE = "not estimable"
_TOO_WIDE = "too imprecise to show"
_WIDEST_RATIO = 100  # an interval that passes this factor on both sides of 1 says nothing
_LARGEST_IN_FULL = 1e5


def as_table(series: Estimates) -> pd.DataFrame:
    """Tabulate some estimates with their 95% limits."""
    with gathering():
        return pd.DataFrame(series.columns(0.95, "wald", simultaneous=False))


def _limits(table: pd.DataFrame) -> Floats:
    return table[["ci_lower", "ci_upper"]].to_numpy(dtype=np.float64)


def digits_for(all_series: Iterable[Estimates]) -> int:
    """Choose the decimals that suit the narrowest of some intervals. Ratios choose their own."""
    limits = np.vstack([_limits(as_table(series)) for series in all_series])
    return decimals_for(np.diff(limits[np.isfinite(limits).all(axis=1)]).ravel())


def are_early(series: Estimates) -> Flags:
    """Flag the times that come before the start, of which an estimate says nothing."""
    question = series.question
    if question.is_ratio or question.is_quantile:
        return np.zeros(len(question.points), dtype=bool)
    return np.asarray(question.points < series.origin)


def are_too_wide(series: Estimates, table: pd.DataFrame) -> Flags:
    """Flag the intervals that rule out next to nothing."""
    lower, upper = _limits(table).T
    if series.is_ratio:
        return (lower < 1 / _WIDEST_RATIO) & (upper > _WIDEST_RATIO)
    least = -1 if series.contrast else 0
    return series.question.is_probability & (lower <= least) & (upper >= 1)


def write_ratio(ratio: float, digits: int = 2) -> str:
    """Write a ratio, and neither round it to 0 nor spell out a huge one."""
    if 0 < ratio < 10.0**-digits or _LARGEST_IN_FULL <= ratio < np.inf:
        return f"{ratio:.2g}"
    return write_number(ratio, digits)


def _ratio_ranges(table: pd.DataFrame, by_row: list[int]) -> list[str]:
    return [
        "no interval" if np.isnan(pair).any() else " to ".join(write_ratio(x, own) for x in pair)
        for pair, own in zip(_limits(table), by_row, strict=True)
    ]


def _ratio_cells(table: pd.DataFrame) -> list[str]:
    by_row = choose_digits(table, ratios=True)
    ranges = _ratio_ranges(table, by_row)
    cells = []
    for place, ratio in enumerate(table["estimate"]):
        if np.isnan(table["ci_lower"].iloc[place]) and has_run_away(ratio):
            cells.append(NOT_ESTIMABLE)
        else:
            cells.append(f"{write_ratio(ratio, by_row[place])} ({ranges[place]})")
    return cells


def write_cells(series: Estimates, digits: int, withheld: Collection[str] = ()) -> list[str]:
    """Write estimates with their intervals, except for the `withheld` terms."""
    table = as_table(series)
    if series.is_ratio:
        cells = _ratio_cells(table)
    else:
        cells = write_intervals(table.drop(columns="warning"), "estimate", digits, ratios=False)
    if series.question.is_quantile and not series.contrast:
        cells = [cell.replace("infinity", "not reached") for cell in cells]
    shown = np.where(are_too_wide(series, table), _TOO_WIDE, cells)
    marked = [
        cell + MARK if warning else cell
        for cell, warning in zip(shown.tolist(), table["warning"], strict=True)
    ]
    return _without_blanks(series, marked, withheld)


def write_envelope(
    series: Estimates, limits: Floats, digits: int, withheld: Collection[str]
) -> list[str]:
    """Write the `limits` of the envelope around some estimates."""
    table = pd.DataFrame(limits, columns=["ci_lower", "ci_upper"])
    if series.is_ratio:
        cells = _ratio_ranges(table, choose_digits(table, ratios=True))
    else:
        cells = write_ranges(table, digits, ratios=False)
    cells = np.where(are_too_wide(series, table), _TOO_WIDE, cells).tolist()
    if series.question.is_quantile and not series.contrast:
        cells = [cell.replace("infinity", "not reached") for cell in cells]
    return _without_blanks(series, cells, withheld)


def _without_blanks(series: Estimates, cells: list[str], withheld: Collection[str]) -> list[str]:
    return [
        "before the start" if is_early else "too few subjects" if point in withheld else cell
        for cell, point, is_early in zip(
            cells, series.question.points, are_early(series), strict=True
        )
    ]
