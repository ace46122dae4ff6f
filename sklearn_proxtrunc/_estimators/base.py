"""The members that every estimator shares."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from sksurv.functions import StepFunction

from .._cohort import Cohort, read_cohort
from .._estimands import Estimand, RestrictedMean, check_estimand
from .._exceptions import Concern, warn
from .._features import check_features, record_features
from .._table import Table
from .._typing import Array, Floats
from .diagnostics import collect
from .sample import Fit, Problem


class _SurvivalFunction(StepFunction):
    """A step function that warns, as `estimate` does, past the horizon the data support."""

    def __init__(self, fit: Fit) -> None:
        curve = fit.whole_curve()
        times, levels = np.append(0.0, curve.times), curve.levels[:, 0].copy()
        if times[-1] < fit.last_time:
            times, levels = np.append(times, fit.last_time), np.append(levels, levels[-1])
        super().__init__(times, levels, domain=(0, np.inf if fit.complete else None))
        self._fit = fit

    def __call__(self, x: ArrayLike) -> Any:
        times = np.asarray(x, dtype=np.float64)
        self._fit.check_horizon(times.max())
        # Moved by round-off only, so that 0.3 finds a step at 0.1 + 0.2.
        nudged = np.minimum(times + self._fit.sample.cohort.tolerance, self.x[-1])
        values = super().__call__(nudged)
        warn(self._fit.concerns_at(times.max()))
        return values


class BaseSurvivalEstimator(BaseEstimator, ABC):
    """An estimator of the event time's distribution in the population before truncation."""

    start_time: float | None
    estimand: Estimand | None
    _uses_columns = True

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the estimator.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            Proxies and covariates. Columns with no role are ignored, and it may be
            None if no column has one.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights. Their scale does not matter, and a zero drops the row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        cohort = read_cohort(y, sample_weight)
        self._fit(X, cohort)
        warn([*cohort.concerns, *self._concerns])
        return self

    def estimate(self, estimand: Estimand) -> Any:
        """Estimate a quantity; one fit serves any number of them.

        Parameters
        ----------
        estimand : SurvivalProbability, RestrictedMean, Quantile or Expectation
            What to estimate.

        Returns
        -------
        float or ndarray
            A float if the estimand's argument is a scalar, and otherwise an array.
        """
        check_is_fitted(self)
        values = self._estimate(check_estimand(estimand))
        warn(self._furthest_concerns(estimand, values))
        return estimand._shaped(values)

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

    def predict_survival_function(self, X: Any) -> Array:
        """Repeat `survival_function_` for each row.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            Only its length is used; None counts as one row.

        Returns
        -------
        ndarray of shape (n_samples,)
            scikit-survival ``StepFunction`` objects.
        """
        functions = np.empty(self._count_rows(X), dtype=object)
        functions.fill(self.survival_function_)
        return functions

    @property
    def survival_function_(self) -> StepFunction:
        """The survival curve, which starts at 1 and never rises; computed on first use."""
        check_is_fitted(self)
        return _SurvivalFunction(self._solution)

    @property
    def supported_horizon_(self) -> float:
        """The largest horizon that the data support."""
        check_is_fitted(self)
        return self._solution.supported_horizon()

    @abstractmethod
    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        """Validate the parameters, and do all that does not depend on the weights."""

    def _publish(self, fit: Any, table: Table) -> None:
        """Set the fitted attributes that are particular to a class."""

    def _fit(self, X: Any, cohort: Cohort) -> None:
        """Fit without warning: concerns are kept for the caller to raise."""
        if self.estimand is not None:
            check_estimand(self.estimand)
        table = read_table(X, cohort)
        problem = self._prepare(table, cohort)
        fit = problem.solve(cohort.weight[:, None])
        measured, concerns = fit.diagnose()
        self._problem, self._solution, self._concerns = problem, fit, concerns
        self.diagnostics_ = collect(problem.sample, measured)
        record_features(self, None if X is None else table)
        self._publish(fit, table)

    def _estimate(self, estimand: Estimand) -> Floats:
        values = estimand._evaluate(self._solution)[:, 0]
        if np.isnan(values).any():
            raise ValueError(
                f"{estimand!r} cannot be estimated: nobody with a positive weight had the event "
                "or was followed that far. Ask for an earlier horizon."
            )
        return values

    def _concerns_by_point(self, estimand: Estimand, values: Floats) -> list[list[Concern]]:
        return [self._concerns + self._solution.concerns_at(h) for h in estimand._horizons(values)]

    def _furthest_concerns(self, estimand: Estimand, values: Floats) -> list[Concern]:
        """Speak of one horizon only: the furthest at which something is wrong."""
        horizons = np.unique(estimand._horizons(values))[::-1]
        return next(filter(None, map(self._solution.concerns_at, horizons)), [])

    def _count_rows(self, X: Any) -> int:
        check_is_fitted(self)
        if X is None:
            return 1
        checked = self._uses_columns and hasattr(self, "n_features_in_")
        return (check_features(self, X) if checked else Table(X)).n_rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = tags.no_validation = not self._uses_columns
        return tags


def read_table(X: Any, cohort: Cohort) -> Table:
    """Read the columns that go with an outcome; None is a table without any."""
    table = Table(np.empty((cohort.n_input, 0)) if X is None else X)
    cohort.check_length(table.n_rows)
    return table
