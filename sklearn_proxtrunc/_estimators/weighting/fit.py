"""Estimates from bridge weights and censoring weights."""

import bisect
import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._bridges.contract import LearnerCall
from ..._bridges.dispatch import describe_learner, hold_out_folds
from ..._bridges.process import BridgeProcessRegressor
from ..._bridges.score import truncation_score
from ..._bridges.sweeper import BackwardPass, CoefficientPath, Sweeper
from ..._core.abilities import Bridged, Storable, Support
from ..._core.estimands import Average
from ..._core.fit import BridgeProblem, Cutoff, Fit, Problem
from ..._core.sample import Sample
from ..._data.columns import RoleColumns
from ..._diagnostics.advice import earlier_horizon
from ..._diagnostics.censoring_check import check_censoring_weights
from ..._diagnostics.check import Check
from ..._diagnostics.positivity import describe_cap, describe_weights, weight_concerns
from ..._diagnostics.proxies import judge_proxies
from ..._diagnostics.score_tests import Tester
from ..._survival.censoring import CensoringFit, CensoringSetup, unpack_censoring
from ..._survival.curves import Curve
from ..._survival.follow_up import CensoringSlopes, FollowUp
from ..._utils.concerns import Concern
from ..._utils.linalg import divide_or_zero
from ..._utils.typing import Flags, Floats, Positions, State
from ..checked_fit import CheckedFit
from ..peb.fit import pose_event_bridge
from .concerns import (
    MIN_COVERAGE,
    USE_EVENT_BRIDGE,
    WeightingTester,
    censoring_concerns,
    heavily_tied,
    short_follow_up,
    tie_concerns,
)
from .solver import TruncationBridge, TruncationSolver

_N_SHOWN_HORIZONS = 100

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
        cap_weights: bool,
    ) -> None:
        self.sample = sample
        self.cap_weights = cap_weights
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
        return self.columns.truncation_side_names

    @functools.cached_property
    def usual_bridge(self) -> Floats:
        """One over product-limit's chance of having entered by each row's exit."""
        entered = np.cumsum(self.sample.entrant_sizes)
        return entered[-1] / entered[self.sample.cohort.n_entered() - 1]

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
        settings = self.case_weights, self.cap_weights
        return WeightingProblem(sample, columns, self.censoring, solver, *settings)

    def life_table_route(self, wanted: str | None) -> str:
        """Take the influence, since hazard ratios from the weights themselves are biased."""
        if wanted == "predictions":
            raise ValueError(
                "With PQB or IPQW, hazard ratios from predictions can be more biased than the "
                "usual model's. Leave `life_table` unset, or use PEBEstimator."
            )
        if obstacle := self.why_no_influence():
            raise ValueError(
                f"With PQB or IPQW, hazard ratios need the influence, which is not available with "
                f"{obstacle}. Use PEBEstimator, which gives them with any learner."
            )
        return "influence"

    def with_clock(self, clock: str) -> Problem:
        """Return the same problem with censoring measured on another clock."""
        censoring = self.censoring.on_clock(clock)
        return WeightingProblem(
            self.sample, self.columns, censoring, self.solver, self.case_weights, self.cap_weights
        )


class WeightingFit(CheckedFit, Bridged, Storable):
    """Weighted averages over those with an event or with follow-up past the horizon."""

    kind = "weighting"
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
        self._mass = self.weights * bridge.at_exit
        self.cap = problem.cap_on(bridge.at_exit, self.weights)
        if self.cap is not None:
            self._mass *= self.cap.scale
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

    @functools.cached_property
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
        values = np.column_stack([self.sample.averaged_values(average) for average in averages])
        return self.mean_influence(values, np.array([average.horizon for average in averages]))

    def mean_influence(self, values: Floats, horizons: Floats | float) -> Floats:
        """Differentiate the means of some columns of values, each under one horizon's weights."""
        return self._differentiate(values, np.broadcast_to(horizons, values.shape[1]), centred=True)

    def size_influence(self) -> Floats:
        """Differentiate the log of the total weight, which estimates the population's size."""
        return self._differentiate(np.ones_like(self.weights), np.zeros(1), centred=False)[:, 0]

    def final_shares(self, horizon: float) -> Floats:
        """Return each row's share of the weight for one horizon, for a batch of one."""
        cohort = self.sample.cohort
        horizon = max(horizon, self.problem.first_horizon)
        uncensoring = self.follow_up.case_weights(cohort.time, cohort.event, horizon)
        final = self._mass[:, 0] * uncensoring[:, 0]
        return final / final.sum()

    def _own_terms(
        self, values: Floats, horizons: Floats, centred: bool
    ) -> tuple[Floats, CensoringSlopes]:
        """Return the rows' own parts in some averages, and how those follow the censoring."""
        cohort = self.sample.cohort
        terms = np.empty(values.shape)
        by_horizon = []
        horizons = np.maximum(horizons, self.problem.first_horizon)
        for horizon in np.unique(horizons):
            # Holding the bridge and the censoring curve fixed, an estimate is a weighted mean,
            # and a row's part in it is its share of the weight times its distance from the mean.
            final = self.final_shares(horizon)
            own = np.flatnonzero(horizons == horizon)
            means = final @ values[:, own] if centred else 0.0
            terms[:, own] = final[:, None] * (values[:, own] - means)
            positions = self.follow_up.case_positions(cohort.time, cohort.event, horizon)
            by_horizon.append(self.follow_up.slopes(positions, terms[:, own]))
        order = horizons.argsort(kind="stable").argsort()
        joined = (np.hstack(parts)[:, order] for parts in zip(*by_horizon, strict=True))
        return terms, CensoringSlopes(*joined)

    def _differentiate(self, values: Floats, horizons: Floats, *, centred: bool) -> Floats:
        solver = self.problem.solver
        sweeper = self.swept()
        assert sweeper is not None
        assert solver.sweep is not None
        terms, slopes = self._own_terms(values, horizons, centred)
        on_log_bridge = terms if self.cap is None else terms + self.cap.carry_back(terms)
        # A bridge that has been clipped no longer follows B.
        clipped = np.abs(np.log(self.bridge.at_exit)) >= solver.sweep.log_limit - 1e-9
        on_log_bridge = on_log_bridge * ~clipped
        backward = BackwardPass(sweeper, len(horizons))
        backward.add_terms(solver.positions, on_log_bridge)
        through_bridge = backward.run() - on_log_bridge
        slopes = slopes.plus(self._slopes_of_steps(backward, through_bridge))
        return self._with_censoring(through_bridge + terms, slopes)

    def _run_stretch(self, backward: BackwardPass, stretch: tuple[int, int]) -> Floats:
        through_bridge = backward.run(stretch)
        return self._with_censoring(through_bridge, self._slopes_of_steps(backward, through_bridge))

    def _slopes_of_steps(self, backward: BackwardPass, through_bridge: Floats) -> CensoringSlopes:
        """Find how the bridge's steps follow the censoring, once the backward pass has run."""
        cohort = self.sample.cohort
        curves = self.follow_up
        if self.problem.case_weights:
            positions = curves.case_positions(cohort.time, cohort.event, self.problem.first_horizon)
            return curves.slopes(positions, through_bridge)
        sweep = self.problem.solver.sweep
        assert sweep is not None
        read = curves.coarse_positions() if sweep.on_grid else slice(None)
        on_hazard = np.zeros((len(curves.hazard), through_bridge.shape[1]))
        on_hazard[read] = backward.censoring.on_hazard
        return backward.censoring._replace(on_hazard=on_hazard)

    def _with_censoring(self, influence: Floats, slopes: CensoringSlopes) -> Floats:
        """Add what the enrolled rows do by moving the censoring weights."""
        sample = self.sample
        total = self.problem.censoring.influence(sample.enrolled.weight, slopes, sample.kept)
        total[sample.kept] += influence
        return total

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

    def population_weights(self) -> Floats:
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

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the follow-up, the risk sets, the subgroups, the weights and the proxies."""
        censoring = self.censoring_weights()
        final = self.population_weights()
        horizon = self.problem.first_horizon
        if not 0 < final.sum() < np.inf:
            raise ValueError(
                "The weights are all zero or not finite, so nothing can be estimated. Leave the "
                "censoring `horizon` unset, and use a stable bridge or PEBEstimator."
            )
        measured, concerns = judge_proxies(self)
        measured |= describe_weights(final, float(self.weight @ censoring))
        measured |= describe_learner(self.problem.learner) | describe_cap(self.problem, self.cap)
        measured["floored_share"] = self.follow_up.floored_share(censoring)
        measured["follow_up_coverage"] = coverage = self.coverage(horizon)

        positivity = self.overlap_concerns()
        # Late entrants alone can make follow-up seem short, and have their own way out.
        if coverage < MIN_COVERAGE and self.breaks.after is None:
            positivity.append(short_follow_up(coverage, min(horizon, self.last_time)))
        # On the origin's clock, censoring distorts the entry times that this comparison takes.
        if not positivity and self.follow_up.clock != "origin":
            positivity = censoring_concerns(self, self.early_curve)
        positivity += weight_concerns(
            self.sample, final, self.weight, brief=bool(positivity), cap=self.cap
        )
        concerns += self.problem.censoring.concerns
        return measured, concerns + positivity + self.gaps.early + self._tie_concerns()

    def first_cutoff(self) -> Cutoff | None:
        """Refuse nothing for the published method, which is the authors' program."""
        return None if self.problem.solver.is_published else super().first_cutoff()

    def _tie_concerns(self) -> list[Concern]:
        """Set a published fit against a stable one, if the entries are heavily tied."""
        sweep = self.problem.solver.sweep
        cohort = self.sample.cohort
        if sweep is None or not sweep.rule.published or not heavily_tied(cohort, sweep.steps):
            return []
        solver = TruncationSolver(BridgeProcessRegressor(), cohort, self.problem.columns)
        stable = self.weights * solver.solve(*self.bridge_inputs()).at_exit
        return tie_concerns(float(np.abs(self.early_curve() - self.early_curve(stable)).max()))

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if follow-up is too short for a horizon, overall or in a subgroup."""
        # Up to the first horizon, short follow-up has already been judged with the fit.
        if horizon <= self.problem.first_horizon:
            return self.gaps.at(horizon)
        coverage = self.coverage(horizon)
        if coverage >= MIN_COVERAGE:
            return self.gaps.at(horizon)
        way_out = USE_EVENT_BRIDGE
        if self.coverage(self._covered_horizon) >= MIN_COVERAGE:
            supported = self.sample.rounded(self.supported_horizon(), direction=-1)
            way_out = f"Ask for {earlier_horizon(supported)}"
        return [short_follow_up(coverage, min(horizon, self.last_time), way_out)]

    def supported_horizon(self) -> float:
        """Find the last time that follow-up covers, both overall and in each subgroup."""
        return min(self._covered_horizon, self.gaps.horizon)

    @functools.cached_property
    def _covered_horizon(self) -> float:
        """The last exit time that follow-up covers, or else the last entry."""
        exits = np.unique(np.append(self.sample.cohort.time, self.sample.last_entry))
        exits = exits[exits >= self.sample.last_entry]
        uncovered = bisect.bisect(exits, False, key=lambda t: self.coverage(t) < MIN_COVERAGE)
        return float(exits[max(uncovered - 1, 0)])

    def support(self) -> Support:
        """Measure each horizon by the share of subjects whom follow-up covers."""
        cohort = self.sample.cohort
        horizons = np.linspace(self.sample.origin, self.last_time, _N_SHOWN_HORIZONS)
        return Support(
            weights={
                "time": cohort.time,
                "event": cohort.event,
                "weight": self.population_weights(),
            },
            by_horizon={"horizon": horizons, "coverage": list(map(self.coverage, horizons))},
            warning_level=MIN_COVERAGE,
        )

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests of the truncation bridge."""
        return WeightingTester(self, self.follow_up, clusters)

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check the clock of the censoring weights."""
        problem = self.problem
        as_peb = functools.partial(pose_event_bridge, self.sample, problem.columns)
        return check_censoring_weights(tester, problem.censoring, problem.with_clock, as_peb)

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        columns = self.problem.columns
        cohort = self.sample.cohort
        weights, follow_up = self.bridge_inputs()
        censoring = follow_up.take(np.argsort(cohort.rows))
        sides = columns.truncation_side, columns.event_side
        return LearnerCall.of(cohort, *sides, weights[:, 0], censoring=censoring)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score truncation bridges, each on the rows of its own fold."""
        columns = self.problem.columns
        held_out = hold_out_folds(learners, folds, columns.truncation_side, columns.event_side)
        return truncation_score(held_out, self.sample.cohort, self.follow_up)

    def form_advice(self, advice: str, miscensored: bool) -> str:
        """Put wrong censoring weights first, as they can make a sound bridge look misshapen."""
        if miscensored:
            return "Wrong censoring weights can cause this, so mend those first."
        return advice

    def coefficient_path(self) -> CoefficientPath | None:
        """Take the coefficients at each entry time."""
        sweeper = self.swept()
        sweep = self.problem.sweep
        if sweeper is None or sweep is None:
            return None
        times = sweeper.steps.times
        return CoefficientPath(
            sweeper,
            times,
            positions=np.arange(len(times)),
            right_continuous=False,
            slope_names=self.problem.regressor_names,
            expanded_from=self.problem.columns.truncation_side if sweep.plan.expanded else None,
            run_backward=self._run_stretch,
        )

    def described_roles(self) -> tuple[str, ...]:
        """Leave out the truncation proxies, on which the bridge itself depends."""
        return "covariates", "event_proxies"

    def survivors(self, times: Floats) -> Floats:
        """Give those who were followed past each time their weight for that horizon."""
        return self._shares_at(times) * ~self._has_had_event(times)

    def _shares_at(self, times: Floats) -> Floats:
        return np.column_stack([self.final_shares(time) for time in times])

    def _has_had_event(self, times: Floats) -> Flags:
        cohort = self.sample.cohort
        return cohort.event[:, None] & (cohort.time[:, None] <= times + cohort.tolerance)

    def pack(self) -> State:
        """Add the learner, its predictions and the censoring weights."""
        return super().pack() | {
            "learner": self.learner,
            "case_weights": self.problem.case_weights,
            "cap_weights": self.problem.cap_weights,
            "at_exit": self.bridge.at_exit,
            "censoring": self.problem.censoring.pack(self.censoring),
        }

    @classmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> Fit:
        """Undo `pack`."""
        cohort = sample.enrolled
        setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
        solver = TruncationSolver(state["learner"], sample.cohort, columns, restored=True)
        problem = WeightingProblem(
            sample, columns, setup, solver, state["case_weights"], state["cap_weights"]
        )
        bridge = TruncationBridge(state["at_exit"], state["learner"])
        return WeightingFit(problem, cohort.weight[:, None], censoring, bridge)
