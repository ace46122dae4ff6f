"""Whether the two kinds of proxy are related enough to reveal the hidden factor."""

from typing import Any

import numpy as np

from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._data.roles import find_column
from .._data.table import Table
from .._utils.concerns import AssumptionWarning, Cause, Concern, WeakProxyWarning
from .._utils.linalg import orthonormalise, standardise
from .._utils.typing import Floats

_MIN_ROWS = 20  # with fewer, a correlation of exactly zero could be chance
_MIN_PROXY_STRENGTH = 10.0  # the usual rule of thumb for a first-stage F statistic


def judge_proxies(columns: RoleColumns, weight: Floats) -> tuple[dict[str, Any], list[Concern]]:
    """Measure the link between the two kinds of proxies, given the covariates.

    The strength is the F statistic of their first canonical correlation, which for
    one truncation proxy is the usual first-stage F.
    """
    truncation, event, covariates = (role.values for role in columns)
    if not truncation.shape[1] and not event.shape[1]:
        return {}, []
    scores = standardise(np.concatenate([covariates, truncation, event], axis=1))[0]
    scores -= weight @ scores / weight.sum()
    covariance = (scores.T * weight) @ scores / weight.sum()
    skip = covariates.shape[1]
    split = covariates.shape[1] + truncation.shape[1]
    # Each kind of proxy is made orthonormal, with the covariates taken out. The largest singular
    # value of the two kinds' covariance is then their first canonical correlation.
    left = orthonormalise(covariance, range(split))[:, skip:]
    right = orthonormalise(covariance, [*range(skip), *range(split, len(covariance))])
    n_left = int(left.any(axis=0).sum())
    n_right = int(right[:, skip:].any(axis=0).sum())
    strength = 0.0
    if n_left and n_right:
        links = left.T @ covariance @ right[:, skip:]
        explained = np.linalg.norm(links, 2 if min(n_left, n_right) > 1 else None) ** 2
        freedom = weight.sum() ** 2 / (weight @ weight) - right.any(axis=0).sum() - 1
        odds = explained / max(1 - explained, 1e-12)
        strength = max(float(odds * freedom / (n_left + n_right - 1)), 0.0)
    if strength >= _MIN_PROXY_STRENGTH:
        return {"proxy_strength": strength}, []
    message = (
        "The truncation proxies and the event proxies are barely related once the covariates are "
        f"accounted for (F = {strength:.1f}; at least {_MIN_PROXY_STRENGTH:g} is wanted), so the "
        "estimate is noisy and keeps the bias from the hidden factor. Choose proxies of both kinds "
        "that reflect the same factor. If there are none, report the envelope that `robustness` "
        "gives, and say that the bias may remain."
    )
    return {"proxy_strength": strength}, [Concern(WeakProxyWarning, message, "weak proxies")]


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
                "so it seems to have been replaced by its residual on entry. That link is the "
                "very signal that the method needs, and removing it brings back much of the "
                "bias. Use the measurement as it was. If it drifts with age, standardise it by "
                "outside age norms, or make it a truncation proxy."
            )
            concerns.append(
                Concern(AssumptionWarning, message, Cause.RESIDUAL_PROXY, table.label(position))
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
