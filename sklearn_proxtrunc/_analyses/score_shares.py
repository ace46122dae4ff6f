"""Each row's share of the population's cases at one time, and of everyone else.

There are three ways to find them, and each comes with its derivative.
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._core.abilities import TableSlopes, Tabulating
from .._core.fit import Fit
from .._estimators.weighting.fit import WeightingFit
from .._regression.filling_in import FilledIn
from .._regression.life_table import cell_edges, life_table
from .._regression.model import counted_events
from .._utils.typing import Floats


class Shares(NamedTuple):
    """They add up to 1. A case has an event by the time, or if there is a cause, an event of it."""

    spared: Floats
    cases: Floats
    # This carries some figures' derivatives in the two to the enrolled rows' log weights.
    influence: Callable[[Floats, Floats], Floats]


def as_seen(time: float, cause: Hashable, fit: Fit) -> Shares:
    """Take the sampling weights, for a cohort in which every fate was seen."""
    shares = fit.weight / fit.weight.sum()
    is_case = counted_events(fit.sample, cause, time)

    def influence(on_spared: Floats, on_cases: Floats) -> Floats:
        values = np.where(is_case[:, None], on_cases, on_spared)
        return fit.sample.for_enrolled(shares[:, None] * (values - shares @ values))

    return Shares(shares * ~is_case, shares * is_case, influence)


def filled_in(score: Floats, columns: Floats, time: float, cause: Hashable, fit: Fit) -> Shares:
    """Fill in the unseen fates from a `score`, of which the `columns` are a spline."""
    filled = FilledIn(fit.sample, fit.weight, score, columns, time, cause)
    total = filled.spared.sum() + filled.cases.sum()
    spared = filled.spared / total
    cases = filled.cases / total

    def influence(on_spared: Floats, on_cases: Floats) -> Floats:
        on_total = spared @ on_spared + cases @ on_cases
        pairs = zip((on_spared - on_total).T, (on_cases - on_total).T, strict=True)
        by_figure = [filled.influence(*pair) / total for pair in pairs]
        return fit.sample.for_enrolled(np.transpose(by_figure))

    return Shares(spared, cases, influence)


def by_bridge(time: float, cause: Hashable, fit: Fit) -> Shares:
    """Take what the bridge predicts."""
    if isinstance(fit, WeightingFit):
        return _by_weights(time, cause, fit)
    assert isinstance(fit, Tabulating)
    cohort = fit.sample.cohort
    ends = np.array([time])
    if cause is not None:
        ends = cell_edges(cohort.time[cohort.event], fit.sample.origin, time)
    cases = life_table(fit, ends, cause, "predictions").fates.events.sum(axis=1)

    def influence(on_spared: Floats, on_cases: Floats) -> Floats:
        return fit.table_influence(ends, cause, functools.partial(_slopes, on_spared, on_cases))

    return Shares(fit.predicted_shares() - cases, cases, influence)


def _slopes(on_spared: Floats, on_cases: Floats, cell: int) -> TableSlopes:
    """The spared are those at the start of the first cell, less the cases of every cell."""
    return TableSlopes(on_spared * (cell == 0), np.zeros_like(on_spared), on_cases - on_spared)


def _by_weights(time: float, cause: Hashable, fit: WeightingFit) -> Shares:
    shares = fit.final_shares(time)
    is_case = counted_events(fit.sample, cause, time)

    def influence(on_spared: Floats, on_cases: Floats) -> Floats:
        return fit.mean_influence(np.where(is_case[:, None], on_cases, on_spared), time)

    return Shares(shares * ~is_case, shares * is_case, influence)
