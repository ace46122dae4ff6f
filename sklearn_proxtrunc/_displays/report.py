"""Results that print as a heading, a table and notes, in a terminal or a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from .._utils.validation import distinct_texts

_WIDTH = 88

_EXACT_COLUMNS = ("time", "horizon", "q", "factor", "conditional_on")  # given, not estimated
_STYLE: dict[str, Any] = {
    "index": False,
    "max_rows": 60,
    "float_format": "{:.4f}".format,
}


def wrap(paragraph: str) -> str:
    """Break a paragraph into lines that fit a terminal; a leading newline sets it apart."""
    gap = "\n" if paragraph.startswith("\n") else ""
    return gap + textwrap.fill(paragraph.strip(), _WIDTH)


def _style(table: pd.DataFrame) -> dict[str, Any]:
    exact = [name for name in _EXACT_COLUMNS if name in table]
    return _STYLE | {"formatters": {name: distinct_texts(table[name]).get for name in exact}}


class Report(ABC):
    """A result with a readable text and HTML form."""

    @abstractmethod
    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the heading, the table and the notes below it."""

    def _appendix(self) -> tuple[str, pd.DataFrame] | None:
        """Return the heading and the table of anything that follows the notes."""
        return None

    def __repr__(self) -> str:
        heading, table, notes = self._report()
        body = table.to_string(**_style(table))
        lines = [heading, body, *map(wrap, notes)]
        if (appendix := self._appendix()) is not None:
            lines += ["", appendix[0], appendix[1].to_string(**_STYLE)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading, table, notes = self._report()
        first, *rest = (f"<p>{html.escape(text)}</p>" for text in [heading, *notes])
        body = table.to_html(**_style(table))
        if (appendix := self._appendix()) is not None:
            rest += [f"<p>{html.escape(appendix[0])}</p>", appendix[1].to_html(**_STYLE)]
        return "".join([first, body, *rest])
