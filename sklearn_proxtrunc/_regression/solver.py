"""Solving Cox's model for any weights: by the partial likelihood, or on the life table."""

from typing import NamedTuple

import numpy as np

from .._core.abilities import TableSlopes, Tabulating, require
from .._core.fit import Fit
from .._core.sample import Sample
from .._survival.cell_cox import CellEquation
from .._survival.cox import PartialLikelihood, find_root
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats, Positions
from .._utils.validation import preview
from .baseline import Baseline
from .life_table import LifeTable, cell_edges, followed_share, life_table
from .model import CoxModel, counted_events
from .predictors import list_levels, refuse_redundant, whiten_predictors

_MAX_ITERATIONS = 100
_PART_OF_RUNAWAY = 0.01  # a coefficient runs away if it has this much of the fastest one's pace
_NEARLY_NOBODY = 0.2  # survival below this share of the whole cohort's makes a row count for less

Equation = PartialLikelihood | CellEquation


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
        self._as_sampled = PartialLikelihood(self.risk_sets, self._columns, sample.cohort.weight)
        _, information = self._as_sampled.derivatives(self._at_zero)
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
        if np.array_equal(weight, self._as_sampled.weight):
            return self._as_sampled  # Newton's method starts from the sums that it has at 0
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
            f"its hazard ratio cannot be trusted. {self._runaway_advice(on_table)}"
        )
        of_column = pace[terms.by_term()[fastest.term]]
        all_run = len(of_column) > 1 and (of_column > _PART_OF_RUNAWAY * pace.max()).all()
        if fastest.reference and all_run:
            trouble += f" All its levels run away, so look at the reference, {fastest.reference!r}."
        return trouble

    def event_emphasis(self) -> Floats:
        """Say what an observed event at each step counts for."""
        return np.ones(len(self.risk_sets.times))

    def _runaway_advice(self, on_table: bool) -> str:
        return (
            "That column may have extreme values or a rare level, or decide who has the event "
            "first. Transform it, merge its levels, or leave it out."
        )


class LifeTableSolver(CoxSolver):
    """The same model, on the life table that a fit gives for the population."""

    def __init__(self, model: CoxModel, sample: Sample, fit: Fit) -> None:
        super().__init__(model, sample)
        fit.check_horizon(model.horizon)
        cohort = sample.cohort
        # This is the usual model of the same rows and events.
        self.observed = self._find_root(self._likelihood(cohort.weight), table=None)
        edges = cell_edges(cohort.time[self.risk_sets.marked], sample.origin, model.horizon)
        competing = cohort.time[
            counted_events(sample, None, model.horizon) & ~self.risk_sets.marked
        ]
        if len(competing):
            # The causes can come at very different times, and then must not share one long cell.
            edges = np.union1d(edges, cell_edges(competing, sample.origin, model.horizon))
        inner = fit.cheap_times(edges[:-1])
        self.ends = np.append(inner[inner > sample.origin], model.horizon)  # of the cells
        self._relevance = self._find_relevance()

    def _find_relevance(self) -> Floats | float:
        """Let a row count for less in a cell that hardly anyone like them outlives.

        A bridge extrapolates there, and leaves a trace of survivors, which a high hazard magnifies.
        The usual model judges that once, with no weights, so that every replicate shares it.
        """
        observed = self.observed
        if np.ptp(self.sample.cohort.weight) > 0:
            observed = self._find_root(self._likelihood(np.ones(len(self._columns))), table=None)
        if observed.trouble is not None:
            return 1.0
        baseline = super().baseline(observed)
        edges = self.ends + self.sample.cohort.tolerance
        strata = range(self._strata.max() + 1)
        hazards = np.array([baseline.cumulative(stratum, edges) for stratum in strata])
        surviving = np.exp(-np.exp(self._columns @ observed.coef)[:, None] * hazards[self._strata])
        typical = surviving.mean(axis=0)
        relevance = divide_or_zero(surviving, _NEARLY_NOBODY * typical).clip(max=1)
        # The first cell always counts, as it may be all that there is of some people.
        relevance[:, 0] = 1
        return 1.0 if (relevance == 1).all() else relevance

    def solve(self, fit: Fit) -> Solution:
        """Fit the model to the life table of a batch of one."""
        model = self.model
        weight = fit.enrolled_weights[self.sample.kept, 0]
        table = life_table(fit, self.ends, model.cause, model.route)
        fates = table.fates.times(self._relevance)
        weights = self._observed_cells(weight)
        equation = CellEquation(self._columns, fates, weights, model.strata)
        return self._find_root(equation, table)

    def event_emphasis(self) -> Floats:
        """Let an event stand for those of the population, by product-limit."""
        everyone = self.sample.risk_sets
        weight = self.sample.cohort.weight[:, None]
        per_subject = everyone.curve(weight).levels[:-1] / np.add(*everyone.tally(weight))
        return per_subject[everyone.times.searchsorted(self.risk_sets.times), 0]

    def _observed_cells(self, weight: Floats) -> Floats:
        """Let each stratum's cell count as it does in the population, if anyone was seen in it.

        Counting it by the number who were seen would bring the truncation back, wherever the ratio
        changes with time.
        """
        observed = [
            np.bincount(self._strata, weight * followed_share(self.sample, self.ends, cell))
            for cell in range(len(self.ends))
        ]
        return (np.transpose(observed) > 0).astype(np.float64)

    def _runaway_advice(self, on_table: bool) -> str:
        # If the usual model converges, then the fault is the table's and not the column's.
        if not on_table or self.observed.trouble is not None:
            return super()._runaway_advice(on_table)
        if self.model.route == "influence":
            return (
                "The life table from the influence has negative shares, which here outweigh the "
                "others. Use PEBEstimator with `life_table` unset, whose predictions have none."
            )
        return (
            "The bridge predicts that some kind of subject has all its events in one cell of time, "
            "or has none. Transform skewed columns, or shorten the cells with an earlier `horizon`."
        )

    def time_order(self, solution: Solution) -> Positions:
        """Rank an equation's steps, which are the cells."""
        return np.arange(len(self.ends))

    def predicted_scores(
        self, fit: Fit, solution: Solution, emphases: Floats, *, with_survival: bool
    ) -> Floats:
        """Differentiate the equation on a predicted table, in the enrolled rows' log weights.

        Each row of `emphases` multiplies the cells' parts, and gives a block of the columns.
        """
        equation = solution.equation
        assert isinstance(equation, CellEquation)

        def slopes(cell: int) -> TableSlopes:
            centred, factors = equation.slopes(solution.coef, cell)
            if isinstance(self._relevance, np.ndarray):
                factors *= self._relevance[:, cell]
            centred = np.hstack([emphasis[cell] * centred for emphasis in emphases])
            # The competing events are those that neither survive nor have the modelled event.
            on_survivors, on_events, on_competing = factors[:, :, None]
            return TableSlopes(
                start=on_competing * centred,
                end=(on_survivors - on_competing) * centred,
                events=(on_events - on_competing) * centred,
            )

        return require(fit, Tabulating).table_influence(
            self.ends, self.model.cause, slopes, with_survival=with_survival
        )

    def baseline(self, solution: Solution) -> Baseline:
        """Return the hazard's jump at each event time, for columns that are at their means."""
        cohort = self.sample.cohort
        cell = np.searchsorted(self.ends + cohort.tolerance, self.risk_sets.times)
        place = self._step_strata * len(self.ends) + cell
        by_cell = solution.equation.hazard_by_step(solution.coef).ravel()[place]

        # Within a cell, the hazard follows the observed events.
        likelihood = self._likelihood(cohort.weight)
        observed = likelihood.hazard_by_step(self._at_zero)
        jumps = by_cell.clip(0) * observed / np.bincount(place, observed)[place]
        # The table cannot give the hazard of a cell that nobody outlives, but the events can.
        if np.isnan(jumps).any():
            jumps = np.where(np.isnan(jumps), likelihood.hazard_by_step(solution.coef), jumps)
        return Baseline(self._step_strata, self.risk_sets.times, jumps)
