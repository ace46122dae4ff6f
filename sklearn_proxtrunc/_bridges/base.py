"""What the shipped learners share."""

import functools
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from .._data.cohort import Cohort, read_cohort
from .._data.table import Table, check_features, record_features, require_aligned
from .._storage.stored import Stored
from .._survival.follow_up import FollowUp, read_follow_up
from .._utils.concerns import warn
from .._utils.typing import Floats, Positions, State
from .._utils.validation import FillsDefaults, check_number
from .columns import LOG_LIMIT, LogLinearProcess
from .score import HeldOut, event_score, truncation_score


def _read_matrix(values: Any, name: str) -> Floats:
    return check_array(values, dtype=np.float64, ensure_min_features=0, input_name=name)


def _read_sides(X: Any, instruments: Any, cohort: Cohort) -> tuple[Floats, Floats]:
    """Validate a learner's columns, and put their rows in the cohort's order."""
    regressors = _read_matrix(X, "X")
    tests = regressors if instruments is None else _read_matrix(instruments, "instruments")
    cohort.check_length(len(regressors))
    cohort.check_length(len(tests), "`instruments`")
    warn(cohort.concerns)
    return regressors[cohort.rows], tests[cohort.rows]


class BaseBridgeRegressor(Stored, FillsDefaults, BaseEstimator, ABC):
    """A learner of either bridge, as a step process.

    The truncation bridge b is left-continuous, and is 1 after the last entry. The event
    bridge k is right-continuous, and is 1 at its horizon.
    """

    def fit(
        self,
        X: ArrayLike,
        y: Any,
        *,
        instruments: ArrayLike | None = None,
        censoring: Any = None,
        horizon: float | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the truncation bridge or, given a `horizon`, the event bridge.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Truncation proxies, then covariates, with no intercept. For the event
            bridge, event proxies take the place of the truncation proxies.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        instruments : array-like of shape (n_samples, n_instruments), default=None
            The other kind of proxies, then covariates. None means `X`.
        censoring : callable, default=None
            Maps times, one for each row, to each row's probability of still being
            followed; see :meth:`CensoringWeighter.follow_up`. None is Kaplan-Meier.
            The event bridge needs none.
        horizon : float, default=None
            The time at which the event bridge is 1. None fits the truncation bridge.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        self : object
            The fitted learner.
        """
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        cohort = read_cohort(y, sample_weight)
        sides = _read_sides(X, instruments, cohort)
        self._names = Table(X).names
        if horizon is None:
            self._fit_truncation(cohort, *sides, read_follow_up(censoring, cohort))
        elif censoring is None:
            self._fit_event(cohort, *sides, check_number("horizon", horizon))
        else:
            raise ValueError(
                "Pass `censoring` for the truncation bridge, or `horizon` for the event bridge, "
                "but not both."
            )
        record_features(self, Table(X))
        return self

    def predict(self, X: ArrayLike, times: ArrayLike) -> Floats:
        """Evaluate the bridge for each row at its own time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        times : float or array-like of shape (n_samples,)
            One time, or one for each row.

        Returns
        -------
        ndarray of shape (n_samples,)
            The bridge at ``(times[i], X[i])``.
        """
        check_is_fitted(self)
        check_features(self, X)
        regressors = _read_matrix(X, "X")
        when = np.asarray(times, dtype=np.float64)
        if when.shape not in ((), (len(regressors),)) or np.isnan(when).any():
            raise ValueError(
                f"`times` must be one time, or one for each of the {len(regressors)} rows of X, "
                f"and not NaN; got shape {when.shape}."
            )
        return self._predict(regressors, np.broadcast_to(when, len(regressors)))

    def score(
        self,
        X: ArrayLike,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        instruments: ArrayLike | None = None,
        censoring: Any = None,
    ) -> float:
        """Measure how nearly the bridge solves its equation on held-out rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : structured array or frame
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.
        instruments : array-like of shape (n_samples, n_instruments), default=None
            As in `fit`.
        censoring : callable, default=None
            As in `fit`, for these rows.

        Returns
        -------
        float
            At most 0, and higher is better.
        """
        check_is_fitted(self)
        check_features(self, X)
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        cohort = read_cohort(y, sample_weight)
        held_out = self._held_out(*_read_sides(X, instruments, cohort))
        if self._horizon is None:
            return truncation_score(held_out, cohort, read_follow_up(censoring, cohort))
        return event_score(held_out, cohort)

    def _held_out(self, X: Floats, instruments: Floats) -> HeldOut:
        return HeldOut.of(functools.partial(self._predict, X), X, instruments)

    @abstractmethod
    def _fit_truncation(
        self, cohort: Cohort, X: Floats, instruments: Floats, follow_up: FollowUp
    ) -> None:
        """Fit b on validated rows, ending with `_store`."""

    @abstractmethod
    def _fit_event(self, cohort: Cohort, X: Floats, instruments: Floats, horizon: float) -> None:
        """Fit k on validated rows, ending with `_store`."""

    def _store(
        self, times: Floats, process: LogLinearProcess, tolerance: float, horizon: float | None
    ) -> None:
        self.times_ = times
        self._process = process
        self._tolerance = tolerance
        self._horizon = horizon

    def _positions(self, times: Floats) -> Positions:
        """Count the steps before each time; for the event bridge, a step at that time counts."""
        if self._horizon is None:
            return np.searchsorted(self.times_, times - self._tolerance)
        return np.searchsorted(self.times_, times + self._tolerance, "right")

    def _log_value(self, X: Floats, times: Floats) -> Floats:
        return self._process.log_value(X, self._positions(times))

    def _predict(self, X: Floats, times: Floats) -> Floats:
        return np.exp(np.clip(self._log_value(X, times), -LOG_LIMIT, LOG_LIMIT))

    def _pack(self) -> State:
        state = super()._pack()
        if "_process" in state:
            state["_process"] = vars(self._process)
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_process" in state:
            self._process = LogLinearProcess(**state["_process"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
