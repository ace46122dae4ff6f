"""Kernels that count and sum over sorted times in O(n log n) or less."""

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .compiler import kernel

Integers = NDArray[np.intp]


@kernel
def tally_risk_sets(
    enter: Integers,
    leave: Integers,
    marked: NDArray[np.bool_],
    weights: Floats,
    factors: Floats,
    survivors: Floats,
    deaths: Floats,
) -> None:
    """Sum the weights of those who survive, and of those who die, at each step.

    Row ``i`` survives the steps from ``enter[i]`` to before ``leave[i]``, and dies at
    that one if it is marked. Both outputs start as zeros, with one spare row each:
    step ``k`` is ``survivors[k + 1]`` and ``deaths[k]``. Any `factors` multiply the rows.
    """
    for i in range(len(weights)):
        factor = factors[i] if len(factors) else 1.0
        for lane in range(weights.shape[1]):
            survivors[leave[i], lane] += factor * weights[i, lane]
            survivors[enter[i], lane] -= factor * weights[i, lane]
        if marked[i]:
            for lane in range(weights.shape[1]):
                deaths[leave[i], lane] += factor * weights[i, lane]
    # From the end, so that the small risk sets of the tail lose nothing to cancellation.
    for k in range(len(survivors) - 2, 0, -1):
        for lane in range(weights.shape[1]):
            survivors[k, lane] += survivors[k + 1, lane]


@kernel
def sum_over_spells(
    enter: Integers,
    leave: Integers,
    marked: NDArray[np.bool_],
    survived: Floats,
    at_exit: Floats,
    so_far: Floats,
    out: Floats,
) -> None:
    """Sum, for each row, the values of the steps that it survives, and of the one that marks it.

    `so_far` is zeroed scratch space, with one row more than there are steps.
    """
    for k in range(len(survived)):
        for lane in range(out.shape[1]):
            so_far[k + 1, lane] = so_far[k, lane] + survived[k, lane]
    for i in range(len(out)):
        for lane in range(out.shape[1]):
            out[i, lane] = so_far[leave[i], lane] - so_far[enter[i], lane]
        if marked[i]:
            for lane in range(out.shape[1]):
                out[i, lane] += at_exit[leave[i], lane]


@kernel
def sum_dominated(
    ranks: Integers,
    weights: Floats,
    n_before: Integers,
    limits: Integers,
    tree: Floats,
    out: Floats,
) -> None:
    """Sum the weights of the first ``n_before[i]`` rows that rank below ``limits[i, j]``.

    `n_before` must not decrease. `tree` is a zeroed Fenwick tree, longer than any limit.
    """
    added = 0
    for i in range(len(n_before)):
        while added < n_before[i]:
            node = ranks[added] + 1
            while weights[added] != 0 and node < len(tree):
                tree[node] += weights[added]
                node += node & -node
            added += 1
        for j in range(limits.shape[1]):
            node = limits[i, j]
            total = 0.0
            while node > 0:
                total += tree[node]
                node -= node & -node
            out[i, j] = total
