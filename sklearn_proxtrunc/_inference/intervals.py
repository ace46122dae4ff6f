"""Standard errors and confidence limits from replicates, which run along the first axis."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from .._utils.typing import Floats
from .._utils.validation import check_number, check_option

METHODS = ("wald", "percentile", "log-log")


def check_level(level: float) -> None:
    """Require a confidence level such as 0.95."""
    if check_number("level", level, below=1.0) == 0:
        raise ValueError("`level` must be above 0, such as 0.95.")


def standard_error(replicates: Floats) -> Floats:
    """Return the SD of each column, or infinity if it has an infinite value."""
    finite = np.isfinite(replicates)
    return np.where(
        finite.all(axis=0), np.where(finite, replicates, 0.0).std(axis=0, ddof=1), np.inf
    )


def confidence_limits(
    estimate: Floats, replicates: Floats, level: float, method: str, simultaneous: bool
) -> Floats:
    """Return the lower and upper limits, with shape ``(n_points, 2)``."""
    check_level(level)
    check_option("method", method, METHODS)
    if method == "percentile":
        return _percentile(replicates, level, simultaneous)
    error = standard_error(replicates)
    bounded = np.isfinite(error) & np.isfinite(estimate)
    critical, varying = float(ndtri(0.5 + level / 2)), bounded & (error > 1e-12 * abs(estimate))
    if simultaneous and varying.sum() > 1:
        largest = (abs(replicates[:, varying] - estimate[varying]) / error[varying]).max(axis=1)
        critical = max(critical, float(np.quantile(largest, level)))
    margin = np.outer(np.where(bounded, critical * error, np.inf), [-1, 1])
    limits = np.where(bounded, estimate, 0.0)[:, None] + margin
    if method == "log-log":
        inside = (estimate > 0) & (estimate < 1)  # at 0 and 1 the scale has no room
        value = estimate[inside, None]
        with np.errstate(over="ignore"):
            limits[inside] = value ** np.exp(margin[inside] / (value * np.log(value)))
    if not bounded.all():
        # A quantile that some replicates never reach has no standard error, but has percentiles.
        limits[~bounded] = _percentile(replicates, level, simultaneous)[~bounded]
    return limits


def _percentile(replicates: Floats, level: float, simultaneous: bool) -> Floats:
    tails = [0.5 - level / 2, 0.5 + level / 2]
    finite = np.isfinite(replicates).all()
    limits = np.quantile(replicates, tails, axis=0, method="linear" if finite else "nearest").T
    if simultaneous and replicates.shape[1] > 1:
        # Peel off the curves that are most extreme anywhere, until `level` of them are left.
        ranks = [rankdata(sign * replicates, "max", axis=0) for sign in (1, -1)]
        depth = int(np.quantile(np.minimum(*ranks).min(axis=1), 1 - level, method="lower"))
        ordered = np.sort(replicates, axis=0)
        limits[:, 0] = np.minimum(limits[:, 0], ordered[depth - 1])
        limits[:, 1] = np.maximum(limits[:, 1], ordered[-depth])
    return limits
