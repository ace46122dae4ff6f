"""The outcome: entry time, exit time and event indicator."""

import numbers
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.typing import Array, Flags, Floats
from .._utils.validation import describe_rows, preview
from .table import Table, require_aligned, to_array

FIELDS = ("event", "time", "entry")
_DTYPE = np.dtype([("event", np.bool_), ("time", np.float64), ("entry", np.float64)])
_ROUND_OFF = 1e-13  # relative to the largest time; a few hundred times a float's precision
_SHIFT_THE_CLOCK = (
    "Times must be at least 0. If these are real, shift the clock: add the same amount to every "
    "`entry`, `time` and horizon. Leaving out those subjects would bias the curve."
)
_HOW_TO_BUILD = (
    "Build it with make_outcome(entry=..., time=..., event=...), with entry=0 if there is no "
    "truncation."
)


def make_outcome(
    *, entry: ArrayLike, time: ArrayLike, event: ArrayLike, cause: ArrayLike | None = None
) -> Array:
    """Build the outcome ``y`` of a cohort with delayed entry.

    Parameters
    ----------
    entry : array-like of shape (n_samples,) or float
        When each subject joined the cohort, such as age at enrolment. Pass 0 if
        everyone was followed from the origin.
    time : array-like of shape (n_samples,)
        When each subject had the event or was censored, on the same clock as `entry`.
    event : array-like of shape (n_samples,)
        True or 1 for an event, False or 0 for censoring. With competing events, it is
        true for an event of any cause.
    cause : array-like of shape (n_samples,), default=None
        Which event it was, as numbers or text, for :class:`CumulativeIncidence`. It is
        ignored for censored rows.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``event``, ``time`` and ``entry``, and
        ``cause`` if it was given. Inputs are matched by position, never by index.

    See Also
    --------
    numbers_at_risk : How many are under observation at each time.

    Examples
    --------
    Someone who joined at 70 was last seen at 81.5, and someone who joined at 72 died at 75.

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[70, 72], time=[81.5, 75], event=[0, 1])
    >>> y["time"] - y["entry"], y["event"]
    (array([11.5,  3. ]), array([False,  True]))
    """
    require_aligned({"time": time, "entry": entry, "event": event, "cause": cause})
    exits = _read_times("time", time)
    shared = isinstance(entry, numbers.Real)
    entries = _read_times("entry", np.full(len(exits), entry) if shared else entry)
    events = _read_events(event)
    if not len(entries) == len(exits) == len(events):
        raise ValueError(
            f"`entry`, `time` and `event` have {len(entries)}, {len(exits)} and {len(events)} "
            "values. Give one of each for every subject."
        )
    backwards = exits < entries - round_off(exits)
    if backwards.any():
        raise ValueError(
            f"`time` is before `entry` in {describe_rows(backwards)}. `time` is the exit time on "
            "the same clock as `entry`, not the time since entry. If you have the length of "
            "follow-up, pass time=entry + follow_up; otherwise correct or remove those rows."
        )
    if cause is None:
        outcome = np.empty(len(exits), dtype=_DTYPE)
    else:
        causes = _read_column("cause", cause)
        if len(causes) != len(exits):
            raise ValueError(
                f"`cause` has {len(causes)} values but `time` has {len(exits)}. Give one for every "
                "subject, censored or not."
            )
        outcome = np.empty(len(exits), dtype=[*_DTYPE.descr, ("cause", causes.dtype)])
        outcome["cause"] = causes
    outcome["event"] = events
    outcome["time"] = exits
    outcome["entry"] = entries
    return outcome


def read_outcome(y: Any, name: str = "y") -> Array:
    """Validate a structured array or a frame, whose fields are read by name."""
    if y is None:
        raise ValueError(
            f"This estimator requires {name} to be passed, but the target {name} is None. "
            + _HOW_TO_BUILD
        )
    table = Table(y) if hasattr(y, "columns") or _is_structured(y) else None
    if table is None or table.names is None:
        raise TypeError(
            f"{name} must be a structured array or a frame with the fields 'entry', 'time' and "
            f"'event'; got a {type(y).__name__} without field names. {_HOW_TO_BUILD}"
        )
    missing = [field for field in FIELDS if field not in table.names]
    if missing:
        unsplit = " If it came from a file, check the separator." if table.n_columns == 1 else ""
        raise ValueError(
            f"{name} lacks {preview(missing)}; its fields are {preview(table.names)}, and names "
            f"must match exactly.{unsplit} {_HOW_TO_BUILD}"
        )
    columns = {field: table.column(table.names.index(field))[0] for field in FIELDS}
    # Causes are carried along as they are, and judged only when an estimand asks for one.
    with suppress(TypeError, ValueError):
        causes = table.column(table.names.index("cause"))[0]
        if causes.ndim == 1:
            columns["cause"] = causes
    return make_outcome(**columns)


def round_off(times: Floats) -> float:
    """Return the distance within which two times on this clock count as tied."""
    return _ROUND_OFF * float(times.max(initial=0.0))


def read_numbers(name: str, values: Any, if_negative: str = "") -> Array:
    """Read one finite, non-negative number for each row."""
    array = _read_column(name, values)
    if array.dtype.kind in "mM":
        raise TypeError(
            f"`{name}` holds dates or durations. Turn them into numbers on one clock, such as "
            "age in years: (df['date'] - df['birth_date']).dt.days / 365.25."
        )
    if array.dtype == object:
        raise TypeError(f"`{name}` holds text, such as {describe_text(array)}")
    if len(array) and array.min() >= 0 and array.max() < np.inf:
        return array
    for problem, flagged in (
        ("missing", np.isnan(array)),
        ("infinite", np.isinf(array)),
        ("negative", array < 0),
    ):
        if flagged.any():
            fix = "It must be finite and at least 0: correct or remove those rows."
            if problem == "negative" and if_negative:
                fix = if_negative
            raise ValueError(f"`{name}` is {problem} in {describe_rows(flagged)}. {fix}")
    return array


def describe_text(values: Array) -> str:
    """Show text that stands where numbers should, and how to convert it."""
    present = pd.Series(values, dtype=object).dropna().astype(str)
    unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
    examples = (unreadable if len(unreadable) else present).unique().tolist()
    return (
        f"{preview(examples, 3)}. Convert it to numbers with pandas.to_numeric, or read the file "
        "with the right decimal=, thousands= and na_values=."
    )


def _is_structured(y: Any) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def _read_column(name: str, values: Any) -> Array:
    if isinstance(values, str):
        raise TypeError(f"`{name}` takes values, not a column's name. Pass df[{values!r}].")
    array = to_array(values)
    if array.ndim != 1:
        raise ValueError(f"`{name}` must hold one value for each row; got shape {array.shape}.")
    return array


def _read_times(name: str, values: Any) -> Floats:
    array = read_numbers(name, values, _SHIFT_THE_CLOCK)
    times = array.astype(np.float64)
    if array.dtype == np.float32:
        # Recover short decimals, so that 70.3 still ties with 70.3 held as float64.
        resolution = float(np.spacing(array.max(initial=0)))
        for digits in range(7):
            rounded = times.round(digits)
            if 10.0**-digits > resolution and (rounded.astype(np.float32) == array).all():
                return rounded
    return times


def _read_events(values: Any) -> Flags:
    array = _read_column("event", values)
    if array.dtype == np.bool_:
        return array
    missing = pd.isna(array)
    if missing.any():
        raise ValueError(
            f"`event` is missing in {describe_rows(missing)}. Record those subjects as censored "
            "when last seen, or remove them."
        )
    if array.dtype.kind not in "iuf" or not ((array == 0) | (array == 1)).all():
        counts = Counter(array.tolist())
        listed = [f"{value!r} ({counts[value]:,})" for value in sorted(counts, key=str)]
        if len(listed) > 8:
            listed = [*listed[:8], "..."]
        message = (
            "`event` must be boolean or 0/1, but its values, with their counts, are "
            f"{', '.join(listed)}. Look up in your codebook which of them means that the event "
            "happened, and pass a boolean that is True for it."
        )
        if len(counts) > 2:
            message += (
                " If the values are competing events, let `event` be true for any of them, pass "
                "the codes as make_outcome(cause=...), and ask for CumulativeIncidence."
            )
        raise ValueError(message)
    return array == 1
