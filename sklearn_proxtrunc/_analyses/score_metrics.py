"""The Brier score, the AUC and the calibration, as sums over the rows' shares of the population."""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .score_shares import Shares

METRICS = {
    "brier": "Brier score",
    "brier_skill": "Brier skill",
    "auc": "AUC",
    "observed_less_predicted": "Observed less predicted",
}
# These follow the metrics, with one value for each group of like predictions.
CALIBRATION = ("observed", "predicted", "share")
_MAX_GROUPS = 10
_ROWS_PER_GROUP = 100


class Linear(NamedTuple):
    """Some figures, with their derivatives in each row's two shares."""

    values: Floats
    on_spared: Floats
    on_cases: Floats


class Predictions:
    """Each row's predicted chance of being spared, with all that the weights do not change.

    With `as_incidence`, the gap and the calibration are told as the chance of being a case.
    """

    def __init__(self, values: Floats, *, as_incidence: bool) -> None:
        self.values = values
        self._as_incidence = as_incidence
        _, self._ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
        self.n_groups = int(np.clip(len(values) // _ROWS_PER_GROUP, 2, _MAX_GROUPS))
        groups = _group_values(counts, self.n_groups)[self._ranks]
        self._members = (groups == np.arange(self.n_groups)[:, None]).astype(np.float64)

    def figures(self, shares: Shares) -> Linear:
        """Compute the `METRICS`, and then the `CALIBRATION`.

        Only the metrics and the observed shares get an interval, so only they have derivatives.
        """
        spared = self.values
        brier = brier_score(shares, spared)
        # These are what is told of someone who is spared and of a case, and what was predicted.
        if_spared, if_case, told = (0, 1, 1 - spared) if self._as_incidence else (1, 0, spared)
        gap = _mean(shares, if_spared - told, if_case - told)

        members = self._members
        everyone = shares.spared + shares.cases
        sizes = members @ everyone
        in_mean = members * divide_or_zero(1.0, sizes)[:, None]
        observed = in_mean @ (if_spared * shares.spared + if_case * shares.cases)
        by_group = (in_mean * (one - observed[:, None]) for one in (if_spared, if_case))

        parts = [brier, _skill(shares, brier), self._auc(shares), gap, (observed, *by_group)]
        values, on_spared, on_cases = zip(*parts, strict=True)
        joined = np.hstack([*values, in_mean @ (told * everyone), sizes])
        return Linear(joined, np.vstack(on_spared).T, np.vstack(on_cases).T)

    def _auc(self, shares: Shares) -> Linear:
        """Find the chance that a case has the lower prediction; a tie counts a half."""
        spared, cases, _ = shares
        beaten = self._share_below(cases)
        beaten_by = 1 - self._share_below(spared)
        auc = spared @ beaten / spared.sum()
        return Linear(auc, (beaten - auc) / spared.sum(), (beaten_by - auc) / cases.sum())

    def _share_below(self, shares: Floats) -> Floats:
        by_rank = np.bincount(self._ranks, shares) / shares.sum()
        return (np.cumsum(by_rank) - by_rank / 2)[self._ranks]


def _group_values(counts: Positions, n_groups: int) -> Positions:
    """Put each distinct prediction in the group of its middle rank, or if there is room, alone."""
    if len(counts) <= n_groups:
        return np.arange(len(counts))
    return ((counts.cumsum() - counts / 2) / counts.sum() * n_groups).astype(np.intp)


def brier_score(shares: Shares, spared: Floats) -> Linear:
    """Average the squared error of each row's predicted chance of being `spared`."""
    return _mean(shares, (1 - spared) ** 2, spared**2)


def _mean(shares: Shares, if_spared: Floats, if_case: Floats) -> Linear:
    return Linear(shares.spared @ if_spared + shares.cases @ if_case, if_spared, if_case)


def _skill(shares: Shares, brier: Linear) -> Linear:
    """Set the Brier score against that of predicting the population's risk for everyone."""
    spared = shares.spared.sum()
    risk = shares.cases.sum()
    ratio = brier.values / (spared * risk)
    return Linear(
        1 - ratio,
        ratio / spared - brier.on_spared / (spared * risk),
        ratio / risk - brier.on_cases / (spared * risk),
    )
