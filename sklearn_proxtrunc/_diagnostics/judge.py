"""The questions that decide how far any fit can be trusted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._bridges.contract import LearnerCall
from .._estimands.question import CurveQuestion
from .._fits.base import Fit
from .._utils.concerns import Concern
from .._utils.typing import Array, Floats, Positions
from .check import Check
from .rising import rising_by_point
from .risk_sets import Breaks, find_breaks, late_entrant_concerns, risk_set_concerns
from .statistics import Tester
from .subgroups import Gaps, find_gaps
from .weights import describe_weights, entrant_weights

_AMPLE_COUNT = 30
_AMPLE_SHARE = 0.05

NO_BRIDGE = (
    "This figure is for PQBEstimator and IPQWEstimator, and for PEBEstimator: the other "
    "estimators have no bridge."
)


class Support(NamedTuple):
    """A bridge's weights, and a measure of how well the data support each horizon."""

    weights: dict[str, Array]
    by_horizon: dict[str, Any]
    warning_level: float


class Judge:
    """Judges a batch of one. This class knows no method, so it finds nothing and checks nothing."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.sample = fit.sample
        self.weight = fit.weights[:, 0]

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Return figures for `diagnostics_`, and the concerns that touch every estimate."""
        return {}, []

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        return []

    def curve_concerns(self, question: CurveQuestion, values: Floats) -> list[list[Concern]]:
        """Return each point's concerns about the curve as a whole, such as that it rises."""
        return rising_by_point(self.fit, question, values)

    def supported_horizon(self) -> float:
        """Return the largest horizon that the data support."""
        return self.sample.last_time

    def ample_horizon(self) -> float:
        """Return the last time that is well supported, which leaves a fair number at risk."""
        return min(self._last_with_ample_risk_set(), self.supported_horizon())

    def _last_with_ample_risk_set(self) -> float:
        exits = self.sample.cohort.time
        n_left = min(max(_AMPLE_COUNT, int(_AMPLE_SHARE * len(exits))), len(exits) // 4)
        place = len(exits) - 1 - n_left
        return float(np.partition(exits, place)[place])

    def support(self) -> Support:
        """Return the weights, and the measure behind the warnings about horizons."""
        raise TypeError(NO_BRIDGE)

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests that suit this kind of fit."""
        raise TypeError(
            "There are no checks of this estimator's assumptions. PEBEstimator, PQBEstimator, "
            "IPQWEstimator and PLEstimator have them."
        )

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check censoring, if the fit assumes anything of it that the data can contradict."""
        return None

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        raise TypeError(NO_BRIDGE)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score fitted learners together, each on the rows of its own fold."""
        raise TypeError(NO_BRIDGE)

    def form_advice(self, advice: str, miscensored: bool) -> str:
        """Add to the advice on a misshapen bridge any cause that is peculiar to this fit."""
        return advice


class RiskSetJudge(Judge):
    """Judges the product-limit family by its risk sets. The bridges' judges add to it."""

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Describe the entrants' weights, and check the first risk sets."""
        measured = describe_weights(entrant_weights(self.fit), self.weight.sum())
        if self.sample.truncated:
            return measured, risk_set_concerns(self.sample, self.breaks)
        return measured | {"truncated_share": None}, []

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate reaches past a time at which nobody is at risk."""
        # Product-limit looks only backwards, so late entrants leave its earlier values alone.
        beyond = horizon > self.supported_horizon() + self.sample.cohort.tolerance
        if beyond and self.sample.truncated:
            return late_entrant_concerns(self.sample, self.breaks)
        return []

    def supported_horizon(self) -> float:
        """Stop where the risk set runs empty before some have entered."""
        if self.sample.truncated and self.breaks.after is not None:
            return self.breaks.after
        return self.sample.last_time

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests of the event bridge, which with no columns is product-limit."""
        return Tester(self.fit, clusters)

    def overlap_concerns(self, n_columns: int) -> list[Concern]:
        """Object to risk sets that are too thin for a bridge, which looks both ways in time."""
        early = risk_set_concerns(self.sample, self.breaks, n_columns)
        return early + late_entrant_concerns(self.sample, self.breaks)

    @cached_property
    def breaks(self) -> Breaks:
        """The times at which nobody is at risk."""
        return find_breaks(self.sample)

    @cached_property
    def gaps(self) -> Gaps:
        """The absences of subgroups."""
        return find_gaps(self.fit, self.fit.problem.columns)
