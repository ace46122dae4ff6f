"""Keeping individuals off the page, where a message that was meant for the console names them."""

import re
from collections.abc import Callable

import pandas as pd

from ..._data.table import clean_text
from ..._inference.request import Request
from ..._utils.validation import ROW_POINTER

_WITHHELD = "[withheld]"
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_MAX_LEVELS = 10  # a message quotes a number only as the level of a column with few values


def make_withholder(request: Request) -> Callable[[object], str]:
    """Make a function that takes out rows' positions, and quoted values that are one person's."""
    table = request.own_columns
    private: set[str] = set()
    common = set(table.names or [])
    for position in range(table.n_columns):
        values = pd.Series(table.column(position)[0]).dropna()
        is_text = values.dtype == object or isinstance(values.dtype, pd.StringDtype)
        if is_text:
            texts = values.astype(str)
        elif values.dtype.kind in "iuf" and values.nunique() <= _MAX_LEVELS:
            texts = values.map({value: f"{value:g}" for value in values.unique()})
        else:
            continue
        held = pd.DataFrame({"text": texts, "person": request.people[values.index]})
        counts = held.drop_duplicates()["text"].value_counts()
        lone = {*counts.index[counts == 1], *map(clean_text, counts.index[counts == 1])}
        private.update(f"{table.label(position)}={text}" for text in lone)
        if is_text:
            private |= lone
            common.update(counts.index[counts > 1])
    quoted = set(map(repr, private - common))

    def withhold(text: object) -> str:
        text = ROW_POINTER.sub("", str(text))
        return _QUOTED.sub(lambda found: _WITHHELD if found[0] in quoted else found[0], text)

    return withhold
