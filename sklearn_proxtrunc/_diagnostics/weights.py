"""The final weights, and whether one subject holds too much of them."""

from typing import Any

import numpy as np

from .._fits.base import Sample
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats

_MAX_WEIGHT_SHARE = 0.1
# In a small cohort even equal weights are large shares, so a share must also be this many
# times what the row's sampling weight alone would give it.
_MAX_WEIGHT_RATIO = 10


def describe_weights(final: Floats, observed: float) -> dict[str, Any]:
    """Summarise weights that scale an observed total up to the whole population."""
    shares = final / final.sum()
    return {
        "effective_sample_size": float(1 / np.square(shares).sum()),
        "max_weight_share": float(shares.max()),
        "truncated_share": max(0.0, float(1 - observed / final.sum())),
    }


def dominates(row: int, share: float, sampling: Floats) -> bool:
    """Say whether a row's share of the weight is enough to decide an estimate."""
    return bool(share > max(_MAX_WEIGHT_SHARE, _MAX_WEIGHT_RATIO * sampling[row] / len(sampling)))


def weight_concerns(sample: Sample, final: Floats, sampling: Floats, way_out: str) -> list[Concern]:
    """Object if a single subject decides every estimate."""
    row, share = int(final.argmax()), float(final.max() / final.sum())
    if not dominates(row, share, sampling):
        return []
    message = (
        f"One subject (row {sample.cohort.rows[row]}) holds {share:.0%} of the weight, so the "
        "estimate and its interval are not reliable. Look for extreme values in that row, and "
        f"transform skewed columns. Otherwise {way_out}."
    )
    return [Concern(PositivityWarning, message)]
