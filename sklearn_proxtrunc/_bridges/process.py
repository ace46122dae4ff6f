"""The paper's log-linear bridge."""

from abc import abstractmethod

import numpy as np

from .._censoring.follow_up import FollowUp
from .._checks import check_number, check_option
from .._cohort import Cohort
from .._kernels.step import Rule
from .._typing import Floats
from .base import BaseBridgeRegressor
from .design import LOG_LIMIT, Design
from .schedule import MaxSteps, entry_steps, step_limit
from .sweeper import Sweeper

_PUBLISHED_LOG_LIMIT = float(np.log(1e7))


class BridgeProblem:
    """All of a bridge fit that does not depend on the weights."""

    def __init__(
        self, cohort: Cohort, X: Floats, instruments: Floats, rule: Rule, max_steps: MaxSteps
    ) -> None:
        limit = step_limit(max_steps, len(cohort))
        self.rule, self.tolerance = rule, cohort.tolerance
        self.log_limit = _PUBLISHED_LOG_LIMIT if rule.published else LOG_LIMIT
        self.design = Design(X, instruments, whiten=not rule.published)
        self.steps = entry_steps(cohort, len(cohort) if rule.published else limit)
        entries, bounds = cohort.entry[self.steps.marked], self.steps.bounds
        self._on_grid = bool((entries[bounds[:-1]] < entries[bounds[1:] - 1]).any())

    def solve(self, weights: Floats, follow_up: FollowUp) -> Sweeper:
        """Sweep back from the last entry, for each column of `weights`."""
        anchors = np.full(weights.shape[1], len(self.steps.times))
        follow_up = follow_up.coarsen() if self._on_grid else follow_up
        sweeper = Sweeper(self.design, self.steps, weights, follow_up, anchors)
        sweeper.backward(self.rule)
        return sweeper


class BaseProcessRegressor(BaseBridgeRegressor):
    """A learner that one sweep fits, and that can therefore take a batch of weights."""

    @abstractmethod
    def _prepare(self, cohort: Cohort, X: Floats, instruments: Floats) -> BridgeProblem:
        """Validate the parameters and lay out the sweep."""

    def _fit(self, cohort: Cohort, X: Floats, instruments: Floats, follow_up: FollowUp) -> None:
        problem = self._prepare(cohort, X, instruments)
        self._adopt(problem, problem.solve(cohort.weight[:, None], follow_up).path)

    def _adopt(self, problem: BridgeProblem, path: Floats) -> None:
        """Become the fit that a sweep for one weight vector holds."""
        process = problem.design.process(path)
        self._store(problem.steps.times, process, problem.tolerance)
        self._log_limit = problem.log_limit
        self.coef_ = process.coef[:-1]
        self.intercept_ = process.intercept[:-1] - self.coef_ @ process.centre

    def _predict(self, X: Floats, times: Floats) -> Floats:
        return np.exp(np.clip(self._log_value(X, times), -self._log_limit, self._log_limit))


class BridgeProcessRegressor(BaseProcessRegressor):
    """The log-linear bridge ``b(t, x) = exp{(1, x) B(t)}`` of Wang, Ying and Xu.

    Parameters
    ----------
    method : {"stable", "published"}, default="stable"
        ``"published"`` is the paper's recursion to the digit. ``"stable"`` solves the
        same equation, but is free of units, regularised, and exact under tied entries.
    shrinkage : float, default=4.0
        Fuller's constant. Each stable step moves its instruments towards the regressors
        by `shrinkage` over the risk set's effective size.
    max_steps : int, "auto" or None, default="auto"
        The most steps to take. ``"auto"`` takes every step for up to 10,000 rows, and a
        grid of at most 1,024 beyond (512 beyond 500,000 rows). None, and the published
        method, take every step.

    Attributes
    ----------
    times_ : ndarray of shape (n_steps,)
        The entry times at which B(t) jumps.
    intercept_ : ndarray of shape (n_steps,)
        The first component of B(t) at those times.
    coef_ : ndarray of shape (n_steps, n_features)
        The other components, in the units of ``X``. B(t) is left-continuous, and is 0
        after the last step.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from sklearn_proxtrunc import BridgeProcessRegressor
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> cohort = make_cohort(300, random_state=0)
    >>> X, instruments = cohort.X[["w1", "z"]], cohort.X[["w2", "z"]]
    >>> bridge = BridgeProcessRegressor().fit(X, cohort.y, instruments=instruments)
    >>> bridge.predict(X[:2], times=2.5)
    array([1., 1.])
    """

    def __init__(
        self, *, method: str = "stable", shrinkage: float = 4.0, max_steps: MaxSteps = "auto"
    ) -> None:
        self.method = method
        self.shrinkage = shrinkage
        self.max_steps = max_steps

    def _prepare(self, cohort: Cohort, X: Floats, instruments: Floats) -> BridgeProblem:
        check_option("method", self.method, ["stable", "published"])
        rule = Rule(check_number("shrinkage", self.shrinkage), published=self.method == "published")
        return BridgeProblem(cohort, X, instruments, rule, self.max_steps)
