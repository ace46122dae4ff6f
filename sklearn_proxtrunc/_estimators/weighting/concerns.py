"""The ways in which weighting fails: short follow-up, wrong censoring weights, tied entries."""

from collections.abc import Callable

import numpy as np

from ..._bridges.equations import EventSweep, SweepPlan, TruncationSweep
from ..._bridges.score_test import truncation_scores
from ..._core.fit import Fit
from ..._core.sample import Sample
from ..._data.cohort import Cohort
from ..._data.faults import split_row_concerns
from ..._data.table import Table
from ..._diagnostics.positivity import (
    LEAST_COVERAGE,
    entrant_weights,
    find_breaks,
    late_entrant_concerns,
)
from ..._diagnostics.score_tests import BridgeFindings, Tester, summarise
from ..._kernels.arrays import Steps
from ..._survival.censoring import CensoringSetup
from ..._survival.follow_up import MAX_FLOORED_SHARE, FollowUp
from ..._utils.concerns import Concern, PositivityWarning
from ..._utils.typing import Floats, Positions

MIN_COVERAGE = 1 - MAX_FLOORED_SHARE
USE_EVENT_BRIDGE = "Use PEBEstimator, which needs no censoring weights"

_MAX_GAP = 0.05
# Chance alone can open a gap of about this much divided by the root of the sample size.
_GAP_NOISE = 2.0
_MANY_ENTRANTS = 5
_MAX_TIE_BIAS = 0.02


def short_follow_up(coverage: float, until: float, way_out: str = USE_EVENT_BRIDGE) -> Concern:
    """Say how many could not be followed long enough."""
    message = (
        f"Follow-up is too short for weighting: {1 - coverage:.0%} of subjects had almost no "
        f"chance of being followed until time {until:g}, so the estimate is biased. {way_out}."
    )
    return Concern(PositivityWarning, message, "short follow-up", size=1 - coverage)


def require_long_follow_up(setup: CensoringSetup, sample: Sample, table: Table) -> None:
    """Refuse a cohort in which many could not be followed until the last entry."""
    curves = setup.solve(sample.enrolled.weight[:, None]).curves
    coverage = float(curves.covers(sample.last_entry).mean())
    if coverage < LEAST_COVERAGE:
        # Split rows or late entrants can make follow-up seem short, and have their own ways out.
        concerns = [
            *split_row_concerns(table, sample.enrolled, counts_entrants=True),
            *late_entrant_concerns(sample, find_breaks(sample.cohort)),
            short_follow_up(coverage, sample.last_entry),
        ]
        raise ValueError(concerns[0].message)


def censoring_concerns(fit: Fit, early_curve: Callable[[Floats], Floats]) -> list[Concern]:
    """Compare product-limit with weighting by product-limit's own entry distribution.

    The two agree exactly without censoring, so a gap is the censoring weights' doing.
    """
    entered = np.cumsum(entrant_weights(fit))
    weighted = early_curve(fit.weights / entered[fit.sample.cohort.n_entered() - 1, None])
    gap = float(np.abs(weighted - fit.product_limit.levels[: len(weighted)]).max())
    if not gap > max(_MAX_GAP, _GAP_NOISE / len(fit.weights) ** 0.5):
        return []
    message = (
        f"Even without covariates, weighting and product-limit differ by {gap:.2f}, so the "
        "censoring weights do not stand in for those who were lost. "
        f"{USE_EVENT_BRIDGE}."
    )
    return [Concern(PositivityWarning, message, "censoring weights")]


def heavily_tied(cohort: Cohort, steps: Steps) -> bool:
    """Say whether enough subjects enter together to bias the published step."""
    sizes = np.diff(steps.bounds)
    tied = sizes >= _MANY_ENTRANTS
    if not tied.any():
        return False
    # Where a share h of the risk set enters at once, log b falls short by about h^2 / 2.
    shares = sizes[tied] / cohort.at_risk(steps.times[tied] + 2 * cohort.tolerance)
    return bool(shares @ shares / 2 > _MAX_TIE_BIAS)


def tie_concerns(shift: float) -> list[Concern]:
    """Object if, under heavy ties, a published fit's curve is far from a stable one's."""
    if shift <= _MAX_TIE_BIAS:
        return []
    message = (
        "Many subjects enter at the same time, which biases method='published': its survival "
        f"curve is up to {shift:.2f} from that of method='stable', which is exact under tied "
        "entries. Use that default."
    )
    return [
        Concern(
            UserWarning,
            message,
            "ties",
            finding=f"Tied entry times bias the published method, here by up to {shift:.2f}.",
        )
    ]


class WeightingTester(Tester):
    """The score tests of a fit whose own bridge is the truncation bridge."""

    _own_bridge = "an event bridge with the same features"

    def __init__(self, fit: Fit, follow_up: FollowUp, clusters: Positions | None) -> None:
        super().__init__(fit, clusters)
        self._follow_up = follow_up

    def _event_plan(self, own: SweepPlan) -> SweepPlan:
        """Swap the two sides, as the event bridge does."""
        return own.swapped()

    def _with_own_features(self, own: SweepPlan) -> EventSweep:
        return EventSweep(self.cohort, self._event_plan(own))

    def test_bridges(self) -> BridgeFindings:
        """Test entry and onset on the event bridge, and the bends on the truncation bridge."""
        names, bends = self._bends(self.columns.event_side)
        findings = self.cohort.shared.get(self._event_key())
        if findings is None:
            findings = self.test_hazard()
        if self.plan is None or not names:
            return findings
        sweep = TruncationSweep(self.cohort, self.plan, self._own_columns)
        follow_up = self._follow_up.take(self.rows)
        scores = truncation_scores(sweep, self.weights, follow_up, bends)
        return findings._replace(form=summarise(scores, self.clusters), bends=names)
