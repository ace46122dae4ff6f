"""Whether the two kinds of proxy are related enough to reveal the hidden factor."""

import math
from typing import Any

import numpy as np

from .._bridges.penalty import HiddenEvents, ProxyLink, measure_link
from .._core.fit import Fit
from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._data.roles import find_column
from .._data.table import Table
from .._utils.concerns import AssumptionWarning, Concern, Kind, WeakProxyWarning
from .._utils.typing import Floats

_MIN_ROWS = 20  # with fewer, a correlation of exactly zero could be chance
_MIN_PROXY_STRENGTH = 10.0  # the usual rule of thumb for a first-stage F statistic
_MAX_BIAS_KEPT = 0.25


def judge_proxies(fit: Fit) -> tuple[dict[str, Any], list[Concern]]:
    """Measure the link between the two kinds of proxy, and the bias that it leaves."""
    columns = fit.problem.columns
    if not columns.has_proxies:
        return {}, []
    truncation, event, covariates = (role.values for role in columns)
    link = measure_link(truncation, event, covariates, fit.weight)
    kept = _bias_kept(fit, link)
    measured = {
        "proxy_strength": link.strength,
        "proxy_correlation": math.sqrt(link.explained),
        "bias_kept": kept,
    }
    if kept is not None and kept > _MAX_BIAS_KEPT:
        consequence = f"the estimate keeps about {kept:.0%} of the hidden factor's bias"
    elif link.strength < _MIN_PROXY_STRENGTH:
        consequence = "they say little of the hidden factor"
    else:
        return measured, []
    message = (
        "The truncation proxies and the event proxies are barely related (correlation "
        f"{measured['proxy_correlation']:.2f} given the covariates, F = {link.strength:.1f}), so "
        f"{consequence}. Use EntryCoxEstimator, with all these columns as covariates."
    )
    # Any bias that is told of outweighs a link that is only weak.
    size = kept if kept is not None and kept > _MAX_BIAS_KEPT else -link.strength
    return measured, [Concern(WeakProxyWarning, message, "weak proxies", size=size)]


def _bias_kept(fit: Fit, link: ProxyLink) -> float | None:
    """Return None for a learner whose steps cannot be seen, or if entry hides no events."""
    hidden = HiddenEvents.of(fit.sample.risk_sets, fit.sample.last_entry, fit.weight)
    if fit.problem.sweep is None or not len(hidden.events):
        return None
    rule = fit.problem.sweep.plan.rule
    return hidden.bias_kept(rule.shrinkage + rule.penalty, link)


def residual_concerns(columns: RoleColumns, table: Table, cohort: Cohort) -> list[Concern]:
    """Object to an event proxy whose link to entry has been regressed away."""
    coding = columns.event_proxies.coding
    concerns = []
    if cohort.input_entry is None or len(cohort) < _MIN_ROWS:
        return []
    # A residual is uncorrelated on the rows that it was made from, dropped ones included.
    entry = cohort.input_entry if table.rows is None else cohort.input_entry[table.rows]
    for column, levels in zip(coding.columns, coding.levels, strict=True):
        position = find_column("event_proxies", column, table)
        values = table.column(position)[0]
        if levels is not None or len(np.unique(values[:_MIN_ROWS])) < 3:
            continue
        known = np.isfinite(values)
        on_all_rows = _uncorrelated(values[known], entry[known], np.ones(known.sum()))
        kept = values[table.locate(cohort.rows)]
        if on_all_rows or _uncorrelated(kept, cohort.entry, cohort.weight):
            message = (
                f"The event proxy {table.label(position)!r} has no correlation at all with entry, "
                "so it seems to be a residual on entry. That brings back much of the bias, as the "
                "method needs that link. Use the measurement as it was."
            )
            concerns.append(
                Concern(AssumptionWarning, message, Kind.RESIDUAL_PROXY, table.label(position))
            )
    return concerns


def _uncorrelated(first: Floats, second: Floats, weight: Floats) -> bool:
    """Say whether two columns vary, yet have a correlation of zero up to round-off."""
    if np.ptp(second) == 0:
        return False
    a = first - weight @ first / weight.sum()
    b = second - weight @ second / weight.sum()
    largest_possible = np.sqrt((weight @ a**2) * (weight @ b**2))
    return bool(abs(weight @ (a * b)) < 1e-9 * largest_possible)
