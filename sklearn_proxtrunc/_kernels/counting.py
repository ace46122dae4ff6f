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
    survivors: Floats,
    deaths: Floats,
) -> None:
    """Sum the weights of those who survive, and of those who die, at each step.

    Row ``i`` survives the steps from ``enter[i]`` to before ``leave[i]``, and dies at
    that one if it is marked. Both outputs start as zeros, with one spare row each:
    step ``k`` is ``survivors[k + 1]`` and ``deaths[k]``.
    """
    for i in range(len(weights)):
        for lane in range(weights.shape[1]):
            survivors[leave[i], lane] += weights[i, lane]
            survivors[enter[i], lane] -= weights[i, lane]
        if marked[i]:
            for lane in range(weights.shape[1]):
                deaths[leave[i], lane] += weights[i, lane]
    # From the end, so that the small risk sets of the tail lose nothing to cancellation.
    for k in range(len(survivors) - 2, 0, -1):
        for lane in range(weights.shape[1]):
            survivors[k, lane] += survivors[k + 1, lane]


@kernel
def count_dominated(
    ranks: Integers,
    counted: NDArray[np.bool_],
    n_before: Integers,
    limits: Integers,
    tree: Integers,
    out: Integers,
) -> None:
    """Count the first ``n_before[i]`` rows that are `counted` and rank below ``limits[i, j]``.

    `n_before` must not decrease. `tree` is a zeroed Fenwick tree, longer than any limit.
    """
    added = 0
    for i in range(len(ranks)):
        while added < n_before[i]:
            node = ranks[added] + 1
            while counted[added] and node < len(tree):
                tree[node] += 1
                node += node & -node
            added += 1
        for j in range(limits.shape[1]):
            node = limits[i, j]
            count = 0
            while node > 0:
                count += tree[node]
                node -= node & -node
            out[i, j] = count
