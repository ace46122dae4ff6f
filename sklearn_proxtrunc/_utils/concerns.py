"""The kinds of warning, concerns as values, and raising each fact once in a call."""

import functools
import inspect
import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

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

    CHECK = "check"
    INFLATED = "inflated"
    LOSS_BEFORE_ENTRY = "loss before entry"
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
    # With imputations, this holds a fit's name and one of its checks, flagged or not. Whether
    # there is anything to warn of is decided when the tables' checks are pooled.
    to_pool: tuple[Any, Any] | None = None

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
_BETWEEN_CLAUSES = re.compile(r"[;:()]|[,.](?:\s|$)")

_thread = threading.local()


def warn(concerns: Iterable[Concern]) -> None:
    """Raise one warning for each category, pointing at the user's own line."""
    gathered = getattr(_thread, "gathered", None)
    if gathered is not None:
        gathered.extend(concerns)
        return
    by_category: dict[type[Warning], list[Concern]] = {}
    for concern in _first_of_each_cause(concerns):
        by_category.setdefault(concern.category, []).append(concern)
    for category, own in by_category.items():
        warnings.warn(_write(own), category, stacklevel=_level_of_user())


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


def _first_of_each_cause(concerns: Iterable[Concern]) -> list[Concern]:
    first: dict[tuple[Any, ...], Concern] = {}
    for concern in concerns:
        key = concern.category, concern.about, concern.cause or concern.message, concern.subject
        first.setdefault(key, concern)
    return list(first.values())


def _write(concerns: list[Concern]) -> str:
    """Write one paragraph for each trouble, however many fits it touches."""
    troubles: dict[tuple[bool, Hashable], list[Concern]] = {}
    for concern in concerns:
        is_named = concern.about is not None
        key = is_named, concern.trouble or NUMBER.sub("#", concern.message)
        if any(other.about == concern.about for other in troubles.get(key, [])):
            key = is_named, concern.message  # one fit has two such troubles, as for two columns
        troubles.setdefault(key, []).append(concern)
    return "\n".join(map(_paragraph, troubles.values()))


def _paragraph(concerns: list[Concern]) -> str:
    """Name all the fits, tell the first one's trouble in full, and add where the others differ."""
    names_by_message: dict[str, list[str]] = {}
    for concern in concerns:
        if concern.about is None:
            return concern.message
        names_by_message.setdefault(concern.message, []).append(concern.about)
    (message, own_names), *others = names_by_message.items()
    everyone = ", ".join(str(concern.about) for concern in concerns)
    sentences = [f"{everyone}: {message}"]
    if others:
        sentences.append(f"Those figures are for {', '.join(own_names)}.")
    told = set(_clauses(message))
    for other, names in others:
        differing = [_lower_first(clause) for clause in _clauses(other) if clause not in told]
        sentences.append(f"For {', '.join(names)}: {'; '.join(differing) or 'the same'}.")
    return " ".join(sentences)


def _lower_first(clause: str) -> str:
    """Undo a sentence's capital, but not that of a symbol such as F or PEB."""
    if clause[1:2].islower():
        return clause[0].lower() + clause[1:]
    return clause


def _clauses(message: str) -> list[str]:
    return [part.strip() for part in _BETWEEN_CLAUSES.split(message) if part.strip()]


def _level_of_user() -> int:
    """Count the calls between `warn` and the user's own line."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level += 1
        frame = frame.f_back
    return level
