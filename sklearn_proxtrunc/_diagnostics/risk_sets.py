"""Risk sets that are empty or thin, and start times that leave almost nobody."""

from typing import NamedTuple

import numpy as np

from .._core.sample import Sample
from .._utils.concerns import Cause, Concern, PositivityWarning
from .._utils.validation import describe_rows
from .advice import later_start

_THIN_RISK_SET = 10
_THIN_PER_COLUMN = 5
_FULL_RISK_SET = 50
_FEW_SUBJECTS = 10


class Breaks(NamedTuple):
    """The times at which nobody is at risk, on either side of the bulk of the cohort."""

    before: float | None
    after: float | None
    first_late_row: int  # the rows from this one on enter after the later break


def find_breaks(sample: Sample) -> Breaks:
    """Split the cohort wherever nobody is at risk, and find the ends of its largest part."""
    cohort = sample.cohort
    # Someone censored at t is known to outlive t, and so links up with an entrant at t.
    reach = np.maximum.accumulate(cohort.time + ~cohort.event * cohort.tolerance / 2)
    after_a_break = 1 + np.flatnonzero(reach[:-1] <= cohort.entry[1:])
    bounds = np.concatenate([[0], after_a_break, [len(cohort)]])
    sizes = np.diff(bounds)
    largest = np.flatnonzero(sizes == sizes.max())[-1]
    first, end = bounds[largest : largest + 2].tolist()
    before = float(reach[first - 1]) if first else None
    after = float(reach[end - 1]) if end < len(cohort) else None
    return Breaks(before, after, end)


def late_entrant_concerns(sample: Sample, breaks: Breaks) -> list[Concern]:
    """Name those who enter after nearly everyone else has left."""
    if breaks.after is None:
        return []
    cohort = sample.cohort
    end = breaks.first_late_row
    message = (
        f"Nobody is left at risk at time {breaks.after:g}, and the data cannot link that time to "
        f"the late entrants in {describe_rows(np.bincount(cohort.rows[end:]) > 0)}, who enter from "
        f"time {cohort.entry[end]:g}. Check their times, or remove them: that keeps {end:,} of "
        f"{len(cohort):,} subjects, and the curve up to time {breaks.after:g}."
    )
    return [Concern(PositivityWarning, message, Cause.LATE_ENTRANTS)]


def risk_set_concerns(sample: Sample, breaks: Breaks, n_columns: int = 0) -> list[Concern]:
    """Object if the risk set empties, or nearly so, before the bulk of the cohort has entered."""
    cohort = sample.cohort
    risk_sets = sample.risk_sets
    sizes = sample.risk_sets.n_at_risk
    # Thin means small for the model, and far smaller than the risk sets that follow.
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    thin = sizes < min(_THIN_RISK_SET + _THIN_PER_COLUMN * n_columns, _FULL_RISK_SET)
    thin &= later >= np.maximum(_FULL_RISK_SET, 5 * sizes)
    thin &= risk_sets.times < (breaks.after or np.inf)
    if breaks.before is None and not thin.any():
        return []
    times = np.concatenate([cohort.entry, cohort.time])
    last = max(breaks.before or 0.0, risk_sets.times[thin].max(initial=0.0))
    way_out = later_start(sample, times[times > last + cohort.tolerance].min())
    if breaks.before is not None:
        message = (
            f"Nobody is left at risk at time {breaks.before:g}, although others enter later, so "
            f"the data cannot link the curve before that time to the curve after it. {way_out}."
        )
    else:
        first = np.flatnonzero(thin)[sizes[thin].argmin()]
        message = (
            f"The event at time {risk_sets.times[first]:g} has only {sizes[first]} at risk, so a "
            f"handful of early entrants set the level of the whole curve. {way_out}."
        )
    return [Concern(PositivityWarning, message, Cause.EARLY_RISK_SETS)]


def start_time_concerns(sample: Sample) -> list[Concern]:
    """Object if `start_time` or `entry_lag` leaves too few subjects for an estimate."""
    kept = len(sample.cohort)
    enrolled = len(sample.enrolled)
    if kept == enrolled or kept >= _FEW_SUBJECTS or kept > max(2, enrolled / 2):
        return []
    setting = f"start_time={sample.origin:g}"
    remedy = "an earlier `start_time`"
    if sample.n_gone_in_lag > (enrolled - kept) / 2:
        setting = f"entry_lag={sample.entry_lag:g}"
        remedy = "a shorter `entry_lag`"
    message = (
        f"{setting} leaves only {kept} of {enrolled:,} subjects, so neither the estimate nor its "
        f"standard error means much. Choose {remedy}."
    )
    return [Concern(PositivityWarning, message)]
