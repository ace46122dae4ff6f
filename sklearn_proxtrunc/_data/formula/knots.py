"""Choosing a spline's knots as R's `bs` and `ns` do. formulaic then makes its pieces.

Left to itself, formulaic would take quantiles of the distinct values, or count rows beyond the
bounds, and would use a B-spline's knots in the order given.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._utils.typing import Floats, State
from ..._utils.validation import count_of, preview


def choose_knots(name: str, arguments: Mapping[str, Any]) -> State:
    """Return the arguments that fix a spline's knots, given all those of its call."""
    values = arguments["x"]
    lower = values.min() if arguments["lower_bound"] is None else arguments["lower_bound"]
    upper = values.max() if arguments["upper_bound"] is None else arguments["upper_bound"]
    within = values[(values >= lower) & (values <= upper)]
    if lower >= upper or not len(within):
        raise ValueError(
            f"Its bounds are {lower:g} and {upper:g}. Give a `lower_bound` below the "
            "`upper_bound`, with some of the column's values between them."
        )

    match arguments["df"], arguments["knots"]:
        case None, None if name == "bs":
            knots = np.empty(0)  # one polynomial
        case None, given if given is not None:
            knots = np.sort(np.array(given, dtype=np.float64), axis=None)
        case df, None if df is not None:
            knots = _quantiles(within, _count_knots(name, arguments))
        case _:
            raise ValueError("Give it either `df` or `knots`.")
    outside = knots[(knots < lower) | (knots > upper)]
    if len(outside):
        raise ValueError(
            f"Its bounds are {lower:g} and {upper:g}, and it has knots beyond them, at "
            f"{preview(outside.tolist())}. Leave those out."
        )
    if name == "bs":
        return _b_spline(knots, lower, upper, arguments)
    return _cubic_spline(knots, lower, upper)


def _count_knots(name: str, arguments: Mapping[str, Any]) -> int:
    """Count the inner knots that give a spline `df` pieces."""
    if name == "bs":
        without_knots = arguments["degree"] + bool(arguments["include_intercept"])
    else:
        constraints = arguments["constraints"]
        n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
        without_knots = (1 if arguments["cyclic"] else 2) - n_constraints
    df = arguments["df"]
    least = max(without_knots, 1)
    if not isinstance(df, int | float) or df % 1 or df < least:
        raise ValueError(f"Its `df` must be a whole number, and at least {least}.")
    return int(df - without_knots)


def _quantiles(values: Floats, n_knots: int) -> Floats:
    """Find R's default quantiles, evenly spaced."""
    # Dividing last keeps a whole rank exact, so a knot that ties with another does so exactly.
    ranks = np.arange(1, n_knots + 1) * (len(values) - 1) / (n_knots + 1)
    return np.interp(ranks, np.arange(len(values)), np.sort(values))


def _b_spline(knots: Floats, lower: float, upper: float, arguments: Mapping[str, Any]) -> State:
    """Leave out each knot that adds only a column of zeros, to which R gives no coefficient."""
    degree = arguments["degree"]
    if degree < 1:
        raise ValueError("Its `degree` must be 1 or more. For steps, write C(np.digitize(x, [1])).")
    if np.count_nonzero(knots == upper) > degree:
        raise ValueError(
            "So many of its knots fall on its upper bound that R would let it jump there. Give it "
            f"`knots` below {upper:g}, and no `df`. For the jump, add I(x >= {upper:g})."
        )
    distinct, counts = np.unique(knots[(knots > lower) & (knots < upper)], return_counts=True)
    # R drops the first column to leave out the constant. With a knot on the lower bound, that is
    # the column of zeros, and so the constant stays in.
    has_constant = bool(arguments["include_intercept"] or lower in knots)
    inner = np.repeat(distinct, np.minimum(counts, degree + 1))
    return {"df": None, "knots": inner.tolist(), "include_intercept": has_constant}


def _cubic_spline(knots: Floats, lower: float, upper: float) -> State:
    """Refuse knots that coincide, as the spline is defined by its value at each."""
    distinct, counts = np.unique([lower, *knots, upper], return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"Its bounds and its {count_of(len(knots), 'knot')} must all differ, but some coincide "
            f"at {preview(distinct[counts > 1].tolist())}, as when many rows share a value. Give "
            f"it `knots` that differ, above {lower:g} and below {upper:g}, and no `df`."
        )
    return {"df": None, "knots": knots.tolist()}
