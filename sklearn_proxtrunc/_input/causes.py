"""The causes of competing events, which are read only when an estimand asks for one."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from .._utils.concerns import Concern
from .._utils.validation import describe_rows, preview
from .cohort import Cohort
from .labels import canonical, code_labels, lookalikes

_MEANS_CENSORED = re.compile(r"0|false|no|none|n/?a|-+|\.|alive|.*censor.*|lost.*")


class Causes:
    """A cohort's causes as codes, with -1 for the censored."""

    def __init__(self, cohort: Cohort) -> None:
        if cohort.causes is None:
            raise ValueError(
                "The outcome has no causes. Build it with make_outcome(..., cause=...), or give "
                "the frame a column named 'cause'."
            )
        found = code_labels(cohort.causes[cohort.event])
        self.codes = np.full(len(cohort), -1)
        self.codes[cohort.event] = found.codes
        if (found.codes < 0).any():
            lacking = np.bincount(cohort.rows[cohort.event][found.codes < 0]) > 0
            raise ValueError(
                f"The event has no cause in {describe_rows(lacking)}. Every event needs one for a "
                "cumulative incidence: if it is not known, call it 'unknown'."
            )
        self.labels = list(dict.fromkeys([*map(canonical, found.names), *cohort.other_causes]))
        self._of_censored = cohort.causes[~cohort.event]

    def find(self, cause: Hashable) -> int:
        """Return a cause's code."""
        label = canonical(cause)
        if label not in self.labels:
            present = preview(sorted(self.labels, key=str), 20) or "none, as nobody has the event"
            raise ValueError(f"No event has the cause {cause!r}. The causes present are {present}.")
        for alike in lookalikes(self.labels):
            if label in alike:
                raise ValueError(
                    f"The causes {preview(alike)} look the same, but would be counted apart. Spell "
                    "them alike if they are one cause, or else give them names that differ clearly."
                )
        return self.labels.index(label)

    def concerns(self) -> list[Concern]:
        """Object if competing events seem to have been recorded as censoring.

        One code for the censored, beside several causes, is the usual layout and is let be.
        """
        codes = map(canonical, code_labels(self._of_censored).names)
        unused = [code for code in codes if code not in self.labels]
        suspect = [code for code in unused if not _MEANS_CENSORED.fullmatch(str(code).casefold())]
        if not suspect or (len(self.labels) > 1 and len(unused) == 1):
            return []
        message = (
            f"Rows with the cause {preview(sorted(suspect, key=str))} have `event` false, so they "
            "count as censored. If they are competing events, that overstates the incidence: let "
            "`event` be true for an event of any cause, as in event=cause != 0. If they are "
            "censored, leave their cause missing."
        )
        return [Concern(UserWarning, message)]


def list_causes(cohort: Cohort) -> tuple[Any, ...]:
    """List the causes of a cohort's events, or none if they cannot be read."""
    with suppress(ValueError, TypeError):
        return tuple(Causes(cohort).labels)
    return ()
