"""The questions that decide how far any fit can be trusted."""

from functools import cached_property
from typing import Any

from .._fits.base import Fit
from .._utils.concerns import Concern
from .risk_sets import Breaks, find_breaks, late_entrant_concerns, risk_set_concerns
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
            return measured, risk_set_concerns(self.sample, self.breaks)
        return measured | {"truncated_share": None}, []

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        # Product-limit looks only backwards, so late entrants leave its earlier values alone.
        beyond = horizon > self.supported_horizon() + self.sample.cohort.tolerance
        return (
            late_entrant_concerns(self.sample, self.breaks)
            if beyond and self.sample.truncated
            else []
        )

    def supported_horizon(self) -> float:
        """Return the largest horizon that the data support."""
        return (self.sample.truncated and self.breaks.after) or self.sample.last_time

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
