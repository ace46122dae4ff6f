"""Solving Cox's model for any weights: by the partial likelihood, or on the life table."""

from typing import NamedTuple

import numpy as np

from .._estimators.interface import Fit, Sample
from .._models.cell_cox import CellEquation
from .._models.cox import PartialLikelihood, maximise
from .._utils.linalg import divide_or_zero, standardise
from .._utils.typing import Floats
from .._utils.validation import preview
from .cox_model import CoxModel, counted_events
from .life_table import LifeTable, cell_edges, life_table, mean_at_risk
from .predictors import events_by_level, refuse_redundant

_MAX_ITERATIONS = 50
_TOLERANCE = 1e-8
# A coefficient has run away if the information on it has fallen to this share of what it was at 0.
_LOST_INFORMATION = 1e-6

Equation = PartialLikelihood | CellEquation


class Solution(NamedTuple):
    """An equation and its root, for the standardised columns."""

    equation: Equation
    table: LifeTable | None  # None for the usual model
    coef: Floats
    n_iter: int
    trouble: str | None  # any reason to distrust the root


class CoxSolver:
    """All of a Cox fit that does not depend on the weights, so that replicates can share it."""

    def __init__(self, model: CoxModel, sample: Sample, fit: Fit) -> None:
        self.model = model
        self.sample = sample
        marked = counted_events(sample, model.cause, model.horizon)
        if not marked.any():
            kind = "event" if model.cause is None else f"event of the cause {model.cause!r}"
            raise ValueError(
                f"There is no {kind} up to time {model.horizon:g}, so there is no hazard to model. "
                "Check `y`, or give a later `horizon`."
            )
        self.risk_sets = sample.risk_sets_for(marked)
        self.events_by_level = events_by_level(model.coded, marked)

        columns, self.centre, self.scale = standardise(model.coded.values)
        self._columns = np.ascontiguousarray(columns)
        self._at_zero = np.zeros(len(self.scale))
        _, information = self._likelihood(sample.cohort.weight).derivatives(self._at_zero)
        refuse_redundant(model.coded.coding.names, information)

        self.ends = np.empty(0)  # of the life table's cells
        if model.route is not None:
            fit.check_horizon(model.horizon)
            edges = cell_edges(sample.cohort.time[marked], sample.origin, model.horizon)
            inner = fit.cheap_times(edges[:-1])
            self.ends = np.append(inner[inner > sample.origin], model.horizon)

    def solve(self, fit: Fit) -> Solution:
        """Fit the model under the weights of a batch of one."""
        weight = fit.enrolled_weights[self.sample.kept, 0]
        if self.model.route is None:
            return self._find_root(self._likelihood(weight), table=None)
        table = life_table(fit, self.ends, self.model.cause, self.model.route)
        # A cell in which few were observed, for its share of the population, is noisy. So it
        # counts for less.
        observed = mean_at_risk(self.sample, weight, self.ends)
        cell_weights = divide_or_zero(observed, _mean_survival(table))
        equation = CellEquation(self._columns, table.at_risk, table.events, cell_weights)
        return self._find_root(equation, table)

    def _likelihood(self, weight: Floats) -> PartialLikelihood:
        risk_sets = self.risk_sets
        if not weight.all():
            # A survey's replicate leaves out whole clusters, whose events must not count as ties.
            risk_sets = self.sample.risk_sets_for(risk_sets.marked & (weight > 0))
        return PartialLikelihood(risk_sets, self._columns, weight)

    def _find_root(self, equation: Equation, table: LifeTable | None) -> Solution:
        informations = []

        def derivatives(coef: Floats) -> tuple[Floats, Floats]:
            gradient, information = equation.derivatives(coef)
            informations.append(information)
            return gradient, information

        coef, n_iter, converged = maximise(
            derivatives, len(self.scale), _MAX_ITERATIONS, _TOLERANCE
        )
        at_zero = np.linalg.eigvalsh(informations[0])[0]
        at_end = np.linalg.eigvalsh(informations[-1])[0]
        informative = at_end > _LOST_INFORMATION * abs(at_zero)
        trouble = self._empty_level_trouble()
        if trouble is None and not (converged and informative and equation.is_defined_at(coef)):
            trouble = self._runaway_trouble(coef)
        return Solution(equation, table, coef, n_iter, trouble)

    def _empty_level_trouble(self) -> str | None:
        empty = [level for level, count in self.events_by_level.items() if count == 0]
        if not empty:
            return None
        return (
            f"Nobody with {preview(empty)} has the event, so the hazard ratios of that column are "
            "0 or infinite, and their intervals mean nothing. Merge that level with another, or "
            "leave its rows out."
        )

    def _runaway_trouble(self, coef: Floats) -> str:
        reach = np.abs(coef) * np.abs(self._columns).max(axis=0)
        name = self.model.coded.coding.names[reach.argmax()]
        trouble = (
            f"The Cox model did not converge: the coefficient of {name!r} runs away, so the hazard "
            "ratios cannot be trusted. That column may have extreme values or a rare level, or "
            "decide who has the event first. Transform it, merge its levels, or leave it out."
        )
        if self.model.route is not None:
            trouble += " An earlier `horizon` also steadies a bridge."
        return trouble

    def cumulative_hazard(self, solution: Solution) -> Floats:
        """Return the baseline at each event time, for columns that are at `centre`."""
        by_step = solution.equation.hazard_by_step(solution.coef)
        table = solution.table
        if table is None:
            return np.cumsum(by_step)

        # Events over the mean number at risk fall a little short of a cell's hazard.
        drop = divide_or_zero(-np.diff(table.survival), _mean_survival(table)).clip(1e-9, 2 - 1e-9)
        by_cell = by_step.clip(0) * np.arctanh(drop / 2) / (drop / 2)

        # Within a cell, the hazard follows the observed events.
        cohort = self.sample.cohort
        cell = np.searchsorted(self.ends + cohort.tolerance, self.risk_sets.times)
        observed = self._likelihood(cohort.weight).hazard_by_step(self._at_zero)
        within = observed / np.bincount(cell, observed)[cell]
        return np.cumsum(by_cell[cell] * within)


def _mean_survival(table: LifeTable) -> Floats:
    return (table.survival[:-1] + table.survival[1:]) / 2
