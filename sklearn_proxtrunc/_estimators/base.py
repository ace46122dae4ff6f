"""The members that every estimator shares."""

import operator
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from sksurv.functions import StepFunction

from .._core.abilities import Differentiable, require
from .._core.estimands import Estimand, RestrictedMean, question_of
from .._core.fit import Problem
from .._data.cohort import Cohort, read_cohort
from .._data.columns import RoleColumns, read_table
from .._data.outcome import read_numbers
from .._data.roles import find_weights
from .._data.table import Table, check_features, record_features, require_aligned
from .._diagnostics.influence import curve_tail_concerns
from .._diagnostics.table import Diagnostics
from .._storage.stored import Stored
from .._utils.concerns import warn, warns_once
from .._utils.typing import Array, Floats, State
from .._utils.validation import FillsDefaults, check_table_size
from .fitted import NamedFit, furthest_first
from .survival_function import SurvivalFunction


class BaseSurvivalEstimator(Stored, FillsDefaults, BaseEstimator, ABC):
    """An estimator of the event time's distribution in the population before truncation."""

    start_time: float | None
    estimand: Estimand | None
    # This default serves the estimators that have no such setting.
    entry_lag: float = 0
    _uses_columns = True
    _solved_on_demand: tuple[str, ...] = (
        "survival_function_",
        "supported_horizon_",
        "unique_times_",
    )

    @warns_once
    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the estimator.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            Proxies and covariates. Columns with no role are ignored, and it may be
            None if no column has one. An imputer in a pipeline biases the estimates, and this
            method cannot see that one ran. Pass :func:`impute`'s result to an analysis instead.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        sample_weight : str or array-like of shape (n_samples,), default=None
            Sampling weights. Their scale does not matter, and a zero drops the row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        sample_weight = find_weights(sample_weight, X)
        cohort = read_cohort(y, sample_weight)
        table = read_table(X, cohort)
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        problem = self._pose(table, cohort)
        self._fitted, self.diagnostics_ = NamedFit.solve(
            problem, table, self.start_time is not None
        )
        record_features(self, None if X is None else table)
        self._publish(self._fitted.fit, table)
        warn([*cohort.concerns, *self._fitted.concerns])
        return self

    @warns_once
    def estimate(self, estimand: Estimand) -> Any:
        """Estimate a quantity; one fit serves any number of them.

        Parameters
        ----------
        estimand : estimand
            What to estimate, such as :class:`SurvivalProbability` or :class:`Quantile`.

        Returns
        -------
        float or ndarray
            A float if the estimand's argument is a scalar, and otherwise an array.
        """
        check_is_fitted(self)
        question = question_of(estimand)
        values = self._fitted.estimate(estimand)
        by_point = self._fitted.concerns_by_point(question, values)
        own = furthest_first(by_point, question.horizons(values))
        warn(self._fitted.fit.assumption_concerns(question.cause) + own)
        return question.shaped(values)

    @warns_once
    def influence(self, estimand: Estimand) -> Floats:
        """Compute how much each row moves an estimate.

        The root of the sum of squares is the standard error that ``refit=False`` gives. It
        is not available with a censoring model other than Cox's, a Cox bridge or a learner of
        your own.

        Parameters
        ----------
        estimand : estimand
            The quantity. A quantile has no derivative, so it gets that of the survival
            at the quantile, scaled to match the interval found by inverting the curve's.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_points)
            The derivative of the estimate in the logarithm of each row's weight, in the
            order of the rows given to `fit`. It is 0 for rows that were dropped.
        """
        check_is_fitted(self)
        question = question_of(estimand)
        fitted = self._fitted
        influence, inversion = require(fitted.fit, Differentiable).differentiate(estimand)
        values = fitted.estimate(estimand)
        unreliable = curve_tail_concerns(fitted.fit, estimand, influence)
        by_point = list(map(operator.add, fitted.concerns_by_point(question, values), unreliable))
        own = furthest_first(by_point, question.horizons(values))
        warn(fitted.fit.assumption_concerns(question.cause) + own)
        if inversion is not None:
            if np.isinf(values).any():
                raise ValueError(
                    "The curve never reaches the quantile, so it has no influence. Use a lower `q`."
                )
            influence *= inversion.slopes()
        return question.shaped(fitted.sample.enrolled.to_input_order(influence))

    def predict(self, X: Any) -> Floats:
        """Repeat the estimate of the constructor's `estimand` for each row.

        The target is a population quantity, so it is the same for everyone. With
        ``estimand=None`` it is the restricted mean up to `supported_horizon_`.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            Only its length is used; None counts as one row.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_points)
            The estimate.
        """
        n_rows = self._count_rows(X)
        value = self.estimate(self.estimand or RestrictedMean(self.supported_horizon_))
        return np.repeat(np.asarray(value)[None], n_rows, axis=0)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Repeat `survival_function_` for each row.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            Only its length is used; None counts as one row.
        return_array : bool, default=False
            Whether to return the probabilities at `times` instead of functions.
        times : array-like of shape (n_times,), default=None
            Where to tabulate the curve. None is `unique_times_`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            scikit-survival ``StepFunction`` objects, or the probabilities.
        """
        n_rows = self._count_rows(X)
        curve = self.survival_function_
        wanted = self.unique_times_
        if times is not None:
            wanted = read_numbers("times", np.atleast_1d(times)).astype(np.float64)
        if return_array:
            way_out = "Every row has the same curve, so call `survival_function_` instead."
            check_table_size(n_rows, len(wanted), way_out)
            return np.tile(curve(wanted), (n_rows, 1))
        if times is not None:
            wanted = np.unique(wanted)
            curve = StepFunction(wanted, np.atleast_1d(curve(wanted)))
        functions = np.empty(n_rows, dtype=object)
        functions.fill(curve)
        return functions

    @property
    def survival_function_(self) -> StepFunction:
        """The survival curve, which starts at 1 and never rises; computed on first use."""
        check_is_fitted(self)
        return SurvivalFunction(self._fitted)

    @property
    def unique_times_(self) -> Floats:
        """The distinct exit times."""
        check_is_fitted(self)
        return np.unique(self._fitted.sample.cohort.time)

    @property
    def supported_horizon_(self) -> float:
        """The largest horizon that the data support."""
        check_is_fitted(self)
        return self._fitted.fit.supported_horizon()

    @abstractmethod
    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        """Validate the parameters, and do all that does not depend on the weights."""

    def _publish(self, fit: Any, table: Table) -> None:
        """Set the fitted attributes that are particular to a class."""

    def _pose(self, table: Table, cohort: Cohort) -> Problem:
        if self.estimand is not None:
            question_of(self.estimand)
        return self._prepare(table, cohort)

    def _pack(self) -> State:
        state = super()._pack()
        if "_fitted" in state:
            state |= {"_fitted": self._fitted.pack(), "diagnostics_": dict(self.diagnostics_)}
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_fitted" in state:
            self._fitted = NamedFit.unpack(state["_fitted"])
            self.diagnostics_ = Diagnostics(**state["diagnostics_"])

    def _count_rows(self, X: Any) -> int:
        check_is_fitted(self)
        if X is None:
            return 1
        checked = self._uses_columns and hasattr(self, "n_features_in_")
        return (check_features(self, X) if checked else Table(X)).n_rows

    def __dir__(self) -> list[str]:
        # A notebook reads every listed attribute to show an estimator, and these take solving.
        names = set(object.__dir__(self)) - set(self._solved_on_demand)
        return [name for name in names if hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = tags.no_validation = not self._uses_columns
        return tags


class BaseBridgeEstimator(BaseSurvivalEstimator):
    """An estimator that fits a bridge, which can be scored on held-out rows."""

    censoring: Any

    @warns_once
    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Measure how nearly the fitted bridge solves its equation on held-out rows.

        Scores are comparable between bridge learners and their settings. They are not
        comparable between estimator classes, roles, censoring models or start times.
        Each row has a bounded say, so a few extreme ones cannot decide a score.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : structured array or frame
            The outcome.
        sample_weight : str or array-like of shape (n_samples,), default=None
            Sampling weights, or the name of their column in `X`.

        Returns
        -------
        float
            At most 0, and higher is better.
        """
        check_is_fitted(self)
        if X is not None and hasattr(self, "n_features_in_"):
            check_features(self, X)
        sample_weight = find_weights(sample_weight, X)
        cohort = read_cohort(y, sample_weight)
        table = read_table(X, cohort)
        fit = self._fitted.fit
        cohort = cohort.lagged(fit.sample.entry_lag)
        cohort = cohort.take(cohort.reaching(fit.sample.start_time))
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        warn(cohort.concerns)
        return self._score(fit, table, fit.problem.columns.recode(table, cohort), cohort)

    @abstractmethod
    def _score(self, fit: Any, table: Table, columns: RoleColumns, cohort: Cohort) -> float:
        """Score validated rows."""


def fitted_of(estimator: BaseSurvivalEstimator) -> NamedFit:
    """Return what a fitted estimator knows."""
    check_is_fitted(estimator)
    return estimator._fitted
