"""The log-linear bridge on a flexible basis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.preprocessing import FunctionTransformer

from .._data.coding import MAX_COLUMNS
from .._data.cohort import Cohort
from .._survival.risk_sets import RiskSets, event_risk_sets
from .._utils.typing import Floats, State
from .._utils.validation import check_number
from .basis import MOST_ADDED_BY_A_SPLINE, DefaultBasis, apply_basis, is_continuous
from .columns import match_columns
from .equations import EventSweep, TruncationSweep
from .penalty import Penalty, limit_penalty
from .process import BaseProcessRegressor
from .steps import MaxSteps
from .sweeper import Sweeper

_LEAST_PENALTY = 1.0  # Fuller's own constant, at which a step is nearly unbiased
_BASES = ("basis_", "_instrument_basis")


class BaseSieveRegressor(BaseProcessRegressor):
    """A learner that sweeps over features of the columns, which each side gets from its basis."""

    shrinkage: float
    alpha: float
    _deeper = False  # only a variant of the envelope takes the deeper bend
    _curves: Sequence[int] = ()  # the covariates that are pieces of a formula's spline

    def _limit_penalty(self, cohort: Cohort, X: Floats, instruments: Floats) -> Penalty:
        shrinkage = check_number("shrinkage", self.shrinkage)
        alpha = check_number("alpha", self.alpha)
        return limit_penalty(Penalty(shrinkage, alpha), _LEAST_PENALTY, cohort, X, instruments)

    def _adopt(
        self, sweep: TruncationSweep | EventSweep, sweeper: Sweeper, horizon: float | None
    ) -> None:
        super()._adopt(sweep, sweeper, horizon)
        self.alpha_ = self._penalty.alpha

    def _learn_basis(self, cohort: Cohort, X: Floats, instruments: Floats) -> None:
        risk_sets = event_risk_sets(cohort)
        in_regressors, in_instruments = match_columns(X, instruments)
        sides = [(X, in_regressors)]
        if not np.array_equal(X, instruments):
            sides.append((instruments, in_instruments))
        splined = [self._choose_splined(*side) for side in sides]
        # The covariates and their splines are on both sides, but count once. Each side has a bend.
        n_splines = len(splined[0]) if in_regressors else sum(map(len, splined))
        n_plain = X.shape[1] + instruments.shape[1] - len(in_regressors)
        if n_plain + len(sides) + MOST_ADDED_BY_A_SPLINE * n_splines > MAX_COLUMNS:
            splined = [[] for _ in sides]
        bases = [
            self._fit_basis(risk_sets, columns, own)
            for (columns, _), own in zip(sides, splined, strict=True)
        ]
        self.basis_ = bases[0]
        self._instrument_basis = bases[-1]

    def _choose_splined(self, columns: Floats, covariates: list[int]) -> list[int]:
        """List the continuous covariates, or the continuous proxies if there are no covariates."""
        # Splines of a spline's pieces would be nearly collinear, and make the bridge run wild.
        wanted = [one for place, one in enumerate(covariates) if place not in self._curves]
        if not covariates:
            wanted = list(range(columns.shape[1]))
        return [place for place in wanted if is_continuous(columns[:, place])]

    def _fit_basis(self, risk_sets: RiskSets, columns: Floats, splined: list[int]) -> Any:
        if not columns.shape[1]:
            return FunctionTransformer().fit(columns)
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
    """The default bridge: the stable log-linear one, on a flexible basis of its columns.

    Parameters
    ----------
    basis : transformer, default=None
        Expands the columns; one clone is fitted to ``X`` and one to the instruments.
        Use ``Nystroem`` for a kernel bridge. None adds two things to the columns: a
        quadratic spline, with a knot at the median, for each continuous covariate (or for
        the proxies if there are no covariates); and the bend, a last column that suits
        proportional hazards. Expanding the proxies any further weakens the instruments. The
        splines are left out where they would pass the limit of 256 columns.
    shrinkage : float, default=4.0
        The most that Fuller's constant may be; see :class:`BridgeProcessRegressor`.
    alpha : float, default=5.0
        The largest ridge penalty on each step, in subjects. It tames features on which a risk set
        has little spread. Where it and `shrinkage` would keep over a tenth of the bias, as with
        weak proxies, they are lowered.
    max_steps : int, "auto" or None, default="auto"
        As in :class:`BridgeProcessRegressor`.

    Attributes
    ----------
    basis_ : transformer
        The basis fitted to ``X``.
    shrinkage_, alpha_ : float
        The values that were used.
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
    BridgeProcessRegressor : The paper's model, in which hazards add up.
    LearnedBridgeRegressor : The same, with the help of any regressor.

    Examples
    --------
    In this simulated cohort the covariate acts through its square.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(3000, scenario="nonlinear", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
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

    def _fit_basis(self, risk_sets: RiskSets, columns: Floats, splined: list[int]) -> Any:
        if self.basis is not None and not hasattr(self.basis, "transform"):
            raise TypeError(
                "`basis` must be a scikit-learn transformer, such as SplineTransformer() or "
                f"Nystroem(); got {self.basis!r}."
            )
        if self.basis is None or not columns.shape[1]:
            return super()._fit_basis(risk_sets, columns, splined)
        return clone(self.basis).fit(columns)
