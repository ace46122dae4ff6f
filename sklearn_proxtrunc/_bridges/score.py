"""Held-out scores: how nearly a fitted bridge solves its equation on new rows.

Over a block of time, a correct bridge leaves residuals with mean zero given the
instruments. The score is minus the mean square of the part that they do explain. A bridge can be
wild on rows unlike those that it was fitted to, so each row has a bounded say.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from .._data.cohort import Cohort
from .._survival.follow_up import FollowUp
from .._utils.linalg import divide_or_zero, project, whiten
from .._utils.typing import Flags, Floats
from .columns import LOG_LIMIT, match_columns

Bridge = Callable[[Floats], Floats]  # each row's value at its own time

_N_BLOCKS = 5
_MAX_DEGREE = 3
_SCORED_SHARE = 0.75  # of the event times; the last risk sets are too small to judge by
_ROWS_PER_TEST_FUNCTION = 10
_FALSE_INTERACTIONS = 0.005  # the chance that a sound bridge is charged for any interaction
# A bridge that soars within a block leaves scaled residuals of 1, and one that collapses leaves
# minus this. If the two were equal, a spike would cancel out of each row's sum.
_COST_OF_COLLAPSE = 3.0


class HeldOut(NamedTuple):
    """A fitted bridge on some rows, with the columns that judge it there."""

    bridge: Bridge
    instruments: Floats
    covariates: Floats
    learned_scores: Floats  # functions of the covariates that the bridge's size follows, if any

    @classmethod
    def of(cls, bridge: Bridge, regressors: Floats, instruments: Floats) -> "HeldOut":
        """Describe a bridge that has no learned scores."""
        covariates = regressors[:, match_columns(regressors, instruments)[0]]
        return cls(bridge, instruments, covariates, regressors[:, :0])


class _Block(NamedTuple):
    """Each row's part in a stretch of time, which the bridge crosses away from its anchor."""

    at_risk: Flags
    residual: Floats
    before: Floats  # the bridge on the anchor's side
    after: Floats


def _centred_ranks(columns: Floats) -> Floats:
    return rankdata(columns, axis=0) / len(columns) - 0.5


def _test_functions(instruments: Floats) -> Floats:
    """Expand the instruments' ranks, which no scaler in a pipeline can change."""
    ranks = _centred_ranks(instruments)
    room = len(ranks) // (_ROWS_PER_TEST_FUNCTION * max(ranks.shape[1], 1))
    degree = np.clip(room, 1, _MAX_DEGREE)
    return np.hstack([ranks**power for power in range(1, degree + 1)])


def _clear_interactions(covariates: Floats, unexplained: Floats, weight: Floats) -> Floats:
    """Return the products of two covariates that clearly explain what the other tests leave.

    There are many pairs, and counting them all would bury any signal under their noise.
    """
    ranks = _centred_ranks(covariates)
    first, second = np.triu_indices(ranks.shape[1], k=1)
    if not len(first):
        return ranks[:, :0]
    ranks -= np.average(ranks, axis=0, weights=weight)
    weighted = ranks * (weight * unexplained)[:, None]
    totals = (weighted.T @ ranks)[first, second]
    variances = (np.square(weighted).T @ np.square(ranks))[first, second]
    z = divide_or_zero(np.abs(totals), np.sqrt(variances))
    clear = z > -ndtri(_FALSE_INTERACTIONS / (2 * len(z)))
    return ranks[:, first[clear]] * ranks[:, second[clear]]


def _typical_size(size: Floats, columns: Floats, weight: Floats, n_rows: int) -> Floats:
    """Smooth a bridge's sizes over some columns, on the log scale."""
    log_size = np.log(np.maximum(size, np.exp(-LOG_LIMIT)))
    # One row at 1e100 would otherwise set the scale of all the rows that resemble it.
    middle = np.median(log_size)
    reach = np.log(n_rows)
    return np.exp(project(columns, log_size.clip(middle - reach, middle + reach), weight))


def _residual_limits(tests: Floats) -> Floats:
    """Find the residual at which one row would cost a sixteenth of what noise of variance 1 does.

    It is sqrt(n) / 4 for an average row, so many rows at the limit still cost far more than noise.
    A row of a rare category is fitted almost alone, so its limit is lower.
    """
    leverage = (1 + np.square(whiten(tests)[0]).sum(axis=1)) / len(tests)
    return np.sqrt(leverage.sum() / leverage) / 4


def _score(blocks: Iterable[_Block], held_out: HeldOut, weight: Floats) -> float:
    """Sum each row's scaled residuals over the blocks, and measure what the tests explain."""
    tests = _test_functions(held_out.instruments)
    scaling = np.hstack([tests, held_out.learned_scores])
    total = np.zeros(len(weight))
    for at_risk, residual, before, after in blocks:
        if at_risk.any():
            # Unscaled, a few large weights would drown the signal.
            first, last = (
                _typical_size(size[at_risk], scaling[at_risk], weight[at_risk], len(weight))
                for size in (before, after)
            )
            total[at_risk] += residual[at_risk] / np.maximum(last, first / _COST_OF_COLLAPSE)
    limits = _residual_limits(tests)
    total = total.clip(-limits, limits)
    explained = project(tests, total, weight)
    products = _clear_interactions(held_out.covariates, total - explained, weight)
    if products.shape[1]:
        explained = project(np.hstack([tests, products]), total, weight)
    return -float(np.average(explained**2, weights=weight))


def _edges(start: float, times: Floats, tolerance: float) -> Floats:
    """Cut `times` into blocks of equal count; edges lie just after the times they name."""
    levels = np.linspace(0, 1, _N_BLOCKS + 1)[1:]
    cuts = np.quantile(times, levels, method="higher") if len(times) else times
    return np.unique(np.append(start, cuts)) + 2 * tolerance


def truncation_score(held_out: HeldOut, cohort: Cohort, follow_up: FollowUp) -> float:
    """Score a truncation bridge b."""
    entry = cohort.entry
    time = cohort.time
    edges = _edges(time.min(), entry[entry > time.min()], cohort.tolerance)
    values = [held_out.bridge(np.full(len(cohort), edge)) for edge in edges]
    blocks = []
    for (start, end), (early, late) in zip(pairwise(edges), pairwise(values), strict=True):
        # Those who had entered by the block's start must, with their larger weights, stand for
        # everyone who is at risk at its end.
        at_risk = (entry < end) & (end < time)
        residual = (late - (entry < start) * early) / follow_up(end)
        blocks.append(_Block(at_risk, residual, before=late, after=early))
    return _score(blocks, held_out, cohort.weight)


def scored_until(event_times: Floats) -> float:
    """Find the last of the distinct event times that a score should cover."""
    return float(event_times[int(_SCORED_SHARE * len(event_times))]) if len(event_times) else 0.0


def event_score(held_out: HeldOut, cohort: Cohort, until: float | None = None) -> float:
    """Score an event bridge k over the events up to a time, by default `scored_until`."""
    entry = cohort.entry
    time = cohort.time
    bridge = held_out.bridge
    until = scored_until(np.unique(time[cohort.event])) if until is None else until
    blocks = []
    edges = _edges(0.0, time[cohort.event & (time <= until)], cohort.tolerance)
    for start, end in pairwise(edges):
        # The weight that survivors gain over the block must make up for that of its events.
        survived = ~cohort.event | (time > end)
        early = bridge(np.maximum(entry, start))
        late = bridge(np.full(len(cohort), end))
        residual = survived * bridge(np.minimum(time, end)) - early
        blocks.append(_Block((entry < end) & (start < time), residual, before=early, after=late))
    return _score(blocks, held_out, cohort.weight)
