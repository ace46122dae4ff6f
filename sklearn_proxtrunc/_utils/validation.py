"""Checks of scalar parameters, and the wording that error messages share."""

import decimal
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .typing import Flags

MAX_CELLS = 500_000_000  # in one table of replicates or of influences, which then takes 4 GB


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {list(options)}; got {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def check_number(name: str, value: Any, low: float = 0.0, below: float = np.inf) -> float:
    """Require a number with ``low <= value < below``."""
    upper = "finite" if below == np.inf else f"below {below:g}"
    try:
        _check_range(value, name, numbers.Real, low, below)
    except TypeError:
        raise TypeError(f"`{name}` must be a number; got {value!r}.") from None
    except ValueError:
        raise ValueError(f"`{name}` must be at least {low:g} and {upper}; got {value!r}.") from None
    return float(value)


def check_count(name: str, value: Any, low: int, limit: float = np.inf) -> int:
    """Require a whole number of at least `low`, and within the package's `limit`."""
    try:
        _check_range(value, name, numbers.Integral, low, np.inf)
    except (TypeError, ValueError):
        message = f"`{name}` must be a whole number of at least {low}; got {value!r}."
        raise ValueError(message) from None
    if value > limit:
        raise ValueError(f"`{name}` is {value:,}, and the limit is {limit:,}. Ask for fewer.")
    return int(value)


def _check_range(value: Any, name: str, kind: type, low: float, below: float) -> None:
    check_scalar(value, name, kind, min_val=low, max_val=below, include_boundaries="left")
    # scikit-learn's check accepts booleans and NaN, neither of which is a usable setting.
    if isinstance(value, bool):
        raise TypeError(name)
    if math.isnan(value):
        raise ValueError(name)


# This finds what `describe_rows` and `point_to` write, for a page that must not show it.
ROW_POINTER = re.compile(r" \((row|positions?) [\d, .]+\)")


def point_to(row: int) -> str:
    """Give one subject's position, to follow the words for that subject."""
    return f"(row {row})"


def describe_rows(flagged: Flags) -> str:
    """Count the flagged rows and name the first few by position."""
    rows = np.flatnonzero(flagged)
    if len(rows) == 1:
        return f"1 row (position {rows[0]})"
    return f"{len(rows)} rows (positions {preview(rows.tolist())})"


def distinct_texts(values: Iterable[float]) -> dict[float, str]:
    """Write numbers briefly, but with as many digits as it takes to tell them apart."""
    distinct = set(values)
    largest = max((abs(value) for value in distinct if math.isfinite(value)), default=0.0)
    # Large clocks keep their units, and a first decimal.
    for digits in range(min(max(6, len(f"{largest:.0f}") + 1), 17), 18):
        texts = {value: f"{value:.{digits}g}" for value in distinct}
        if len(set(texts.values())) == len(texts):
            break
    return texts


def round_up(value: float, n_digits: int) -> float:
    """Round a positive number up to some significant digits, ignoring its round-off."""
    with decimal.localcontext(prec=n_digits, rounding=decimal.ROUND_UP):
        return float(+decimal.Decimal(f"{value:.9g}"))


def decimals_for(widths: Any) -> int:
    """Choose enough decimals to show two digits of the narrowest of some intervals."""
    usable = [width for width in widths if 0 < width < math.inf]
    return max(0, 1 - math.floor(math.log10(min(usable, default=0.1))))


def describe_pvalue(pvalue: float) -> str:
    """Write a p-value as a paper would."""
    if math.isnan(pvalue):
        return "p is not available"
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def count_of(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 row" or "1,200 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def join_words(words: Sequence[str]) -> str:
    """List words as a sentence does, with commas and a last "and"."""
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def upper_first(text: str) -> str:
    """Start a text with a capital, and leave the case of any names in it alone."""
    return text[:1].upper() + text[1:]


def preview(values: Sequence[object], most: int = 6) -> str:
    """List the first few values."""
    shown = [repr(value) for value in values[:most]]
    if len(values) > most:
        shown.append("...")
    return ", ".join(shown)


def suggest(name: str, known: Iterable[str]) -> str:
    """Offer the known name closest to a wrong one."""
    by_case = {option.casefold(): option for option in known}
    # A ColumnTransformer puts a prefix in front of the names it passes on.
    prefixed = [key for key in by_case if key.endswith(f"__{name.casefold()}")]
    closest = prefixed or difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0)
    return f" The closest match is {by_case[closest[0]]!r}." if closest else ""


def check_table_size(n_rows: int, n_times: int, way_out: str) -> None:
    """Refuse an array of curves that would not fit in memory."""
    n_cells = n_rows * n_times
    if n_cells > MAX_CELLS:
        size = f"{8 * n_cells / 1e9:,.0f} GB"
        raise ValueError(f"{n_rows:,} rows at {n_times:,} times would take {size}. {way_out}")


class FillsDefaults:
    """An estimator whose nested parameters can be set even where their owner is left as None."""

    def _default_for(self, name: str) -> Any:
        """Return the object that None stands for, or None if it stands for no object."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters. One such as ``bridge__shrinkage`` goes to the default where that is None.

        Parameters
        ----------
        **params : dict
            The parameters.

        Returns
        -------
        self : object
            The estimator.
        """
        parent: Any = super()
        own = parent.get_params(deep=False)
        nested = {name: value for name, value in params.items() if "__" in name}
        parent.set_params(**{name: params[name] for name in params if name not in nested})
        for key in nested:
            name = key.partition("__")[0]
            if name not in own or getattr(self, name) is not None:
                continue
            default = self._default_for(name)
            if default is None:
                raise ValueError(
                    f"{key!r} cannot be set, as this {type(self).__name__} has {name}=None, which "
                    f"means none. Pass the `{name}` whose parameter it is."
                )
            setattr(self, name, default)
        parent.set_params(**nested)
        return self


def in_order_of_terms(given: Any, names: list[str], whose: str) -> Any:
    """Order a labelled Series as the terms are; `whose` comes before its labels in the error."""
    if not isinstance(given, pd.Series) or isinstance(given.index, pd.RangeIndex):
        return given
    # Reading other labels by position could give one term the ratio of another.
    if set(given.index) != set(names):
        raise ValueError(
            f"{whose} {preview(given.index.tolist())}, but the terms are {preview(names)}. Use "
            "those labels, or return an array in that order."
        )
    return given[names]


def overridden(instance: Any, parent: type, methods: Sequence[str]) -> list[str]:
    """List those of some methods that an instance's class does not take from a parent."""
    return [name for name in methods if getattr(type(instance), name) is not getattr(parent, name)]
