"""Results that print as a heading, a table and notes, in a terminal or a notebook."""

import html
from abc import ABC, abstractmethod

import pandas as pd

_MAX_ROWS = 60


def _format(value: float) -> str:
    return f"{value:.4f}".rstrip("0").rstrip(".") if abs(value) >= 10 else f"{value:.4f}"


class Report(ABC):
    """A result with a readable text and HTML form."""

    @abstractmethod
    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the heading, the table and the notes below it."""

    def __repr__(self) -> str:
        heading, table, notes = self._report()
        body = table.to_string(index=False, float_format=_format, max_rows=_MAX_ROWS)
        return "\n".join([heading, body, *notes])

    def _repr_html_(self) -> str:
        heading, table, notes = self._report()
        first, *rest = (f"<p>{html.escape(text)}</p>" for text in [heading, *notes])
        body = table.to_html(index=False, float_format=_format, max_rows=_MAX_ROWS)
        return "".join([first, body, *rest])
