"""Fitting what a result will hold: each estimator, to everyone or to each group."""

import functools
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing

from .._data.cohort import Cohort
from .._data.columns import read_table
from .._data.labels import list_causes
from .._data.table import Table
from .._estimators.base import BaseBridgeEstimator
from .._estimators.fitted import NamedFit, noting_errors
from .._estimators.outside import is_outside, start_and_lag
from .._estimators.unwrap import Design, Unwrapped, check_estimator_type, fit_final, unwrap
from .._survival.censoring_weighter import CensoringWeighter
from .._utils.concerns import gathering, warn
from .._utils.progress import progress
from .._utils.typing import Positions
from .._utils.validation import check_number, count_of
from .request import Request

# A group needs this many subjects, and two more for each column, for a fit to mean anything.
_MIN_GROUP_SIZE = 5

GroupRows = Mapping[str, Positions]


def check_named(estimators: Any) -> None:
    """Require a dictionary of estimators."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            "`estimators` must be a dict of at least one name and estimator, such as "
            f"{{'PL': PLEstimator()}}; got {estimators!r}."
        )
    for estimator in estimators.values():
        check_estimator_type(estimator)


def fit_each(request: Request, estimator: Any, name: Any = None) -> list[NamedFit]:
    """Fit a copy of an estimator to each of the request's groups, or else to everyone."""
    if request.groups is None:
        return [fit_everyone(request, estimator, name)]
    grouping = tuple((label, rows.tobytes()) for label, rows in request.group_rows.items())
    fit = functools.partial(fit_groups, request, lambda table: table.group_rows, estimator, name)
    return [_named(fitted, name) for fitted in _fit_once(request, estimator, grouping, fit)]


def fit_everyone(request: Request, estimator: Any, name: Any = None) -> NamedFit:
    """Fit a copy of the final estimator to the whole cohort."""

    def fit() -> list[NamedFit]:
        check_estimator_type(estimator)
        found = unwrap(estimator, request.X, request.outcome, _design_of(request))
        table = request.table if found.X is request.X else read_table(found.X, request.cohort)
        return [_fit_alike(request, name, _Part(request.cohort, found, table))]

    with noting_errors(name):
        (fitted,) = _fit_once(request, estimator, None, fit)
    return _named(fitted, name)


def _fit_once(
    request: Request, estimator: Any, grouping: Hashable, fit: Callable[[], list[NamedFit]]
) -> list[NamedFit]:
    """Take an estimator's fits from the request's table, or else make them and leave them there."""
    for other, its_grouping, fits, concerns in request.current.fits:
        if other is estimator and its_grouping == grouping:
            warn(concerns)
            return fits
    with gathering() as concerns:
        fits = fit()
    request.current.fits.append((estimator, grouping, fits, concerns))
    warn(concerns)
    return fits


def _named(fitted: NamedFit, name: Any) -> NamedFit:
    """Call a fit by the user's name for its estimator, if there is one."""
    if name is None:
        return fitted
    group = fitted.labels.get("group")
    called = str(name) if group is None else f"{name} in group {group!r}"
    return replace(fitted, name=called, labels=fitted.labels | {"estimator": str(name)})


class _Part(NamedTuple):
    """Everyone, or a group, ready to be fitted."""

    cohort: Cohort
    unwrapped: Unwrapped
    table: Table


def _fit_alike(
    request: Request, whose: Hashable, part: _Part, start: float | None = None
) -> NamedFit:
    """Fit a copy of an estimator, with any model of censoring that the first imputation chose."""
    cohort, (final, _, chosen, transformers), table = part
    is_imputed = request.imputations is not None
    shares = is_imputed and isinstance(final, BaseBridgeEstimator) and not is_outside(final)
    if shares and final.censoring is None:
        final.censoring = request.censoring.get(whose)
    fitted = fit_final(final, table, cohort, start)
    if shares:
        setup = fitted.problem.censoring
        request.censoring[whose] = CensoringWeighter() if setup is None else setup.weighter
    labels = {"estimator": type(final).__name__.removesuffix("Estimator")}
    return replace(
        fitted,
        labels=labels,
        table=table,
        chosen=chosen,
        transformers=transformers,
        is_imputed=is_imputed,
    )


def fit_groups(
    request: Request,
    find_rows: Callable[[Request], GroupRows],
    estimator: Any,
    name: Any = None,
    stratum: str | None = None,
) -> list[NamedFit]:
    """Fit a copy to each group alone, all conditional on the same time.

    `find_rows` gives the groups of any one table, which may be those within a `stratum`.
    """
    check_estimator_type(estimator)
    rows_by_group = find_rows(request)
    if not rows_by_group:
        return []
    # A cause that one group lacks has an incidence of 0 there, and is not a mistake.
    causes = list_causes(request.cohort)
    groups = {}
    for label, rows in rows_by_group.items():
        cohort = request.cohort.take(rows)
        cohort = replace(cohort, weight=cohort.weight / cohort.weight.mean(), other_causes=causes)
        _check_size(label, len(cohort))
        with noting_errors(group=label):
            groups[label] = _unwrap_group(request, estimator, cohort)

    start = _shared_start(request, find_rows, groups, (name, stratum))
    fits = []
    with progress(len(groups), "Groups") as advance:
        for label, group in groups.items():
            with noting_errors(group=label):
                whose = name, request.named_groups, stratum, label
                fitted = _fit_alike(request, whose, group, start)
            _check_size(label, len(fitted.sample.cohort), fitted.problem.columns.width)
            labels = fitted.labels | {"group": label}
            rows = rows_by_group[label]
            fits.append(replace(fitted, name=f"Group {label!r}", labels=labels, rows=rows))
            advance(1)
    return fits


def _unwrap_group(request: Request, estimator: Any, cohort: Cohort) -> _Part:
    """Fit any transformers and searches to a group's own rows."""
    if check_estimator_type(estimator) is estimator or request.X is None:
        found = unwrap(estimator, request.X, request.outcome, _design_of(request))
        return _Part(cohort, found, request.table)
    request.cohort.check_length(request.own_columns.n_rows)
    rows = np.sort(cohort.rows)
    own_X = _safe_indexing(request.X, rows)
    found = unwrap(estimator, own_X, request.outcome[rows], _design_of(request, rows))
    table = Table(found.X, rows)
    if table.n_rows != len(rows):
        raise ValueError(
            f"The pipeline turned {len(rows)} rows into {table.n_rows}. Its steps must keep every "
            "row."
        )
    return _Part(cohort, found, table)


def _design_of(request: Request, rows: Positions | None = None) -> Design:
    """Give the weights and the clusters of all the user's rows, or of a group's."""
    weight = request.sample_weight
    clusters = None
    if request.design.clusters is not None:
        clusters = np.full(request.cohort.n_input, -1)  # for the rows that were dropped
        clusters[request.cohort.rows] = request.design.clusters
    if rows is None:
        return Design(weight, clusters)
    return Design(
        None if weight is None else weight[rows], None if clusters is None else clusters[rows], rows
    )


def _shared_start(
    request: Request,
    find_rows: Callable[[Request], GroupRows],
    groups: Mapping[str, _Part],
    whose: Hashable,
) -> float:
    """Choose one start, as survival given one age cannot be compared with that given another."""
    asked = 0.0
    lags = {}
    cohorts = {}
    for label, group in groups.items():
        start_time, lag = start_and_lag(group.unwrapped.final)
        asked = max(asked, check_number("start_time", start_time or 0))
        with noting_errors(group=label):
            lags[label] = check_number("entry_lag", lag)
            cohorts[label] = group.cohort.lagged(lags[label])
    own = _common_start(cohorts, asked)
    if request.imputations is None:
        return own

    def latest_of_all_tables() -> float:
        # Imputed labels can give each table a different start, and all must take the latest.
        starts = [own]
        # A table with a group that is too small is refused when its own turn comes.
        with suppress(ValueError):
            for table in request.tables():
                its_cohorts = {
                    label: table.cohort.take(rows).lagged(lags.get(label, max(lags.values())))
                    for label, rows in find_rows(table).items()
                }
                starts.append(_common_start(its_cohorts, asked))
        return max(starts)

    start = request.choose("start", whose, latest_of_all_tables)
    if own > start:
        raise ValueError(
            "The search chose a different `start_time` or `entry_lag` in some imputations, so they "
            "describe different populations. Set those yourself, as no score can compare them."
        )
    return start


def _common_start(cohorts: Mapping[str, Cohort], start: float) -> float:
    """Find the first time from `start` on by which every group has someone under follow-up.

    Waiting for one group can outlast another's early entrants, so it may take several rounds.
    """
    while True:
        first_entries = []
        for label, cohort in cohorts.items():
            entries = cohort.entry[cohort.time >= start - cohort.tolerance]
            _check_size(label, len(entries), start=start)
            first_entries.append(float(entries[0]))
        if max(first_entries, default=start) <= start:
            return start
        start = max(first_entries)


def _check_size(label: str, size: int, n_columns: int = 0, start: float = 0.0) -> None:
    needed = _MIN_GROUP_SIZE + 2 * n_columns
    if size >= needed:
        return
    subjects = count_of(size, "subject")
    if start > 0:
        subjects += f" still followed at time {start:g}, from which the groups are compared"
    raise ValueError(
        f"The group {label!r} is too small to fit: it has {subjects}, and needs at least "
        f"{needed}. Merge it with another group, or leave its rows out."
    )
