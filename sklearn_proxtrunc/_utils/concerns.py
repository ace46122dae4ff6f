"""Warnings, and the concerns from which they are raised."""

import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from sklearn.exceptions import ConvergenceWarning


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


_thread = threading.local()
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


class Concern(NamedTuple):
    """A warning as a value, which threads and processes can return."""

    category: type[Warning]
    message: str
    cause: str = ""  # shared by the messages that describe one trouble with different figures


def pack_concerns(concerns: Iterable[Concern]) -> list[tuple[str, ...]]:
    """Turn concerns into plain text, for storing."""
    return [(category.__name__, *rest) for category, *rest in concerns]


def unpack_concerns(packed: Iterable[tuple[str, ...]]) -> list[Concern]:
    """Undo `pack_concerns`."""
    return [Concern(_CATEGORIES[name], *rest) for name, *rest in packed]


def warn(concerns: Iterable[Concern]) -> None:
    """Raise one warning for each category, pointing at the user's own line."""
    messages: dict[type[Warning], dict[str, str]] = {}
    for category, message, cause in concerns:
        messages.setdefault(category, {}).setdefault(cause or message, message)
    if not messages or getattr(_thread, "silent", False):
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("sklearn", "joblib")):
        level = level + 1
        frame = frame.f_back
    for category, texts in messages.items():
        warnings.warn("\n".join(texts.values()), category, stacklevel=level)


@contextmanager
def warnings_silenced() -> Iterator[None]:
    """Raise none of the package's warnings in this thread, and touch no global filter."""
    before = getattr(_thread, "silent", False)
    _thread.silent = True
    try:
        yield
    finally:
        _thread.silent = before


def attribute(concerns_by_name: Mapping[str, Iterable[Concern]]) -> list[Concern]:
    """State each trouble once, after the names of all those that it touches."""
    names_by_concern: dict[Concern, list[str]] = {}
    for name, concerns in concerns_by_name.items():
        first_of_each_cause: dict[str, Concern] = {}
        for concern in concerns:
            first_of_each_cause.setdefault(concern.cause or concern.message, concern)
        # Only those with the very same message share it, so that each keeps its own figures.
        for concern in first_of_each_cause.values():
            names_by_concern.setdefault(concern, []).append(name)
    return [
        Concern(concern.category, f"{', '.join(names)}: {concern.message}")
        for concern, names in names_by_concern.items()
    ]


def category_names(concerns: Iterable[Concern]) -> str:
    """Name the kinds of concern, for a cell of a table."""
    return ", ".join(sorted({concern.category.__name__ for concern in concerns}))
