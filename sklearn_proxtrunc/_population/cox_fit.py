"""Fitting Cox's model: by the partial likelihood, or with a bridge on the life table."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._engine.request import Request
from .._estimators.interface import JudgedFit, Sample
from .._input.coding import CodedColumns
from .._models.cell_cox import CellEquation
from .._models.cox import PartialLikelihood, maximise
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero, standardise
from .._utils.typing import Flags, Floats
from .._utils.validation import preview
from .life_table import cell_edges, life_table, mean_at_risk
from .predictors import (
    events_by_level,
    refuse_redundant,
    scarce_level_concerns,
)

_MAX_ITERATIONS = 50
_TOLERANCE = 1e-8
# A coefficient has run away if the information on it has fallen to this share of what it was at 0.
_LOST_INFORMATION = 1e-6

Equation = PartialLikelihood | CellEquation


class CoxFit(NamedTuple):
    """A fitted model, in the units of the user's columns."""

    coef: Floats
    covariance: Floats
    drift: Floats  # the scores for a change of each coefficient over time
    drift_covariance: Floats
    centre: Floats
    times: Floats
    hazard: Floats  # the cumulative hazard at `times`, where the columns are at `centre`
    horizon: float
    n_events: int
    n_iter: int


class _Posed(NamedTuple):
    """An equation, with what it takes to spread its hazard over the event times."""

    equation: Equation
    event_times: Floats
    spread: Callable[[Floats], Floats]  # from its steps' hazards to those of the event times
    horizon: float
    concerns: list[Concern]


def counted_events(sample: Sample, cause: Hashable, horizon: float) -> Flags:
    """Flag the events that the model describes."""
    marked = sample.cohort.event if cause is None else sample.has_cause(cause)
    return marked & (sample.cohort.time <= horizon + sample.cohort.tolerance)


def fit_cox(
    request: Request,
    judged: JudgedFit,
    sample: Sample,
    coded: CodedColumns,
    horizon: float | None,
    cause: Hashable,
) -> tuple[CoxFit, list[Concern]]:
    """Fit the model to a sample's coded predictors."""
    has_bridge = judged.judge.has_bridge
    if horizon is None:
        horizon = judged.judge.ample_horizon() if has_bridge else sample.last_time
    marked = counted_events(sample, cause, horizon)
    if not marked.any():
        kind = "event" if cause is None else f"event of the cause {cause!r}"
        raise ValueError(
            f"There is no {kind} up to time {horizon:g}, so there is no hazard to model. Check "
            "`y`, or give a later `horizon`."
        )

    columns, centre, scale = standardise(coded.values)
    columns = np.ascontiguousarray(columns)
    exact = PartialLikelihood(sample.risk_sets_for(marked), columns, sample.cohort.weight)
    refuse_redundant(coded.coding.names, exact.derivatives(np.zeros(len(scale)))[1])
    if has_bridge:
        posed = _on_life_table(judged, exact, horizon, cause)
    else:
        concerns = [] if cause is None else sample.causes.concerns()
        end = min(horizon, sample.last_time)
        posed = _Posed(exact, exact.risk_sets.times, np.asarray, end, concerns)

    equation = posed.equation
    counts = events_by_level(coded, marked)
    coef, n_iter, trouble = _solve(equation, coded, counts)
    concerns = posed.concerns + scarce_level_concerns(counts)
    if trouble is not None:
        # The partial likelihood's other coefficients survive such trouble, but a table's may not.
        if has_bridge:
            raise ValueError(trouble)
        concerns.append(Concern(ConvergenceWarning, trouble))

    def covariance_of(by_row: Floats) -> Floats:
        deviations = request.design.deviations(sample.for_enrolled(by_row))
        return deviations.T @ deviations

    n_steps = len(equation.events_by_step)
    influence = equation.scores(coef) @ np.linalg.pinv(
        equation.information(coef, np.ones(n_steps)), rcond=0
    )
    drift = _drift_scores(equation, coef, influence)
    fit = CoxFit(
        coef=coef * scale,
        covariance=covariance_of(influence) * np.outer(scale, scale),
        drift=drift.sum(axis=0),
        drift_covariance=covariance_of(drift),
        centre=centre,
        times=posed.event_times,
        hazard=np.cumsum(posed.spread(equation.hazard_by_step(coef))),
        horizon=posed.horizon,
        n_events=int(marked.sum()),
        n_iter=n_iter,
    )
    return fit, concerns


def _on_life_table(
    judged: JudgedFit, exact: PartialLikelihood, horizon: float, cause: Hashable
) -> _Posed:
    """Pose the equation on the population's life table, for the columns and events of `exact`."""
    fit = judged.fit
    sample = fit.sample
    fit.check_horizon(horizon)
    risk_sets = exact.risk_sets
    event_times = sample.cohort.time[risk_sets.marked]
    inner = cell_edges(event_times, sample.origin, horizon)[:-1]
    inner = fit.cheap_times(inner)
    ends = np.append(inner[inner > sample.origin], horizon)
    table = life_table(judged, ends, cause)

    # Cells in which few were observed for their share of the population are noisy, so count less.
    population = (table.survival[:-1] + table.survival[1:]) / 2
    cell_weights = divide_or_zero(mean_at_risk(sample, ends), population)
    equation = CellEquation(exact.columns, table.at_risk, table.events, cell_weights)

    # Events over the mean number at risk fall a little short of a cell's hazard. Within a cell,
    # the hazard follows the observed events.
    drop = divide_or_zero(-np.diff(table.survival), population).clip(1e-9, 2 - 1e-9)
    shortfall = np.arctanh(drop / 2) / (drop / 2)
    cell = np.searchsorted(ends + sample.cohort.tolerance, risk_sets.times)
    observed = exact.hazard_by_step(np.zeros(exact.columns.shape[1]))
    within = observed / np.bincount(cell, observed)[cell]

    def spread(by_cell: Floats) -> Floats:
        return (by_cell.clip(0) * shortfall)[cell] * within

    return _Posed(equation, risk_sets.times, spread, horizon, table.concerns)


def _solve(
    equation: Equation, coded: CodedColumns, n_events: dict[str, int]
) -> tuple[Floats, int, str | None]:
    """Return the coefficients, the number of iterations, and any reason to distrust them."""
    size = len(coded.coding.names)
    informations = []

    def derivatives(coef: Floats) -> tuple[Floats, Floats]:
        gradient, information = equation.derivatives(coef)
        informations.append(information)
        return gradient, information

    coef, n_iter, converged = maximise(derivatives, size, _MAX_ITERATIONS, _TOLERANCE)
    if empty := [level for level, count in n_events.items() if count == 0]:
        trouble = (
            f"Nobody with {preview(empty)} has the event, so the hazard ratios of that column are "
            "0 or infinite, and their intervals mean nothing. Merge that level with another, or "
            "leave its rows out."
        )
        return coef, n_iter, trouble

    at_zero, at_end = (np.linalg.eigvalsh(informations[place])[0] for place in (0, -1))
    if converged and equation.is_defined_at(coef) and at_end > _LOST_INFORMATION * abs(at_zero):
        return coef, n_iter, None
    reach = np.abs(coef) * np.abs(equation.columns).max(axis=0)
    trouble = (
        "The Cox model did not converge: the coefficient of "
        f"{coded.coding.names[reach.argmax()]!r} runs away, so the hazard ratios cannot be "
        "trusted. That column may have extreme values or a rare level, or decide who has the event "
        "first. Transform it, merge its levels, or leave it out."
    )
    if isinstance(equation, CellEquation):
        trouble += " An earlier `horizon` also steadies a bridge."
    return coef, n_iter, trouble


def _drift_scores(equation: Equation, coef: Floats, influence: Floats) -> Floats:
    """Score, by row, a change of each coefficient with the share of the events that have passed."""
    events = equation.events_by_step
    passed = (np.cumsum(events) - events / 2) / events.sum() - 0.5
    # Taking out the coefficients' own influence allows for their having been fitted.
    return equation.scores(coef, passed) - influence @ equation.information(coef, passed)
