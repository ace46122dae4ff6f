"""The times about which a model, or one of its strata, can say something."""

import numpy as np

from .._core.sample import Sample
from .._survival.curves import Curve
from .._utils.linalg import divide_or_zero, sum_by
from .._utils.typing import Floats, Positions

_N_EARLY = 20
_MAX_EARLY_SHARE = 0.05  # of the time that a model spans
_MAX_MISSED_HAZARD = 0.02
_MAX_MISSED_SHARE = 0.05  # of the hazard over a stratum's own follow-up
_LEAST_SURVIVAL = 1e-12
_FEW_EVENTS = 5


def earliest_time(sample: Sample) -> float:
    """Return the first time that may be asked about.

    With no `start_time` the start is the first entry, and new people may by chance enter a little
    sooner. The gap to the twentieth entry shows how much.
    """
    if sample.start_time is not None and sample.start_time >= sample.origin:
        return sample.origin
    spacing = sample.cohort.entry[:_N_EARLY][-1] - sample.origin
    span = sample.last_time - sample.origin
    if sample.origin <= _MAX_EARLY_SHARE * span:
        return 0.0
    return sample.rounded(sample.origin - min(spacing, _MAX_EARLY_SHARE * span), direction=-1)


def reach_of_strata(sample: Sample, strata: Positions, pooled: Curve) -> Floats:
    """Give each stratum its first and its last time, in two columns.

    Those are its own first entry and last exit, widened for as long as it would miss hardly any
    hazard, or the whole cohort, whose curve is `pooled`, has only a few events.
    """
    cohort = sample.cohort
    entries = cohort.entry * sample.truncated
    first_entries = np.full(strata.max() + 1, np.inf)
    last_exits = np.zeros(len(first_entries))
    np.minimum.at(first_entries, strata, entries)
    np.maximum.at(last_exits, strata, cohort.time)
    hazard = -np.log(pooled.levels[:, 0].clip(_LEAST_SURVIVAL))
    at_entry = pooled.count_steps(first_entries)
    at_exit = pooled.count_steps(last_exits)

    # A stratum's hazard is taken to be the cohort's, times its observed over its expected events.
    expected = hazard[pooled.count_steps(cohort.time)] - hazard[pooled.count_steps(entries)]
    ratios = divide_or_zero(sum_by(cohort.event.astype(float), strata), sum_by(expected, strata))
    slack = np.minimum(
        _MAX_MISSED_HAZARD / ratios.clip(1),
        _MAX_MISSED_SHARE * (hazard[at_exit] - hazard[at_entry]),
    )
    # On a coarse clock, one step holds many events.
    few = _FEW_EVENTS * len(pooled.times) // max(cohort.event.sum(), 1)
    first = np.minimum(hazard.searchsorted(hazard[at_entry] - slack), at_entry - few)
    last = np.maximum(hazard.searchsorted(hazard[at_exit] + slack, "right"), at_exit + few + 1)
    steps = np.concatenate([[-np.inf], pooled.times, [np.inf]])
    # A stratum reaches up to the step that takes the curve too far, and not to that step itself.
    return steps[np.column_stack([first, last]).clip(0, len(steps) - 1)] - [0, 3 * pooled.tolerance]
