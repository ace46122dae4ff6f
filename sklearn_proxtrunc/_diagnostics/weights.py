"""The final weights, and whether one subject holds too much of them."""

from typing import Any

import numpy as np

from .._core.fit import Fit
from .._core.sample import Sample
from .._utils.concerns import Cause, Concern, PositivityWarning
from .._utils.typing import Floats
from .advice import FEWER_COLUMNS

MAX_WEIGHT_SHARE = 0.1
# In a small cohort even equal weights are large shares, so a share must also be this many
# times what the row's sampling weight alone would give it.
_MAX_WEIGHT_RATIO = 10


def entrant_weights(fit: Fit) -> Floats:
    """Weight each row by the number that it stands for if truncation is independent."""
    survival = fit.product_limit.levels[fit.sample.risk_sets.enter, 0]
    return fit.weights[:, 0] / np.maximum(survival, 1e-20)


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
    return bool(share > max(MAX_WEIGHT_SHARE, _MAX_WEIGHT_RATIO * sampling[row] / len(sampling)))


def weight_concerns(sample: Sample, final: Floats, sampling: Floats, brief: bool) -> list[Concern]:
    """Object if one subject decides every estimate; `brief` if a likely cause has been named."""
    row = int(final.argmax())
    share = float(final.max() / final.sum())
    if not dominates(row, share, sampling):
        return []
    message = f"One subject (row {sample.cohort.rows[row]}) holds {share:.0%} of the weight"
    rest = (
        ", so the estimate and its interval are not reliable. Look for extreme values in that "
        f"row, and transform skewed columns. Otherwise {FEWER_COLUMNS}."
    )
    return [Concern(PositivityWarning, message + ("." if brief else rest), Cause.ONE_SUBJECT)]
