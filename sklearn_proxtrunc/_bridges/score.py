"""Held-out scores: how nearly a fitted bridge solves its equation on new rows.

Over a block of time, a correct bridge leaves residuals with mean zero given the
instruments. The score is minus the mean square of the part that they do explain.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from scipy.stats import rankdata

from .._censoring.follow_up import FollowUp
from .._input.cohort import Cohort
from .._utils.linalg import project
from .._utils.typing import Flags, Floats

Bridge = Callable[[Floats], Floats]  # each row's value at its own time

_N_BLOCKS = 5
_MAX_DEGREE = 3
_SCORED_SHARE = 0.75  # of the event times; the last risk sets are too small to judge by
_ROWS_PER_TEST_FUNCTION = 10


def _test_functions(instruments: Floats) -> Floats:
    """Expand the instruments' ranks, which no scaler in a pipeline can change."""
    ranks = rankdata(instruments, axis=0) / len(instruments) - 0.5
    room = len(ranks) // (_ROWS_PER_TEST_FUNCTION * max(ranks.shape[1], 1))
    degree = np.clip(room, 1, _MAX_DEGREE)
    return np.hstack([ranks**power for power in range(1, degree + 1)])


def _score(
    blocks: Iterable[tuple[Flags, Floats, Floats]], instruments: Floats, weight: Floats
) -> float:
    """Combine each block's rows at risk, their residuals and the bridge's size there."""
    tests = _test_functions(instruments)
    total = np.zeros(len(weight))
    for at_risk, residual, size in blocks:
        if at_risk.any():
            # Unscaled, a few large weights would drown the signal.
            log_size = np.log(np.maximum(size[at_risk], 1e-100))
            typical = np.exp(project(tests[at_risk], log_size, weight[at_risk]))
            total[at_risk] += residual[at_risk] / typical
    return -float(np.average(project(tests, total, weight) ** 2, weights=weight))


def _edges(start: float, times: Floats, tolerance: float) -> Floats:
    """Cut `times` into blocks of equal count; edges lie just after the times they name."""
    levels = np.linspace(0, 1, _N_BLOCKS + 1)[1:]
    cuts = np.quantile(times, levels, method="higher") if len(times) else times
    return np.unique(np.append(start, cuts)) + 2 * tolerance


def truncation_score(
    bridge: Bridge, instruments: Floats, cohort: Cohort, follow_up: FollowUp
) -> float:
    """Score a truncation bridge b."""
    entry = cohort.entry
    time = cohort.time
    edges = _edges(time.min(), entry[entry > time.min()], cohort.tolerance)
    values = [bridge(np.full(len(cohort), edge)) for edge in edges]
    blocks = []
    for (start, end), (early, late) in zip(pairwise(edges), pairwise(values), strict=True):
        # Those who had entered by the block's start must, with their larger weights, stand for
        # everyone who is at risk at its end.
        at_risk = (entry < end) & (end < time)
        residual = (late - (entry < start) * early) / follow_up(end)
        blocks.append((at_risk, residual, early))
    return _score(blocks, instruments, cohort.weight)


def scored_until(event_times: Floats) -> float:
    """Find the last of the distinct event times that a score should cover."""
    return float(event_times[int(_SCORED_SHARE * len(event_times))]) if len(event_times) else 0.0


def event_score(
    bridge: Bridge, instruments: Floats, cohort: Cohort, until: float | None = None
) -> float:
    """Score an event bridge k over the events up to a time, by default `scored_until`."""
    entry = cohort.entry
    time = cohort.time
    until = scored_until(np.unique(time[cohort.event])) if until is None else until
    blocks = []
    edges = _edges(0.0, time[cohort.event & (time <= until)], cohort.tolerance)
    for start, end in pairwise(edges):
        # The weight that survivors gain over the block must make up for that of its events.
        survived = ~cohort.event | (time > end)
        residual = survived * bridge(np.minimum(time, end)) - bridge(np.maximum(entry, start))
        size = bridge(np.full(len(cohort), end))
        blocks.append(((entry < end) & (start < time), residual, size))
    return _score(blocks, instruments, cohort.weight)
