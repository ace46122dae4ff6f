"""Checking a result that rests on a bridge's predictions against one from the influence.

A bridge can get the whole population's survival right and still miss how it differs between people,
as when a covariate changes how strongly the hidden factor delays entry. Its predictions then carry
that error, which no other check sees. The influence makes up for most of it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimators.fitted import NamedFit
from .._estimators.peb.fit import as_default_event_bridge
from .._inference.estimation import estimate_quietly
from .._inference.limits import critical_value
from .._inference.request import Request
from .._inference.statistic import Statistic
from .._utils.concerns import AssumptionWarning, Concern, Kind
from .._utils.typing import Flags, Floats

# A very large cohort tells any two methods apart, so a gap must also be this large: in SDs for a
# mean, and for one SD of the predictor for a log hazard ratio.
_MIN_GAP = 0.05


class SecondOpinion(NamedTuple):
    """The same numbers from a fit's influence."""

    values: Floats
    differs: Flags  # whether each is clearly, and sizeably, apart from the predictions'
    is_own: bool  # whether the fit is the user's own, rather than the default event bridge

    def concern(self, quantity: str, predicted: float, reference: float) -> Concern:
        """Say that one number differs, and what to do."""
        advice = (
            "Use life_table='influence'." if self.is_own else "Use PEBEstimator's default bridge."
        )
        source = "its influence" if self.is_own else "the default bridge's influence"
        message = (
            f"The {quantity} is {predicted:.3g} by this bridge's predictions, but {reference:.3g} "
            f"by {source}. The bridge may lack an interaction of this column with the proxies. "
            f"{advice}"
        )
        return Concern(AssumptionWarning, message, Kind.PREDICTIONS_DIFFER, quantity)


def second_opinion(
    request: Request,
    fitted: NamedFit,
    pose: Callable[[NamedFit], Statistic],
    values: Floats,
    std_error: Floats,
    units: Floats,
) -> SecondOpinion | None:
    """Estimate some `values` again by the influence; `units` turns their gaps into SDs.

    `pose` asks a fit for the same numbers. There is no opinion if no such fit can be made.
    """
    problem = fitted.problem
    if not problem.has_bridge or problem.factor != 1:
        return None
    is_own = problem.why_no_influence() is None
    try:
        reference = fitted if is_own else as_default_event_bridge(fitted)
        if reference is None:
            return None
        statistics = pose(replace(reference, is_reported=False)).solve(request)
        (series,) = estimate_quietly(request.with_refit(False), statistics)
    except ValueError:
        # The user's own result stands even if these data are too thin for the other one.
        return None

    # The two estimates move together, so their gap varies less than the noisier of them does.
    noise = np.maximum(series.std_error, std_error)
    critical = critical_value(1 - 0.05 / len(values), series.df)
    gaps = np.abs(series.values - values)
    differs = (gaps > critical * noise) & (gaps * units > _MIN_GAP)
    return SecondOpinion(series.values, differs, is_own)
