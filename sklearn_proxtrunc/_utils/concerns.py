"""The package's kinds of warning, and the concerns from which they are raised."""

import re
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from sklearn.exceptions import ConvergenceWarning

NUMBER = re.compile(r"\d[\d,.]*")
_QUOTED = re.compile(r"'[^' ]+'")


class PositivityWarning(UserWarning):
    """Part of the population has almost no chance of being observed.

    The estimate then rests on a few subjects, or on none. The message says which
    part, and what to change.
    """


class WeakProxyWarning(UserWarning):
    """The truncation proxies and the event proxies are barely related.

    They then say little about the hidden factor, and its bias is not removed.
    """


class AssumptionWarning(UserWarning):
    """The data contradict an assumption of the method, so the estimate is probably biased.

    The message says what was found and what to try. :func:`check_assumptions` gives the
    details.
    """


_CATEGORIES = {
    category.__name__: category
    for category in (
        UserWarning,
        ConvergenceWarning,
        AssumptionWarning,
        PositivityWarning,
        WeakProxyWarning,
    )
}


class Cause(StrEnum):
    """The causes of concern on which some decision depends, such as a verdict."""

    EARLY_RISK_SETS = "early risk sets"
    LATE_ENTRANTS = "late entrants"
    ONE_SUBJECT = "one subject"
    INFLATED = "inflated"
    PREDICTIONS_DIFFER = "predictions differ"
    RESIDUAL_PROXY = "residual proxy"


class Concern(NamedTuple):
    """A warning as a value, which threads and processes can return."""

    category: type[Warning]
    message: str
    # Messages that describe one trouble with different figures share their cause. It is a `Cause`
    # if any code looks for it, and otherwise any short name.
    cause: str = ""
    subject: str = ""  # the column or the quantity, if one cause can trouble several
    about: str | None = None  # what messages call the fit that it touches, unless that is alone
    group: str | None = None  # that fit's group

    @property
    def trouble(self) -> tuple[str, str] | None:
        """What it has in common with other reports of the same trouble, if it has a cause."""
        if not self.cause:
            return None
        return self.cause, self.subject

    @property
    def kind(self) -> tuple[object, ...]:
        """What tells it from other troubles, whatever figures each imputation gives it."""
        wording = NUMBER.sub("#", self.message), tuple(_QUOTED.findall(self.message))
        return self.category, self.about, self.trouble or wording


def pack_concerns(concerns: Iterable[Concern]) -> list[tuple[str, ...]]:
    """Turn concerns into plain text, for storing."""
    return [(one.category.__name__, one.message, str(one.cause), one.subject) for one in concerns]


def unpack_concerns(packed: Iterable[tuple[str, ...]]) -> list[Concern]:
    """Undo `pack_concerns`."""
    return [Concern(_CATEGORIES[name], *rest) for name, *rest in packed]


def category_names(concerns: Iterable[Concern]) -> str:
    """Name the kinds of concern, for a cell of a table."""
    return ", ".join(sorted({concern.category.__name__ for concern in concerns}))
