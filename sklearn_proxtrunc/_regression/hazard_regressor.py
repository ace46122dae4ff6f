"""A survival model made of any scikit-learn regressor."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils.validation import check_is_fitted

from .._bridges.cross_fitting import check_regressor, seeded
from .._core.abilities import Describing, require
from .._core.estimands import SurvivalProbability
from .._core.sample import Sample
from .._data.coding import CodedColumns, Coding
from .._data.cohort import read_cohort
from .._data.columns import refuse_outcome
from .._data.roles import Role, find_weights
from .._data.table import check_features, record_features, require_aligned
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import PLEstimator
from .._imputation.imputations import Imputations
from .._inference.analysis import pool_tables
from .._inference.columns import read_columns, refuse_naive
from .._inference.estimation import raise_concerns
from .._inference.request import Request, read_request
from .._utils.concerns import warn, warns_once
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Floats, State
from .._utils.validation import check_count, check_number, check_table_size
from .base import BaseCurveRegressor
from .baseline import shared_curves
from .cell_hazards import (
    CohortHazard,
    correction_factors,
    feature_names,
    learn_risks,
    predict_risks,
    weight_keyword,
)
from .life_table import cell_concerns
from .model import counted_events

_BOOSTING = {
    "loss": "poisson",
    "max_iter": 120,
    "max_depth": 6,
    "max_leaf_nodes": 16,
    "max_bins": 32,
    "min_samples_leaf": 100,
    "learning_rate": 0.1,
    "l2_regularization": 300,
    # Stopping early would test on other cells of the very people that it had learned from.
    "early_stopping": False,
}
_MAX_CELLS = 1000


class _Learned(NamedTuple):
    """For each table, the fitted regressor and each cell's correction."""

    regressors: list[Any]
    factors: list[Floats]

    @staticmethod
    def pool(by_table: Sequence["_Learned"]) -> "_Learned":
        """Keep them all, as their hazards are averaged for each prediction."""
        return _Learned(
            [regressor for one in by_table for regressor in one.regressors],
            [factors for one in by_table for factors in one.factors],
        )


class PopulationHazardRegressor(BaseCurveRegressor):
    """A survival model of any regressor, for a cohort with delayed entry.

    Time is cut into cells, and the regressor learns each person's hazard in each cell from those
    who were at risk then. So it can find interactions, thresholds and effects that change over
    time. With an `estimator`, the level of risk is then corrected for a hidden factor. This is the
    package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator or search, default=None
        What corrects for truncation: PEB, PQB or IPQW. Each cell's hazards are scaled until the
        population's mean curve is that estimator's. None is ``PLEstimator()``, which assumes that
        entry is independent given the predictors. The model starts at its `start_time`.
    regressor : regressor or Pipeline, default=None
        Any whose `fit` takes ``sample_weight``; one with a Poisson loss suits best. It is given a
        frame of the predictors, with categories as indicators such as ``sex_male``, and of the
        ``cell``. None is gradient boosting, which ``regressor__...`` can tune.
    predictors : str, list or callable, default=None
        The columns to predict from. With a bridge they must be among the estimator's
        `covariates`, and None is all of those. With PL, None is all of ``X``.
    n_cells : int, default=10
        The number of cells of time, which hold equally many events. Ties can merge some.
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported.
    random_state : int, RandomState or Generator, default=0
        The seed for any `random_state` of the regressor that is unset.

    Attributes
    ----------
    regressors_ : list
        The fitted regressor, or one for each imputation.
    correction_ : ndarray of shape (n_cells,)
        The factor by which the estimator multiplies each cell's hazards.
    horizon_ : float
        The time up to which the hazard was modelled.
    unique_times_ : ndarray
        The times at which predicted curves are tabulated.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    score_predictions : The Brier score, the AUC and the calibration of its predictions.
    PopulationCoxRegressor : A model with hazard ratios and their intervals.

    Notes
    -----
    A curve is for someone at the start of the clock, and not at their own entry. With competing
    events, it is that of an event of any cause.

    Examples
    --------
    In this simulated cohort, true survival to time 1 is 0.52 at z = 0.2, and 0.41 at z = 1.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(10_000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> model = pt.PopulationHazardRegressor(peb).fit(cohort.X, cohort.y)
    >>> people = cohort.X[:2].assign(z=[0.2, 1])
    >>> model.predict_survival_function(people, return_array=True, times=[1]).round(1)
    array([[0.5],
           [0.4]])
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        regressor: Any = None,
        predictors: Role = None,
        n_cells: int = 10,
        horizon: float | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.estimator = estimator
        self.regressor = regressor
        self.predictors = predictors
        self.n_cells = n_cells
        self.horizon = horizon
        self.random_state = random_state

    @warns_once
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        clusters: Any = None,
        strata: Any = None,
    ) -> Self:
        """Fit the estimator and the regressor.

        Parameters
        ----------
        X : frame, Imputations or array-like of shape (n_samples, n_features)
            The predictors, and the estimator's other columns. Fill any gaps with :func:`impute`.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        sample_weight : str or array-like of shape (n_samples,), default=None
            Sampling weights, or the name of their column in `X`.
        clusters, strata : str or array-like of shape (n_samples,), default=None
            The sampling design, as for :func:`bootstrap`. It serves the estimator and its checks.

        Returns
        -------
        self : object
            The fitted model.
        """
        self.__dict__.pop("regressors_", None)  # so that a fit which fails halfway leaves no model
        regressor = self._default_for("regressor") if self.regressor is None else self.regressor
        check_regressor(regressor)
        weight_keyword(regressor)
        regressor = seeded(regressor, to_seed(self.random_state))
        request = read_request(X, y, sample_weight, clusters, strata, shows_replicates=False)
        record_features(self, request.table)
        learned = pool_tables(request, functools.partial(self._fit_table, regressor))
        self._factors = np.array(learned.factors)
        self.correction_ = self._factors.mean(axis=0)
        self.unique_times_ = np.unique([0.0, *self._hazard.times, self.horizon_])
        self.regressors_ = learned.regressors
        return self

    def _fit_table(self, regressor: Any, request: Request) -> _Learned:
        """Fit the model to one table, and note what is the same for all of them."""
        fitted = self._fit_estimator(request)
        sample = fitted.sample
        coded = self._read_predictors(request, fitted)
        horizon = request.choose("horizon", None, lambda: self._choose_horizon(fitted))
        hazard = CohortHazard.of(
            sample, horizon, check_count("n_cells", self.n_cells, 1, _MAX_CELLS)
        )
        names = feature_names(coded.coding.names)
        regressor = learn_risks(clone(regressor), sample, hazard, coded.values, names)

        ends = hazard.edges[1:]
        factors = np.ones(len(ends))
        if not fitted.problem.is_product_limit:
            risks = predict_risks(regressor, coded.values, names, len(ends))
            survival = fitted.estimate(SurvivalProbability(ends))
            factors = correction_factors(
                risks * hazard.by_cell, require(fitted.fit, Describing).predicted_shares(), survival
            )
        concerns = [*coded.concerns, *fitted.shared_concerns(request.design)]
        raise_concerns(fitted, concerns + cell_concerns(fitted, ends))

        self.horizon_ = horizon
        self._hazard = hazard
        self._coding = coded.coding
        self._entry_lag = sample.entry_lag
        return _Learned([regressor], [factors])

    def _read_predictors(self, request: Request, fitted: NamedFit) -> CodedColumns:
        refuse_naive(fitted, "a risk model")
        cohort = fitted.sample.cohort
        coded = read_columns(
            request, fitted, "predictors", self.predictors, cohort.rows, covariates_only=True
        )
        refuse_outcome("predictors", coded, cohort, ["time", "event"])
        if not coded.coding.names:
            raise ValueError(
                "There is no predictor. Name some `predictors`, or give the estimator `covariates`."
            )
        if request.choose("coding", None, lambda: coded.coding) != coded.coding:
            raise ValueError(
                "The imputations do not all have the same levels among the analysed rows, so their "
                "models cannot be pooled. Merge rare categories."
            )
        return coded

    def _choose_horizon(self, fitted: NamedFit) -> float:
        fit = fitted.fit
        if self.horizon is None:
            return fit.last_time if fitted.problem.is_product_limit else fit.ample_horizon()
        horizon = check_number("horizon", self.horizon)
        if horizon <= fit.sample.origin:
            raise ValueError(
                f"horizon={horizon:g} is not after the start, which is {fit.sample.origin:g}. "
                "Give a later one, on the outcome's own clock."
            )
        fit.check_horizon(horizon)
        return horizon

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "regressors_")

    def _default_for(self, name: str) -> Any:
        return PLEstimator() if name == "estimator" else HistGradientBoostingRegressor(**_BOOSTING)

    def _predictor_coding(self) -> Coding:
        return self._coding

    def _risks(self, X: Any, *, corrected: bool) -> Floats:
        """Predict each row's relative hazard in each cell, on average over any imputations."""
        check_is_fitted(self)
        names = feature_names(self._coding.names)
        frames = X if isinstance(X, Imputations) else [X]
        total: Any = 0.0
        for frame in frames:
            table = check_features(self, frame)
            values = self._coding.apply(table, np.arange(table.n_rows))
            for regressor, factors in zip(self.regressors_, self._factors, strict=True):
                risks = predict_risks(regressor, values, names, len(factors))
                total += risks * factors if corrected else risks
        return total / (len(frames) * len(self.regressors_))

    def predict(self, X: Any) -> Floats:
        """Compute risk scores: the log of each row's mean hazard over the cohort's.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only the predictors are read.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores. Higher means an earlier event, and the correction does not move them.
        """
        return np.log(self._risks(X, corrected=False).mean(axis=1))

    def _predict_curves(
        self, X: Any, return_array: bool, times: ArrayLike | None, *, as_survival: bool
    ) -> Array:
        risks = self._risks(X, corrected=True)
        times = self._read_times(times)
        if not return_array:
            times = np.unique(times)
            hazard = functools.partial(np.matmul, self._hazard.until(times).T)
            return shared_curves(times, hazard, risks, len(risks), as_survival=as_survival)
        check_table_size(len(risks), len(times), "Pass fewer `times`, or return_array=False.")
        curves = risks @ self._hazard.until(times)
        return np.exp(np.negative(curves, out=curves), out=curves) if as_survival else curves

    @warns_once
    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Compute the mean log-likelihood of some subjects, from their entry until `horizon_`.

        It judges the regressor among those who were observed, before any correction. So it can
        choose the regressor, the predictors and `n_cells`, but not the estimator or the horizon.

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
            Higher is better.
        """
        risks = self._risks(X, corrected=False)
        sample_weight = find_weights(sample_weight, X[0] if isinstance(X, Imputations) else X)
        cohort = read_cohort(y, sample_weight)
        cohort.check_length(len(risks))
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        warn(cohort.concerns)
        edges = self._hazard.edges
        cohort = cohort.lagged(self._entry_lag)
        cohort = cohort.take(cohort.reaching(edges[0]))

        # New events fall between the old ones, so each cell's hazard is spread evenly over it.
        rates = risks[cohort.rows] * self._hazard.by_cell / np.diff(edges)
        followed = np.minimum(cohort.time[:, None], edges[1:])
        followed -= np.maximum(cohort.entry[:, None], edges[:-1])
        by_row = -(rates * followed.clip(0)).sum(axis=1)
        events = np.flatnonzero(counted_events(Sample(cohort, None), None, self.horizon_))
        cells = np.searchsorted(edges[1:] + cohort.tolerance, cohort.time[events])
        by_row[events] += np.log(rates[events, cells])
        return float(np.average(by_row, weights=cohort.weight))

    def _pack(self) -> State:
        state = super()._pack()
        if "_hazard" in state:
            state |= {"_hazard": tuple(self._hazard), "_coding": vars(self._coding)}
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_hazard" in state:
            self._hazard = CohortHazard(*state["_hazard"])
            self._coding = Coding(**state["_coding"])
