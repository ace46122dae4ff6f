"""The little that can be said of someone else's estimator."""

from .._estimands.question import CurveQuestion
from .._fits.outside import OutsideFit
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats
from .judge import Judge


class OutsideJudge(Judge):
    """Passes on the estimator's own concerns, and notices when it reaches past the data."""

    fit: OutsideFit

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object to a time at which nobody is followed any more."""
        sample = self.sample
        is_past = sample.last_time + sample.cohort.tolerance < horizon < float("inf")
        if not is_past or sample.complete:
            return []
        message = (
            f"Time {horizon:g} is past the last follow-up, at {sample.last_time:g}, so the "
            "estimate there is the estimator's extrapolation. Ask for an earlier time."
        )
        return [Concern(PositivityWarning, message, "extrapolation")]

    def curve_concerns(self, question: CurveQuestion, values: Floats) -> list[list[Concern]]:
        """Let what the estimator has raised touch every point."""
        return [list(self.fit.concerns) for _ in values]
