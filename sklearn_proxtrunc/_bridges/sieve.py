"""The log-linear bridge on a flexible basis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.preprocessing import FunctionTransformer

from .._data.cohort import Cohort
from .._kernels.step import StepRule
from .._survival.risk_sets import RiskSets, event_risk_sets
from .._utils.typing import Floats, State
from .._utils.validation import check_number
from .basis import DefaultBasis, apply_basis
from .columns import match_columns
from .process import BaseProcessRegressor
from .steps import MaxSteps

_BASES = ("basis_", "_instrument_basis")


class BaseSieveRegressor(BaseProcessRegressor):
    """A learner that sweeps over features of the columns, which each side gets from its basis."""

    shrinkage: float
    alpha: float
    _deeper = False  # only a variant of the envelope takes the deeper bend
    _curves: Sequence[int] = ()  # the covariates that are pieces of a formula's spline

    def _rule(self) -> StepRule:
        return StepRule(
            check_number("shrinkage", self.shrinkage), check_number("alpha", self.alpha)
        )

    def _learn_basis(self, cohort: Cohort, X: Floats, instruments: Floats) -> None:
        risk_sets = event_risk_sets(cohort)
        in_regressors, in_instruments = match_columns(X, instruments)
        self.basis_ = self._instrument_basis = self._fit_basis(risk_sets, X, in_regressors)
        if not np.array_equal(X, instruments):
            self._instrument_basis = self._fit_basis(risk_sets, instruments, in_instruments)

    def _fit_basis(self, risk_sets: RiskSets, columns: Floats, covariates: list[int]) -> Any:
        if not columns.shape[1]:
            return FunctionTransformer().fit(columns)
        # Splines of a spline's pieces would be nearly collinear, and make the bridge run wild.
        wanted = [one for place, one in enumerate(covariates) if place not in self._curves]
        splined = wanted if covariates else list(range(columns.shape[1]))
        return DefaultBasis.learn(risk_sets, columns, splined, self._deeper)

    def _expand(self, X: Floats, instruments: Floats) -> tuple[Floats, Floats] | None:
        # Some stored sieves lack the instruments' basis, which predicting does not need.
        if not hasattr(self, "_instrument_basis"):
            return None
        features = apply_basis(self.basis_, X)
        if self._instrument_basis is self.basis_:
            return features, features
        return features, apply_basis(self._instrument_basis, instruments)

    def _log_value(self, X: Floats, times: Floats) -> Floats:
        return super()._log_value(apply_basis(self.basis_, X), times)

    def _pack(self) -> State:
        state = super()._pack()
        for name in _BASES:
            if isinstance(state.get(name), DefaultBasis):
                state[name] = vars(state[name])
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        for name in _BASES:
            if isinstance(state.get(name), dict):
                setattr(self, name, DefaultBasis(**state[name]))


class SieveBridgeRegressor(BaseSieveRegressor):
    """The stable log-linear bridge on the features of a scikit-learn transformer.

    Parameters
    ----------
    basis : transformer, default=None
        Expands the columns; one clone is fitted to ``X`` and one to the instruments.
        Use ``Nystroem`` for a kernel bridge. None adds two things to the columns: a
        quadratic spline, with a knot at the median, for each continuous covariate (or for
        the proxies if there are no covariates); and the bend, a last column that suits
        proportional hazards. Expanding the proxies any further weakens the instruments.
    shrinkage : float, default=4.0
        As in :class:`BridgeProcessRegressor`.
    alpha : float, default=5.0
        A ridge penalty on each step, worth this many subjects. It tames features on
        which a risk set has little spread, and fades as the cohort grows.
    max_steps : int, "auto" or None, default="auto"
        As in :class:`BridgeProcessRegressor`.

    Attributes
    ----------
    basis_ : transformer
        The basis fitted to ``X``.
    times_ : ndarray of shape (n_steps,)
        The times at which B(t) jumps: entry times, or event times given a `horizon`.
    intercept_ : ndarray of shape (n_steps,)
        The first component of B(t) at those times.
    coef_ : ndarray of shape (n_steps, n_basis_features)
        The other components, one for each feature of `basis_`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    BridgeProcessRegressor : The default, which is a little less noisy where it is right.
    LearnedBridgeRegressor : The same, with the help of any regressor.
    check_assumptions : Its form check says when this one is needed.

    Examples
    --------
    In this simulated cohort the covariate acts through its square.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(3000, scenario="nonlinear", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> peb = peb.set_params(bridge=pt.SieveBridgeRegressor())
    >>> at = pt.SurvivalProbability(1)
    >>> round(peb.fit(cohort.X, cohort.y).estimate(at), 2), round(cohort.truth(at), 2)
    (0.46, 0.47)
    """

    def __init__(
        self,
        *,
        basis: Any = None,
        shrinkage: float = 4.0,
        alpha: float = 5.0,
        max_steps: MaxSteps = "auto",
    ) -> None:
        self.basis = basis
        self.shrinkage = shrinkage
        self.alpha = alpha
        self.max_steps = max_steps

    def _fit_basis(self, risk_sets: RiskSets, columns: Floats, covariates: list[int]) -> Any:
        if self.basis is not None and not hasattr(self.basis, "transform"):
            raise TypeError(
                "`basis` must be a scikit-learn transformer, such as SplineTransformer() or "
                f"Nystroem(); got {self.basis!r}."
            )
        if self.basis is None or not columns.shape[1]:
            return super()._fit_basis(risk_sets, columns, covariates)
        return clone(self.basis).fit(columns)
