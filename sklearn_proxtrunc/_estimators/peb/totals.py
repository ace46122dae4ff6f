"""The totals of the event bridge at entry, of which all of PEB's estimates are made."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._bridges.sweeper import Sweeper
from ..._core.fit import BridgeProblem
from ..._survival.censoring import CensoringFit
from ..._survival.curves import Curve
from ..._utils.linalg import divide_or_zero
from ..._utils.progress import progress
from ..._utils.typing import Floats, Positions
from ..checked_fit import CheckedFit
from .solver import ContractEventSolver, CoxEventSolver, EventSolver, LearnerFits, SweptEventSolver

_MAX_CURVE_HORIZONS = 128
_OUTLINE_HORIZONS = 16
_FEW_FEATURES = 12
# The search for a quantile starts from every so many knots, and then adds a few at a time.
_SEARCH_STRIDE = 16
_SEARCH_REACH = 4


class SolvedHorizon(NamedTuple):
    """The estimate at one horizon, and the row that contributes most to its first lane."""

    ratio: Floats
    heaviest_row: int
    heaviest_share: float


class EventTotals(CheckedFit):
    """PEB's survival curve, which is solved at each horizon when that is first asked for.

    Survival is the bridge's total over the entrants for that horizon, divided by its total for
    horizon 0: equation (8) of docs/methods.md. The causes and the influence are built on this
    class, and `EventBridgeFit` joins the three.
    """

    def __init__(
        self,
        problem: BridgeProblem,
        solver: EventSolver,
        weights: Floats,
        censoring: CensoringFit | None,
        learner_fits: LearnerFits | None = None,
    ) -> None:
        super().__init__(problem, weights)
        self.solver = solver
        self.assumes_proportional_hazards = isinstance(solver, CoxEventSolver)
        # Unless the whole curve is cheap, a question solves only the knots that it needs.
        self.n_outlining = sys.maxsize if self.curve_is_cheap else _OUTLINE_HORIZONS
        self.stride = 1 if self.curve_is_cheap else _SEARCH_STRIDE
        self._knots: dict[int, Positions] = {}
        self.censoring = censoring

        # An entrant also stands for those like them who were censored before they could enter.
        self.entry_weights = self.weights
        if censoring is not None:
            uncensoring = censoring.curves.weights(self.sample.kept, self.sample.cohort.entry)
            self.entry_weights = self.weights * uncensoring

        if learner_fits is None and solver.sweep is None:
            learner_fits = LearnerFits(solver.fit_learner(self.weights))
        self.learner_fits = learner_fits  # None if the bridge is swept
        self._kept_sweeps: dict[int, tuple[Sweeper, Positions]] = {}
        self._keep_sweep(0.0)

        self.final = self._terms(np.zeros(1))  # how many people each entrant stands for
        self.cap = problem.cap_on(divide_or_zero(self.final, self.entry_weights), self.weights)
        if self.cap is not None:
            # A capped row counts for less at every horizon, above and below the line alike.
            self.entry_weights = self.entry_weights * self.cap.scale
            self.final *= self.cap.scale
        self.population_size = self.final.sum(axis=0)
        self.solved = {0.0: SolvedHorizon(np.ones(weights.shape[1]), 0, 0.0)}

    @property
    def curve_is_cheap(self) -> bool:
        """Also require few features, as the cost of each horizon grows with their square."""
        sweep = self.solver.sweep
        return super().curve_is_cheap and (
            sweep is None or sweep.columns.n_columns <= _FEW_FEATURES
        )

    def sweep_from(self, cuts: Positions, start: Floats | None = None) -> tuple[Sweeper, Positions]:
        """Return the sweep from each cut, and the position at which each row enters."""
        if start is None and len(cuts) == 1 and int(cuts[0]) in self._kept_sweeps:
            return self._kept_sweeps[int(cuts[0])]
        assert isinstance(self.solver, SweptEventSolver)
        return self.solver.solve(self.weights, cuts, self.problem.factor, start)

    def _keep_sweep(self, horizon: float) -> None:
        """Keep a batch of one's sweep for a horizon, as the influence will go back through it."""
        if self.solver.sweep is not None and self.weights.shape[1] == 1:
            cuts = self.solver.schedule.cuts_at(np.array([horizon]))
            self._kept_sweeps[int(cuts[0])] = self.sweep_from(cuts)

    def _terms(self, horizons: Floats) -> Floats:
        """Return each row's weight times its bridge at entry, for some horizons."""
        if isinstance(self.solver, ContractEventSolver):
            horizon = float(horizons[0])
            assert self.learner_fits is not None
            factor = self.problem.factor
            values = self.solver.at_entry(self.weights, horizon, factor, self.learner_fits)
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

    def survivors_by_row(self, times: Floats) -> Floats:
        """Predict how many survivors each entrant stands for at each time, for a batch of one."""
        survivors = np.empty((len(self.weights), len(times)))
        for place, horizon in enumerate(self.solver.canonical(times)[:, None]):
            self._keep_sweep(horizon[0])
            terms = self._terms(horizon)
            survivors[:, [place]] = terms
            self.record(horizon, terms)
        return survivors

    @property
    def horizons_at_once(self) -> int:
        """How many horizons share a sweep; if there are replicates, they take the lanes."""
        return self.sample.batch_size if self.weights.shape[1] == 1 else 1

    def record(self, horizons: Floats, terms: Floats) -> None:
        """Keep the sums of each row's weight times its bridge at entry."""
        n_lanes = self.weights.shape[1]
        totals = terms.sum(axis=0).reshape(len(horizons), n_lanes)
        for j, horizon in enumerate(horizons.tolist()):
            first_lane = terms[:, j * n_lanes]
            row = int(first_lane.argmax())
            share = float(first_lane[row] / max(totals[j, 0], np.finfo(float).tiny))
            self.solved.setdefault(
                horizon, SolvedHorizon(totals[j] / self.population_size, row, share)
            )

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
        if count not in self._knots:
            self._knots[count] = self.sample.risk_sets.thin(self.solver.schedule.cuts, count)
        return self._knots[count]

    def times_of(self, cuts: Positions) -> Floats:
        """Return the time of the last event before each cut."""
        return np.append(0.0, self.sample.risk_sets.times)[cuts]

    def cheap_times(self, times: Floats) -> Floats:
        """Move times that would split a cell of the grid back to that cell's start."""
        schedule = self.solver.schedule
        cuts = schedule.cuts_at(times)
        before = schedule.cuts[np.searchsorted(schedule.cuts, cuts, "right") - 1]
        moved = np.maximum(self.times_of(before), self.sample.origin)
        return np.unique(np.where(before < cuts, moved, times))

    def equivalent_times(self, times: Floats) -> Floats:
        """Label each time by the last event up to it, as the bridge changes only at events."""
        return self.solver.canonical(times)

    def knots_until(self, horizon: float, outlined: bool) -> Positions:
        """Choose the cuts at which a curve up to `horizon` is solved; the last is its own."""
        last = self.product_limit.count_steps(horizon)
        knots = self.knots()
        knots = knots[knots < last]
        if outlined and len(knots) - 1 > self.n_outlining:
            knots = knots[np.arange(self.n_outlining + 1) * len(knots) // (self.n_outlining + 1)]
        return np.append(knots, last)

    def _filled_in(self, horizon: float, knots: Positions) -> Curve:
        """Solve at some cuts, and fill in along product-limit."""
        return self.product_limit.until(horizon).through(knots, self.survival(self.times_of(knots)))

    def distribution(self, horizon: float) -> Curve:
        """Solve at `horizon` and at all the knots before it."""
        return self._filled_in(horizon, self.knots_until(horizon, outlined=False))

    def outline(self, horizon: float) -> Curve:
        """Solve at `horizon` and at a few knots before it; the errors in between cancel."""
        return self._filled_in(horizon, self.knots_until(horizon, outlined=True))

    def curves_near(self, probabilities: Floats) -> list[Curve]:
        """Solve only the knots around some quantiles, for each lane in turn."""
        if self.stride == 1:
            return [self.whole_curve()]
        lanes = range(self.weights.shape[1])
        at_risk = self.sample.risk_sets.n_at_risk
        return [self._search(probabilities, lane).monotone(at_risk) for lane in lanes]

    def pointwise_near(self, probabilities: Floats) -> Curve:
        """Return the estimates from which a batch of one makes `curves_near`."""
        if self.stride == 1:
            return self.pointwise_curve()
        return self._search(probabilities, lane=0)

    def _search(self, probabilities: Floats, lane: int) -> Curve:
        """Add knots until each quantile has solved ones on both sides of it."""
        knots = self.knots()
        guide = replace(self.product_limit, levels=self.product_limit.levels[:, [lane]])
        chosen = np.zeros(len(knots), dtype=bool)
        chosen[:: self.stride] = True
        chosen[-1] = True
        while True:
            values = self.survival(self.times_of(knots[chosen]))[:, [lane]]
            curve = guide.through(knots[chosen], values)
            falling = curve.monotone(self.sample.risk_sets.n_at_risk)
            quantiles = np.concatenate([falling.quantile(q) for q in probabilities])
            places = np.searchsorted(knots, curve.count_steps(quantiles))
            unsettled = [
                place for place in places if not chosen[max(place - 2, 0) : place + 2].all()
            ]
            if not unsettled:
                return curve
            for place in unsettled:
                chosen[max(place - _SEARCH_REACH, 0) : place + _SEARCH_REACH] = True

    def _solve_curve(self) -> Curve:
        """Solve at the knots, and fill in along product-limit."""
        return self.distribution(np.inf)
