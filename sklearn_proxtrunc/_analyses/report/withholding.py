"""Keeping individuals off the page, where a message that was meant for the console names them."""

import re
from collections.abc import Callable

import pandas as pd

from ..._data.table import Table, clean_text
from ..._utils.validation import ROW_POINTER

_WITHHELD = "[withheld]"
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")


def make_withholder(table: Table) -> Callable[[object], str]:
    """Make a function that takes out rows' positions, and quoted text that is one person's."""
    private: set[str] = set()
    common = set(table.names or [])
    for position in range(table.n_columns):
        values, _ = table.column(position)
        if values.dtype == object:
            counts = pd.Series(values).dropna().astype(str).value_counts()
            private.update(counts.index[counts == 1])
            common.update(counts.index[counts > 1])
    private = (private | set(map(clean_text, private))) - common
    quoted = set(map(repr, private))

    def withhold(text: object) -> str:
        text = ROW_POINTER.sub("", str(text))
        return _QUOTED.sub(lambda found: _WITHHELD if found[0] in quoted else found[0], text)

    return withhold
