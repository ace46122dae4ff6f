"""Warnings, and the concerns from which they are raised."""

import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from sklearn.exceptions import ConvergenceWarning


class PositivityWarning(UserWarning):
    """Part of the population has almost no chance of being observed.

    The estimate then rests on a few subjects, or on none. The message says which
    part, and what to change.
    """


class WeakProxyWarning(UserWarning):
    """The truncation proxies and the event proxies are barely related.

    They then say little about the latent factor, and its bias is not removed.
    """


_CATEGORIES = {
    category.__name__: category
    for category in (UserWarning, ConvergenceWarning, PositivityWarning, WeakProxyWarning)
}


class Concern(NamedTuple):
    """A warning as a value, which threads and processes can return."""

    category: type[Warning]
    message: str


def pack_concerns(concerns: Iterable[Concern]) -> list[tuple[str, ...]]:
    """Turn concerns into plain text, for storing."""
    return [(category.__name__, *rest) for category, *rest in concerns]  # type: ignore[misc]


def unpack_concerns(packed: Iterable[tuple[str, ...]]) -> list[Concern]:
    """Undo `pack_concerns`."""
    return [Concern(_CATEGORIES[name], *rest) for name, *rest in packed]


def warn(concerns: Iterable[Concern]) -> None:
    """Raise one warning for each category, pointing at the user's own line."""
    messages: dict[type[Warning], dict[str, None]] = {}
    for category, message in concerns:
        messages.setdefault(category, {})[message] = None
    if not messages:
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("sklearn", "joblib")):
        level, frame = level + 1, frame.f_back
    for category, texts in messages.items():
        warnings.warn("\n".join(texts), category, stacklevel=level)


def category_names(concerns: Iterable[Concern]) -> str:
    """Name the kinds of concern, for a cell of a table."""
    return ", ".join(sorted({concern.category.__name__ for concern in concerns}))
