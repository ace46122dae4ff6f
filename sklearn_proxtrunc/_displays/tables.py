"""Results as text: in a terminal, in a notebook, or as a journal prints them."""

import html
import textwrap
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import decimals_for, distinct_texts, upper_first
from .forest import has_run_away, term_labels

_WIDTH = 88

_EXACT_COLUMNS = ("time", "horizon", "q", "factor", "conditional_on")  # given, not estimated
_STYLE: dict[str, Any] = {
    "index": False,
    "max_rows": 60,
    "float_format": "{:.4f}".format,
}
MARK = "†"
_SMALLEST_PVALUE = 0.001


_TEXT_LABELS = (
    "scenario",
    "n_samples",
    "estimator",
    "estimand",
    "variant",
    "check",
    "group",
    "term",
)
_NUMBER_LABELS = ("factor", "time", "horizon", "q")


def wrap(paragraph: str, *, hanging: bool = False) -> str:
    """Break a paragraph into lines that fit a terminal; a leading newline sets it apart."""
    gap = "\n" if paragraph.startswith("\n") else ""
    return gap + textwrap.fill(paragraph.strip(), _WIDTH, subsequent_indent="  " * hanging)


def _style(table: pd.DataFrame) -> dict[str, Any]:
    exact = [name for name in _EXACT_COLUMNS if name in table]
    return _STYLE | {"formatters": {name: distinct_texts(table[name]).get for name in exact}}


class Printable(ABC):
    """A result with a readable text and HTML form."""

    @abstractmethod
    def _report(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        """Return the heading, any table and the notes below it."""

    def _appendix(self) -> tuple[str, pd.DataFrame] | None:
        """Return the heading and the table of anything that follows the notes."""
        return None

    def __repr__(self) -> str:
        heading, table, notes = self._report()
        body = [] if table is None else [table.to_string(**_style(table))]
        lines = [heading, *body, *map(wrap, notes)]
        if (appendix := self._appendix()) is not None:
            lines += ["", appendix[0], appendix[1].to_string(**_STYLE)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading, table, notes = self._report()
        first, *rest = (f"<p>{html.escape(text)}</p>" for text in [heading, *notes])
        body = "" if table is None else table.to_html(**_style(table))
        if (appendix := self._appendix()) is not None:
            rest += [f"<p>{html.escape(appendix[0])}</p>", appendix[1].to_html(**_STYLE)]
        return "".join([first, body, *rest])


class JournalTable(ABC):
    """A result that can write its own table for a paper."""

    @abstractmethod
    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        """Return the table as text."""


def journal_table(result: JournalTable, digits: int | None) -> pd.DataFrame:
    """Ask a result for its table."""
    return result._journal_table(digits)


def label_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Write the columns that say what each row is about."""
    labels = {}
    for column in table.columns:
        heading = "Sample size" if column == "n_samples" else upper_first(str(column))
        if column == "term" and "reference" in table:
            labels[heading] = term_labels(table).to_numpy()
        elif column in _TEXT_LABELS:
            labels[heading] = table[column].fillna("").astype(str).to_numpy()
        elif column in _NUMBER_LABELS:
            texts = distinct_texts(table[column].dropna())
            labels[heading] = table[column].map(texts).fillna("").to_numpy()
    return pd.DataFrame(labels, index=range(len(table)))


def write_number(value: float, digits: int) -> str:
    """Round a number, with no minus sign on a zero; NaN is an empty cell."""
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    # A year takes no comma.
    return f"{value:z,.{digits}f}" if abs(value) >= 10_000 else f"{value:z.{digits}f}"


def write_pvalue(pvalue: float) -> str:
    """Give three decimals to a small p-value, and two to any other."""
    if np.isnan(pvalue):
        return ""
    if pvalue < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE}"
    if pvalue > 0.995:
        return ">0.99"
    return f"{pvalue:.3f}" if pvalue < 0.1 else f"{pvalue:.2f}"


def write_share(share: float, digits: int | None) -> str:
    """Write a share as a percentage, with a decimal if it would otherwise round to 0 or 100."""
    if np.isnan(share):
        return ""
    if digits is None:
        digits = int(0 < min(share, 1 - share) < 0.01)
    return f"{100 * share:z.{digits}f}%"


def choose_digits(table: pd.DataFrame, *, ratios: bool) -> list[int]:
    """Choose each row's decimals. Ratios have two, or enough to tell their limits apart."""
    widths = (table["ci_upper"] - table["ci_lower"]).to_numpy()
    if ratios:
        return [max(2, decimals_for([width]) - 1) for width in widths]
    return [decimals_for(widths)] * len(table)


def write_ranges(table: pd.DataFrame, digits: int | None, *, ratios: bool) -> list[str]:
    """Write each row's limits alone, as "0.89 to 2.14"."""
    by_row = choose_digits(table, ratios=ratios) if digits is None else [digits] * len(table)
    limits = table[["ci_lower", "ci_upper"]].to_numpy(dtype=np.float64)
    return [
        "no interval" if np.isnan(pair).any() else " to ".join(write_number(x, own) for x in pair)
        for pair, own in zip(limits, by_row, strict=True)
    ]


def write_intervals(
    table: pd.DataFrame, estimate: str, digits: int | None, *, ratios: bool
) -> list[str]:
    """Write each row as "1.38 (0.89 to 2.14)", with a mark if it carries a warning."""
    by_row = choose_digits(table, ratios=ratios) if digits is None else [digits] * len(table)
    warnings = table["warning"] if "warning" in table else [""] * len(table)
    values = table[estimate].to_numpy(dtype=np.float64)
    has_interval = table[["ci_lower", "ci_upper"]].notna().all(axis=1).to_numpy()
    ranges = write_ranges(table, digits, ratios=ratios)
    cells = []
    for place, warning in enumerate(warnings):
        cell = f"{write_number(values[place], by_row[place])} ({ranges[place]})"
        if ratios and not has_interval[place] and has_run_away(values[place]):
            cell = "not estimable"
        cells.append(cell + MARK if warning else cell)
    return cells
