"""Estimates from the event bridge."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.event_solver import ContractEventSolver, EventSolver, event_solver
from .._censoring.fitting import CensoringSetup
from .._estimands.distribution import Average
from .._input.columns import RoleColumns
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .base import BridgeProblem, Fit, Problem
from .event_causes import CauseShares
from .event_influence import EventInfluence
from .event_totals import EventTotals
from .sample import Sample


class EventBridgeProblem(BridgeProblem):
    """The event bridge's inputs."""

    factor_meaning = "who have not yet entered have g times the hazard of like people in the study"

    def __init__(
        self, sample: Sample, solver: EventSolver, censoring: CensoringSetup | None = None
    ) -> None:
        self.sample = sample
        self.columns = solver.columns
        self.solver = solver
        self.learner = solver.learner
        self.sweep = solver.sweep
        self.censoring = censoring
        has_censoring_model = censoring is not None and censoring.has_model
        self._by_cause: dict[Hashable, list[Problem]] = {}
        self.fits_each_horizon = type(solver) is ContractEventSolver
        self.batched = solver.sweep is not None and not has_censoring_model

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the event proxies and the covariates."""
        return self.columns.event_proxies.coding.names + self.columns.covariates.coding.names

    def solve(self, weights: Floats) -> "EventBridgeFit":
        """Solve the bridge that every horizon divides by."""
        censoring = None if self.censoring is None else self.censoring.solve(weights)
        return EventBridgeFit(self, self.solver, weights, censoring)

    def solve_from(self, plain: Fit) -> "EventBridgeFit":
        """Share a learner's fits with the plain solution."""
        assert isinstance(plain, EventBridgeFit)
        weights = plain.enrolled_weights
        return EventBridgeFit(self, self.solver, weights, plain.censoring, plain.learner_fits)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> Problem:
        """Pose the event bridge for other rows, or with another bridge learner."""
        solver = event_solver(learner, sample.cohort, columns)
        return EventBridgeProblem(sample, solver, self.censoring)

    def split_by_cause(self, cause: Hashable) -> list[Problem]:
        """Pose the bridge for one cause's events alone, and for all the other events alone."""
        # Replicates ask for the same two problems many times.
        if cause not in self._by_cause:
            cohort = self.sample.enrolled
            causes = self.sample.causes
            counted = causes.codes == causes.find(cause)
            self._by_cause[cause] = [
                self.with_cohort(replace(cohort, event=events))
                for events in (counted, cohort.event & ~counted)
            ]
        return [problem.with_factor(self.factor) for problem in self._by_cause[cause]]


class EventBridgeFit(EventTotals):
    """PEB's survival curve, with its causes and its influence."""

    problem: EventBridgeProblem
    _shares: CauseShares | None = None

    def _cause_shares(self, times: Floats) -> CauseShares:
        """Share out the drops up to some times; the last result serves every cause again."""
        cuts = self.product_limit.count_steps(times)
        shares = self._shares
        if shares is None or not np.array_equal(shares.cuts, cuts):
            shares = self._shares = CauseShares(self, cuts)
        return shares

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Share out the curve's drops; the causes always add up to one less the survival."""
        code = self.sample.causes.find(cause)
        raw = self._cause_shares(times).incidences()
        share = divide_or_zero(raw[code], raw.sum(axis=0))
        return share * (1 - self.survival(times))

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Go back through the sweep of each horizon, and through that of horizon 0."""
        influence = EventInfluence(self, len(averages))
        cause = averages[0].cause
        if cause is None:
            influence.add_averages(averages)
        else:
            shares = self._cause_shares(np.array([average.horizon for average in averages]))
            influence.add_incidences(shares, self.sample.causes.find(cause))
        return influence.finish()

    @cached_property
    def learner(self) -> Any:
        """The bridge learner as fitted with ``horizon=0``, for a batch of one."""
        if self.learner_fits is None:
            return self.solver.fit_learner(self.weights)
        return self.learner_fits.base
