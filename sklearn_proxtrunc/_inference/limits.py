"""The kinds of confidence limit; each has shape ``(n_points, 2)``."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit, xlogy
from scipy.stats import rankdata

from .._utils.typing import Floats
from .._utils.validation import check_number

METHODS = ("wald", "percentile", "log-log")
# On the log-log scale a single event gives a standard error of about 1, and no count gives more.
_MAX_LOG_LOG_ERROR = 1.25


def check_level(level: float) -> None:
    """Require a confidence level such as 0.95."""
    if check_number("level", level, below=1.0) == 0:
        raise ValueError("`level` must be above 0, such as 0.95.")


def critical_value(level: float, df: Any) -> Any:
    """Return the number of standard errors in half an interval, for one `df` or for several."""
    return allow_for_df(float(ndtri(0.5 + level / 2)), df)


def allow_for_df(normal_value: float, df: Any) -> Any:
    """Turn a critical value of the normal distribution into that of t with the same tail."""
    if np.isinf(df).all():
        return normal_value
    return np.where(np.isinf(df), normal_value, -stdtrit(df, ndtr(-normal_value)))[()]


def exact_limits(estimate: Floats, n_effective: Floats, level: float) -> Floats:
    """Give Clopper and Pearson's limits to probabilities of 0 or 1; NaN without any subjects."""
    reach = 1 - (0.5 - level / 2) ** (1 / n_effective)
    at_zero = np.column_stack([0 * reach, reach])
    return np.where(estimate[:, None] < 0.5, at_zero, 1 - at_zero[:, ::-1])


def wald_limits(estimate: Floats, margin: Floats, *, log_log: bool) -> Floats:
    """Put limits a margin either side of each estimate, or carry that to the log-log scale."""
    margins = np.outer(margin, [-1, 1])
    limits = estimate[:, None] + margins
    if log_log:
        inside = (estimate > 0) & (estimate < 1)  # the scale is not defined at 0 and 1
        value = estimate[inside, None]
        with np.errstate(over="ignore"):
            limits[inside] = value ** np.exp(margins[inside] / (value * np.log(value)))
    return limits


def bounded_log_log_limits(estimate: Floats, error: Floats, critical: Any) -> Floats:
    """Make log-log limits that do not shoot off where a noisy estimate lands next to 0 or 1."""
    most = _MAX_LOG_LOG_ERROR * np.abs(xlogy(estimate, estimate))
    limits = wald_limits(estimate, critical * np.minimum(error, most), log_log=True)
    plain = wald_limits(estimate, critical * error, log_log=False)
    widest = np.column_stack([np.minimum(limits, plain)[:, 0], np.maximum(limits, plain)[:, 1]])
    return np.where((error > most)[:, None], widest, limits)


def percentile_limits(replicates: Floats, level: float, simultaneous: bool) -> Floats:
    """Read the limits off the replicates, which run along the first axis."""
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
