"""The times about which a model, or one of its strata, can say something."""

import numpy as np

from .._core.sample import Sample
from .._survival.curves import Curve
from .._utils.typing import Floats, Positions

_N_EARLY = 20
_MAX_EARLY_SHARE = 0.05  # of the time that a model spans
_MAX_MISSED_RISK = 0.02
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

    Those are its own first entry and last exit, widened for as long as the whole cohort's curve,
    which is `pooled`, hardly falls or has only a few events.
    """
    first_entries = np.full(strata.max() + 1, np.inf)
    last_exits = np.zeros(len(first_entries))
    np.minimum.at(first_entries, strata, sample.cohort.entry * sample.truncated)
    np.maximum.at(last_exits, strata, sample.cohort.time)
    # On a coarse clock, one step holds many events.
    few = _FEW_EVENTS * len(pooled.times) // max(sample.cohort.event.sum(), 1)
    risk = 1 - pooled.levels[:, 0]
    steps = np.concatenate([[-np.inf], pooled.times, [np.inf]])
    at_entry = 1 - pooled.at(first_entries)[:, 0] / (1 - _MAX_MISSED_RISK)
    at_exit = 1 - pooled.at(last_exits)[:, 0] + _MAX_MISSED_RISK
    first = np.minimum(risk.searchsorted(at_entry), pooled.count_steps(first_entries) - few)
    last = np.maximum(risk.searchsorted(at_exit, "right"), pooled.count_steps(last_exits) + few + 1)
    # A stratum reaches up to the step that takes the curve too far, and not to that step itself.
    return steps[np.column_stack([first, last]).clip(0, len(steps) - 1)] - [0, 3 * pooled.tolerance]
