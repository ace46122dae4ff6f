"""Estimates from the event bridge."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.event_solver import EventSolver, event_solver
from .._censoring.fitting import CensoringSetup, unpack_censoring
from .._estimands.distribution import Average
from .._input.columns import RoleColumns
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, State
from .base import CoefficientPath, Fit, Problem
from .event_causes import CauseShares
from .event_influence import EventInfluence
from .event_totals import EventTotals, SolvedHorizon
from .sample import Sample

_MIN_SHOWN_RISK_SET = 50


class EventBridgeProblem(Problem):
    """The event bridge's inputs."""

    def __init__(
        self, sample: Sample, solver: EventSolver, censoring: CensoringSetup | None = None
    ) -> None:
        self.sample = sample
        self.columns = solver.columns
        self.solver = solver
        self.learner = solver.learner
        self.sweep = solver.sweep
        self.censoring = censoring
        self.batched = solver.sweep is not None and (censoring is None or censoring.batched)

    def solve(self, weights: Floats) -> "EventBridgeFit":
        """Solve the bridge that every horizon divides by."""
        censoring = None if self.censoring is None else self.censoring.solve(weights)
        return EventBridgeFit(self, self.solver, weights, censoring)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> Problem:
        """Pose the event bridge for other rows, or with another bridge learner."""
        solver = event_solver(learner, sample.cohort, columns)
        return EventBridgeProblem(sample, solver, self.censoring)


class EventBridgeFit(EventTotals):
    """PEB's survival curve, with its causes and its influence."""

    kind = "event_bridge"
    described_roles = ("covariates", "truncation_proxies")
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

    def population_shares(self) -> Floats:
        """Go back through the sweep of horizon 0, whose total is the population."""
        influence = EventInfluence(self, 1)
        influence.add_population()
        return influence.finish()[:, 0]

    @cached_property
    def learner(self) -> Any:
        """The bridge learner as fitted with ``horizon=0``, for a batch of one."""
        return self.solver.fit_learner(self.weights) if self.base is None else self.base

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the columns (W2, Z)."""
        columns = self.problem.columns
        return columns.event_proxies.coding.names + columns.covariates.coding.names

    def coefficient_path(self) -> CoefficientPath | None:
        """Return B(t) for horizon 0, leaving out the last steps, whose risk sets are tiny."""
        sweep = self.solver.sweep
        if sweep is None:
            return None
        sweeper = sweep.solve_whole(self.weights)
        sizes = self.sample.cohort.at_risk(sweeper.steps.times)
        shown = np.flatnonzero(sizes >= min(_MIN_SHOWN_RISK_SET, sizes.max(initial=0)))
        steps = np.arange(shown.max(initial=-1) + 1)
        return CoefficientPath(
            sweeper, sweeper.steps.times[steps], steps + 1, right_continuous=True
        )

    def pack(self) -> State:
        """Add the columns, the learner and the horizons that have been solved."""
        censoring = None
        if self.problem.censoring is not None and self.censoring is not None:
            censoring = self.problem.censoring.pack(self.censoring)
        return super().pack() | {
            "columns": self.problem.columns.pack(),
            "learner": self.solver.learner,
            "cuts": self.solver.schedule.cuts,
            "censoring": censoring,
            "base": self.base,
            "solves_sparingly": self.solves_sparingly,
            "solved": {horizon: tuple(solved) for horizon, solved in self.solved.items()},
        }

    @classmethod
    def unpack(cls, state: State) -> Fit:
        """Undo `pack`."""
        sample = Sample.unpack(state)
        cohort = sample.enrolled
        columns = RoleColumns.unpack(state["columns"])
        solver = event_solver(state["learner"], sample.cohort, columns, state["cuts"])
        setup = None
        censoring = None
        if state["censoring"] is not None:
            setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
        problem = EventBridgeProblem(sample, solver, setup)
        fit = cls(problem, solver, cohort.weight[:, None], censoring, state["base"])
        fit.solves_sparingly = state.get("solves_sparingly", False)
        for horizon, solved in state["solved"].items():
            fit.solved[horizon] = SolvedHorizon(*solved)
        return fit
