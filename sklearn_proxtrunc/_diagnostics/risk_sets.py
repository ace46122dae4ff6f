"""Risk sets that are empty or thin before everyone has entered."""

import numpy as np

from .._fits.base import Sample
from .._utils.concerns import Concern, PositivityWarning

_THIN_RISK_SET = 10
_THIN_PER_COLUMN = 5
_FULL_RISK_SET = 50


def risk_set_concerns(sample: Sample, n_columns: int = 0) -> list[Concern]:
    """Object if the risk set empties, or nearly so, before everyone has entered."""
    cohort, risk_sets = sample.cohort, sample.risk_sets
    sizes = risk_sets.n_marked + risk_sets.n_survivors
    # Thin means small for the model, and far smaller than the risk sets that follow.
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    thin = sizes < min(_THIN_RISK_SET + _THIN_PER_COLUMN * n_columns, _FULL_RISK_SET)
    thin &= later >= np.maximum(_FULL_RISK_SET, 5 * sizes)
    # Someone censored at t is known to outlive t, and so links up with an entrant at t.
    reach = np.maximum.accumulate(cohort.time + ~cohort.event * cohort.tolerance / 2)[:-1]
    gaps = reach[reach <= cohort.entry[1:]]
    if not len(gaps) and not thin.any():
        return []
    times = np.concatenate([cohort.entry, cohort.time])
    last = max(gaps.max(initial=0.0), risk_sets.times[thin].max(initial=0.0))
    start = f"start_time={times[times > last + cohort.tolerance].min():.10g}"
    if len(gaps):
        message = (
            f"Nobody is left at risk at time {gaps[0]:g}, although others enter later, so the "
            f"data cannot link the curve before that time to the curve after it. Set {start} or "
            "later, to estimate survival among those who reach it."
        )
    else:
        first = np.flatnonzero(thin)[sizes[thin].argmin()]
        message = (
            f"The event at time {risk_sets.times[first]:g} has only {sizes[first]} at risk, so a "
            f"handful of early entrants set the level of the whole curve. Set {start} or later, "
            "to estimate survival among those who reach it."
        )
    return [Concern(PositivityWarning, message)]
