"""The one reader of labels: those of groups, clusters, strata and causes."""

import datetime
import decimal
import difflib
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.concerns import Concern
from .._utils.typing import Array, Positions
from .._utils.validation import describe_rows, preview, suggest
from .cohort import Cohort
from .table import clean_text, decode_text, is_sas_zero, to_array

_LARGE_LABEL = 5  # among labels with this many rows, one with a single row stands out
_MEANS_CENSORED = re.compile(r"0|false|no|none|n/?a|-+|\.|alive|.*censor.*|lost.*")


class Labels(NamedTuple):
    """Some rows' labels, as codes that count from 0 in order of first appearance."""

    codes: Positions  # -1 where the label is missing
    names: list[Any]  # the commonest spelling of each label


def label_values(name: str, column: Any, cohort: Cohort | None = None) -> Array:
    """Convert a column of labels without changing any of them."""
    values = to_array(column)
    if values.ndim != 1:
        raise ValueError(
            f"`{name}` must be a column's name, or one label for each row; got shape "
            f"{values.shape}."
        )
    if cohort is not None:
        cohort.check_length(len(values), f"`{name}`")
    holds_floats = getattr(getattr(column, "dtype", None), "kind", None) == "f"
    if values.dtype.kind not in "fmM" or holds_floats:
        return values
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        return pd.Series(column).to_numpy(dtype=object)
    # `to_array` has made floats of whole numbers, which merges long identifiers, or lost dates.
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, method):
            column = getattr(column, method)()
            break
    return np.fromiter(column, dtype=object, count=len(values))


def code_labels(values: Array) -> Labels:
    """Give equal labels one code."""
    codes, found = pd.factorize(values)
    if values.dtype != object:
        return Labels(codes, found.tolist())
    spellings = found.tolist()
    keys = pd.Series([canonical(spelling) for spelling in spellings], dtype=object)
    merged, distinct = pd.factorize(keys)
    names: list[Any] = [None] * len(distinct)
    counts = np.bincount(codes[codes >= 0], minlength=len(spellings))
    # The commonest spelling comes last here, and so names the label.
    for code in counts.argsort(kind="stable").tolist():
        if merged[code] >= 0:
            names[merged[code]] = spellings[code]
    return Labels(np.append(merged, -1)[codes], names)


def require_labels(name: str, labels: Labels, rows: Positions) -> None:
    """Refuse a missing label among the first rows, which stand at `rows` in the user's data."""
    missing = labels.codes[: len(rows)] < 0
    if not missing.any():
        return
    advice = "Give those rows a label, or drop them from X and y."
    if name in ("by", "stratify"):
        advice = (
            "Give those rows a label, or name a column of impute(X, y). Dropping them from X and y "
            "assumes that who has a gap has nothing to do with their entry or their event."
        )
    raise ValueError(
        f"`{name}` is missing in {describe_rows(np.bincount(rows[missing]) > 0)}. {advice}"
    )


def canonical(label: Any) -> Any:
    """Return the form in which equal labels compare equal; blank text is missing, and so None."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, bytes):
        label = decode_text(label)
    if isinstance(label, str):
        return clean_text(label) or None
    if isinstance(label, float):
        if is_sas_zero(label):
            return 0
        if label.is_integer():
            return int(label)
    return label


def appearance(label: Any) -> Hashable:
    """Reduce a label to what a hurried reader sees; case, spaces and a full stop do not count."""
    text = unicodedata.normalize("NFKC", label_text(label)).casefold()
    visible = "".join(letter for letter in text if letter.isprintable() and not letter.isspace())
    with suppress(decimal.InvalidOperation):
        number = decimal.Decimal(visible.replace(",", "."))
        if number.is_finite() and "_" not in visible:
            return number
    return visible.removesuffix(".")


def lookalikes(names: Iterable[Any]) -> list[list[Any]]:
    """Find the sets of different labels that look the same."""
    names = list(names)
    if not any(isinstance(name, str) for name in names):
        return []
    by_appearance = defaultdict(list)
    for name in names:
        by_appearance[appearance(name)].append(name)
    return [alike for alike in by_appearance.values() if len(alike) > 1]


def lookalike_concerns(name: str, labels: Labels) -> list[Concern]:
    """Object to labels that count as different, but may be one label spelt in two ways."""
    found = lookalikes(labels.names)
    if not found:
        return []
    examples = "; ".join(" and ".join(map(repr, alike[:3])) for alike in found[:3])
    more = f", among {len(found):,} such sets" if len(found) > 3 else ""
    message = (
        f"`{name}` has labels that look the same, but count as different: {examples}{more}. If "
        "they are the same, give them one type and one spelling. Otherwise rename one."
    )
    return [Concern(UserWarning, message, "lookalikes", name)]


def stray_concerns(name: str, labels: Labels) -> list[Concern]:
    """Object to a label that one row has to itself, where nearly all the others are large."""
    sizes = np.bincount(labels.codes[labels.codes >= 0])
    lone = np.flatnonzero(sizes == 1)
    if not len(lone):
        return []
    # Families and the like have every size from 1 up, and so are not suspect.
    others = sizes[sizes > 1]
    if not len(others) or np.quantile(others, 0.1) < _LARGE_LABEL or len(lone) > len(others):
        return []
    # Any that look just like another label have a warning of their own.
    reported = [label for alike in lookalikes(labels.names) for label in alike]
    strays = [labels.names[code] for code in lone if labels.names[code] not in reported]
    if not strays:
        return []
    common = [label_text(labels.names[code]) for code in np.flatnonzero(sizes > 1)]
    close = difflib.get_close_matches(label_text(strays[0]), common, n=1)
    like = f" of {close[0]!r}" if close else ""
    message = (
        f"In `{name}`, only one row has each of {preview(strays)}, where a typical label has "
        f"{np.median(others):.0f}. If that is a stray spelling{like}, correct it, because it "
        "counts as a label of its own."
    )
    return [Concern(UserWarning, message, "stray label", name)]


def label_text(label: Any) -> str:
    """Write a label as tables show it."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, bytes):
        return decode_text(label)
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def find_label(label: Any, known: Iterable[Any], kind: str) -> Any:
    """Find an entry by its name, or by the label from which that name was written."""
    names = list(known)
    spellings = [label, label_text(label), str(label).removesuffix(" 00:00:00")]
    if isinstance(label, numbers.Real) and float(label).is_integer():
        spellings += [str(int(float(label))), str(float(label))]
    for spelling in spellings:
        for name in names:
            if canonical(name) == canonical(spelling):
                return name
    raise KeyError(f"No {kind} is named {label!r}.{suggest(label_text(label), map(str, names))}")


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
            "`event` be true for an event of any cause, as in event=cause != 0."
        )
        return [Concern(UserWarning, message, "censored causes")]


def list_causes(cohort: Cohort) -> tuple[Any, ...]:
    """List the causes of a cohort's events, or none if they cannot be read."""
    with suppress(ValueError, TypeError):
        return tuple(Causes(cohort).labels)
    return ()
