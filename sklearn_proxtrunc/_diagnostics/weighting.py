"""The ways in which weighting fails: short follow-up, wrong censoring weights, tied entries."""

import bisect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.contract import LearnerCall
from .._bridges.dispatch import describe_learner, hold_out_folds
from .._bridges.process import BridgeProcessRegressor
from .._bridges.score import truncation_score
from .._bridges.truncation_solver import TruncationSolver
from .._censoring.follow_up import MAX_FLOORED_SHARE
from .._fits.weighting import WeightingFit
from .._input.cohort import Cohort
from .._kernels.arrays import Steps
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Positions
from .advice import NARROWER_ENTRY, earlier_horizon
from .censoring_checks import check_censoring_weights
from .check import Check
from .judge import RiskSetJudge, Support
from .proxies import judge_proxies
from .statistics import Tester, WeightingTester
from .weights import describe_weights, entrant_weights, weight_concerns

MIN_COVERAGE = 1 - MAX_FLOORED_SHARE
_USE_EVENT_BRIDGE = "Use PEBEstimator, which needs no censoring weights"

_MAX_GAP = 0.05
# Chance alone can open a gap of about this much divided by the root of the sample size.
_GAP_NOISE = 2.0
_MANY_ENTRANTS = 5
_MAX_TIE_BIAS = 0.02
_N_SHOWN_HORIZONS = 100


class WeightingJudge(RiskSetJudge):
    """Judges PQB and IPQW."""

    fit: WeightingFit

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the follow-up, the risk sets, the subgroups, the weights and the proxies."""
        fit = self.fit
        columns = self.fit.problem.columns
        censoring = self.fit.censoring_weights()
        final = fit.final_weights()
        horizon = fit.problem.first_horizon
        if not 0 < final.sum() < np.inf:
            raise ValueError(
                "The weights are all zero or not finite, so nothing can be estimated. Leave the "
                "censoring `horizon` unset, and use a stable bridge or PEBEstimator."
            )
        measured, concerns = judge_proxies(columns, self.weight)
        measured |= describe_weights(final, float(self.weight @ censoring))
        measured |= describe_learner(fit.problem.learner)
        measured["floored_share"] = fit.follow_up.floored_share(censoring)
        measured["follow_up_coverage"] = coverage = fit.coverage(horizon)

        positivity = self.overlap_concerns(columns.truncation_side.shape[1])
        # Late entrants alone can make follow-up seem short, and have their own way out.
        if coverage < MIN_COVERAGE and self.breaks.after is None:
            until = f"time {min(horizon, fit.last_time):g}"
            if horizon == self.sample.last_entry:
                until = f"the last entry, at {until}"
            way_out = f"{_USE_EVENT_BRIDGE}. {NARROWER_ENTRY}"
            positivity.append(_short_follow_up(coverage, until, way_out))
        if not positivity:
            positivity = _censoring_concerns(fit)
        positivity += weight_concerns(self.sample, final, self.weight, brief=bool(positivity))
        concerns += fit.problem.censoring.concerns
        return measured, concerns + positivity + self.gaps.early + _tie_concerns(fit)

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if follow-up is too short for a horizon, overall or in a subgroup."""
        fit = self.fit
        # Up to the first horizon, short follow-up has already been judged with the fit.
        if horizon <= fit.problem.first_horizon:
            return self.gaps.at(horizon)
        coverage = fit.coverage(horizon)
        if coverage >= MIN_COVERAGE:
            return self.gaps.at(horizon)
        way_out = _USE_EVENT_BRIDGE
        if fit.coverage(self._covered_horizon) >= MIN_COVERAGE:
            way_out += f", or ask for {earlier_horizon(self.supported_horizon())}"
        return [_short_follow_up(coverage, f"time {min(horizon, fit.last_time):g}", way_out)]

    def supported_horizon(self) -> float:
        """Find the last time that follow-up covers, both overall and in each subgroup."""
        return min(self._covered_horizon, self.gaps.horizon)

    def support(self) -> Support:
        """Measure each horizon by the share of subjects whom follow-up covers."""
        fit = self.fit
        cohort = self.sample.cohort
        horizons = np.linspace(self.sample.origin, fit.last_time, _N_SHOWN_HORIZONS)
        return Support(
            weights={
                "time": cohort.time,
                "event": cohort.event,
                "weight": fit.final_weights(),
            },
            by_horizon={"horizon": horizons, "coverage": list(map(fit.coverage, horizons))},
            warning_level=MIN_COVERAGE,
        )

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests of the truncation bridge."""
        return WeightingTester(self.fit, clusters)

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check the clock of the censoring weights."""
        return check_censoring_weights(self.fit, tester)

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        columns = self.fit.problem.columns
        cohort = self.sample.cohort
        weights, follow_up = self.fit.bridge_inputs()
        censoring = follow_up.take(np.argsort(cohort.rows))
        sides = columns.truncation_side, columns.event_side
        return LearnerCall.of(cohort, *sides, weights[:, 0], censoring=censoring)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score truncation bridges, each on the rows of its own fold."""
        columns = self.fit.problem.columns
        held_out = hold_out_folds(learners, folds, columns.truncation_side, columns.event_side)
        return truncation_score(held_out, self.sample.cohort, self.fit.follow_up)

    def form_advice(self, advice: str, miscensored: bool) -> str:
        """Add that wrong censoring weights can make a sound bridge look misshapen."""
        if miscensored:
            first = "Wrong censoring weights can cause this, so mend those first. If it stays,"
            return f"{first} {advice[0].lower()}{advice[1:]}"
        return (
            f"{advice} If it stays, suspect the censoring weights, and use PEBEstimator, which "
            "needs none."
        )

    @cached_property
    def _covered_horizon(self) -> float:
        """The last exit time that follow-up covers, or else the last entry."""
        exits = np.unique(np.append(self.sample.cohort.time, self.sample.last_entry))
        exits = exits[exits >= self.sample.last_entry]
        uncovered = bisect.bisect(exits, False, key=lambda t: self.fit.coverage(t) < MIN_COVERAGE)
        return float(exits[max(uncovered - 1, 0)])


def _short_follow_up(coverage: float, until: str, way_out: str) -> Concern:
    """Say how many could not be followed long enough."""
    message = (
        f"Follow-up is too short for weighting: {1 - coverage:.0%} of subjects had almost no "
        f"chance of being followed from their entry until {until}, so the estimate is biased. "
        f"{way_out}."
    )
    return Concern(PositivityWarning, message, "short follow-up")


def _censoring_concerns(fit: WeightingFit) -> list[Concern]:
    """Compare product-limit with weighting by product-limit's own entry distribution.

    The two agree exactly without censoring, so a gap is the censoring weights' doing.
    """
    if fit.follow_up.clock == "origin":
        # Censoring then thins the entrants too, which distorts product-limit's entry distribution.
        return []
    entered = np.cumsum(entrant_weights(fit))
    weighted = fit.early_curve(fit.weights / entered[fit.sample.cohort.n_entered() - 1, None])
    gap = float(np.abs(weighted - fit.product_limit.levels[: len(weighted)]).max())
    if not gap > max(_MAX_GAP, _GAP_NOISE / len(fit.weights) ** 0.5):
        return []
    message = (
        f"Even without covariates, weighting and product-limit differ by {gap:.2f}, so the "
        "censoring weights do not stand in for those who were lost. Follow-up may be too short, "
        f"or depend on the entry time. {_USE_EVENT_BRIDGE}."
    )
    return [Concern(PositivityWarning, message, "censoring weights")]


def _heavily_tied(cohort: Cohort, steps: Steps) -> bool:
    """Say whether enough subjects enter together to bias the published step."""
    sizes = np.diff(steps.bounds)
    tied = sizes >= _MANY_ENTRANTS
    if not tied.any():
        return False
    # Where a share h of the risk set enters at once, log b falls short by about h^2 / 2.
    shares = sizes[tied] / cohort.at_risk(steps.times[tied] + 2 * cohort.tolerance)
    return bool(shares @ shares / 2 > _MAX_TIE_BIAS)


def _tie_concerns(fit: WeightingFit) -> list[Concern]:
    """Object if, under heavy ties, a published fit is far from a stable one."""
    sweep = fit.problem.solver.sweep
    cohort = fit.sample.cohort
    if sweep is None or not sweep.rule.published or not _heavily_tied(cohort, sweep.steps):
        return []
    solver = TruncationSolver(BridgeProcessRegressor(), cohort, fit.problem.columns)
    stable = fit.weights * solver.solve(*fit.bridge_inputs()).at_exit
    shift = float(np.abs(fit.early_curve() - fit.early_curve(stable)).max())
    if shift <= _MAX_TIE_BIAS:
        return []
    message = (
        "Many subjects enter at the same time, which biases method='published': its survival "
        f"curve is up to {shift:.2f} from that of method='stable', which is exact under tied "
        "entries. Use that default."
    )
    return [Concern(UserWarning, message)]
