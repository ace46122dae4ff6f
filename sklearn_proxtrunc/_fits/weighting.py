"""Estimates from bridge weights and censoring weights."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.backward import BackwardPass
from .._bridges.sweeper import Sweeper
from .._bridges.truncation_solver import TruncationBridge, TruncationSolver
from .._censoring.fitting import CensoringFit, CensoringSetup
from .._censoring.follow_up import FollowUp
from .._estimands.distribution import Average
from .._input.columns import RoleColumns
from .._models.curves import Curve
from .._utils.linalg import divide_or_zero, sum_by
from .._utils.typing import Floats
from .base import BridgeProblem, Fit, Problem
from .sample import Sample

_MAX_CURVE_HORIZONS = 512


class WeightingProblem(BridgeProblem):
    """A weighting estimator's inputs."""

    censoring: CensoringSetup
    factor_meaning = (
        "who have had the event have g times the reverse-time entry hazard of like survivors"
    )

    def __init__(
        self,
        sample: Sample,
        columns: RoleColumns,
        censoring: CensoringSetup,
        solver: TruncationSolver,
        case_weights: bool,
    ) -> None:
        self.sample = sample
        self.columns = columns
        self.censoring = censoring
        self.solver = solver
        self.learner = solver.learner
        self.sweep = solver.sweep
        self.case_weights = case_weights
        self.batched = solver.sweep is not None and not censoring.has_model
        # Horizons up to this one share their censoring weights.
        self.first_horizon = max(sample.last_entry, censoring.horizon or 0.0)
        events = sample.cohort.event.nonzero()[0]
        self.events = events[sample.cohort.time_rank[events].argsort()]
        self.events_so_far = np.append(0, np.cumsum(sample.risk_sets.n_marked))

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the truncation proxies and the covariates."""
        return self.columns.truncation_proxies.coding.names + self.columns.covariates.coding.names

    def solve(self, weights: Floats) -> "WeightingFit":
        """Fit the censoring distribution, then the bridge."""
        # Those who leave before `start_time` still tell how censoring goes.
        return WeightingFit(self, weights, self.censoring.solve(weights))

    def solve_from(self, plain: Fit) -> "WeightingFit":
        """Raise a learner's predictions to the power of the factor."""
        assert isinstance(plain, WeightingFit)
        bridge = plain.bridge._replace(at_exit=plain.bridge.at_exit**self.factor)
        return WeightingFit(self, plain.enrolled_weights, plain.censoring, bridge)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> Problem:
        """Pose weighting for other rows, or with another bridge learner."""
        solver = TruncationSolver(learner, sample.cohort, columns)
        return WeightingProblem(sample, columns, self.censoring, solver, self.case_weights)

    def with_clock(self, clock: str) -> Problem:
        """Return the same problem with censoring measured on another clock."""
        censoring = self.censoring.on_clock(clock)
        return WeightingProblem(
            self.sample, self.columns, censoring, self.solver, self.case_weights
        )


class WeightingFit(Fit):
    """Weighted averages over those with an event or with follow-up past the horizon."""

    extrapolates = True
    problem: WeightingProblem

    def __init__(
        self,
        problem: WeightingProblem,
        weights: Floats,
        censoring: CensoringFit,
        bridge: TruncationBridge | None = None,
    ) -> None:
        super().__init__(problem, weights)
        self.censoring = censoring
        self.follow_up = censoring.curves.take(self.sample.kept)
        if bridge is None:
            bridge = problem.solver.solve(*self.bridge_inputs(), problem.factor)
        self.bridge = bridge
        self._mass = self.weights * self.bridge.at_exit
        cohort = self.sample.cohort
        rows = problem.events
        self._event_weights = self.follow_up.weights(rows, cohort.time[rows], before=True)
        self._survivors = self.follow_up.horizon_weights(
            cohort.time, cohort.event, problem.first_horizon
        )
        self._dead = self._accumulate_events(self._mass)

    def bridge_inputs(self) -> tuple[Floats, FollowUp]:
        """Return the weights and the censoring curves that the bridge's steps see."""
        cohort = self.sample.cohort
        if not self.problem.case_weights:
            return self.weights, self.follow_up
        case = self.follow_up.case_weights(cohort.time, cohort.event, self.problem.first_horizon)
        return self.weights * case, FollowUp(cohort.entry, cohort.tolerance)

    @cached_property
    def learner(self) -> Any:
        """The fitted bridge learner, for a batch of one."""
        return self.problem.solver.fitted_learner(self.bridge)

    def swept(self) -> Sweeper | None:
        """Return the sweep behind the bridge, running it again if the fit was stored."""
        sweep = self.problem.solver.sweep
        if self.bridge.sweeper is None and sweep is not None:
            sweeper = sweep.solve(*self.bridge_inputs(), self.problem.factor)
            self.bridge = self.bridge._replace(sweeper=sweeper)
        return self.bridge.sweeper

    def _accumulate_events(self, mass: Floats) -> Curve:
        """Sum the weight of the events so far; the result rises from 0."""
        rows = self.problem.events
        risk_sets = self.sample.risk_sets
        totals = np.zeros((len(rows) + 1, mass.shape[1]))
        np.multiply(mass.take(rows, axis=0), self._event_weights, out=totals[1:])
        np.cumsum(totals, axis=0, out=totals)
        return Curve(risk_sets.times, totals[self.problem.events_so_far], risk_sets.tolerance)

    def _normalise(self, dead: Floats, mass: Floats, horizon: float) -> Floats:
        """Turn weights of events, the last row being all up to `horizon`, into survival."""
        cohort = self.sample.cohort
        (rows, weights) = self._survivors
        if horizon != self.problem.first_horizon:
            rows, weights = self.follow_up.horizon_weights(cohort.time, cohort.event, horizon)
        alive = np.einsum("il,il->l", mass.take(rows, axis=0), weights)
        # If nobody has any weight the result is NaN, which the caller reports.
        with np.errstate(invalid="ignore"):
            return (dead[-1] - dead + alive) / (dead[-1] + alive)

    def _at_horizon(self, times: Floats, horizon: float) -> Floats:
        return self._normalise(self._dead.at(np.append(times, horizon)), self._mass, horizon)[:-1]

    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t); past the last entry, each time has its own weights."""
        horizons = np.maximum(times, self.problem.first_horizon)
        values = np.empty((len(times), self.weights.shape[1]))
        for horizon in set(horizons.tolist()):
            values[horizons == horizon] = self._at_horizon(times[horizons == horizon], horizon)
        return values

    def distribution(self, horizon: float) -> Curve:
        """Return the curve up to `horizon` under that horizon's weights."""
        times = self._dead.until(horizon).times
        levels = self._at_horizon(np.append(0.0, times), max(horizon, self.problem.first_horizon))
        return replace(self._dead, times=times, levels=levels)

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Give the cause its share, by weight, of the events up to each time."""
        own_mass = self._mass * self.sample.has_cause(cause)[:, None]
        share = divide_or_zero(self._accumulate_events(own_mass).at(times), self._dead.at(times))
        return share * (1 - self.survival(times))

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate the weighted means, and carry that back through the bridge."""
        return self._differentiate(averages, centred=True)

    def total_weight_influence(self) -> Floats:
        """Differentiate the log of the total weight, which estimates the population's size."""
        return self._differentiate([Average(0.0, np.ones_like, 1.0)], centred=False)[:, 0]

    def final_shares(self, horizon: float) -> Floats:
        """Return each row's share of the weight for one horizon, for a batch of one."""
        cohort = self.sample.cohort
        horizon = max(horizon, self.problem.first_horizon)
        uncensoring = self.follow_up.case_weights(cohort.time, cohort.event, horizon)
        final = self._mass[:, 0] * uncensoring[:, 0]
        return final / final.sum()

    def _own_terms(self, averages: Sequence[Average], centred: bool) -> tuple[Floats, Floats]:
        """Return the rows' own parts in some averages, and their sums by censoring position."""
        cohort = self.sample.cohort
        terms = np.empty((len(cohort), len(averages)))
        by_knot = np.empty((len(self.follow_up.hazard), len(averages)))
        horizons = np.maximum([average.horizon for average in averages], self.problem.first_horizon)
        for horizon in np.unique(horizons):
            # Holding the bridge and the censoring curve fixed, an estimate is a weighted mean,
            # and a row's part in it is its share of the weight times its distance from the mean.
            final = self.final_shares(horizon)
            positions = self.follow_up.case_positions(cohort.time, cohort.event, horizon)
            own = horizons == horizon
            for j in np.flatnonzero(own).tolist():
                values = self.sample.averaged_values(averages[j])
                if centred:
                    values -= final @ values
                terms[:, j] = final * values
            by_knot[:, own] = sum_by(terms[:, own], positions, len(by_knot))
        return terms, by_knot

    def _differentiate(self, averages: Sequence[Average], *, centred: bool) -> Floats:
        solver = self.problem.solver
        sweeper = self.swept()
        assert sweeper is not None
        assert solver.sweep is not None
        terms, by_knot = self._own_terms(averages, centred)

        # A bridge that has been clipped no longer follows B.
        clipped = np.abs(np.log(self.bridge.at_exit)) >= solver.sweep.log_limit - 1e-9
        backward = BackwardPass(sweeper, len(averages))
        backward.add_terms(solver.positions, terms * ~clipped)
        return self.finish_backward_pass(backward, terms, clipped, by_knot)

    def finish_backward_pass(
        self,
        backward: BackwardPass,
        terms: Any = 0.0,
        clipped: Any = False,
        by_knot: Any = 0.0,
        *,
        stretch: tuple[int, int] | None = None,
    ) -> Floats:
        """Run the backward pass, and add each row's influence through the censoring curve.

        `terms` are the rows' own parts in the estimates, and `by_knot` sums them by the position
        at which they read the censoring curve.
        """
        cohort = self.sample.cohort
        curves = self.follow_up
        sweep = self.problem.solver.sweep
        influence = backward.run(stretch)
        wanted = np.zeros((len(curves.hazard), influence.shape[1])) + by_knot
        # The bridge's steps read the censoring curve too: once for each row if its weights are
        # case weights, and otherwise at every step.
        if self.problem.case_weights:
            positions = curves.case_positions(cohort.time, cohort.event, self.problem.first_horizon)
            wanted += sum_by(influence - terms * ~np.asarray(clipped), positions, len(wanted))
        elif sweep is not None and sweep.on_grid:
            wanted[curves.coarse_positions()] += backward.by_knot
        else:
            wanted += backward.by_knot
        through_censoring = self.problem.censoring.influence(
            self.sample.enrolled.weight, curves, wanted
        )
        through_censoring[self.sample.kept] += influence + terms * clipped
        return through_censoring

    def _solve_curve(self) -> Curve:
        """Estimate at many event times, and fill in along product-limit."""
        risk_sets = self.sample.risk_sets
        shared = int(self._dead.count_steps(self.problem.first_horizon))
        later = risk_sets.thin(np.arange(shared, len(risk_sets.times) + 1), _MAX_CURVE_HORIZONS)
        knots = np.append(np.arange(shared), later)
        times = np.append(0, risk_sets.times)[knots]
        return self.product_limit.through(knots, self.survival(times))

    def censoring_weights(self) -> Floats:
        """Return each row's censoring weight for horizons up to the last entry."""
        weights = np.zeros(len(self.weights))
        (rows, survivors) = self._survivors
        count = self.problem.events_so_far[self._dead.count_steps(self.problem.first_horizon)]
        weights[self.problem.events[:count]] = self._event_weights[:count, 0]
        weights[rows] = survivors[:, 0]
        return weights

    def final_weights(self) -> Floats:
        """Return each row's whole weight for horizons up to the last entry."""
        return self._mass[:, 0] * self.censoring_weights()

    def coverage(self, horizon: float) -> float:
        """Return the share of subjects with a real chance of being followed to `horizon`."""
        return float(self.censoring.curves.covers(min(horizon, self.last_time)).mean())

    def early_curve(self, mass: Floats | None = None) -> Floats:
        """Estimate survival up to the last entry; `mass` replaces weight times bridge."""
        mass = self._mass if mass is None else mass
        horizon = self.problem.first_horizon
        return self._normalise(self._accumulate_events(mass).until(horizon).levels, mass, horizon)
