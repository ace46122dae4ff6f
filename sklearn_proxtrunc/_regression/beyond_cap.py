"""The people at such high risk that hardly any of them live to enter late.

A cap on the rows' sizes leaves them out, and they are the cases that a model finds most easily. So
those like them who did enter, early, must stand for them too. That takes the distribution of entry
at each score, which is fitted here to a table of scores against entry times.
"""

import numpy as np
from scipy.special import ndtri, softmax

from .._core.sample import Sample
from .._survival.cox import CoxCurves, Slopes
from .._utils.linalg import divide_or_zero, standardise
from .._utils.typing import Floats, Positions

_N_BINS = 256  # of the score
# Entry is cut at these shares of the rows. They are closest early, where the frailest enter.
_ENTRY_SHARES = np.linspace(0, 1, 24, endpoint=False) ** 1.5
_MIN_SPANNED_SHARE = 2 / 3
_N_ROUNDS = 40
_LONGEST_STEP = 0.5


class BeyondCap:
    """The share of those with each row's score that the capped sizes still count, as `kept`."""

    def __init__(
        self, sample: Sample, weight: Floats, score: Floats, models: list[CoxCurves], limit: float
    ) -> None:
        enter = sample.risk_sets.enter
        starts = np.unique(enter[(_ENTRY_SHARES * len(enter)).astype(np.intp)])
        periods = starts.searchsorted(enter, "right") - 1
        edges = np.linspace(score.min(), score.max(), _N_BINS)
        _, self._bins = np.unique(edges.searchsorted(score), return_inverse=True)

        # One row stands in for each bin, and one for each period.
        self._rows = _middle_rows(self._bins, score)
        entrants = _middle_rows(periods, enter)
        self._cuts = enter[entrants]
        hazards = np.sum(
            [np.outer(model.risk[self._rows], model.baseline[self._cuts]) for model in models], 0
        )
        usual = sample.entrant_sizes[entrants]
        counted = np.minimum(limit * usual * np.exp(-hazards), 1)
        self._falls = np.zeros_like(hazards)  # the derivatives of -log(kept) in those hazards
        self.kept = np.ones(len(score))
        if counted.min() == 1 or not spans_the_entries(sample):
            return

        table = np.zeros_like(hazards)
        np.add.at(table, (self._bins, periods), weight)
        parts = counted * _fit_entry(table, hazards, standardise(score[:, None])[0][self._rows])
        # One row must not decide the scores by this route either.
        least = 1 / np.sqrt(len(score))
        kept = parts.sum(axis=1, keepdims=True)
        self._falls = parts * (counted < 1) * (kept > least) / kept.clip(least)
        self.kept = kept.clip(least)[self._bins, 0]

    def carry_back(self, on_log_kept: Floats, slopes: Slopes) -> None:
        """Add an estimate's derivatives in one model. The distribution of entry is held fixed."""
        on_hazards = -np.bincount(self._bins, on_log_kept)[:, None] * self._falls
        (model,) = slopes.models
        risk = model.risk[self._rows]
        slopes.on_log_risks[0, self._rows] += risk * (on_hazards @ model.baseline[self._cuts])
        slopes.on_baselines[0, self._cuts] += risk @ on_hazards


def spans_the_entries(sample: Sample) -> bool:
    """Say whether anyone was followed through most of the entry times.

    If not, as is usual on the age scale, the model has only joined up short stretches, and the
    people whom it would add are its own guess.
    """
    cohort = sample.cohort
    longest = (cohort.time - cohort.entry.clip(sample.origin)).max()
    return bool(longest >= _MIN_SPANNED_SHARE * (sample.last_entry - sample.origin))


def _middle_rows(codes: Positions, values: Floats | Positions) -> Positions:
    """Find the row with the median value among those of each code; the codes rise with them."""
    sizes = np.bincount(codes)
    return np.argsort(values)[sizes.cumsum() - (sizes + 1) // 2]


def _fit_entry(table: Floats, hazards: Floats, scores: Floats) -> Floats:
    """Estimate each period's share of the entries in the population, at each score.

    The shares are tilted by the score times the period's normal score. Those in the `table` have
    also survived their `hazards`.
    """
    by_score = table.sum(axis=1, keepdims=True)
    by_period = table.sum(axis=0)
    level = by_period / by_period.sum()
    lateness = ndtri((level.cumsum() - level / 2).clip(1e-4, 1 - 1e-4))
    products = scores * lateness
    slope = 0.0
    for _ in range(_N_ROUNDS):
        seen = softmax(np.log(level.clip(1e-300)) + slope * products - hazards, axis=1)
        expected = by_score * seen
        level = level * divide_or_zero(by_period, expected.sum(axis=0)).clip(max=10)
        centred = products - (seen * products).sum(axis=1, keepdims=True)
        step = divide_or_zero((table * centred).sum(), (expected * centred**2).sum())
        slope += float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    return softmax(np.log(level.clip(1e-300)) + slope * products, axis=1)
