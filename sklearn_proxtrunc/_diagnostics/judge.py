"""What is asked of every fit: how far can it be trusted?"""

from functools import cached_property
from typing import Any

from .._fits.base import Fit
from .._utils.concerns import Concern
from .risk_sets import risk_set_concerns
from .subgroups import Gaps, find_gaps
from .weights import describe_weights


class Judge:
    """Judges a batch of one. This class serves the product-limit family; bridges extend it."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.sample, self.weight = fit, fit.sample, fit.weights[:, 0]

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Return figures for `diagnostics_`, and the concerns that touch every estimate."""
        measured = describe_weights(self.fit.entrant_weights(), self.weight.sum())
        if self.sample.truncated:
            return measured, risk_set_concerns(self.sample)
        return measured | {"truncated_share": None}, []

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        return []

    def supported_horizon(self) -> float:
        """Return the largest horizon that the data support."""
        return self.sample.last_time

    @cached_property
    def gaps(self) -> Gaps:
        """The absences of subgroups."""
        return find_gaps(self.fit, self.fit.problem.columns)
