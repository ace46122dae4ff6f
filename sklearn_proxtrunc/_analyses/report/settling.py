"""Following the checks' advice on the start and the lag, where the user has set neither."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._diagnostics.assumptions import Assessment
from ..._diagnostics.check import Check
from ..._diagnostics.positivity import find_breaks, risk_set_concerns
from ..._estimators.checked_fit import require_checks
from ..._estimators.fitted import NamedFit
from ..._estimators.unwrap import with_settings
from ..._inference.analysis import AnyEstimand, pool_tables
from ..._inference.difference import question_within
from ..._inference.fitting import fit_each, fit_everyone
from ..._inference.request import Request
from ..._regression.hazard_ratio import HazardRatio
from ..._utils.concerns import gathering

_MAX_ROUNDS = 8
_MAX_LOST_SHARE = 0.25  # of the events, which a start may cost unless there is no answer without it
_LATE_GROUP = "Not every group had entered before then."


class Change(NamedTuple):
    """A setting that the data call for."""

    setting: str  # "start_time" or "entry_lag"
    value: float
    reason: str  # a message, whose first sentence says what was found
    is_needed: bool = False  # whether there is no estimate without it


class Settled(NamedTuple):
    """The estimator that the report uses, and the last change to each of its settings."""

    estimator: Any
    changes: dict[str, Change]


def settle(
    request: Request, groupings: Sequence[Request], estimator: Any, estimands: Sequence[AnyEstimand]
) -> Settled:
    """Find one start and one lag for every estimator and group. Each can call for the other."""
    settled = Settled(estimator, {})
    with gathering():
        sample = fit_everyone(request, estimator).sample
        if not sample.truncated or sample.start_time is not None or sample.entry_lag:
            return settled
        for _ in range(_MAX_ROUNDS):
            change = _later_start(request, groupings, settled.estimator, estimands)
            change = change or _longer_lag(request, settled.estimator, estimands)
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


def _last_start(estimands: Sequence[AnyEstimand]) -> float:
    """Find the time by which some estimand would have nothing left to ask."""
    ends = [np.inf]
    for estimand in estimands:
        if isinstance(estimand, HazardRatio):
            ends.append(estimand.horizon or np.inf)
        elif not (question := question_within(estimand)).is_quantile:
            ends.append(question.points.max())
    return min(ends)


def _later_start(
    request: Request, groupings: Sequence[Request], estimator: Any, estimands: Sequence[AnyEstimand]
) -> Change | None:
    everyone = fit_everyone(request, estimator)
    changes = list(_starts_named(everyone))
    for grouped in groupings:
        # Groups that cannot be fitted say why in their own part.
        with suppress(ValueError):
            fits = fit_each(grouped, estimator)
            changes += [
                change._replace(
                    reason=f"In one group, {change.reason[0].lower()}{change.reason[1:]}"
                )
                for fitted in fits
                for change in _starts_named(fitted)
            ]
            if (shared := fits[0].sample.origin) > everyone.sample.origin:
                start = everyone.sample.rounded(shared, direction=1)
                changes.append(Change("start_time", start, _LATE_GROUP, is_needed=True))

    cohort = request.cohort
    affordable = (
        np.quantile(cohort.time[cohort.event], _MAX_LOST_SHARE) if cohort.event.any() else 0
    )
    usable = [
        change
        for change in changes
        if everyone.sample.origin < change.value < _last_start(estimands)
        and (change.is_needed or change.value <= affordable)
    ]
    return max(usable, key=lambda change: (change.value, change.is_needed), default=None)


def _starts_named(fitted: NamedFit) -> Iterator[Change]:
    """Yield the starts that a fit's refusals and warnings name."""
    sample = fitted.sample
    for cutoff in (fitted.cutoff, fitted.fit.first_cutoff()):
        if cutoff is not None and cutoff.start is not None:
            yield Change("start_time", cutoff.start, cutoff.message, is_needed=True)
    concerns = list(fitted.concerns)
    if fitted.rows is None:
        # The entry model, which stands beside every estimator, has one more column to fit.
        n_columns = fitted.problem.columns.width + 1
        concerns += risk_set_concerns(sample, find_breaks(sample.cohort), n_columns)
    for concern in concerns:
        if concern.start is not None:
            yield Change("start_time", concern.start, concern.message)


def _longer_lag(
    request: Request, estimator: Any, estimands: Sequence[AnyEstimand]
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
        if check.flagged
        and check.lag is not None
        and first_entry + check.lag < _last_start(estimands)
    ]
    return max(changes, key=lambda change: change.value, default=None)
