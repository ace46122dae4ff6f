"""The paper's log-linear bridge."""

from abc import abstractmethod

import numpy as np

from .._data.cohort import Cohort
from .._kernels.step import StepRule
from .._survival.follow_up import FollowUp
from .._utils.typing import Floats, State
from .._utils.validation import check_number, check_option
from .base import BaseBridgeRegressor
from .equations import EventSweep, SweepPlan, TruncationSweep
from .penalty import Penalty, limit_penalty
from .steps import MaxSteps
from .sweeper import Sweeper

_LEAST_SHRINKAGE = 4.0  # the ceiling leaves the default alone, so that it stays one fixed model


class BaseProcessRegressor(BaseBridgeRegressor):
    """A learner that one sweep fits, and that can therefore take a batch of weights."""

    max_steps: MaxSteps
    _names: list[str] | None = None  # of the columns of X
    _penalty: Penalty  # the values that its fit uses
    _settled: tuple[float, float] | None = None  # those that a stored estimator's fits must use

    @abstractmethod
    def _limit_penalty(self, cohort: Cohort, X: Floats, instruments: Floats) -> Penalty:
        """Validate the parameters that govern a step, and put the ceiling on them."""

    def _rule(self) -> StepRule:
        return StepRule(*self._penalty)

    def _learn_basis(self, cohort: Cohort, X: Floats, instruments: Floats) -> None:
        """Learn any expansion of the columns; the weights have no part in it."""

    def _start(self, cohort: Cohort, X: Floats, instruments: Floats) -> None:
        """Begin a new fit."""
        if self._settled is None:
            self._penalty = self._limit_penalty(cohort, X, instruments)
        else:
            self._penalty = Penalty(*self._settled)
        self._learn_basis(cohort, X, instruments)

    def _expand(self, X: Floats, instruments: Floats) -> tuple[Floats, Floats] | None:
        """Return the regressors and the instruments, or None if they cannot be rebuilt."""
        return X, instruments

    def _plan(self, X: Floats, instruments: Floats) -> SweepPlan | None:
        rule = self._rule()
        sides = self._expand(X, instruments)
        if sides is None:
            return None
        return SweepPlan(*sides, rule, self.max_steps, expanded=hasattr(self, "basis_"))

    def _fresh_plan(self, cohort: Cohort, X: Floats, instruments: Floats) -> SweepPlan:
        self._start(cohort, X, instruments)
        plan = self._plan(X, instruments)
        assert plan is not None
        return plan

    def _fit_truncation(
        self, cohort: Cohort, X: Floats, instruments: Floats, follow_up: FollowUp
    ) -> None:
        sweep = TruncationSweep(cohort, self._fresh_plan(cohort, X, instruments))
        self._adopt(sweep, sweep.solve(cohort.weight[:, None], follow_up), None)

    def _fit_event(self, cohort: Cohort, X: Floats, instruments: Floats, horizon: float) -> None:
        sweep = EventSweep(cohort, self._fresh_plan(cohort, X, instruments))
        self._adopt(sweep, sweep.solve_whole(cohort.weight[:, None], horizon), horizon)

    def _adopt(
        self, sweep: TruncationSweep | EventSweep, sweeper: Sweeper, horizon: float | None
    ) -> None:
        """Become the fit that a sweep for one weight vector holds."""
        process = sweep.columns.process(sweeper.path)
        self._store(sweeper.steps.times, process, sweep.tolerance, horizon)
        self._log_limit = sweep.log_limit
        self.shrinkage_ = self._penalty.shrinkage
        # At a step's own time, b has the value from before it and k the value from after it.
        at_steps = slice(-1) if horizon is None else slice(1, None)
        self.coef_ = process.coef[at_steps]
        self.intercept_ = process.intercept[at_steps] - self.coef_ @ process.centre

    def _predict(self, X: Floats, times: Floats) -> Floats:
        return np.exp(np.clip(self._log_value(X, times), -self._log_limit, self._log_limit))

    def _pack(self) -> State:
        state = super()._pack()
        if "_penalty" in state:
            state["_penalty"] = tuple(self._penalty)
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_penalty" in state:
            self._penalty = Penalty(*state["_penalty"])


class BridgeProcessRegressor(BaseProcessRegressor):
    """The log-linear bridge ``b(t, x) = exp{(1, x) B(t)}`` of Wang, Ying and Xu.

    Parameters
    ----------
    method : {"stable", "published"}, default="stable"
        ``"published"`` is the paper's recursion to the digit. ``"stable"`` solves the
        same equation, but is free of units, regularised, and exact under tied entries.
        Only the stable method solves the event bridge.
    shrinkage : float, default=4.0
        Fuller's constant. Each stable step moves its instruments towards the regressors
        by `shrinkage` over the risk set's effective size. A value above 4 is an upper limit, and
        is lowered where it would keep over a tenth of the bias.
    max_steps : int, "auto" or None, default="auto"
        The most steps to take. ``"auto"`` takes every step for up to about 2,000 rows, and
        beyond that a grid, which has 512 steps from 6,000 rows on. None, and the published
        method, take every step.

    Attributes
    ----------
    shrinkage_ : float
        The value that was used.
    times_ : ndarray of shape (n_steps,)
        The times at which B(t) jumps: entry times, or event times given a `horizon`.
    intercept_ : ndarray of shape (n_steps,)
        The first component of B(t) at those times.
    coef_ : ndarray of shape (n_steps, n_features)
        The other components, in the units of ``X``. B(t) is 0 after the last entry
        for the truncation bridge, and at the horizon for the event bridge.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    SieveBridgeRegressor : The default, which is the same on a flexible basis.
    plot_bridge : A figure of B(t).

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` give the model and the published method.

    Examples
    --------
    Someone with an early event stands for several who never entered. After the last entry,
    at 2, everyone stands for themselves.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> X, instruments = cohort.X[["w1", "z"]], cohort.X[["w2", "z"]]
    >>> bridge = pt.BridgeProcessRegressor().fit(X, cohort.y, instruments=instruments)
    >>> bridge.predict(X.iloc[[0, 0, 0]], times=[0.1, 1, 2.5]).round(1)
    array([15.5,  3.6,  1. ])
    """

    def __init__(
        self, *, method: str = "stable", shrinkage: float = 4.0, max_steps: MaxSteps = "auto"
    ) -> None:
        self.method = method
        self.shrinkage = shrinkage
        self.max_steps = max_steps

    def _limit_penalty(self, cohort: Cohort, X: Floats, instruments: Floats) -> Penalty:
        check_option("method", self.method, ["stable", "published"])
        shrinkage = check_number("shrinkage", self.shrinkage)
        if self.method == "published":
            return Penalty(0.0, 0.0)
        return limit_penalty(Penalty(shrinkage, 0.0), _LEAST_SHRINKAGE, cohort, X, instruments)

    def _rule(self) -> StepRule:
        return super()._rule()._replace(published=self.method == "published")
