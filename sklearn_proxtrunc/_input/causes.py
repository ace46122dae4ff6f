"""The causes of competing events, which are read only when an estimand asks for one."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import describe_rows, preview
from .cohort import Cohort
from .table import clean_text


class Causes:
    """A cohort's causes as codes, with -1 for the censored."""

    def __init__(self, cohort: Cohort) -> None:
        if cohort.causes is None:
            raise ValueError(
                "The outcome has no causes. Build it with make_outcome(..., cause=...), or give "
                "the frame a column named 'cause'."
            )
        values = [_normalise(value) for value in cohort.causes[cohort.event].tolist()]
        found, labels = pd.factorize(pd.Series(values, dtype=object))
        self.codes = np.full(len(cohort), -1)
        self.codes[cohort.event] = found
        if (found < 0).any():
            lacking = np.bincount(cohort.rows[cohort.event][found < 0]) > 0
            raise ValueError(
                f"The event has no cause in {describe_rows(lacking)}. Every event needs one for a "
                "cumulative incidence: if it is not known, call it 'unknown'."
            )
        self.labels = list(dict.fromkeys([*labels, *cohort.other_causes]))

    def find(self, cause: Hashable) -> int:
        """Return a cause's code."""
        if (label := _normalise(cause)) not in self.labels:
            present = preview(sorted(self.labels, key=str), 20) or "none, as nobody has the event"
            raise ValueError(f"No event has the cause {cause!r}. The causes present are {present}.")
        alike = [one for one in self.labels if str(one).casefold() == str(label).casefold()]
        if len(alike) > 1:
            raise ValueError(
                f"The causes {preview(alike)} look the same, but would be counted apart. Spell "
                "them alike if they are one cause, or else give them names that differ clearly."
            )
        return self.labels.index(label)


def list_causes(cohort: Cohort) -> tuple[Any, ...]:
    """List the causes of a cohort's events, or none if they cannot be read."""
    with suppress(ValueError, TypeError):
        return tuple(Causes(cohort).labels)
    return ()


def _normalise(value: Any) -> Any:
    """Make equal causes compare equal, whatever their type or padding; blank text is missing."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return clean_text(value) or None
    return int(value) if isinstance(value, float) and value.is_integer() else value
