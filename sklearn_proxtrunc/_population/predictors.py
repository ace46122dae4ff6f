"""The faults that would leave a Cox model's coefficient without meaning."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._input.coding import CodedColumns, check_width, indicators
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import orthonormalise
from .._utils.typing import Flags, Floats
from .._utils.validation import count_of, preview

# The information is summed with some cancellation, so its rank is judged less finely than usual.
_STRICTNESS = 1e-3
_FEW_EVENTS = 5


def check_predictors(coded: CodedColumns) -> None:
    """Refuse a model with no predictors or too many, or with one that is constant."""
    coding = coded.coding
    if not coding.columns:
        raise ValueError(
            "There is no predictor. Name some in `predictors`; with a bridge, they must be among "
            "the estimator's `covariates`."
        )
    check_width(len(coding.names))
    for term in indicators(coded):
        if np.ptp(term.values) == 0:
            raise ValueError(
                f"The predictor {term.column!r} is constant in the "
                f"{count_of(len(term.values), 'sample')} analysed, so it has no hazard ratio. "
                "Leave it out of `predictors`."
            )


def refuse_redundant(names: Sequence[str], information: Floats) -> None:
    """Refuse a standardised predictor that adds nothing to those before it, within risk sets."""
    scale = max(float(np.diag(information).max()), np.finfo(float).tiny)
    independent = orthonormalise(information / scale * _STRICTNESS, range(len(names))).any(axis=0)
    if independent.all():
        return
    first = int(independent.argmin())
    loadings = np.linalg.lstsq(information[:first, :first], information[:first, first])[0]
    partners = [name for name, loading in zip(names, loadings, strict=False) if abs(loading) > 1e-6]
    if partners:
        fault = f"is collinear with {preview(partners)}"
    else:
        fault = "does not vary among those who are at risk together"
    raise ValueError(
        f"The predictor {names[first]!r} {fault}, so it has no hazard ratio of its own. Leave it "
        "out of `predictors`."
    )


def events_by_level(coded: CodedColumns, marked: Flags) -> dict[str, int]:
    """Count the events in each category, and at each value of a two-valued column."""
    counts = {}
    for term in indicators(coded):
        low = term.values.min()
        high = term.values.max()
        if term.level is not None:
            counts[term.name] = int(np.count_nonzero(term.values[marked]))
        elif ((term.values == low) | (term.values == high)).all():
            for value in (low, high):
                counts[f"{term.column}={value:g}"] = int(np.sum(term.values[marked] == value))
    return counts


def scarce_level_concerns(counts: Mapping[str, int]) -> list[Concern]:
    """Object to levels with so few events that a robust standard error is itself a guess."""
    scarce = [name for name, count in counts.items() if 0 < count < _FEW_EVENTS]
    if not scarce:
        return []
    message = (
        f"Fewer than {_FEW_EVENTS} subjects with {preview(scarce)} have the event, so the "
        "intervals for that level are probably too narrow. Merge it with another, or leave its "
        "rows out."
    )
    return [Concern(PositivityWarning, message)]
