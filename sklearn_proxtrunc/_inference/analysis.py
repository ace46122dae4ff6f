"""The route of an analysis: read, fit, estimate, pool and warn."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar, cast

from .._core.estimands import Estimand
from .._diagnostics.assumptions import pool_check_concerns
from .._estimators.fitted import NamedFit
from .._utils.concerns import Concern, each_once, gathering, warn
from .._utils.progress import progress
from .._utils.validation import preview
from .estimates import Estimates
from .estimation import estimate_each
from .fitting import fit_each
from .request import Request
from .statistic import CurveStatistic, Statistic, Target

_Found = TypeVar("_Found")


class ColumnEstimand(ABC):
    """An estimand that reads the columns of X, and so makes its own targets."""

    _reads_columns = True

    def _read(self, request: Request) -> Request:
        """Validate it before any fitting, and return the request with any groups that it names."""
        return request

    def _shared_by(
        self, request: Request, by_estimator: Sequence[Sequence[NamedFit]]
    ) -> "ColumnEstimand":
        """Settle whatever several estimators would each choose in their own way."""
        return self

    @abstractmethod
    def _pose(self, request: Request, fits: Sequence[NamedFit]) -> Sequence[Target]:
        """Say what is to be estimated from one estimator's fits."""


AnyEstimand = Estimand | ColumnEstimand


def estimate(
    request: Request, estimators: Mapping[Any, Any], estimand: AnyEstimand
) -> list[Estimates]:
    """Estimate an estimand by each of some named estimators, all under the same random weights."""
    request = read_estimand(request, estimand)

    def analyse(table: Request) -> list[Estimates]:
        by_estimator = [fit_each(table, estimator, name) for name, estimator in estimators.items()]
        shared = estimand
        if isinstance(estimand, ColumnEstimand) and len(by_estimator) > 1:
            shared = estimand._shared_by(table, by_estimator)
        targets = [one for fits in by_estimator for one in pose_targets(table, fits, shared)]
        return estimate_targets(table, targets)

    return pool_tables(request, analyse)


def read_estimand(request: Request, estimand: AnyEstimand) -> Request:
    """Validate an estimand before any fitting, and read any groups that it names."""
    if isinstance(estimand, ColumnEstimand):
        return estimand._read(request)
    request.check_size(estimand)
    return request


def pose_targets(request: Request, fits: Sequence[NamedFit], estimand: AnyEstimand) -> list[Target]:
    """Say what an estimand asks of one estimator's fits."""
    if isinstance(estimand, ColumnEstimand):
        return list(estimand._pose(request, fits))
    return [CurveStatistic(fitted, estimand) for fitted in fits]


def estimate_targets(request: Request, targets: Sequence[Target]) -> list[Estimates]:
    """Estimate each target under the same random weights, and raise the warnings."""
    return estimate_solved(request, targets, [target.solve(request) for target in targets])


def estimate_solved(
    request: Request, targets: Sequence[Target], by_target: Sequence[Sequence[Statistic]]
) -> list[Estimates]:
    """Do the same, given the statistics that each target is made of."""
    remaining = iter(estimate_each(request, [one for own in by_target for one in own]))
    return [
        target.combine([next(remaining) for _ in own])
        for target, own in zip(targets, by_target, strict=True)
    ]


def pool_tables(request: Request, analyse: Callable[[Request], _Found]) -> _Found:
    """Analyse each table, pool what is found, and raise each warning with how often it arose."""
    if request.imputations is None:
        warn(request.input_concerns())
        return analyse(request)

    found: list[_Found] = []
    raised = []
    with progress(len(request.imputations), "Imputations") as advance:
        try:
            for table in request.tables():
                with gathering() as concerns:
                    found.append(analyse(table))
                raised.append(table.input_concerns() + concerns)
                advance(1)
        except (TypeError, ValueError) as error:
            if found:
                error.add_note(f"This came from the imputation at position {len(found)}.")
            raise
    warn(_counted([[one for one in own if one.to_pool is None] for own in raised]))
    warn(pool_check_concerns(raised))
    return pool(found)


def pool(by_table: Sequence[_Found]) -> _Found:
    """Join what each table gave.

    Lists and tuples are joined place by place, and dicts group by group. Anything else joins its
    own kind with a static method `pool`, as `Estimates` does by Rubin's rules.
    """
    tables: Sequence[Any] = by_table
    first = tables[0]
    if len(tables) == 1 or first is None:
        return first
    if type(first) in (list, tuple):
        return type(first)(pool(same) for same in zip(*tables, strict=True))
    if type(first) is dict:
        require_same_groups(tables)
        return cast(_Found, {group: pool([table[group] for table in tables]) for group in first})
    return first.pool(tables)


def require_same_groups(by_table: Sequence[Iterable[Any]]) -> None:
    """Refuse groups that only some of the tables have."""
    groups = list(map(set, by_table))
    rare = set.union(*groups) - set.intersection(*groups)
    if rare:
        raise ValueError(
            f"The groups {preview(sorted(map(str, rare)))} occur in only some of the "
            "imputations, so they cannot be pooled. Merge them with others."
        )


def _counted(raised: Sequence[list[Concern]]) -> list[Concern]:
    """Keep each concern of any table once, and say in how many of them it arose."""
    counts = Counter(concern.key for own in raised for concern in each_once(own))
    counted = []
    for concern in each_once(chain.from_iterable(raised)):
        how_often = "all" if counts[concern.key] == len(raised) else f"{counts[concern.key]} of the"
        message = f"{concern.message} This arose in {how_often} {len(raised)} imputations."
        counted.append(concern._replace(message=message))
    return counted
