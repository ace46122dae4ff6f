"""The kinds of warning, concerns as values, and raising each fact once in a call."""

import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

from sklearn.exceptions import ConvergenceWarning

from .validation import join_words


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


class Kind(StrEnum):
    """The kinds of concern on which some decision depends, such as a verdict."""

    CHECK = "check"
    INFLATED = "inflated"
    LOSS_BEFORE_ENTRY = "loss before entry"
    PREDICTIONS_DIFFER = "predictions differ"
    RESIDUAL_PROXY = "residual proxy"


class Concern(NamedTuple):
    """A warning as a value, which threads and processes can return."""

    category: type[Warning]
    message: str
    kind: str  # a `Kind` if any code looks for it, and otherwise any short name
    subject: str = ""  # the column or the quantity, if one kind of concern can touch several
    about: str | None = None  # what messages call the fit that it touches, unless that is alone
    group: str | None = None  # that fit's group
    # With imputations, this holds a fit's name and one of its checks, flagged or not. Whether
    # there is anything to warn of is decided when the tables' checks are pooled.
    to_pool: tuple[Any, Any] | None = None
    finding: str = ""  # what a report says, if the message's first sentence will not do
    start: float | None = None  # the `start_time` that it advises
    size: float | None = None  # of its kind, the one with the largest is the worst

    @property
    def key(self) -> tuple[str, str, str | None]:
        """What it shares with its repeats, whatever their figures."""
        return self.kind, self.subject, self.about


def merge(concerns: Iterable[Concern]) -> list[list[Concern]]:
    """Sort concerns by their kind and subject, and keep the first of each for every fit."""
    troubles: dict[tuple[str, str], dict[str | None, Concern]] = {}
    for concern in concerns:
        by_fit = troubles.setdefault((concern.kind, concern.subject), {})
        by_fit.setdefault(concern.about, concern)
    return [list(by_fit.values()) for by_fit in troubles.values()]


def each_once(concerns: Iterable[Concern]) -> list[Concern]:
    """Drop the repeats."""
    return [concern for alike in merge(concerns) for concern in alike]


def write_paragraph(alike: Sequence[Concern]) -> str:
    """Tell one trouble with its first fit's figures, and name the other fits that it touches."""
    first, *others = alike
    paragraph = first.message if first.about is None else f"{first.about}: {first.message}"
    names = [one.about for one in others if one.about is not None]
    return f"{paragraph} It also arose for {join_words(names)}." if names else paragraph


def pack_concerns(concerns: Iterable[Concern]) -> list[tuple[str, ...]]:
    """Turn concerns into plain text, for storing."""
    return [(one.category.__name__, one.message, str(one.kind), one.subject) for one in concerns]


def unpack_concerns(packed: Iterable[tuple[str, ...]]) -> list[Concern]:
    """Undo `pack_concerns`."""
    concerns = []
    for category, *texts in packed:
        concerns.append(Concern(_CATEGORIES[category], *cast(list[Any], texts)))
    return concerns


def category_names(concerns: Iterable[Concern]) -> str:
    """Name the kinds of concern, for a cell of a table."""
    return ", ".join(sorted({concern.category.__name__ for concern in concerns}))


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_LIBRARIES = ("sklearn", "joblib")  # the first also matches this package

_thread = threading.local()


def warn(concerns: Iterable[Concern]) -> None:
    """Raise one warning for each category, pointing at the user's own line."""
    gathered = getattr(_thread, "gathered", None)
    if gathered is not None:
        gathered.extend(concerns)
        return
    paragraphs: dict[type[Warning], list[str]] = {}
    for alike in merge(concerns):
        paragraphs.setdefault(alike[0].category, []).append(write_paragraph(alike))
    for category, own in paragraphs.items():
        warnings.warn("\n".join(own), category, stacklevel=_level_of_user())


@contextmanager
def gathering() -> Iterator[list[Concern]]:
    """Keep this thread's concerns in a list, in place of raising them; no filter is touched."""
    before = getattr(_thread, "gathered", None)
    gathered: list[Concern] = []
    _thread.gathered = gathered
    try:
        yield gathered
    finally:
        _thread.gathered = before


def warns_once(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a public call raise all its warnings together at its end, with no repeats."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        gathered: list[Concern] = []
        try:
            with gathering() as gathered:
                return function(*args, **kwargs)
        finally:
            warn(gathered)

    return wrapper


def _level_of_user() -> int:
    """Count the calls between `warn` and the user's own line."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level += 1
        frame = frame.f_back
    return level
