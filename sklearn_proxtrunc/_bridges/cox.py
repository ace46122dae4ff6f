"""Either bridge from a Cox model: for entry on reversed time, or for the event."""

import functools
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.cohort import Cohort
from .._survival.cox import Evaluation, PartialLikelihood, efron_terms, find_root, hazard_jumps
from .._survival.follow_up import FollowUp
from .._survival.risk_sets import event_risk_sets
from .._utils.concerns import Concern, warn
from .._utils.linalg import whiten
from .._utils.typing import Floats, Positions
from .._utils.validation import check_count
from .base import BaseBridgeRegressor
from .columns import LOG_LIMIT, LogLinearProcess, SweepColumns
from .steps import MaxSteps, entry_steps, step_limit
from .sweeper import Sweeper


class CoxBridgeRegressor(BaseBridgeRegressor):
    """Either bridge from a Cox model, for covariates only: it cannot use proxies.

    For :class:`IPQWEstimator` it gives the weights ``1 / G(t | x)``, where G is the
    distribution function of the entry time, from a Cox model for entry on reversed time.
    For :class:`PEBEstimator` it gives ``S(horizon | x) / S(t | x)``, from a Cox model for
    the event with delayed entry. Both take weights, and handle ties by Efron's method.

    Parameters
    ----------
    max_iter : int, default=50
        The most Newton iterations.
    max_steps : int, "auto" or None, default="auto"
        As in :class:`BridgeProcessRegressor`. The model for the event takes every step.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Log hazard ratios. Positive means later entry, or an earlier event.
    times_ : ndarray of shape (n_steps,)
        The times at which the baseline jumps.
    n_iter_ : int
        The number of iterations taken.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    BridgeProcessRegressor : A bridge that can use proxies.

    Examples
    --------
    The log hazard ratios in this simulated cohort are 0.3 and 0.6.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, scenario="proportional_hazards", random_state=0)
    >>> peb = pt.PEBEstimator(covariates=["z", "u"], bridge=pt.CoxBridgeRegressor())
    >>> peb.fit(cohort.X.assign(u=cohort.latent), cohort.y).bridge_.coef_.round(1)
    array([0.3, 0.6])
    """

    def __init__(self, *, max_iter: int = 50, max_steps: MaxSteps = "auto") -> None:
        self.max_iter = max_iter
        self.max_steps = max_steps

    def _check(self, X: Floats, instruments: Floats) -> int:
        if not np.array_equal(X, instruments):
            raise ValueError(
                "CoxBridgeRegressor cannot use proxies: its `instruments` must equal X. Use it in "
                "IPQWEstimator, or in PEBEstimator with `covariates` only, or else choose "
                "BridgeProcessRegressor or SieveBridgeRegressor."
            )
        return check_count("max_iter", self.max_iter, 1)

    def _report(self, converged: bool, outcome: str, verb: str) -> None:
        message = (
            f"The Cox model for {outcome} did not converge in {self.max_iter} iterations. A "
            f"covariate may decide who {verb} first: remove it, merge rare categories, or raise "
            "max_iter."
        )
        if not converged:
            warn([Concern(ConvergenceWarning, message, "Cox bridge")])

    def _store_hazard(
        self,
        times: Floats,
        centre: Floats,
        cumulative: Floats,
        cohort: Cohort,
        horizon: float | None,
    ) -> None:
        # The process holds the logarithm of a cumulative hazard, which is linear in the columns.
        coef = np.broadcast_to(self.coef_, (len(cumulative), len(self.coef_)))
        with np.errstate(divide="ignore"):
            process = LogLinearProcess(centre, np.log(cumulative), coef)
        self._store(times, process, cohort.tolerance, horizon)

    def _fit_event(self, cohort: Cohort, X: Floats, instruments: Floats, horizon: float) -> None:
        max_iter = self._check(X, instruments)
        risk_sets = event_risk_sets(cohort)
        scores, centre, loadings = whiten(X)
        likelihood = PartialLikelihood(risk_sets, scores, cohort.weight)
        slopes, self.n_iter_, outcome, _ = likelihood.maximise(max_iter=max_iter)
        self._report(outcome != "failure", "the event", "has the event")
        self.coef_ = loadings @ slopes
        self._store_hazard(risk_sets.times, centre, likelihood.baseline(slopes), cohort, horizon)

    def _fit_truncation(
        self, cohort: Cohort, X: Floats, instruments: Floats, follow_up: FollowUp
    ) -> None:
        max_iter = self._check(X, instruments)
        columns = SweepColumns(X, X, whiten=True)
        steps = entry_steps(cohort, step_limit(self.max_steps, len(cohort)))
        sweeper = Sweeper(columns, steps, cohort.weight[:, None], follow_up, np.zeros(1, np.intp))

        counts = np.diff(steps.bounds).astype(np.intp)
        step_of = np.repeat(np.arange(len(counts)), counts)
        rows = steps.marked.astype(np.intp)
        weight = cohort.weight[rows] * follow_up.weights(rows, steps.times[step_of])[:, 0]
        totals = np.bincount(step_of, weight, len(counts)).astype(np.float64)
        observed = weight @ columns.values[rows, : columns.n_regressors]

        jumps = np.zeros(len(counts))
        evaluate = functools.partial(_evaluate, sweeper, counts, totals, observed, jumps)
        regressors = columns.values[:, : columns.n_regressors]
        slopes, self.n_iter_, outcome, _ = find_root(evaluate, regressors, max_iter)
        self._report(outcome != "failure", "entry", "enters")
        evaluate(slopes)  # for the jumps at the root itself
        self.coef_ = columns.loadings @ slopes
        cumulative = np.append(np.cumsum(jumps[::-1])[::-1], 0.0)
        self._store_hazard(steps.times, columns.centre, cumulative, cohort, None)

    def _hazard(self, X: Floats, times: Floats) -> Floats:
        """Return each row's cumulative hazard: from the origin, or back from the last entry."""
        return np.exp(np.minimum(super()._log_value(X, times), LOG_LIMIT))

    def _log_value(self, X: Floats, times: Floats) -> Floats:
        if self._horizon is None:
            return self._hazard(X, times)
        return self._hazard(X, times) - self._hazard(X, np.full(len(X), self._horizon))


def _evaluate(
    sweeper: Sweeper,
    counts: Positions,
    totals: Floats,
    observed: Floats,
    jumps: Floats,
    slopes: Floats,
) -> Evaluation:
    """Evaluate the partial likelihood for entry, and leave the baseline's jumps in `jumps`.

    The censoring weights change at every step, so running sums will not do, and each risk set
    is summed anew. `counts` and `totals` are each step's number and weight of entrants.
    """
    objective = float(observed @ slopes)
    gradient = observed.copy()
    information = np.zeros((len(slopes), len(slopes)))
    for begin, earlier, entering in sweeper.moments(slopes):
        part = slice(begin, begin + len(earlier))
        count = counts[part]
        step, remaining = efron_terms(count)
        weight = (totals[part] / count)[step]
        sums = earlier[step, 0] + remaining[:, None] * entering[step, 0]
        mean = sums[:, 1:] / sums[:, :1]
        rate = weight / sums[:, 0]
        objective -= weight @ np.log(sums[:, 0])
        gradient -= weight @ mean
        information += (
            np.tensordot(np.bincount(step, rate), earlier[:, 1:, 1:], 1)
            + np.tensordot(np.bincount(step, rate * remaining), entering[:, 1:, 1:], 1)
            - (weight * mean.T) @ mean
        )
        jumps[part] = hazard_jumps(earlier[:, 0, 0], entering[:, 0, 0], totals[part])
    return Evaluation(objective, gradient, information)


def hazard_between(learner: CoxBridgeRegressor, X: Floats, start: Any, end: Any) -> Floats:
    """Return each row's fitted hazard between two times, which may be each row's own."""
    until_end = learner._hazard(X, np.full(len(X), end))
    return until_end - learner._hazard(X, np.full(len(X), start))
