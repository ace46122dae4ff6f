"""The ways in which the event bridge fails: very late entry, and horizons that few reach."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._bridges.contract import LearnerCall
from .._bridges.dispatch import describe_learner, hold_out_folds
from .._bridges.score import event_score
from .._censoring.follow_up import MAX_FLOORED_SHARE
from .._fits.event_bridge import EventBridgeFit
from .._fits.event_totals import SolvedHorizon
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats, Positions
from .advice import FEWER_COLUMNS, NARROWER_ENTRY, earlier_horizon
from .censoring_checks import check_censoring_before_entry, check_weights_at_entry
from .check import Check
from .judge import RiskSetJudge, Support
from .proxies import judge_proxies
from .statistics import Tester
from .weights import MAX_WEIGHT_SHARE, describe_weights, dominates, weight_concerns

_MAX_RATIO = 1.02  # noise may carry an early estimate a little above 1
# The weights are too uneven if they leave less than this share of the effective sample size.
_MIN_EFFICIENCY = 0.1
# Entry counts as late where fewer than this share of the population is still event-free.
_FEW_SURVIVORS = 0.25
_HORIZON_STRIDE = 8  # among the curve's knots, in the first round of a search


class EventBridgeJudge(RiskSetJudge):
    """Judges PEB."""

    fit: EventBridgeFit

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the risk sets, the subgroups, the weights and the proxies."""
        problem = self.fit.problem
        final = self.fit.final[:, 0]
        measured, concerns = judge_proxies(problem.columns, self.weight)
        measured |= describe_weights(final, self.weight.sum())
        measured |= describe_learner(problem.learner)
        positivity = self.overlap_concerns(problem.solver.n_regressors)
        if self.breaks.after is None:
            positivity += self._late_entry_concerns(measured["effective_sample_size"])
        positivity += weight_concerns(self.sample, final, self.weight, brief=bool(positivity))
        if problem.censoring is not None and self.fit.censoring is not None:
            weights = self.fit.entry_weights[:, 0] / self.weight
            measured["floored_share"] = share = self.fit.censoring.curves.floored_share(weights)
            concerns += problem.censoring.concerns + _floor_concerns(share)
        return measured, concerns + positivity + self.gaps.early

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate at `horizon` misses a subgroup, or is unstable."""
        return self.gaps.at(horizon) + self._instability_at(min(horizon, self.fit.last_time))

    def supported_horizon(self) -> float:
        """Find the last time before one subject decides the estimate, or a subgroup is missed."""
        return min(self._steady_until(self.fit.last_time), self.gaps.horizon)

    def ample_horizon(self) -> float:
        """Return the last time that is well supported, searching only if the first guess is not."""
        latest = min(self._last_with_ample_risk_set(), self.gaps.horizon)
        guess = self.fit.cheap_times(np.array([latest]))
        if self._first_dominated(guess) is not None:
            steady = self._steady_until(float(guess[0]))
            # If hardly any horizon is steady, cutting the analysis short would mend nothing. The
            # warnings then say so.
            if steady > np.median(self.sample.risk_sets.times):
                return steady
        return float(guess[0])

    def _steady_until(self, horizon: float) -> float:
        """Find how far, up to `horizon`, no estimate rests on one subject."""
        fit = self.fit
        times = fit.times_of(fit.knots())
        times = np.append(times[times < horizon], horizon)
        times = times[fit.product_limit.at(times)[:, 0] > 0]

        # Once one subject takes over, that seldom passes, so a few times can bracket the first.
        stride = _HORIZON_STRIDE if fit.solves_sparingly else 1
        places = np.unique(np.append(np.arange(0, len(times), stride), len(times) - 1))
        first = self._first_dominated(times[places])
        if first is None:
            return horizon
        between = times[places[first - 1] : places[first] + 1]
        first = self._first_dominated(between)
        assert first is not None
        return max(float(between[first - 1]), self.sample.origin)

    def _first_dominated(self, times: Floats) -> int | None:
        flags = [self._dominated(solved) for solved in self.fit.solve_at(times)]
        return flags.index(True) if any(flags) else None

    def support(self) -> Support:
        """Measure each horizon by the share of its estimate that one subject supplies."""
        fit = self.fit
        cohort = self.sample.cohort
        horizons = fit.times_of(fit.knots()[1:])
        horizons = horizons[fit.product_limit.at(horizons)[:, 0] > 0]
        shares = [solved.heaviest_share for solved in fit.solve_at(horizons)]
        return Support(
            weights={"entry": cohort.entry, "event": cohort.event, "weight": fit.final[:, 0]},
            by_horizon={"horizon": horizons, "heaviest_share": shares},
            warning_level=MAX_WEIGHT_SHARE,
        )

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check the weights for censoring before entry, or else whether any are needed."""
        setup = self.fit.problem.censoring
        if setup is None:
            return check_censoring_before_entry(tester)
        return check_weights_at_entry(self.fit, setup, tester)

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        columns = self.fit.problem.columns
        sides = columns.event_side, columns.truncation_side
        return LearnerCall.of(self.sample.cohort, *sides, self.weight, horizon=0.0)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score event bridges for horizon 0, each on the rows of its own fold."""
        columns = self.fit.problem.columns
        held_out = hold_out_folds(learners, folds, columns.event_side, columns.truncation_side)
        return event_score(held_out, self.sample.cohort)

    def _dominated(self, solved: SolvedHorizon) -> bool:
        return dominates(solved.heaviest_row, solved.heaviest_share, self.weight)

    def _instability_at(self, time: float) -> list[Concern]:
        """Object if the estimate rests on one subject, or exceeds 1."""
        if self.fit.product_limit.at(np.array([time]))[0, 0] == 0:
            return []
        (solved,) = self.fit.solve_at(np.array([time]))
        ratio = solved.ratio[0]
        share = solved.heaviest_share
        if self._dominated(solved):
            steady = min(self._steady_until(time), self.gaps.horizon)
            way_out = f"Ask for {earlier_horizon(steady)}"
            if steady <= self.sample.origin:
                way_out = (
                    "No earlier horizon is steady either. Leave out the latest entrants, transform "
                    f"skewed columns, or {FEWER_COLUMNS}"
                )
            message = (
                f"One subject (row {self.sample.cohort.rows[solved.heaviest_row]}) supplies "
                f"{share:.0%} of the estimate at time {time:g}: too few people like that one are "
                f"still at risk then. {way_out}."
            )
            return [Concern(PositivityWarning, message, "one survivor")]
        if ratio > _MAX_RATIO:
            message = (
                f"The estimate at time {time:g} came out as {ratio:.2f} and is reported as 1: "
                "those at risk by then are too unlike those who enter later. Set a later "
                f"`start_time`, which gives up earlier times, or {FEWER_COLUMNS}."
            )
            return [Concern(PositivityWarning, message, "above 1")]
        return []

    def _late_entry_concerns(self, effective_size: float) -> list[Concern]:
        """Object if entrants at ages that few survive to carry the weight."""
        weight = self.weight
        squares = np.square(self.fit.final[:, 0] / self.fit.population_size)
        survival = self.fit.product_limit.levels[self.sample.risk_sets.enter, 0]
        late = survival < _FEW_SURVIVORS
        efficient = effective_size >= _MIN_EFFICIENCY * weight.sum() ** 2 / (weight @ weight)
        if efficient or squares[late].sum() < squares.sum() / 2 or not survival[-1]:
            return []
        message = (
            f"Some subjects enter at times that few survive to ({survival[-1]:.1%} "
            f"reach the last entry, at {self.sample.last_entry:g}). Each stands for so many others "
            f"that {len(weight):,} subjects are worth only {effective_size:,.0f}, and the estimate "
            f"is not reliable. Keep the {np.count_nonzero(~late):,} who enter before time "
            f"{self.sample.cohort.entry[late][0]:g}. {NARROWER_ENTRY}."
        )
        return [Concern(PositivityWarning, message, "very late entry")]


def _floor_concerns(share: float) -> list[Concern]:
    """Object if many entrants had almost no chance of being uncensored until their entry."""
    if share <= MAX_FLOORED_SHARE:
        return []
    message = (
        f"{share:.0%} of the entrants' censoring weights are capped by `min_probability`, so late "
        "entrants count for too little. Lower `min_probability`, which makes the estimate noisier."
    )
    return [Concern(PositivityWarning, message, "floor")]
