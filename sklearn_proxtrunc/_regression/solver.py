"""Solving Cox's model for any weights: by the partial likelihood, or on the life table."""

from typing import NamedTuple

import numpy as np

from .._core.fit import Fit
from .._core.sample import Sample
from .._survival.cell_cox import CellEquation, StratifiedCellEquation
from .._survival.cox import PartialLikelihood, find_root
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats, Positions
from .._utils.validation import preview
from .baseline import Baseline
from .life_table import LifeTable, cell_edges, life_table, mean_at_risk
from .model import CoxModel, counted_events
from .predictors import list_levels, refuse_redundant, whiten_predictors

_MAX_ITERATIONS = 100
_PART_OF_RUNAWAY = 0.01  # a coefficient runs away if it has this much of the fastest one's pace
_MAX_FOLLOWED_HAZARD = 1.0  # a cell's hazard of this much comes out 8% short
# The cells shrink a log hazard ratio clearly if they take this share, and this much for one SD.
_MAX_SHRINKAGE = 0.1
_MIN_LOSS = 0.05

Equation = PartialLikelihood | CellEquation | StratifiedCellEquation


class Solution(NamedTuple):
    """An equation and its root, for the whitened columns."""

    equation: Equation
    table: LifeTable | None  # None for the usual model
    coef: Floats
    n_iter: int
    trouble: str | None  # any reason to distrust the root
    unbounded: Flags  # the user's terms that it leaves without an interval


class CoxSolver:
    """All of the usual model that does not depend on the weights, so that replicates share it."""

    def __init__(self, model: CoxModel, sample: Sample) -> None:
        self.model = model
        self.sample = sample
        marked = counted_events(sample, model.cause, model.horizon)
        if not marked.any():
            kind = "event" if model.cause is None else f"event of the cause {model.cause!r}"
            raise ValueError(
                f"There is no {kind} up to time {model.horizon:g}, so there is no hazard to model. "
                "Check `y`, or give a later `horizon`."
            )
        self.risk_sets = sample.risk_sets_for(marked, model.strata)
        self.levels = list_levels(model.coded, model.terms, model.values)
        self._strata = np.zeros(len(marked), np.intp) if model.strata is None else model.strata
        self._step_strata = np.zeros(len(self.risk_sets.times), np.intp)
        self._step_strata[self.risk_sets.leave[marked]] = self._strata[marked]

        names = model.terms.names
        self.whitened = whiten_predictors(names, model.values)
        self._columns = self.whitened.columns
        self._at_zero = np.zeros(len(names))
        _, information = self._likelihood(sample.cohort.weight).derivatives(self._at_zero)
        stratified = model.strata is not None
        refuse_redundant(names, self.whitened, information, marked.sum(), stratified=stratified)

    def solve(self, fit: Fit) -> Solution:
        """Fit the model under the weights of a batch of one."""
        weight = fit.enrolled_weights[self.sample.kept, 0]
        return self._find_root(self._likelihood(weight), table=None)

    def time_order(self, solution: Solution) -> Positions:
        """Rank an equation's steps by their times; those of different strata may tie."""
        assert isinstance(solution.equation, PartialLikelihood)
        return np.unique(solution.equation.risk_sets.times, return_inverse=True)[1]

    def baseline(self, solution: Solution) -> Baseline:
        """Return the hazard's jump at each event time, for columns that are at their means."""
        by_step = solution.equation.hazard_by_step(solution.coef)
        return Baseline(self._step_strata, self.risk_sets.times, by_step)

    def _likelihood(self, weight: Floats) -> PartialLikelihood:
        risk_sets = self.risk_sets
        if not weight.all():
            # A survey's replicate leaves out whole clusters, whose events must not count as ties.
            counted = risk_sets.marked & (weight > 0)
            risk_sets = self.sample.risk_sets_for(counted, self.model.strata)
        return PartialLikelihood(risk_sets, self._columns, weight)

    def _find_root(self, equation: Equation, table: LifeTable | None) -> Solution:
        coef, n_iter, outcome, step = find_root(equation.evaluate, self._columns, _MAX_ITERATIONS)
        if not equation.is_defined_at(coef):
            outcome = "failure"
        # A runaway leaves the other coefficients right, but a failure leaves none.
        unbounded = np.full(len(coef), outcome == "failure")
        trouble = None
        if outcome != "root":
            direction = step if outcome == "runaway" else coef
            pace = np.abs(self.whitened.loadings @ direction) * self.whitened.spreads
            unbounded |= pace > _PART_OF_RUNAWAY * pace.max()
            trouble = self._runaway_trouble(pace, on_table=table is not None)

        marked = self.risk_sets.marked
        empty = [one for one in self.levels if one.is_one_value and not one.members[marked].any()]
        if empty:
            unbounded[[term for level in empty for term in level.terms]] = True
            trouble = (
                f"Nobody with {preview([level.name for level in empty])} has the event, so the "
                "hazard ratios of that column are 0 or infinite, and have no intervals. Merge that "
                "level with another, or leave its rows out."
            )
        return Solution(equation, table, coef, n_iter, trouble, unbounded)

    def _runaway_trouble(self, pace: Floats, *, on_table: bool) -> str:
        terms = self.model.terms
        fastest = terms.coefficients[int(pace.argmax())]
        trouble = (
            f"The Cox model did not converge: the coefficient of {fastest.name!r} runs away, so "
            "its hazard ratio cannot be trusted. That column may have extreme values or a rare "
            "level, or decide who has the event first. Transform it, merge its levels, or leave it "
            "out."
        )
        of_column = pace[terms.by_term()[fastest.term]]
        all_run = len(of_column) > 1 and (of_column > _PART_OF_RUNAWAY * pace.max()).all()
        if fastest.reference and all_run:
            trouble += f" All its levels run away, so look at the reference, {fastest.reference!r}."
        if on_table:
            trouble += " An earlier `horizon` also steadies a bridge."
        return trouble


class LifeTableSolver(CoxSolver):
    """The same model, on the life table that a fit gives for the population."""

    def __init__(self, model: CoxModel, sample: Sample, fit: Fit) -> None:
        super().__init__(model, sample)
        fit.check_horizon(model.horizon)
        edges = cell_edges(sample.cohort.time[self.risk_sets.marked], sample.origin, model.horizon)
        inner = fit.cheap_times(edges[:-1])
        self.ends = np.append(inner[inner > sample.origin], model.horizon)  # of the cells

    def solve(self, fit: Fit) -> Solution:
        """Fit the model to the life table of a batch of one."""
        weight = fit.enrolled_weights[self.sample.kept, 0]
        table = life_table(fit, self.ends, self.model.cause, self.model.route)
        equation = self._on_cells(table.at_risk, table.events, weight, _mean_survival(table))
        return self._find_root(equation, table)

    def _on_cells(
        self, at_risk: Floats, events: Floats, weight: Floats, in_population: Floats
    ) -> Equation:
        """Pose the equation of a life table; `in_population` is the share at risk in each cell."""
        # A cell in which few were observed, for its share of the population, is noisy. So it
        # counts for less.
        cell_weights = divide_or_zero(mean_at_risk(self.sample, weight, self.ends), in_population)
        if self.model.strata is None:
            return CellEquation(self._columns, at_risk, events, cell_weights)
        # The strata share those weights, so that each counts as it does in the population. But one
        # that nobody represents in a cell has nothing to add there.
        is_observed = [
            mean_at_risk(self.sample, weight * (self._strata == stratum), self.ends) > 0
            for stratum in range(self._strata.max() + 1)
        ]
        by_stratum = cell_weights * np.array(is_observed)
        return StratifiedCellEquation(self._columns, at_risk, events, by_stratum, self._strata)

    def time_order(self, solution: Solution) -> Positions:
        """Rank an equation's steps by their cells."""
        if isinstance(solution.equation, StratifiedCellEquation):
            return solution.equation.step_cells
        return np.arange(len(self.ends))

    def solve_as_observed(self) -> Solution:
        """Fit the usual model to the same rows and events."""
        return self._find_root(self._likelihood(self.sample.cohort.weight), table=None)

    def coarse_terms(self, observed: Solution) -> dict[int, float]:
        """Find the terms that the cells alone would clearly shrink, and by what share.

        A cell's events are at most twice its mean number at risk, however high the hazard. So the
        usual model's own predictions are put through the cells, to see how much of it comes back.
        """
        cohort = self.sample.cohort
        baseline = super().baseline(observed)
        edges = np.append(-np.inf, self.ends + cohort.tolerance)
        strata = range(self._strata.max() + 1)
        at_edges = np.array([baseline.cumulative(stratum, edges) for stratum in strata])
        exponents = np.exp(self._columns @ observed.coef)[:, None] * at_edges[self._strata]
        if np.diff(exponents).max() < _MAX_FOLLOWED_HAZARD:
            return {}
        surviving = cohort.weight[:, None] * np.exp(-exponents)
        at_risk = (surviving[:, :-1] + surviving[:, 1:]) / 2
        equation = self._on_cells(at_risk, -np.diff(surviving), cohort.weight, at_risk.sum(axis=0))
        recovered = find_root(equation.evaluate, self._columns, _MAX_ITERATIONS).coef

        in_sds = self.whitened.loadings * self.whitened.spreads[:, None]
        before = np.abs(in_sds @ observed.coef)
        lost = before - np.abs(in_sds @ recovered)
        shrunk = (lost > _MAX_SHRINKAGE * before) & (lost > _MIN_LOSS)
        return {term: lost[term] / before[term] for term in np.flatnonzero(shrunk).tolist()}

    def baseline(self, solution: Solution) -> Baseline:
        """Return the hazard's jump at each event time, for columns that are at their means."""
        equation = solution.equation
        by_step = equation.hazard_by_step(solution.coef)
        table = solution.table
        assert table is not None

        by_cell = by_step[None]
        if isinstance(equation, StratifiedCellEquation):
            by_cell = np.zeros((self._strata.max() + 1, len(self.ends)))
            by_cell[equation.step_strata, equation.step_cells] = by_step
        # Events over the mean number at risk fall a little short of a cell's hazard.
        drop = divide_or_zero(-np.diff(table.survival), _mean_survival(table)).clip(1e-9, 2 - 1e-9)
        by_cell = by_cell.clip(0) * np.arctanh(drop / 2) / (drop / 2)

        # Within a cell, the hazard follows the observed events.
        cohort = self.sample.cohort
        cell = np.searchsorted(self.ends + cohort.tolerance, self.risk_sets.times)
        place = self._step_strata * len(self.ends) + cell
        observed = self._likelihood(cohort.weight).hazard_by_step(self._at_zero)
        within = observed / np.bincount(place, observed)[place]
        return Baseline(self._step_strata, self.risk_sets.times, by_cell.ravel()[place] * within)


def _mean_survival(table: LifeTable) -> Floats:
    return (table.survival[:-1] + table.survival[1:]) / 2
