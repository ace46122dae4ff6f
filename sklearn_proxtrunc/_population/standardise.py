"""Tilting each group until some of its columns have a target's means."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.fitting import LabelledFit, Standardisation
from .._engine.request import Request
from .._estimators.interface import Fit
from .._input.coding import Indicator, code_columns, indicators
from .._input.columns import refuse_outcome
from .._input.labels import find_label
from .._input.roles import Role
from .._models.cox import maximise
from .._utils.linalg import standardise, whiten
from .._utils.typing import Floats, Positions, State
from .._utils.validation import join_words
from .life_table import population_shares, require_life_table
from .vouching import choose_columns

_MAX_ITERATIONS = 50
# Groups overlap too little if tilting leaves less than this share of a group's effective size,
# or if more than this share of the target lies beyond all of a group's values.
_MIN_EFFICIENCY = 0.1
_MAX_BEYOND = 0.2


class _Group(NamedTuple):
    """One group's population, and its size beside the others'."""

    rows: Positions  # its analysed rows, in the whole cohort
    n_rows: int  # of the whole cohort
    size: float
    shares: Floats
    weights: Floats


class _Population(NamedTuple):
    """A target: each of the whole cohort's rows' part in it."""

    shares: Floats  # n, which may be negative
    weights: Floats  # the bridge's own weights, which are not


def standardise_groups(
    request: Request, fits: list[LabelledFit], adjust: Role, target: Any
) -> tuple[list[LabelledFit], list[State] | None]:
    """Refit one estimator's groups so that they agree on `adjust`; also return their balance."""
    if not _is_wanted(request, adjust, target):
        return fits, None
    terms = _read_terms(request, fits, adjust)
    values = np.column_stack([term.values for term in terms])

    by_label = {labelled.labels["group"]: _population_of(request, labelled) for labelled in fits}
    whom = "the whole population"
    if target is not None:
        target = find_label(target, by_label, "group")
        whom = f"the group {target!r}"
    population = _merge([own for label, own in by_label.items() if target in (None, label)])
    means = population.shares @ values
    target_influence = population.shares[:, None] * (values - means)
    columns = join_words(list(dict.fromkeys(term.column for term in terms)))
    description = f"standardised for {columns} to {whom}"

    standardised = []
    balance = []
    for labelled in fits:
        label = labelled.labels["group"]
        centred = values[labelled.rows] - means
        if label == target:
            # The target keeps its own estimates, which owe nothing to any tilt.
            tilted = labelled
            precision = np.zeros((len(means), len(means)))
        else:
            _require_overlap(labelled, terms, population)
            tilted, precision = _tilt(labelled, centred, terms)
        shares = _enrolled_shares(tilted.judged.fit)
        parts = Standardisation(description, centred, shares, precision, target_influence)
        standardised.append(tilted._replace(standardised=parts))

        before, after = (
            means + _weighted_means(one.judged.fit, centred) for one in (labelled, tilted)
        )
        efficiency = _effective_size(tilted.judged.fit) / _effective_size(labelled.judged.fit)
        for term, *figures in zip(terms, means, before, after, strict=True):
            row = dict(zip(["target", "before", "after"], figures, strict=True))
            balance.append({"group": label, "term": term.name, **row, "efficiency": efficiency})
    return standardised, balance


def _is_wanted(request: Request, adjust: Role, target: Any) -> bool:
    if adjust is None:
        if target is not None:
            raise ValueError("`target` says whom to standardise to, so it needs `adjust` too.")
        return False
    if request.groups is None:
        raise ValueError("`adjust` makes groups comparable, so it needs `by` too.")
    if request.refit:
        raise ValueError("With `adjust`, intervals come from one fit. Leave `refit` unset.")
    return True


def _read_terms(request: Request, fits: list[LabelledFit], adjust: Role) -> list[Indicator]:
    """Code the columns to balance, which every group's fit must be able to describe."""
    table = request.table
    for labelled in fits:
        require_life_table(labelled, "standardising")
        positions = choose_columns(request, labelled, table, "adjust", adjust, ["covariates"])
    if not positions:
        raise ValueError("`adjust` is empty. Name the columns to balance, or leave it out.")
    coded = code_columns(table, positions, request.cohort.rows, declared_order=True)
    refuse_outcome("adjust", coded, request.cohort, ["time", "event"])
    request.concerns += coded.concerns
    return list(indicators(coded))


def _enrolled_shares(fit: Fit) -> Floats:
    return fit.sample.for_enrolled(population_shares(fit)[:, None])[:, 0]


def _weighted_means(fit: Fit, values: Floats) -> Floats:
    return np.average(values[fit.sample.kept], axis=0, weights=fit.population_weights())


def _effective_size(fit: Fit) -> float:
    weights = fit.population_weights()
    return float(weights.sum() ** 2 / (weights @ weights))


def _population_of(request: Request, labelled: LabelledFit) -> _Group:
    assert labelled.rows is not None
    fit = labelled.judged.fit
    # A group's weights were scaled to a mean of 1, which its size must undo.
    size = fit.population_size() * request.cohort.weight[labelled.rows].mean()
    weights = fit.population_weights()
    rows = labelled.rows[fit.sample.kept]
    return _Group(rows, len(request.cohort), size, population_shares(fit), weights / weights.sum())


def _merge(groups: list[_Group]) -> _Population:
    """Join some groups' populations, each in proportion to its size."""
    total = sum(group.size for group in groups)
    shares, weights = np.zeros((2, groups[0].n_rows))
    for group in groups:
        shares[group.rows] = group.shares * group.size / total
        weights[group.rows] = group.weights * group.size / total
    return _Population(shares, weights)


def _require_overlap(labelled: LabelledFit, terms: list[Indicator], target: _Population) -> None:
    """Refuse a target that has kinds of people whom a group lacks."""
    assert labelled.rows is not None
    rows = labelled.rows[labelled.judged.fit.sample.kept]
    for term in terms:
        own = term.values[rows]
        beyond = float(target.weights @ ((term.values < own.min()) | (term.values > own.max())))
        # By chance alone, about two in every n values lie beyond the range of n others.
        allowed = 0.0 if np.ptp(own) == 0 else _MAX_BEYOND + 2 / len(own)
        if beyond > allowed:
            fault = f"{beyond:.0%} of the target have values of {term.name!r} that it lacks"
            raise ValueError(_no_overlap(labelled, fault))


def _no_overlap(labelled: LabelledFit, fault: str) -> str:
    return (
        f"The group {labelled.labels['group']!r} does not overlap the target: {fault}. Keep only "
        "the rows in the range that the groups share, merge rare categories, choose another "
        "`target`, or leave that column out of `adjust`."
    )


def _tilt(
    labelled: LabelledFit, centred: Floats, terms: list[Indicator]
) -> tuple[LabelledFit, Floats]:
    """Refit a group under the tilt that centres its columns; also return their precision.

    The tilt is found on the bridge's weights, since negative shares would make it run away.
    """
    fit = labelled.judged.fit
    weights = fit.population_weights()
    own = centred[fit.sample.kept]
    loadings = whiten(own)[2]
    scores = own @ loadings

    def tilted_weights(coef: Floats) -> Floats:
        exponent = scores @ coef
        tilted = weights * np.exp(exponent - exponent.max())
        return tilted / tilted.sum()

    def derivatives(coef: Floats) -> tuple[Floats, Floats]:
        tilted = tilted_weights(coef)
        mean = tilted @ scores
        return -mean, (scores.T * tilted) @ scores - np.outer(mean, mean)

    coef, _, _ = maximise(derivatives, scores.shape[1], _MAX_ITERATIONS)
    tilted = tilted_weights(coef)
    scale = standardise(own)[2]
    efficiency = 1 / (tilted @ tilted) / _effective_size(fit)
    if efficiency < _MIN_EFFICIENCY or (np.abs(tilted @ own) * scale).max() > 1e-6:
        furthest = terms[(np.abs(weights @ own) * scale).argmax()].name
        fault = (
            f"its mean of {furthest!r} could be matched only by a few of its subjects, if at all"
        )
        raise ValueError(_no_overlap(labelled, fault))

    precision = loadings @ np.linalg.inv(derivatives(coef)[1]) @ loadings.T
    exponent = (centred @ (loadings @ coef)).clip(max=(scores @ coef).max())
    return labelled.reweighted(np.exp(exponent - exponent.max())), precision
