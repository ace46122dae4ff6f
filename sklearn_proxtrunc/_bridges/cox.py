"""Inverse probabilities of truncation from a Cox model on reversed time."""

from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._censoring.follow_up import FollowUp
from .._input.cohort import Cohort
from .._utils.concerns import Concern, warn
from .._utils.typing import Floats, Positions
from .._utils.validation import check_count
from .base import BaseBridgeRegressor
from .columns import LOG_LIMIT, LogLinearProcess, SweepColumns
from .steps import MaxSteps, entry_steps, step_limit
from .sweeper import Sweeper

_MAX_MOVE = 1.0  # in whitened units; a longer Newton step can overshoot
_TOLERANCE = 1e-9
_MIN_EARLIER_SHARE = 1e-20


class _Likelihood(NamedTuple):
    gradient: Floats
    information: Floats
    hazard: Floats  # the baseline's jump at each step


class CoxBridgeRegressor(BaseBridgeRegressor):
    """The weights ``1 / G(t | x)`` from a Cox model for entry on reversed time.

    G is the distribution function of the entry time, modelled as
    ``G0(t) ** exp(x @ coef)``. This is the usual model behind :class:`IPQWEstimator`;
    it cannot use proxies. Risk sets carry sampling and censoring weights, and tied
    entries follow Efron's method.

    Parameters
    ----------
    max_iter : int, default=50
        The most Newton iterations.
    max_steps : int, "auto" or None, default="auto"
        As in :class:`BridgeProcessRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Log hazard ratios on reversed time: positive means later entry.
    times_ : ndarray of shape (n_steps,)
        The entry times at which G jumps.
    n_iter_ : int
        The number of iterations taken.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    """

    def __init__(self, *, max_iter: int = 50, max_steps: MaxSteps = "auto") -> None:
        self.max_iter = max_iter
        self.max_steps = max_steps

    def _fit(self, cohort: Cohort, X: Floats, instruments: Floats, follow_up: FollowUp) -> None:
        if not np.array_equal(X, instruments):
            raise ValueError(
                "CoxBridgeRegressor cannot use proxies: its `instruments` must equal X. Use it "
                "in IPQWEstimator, or choose BridgeProcessRegressor or SieveBridgeRegressor."
            )
        max_iter = check_count("max_iter", self.max_iter, 1)
        columns = SweepColumns(X, X, whiten=True)
        steps = entry_steps(cohort, step_limit(self.max_steps, len(cohort)))
        sweeper = Sweeper(columns, steps, cohort.weight[:, None], follow_up, np.zeros(1, np.intp))

        counts = np.diff(steps.bounds).astype(np.intp)
        step_of = np.repeat(np.arange(len(counts)), counts)
        rows = steps.marked.astype(np.intp)
        weight = cohort.weight[rows] * follow_up.weights(rows, steps.times[step_of])[:, 0]
        totals = np.bincount(step_of, weight, len(counts)).astype(np.float64)
        observed = weight @ columns.values[rows, : columns.n_regressors]

        slopes, move, self.n_iter_ = np.zeros(columns.n_regressors), np.inf, 0
        while True:
            fit = _evaluate(sweeper, slopes, counts, totals, observed)
            self.n_iter_ += 1
            update = np.linalg.pinv(fit.information, rcond=1e-10, hermitian=True) @ fit.gradient
            move = float(np.linalg.norm(update))
            if move < _TOLERANCE or self.n_iter_ == max_iter:
                break
            slopes += update * min(1.0, _MAX_MOVE / move)
        if not move < _TOLERANCE:
            message = (
                f"The Cox model for entry did not converge in {max_iter} iterations. A covariate "
                "may decide who enters first: remove it, merge rare categories, or raise max_iter."
            )
            warn([Concern(ConvergenceWarning, message)])

        self.coef_ = columns.loadings @ slopes
        # The process holds the logarithm of -log G, which is linear in the covariates.
        cumulative = np.append(np.cumsum(fit.hazard[::-1])[::-1], 0.0)
        with np.errstate(divide="ignore"):
            coef = np.broadcast_to(self.coef_, (len(cumulative), len(self.coef_)))
            process = LogLinearProcess(columns.centre, np.log(cumulative), coef)
        self._store(steps.times, process, cohort.tolerance)

    def _log_value(self, X: Floats, times: Floats) -> Floats:
        return np.exp(np.minimum(super()._log_value(X, times), LOG_LIMIT))


def _evaluate(
    sweeper: Sweeper, slopes: Floats, counts: Positions, totals: Floats, observed: Floats
) -> _Likelihood:
    """Differentiate the partial likelihood, given each step's number and weight of entrants."""
    gradient, information = observed.copy(), np.zeros((len(slopes), len(slopes)))
    hazard = np.zeros(len(counts))
    for begin, earlier, entering in sweeper.moments(slopes):
        part = slice(begin, begin + len(earlier))
        count = counts[part]
        # Efron: the j-th of d tied entrants faces a share 1 - j / d of the tied group.
        step = np.repeat(np.arange(len(count)), count)
        remaining = (np.cumsum(count)[step] - np.arange(len(step))) / count[step]
        weight = (totals[part] / count)[step]
        sums = earlier[step, 0] + remaining[:, None] * entering[step, 0]
        mean, rate = sums[:, 1:] / sums[:, :1], weight / sums[:, 0]
        gradient -= weight @ mean
        information += (
            np.tensordot(np.bincount(step, rate), earlier[:, 1:, 1:], 1)
            + np.tensordot(np.bincount(step, rate * remaining), entering[:, 1:, 1:], 1)
            - (weight * mean.T) @ mean
        )
        # Kalbfleisch and Prentice's jump: exact without ties, and without covariates.
        share = earlier[:, 0, 0] / (earlier[:, 0, 0] + entering[:, 0, 0])
        jump = -np.log(np.maximum(share, _MIN_EARLIER_SHARE))
        hazard[part] = jump * totals[part] / entering[:, 0, 0]
    return _Likelihood(gradient, information, hazard)
