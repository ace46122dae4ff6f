"""The faults that would leave a Cox model's coefficient without meaning."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.linalg import solve_triangular

from .._data.coding import MAX_COLUMNS, CodedColumns, indicators
from .._data.terms import Terms
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import orthonormalise, standardise
from .._utils.typing import Flags, Floats
from .._utils.validation import count_of, preview

# The information is summed with some cancellation, so its rank is judged less finely than usual.
_STRICTNESS = 1e-3
_WELL_APART = 1e-4  # the least eigenvalue of correlations that can be trusted to whiten columns
_ROUND_OFF = 1e-7  # the part of a column's SD that single precision gets wrong
_ROWS_FOR_MEDIAN = 1000
FEW_EVENTS = 10


def check_predictors(coded: CodedColumns) -> None:
    """Refuse a model with no predictors, or with one that is constant."""
    coding = coded.coding
    if not coding.columns:
        raise ValueError(
            "There is no predictor. Name some in `predictors`; with a bridge, they must be among "
            "the estimator's `covariates`."
        )
    for term in indicators(coded):
        if np.ptp(term.values) == 0:
            raise ValueError(
                f"The predictor {term.column!r} is constant in the "
                f"{count_of(len(term.values), 'sample')} analysed, so it has no hazard ratio. "
                "Leave it out of the model."
            )


def check_terms(terms: Terms, values: Floats) -> None:
    """Refuse a model with too many coefficients, or with one whose column is constant."""
    if len(terms.names) > MAX_COLUMNS:
        raise ValueError(
            f"The Cox model would have {len(terms.names):,} terms, and the limit is "
            f"{MAX_COLUMNS}. Name fewer `predictors`, or merge rare categories."
        )
    for name, column in zip(terms.names, values.T, strict=True):
        if np.ptp(column) == 0:
            raise ValueError(
                f"The term {name!r} is the same for everyone, as when nobody has that combination "
                "of levels, so it has no hazard ratio. Merge levels, or leave the term out."
            )


class Whitened(NamedTuple):
    """Orthonormal columns that make the same model as the user's, whatever their units."""

    columns: Floats
    centre: Floats
    loadings: Floats  # these turn the centred predictors into `columns`, and coefficients back
    spreads: Floats  # the predictors' own SDs


def whiten_predictors(names: Sequence[str], values: Floats) -> Whitened:
    """Make the predictors orthonormal, and refuse one that is a combination of the others."""
    scores, centre, scale = standardise(values)
    correlation = scores.T @ scores / len(scores)
    if np.linalg.eigvalsh(correlation)[0] > _WELL_APART:
        root = np.linalg.cholesky(correlation).T
    else:
        # Correlations lose half of the digits that tell a year from its square. QR keeps them.
        root = np.zeros_like(correlation)
        root[: len(scores)] = np.linalg.qr(scores / np.sqrt(len(scores)), mode="r")
    # A column far from 0 has lost digits of its own, so more of it may be round-off.
    round_off = _ROUND_OFF + 100 * np.finfo(float).eps * np.abs(centre * scale).max()
    redundant = np.abs(np.diag(root)) < round_off
    if redundant.any():
        first = int(redundant.argmax())
        _refuse(names, first, solve_triangular(root[:first, :first], root[:first, first]))
    basis = solve_triangular(root, np.eye(len(root)))
    return Whitened(np.ascontiguousarray(scores @ basis), centre, scale[:, None] * basis, 1 / scale)


def refuse_redundant(
    names: Sequence[str],
    whitened: Whitened,
    information: Floats,
    n_events: float,
    *,
    stratified: bool,
) -> None:
    """Refuse a predictor that adds nothing to those before it, within the risk sets."""
    scale = max(float(np.diag(information).max()), np.finfo(float).tiny)
    if stratified:
        # If every term is constant within strata, the largest information is itself round-off.
        scale = max(scale, _STRICTNESS * n_events)
    independent = orthonormalise(information / scale * _STRICTNESS, range(len(names))).any(axis=0)
    if independent.all():
        return
    first = int(independent.argmin())
    # This combination of the first columns is the same for all who are at risk together.
    explained = np.linalg.lstsq(information[:first, :first], information[:first, first])[0]
    combination = whitened.loadings[:, : first + 1] @ np.append(-explained, 1.0) * whitened.spreads
    _refuse(names, first, combination[:first] / combination[first], stratified)


def _refuse(
    names: Sequence[str], first: int, loadings: Floats, stratified: bool = False
) -> NoReturn:
    partners = [name for name, loading in zip(names, loadings, strict=False) if abs(loading) > 1e-6]
    if partners:
        fault = f"is collinear with {preview(partners)}"
        if stratified:
            fault += " within the levels of `stratify`"
    elif stratified:
        fault = "is constant within each level of `stratify`, whose baselines hold its effect"
    else:
        fault = "does not vary among those who are at risk together"
    raise ValueError(
        f"The predictor {names[first]!r} {fault}, so it has no hazard ratio of its own. Leave it "
        "out of the model."
    )


class Level(NamedTuple):
    """The rows on which some coefficients rest, as those of a category do."""

    name: str
    members: Flags
    terms: list[int]  # a reference level has all the terms of its column
    is_one_value: bool = True


def list_levels(coded: CodedColumns, model_terms: Terms, values: Floats) -> list[Level]:
    """List the levels of the user's columns, and then those that only a formula makes."""
    levels = list(_levels_of_columns(coded, model_terms))
    if model_terms.formula is None:
        return levels
    known = {level.name for level in levels} | set(coded.coding.names)
    for place, name in enumerate(model_terms.names):
        if name not in known and np.isin(values[:, place], [0, 1]).all():
            levels.append(Level(name, values[:, place] == 1, [place]))
    return levels


def _levels_of_columns(coded: CodedColumns, model_terms: Terms) -> Iterator[Level]:
    """Yield each category, both values of a two-valued column, and a column's unusual rows."""
    names = model_terms.names
    for term in indicators(coded):
        terms = model_terms.using(term.column)
        if term.level is not None:
            own = [place for place in terms if f":{term.name}:" in f":{names[place]}:"]
            yield Level(term.name, term.values == 1, own or terms)
            continue
        low = term.values.min()
        high = term.values.max()
        if ((term.values == low) | (term.values == high)).all():
            yield Level(f"{term.column}={low:g}", term.values == low, terms)
            yield Level(f"{term.column}={high:g}", term.values == high, terms)
            continue
        # A dose that most people have none of rests on the few who have some.
        usual = np.median(term.values[:: len(term.values) // _ROWS_FOR_MEDIAN + 1])
        unusual = term.values != usual
        if unusual.mean() < 0.5:
            yield Level(f"{term.column} other than {usual:g}", unusual, terms, is_one_value=False)


def scarce_level_concern(names: Sequence[str]) -> Concern:
    """Object to levels with so few events that a robust standard error is itself a guess."""
    message = (
        f"Fewer than {FEW_EVENTS} subjects with {preview(names)} have the event, so the intervals "
        "for that level are probably too narrow. Merge it with another, or leave its rows out."
    )
    return Concern(PositivityWarning, message, "scarce level", ", ".join(names))


def thin_curve_concerns(terms: Terms, n_events: int) -> dict[int, Concern]:
    """Object, for each of its coefficients, to a spline with too few events to settle its shape."""
    concerns: dict[int, Concern] = {}
    for term, places in terms.by_term().items():
        if terms.coefficients[places[0]].is_curve and n_events < FEW_EVENTS * len(places):
            message = (
                f"The term {term!r} has {len(places)} coefficients and only "
                f"{count_of(n_events, 'event')} to fit them, so its shape is mostly noise. Allow "
                f"{FEW_EVENTS} events for each: lower its `df`, or use the column as it is."
            )
            concerns |= dict.fromkeys(
                places, Concern(PositivityWarning, message, "thin spline", term)
            )
    return concerns
