"""Dealing a cohort's rows into folds, with each cluster, and each person's copies, in one.

A regressor that has seen a copy of a row predicts that row's own outcome, and a bridge on such
predictions is badly biased.
"""

import copy
import textwrap
from collections.abc import Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import KFold, PredefinedSplit
from sklearn.utils.metadata_routing import get_routing_for_object

from .._data.cohort import Cohort
from .._utils.typing import Array, Floats, Positions
from .._utils.validation import check_count

# A cohort holds copies if events share both their time and their covariates this many times as
# often as chance would have it.
_MIN_EXCESS_OF_TIES = 3
# A set of censored rows that is this many times as large as any set of events is no one person.
_MAX_SIZE_OVER_EVENTS = 3


def find_people(cohort: Cohort, covariates: Floats) -> Positions:
    """Give one code to the rows that are copies of one person, though their entries may differ.

    With coarse times and a few categories, different people have the same covariates and outcome
    too. Holding all of those out together would hide that outcome from the regressor.
    """
    alone = np.arange(len(cohort))
    kinds = _code_rows(covariates)
    sets = _code_rows(np.column_stack([kinds, cohort.time_rank, cohort.event]))
    n_tied = _count_pairs(sets[cohort.event])
    if not n_tied:
        return alone
    n_pairs = _count_pairs(cohort.event[cohort.event].astype(np.intp))
    share_alike = _count_pairs(kinds[cohort.event]) / n_pairs
    if n_tied < _MIN_EXCESS_OF_TIES * share_alike * _count_pairs(cohort.time_rank[cohort.event]):
        return alone
    sizes = np.bincount(sets)[sets]
    is_person = sizes <= _MAX_SIZE_OVER_EVENTS * sizes[cohort.event].max()
    return pd.factorize(np.where(is_person, sets, len(cohort) + alone))[0]


def _code_rows(matrix: Array) -> Positions:
    """Give equal rows one code."""
    return pd.DataFrame(matrix).groupby(list(range(matrix.shape[1]))).ngroup().to_numpy()


def _count_pairs(codes: Positions) -> float:
    sizes = np.bincount(codes).astype(np.float64)
    return float(sizes @ (sizes - 1) / 2)


def find_units(cohort: Cohort, people: Positions) -> Positions:
    """Give one code to the rows that share a person or a cluster, in order of first appearance."""
    if cohort.clusters is None:
        return people
    n_people = people.max() + 1
    size = n_people + cohort.clusters.max() + 1
    links = sparse.coo_array(
        (np.ones(len(people)), (people, n_people + cohort.clusters)), (size, size)
    )
    units = pd.factorize(connected_components(links, directed=False)[1][people])[0]
    # A group that lies within one cluster can be split only by person.
    return units if units.any() else people


def split_rows(
    cv: Any, cohort: Cohort, covariates: Floats, units: Positions, seed: int
) -> list[Positions]:
    """List the rows that each fold holds out. A unit goes wherever its first row does."""
    if isinstance(cv, Integral):
        fold_of = _deal(check_count("cv", cv, 2), units, seed)
    elif isinstance(cv, PredefinedSplit):
        fold_of = _read_listed(list(cv.split()), cohort)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        fold_of = _ask_splitter(cv, cohort, covariates, units, seed)
    elif isinstance(cv, list | tuple):
        fold_of = _read_listed(cv, cohort)
    else:
        raise TypeError(
            "`cv` must be a number of folds, a splitter such as KFold, or a list of (train, test) "
            f"pairs; got a {type(cv).__name__}."
        )
    fold_of = fold_of[np.unique(units, return_index=True)[1]][units]
    folds = [np.flatnonzero(fold_of == fold) for fold in np.unique(fold_of)]
    if len(folds) < 2:
        raise ValueError(
            "`cv` leaves the analysed rows in one fold, once each cluster and each person's "
            "copies are kept together. Pass a number of folds."
        )
    return folds


def _deal(n_folds: int, units: Positions, seed: int) -> Positions:
    if n_folds > len(units):
        raise ValueError(f"cv={n_folds} needs at least {n_folds} rows, and there are {len(units)}.")
    # The rows are sorted by their times, so these folds do not depend on the user's order.
    fold_of = np.zeros(units.max() + 1, np.intp)
    if len(fold_of) > 1:
        splitter = KFold(min(n_folds, len(fold_of)), shuffle=True, random_state=seed)
        for fold, (_, test) in enumerate(splitter.split(fold_of)):
            fold_of[test] = fold
    return fold_of[units]


def _ask_splitter(
    cv: Any, cohort: Cohort, covariates: Floats, units: Positions, seed: int
) -> Positions:
    """Split the analysed rows, in the user's order."""
    if getattr(cv, "shuffle", True) and getattr(cv, "random_state", 0) is None:
        cv = copy.copy(cv)
        cv.random_state = seed
    order = np.argsort(cohort.rows)
    options = {"groups": units[order]} if takes_groups(cv) else {}
    try:
        folds = list(cv.split(covariates[order], **options))
    except (TypeError, ValueError) as error:
        reason = textwrap.shorten(str(error), 150).rstrip(".")
        raise ValueError(
            f"The bridge's `cv`, {type(cv).__name__}, cannot split the rows, as it is given no "
            f"outcome: {reason}. Pass a number of folds, KFold or GroupKFold."
        ) from None
    return _number_folds(folds, len(order), "analysed rows")[np.argsort(order)]


def _read_listed(folds: Sequence[Any], cohort: Cohort) -> Positions:
    """Read folds that list the user's rows, some of which may not be analysed."""
    if any(not isinstance(fold, Sized) or len(fold) != 2 for fold in folds):
        raise TypeError("A list given as `cv` must hold a (train, test) pair for each fold.")
    if sum(len(test) for _, test in folds) == len(cohort):  # they list the analysed rows alone
        ranks = np.argsort(np.argsort(cohort.rows))
        return _number_folds(folds, len(cohort), "analysed rows")[ranks]
    return _number_folds(folds, cohort.n_input, "rows")[cohort.rows]


def _number_folds(folds: Sequence[Any], n_rows: int, what: str) -> Positions:
    tests = [np.asarray(test) for _, test in folds]
    tests = [np.flatnonzero(test) if test.dtype == bool else test for test in tests]
    if len(tests) < 2 or not np.array_equal(np.sort(np.concatenate(tests)), np.arange(n_rows)):
        raise ValueError(
            f"`cv` must hold out each of the {n_rows:,} {what} exactly once, as KFold does. Pass a "
            "number of folds."
        )
    fold_of = np.empty(n_rows, np.intp)
    for fold, test in enumerate(tests):
        fold_of[test] = fold
    return fold_of


def takes_groups(cv: Any) -> bool:
    """Say whether a splitter needs groups, as GroupKFold does."""
    return hasattr(cv, "split") and bool(get_routing_for_object(cv).consumes("split", ["groups"]))
