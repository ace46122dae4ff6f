"""The conditional Kendall's tau test of quasi-independence."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._data.cohort import read_cohort
from .._survival.concordance import weigh_below
from .._utils.concerns import Concern, warn
from .._utils.typing import Flags, Floats, Positions


class KendallResult(NamedTuple):
    """The result of :func:`conditional_kendall_tau`."""

    statistic: float
    """Tau: positive if later entrants tend to have later events."""
    std_error: float
    """Its standard error under quasi-independence."""
    pvalue: float
    """The two-sided p-value."""


def conditional_kendall_tau(y: Any) -> KendallResult:
    """Test whether entry and event times are independent where both can be observed.

    This is Martin and Betensky's test, as R's ``tranSurv::cKendall`` computes it, in
    O(n log n) time and O(n) memory. A small p-value speaks against
    :class:`PLEstimator`; a large one does not prove it right.

    Parameters
    ----------
    y : structured array or frame
        The outcome; see :func:`make_outcome`.

    Returns
    -------
    KendallResult
        ``statistic``, ``std_error`` and ``pvalue``. Where the variance estimate is not
        positive, as in tiny samples, the last two are NaN and a warning says so.

    See Also
    --------
    check_assumptions : The same question, after adjustment.

    Examples
    --------
    In this simulated cohort, later entrants have earlier events.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> test = pt.conditional_kendall_tau(cohort.y)
    >>> round(test.statistic, 2), test.pvalue < 0.001
    (-0.06, True)
    """
    cohort = read_cohort(y)
    n = len(cohort)
    order = np.argsort(cohort.time, kind="stable")
    row_sums, n_signed, n_pairs = _count_pairs(
        cohort.entry[order], cohort.time[order], cohort.event[order], cohort.entry
    )
    if n < 3 or not n_pairs:
        raise ValueError(
            f"The test needs at least 3 subjects, and a pair who were at risk together when one "
            f"had the event; there are {n} subjects and {n_pairs} such pairs."
        )
    tau = float(row_sums.sum() / (2 * n_pairs))
    variance = (n - 1) / (n - 2) * (np.square(row_sums).sum() - 2 * n_signed) / n_pairs**2
    concerns = list(cohort.concerns)
    std_error = math.nan
    if variance > 0:
        std_error = math.sqrt(variance)
    else:
        message = (
            "The variance of Kendall's tau is not estimated as positive, so `std_error` and "
            "`pvalue` are NaN. The test needs more subjects with different entry times."
        )
        concerns.append(Concern(UserWarning, message, "no test of tau"))
    warn(concerns)
    return KendallResult(tau, std_error, math.erfc(abs(tau) / std_error / math.sqrt(2)))


def _count(ranks: Positions, counted: Flags, n_before: Positions, *limits: Positions) -> Positions:
    totals = weigh_below(ranks, counted.astype(np.float64), n_before, np.column_stack(limits))
    return totals.T.astype(np.intp)


def _count_pairs(
    entry: Floats, time: Floats, event: Flags, entries: Floats
) -> tuple[Floats, int, int]:
    """For rows sorted by exit, sum each row's signs; count the non-zero pairs, and all pairs."""
    n = len(time)
    rank = np.searchsorted(entries, entry)
    above = np.searchsorted(entries, entry, "right")
    tie_start = np.searchsorted(time, time)
    tie_end = np.searchsorted(time, time, "right")

    # Each event against those who leave later and had entered by then.
    entered = np.searchsorted(entries, time, "right")
    limits = rank[::-1], above[::-1], entered[::-1]
    sooner, not_later, comparable = _count(
        rank[::-1], np.ones(n, bool), n - tie_end[::-1], *limits
    )[:, ::-1]
    later = comparable - not_later

    # Each row against the earlier events, less those that came before its entry.
    events_so_far = np.append(0, np.cumsum(event))
    events_sooner, events_not_later = _count(rank, event, tie_start, rank, above)
    concordant = events_sooner - events_so_far[np.searchsorted(time, entry)]
    discordant = events_so_far[tie_start] - events_not_later

    # Tied exits have sign 0, and count unless both are censored.
    n_tied = tie_end - tie_start
    tied_events = events_so_far[tie_end] - events_so_far[tie_start]
    tied_pairs = np.where(event, n_tied - 1, tied_events).sum() // 2

    row_sums = event * (later - sooner) + concordant - discordant
    n_signed = int((later + sooner)[event].sum())
    return row_sums.astype(np.float64), n_signed, int(comparable[event].sum() + tied_pairs)
