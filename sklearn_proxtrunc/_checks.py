"""Checks of scalar parameters, and the wording that error messages share."""

import difflib
import numbers
from collections.abc import Iterable, Sequence

import numpy as np

from ._typing import Flags


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {list(options)}; got {value!r}.")


def check_number(name: str, value: object, low: float = 0.0, below: float = np.inf) -> float:
    """Require a number with ``low <= value < below``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number; got {value!r}.")
    if not low <= float(value) < below:
        upper = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"`{name}` must be at least {low:g} and {upper}; got {value!r}.")
    return float(value)


def check_count(name: str, value: object, low: int) -> int:
    """Require a whole number of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"`{name}` must be a whole number of at least {low}; got {value!r}.")
    return int(value)


def describe_rows(flagged: Flags) -> str:
    """Count the flagged rows and name the first few by position."""
    rows = np.flatnonzero(flagged)
    if len(rows) == 1:
        return f"1 row (position {rows[0]})"
    return f"{len(rows)} rows (positions {preview(rows.tolist())})"


def preview(values: Sequence[object], most: int = 6) -> str:
    """List the first few values."""
    return ", ".join(map(repr, values[:most])) + (", ..." if len(values) > most else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """Offer the known name closest to a wrong one."""
    by_case = {option.casefold(): option for option in known}
    # A ColumnTransformer puts a prefix in front of the names it passes on.
    prefixed = [key for key in by_case if key.endswith(f"__{name.casefold()}")]
    closest = prefixed or difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0)
    return f" The closest match is {by_case[closest[0]]!r}." if closest else ""
