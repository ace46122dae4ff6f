"""The share of the bias that a bridge's penalty keeps, and the ceiling that holds it down.

docs/methods.md has this under "The ceiling on the penalty".
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._data.cohort import Cohort
from .._survival.risk_sets import RiskSets, event_risk_sets
from .._utils.linalg import divide_or_zero, orthonormalise, standardise
from .._utils.typing import Floats
from .columns import match_columns

_MAX_BIAS_KEPT = 0.1
_LEAST_RIDGE = 5.0  # the default, which stays as it is where there are no proxies
# Many covariates fit a risk set's noise, and with no penalty the correction then overshoots.
_LEAST_PER_COVARIATE = 0.5
# Each further proxy is fitted to a risk set's noise, which in simulations pulled as hard as this
# much `shrinkage` does.
_PULL_OF_A_PROXY = 0.5


class ProxyLink(NamedTuple):
    """How closely the two kinds of proxy are related, given the covariates."""

    strength: float  # the F statistic of their first canonical correlation
    explained: float  # that correlation's square, less what chance alone would give
    n_extra: int  # the proxies beyond one of each kind


_OWN_INSTRUMENT = ProxyLink(np.inf, 1.0, 0)  # as a covariate is


def measure_link(first: Floats, second: Floats, covariates: Floats, weight: Floats) -> ProxyLink:
    """Relate two kinds of proxy."""
    scores = standardise(np.concatenate([covariates, first, second], axis=1))[0]
    scores -= weight @ scores / weight.sum()
    covariance = (scores.T * weight) @ scores / weight.sum()
    skip = covariates.shape[1]
    split = covariates.shape[1] + first.shape[1]

    # Each kind of proxy is made orthonormal, with the covariates taken out. The largest singular
    # value of the two kinds' covariance is then their first canonical correlation.
    left = orthonormalise(covariance, range(split))[:, skip:]
    right = orthonormalise(covariance, [*range(skip), *range(split, len(covariance))])
    n_left = int(left.any(axis=0).sum())
    n_right = int(right[:, skip:].any(axis=0).sum())
    freedom = weight.sum() ** 2 / (weight @ weight) - right.any(axis=0).sum() - 1
    if not n_left or not n_right or freedom <= 0:
        return ProxyLink(0.0, 0.0, 0)

    links = left.T @ covariance @ right[:, skip:]
    explained = np.linalg.norm(links, 2 if min(n_left, n_right) > 1 else None) ** 2
    odds = explained / max(1 - explained, 1e-12)
    n_fitted = n_left + n_right - 1
    beyond_chance = explained - (1 - explained) * n_fitted / freedom
    return ProxyLink(
        strength=float(odds * freedom / n_fitted),
        explained=float(np.clip(beyond_chance, 0, 1)),
        n_extra=n_fitted - 1,
    )


class HiddenEvents(NamedTuple):
    """The events up to the last entry, which are those that truncation hides in other people."""

    at_risk: Floats
    events: Floats

    @classmethod
    def of(cls, risk_sets: RiskSets, last_entry: float, weight: Floats) -> "HiddenEvents":
        """Tally them under some weights."""
        hidden = risk_sets.times <= last_entry
        survivors, events = (tally[hidden, 0] for tally in risk_sets.tally(weight[:, None]))
        return cls(survivors + events, events)

    def bias_kept(self, penalty: float, link: ProxyLink) -> float:
        """Foretell the share of the bias that stays, given `shrinkage` plus `alpha`."""
        pull = penalty + _PULL_OF_A_PROXY * link.n_extra
        hold = self.at_risk * link.explained
        removed = divide_or_zero(hold, hold + pull)
        return float(1 - np.average(removed, weights=self.events))

    def ceiling(self, penalty: float, link: ProxyLink, least: float) -> float:
        """Lower a penalty until it keeps little of the bias, but not below the `least`."""

        def excess(trial: float) -> float:
            return self.bias_kept(trial, link) - _MAX_BIAS_KEPT

        if penalty <= least or not len(self.events) or excess(penalty) <= 0:
            return penalty
        if excess(least) >= 0:
            return least
        # On the log scale the search ends soon, however large a penalty was asked for.
        root = brentq(lambda log: excess(np.exp(log)), np.log(least), np.log(penalty))
        return float(np.exp(root))


class Penalty(NamedTuple):
    """What steadies each step of a bridge, in subjects."""

    shrinkage: float
    alpha: float


def limit_penalty(
    most: Penalty, least: float, cohort: Cohort, X: Floats, instruments: Floats
) -> Penalty:
    """Take a learner's settings as upper limits; their sum is not lowered past the `least`.

    The weights have no part in this, so that a replicate of the bootstrap equals a plain fit.
    """
    ones = np.ones(len(cohort))
    hidden = HiddenEvents.of(event_risk_sets(cohort), cohort.entry[-1], ones)
    in_regressors, in_instruments = match_columns(X, instruments)
    proxies = np.delete(X, in_regressors, axis=1)
    if not proxies.shape[1]:
        # Fuller's constant then does nothing, but the ridge still keeps the covariates' bias.
        return most._replace(alpha=hidden.ceiling(most.alpha, _OWN_INSTRUMENT, _LEAST_RIDGE))

    others = np.delete(instruments, in_instruments, axis=1)
    link = measure_link(proxies, others, X[:, in_regressors], ones)
    least = max(least, _LEAST_PER_COVARIATE * len(in_regressors))
    total = hidden.ceiling(sum(most), link, least)
    if total == sum(most):
        return most
    # The ridge goes first, since it is Fuller's constant that keeps a step's variance finite.
    shrinkage = min(most.shrinkage, total)
    return Penalty(shrinkage, total - shrinkage)
