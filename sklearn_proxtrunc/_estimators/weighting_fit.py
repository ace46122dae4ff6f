"""Estimates from bridge weights and censoring weights."""

import bisect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._bridges.contract import predict_bridge
from .._bridges.process import BridgeProblem, BridgeProcessRegressor
from .._censoring.follow_up import MAX_FLOORED_SHARE, FollowUp
from .._censoring.weighter import CensoringProblem, FittedCensoring
from .._curves import Curve
from .._exceptions import Concern
from .._typing import Floats
from .columns import Columns
from .diagnostics import describe_weights, judge_proxies, risk_set_concerns, weight_concerns
from .overlap import Gaps, find_gaps
from .sample import Fit, Problem, Sample
from .weighting_checks import (
    USE_EVENT_BRIDGE,
    censoring_concerns,
    heavily_tied,
    short_follow_up,
    tie_concerns,
)

_MAX_CURVE_HORIZONS = 512
MIN_COVERAGE = 1 - MAX_FLOORED_SHARE


class FittedBridge(NamedTuple):
    """A bridge's values at the exit times, and the fit behind them."""

    at_exit: Floats
    learner: Any = None  # if it was fitted through its contract
    path: Any = None  # otherwise the sweep's result


@dataclass
class WeightingProblem(Problem):
    """A weighting estimator's inputs; with no `sweep`, the learner is called by its contract."""

    sample: Sample
    columns: Columns
    censoring: CensoringProblem
    learner: Any
    sweep: BridgeProblem | None
    case_weights: bool

    def __post_init__(self) -> None:
        cohort = self.sample.cohort
        self.batched = self.sweep is not None and self.censoring.batched
        self.first_horizon = max(self.sample.last_entry, self.censoring.horizon or 0.0)
        # b is left-continuous, and someone censored at t has the event after t.
        self.exits = cohort.time + ~cohort.event * 2 * cohort.tolerance
        events = cohort.event.nonzero()[0]
        self.events = events[cohort.time_rank[events].argsort()]
        self.events_so_far = np.append(0, np.cumsum(self.sample.limit.n_marked))
        if self.sweep is not None:
            # Only the censored at a step's own time lie past it.
            leave, times = self.sweep.steps.leave, np.append(self.sweep.steps.times, np.inf)
            self.positions = leave.astype(np.intp) + (times[leave] < self.exits)

    def solve(self, weights: Floats) -> "WeightingFit":
        """Fit the censoring distribution, then the bridge."""
        return WeightingFit(self, weights)

    def fit_bridge(self, weights: Floats, follow_up: FollowUp) -> FittedBridge:
        """Fit the bridge for each column of `weights`."""
        cohort = self.sample.cohort
        if self.case_weights:
            weights = weights * follow_up.case_weights(
                cohort.time, cohort.event, self.first_horizon
            )
            follow_up = FollowUp(cohort.entry, cohort.tolerance)
        if self.sweep is not None:
            sweeper = self.sweep.solve(weights, follow_up)
            values = sweeper.values(self.positions, self.sweep.log_limit)
            return FittedBridge(values, path=sweeper.path)
        order = np.argsort(cohort.rows)  # a learner sees the rows in the user's order
        regressors, learner = self.columns.truncation_side, clone(self.learner)
        learner.fit(
            regressors[order],
            cohort.to_outcome()[order],
            instruments=self.columns.event_side[order],
            censoring=follow_up.take(order),
            sample_weight=weights[order, 0],
        )
        values = np.empty((len(cohort), 1))
        values[order, 0] = predict_bridge(learner, regressors[order], self.exits[order])
        return FittedBridge(values, learner)


class WeightingFit(Fit):
    """Weighted averages over those with an event or with follow-up past the horizon."""

    extrapolates = True
    _supported: float | None = None

    def __init__(self, problem: WeightingProblem, weights: Floats) -> None:
        super().__init__(problem.sample, weights)
        self.problem = problem
        # Those who leave before `start_time` still tell how censoring goes.
        self.censoring: FittedCensoring = problem.censoring.solve(weights)
        self.follow_up = self.censoring.curves.take(self.sample.kept)
        self.bridge = problem.fit_bridge(self.weights, self.follow_up)
        self._mass = self.weights * self.bridge.at_exit
        cohort, rows = self.sample.cohort, problem.events
        self._event_weights = self.follow_up.weights(rows, cohort.time[rows], before=True)
        self._survivors = self.follow_up.horizon_weights(
            cohort.time, cohort.event, problem.first_horizon
        )
        self._dead = self._accumulate_events(self._mass)

    def _accumulate_events(self, mass: Floats) -> Curve:
        """Sum the weight of the events so far; the result rises from 0."""
        rows, limit = self.problem.events, self.sample.limit
        totals = np.zeros((len(rows) + 1, mass.shape[1]))
        np.multiply(mass.take(rows, axis=0), self._event_weights, out=totals[1:])
        np.cumsum(totals, axis=0, out=totals)
        return Curve(limit.times, totals[self.problem.events_so_far], limit.tolerance)

    def _normalise(self, dead: Floats, mass: Floats, horizon: float) -> Floats:
        """Turn weights of events, the last row being all up to `horizon`, into survival."""
        cohort, (rows, weights) = self.sample.cohort, self._survivors
        if horizon != self.problem.first_horizon:
            rows, weights = self.follow_up.horizon_weights(cohort.time, cohort.event, horizon)
        alive = np.einsum("il,il->l", mass.take(rows, axis=0), weights)
        with np.errstate(invalid="ignore"):  # nobody counts: the caller reports the NaN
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

    def _pointwise(self) -> Curve:
        limit = self.sample.limit
        shared = int(self._dead.count_steps(self.problem.first_horizon))
        later = limit.thin(np.arange(shared, len(limit.times) + 1), _MAX_CURVE_HORIZONS)
        knots = np.append(np.arange(shared), later)
        return self.shape.through(knots, self.survival(np.append(0, limit.times)[knots]))

    def censoring_weights(self) -> Floats:
        """Return each row's censoring weight for horizons up to the last entry."""
        weights, (rows, survivors) = np.zeros(len(self.weights)), self._survivors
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

    @cached_property
    def _gaps(self) -> Gaps:
        return find_gaps(self, self.problem.columns)

    def supported_horizon(self) -> float:
        """Find the last time that follow-up covers, both overall and in each subgroup."""
        return min(self._covered_horizon(), self._gaps.horizon)

    def _covered_horizon(self) -> float:
        """Find the last exit time that follow-up covers, or else the last entry."""
        if self._supported is None:
            exits = np.unique(np.append(self.sample.cohort.time, self.sample.last_entry))
            exits = exits[exits >= self.sample.last_entry]
            uncovered = bisect.bisect(exits, False, key=lambda t: self.coverage(t) < MIN_COVERAGE)
            self._supported = float(exits[max(uncovered - 1, 0)])
        return self._supported

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if follow-up is too short for a horizon, overall or in a subgroup."""
        if (
            horizon <= self.problem.first_horizon
            or (share := self.coverage(horizon)) >= MIN_COVERAGE
        ):
            return self._gaps.at(horizon)
        way_out = USE_EVENT_BRIDGE
        if self.coverage(self._covered_horizon()) >= MIN_COVERAGE:
            way_out += f", or ask for an earlier horizon (up to {self.supported_horizon():g})"
        return [short_follow_up(share, f"time {min(horizon, self.last_time):g}", way_out)]

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the follow-up, the risk sets, the subgroups, the weights and the proxies."""
        weight, censoring = self.weights[:, 0], self.censoring_weights()
        final, horizon = self._mass[:, 0] * censoring, self.problem.first_horizon
        if not 0 < final.sum() < np.inf:
            raise ValueError(
                "The weights are all zero or not finite, so nothing can be estimated. Leave the "
                "censoring `horizon` unset, and use a stable bridge or PEBEstimator."
            )
        measured, concerns = judge_proxies(self.problem.columns.blocks, weight)
        measured |= describe_weights(final, float(weight @ censoring))
        measured["floored_share"] = self.follow_up.floored_share(censoring)
        measured["follow_up_coverage"] = coverage = self.coverage(horizon)

        positivity = risk_set_concerns(self.sample, self.problem.columns.truncation_side.shape[1])
        if coverage < MIN_COVERAGE:
            until = f"time {min(horizon, self.last_time):g}"
            if horizon == self.sample.last_entry:
                until = f"the last entry, at {until}"
            way_out = f"{USE_EVENT_BRIDGE}, or a narrower entry range"
            positivity.append(short_follow_up(coverage, until, way_out))
        way_out = "set a later `start_time`, give fewer columns a role, or use PEBEstimator"
        positivity = (
            positivity
            or censoring_concerns(self, self._early_curve)
            or weight_concerns(self.sample, final, weight, way_out)
        )
        return measured, concerns + positivity + self._gaps.early + self._tie_concerns()

    def _early_curve(self, mass: Floats) -> Floats:
        """Estimate survival up to the last entry, with other weights before censoring."""
        horizon = self.problem.first_horizon
        return self._normalise(self._accumulate_events(mass).until(horizon).levels, mass, horizon)

    def _tie_concerns(self) -> list[Concern]:
        """Check a published fit to heavily tied entries against a stable one."""
        problem, sweep, cohort = self.problem, self.problem.sweep, self.sample.cohort
        if sweep is None or not sweep.rule.published or not heavily_tied(cohort, sweep.steps):
            return []
        sides = problem.columns.truncation_side, problem.columns.event_side
        stable = replace(problem, sweep=BridgeProcessRegressor()._prepare(cohort, *sides))
        mass = self.weights * stable.fit_bridge(self.weights, self.follow_up).at_exit
        return tie_concerns(self._early_curve(self._mass), self._early_curve(mass))
