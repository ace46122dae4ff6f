"""What the regressors share: an estimator that corrects them, and a curve for each person."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from sksurv.functions import StepFunction

from .._core.sample import Sample
from .._data.outcome import read_numbers, round_off
from .._data.table import Table, check_features, require_aligned
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import PLEstimator
from .._estimators.unwrap import require_ours, without_rows
from .._imputation.imputations import Imputations
from .._inference.fitting import fit_everyone
from .._inference.request import Request
from .._storage.stored import Stored
from .._utils.typing import Array, Floats, State
from .._utils.validation import FillsDefaults, check_table_size, describe_rows
from .reach import earliest_time


class BaseCurveRegressor(Stored, FillsDefaults, MetaEstimatorMixin, BaseEstimator, ABC):
    """A model of each person's hazard in the population before truncation."""

    estimator: Any
    horizon_: float
    n_features_in_: int
    unique_times_: Floats
    _cause: Hashable
    _start: float  # curves are for those who are event-free until then
    _earliest: float  # that may be asked about

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        conditional_after: ArrayLike | None = None,
    ) -> Array:
        """Predict each row's survival curve, up to `horizon_`.

        A curve is for someone at the estimator's start, unless `conditional_after` gives a later
        time. For a Cox model of one `cause`, it is exp(-H) for that cause's hazard H, and one less
        it is not that cause's risk.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            A frame with the predictors, or an array with the same columns as in `fit`.
        return_array : bool, default=False
            Whether to return the probabilities at `times` instead of functions.
        times : array-like of shape (n_times,), default=None
            Where to tabulate the curves. None is `unique_times_`, which in a large cohort makes a
            very large array; that has NaN where a stratum's follow-up has ended.
        conditional_after : float or array-like of shape (n_samples,), default=None
            The time until which each person is known to be event-free, such as their age today.
            `times` then count from there, and are required.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            scikit-survival ``StepFunction`` objects, or the probabilities.
        """
        return self._predict(X, return_array, times, conditional_after, as_survival=True)

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        conditional_after: ArrayLike | None = None,
    ) -> Array:
        """Predict each row's cumulative hazard, up to `horizon_`.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            A frame with the predictors, or an array with the same columns as in `fit`.
        return_array : bool, default=False
            Whether to return the values at `times` instead of functions.
        times : array-like of shape (n_times,), default=None
            As in :meth:`predict_survival_function`.
        conditional_after : float or array-like of shape (n_samples,), default=None
            As in :meth:`predict_survival_function`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            scikit-survival ``StepFunction`` objects, or the values.
        """
        return self._predict(X, return_array, times, conditional_after, as_survival=False)

    def _predict(
        self,
        X: Any,
        return_array: bool,
        times: ArrayLike | None,
        conditional_after: ArrayLike | None,
        *,
        as_survival: bool,
    ) -> Array:
        check_is_fitted(self)
        if conditional_after is None:
            return self._predict_curves(X, return_array, times, as_survival=as_survival)
        lengths = read_lengths(times)
        if not return_array:
            lengths = np.unique(lengths)
        hazards = self._hazards_between(X, *self._read_spans(X, lengths, conditional_after))
        values = np.exp(-hazards) if as_survival else hazards
        if return_array:
            return values
        curves = (StepFunction(lengths, own, domain=(None, None)) for own in values)
        return np.fromiter(curves, dtype=object, count=len(values))

    @abstractmethod
    def _predict_curves(
        self, X: Any, return_array: bool, times: ArrayLike | None, *, as_survival: bool
    ) -> Array:
        """Return the survival curves from the start, or else the cumulative hazards."""

    @abstractmethod
    def _hazards_between(self, X: Any, starts: Floats, ends: Floats) -> Floats:
        """Return the hazard that passes after a column of `starts`, up to each of the `ends`."""

    def _read_tables(self, X: Any) -> list[Table]:
        """Read a table, or each imputation. A frame needs only the columns that the model reads."""
        check_is_fitted(self)
        frames = X if isinstance(X, Imputations) else [X]
        tables = list(map(Table, frames))
        if not hasattr(self, "feature_names_in_") or tables[0].names is None:
            check_features(self, frames[0])
        return tables

    def _note_reach(self, sample: Sample, horizon: float) -> None:
        self._start = sample.origin
        self._earliest = earliest_time(sample)
        self.horizon_ = horizon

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
        if wanted.min() < self._earliest - tolerance:
            raise ValueError(
                f"The time {wanted.min():g} is before the model's start, which is {self._start:g}. "
                "Give `times` on the outcome's own clock. For lengths of time from each person's "
                "own age, pass those ages as `conditional_after`."
            )
        return wanted

    def _read_spans(self, X: Any, lengths: Floats, after: ArrayLike) -> tuple[Floats, Floats]:
        """Return a column of each row's start, and its ends. A lone row stands for all."""
        first = X[0] if isinstance(X, Imputations) else X
        n_rows = Table(first).n_rows
        check_table_size(n_rows, len(lengths), "Pass fewer `times`.")
        require_aligned({"X": first, "conditional_after": after})
        is_one = np.ndim(after) == 0
        starts = read_numbers("conditional_after", np.atleast_1d(after) if is_one else after)
        if not is_one and len(starts) != n_rows:
            raise ValueError(
                f"`conditional_after` has {len(starts):,} values, and X has {n_rows:,} rows. Give "
                "one time, or one for each row."
            )
        tolerance = round_off(self.unique_times_)
        is_early = np.broadcast_to(starts < self._earliest - tolerance, n_rows)
        if is_early.any():
            raise ValueError(
                f"The model starts at time {self._start:g}, after the person's own time in "
                f"{describe_rows(is_early)}. Leave those rows out, or fit it to follow-up that "
                "starts as early."
            )
        is_late = np.broadcast_to(starts + lengths.max() > self.horizon_ + tolerance, n_rows)
        if is_late.any():
            raise ValueError(
                f"The hazard was modelled up to time {self.horizon_:.15g}, and {lengths.max():g} "
                f"after the person's own time is past that in {describe_rows(is_late)}. Ask for "
                "shorter `times`, which count from there, or leave those rows out."
            )
        column = starts.astype(np.float64)[:, None]
        return column, column + lengths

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


def read_lengths(times: ArrayLike | None) -> Floats:
    """Validate times that count from each person's own."""
    if times is None or np.size(times) == 0:
        raise ValueError(
            "`conditional_after` needs `times`, which count from each person's own time. For the "
            "next five years, pass times=5."
        )
    return read_numbers("times", np.atleast_1d(times)).astype(np.float64)


def scope_of(model: BaseCurveRegressor) -> tuple[float, Hashable]:
    """Return the time from which a fitted model predicts a risk, and the cause of that risk."""
    check_is_fitted(model)
    if model._cause is not None and not hasattr(model, "predict_cumulative_incidence"):
        raise ValueError(
            "A Cox model of one cause's hazard does not predict that cause's risk, so it cannot be "
            f"scored. Fit PopulationHazardRegressor(cause={model._cause!r}), which does."
        )
    return model._start, model._cause
