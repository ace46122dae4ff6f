"""PEB's problem, and its fit with all that follows from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._bridges.contract import LearnerCall
from ..._bridges.dispatch import describe_learner, hold_out_folds
from ..._bridges.score import event_score
from ..._bridges.sieve import SieveBridgeRegressor
from ..._bridges.sweeper import CoefficientPath
from ..._core.abilities import Bridged, Storable, Support, TableSlopes, Tabulating
from ..._core.estimands import Average
from ..._core.fit import BridgeProblem, Fit, Problem
from ..._core.sample import Sample
from ..._data.columns import RoleColumns
from ..._diagnostics.censoring_check import check_censoring_before_entry, check_weights_at_entry
from ..._diagnostics.check import Check
from ..._diagnostics.positivity import (
    MAX_WEIGHT_SHARE,
    describe_cap,
    describe_weights,
    weight_concerns,
)
from ..._diagnostics.proxies import judge_proxies
from ..._diagnostics.score_tests import Tester
from ..._survival.censoring import CensoringSetup, unpack_censoring
from ..._utils.concerns import Concern
from ..._utils.linalg import divide_or_zero
from ..._utils.typing import Floats, Positions, State
from ..fitted import NamedFit
from .causes import CauseShares
from .concerns import (
    first_dominated,
    floor_concerns,
    instability_at,
    late_entry_concerns,
    steady_until,
)
from .influence import EventInfluence
from .predictions import CauseSplit, table_influence
from .solver import EventSolver, LearnerFits, event_solver, unswept_solver
from .totals import EventTotals, SolvedHorizon

_MIN_SHOWN_RISK_SET = 50


class EventBridgeProblem(BridgeProblem):
    """The event bridge's inputs."""

    factor_meaning = "who have not yet entered have g times the hazard of like people in the study"

    def __init__(
        self,
        sample: Sample,
        solver: EventSolver,
        censoring: CensoringSetup | None,
        cap_weights: bool,
    ) -> None:
        self.sample = sample
        self.cap_weights = cap_weights
        self.columns = solver.columns
        self.solver = solver
        self.learner = solver.learner
        self.sweep = solver.sweep
        self.censoring = censoring
        has_censoring_model = censoring is not None and censoring.has_model
        self._by_cause: dict[Hashable, list[Problem]] = {}
        self.fits_each_horizon = solver.fits_each_horizon
        self.batched = solver.sweep is not None and not has_censoring_model

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the event proxies and the covariates."""
        return self.columns.event_side_names

    @cached_property
    def usual_bridge(self) -> Floats:
        """One over product-limit's survival to each row's entry."""
        return self.sample.entrant_sizes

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
        return pose_event_bridge(sample, columns, learner, self.censoring, self.cap_weights)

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


def pose_event_bridge(
    sample: Sample,
    columns: RoleColumns,
    learner: Any = None,
    censoring: CensoringSetup | None = None,
    cap_weights: bool = True,
) -> EventBridgeProblem:
    """Pose PEB for some rows and roles. With no `learner`, it has the default bridge."""
    if learner is None:
        learner = SieveBridgeRegressor()
    solver = event_solver(learner, sample, columns)
    return EventBridgeProblem(sample, solver, censoring, cap_weights)


def as_default_event_bridge(fitted: NamedFit) -> NamedFit | None:
    """Fit PEB with its default bridge to the same rows and roles, if that has an influence."""
    problem = fitted.problem
    censoring = problem.censoring
    if censoring is not None and censoring.marginal.template.clock != "origin":
        censoring = None  # PEB needs no weights for censoring after entry
    if censoring is not None and not censoring.has_influence:
        return None
    return fitted.with_variant(
        "default event bridge",
        lambda own: pose_event_bridge(own.sample, own.columns, None, censoring),
    )


class EventBridgeFit(EventTotals, Bridged, Tabulating, Storable):
    """PEB's survival curve, with its causes, its influence, its checks and its population."""

    kind = "event_bridge"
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

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the risk sets, the subgroups, the weights and the proxies."""
        problem = self.problem
        final = self.final[:, 0]
        measured, concerns = judge_proxies(self)
        measured |= describe_weights(final, self.weight.sum())
        measured |= describe_learner(problem.learner) | describe_cap(problem, self.cap)
        positivity = self.overlap_concerns()
        if self.breaks.after is None:
            positivity += late_entry_concerns(self, measured["effective_sample_size"])
        positivity += weight_concerns(
            self.sample, final, self.weight, brief=bool(positivity), cap=self.cap
        )
        if problem.censoring is not None and self.censoring is not None:
            weights = self.entry_weights[:, 0] / self.weight
            measured["floored_share"] = share = self.censoring.curves.floored_share(weights)
            concerns += problem.censoring.concerns + floor_concerns(share)
        return measured, concerns + positivity + self.gaps.early

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate at `horizon` misses a subgroup, or is unstable."""
        return self.gaps.at(horizon) + instability_at(self, min(horizon, self.last_time))

    def supported_horizon(self) -> float:
        """Find the last time before one subject decides the estimate, or a subgroup is missed."""
        return min(steady_until(self, self.last_time), self.gaps.horizon)

    def ample_horizon(self) -> float:
        """Return the last time that is well supported, searching only if the first guess is not."""
        latest = min(self._last_with_ample_risk_set(), self.gaps.horizon)
        guess = self.cheap_times(np.array([self.sample.rounded(latest, direction=-1)]))
        if first_dominated(self, guess) is not None:
            steady = steady_until(self, float(guess[0]))
            # If hardly any horizon is steady, cutting the analysis short would mend nothing. The
            # warnings then say so.
            if steady > np.median(self.sample.risk_sets.times):
                return steady
        return float(guess[0])

    def support(self) -> Support:
        """Measure each horizon by the share of its estimate that one subject supplies."""
        cohort = self.sample.cohort
        horizons = self.times_of(self.knots()[1:])
        horizons = horizons[self.product_limit.at(horizons)[:, 0] > 0]
        shares = [solved.heaviest_share for solved in self.solve_at(horizons)]
        return Support(
            weights={"entry": cohort.entry, "event": cohort.event, "weight": self.final[:, 0]},
            by_horizon={"horizon": horizons, "heaviest_share": shares},
            warning_level=MAX_WEIGHT_SHARE,
        )

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check the weights for censoring before entry, or else whether any are needed."""
        setup = self.problem.censoring
        if setup is None:
            way_out = "censoring=CensoringWeighter(clock='origin')"
            # Such data get weights by default, so here the user has said that none are needed.
            return check_censoring_before_entry(tester, "PEB", way_out, "inconclusive")
        return check_weights_at_entry(tester, setup, self.entry_weights)

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        columns = self.problem.columns
        sides = columns.event_side, columns.truncation_side
        return LearnerCall.of(self.sample.cohort, *sides, self.weight, horizon=self.solver.start)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score event bridges for horizon 0, each on the rows of its own fold."""
        columns = self.problem.columns
        held_out = hold_out_folds(learners, folds, columns.event_side, columns.truncation_side)
        return event_score(held_out, self.sample.cohort)

    def coefficient_path(self) -> CoefficientPath | None:
        """Take the bridge for horizon 0, and leave out the last steps, whose risk sets are tiny."""
        sweep = self.solver.sweep
        if sweep is None:
            return None
        sweeper = sweep.solve_whole(self.weights)
        sizes = self.sample.cohort.at_risk(sweeper.steps.times)
        shown = np.flatnonzero(sizes >= min(_MIN_SHOWN_RISK_SET, sizes.max(initial=0)))
        steps = np.arange(shown.max(initial=-1) + 1)
        return CoefficientPath(
            sweeper,
            sweeper.steps.times[steps],
            positions=steps + 1,
            right_continuous=True,
            slope_names=self.problem.regressor_names,
            expanded_from=self.problem.columns.event_side if sweep.plan.expanded else None,
            run_backward=lambda backward, stretch: self.sample.for_enrolled(backward.run(stretch)),
        )

    def described_roles(self) -> tuple[str, ...]:
        """Leave out the event proxies, on which the bridge itself depends."""
        return "covariates", "truncation_proxies"

    def population_weights(self) -> Floats:
        """Weight each entrant by the bridge for horizon 0."""
        return self.final[:, 0]

    def size_influence(self) -> Floats:
        """Go back through the sweep of horizon 0, whose total is the population's size."""
        influence = EventInfluence(self, 1)
        influence.add_population()
        return influence.finish()[:, 0]

    def survivors(self, times: Floats) -> Floats:
        """Weight each entrant by the bridge for each horizon."""
        return self.survivors_by_row(times) / self.population_size

    def events_of_cause(self, cause: Hashable, ends: Floats, surviving: Floats) -> Floats:
        """Share out each row's events by its hazards of this cause and of all the others."""
        return self._split(cause, ends, surviving).events

    def _split(self, cause: Hashable, ends: Floats, surviving: Floats) -> CauseSplit:
        problems = self.problem.split_by_cause(cause)
        if not self.problem.columns.has_proxies:
            problems = problems[:1]
        sides: list[Any] = [
            problem.solve(self.enrolled_weights) if problem.sample.cohort.event.any() else None
            for problem in problems
        ]
        return CauseSplit(sides, ends, surviving)

    def table_influence(
        self,
        ends: Floats,
        cause: Hashable,
        slopes: Callable[[int], TableSlopes],
        *,
        with_survival: bool = False,
    ) -> Floats:
        """Go back through the sweeps of every bridge that the table is made of."""
        surviving = self.predicted_table(ends)
        split = None if cause is None else self._split(cause, ends, surviving)
        influence, on_survival = table_influence(
            self, ends, surviving, split, slopes, with_survival
        )
        if with_survival:
            self._on_survival = ends, on_survival
        return influence

    def pack(self) -> State:
        """Add the learner, its grid, the censoring weights and the horizons solved so far."""
        censoring = None
        if self.problem.censoring is not None and self.censoring is not None:
            censoring = self.problem.censoring.pack(self.censoring)
        return super().pack() | {
            "learner": self.solver.learner,
            "cap_weights": self.problem.cap_weights,
            "cuts": self.solver.schedule.cuts,
            "rule": {} if self.solver.sweep is None else self.solver.sweep.rule._asdict(),
            "censoring": censoring,
            "base": None if self.learner_fits is None else self.learner_fits.base,
            "n_outlining": self.n_outlining,
            "stride": self.stride,
            "solved": {horizon: tuple(solved) for horizon, solved in self.solved.items()},
        }

    @classmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> Fit:
        """Undo `pack`."""
        cohort = sample.enrolled
        if state["base"] is None:
            solver = event_solver(state["learner"], sample, columns, state["cuts"])
        else:
            solver = unswept_solver(state["learner"], sample, columns)
        if solver.sweep is not None:
            solver.sweep.rule = solver.sweep.rule._replace(**state["rule"])
        setup = None
        censoring = None
        if state["censoring"] is not None:
            setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
        problem = EventBridgeProblem(sample, solver, setup, state["cap_weights"])
        learner_fits = None if state["base"] is None else LearnerFits(state["base"])
        fit = EventBridgeFit(problem, solver, cohort.weight[:, None], censoring, learner_fits)
        fit.n_outlining = state["n_outlining"]
        fit.stride = state["stride"]
        for horizon, solved in state["solved"].items():
            fit.solved[horizon] = SolvedHorizon(*solved)
        return fit
