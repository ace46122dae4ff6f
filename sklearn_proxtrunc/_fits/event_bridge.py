"""Estimates from the event bridge."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._bridges.event_solver import ContractEventSolver, EventSolver, SweptEventSolver, event_solver
from .._bridges.sweeper import Sweeper
from .._censoring.fitting import CensoringFit, CensoringSetup, unpack_censoring
from .._estimands.curves import Curve
from .._estimands.solution import Average
from .._input.cohort import Cohort
from .._input.columns import RoleColumns
from .._utils.progress import progress
from .._utils.typing import Floats, Positions, State
from .base import CoefficientPath, Fit, Problem, Sample
from .event_causes import CauseShares
from .event_influence import EventInfluence

_MAX_CURVE_HORIZONS = 128
_MIN_SHOWN_RISK_SET = 50


class EventBridgeProblem(Problem):
    """The event bridge's inputs."""

    def __init__(
        self, sample: Sample, solver: EventSolver, censoring: CensoringSetup | None = None
    ) -> None:
        self.sample, self.columns, self.solver = sample, solver.columns, solver
        self.sweep, self.censoring = solver.sweep, censoring
        self.batched = solver.sweep is not None and (censoring is None or censoring.batched)

    def solve(self, weights: Floats) -> "EventBridgeFit":
        """Solve the bridge that every horizon divides by."""
        censoring = None if self.censoring is None else self.censoring.solve(weights)
        return EventBridgeFit(self, weights, censoring)


class SolvedHorizon(NamedTuple):
    """The estimate at one horizon, and the row that contributes most to its first lane."""

    ratio: Floats
    heaviest_row: int
    heaviest_share: float


class EventBridgeFit(Fit):
    """Ratios (8) of the bridge's totals at entry; each horizon is solved when first asked for."""

    kind = "event_bridge"
    problem: EventBridgeProblem
    _shares: CauseShares | None = None

    def __init__(
        self,
        problem: EventBridgeProblem,
        weights: Floats,
        censoring: CensoringFit | None,
        base: Any = None,
    ) -> None:
        super().__init__(problem, weights)
        # An entrant also stands for those like them who were censored before they could enter.
        self.censoring, self.entry_weights = censoring, self.weights
        if censoring is not None:
            entry = self.sample.cohort.entry
            self.entry_weights = self.weights * censoring.curves.weights(self.sample.kept, entry)
        if base is None and problem.solver.sweep is None:
            base = problem.solver.fit_learner(self.weights)
        self.base = base  # the learner at horizon 0, unless the bridge is swept
        # A batch of one keeps the sweep for horizon 0, as its influence goes back through it.
        self._base_sweep: tuple[Sweeper, Positions] | None = None
        if isinstance(problem.solver, SweptEventSolver) and weights.shape[1] == 1:
            self._base_sweep = self.sweep_from(np.zeros(1, np.intp))
        self.final = self._terms(np.zeros(1))  # how many people each entrant stands for
        self.population = self.final.sum(axis=0)
        self._solved = {0.0: SolvedHorizon(np.ones(weights.shape[1]), 0, 0.0)}

    def sweep_from(self, cuts: Positions, start: Floats | None = None) -> tuple[Sweeper, Positions]:
        """Return the sweep from each cut, and the position at which each row enters."""
        if self._base_sweep is not None and start is None and cuts.tolist() == [0]:
            return self._base_sweep
        assert isinstance(self.problem.solver, SweptEventSolver)
        return self.problem.solver.solve(self.weights, cuts, self.problem.factor, start)

    def _terms(self, horizons: Floats) -> Floats:
        solver = self.problem.solver
        if isinstance(solver, ContractEventSolver):
            values = solver.at_entry(
                self.weights, float(horizons[0]), self.problem.factor, self.base
            )
        else:
            sweeper, positions = self.sweep_from(solver.schedule.cuts_at(horizons))
            values = sweeper.values(positions)
        return np.multiply(values, self.entry_weights, out=values)

    def solve_at(self, times: Floats) -> list[SolvedHorizon]:
        """Return the solution at each time, solving those that are new."""
        solver, n_lanes = self.problem.solver, self.weights.shape[1]
        horizons = solver.canonical(times).tolist()
        new = np.array(sorted(set(horizons) - set(self._solved)))
        if len(new):
            # The lanes go to the replicates if there are any, and otherwise to the horizons.
            size = self.sample.batch_size if n_lanes == 1 else 1
            with progress(len(new), "Horizons") as advance:
                for batch in solver.batches(new, size):
                    self.record(batch, self._terms(batch))
                    advance(len(batch))
        return [self._solved[horizon] for horizon in horizons]

    def record(self, horizons: Floats, terms: Floats) -> None:
        """Keep the sums of each row's weight times k at its entry."""
        n_lanes = self.weights.shape[1]
        totals = terms.sum(axis=0).reshape(len(horizons), n_lanes)
        for j, horizon in enumerate(horizons.tolist()):
            row = int(terms[:, j * n_lanes].argmax())
            share = float(terms[row, j * n_lanes] / max(totals[j, 0], np.finfo(float).tiny))
            self._solved.setdefault(horizon, SolvedHorizon(totals[j] / self.population, row, share))

    def ratios(self, times: Floats) -> Floats:
        """Estimate P(T > t) without capping it, with shape ``(n_times, n_lanes)``."""
        return np.array([solved.ratio for solved in self.solve_at(times)])

    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), each time by its own bridge."""
        # Where everyone at risk has the event, a sweep gives a tiny number in place of 0.
        return np.where(self.product_limit.at(times) > 0, np.minimum(self.ratios(times), 1.0), 0.0)

    def knots(self, count: int = _MAX_CURVE_HORIZONS) -> Positions:
        """Choose the cuts at which a whole curve is solved."""
        return self.sample.risk_sets.thin(self.problem.solver.schedule.cuts, count)

    def times_of(self, cuts: Positions) -> Floats:
        """Return the time of the last event before each cut."""
        return np.append(0.0, self.sample.risk_sets.times)[cuts]

    def distribution(self, horizon: float) -> Curve:
        """Solve at `horizon` and some earlier times, and fill in along product-limit."""
        guide, knots = self.product_limit.until(horizon), self.knots()
        knots = np.append(knots[knots < len(guide.times)], len(guide.times))
        return guide.through(knots, self.survival(self.times_of(knots)))

    def _cause_shares(self, times: Floats) -> CauseShares:
        """Share out the drops up to some times; the last result serves every cause again."""
        cuts, shares = self.product_limit.count_steps(times), self._shares
        if shares is None or not np.array_equal(shares.cuts, cuts):
            shares = self._shares = CauseShares(self, cuts)
        return shares

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Share out the curve's drops; the causes always add up to one less the survival."""
        code = self.sample.causes.find(cause)
        raw = self._cause_shares(times).incidences()
        share = np.divide(raw[code], raw.sum(axis=0), np.zeros_like(raw[code]), where=raw[code] > 0)
        return share * (1 - self.survival(times))

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Go back through the sweep of each horizon, and through that of horizon 0."""
        influence, cause = EventInfluence(self, len(averages)), averages[0].cause
        if cause is None:
            influence.add_averages(averages)
        else:
            shares = self._cause_shares(np.array([average.horizon for average in averages]))
            influence.add_incidences(shares, self.sample.causes.find(cause))
        return influence.finish()

    def _solve_curve(self) -> Curve:
        """Solve at the knots, and fill in along product-limit."""
        return self.distribution(np.inf)

    @cached_property
    def learner(self) -> Any:
        """The bridge learner as fitted with ``horizon=0``, for a batch of one."""
        return self.problem.solver.fit_learner(self.weights) if self.base is None else self.base

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the columns (W2, Z)."""
        columns = self.problem.columns
        return columns.event_proxies.coding.names + columns.covariates.coding.names

    def coefficient_path(self) -> CoefficientPath | None:
        """Return B(t) for horizon 0, leaving out the last steps, whose risk sets are tiny."""
        sweep = self.problem.solver.sweep
        if sweep is None:
            return None
        sweeper = sweep.solve_whole(self.weights)
        sizes = self.sample.cohort.at_risk(sweeper.steps.times)
        shown = np.flatnonzero(sizes >= min(_MIN_SHOWN_RISK_SET, sizes.max(initial=0)))
        steps = np.arange(shown.max(initial=-1) + 1)
        return CoefficientPath(sweeper, sweeper.steps.times[steps], steps + 1)

    def pack(self) -> State:
        """Add the columns, the learner and the horizons that have been solved."""
        solver, setup = self.problem.solver, self.problem.censoring
        return super().pack() | {
            "columns": self.problem.columns.pack(),
            "learner": solver.learner,
            "cuts": solver.schedule.cuts,
            "censoring": None
            if setup is None or self.censoring is None
            else setup.pack(self.censoring),
            "base": self.base,
            "solved": {horizon: tuple(solved) for horizon, solved in self._solved.items()},
        }

    @classmethod
    def unpack(cls, state: State, cohort: Cohort) -> Fit:
        """Undo `pack`."""
        sample, columns = Sample(cohort, state["start_time"]), RoleColumns.unpack(state["columns"])
        solver = event_solver(state["learner"], sample.cohort, columns, state["cuts"])
        setup, censoring = None, None
        if state["censoring"] is not None:
            setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
        fit = cls(
            EventBridgeProblem(sample, solver, setup),
            cohort.weight[:, None],
            censoring,
            state["base"],
        )
        fit._solved |= {horizon: SolvedHorizon(*s) for horizon, s in state["solved"].items()}
        return fit
