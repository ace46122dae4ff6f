"""Whether the two kinds of proxy are related enough to reveal the hidden factor."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._bridges.sieve import SieveBridgeRegressor
from .._core.fit import Fit
from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._data.roles import find_column
from .._data.table import Table
from .._utils.concerns import AssumptionWarning, Cause, Concern, WeakProxyWarning
from .._utils.linalg import divide_or_zero, orthonormalise, standardise
from .._utils.typing import Floats
from .._utils.validation import join_words, round_up

_MIN_ROWS = 20  # with fewer, a correlation of exactly zero could be chance
_MIN_PROXY_STRENGTH = 10.0  # the usual rule of thumb for a first-stage F statistic
_MAX_BIAS_KEPT = 0.25
# Each further proxy is fitted to a risk set's noise, which in simulations pulled as hard as this
# much `shrinkage` does.
_PULL_OF_A_PROXY = 0.5
_WORTHWHILE_GAIN = 0.05  # in the share of the bias
_BETTER_PROXIES = "Choose proxies of both kinds that reflect the same factor."


class _ProxyLink(NamedTuple):
    """How closely the two kinds of proxy are related, given the covariates."""

    strength: float  # the F statistic of their first canonical correlation
    explained: float  # that correlation's square, less what chance alone would give
    n_extra: int  # the proxies beyond one of each kind


def _measure_link(columns: RoleColumns, weight: Floats) -> _ProxyLink:
    truncation, event, covariates = (role.values for role in columns)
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
    freedom = weight.sum() ** 2 / (weight @ weight) - right.any(axis=0).sum() - 1
    if not n_left or not n_right or freedom <= 0:
        return _ProxyLink(0.0, 0.0, 0)

    links = left.T @ covariance @ right[:, skip:]
    explained = np.linalg.norm(links, 2 if min(n_left, n_right) > 1 else None) ** 2
    odds = explained / max(1 - explained, 1e-12)
    n_fitted = n_left + n_right - 1
    beyond_chance = explained - (1 - explained) * n_fitted / freedom
    return _ProxyLink(
        strength=float(odds * freedom / n_fitted),
        explained=float(np.clip(beyond_chance, 0, 1)),
        n_extra=n_fitted - 1,
    )


class _Pull(NamedTuple):
    """What draws a bridge towards treating its proxies as covariates, and what holds it back.

    docs/methods.md has this under "The bias that is kept".
    """

    shrinkage: float
    alpha: float
    link: _ProxyLink
    at_risk: Floats  # at each event up to the last entry, which are those that truncation hides
    events: Floats

    def bias_kept(self, growth: float = 1.0) -> float:
        """Foretell the share of the bias that stays, in a cohort of `growth` times the size."""
        pull = self.shrinkage + self.alpha + _PULL_OF_A_PROXY * self.link.n_extra
        hold = growth * self.at_risk * self.link.explained
        removed = divide_or_zero(hold, hold + pull)
        return float(1 - np.average(removed, weights=self.events))


def _find_pull(fit: Fit, link: _ProxyLink) -> _Pull | None:
    """Return None for a learner whose steps cannot be seen, or if entry hides no events."""
    sample = fit.sample
    hidden = sample.risk_sets.times <= sample.last_entry
    if fit.problem.sweep is None or not hidden.any():
        return None
    survivors, events = (tally[hidden, 0] for tally in sample.risk_sets.tally(fit.weights))
    rule = fit.problem.sweep.plan.rule
    shrinkage = 0.0 if rule.published else rule.shrinkage
    return _Pull(shrinkage, rule.penalty, link, survivors + events, events)


def judge_proxies(fit: Fit) -> tuple[dict[str, Any], list[Concern]]:
    """Measure the link between the two kinds of proxy, and the bias that it leaves."""
    if not fit.problem.columns.has_proxies:
        return {}, []
    link = _measure_link(fit.problem.columns, fit.weight)
    pull = _find_pull(fit, link)
    kept = None if pull is None else pull.bias_kept()
    measured = {
        "proxy_strength": link.strength,
        "proxy_correlation": math.sqrt(link.explained),
        "bias_kept": kept,
    }
    keeps_bias = kept is not None and kept > _MAX_BIAS_KEPT
    if link.strength < _MIN_PROXY_STRENGTH:
        found = (
            "The truncation proxies and the event proxies are barely related once the covariates "
            f"are accounted for (F = {link.strength:.1f}; at least {_MIN_PROXY_STRENGTH:g} is "
            "wanted)."
        )
    elif keeps_bias:
        found = (
            "The proxies are too weakly related for this bridge and this cohort (correlation "
            f"{measured['proxy_correlation']:.2f} given the covariates, F = {link.strength:.1f})."
        )
    else:
        return measured, []

    remedies = [_BETTER_PROXIES]
    if pull is not None and keeps_bias:
        found += (
            f" The estimate keeps about {kept:.0%} of the bias from the hidden factor, "
            "which its interval does not show."
        )
        remedies = _remedies(pull, len(fit.weights))
    rival = (
        "EntryCoxEstimator, with all these columns as covariates, needs no proxies, and the "
        "envelope that `robustness` gives takes it in."
    )
    message = " ".join([found, *remedies, rival])
    return measured, [Concern(WeakProxyWarning, message, "weak proxies")]


def _remedies(pull: _Pull, n_subjects: int) -> list[str]:
    """List the changes that would help these proxies, with what each would leave."""
    default = SieveBridgeRegressor()
    eased = pull._replace(
        shrinkage=min(pull.shrinkage, default.shrinkage), alpha=min(pull.alpha, default.alpha)
    )
    if eased.bias_kept() > _MAX_BIAS_KEPT:
        eased = eased._replace(alpha=0.0)
    remedies = []
    if eased.bias_kept() < pull.bias_kept() - _WORTHWHILE_GAIN:
        settings = [
            f"{name}={getattr(eased, name):g}"
            for name in ("alpha", "shrinkage")
            if getattr(eased, name) < getattr(pull, name)
        ]
        remedies.append(
            f"A bridge with {join_words(settings)} is noisier, and would keep "
            f"{eased.bias_kept():.0%}."
        )

    one_of_each = pull._replace(link=pull.link._replace(n_extra=0))
    if one_of_each.bias_kept() < pull.bias_kept() - _WORTHWHILE_GAIN:
        remedies.append("Use fewer columns: drop the proxies that are unrelated to the other kind.")

    # A correlation that chance could have given says little of the size that is needed.
    if pull.link.explained * n_subjects < _MIN_PROXY_STRENGTH:
        return [*remedies, _BETTER_PROXIES]
    # The size hangs on the correlation, so that is taken one standard error lower to be safe.
    cautious = (math.sqrt(pull.link.explained) - 1 / math.sqrt(n_subjects)) ** 2
    pull = pull._replace(link=pull.link._replace(explained=cautious))
    log_growth = brentq(lambda log: pull.bias_kept(math.exp(log)) - _MAX_BIAS_KEPT, 0, 100)
    needed = round_up(n_subjects * math.exp(log_growth), n_digits=2)
    return [*remedies, f"As it is, it needs about {needed:,.0f} subjects."]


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
