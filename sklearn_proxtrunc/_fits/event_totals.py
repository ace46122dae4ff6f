"""The totals of the event bridge at entry, of which all of PEB's estimates are made."""

from typing import Any, NamedTuple

import numpy as np

from .._bridges.event_solver import ContractEventSolver, EventSolver, SweptEventSolver
from .._bridges.sweeper import Sweeper
from .._censoring.fitting import CensoringFit
from .._models.curves import Curve
from .._utils.progress import progress
from .._utils.typing import Floats, Positions
from .base import Fit, Problem

_MAX_CURVE_HORIZONS = 128


class SolvedHorizon(NamedTuple):
    """The estimate at one horizon, and the row that contributes most to its first lane."""

    ratio: Floats
    heaviest_row: int
    heaviest_share: float


class EventTotals(Fit):
    """The ratios (8) that make PEB's survival curve; each is solved when first asked for.

    The causes and the influence are built on this class, and `EventBridgeFit` joins the three.
    """

    def __init__(
        self,
        problem: Problem,
        solver: EventSolver,
        weights: Floats,
        censoring: CensoringFit | None,
        base: Any = None,
    ) -> None:
        super().__init__(problem, weights)
        self.solver = solver
        self.censoring = censoring

        # An entrant also stands for those like them who were censored before they could enter.
        self.entry_weights = self.weights
        if censoring is not None:
            uncensoring = censoring.curves.weights(self.sample.kept, self.sample.cohort.entry)
            self.entry_weights = self.weights * uncensoring

        if base is None and solver.sweep is None:
            base = solver.fit_learner(self.weights)
        self.base = base  # the learner at horizon 0, unless the bridge is swept
        # A batch of one keeps the sweep for horizon 0, as its influence goes back through it.
        self._base_sweep: tuple[Sweeper, Positions] | None = None
        if solver.sweep is not None and weights.shape[1] == 1:
            self._base_sweep = self.sweep_from(np.zeros(1, np.intp))

        self.final = self._terms(np.zeros(1))  # how many people each entrant stands for
        self.population = self.final.sum(axis=0)
        self.solved = {0.0: SolvedHorizon(np.ones(weights.shape[1]), 0, 0.0)}

    def sweep_from(self, cuts: Positions, start: Floats | None = None) -> tuple[Sweeper, Positions]:
        """Return the sweep from each cut, and the position at which each row enters."""
        if self._base_sweep is not None and start is None and cuts.tolist() == [0]:
            return self._base_sweep
        assert isinstance(self.solver, SweptEventSolver)
        return self.solver.solve(self.weights, cuts, self.problem.factor, start)

    def _terms(self, horizons: Floats) -> Floats:
        """Return each row's weight times k at its entry, for some horizons."""
        if isinstance(self.solver, ContractEventSolver):
            horizon = float(horizons[0])
            values = self.solver.at_entry(self.weights, horizon, self.problem.factor, self.base)
        else:
            sweeper, positions = self.sweep_from(self.solver.schedule.cuts_at(horizons))
            values = sweeper.values(positions)
        values *= self.entry_weights
        return values

    def solve_at(self, times: Floats) -> list[SolvedHorizon]:
        """Return the solution at each time, solving those that are new."""
        horizons = self.solver.canonical(times).tolist()
        new = np.array(sorted(set(horizons) - set(self.solved)))
        if len(new):
            with progress(len(new), "Horizons") as advance:
                for batch in self.solver.batches(new, self.horizons_at_once):
                    self.record(batch, self._terms(batch))
                    advance(len(batch))
        return [self.solved[horizon] for horizon in horizons]

    @property
    def horizons_at_once(self) -> int:
        """How many horizons share a sweep; if there are replicates, they take the lanes."""
        return self.sample.batch_size if self.weights.shape[1] == 1 else 1

    def record(self, horizons: Floats, terms: Floats) -> None:
        """Keep the sums of each row's weight times k at its entry."""
        n_lanes = self.weights.shape[1]
        totals = terms.sum(axis=0).reshape(len(horizons), n_lanes)
        for j, horizon in enumerate(horizons.tolist()):
            first_lane = terms[:, j * n_lanes]
            row = int(first_lane.argmax())
            share = float(first_lane[row] / max(totals[j, 0], np.finfo(float).tiny))
            self.solved.setdefault(horizon, SolvedHorizon(totals[j] / self.population, row, share))

    def ratios(self, times: Floats) -> Floats:
        """Estimate P(T > t) without capping it, with shape ``(n_times, n_lanes)``."""
        return np.array([solved.ratio for solved in self.solve_at(times)])

    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), each time by its own bridge."""
        # Where everyone at risk has the event, a sweep gives a tiny number in place of 0.
        anyone_left = self.product_limit.at(times) > 0
        return np.where(anyone_left, np.minimum(self.ratios(times), 1.0), 0.0)

    def knots(self, count: int = _MAX_CURVE_HORIZONS) -> Positions:
        """Choose the cuts at which a whole curve is solved."""
        return self.sample.risk_sets.thin(self.solver.schedule.cuts, count)

    def times_of(self, cuts: Positions) -> Floats:
        """Return the time of the last event before each cut."""
        return np.append(0.0, self.sample.risk_sets.times)[cuts]

    def distribution(self, horizon: float) -> Curve:
        """Solve at `horizon` and some earlier times, and fill in along product-limit."""
        guide = self.product_limit.until(horizon)
        last = len(guide.times)
        knots = self.knots()
        knots = np.append(knots[knots < last], last)
        return guide.through(knots, self.survival(self.times_of(knots)))

    def _solve_curve(self) -> Curve:
        """Solve at the knots, and fill in along product-limit."""
        return self.distribution(np.inf)
