"""What the regressors share: an estimator that corrects them, and a curve for each person."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.coding import Coding, column_name
from .._data.outcome import read_numbers, round_off
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import PLEstimator
from .._estimators.unwrap import require_ours, without_rows
from .._inference.fitting import fit_everyone
from .._inference.request import Request
from .._storage.stored import Stored
from .._utils.typing import Array, Floats, State
from .._utils.validation import FillsDefaults


class BaseCurveRegressor(Stored, FillsDefaults, MetaEstimatorMixin, BaseEstimator, ABC):
    """A model of each person's hazard in the population before truncation."""

    estimator: Any
    horizon_: float
    unique_times_: Floats
    _cause: Hashable = None

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's survival curve, from the estimator's `start_time` to `horizon_`.

        A curve is for someone at that start. For someone who is known to be event-free at a later
        time, divide it by its value then. For a model of one `cause`, it is exp(-H) for that
        cause's hazard H, and one less it is not that cause's risk.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only the predictors are read.
        return_array : bool, default=False
            Whether to return the probabilities at `times` instead of functions.
        times : array-like of shape (n_times,), default=None
            Where to tabulate the curves. None is `unique_times_`, which in a large cohort makes a
            very large array.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            scikit-survival ``StepFunction`` objects, or the probabilities.
        """
        return self._predict_curves(X, return_array, times, as_survival=True)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's cumulative hazard, from the estimator's `start_time` to `horizon_`.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only the model's own are read.
        return_array : bool, default=False
            Whether to return the values at `times` instead of functions.
        times : array-like of shape (n_times,), default=None
            As in :meth:`predict_survival_function`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            scikit-survival ``StepFunction`` objects, or the values.
        """
        return self._predict_curves(X, return_array, times, as_survival=False)

    @abstractmethod
    def _predict_curves(
        self, X: Any, return_array: bool, times: ArrayLike | None, *, as_survival: bool
    ) -> Array:
        """Return the survival curves, or else the cumulative hazards."""

    @abstractmethod
    def _predictor_coding(self) -> Coding:
        """Say which columns the fitted model reads."""

    def _read_times(self, times: ArrayLike | None) -> Floats:
        if times is None:
            return self.unique_times_
        wanted = read_numbers("times", np.atleast_1d(times)).astype(np.float64)
        tolerance = round_off(self.unique_times_)
        if not len(wanted) or wanted.max() > self.horizon_ + tolerance:
            raise ValueError(
                f"`times` must hold at least one time, and none past {self.horizon_:.15g}, which "
                "is as far as the hazard was modelled."
            )
        return wanted

    def _fit_estimator(self, request: Request) -> NamedFit:
        estimator = PLEstimator() if self.estimator is None else self.estimator
        name = type(self).__name__
        require_ours(estimator, name)
        fitted = fit_everyone(request, estimator)
        if fitted.table is request.table:
            return fitted
        advice = f"Put them in front: make_pipeline(transformer, {name}(estimator))."
        if request.imputations is not None:
            advice = (
                "Fit the transformer to imputations[0], and pass "
                "Imputations(map(transformer.transform, imputations)) with the estimator alone."
            )
        raise TypeError(
            f"`estimator` holds transformers, so the predictors' units would be unclear. {advice}"
        )

    def _pack(self) -> State:
        # The user may have fitted a parameter before, and a model must be safe to share.
        parameters = self.get_params(deep=False)
        models = {
            name: parameters[name] for name in ("estimator", "regressor") if name in parameters
        }
        return super()._pack() | {name: without_rows(one) for name, one in models.items()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags


def predictors_of(model: BaseCurveRegressor) -> list[str]:
    """Name the columns from which a fitted model predicts the event of any cause."""
    check_is_fitted(model)
    if model._cause is not None:
        raise ValueError(
            "A model of one cause's hazard does not predict that cause's risk, so it cannot be "
            "scored. Fit it with no `cause`, to predict an event of any cause."
        )
    return list(map(column_name, model._predictor_coding().columns))
