"""A correction so noisy that it says less than no correction does."""

import numpy as np

from .._core.sample import Sample
from .._utils.concerns import Cause, Concern, PositivityWarning
from .._utils.typing import Flags, Floats

MAX_INFLATION = 4.0
_EARLY_SHARE_OF_EVENTS = 0.25


def too_early(sample: Sample, times: Floats) -> Flags:
    """Mark the times at the start of a curve, which are not judged if a later time is.

    A few events make both standard errors there, so their ratio is itself mostly noise.
    """
    events = sample.cohort.time[sample.risk_sets.marked]
    if not len(events):
        return np.zeros(len(times), dtype=bool)
    early = times < np.quantile(events, _EARLY_SHARE_OF_EVENTS)
    return early & ~early.all()


def inflation_concern(finding: str, ratio: float, usual: str) -> Concern:
    """Say what to report; `finding` names the quantity, and `usual` its uncorrected form."""
    message = (
        f"{finding} is {ratio:.1f} times as large as with no correction. So the data say little "
        f"about the hidden factor, and the corrected result is mostly noise. Report {usual} as the "
        "main result, and the envelope from `robustness` to show what dependent entry could do."
    )
    return Concern(PositivityWarning, message, Cause.INFLATED)
