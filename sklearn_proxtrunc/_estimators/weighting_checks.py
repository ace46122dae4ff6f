"""The ways in which weighting fails: short follow-up, wrong censoring weights, tied entries."""

from collections.abc import Callable

import numpy as np

from .._cohort import Cohort
from .._exceptions import Concern, PositivityWarning
from .._kernels.layout import Steps
from .._typing import Floats
from .sample import Fit

USE_EVENT_BRIDGE = "Use PEBEstimator, which needs no censoring weights"

_MAX_GAP = 0.05
_GAP_NOISE = 2.0  # over the root of the sample size
_MANY_ENTRANTS = 5
_MAX_TIE_BIAS = 0.02


def short_follow_up(coverage: float, until: str, way_out: str) -> Concern:
    """Say how many could not be followed long enough."""
    message = (
        f"Follow-up is too short for weighting: {1 - coverage:.0%} of subjects had almost no "
        f"chance of being followed from their entry until {until}, so the estimate is biased. "
        f"{way_out}."
    )
    return Concern(PositivityWarning, message)


def censoring_concerns(fit: Fit, estimate: Callable[[Floats], Floats]) -> list[Concern]:
    """Compare product-limit with the curve that `estimate` makes of its entry distribution.

    The two agree exactly without censoring, so a gap is the censoring weights' doing.
    """
    entered = np.cumsum(fit.entrant_weights())
    weighted = estimate(fit.weights / entered[fit.sample.cohort.n_entered() - 1, None])
    gap = float(np.abs(weighted - fit.shape.levels[: len(weighted)]).max())
    if not gap > max(_MAX_GAP, _GAP_NOISE / len(fit.weights) ** 0.5):
        return []
    message = (
        f"Even without covariates, weighting and product-limit differ by {gap:.2f}, so the "
        "censoring weights do not stand in for those who were lost. Follow-up may be too short, "
        f"or depend on the entry time. {USE_EVENT_BRIDGE}, or a narrower entry range."
    )
    return [Concern(PositivityWarning, message)]


def heavily_tied(cohort: Cohort, steps: Steps) -> bool:
    """Say whether enough subjects enter together to bias the published step."""
    sizes = np.diff(steps.bounds)
    tied = sizes >= _MANY_ENTRANTS
    if not tied.any():
        return False
    # Where a share h of the risk set enters at once, log b falls short by about h^2 / 2.
    shares = sizes[tied] / cohort.at_risk(steps.times[tied] + 2 * cohort.tolerance)
    return bool(shares @ shares / 2 > _MAX_TIE_BIAS)


def tie_concerns(published: Floats, stable: Floats) -> list[Concern]:
    """Object if, under heavy ties, the two methods give different curves."""
    shift = float(np.abs(published - stable).max())
    if shift <= _MAX_TIE_BIAS:
        return []
    message = (
        "Many subjects enter at the same time, which biases method='published': its survival "
        f"curve is up to {shift:.2f} from that of method='stable', which is exact under tied "
        "entries. Use that default."
    )
    return [Concern(UserWarning, message)]
