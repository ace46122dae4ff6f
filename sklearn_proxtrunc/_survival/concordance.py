"""Harrell's concordance, over the pairs who were at risk together."""

import numpy as np

from .._data.cohort import Cohort
from .._kernels.counting import sum_dominated
from .._utils.typing import Flags, Floats, Positions


def concordance(
    cohort: Cohort, marked: Flags, risk: Floats, strata: Positions | None = None
) -> float:
    """Find how often the one with the `marked` event had the higher risk; ties count half."""
    parts = [np.arange(len(cohort))]
    if strata is not None:
        order = np.argsort(strata, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    counts = [_count_pairs(cohort.take(rows), marked[rows], risk[rows]) for rows in parts]
    lower, not_higher, compared = np.sum(counts, axis=0)
    if compared <= 1e-9 * cohort.weight.min() ** 2:
        raise ValueError(
            "Concordance needs an event at which someone else is still at risk, and these rows "
            "have none. Score more rows, as with fewer folds."
        )
    return float((lower + not_higher) / (2 * compared))


def _count_pairs(cohort: Cohort, marked: Flags, risk: Floats) -> Floats:
    """Weigh the pairs in which the other's risk is lower, those where it is no higher, and all."""
    ranks = np.unique(risk, return_inverse=True)[1]
    events = np.flatnonzero(marked)
    events = events[np.argsort(cohort.time_rank[events])]
    when = cohort.time_rank[events]
    limits = np.column_stack([ranks[events], ranks[events] + 1, np.full(len(events), len(ranks))])

    # An event is set against those who have entered, less those who have left. Of those who leave
    # at its own time, only the ones with an event count as having left.
    entered = weigh_below(ranks, cohort.weight, np.searchsorted(cohort.entry_rank, when), limits)
    exits = 2 * cohort.time_rank + ~marked
    order = np.argsort(exits)
    n_left = np.searchsorted(exits[order], 2 * when, "right")
    left = weigh_below(ranks[order], cohort.weight[order], n_left, limits)

    return cohort.weight[events] @ (entered - left)


def weigh_below(ranks: Positions, weight: Floats, n_before: Positions, limits: Positions) -> Floats:
    """Sum the weights of the first ``n_before[i]`` rows that rank below ``limits[i, j]``."""
    totals = np.empty(limits.shape)
    arrays = map(np.ascontiguousarray, (ranks, weight, n_before, limits))
    sum_dominated(*arrays, np.zeros(len(ranks) + 2), totals)
    return totals
