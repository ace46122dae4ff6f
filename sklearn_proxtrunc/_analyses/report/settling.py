"""Finding the one start and the one lag that serve every estimator, group and ratio."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._diagnostics.assumptions import Assessment
from ..._diagnostics.check import Check
from ..._diagnostics.positivity import find_breaks, risk_set_concerns
from ..._estimators.checked_fit import require_checks
from ..._estimators.fitted import NamedFit
from ..._estimators.product_limit import PLEstimator
from ..._estimators.unwrap import with_settings
from ..._inference.analysis import AnyEstimand, pool_tables
from ..._inference.difference import question_within
from ..._inference.fitting import fit_each, fit_everyone
from ..._inference.request import Request
from ..._regression.hazard_ratio import HazardRatio
from ..._utils.concerns import gathering
from .groups import measure_groups, screen

_MAX_ROUNDS = 8
_MAX_LOST_SHARE = 0.25  # of the events, which a start may cost unless there is no answer without it
_LATE_GROUP = "Not every group had entered."


class Change(NamedTuple):
    """A setting that the data call for."""

    setting: str  # "start_time" or "entry_lag"
    value: float
    reason: str  # a message, whose first sentence says what was found


class Settled(NamedTuple):
    """The estimator that the report uses, and the last change to each of its settings."""

    estimator: Any
    changes: dict[str, Change]


class _Limits(NamedTuple):
    """The time before which a start must come, by what it is for."""

    advice: float  # it only steadies the estimates
    correction: float  # one group has no corrected estimate without it, but has the usual one
    answer: float  # there is no answer without it, so it may cost the earlier of the asked times


def settle(
    request: Request, splits: Sequence[Any], estimator: Any, estimands: Sequence[AnyEstimand]
) -> Settled:
    """Follow the checks' advice, unless the user has chosen. A start and a lag affect each other.

    Whatever the user has chosen, the start waits for the last group to enter.
    """
    settled = Settled(estimator, {})
    with gathering():
        given = fit_everyone(request, estimator).sample
        has_own_start = given.start_time is not None
        is_free = given.truncated and not has_own_start and not given.entry_lag
        limits = _find_limits(request, estimands)
        if not is_free:
            limits = limits._replace(advice=-np.inf, correction=-np.inf)
        for _ in range(_MAX_ROUNDS):
            starts = _starts_for_groups(request, splits, settled.estimator, limits)
            if not has_own_start:
                starts += _starts_from_fits(request, splits, settled.estimator, limits)
            change = max(starts, key=lambda one: one.value, default=None)
            if change is None and is_free:
                change = _longer_lag(request, settled.estimator, estimands, limits.answer)
            if change is None:
                break
            if change.setting == "entry_lag" and change.setting in settled.changes:
                # A later check saw only what the first lag had left.
                change = change._replace(reason=settled.changes["entry_lag"].reason)
            changes = settled.changes | {change.setting: change}
            changed = with_settings(estimator, {name: one.value for name, one in changes.items()})
            try:
                fit_everyone(request, changed)
            except ValueError:
                break
            settled = Settled(changed, changes)
    return settled


def asked_times(estimand: AnyEstimand) -> list[float]:
    """List the times at which an estimand is asked, or up to which its model runs."""
    if isinstance(estimand, HazardRatio):
        return [] if estimand.horizon is None else [estimand.horizon]
    question = question_within(estimand)
    return [] if question.is_quantile else question.points.tolist()


def _find_limits(request: Request, estimands: Sequence[AnyEstimand]) -> _Limits:
    asked = [times for times in map(asked_times, estimands) if times]
    cohort = request.cohort
    # A time before anyone has entered has no estimate to lose.
    first = min((t for times in asked for t in times if t > cohort.entry[0]), default=np.inf)
    events = cohort.time[cohort.event]
    affordable = float(np.quantile(events, _MAX_LOST_SHARE)) if len(events) else 0.0
    return _Limits(min(first, affordable), first, min(map(max, asked), default=np.inf))


def _starts_for_groups(
    request: Request, splits: Sequence[Any], estimator: Any, limits: _Limits
) -> list[Change]:
    """List the first entries of the groups that can be reported, if those are after the start."""
    everyone = fit_everyone(request, estimator)
    screened = screen(request, splits, everyone, limits.answer)
    sample = everyone.sample
    return [
        Change("start_time", start, _LATE_GROUP)
        for by in splits
        for first in measure_groups(screened, by, everyone)["first_entry"]
        if first > sample.origin and (start := sample.rounded(first, direction=1)) < limits.answer
    ]


def _starts_from_fits(
    request: Request, splits: Sequence[Any], estimator: Any, limits: _Limits
) -> list[Change]:
    """List the starts that the fits to everyone and to each group name, within their limits."""
    everyone = fit_everyone(request, estimator)
    screened = screen(request, splits, everyone, limits.answer)
    if not everyone.sample.truncated:
        # It has no gaps of its own, but the usual method that stands beside it may have.
        estimator = PLEstimator(start_time=everyone.sample.start_time)
    fits = [fit_everyone(request, estimator)]
    for by in splits:
        # Groups that cannot be fitted say why in their own part.
        with suppress(ValueError):
            fits += fit_each(screened.grouped_by(by), estimator)
    changes = []
    for fitted in fits:
        for start, reason, limit in _starts_named(fitted, limits):
            if everyone.sample.origin < start < limit:
                of_group = f"In one group, {reason[0].lower()}{reason[1:]}"
                changes.append(
                    Change("start_time", start, reason if fitted.rows is None else of_group)
                )
    return changes


def _starts_named(fitted: NamedFit, limits: _Limits) -> Iterator[tuple[float, str, float]]:
    """Yield each start that a fit's refusals and warnings name, with its reason and its limit."""
    sample = fitted.sample
    breaks = find_breaks(sample.cohort)
    # Where nobody at all is at risk, the usual method has no estimate either.
    has_no_answer = fitted.rows is None or breaks.first is not None
    for cutoff in (fitted.cutoff, fitted.fit.first_cutoff()):
        if cutoff is not None and cutoff.start is not None:
            yield (
                cutoff.start,
                cutoff.message,
                limits.answer if has_no_answer else limits.correction,
            )
    concerns = list(fitted.concerns)
    if fitted.rows is None:
        # The entry model, which stands beside every estimator, has one more column to fit.
        concerns += risk_set_concerns(sample, breaks, fitted.problem.columns.width + 1)
    for concern in concerns:
        if concern.start is not None:
            yield concern.start, concern.message, limits.advice


def _longer_lag(
    request: Request, estimator: Any, estimands: Sequence[AnyEstimand], limit: float
) -> Change | None:
    """Take the lag that the whole cohort's onset check names, for any event or a given cause."""
    causes = [
        one.cause if isinstance(one, HazardRatio) else question_within(one).cause
        for one in estimands
    ]

    def check(table: Request) -> Assessment:
        fit = require_checks(fit_everyone(table, estimator).fit)
        by_title: dict[str, Check] = {}
        for cause in dict.fromkeys([None, *causes]):
            with suppress(ValueError):  # an unknown cause is refused in its own part
                by_title |= {
                    one.title: one for one in fit.checks(table.design.clusters, cause).checks
                }
        return Assessment(list(by_title.values()), {}, None)

    first_entry = request.cohort.entry[0]
    changes = [
        Change("entry_lag", check.lag, check.as_concern().message)
        for check in pool_tables(request, check).checks
        if check.flagged and check.lag is not None and first_entry + check.lag < limit
    ]
    return max(changes, key=lambda change: change.value, default=None)
