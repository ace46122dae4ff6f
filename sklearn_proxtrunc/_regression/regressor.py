"""Hazard ratios for the population, as a scikit-learn estimator."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.sample import Sample
from .._data.coding import column_name
from .._data.cohort import read_cohort
from .._data.groups import Strata
from .._data.outcome import round_off
from .._data.roles import Role, find_weights
from .._data.table import record_features, require_aligned
from .._data.terms import Terms
from .._diagnostics.assumptions import pool_concerns
from .._estimators.product_limit import PLEstimator
from .._estimators.unwrap import ModelOnEstimator
from .._imputation.imputations import Imputations
from .._inference.analysis import pool_tables
from .._inference.estimates import Estimates
from .._inference.estimation import estimate_each
from .._inference.request import Request, read_request
from .._inference.uncertainty import describe_imputations
from .._survival.concordance import concordance
from .._survival.cox import MAX_LOG_RISK
from .._utils.concerns import (
    Concern,
    category_names,
    pack_concerns,
    unpack_concerns,
    warn,
    warns_once,
)
from .._utils.linalg import sum_by
from .._utils.parallel import RandomState
from .._utils.rubin import JointEstimates
from .._utils.typing import Array, Floats, Positions, State
from .._utils.validation import check_table_size, round_up
from .base import BaseCurveRegressor
from .baseline import Baseline, shared_curves
from .hazard_ratio import HazardRatio, settle_models
from .model import counted_events
from .reach import reach_of_strata
from .reports import CoxReports, describe_typical
from .statistic import CoxStatistic, cox_statistic


class FittedCox(NamedTuple):
    """A model's estimates and curves, which no longer hold its rows."""

    coefficients: JointEstimates
    drift: JointEstimates  # the whitened columns' scores for a change over time
    to_terms: Floats  # this turns those scores into the terms' own
    concerns: list[list[Concern]]  # for each coefficient
    baseline: Baseline  # from the origin on, for terms that are at the `centre`
    centre: Floats
    strata: Strata | None
    reach: Floats | None  # each stratum's first and last time

    @classmethod
    def of(cls, statistic: CoxStatistic, series: Estimates) -> "FittedCox":
        """Split a series into the coefficients and the scores for their drift."""
        solver = statistic.solver
        sample = statistic.fitted.sample
        stratified = statistic.model.stratified
        reach = None
        if stratified is not None:
            pooled = statistic.fitted.fit.product_limit
            reach = reach_of_strata(statistic.sample, stratified.codes, pooled)
        joint = JointEstimates.of(series.values, series.covariance(), series.df)
        of_terms, of_drift = np.split(np.arange(statistic.n_points), 2)
        return cls(
            joint.take(of_terms),
            joint.take(of_drift),
            np.linalg.inv(solver.whitened.loadings).astype(np.float64),
            series.concerns[: len(of_terms)],
            solver.baseline(statistic.solution).since(sample.origin - sample.cohort.tolerance),
            solver.whitened.centre,
            None if stratified is None else stratified.strata,
            reach,
        )

    @staticmethod
    def pool(models: Sequence["FittedCox"]) -> "FittedCox":
        """Pool the tables' models, in the units of the first."""
        first = models[0]
        from_terms = np.linalg.inv(first.to_terms)
        drifts = [model.drift.times(model.to_terms @ from_terms) for model in models]
        by_term = zip(*(model.concerns for model in models), strict=True)
        return first._replace(
            coefficients=JointEstimates.pool([model.coefficients for model in models]),
            drift=JointEstimates.pool(drifts),
            concerns=list(map(pool_concerns, by_term)),
            baseline=_mean_baseline(models),
        )


def _mean_baseline(models: Sequence[FittedCox]) -> Baseline:
    """Average the hazards of a person at the first table's centre."""
    first = models[0]
    steps = []
    jumps = []
    for model in models:
        strata = model.baseline.strata
        if model.strata is not None and first.strata is not None:
            strata = first.strata.find(model.strata.labels)[strata]
        steps.append(np.column_stack([strata, model.baseline.times]))
        risk = np.exp((first.centre - model.centre) @ model.coefficients.values)
        jumps.append(model.baseline.jumps * risk / len(models))
    merged, places = np.unique(np.vstack(steps), axis=0, return_inverse=True)
    totals = sum_by(np.concatenate(jumps), places.ravel())
    return Baseline(merged[:, 0].astype(np.intp), merged[:, 1], totals)


def _times_baseline(baseline: Callable[[], Floats], risk: Floats) -> Floats:
    return risk * baseline()


class PopulationCoxRegressor(CoxReports, ModelOnEstimator, BaseCurveRegressor):
    """Cox's proportional hazards model, for the population before truncation.

    With PEB, PQB or IPQW, it solves Cox's equation on the life table that the estimator gives for
    the whole population. That removes the bias which the usual model has when a hidden factor
    drives both entry and the event. It is this package's extension, not the paper's.

    With no estimator it is the usual model with delayed entry: R's ``coxph`` with Efron's ties and
    robust standard errors, or with a survey's design, ``svycoxph``.

    Parameters
    ----------
    estimator : estimator or search, default=None
        What corrects for truncation; a copy is fitted. None is ``PLEstimator()``. Put any
        transformers in a pipeline in front of this regressor.
    predictors : str, list or callable, default=None
        The columns whose hazard ratios are wanted. With a bridge they must be among the
        estimator's `covariates`, and None is all of those. With PL, None is all of ``X``. The
        reference level of a categorical column is its first, and of text the first in order.
    formula : str, default=None
        In place of `predictors`, the right-hand side of a formula, as in R:
        interactions as ``x * sex``, a natural spline as ``cr(age, df=3, constraints='center')``,
        and a reference level as ``C(sex, contr.treatment('male'))``. With a bridge, its terms join
        the covariates.
    stratify : str or list of str, default=None
        Columns whose levels each have a baseline hazard of their own, as with R's ``strata()``.
        With a bridge, the levels join the covariates.
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported.
    cause : str or number, default=None
        Model the hazard of this cause, among competing ones. None is that of any event.
    life_table : {"influence", "predictions"}, default=None
        How a bridge gives the population's life table, as for :class:`HazardRatio`. None is
        predictions for PEB, and the influence for PQB and IPQW.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and `n_refits_` says which.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The log hazard ratios, in the order of :meth:`summary`. That need not be the order of the
        columns of ``X``, so give a selector of features
        ``importance_getter="feature_importances_"``.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their robust covariance, which allows for the bridge and for the design.
    feature_importances_ : ndarray of shape (n_features,)
        The largest absolute coefficient of each column of ``X``, for selectors of features.
    horizon_ : float
        The time up to which the hazard was modelled.
    life_table_ : str or None
        The way to the life table that was taken. It is None for the usual model.
    n_refits_ : int
        The number of refitted replicates behind `covariance_`, or 0 if it comes from one fit.
    unique_times_ : ndarray
        The times at which predicted curves are tabulated.
    n_iter_ : int
        The number of Newton iterations.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    HazardRatio : The same model, to compare between estimators or to vary.
    logrank_test : A test between groups, with no model.
    robustness : How far the estimator's correction can be trusted.

    Notes
    -----
    Curves are conditional on the estimator's `start_time`. With PL, as in R, earlier events still
    inform the coefficients; to leave them out, raise the entry times. With a bridge they do not.

    Examples
    --------
    In this simulated cohort the true hazard ratio of `x` is 1.35, and the usual model understates
    it.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates=["x", "z"])
    >>> for estimator in (None, peb):
    ...     cox = pt.PopulationCoxRegressor(estimator, predictors=["x", "z"], horizon=2)
    ...     print(round(cox.fit(cohort.X, cohort.y).summary()["hazard_ratio"][0], 1))
    1.2
    1.4
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        predictors: Role = None,
        formula: str | None = None,
        stratify: Role = None,
        horizon: float | None = None,
        cause: Hashable = None,
        life_table: str | None = None,
        refit: bool | None = None,
        n_replicates: int = 200,
        n_jobs: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.estimator = estimator
        self.predictors = predictors
        self.formula = formula
        self.stratify = stratify
        self.horizon = horizon
        self.cause = cause
        self.life_table = life_table
        self.refit = refit
        self.n_replicates = n_replicates
        self.n_jobs = n_jobs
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
        """Fit the estimator, and then the model.

        Parameters
        ----------
        X : frame, Imputations or array-like of shape (n_samples, n_features)
            The predictors, and the estimator's other columns. Fill any gaps with :func:`impute`.
            An imputer in a pipeline biases the model, and this method cannot see that one ran.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        sample_weight : str or array-like of shape (n_samples,), default=None
            Sampling weights, or the name of their column in `X`.
        clusters, strata : str or array-like of shape (n_samples,), default=None
            The sampling design, as for :func:`bootstrap`. These strata do not get baseline
            hazards of their own; `stratify` does that.

        Returns
        -------
        self : object
            The fitted model.
        """
        estimand = self._estimand()
        request = read_request(
            X,
            y,
            sample_weight,
            clusters,
            strata,
            n_replicates=self.n_replicates,
            refit=self.refit,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            shows_replicates=False,
        )
        self.__dict__.pop("coef_", None)  # so that a fit which fails halfway leaves no model
        record_features(self, request.table)
        pooled = pool_tables(request, functools.partial(self._fit_table, estimand))
        self._keep(pooled)
        self._title += describe_imputations(len(pooled.coefficients.by_imputation))
        return self

    def _fit_table(self, estimand: HazardRatio, request: Request) -> FittedCox:
        """Fit the model to one table, and note what is the same for all of them."""
        ((fitted, model),) = settle_models(request, [self._fit_estimator(request)], estimand)
        statistic = cox_statistic(fitted, model, with_drift=True)
        (series,) = estimate_each(request, statistic.solve(request))

        self._note_reach(fitted.sample, model.horizon)
        self.life_table_ = model.route
        self.n_refits_ = series.n_refits
        self.n_iter_ = statistic.solution.n_iter
        self._terms = model.terms
        self._typical = describe_typical(model.coded)
        self._cause = model.cause
        self._curve_concerns = statistic.curve_concerns(request)
        self._can_drift = not fitted.fit.assumes_proportional_hazards
        self._title = (
            f"By {fitted.labels['estimator']} up to time {model.horizon:.4g}: "
            f"{len(statistic.sample.cohort):,} subjects, "
            f"{statistic.solver.risk_sets.marked.sum():,} events{request.design.describe()}"
        )
        if model.stratified is not None:
            self._title += f"; {len(model.stratified.strata.labels):,} baseline hazards"
        if self.n_refits_:
            self._title += f"; intervals from {self.n_refits_} refits"
        return FittedCox.of(statistic, series)

    def _keep(self, fitted: FittedCox) -> None:
        self._coefficients = fitted.coefficients
        self._drift = fitted.drift
        self._to_terms = fitted.to_terms
        self._warnings = list(map(category_names, fitted.concerns))
        self._baseline = fitted.baseline
        self._centre = fitted.centre
        self._strata = fitted.strata
        self._reach = fitted.reach
        self.unique_times_ = np.unique([self._earliest, *fitted.baseline.times, self.horizon_])
        self.covariance_ = fitted.coefficients.covariance
        self.coef_ = fitted.coefficients.values

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _default_for(self, name: str) -> Any:
        return PLEstimator() if name == "estimator" else None

    def _estimand(self) -> HazardRatio:
        return HazardRatio(
            self.predictors,
            formula=self.formula,
            stratify=self.stratify,
            horizon=self.horizon,
            cause=self.cause,
            life_table=self.life_table,
        )

    @property
    def feature_importances_(self) -> Floats:
        """The largest absolute coefficient of each column of ``X``, or 0 if it is no predictor."""
        check_is_fitted(self)
        importances = np.zeros(self.n_features_in_)
        for size, positions in zip(np.abs(self.coef_), self._positions(), strict=True):
            importances[positions] = np.maximum(importances[positions], size)
        return importances

    def _positions(self) -> list[list[int]]:
        """Find each coefficient's columns in ``X``."""
        names = list(getattr(self, "feature_names_in_", []))
        places = {
            column_name(column): names.index(column) if isinstance(column, str) else column
            for column in self._terms.coding.columns
        }
        return [[places[name] for name in one.sources] for one in self._terms.coefficients]

    def _strata_of(self, X: Any) -> Positions | None:
        return None if self._strata is None else self._strata.locate(self._read_tables(X)[0])

    def _terms_of(self, X: Any) -> Floats:
        """Code some rows. Imputations are averaged, which pools their log hazards."""
        tables = self._read_tables(X)
        return np.divide(sum(map(self._terms.apply, tables)), len(tables))

    def predict(self, X: Any) -> Floats:
        """Compute risk scores, which are the log hazard ratios against columns of 0.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only the predictors are read.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores. Higher means an earlier event.
        """
        # A matrix product could give equal rows different last digits, which would break ties.
        return (self._terms_of(X) * self.coef_).sum(axis=1)

    def _risks(self, X: Any) -> tuple[Floats, dict[int, Positions]]:
        """Return the rows' relative risks, and the rows of each stratum."""
        log_risk = (self._terms_of(X) - self._centre) @ self.coef_
        warn(self._curve_concerns)
        strata = self._strata_of(X)
        strata = np.zeros(len(log_risk), np.intp) if strata is None else strata
        order = np.argsort(strata, kind="stable")
        present, starts = np.unique(strata[order], return_index=True)
        by_stratum = dict(zip(present.tolist(), np.split(order, starts[1:]), strict=True))
        return np.exp(log_risk.clip(max=MAX_LOG_RISK)), by_stratum

    def _require_reach(self, stratum: int, start: float, end: float) -> None:
        """Refuse a stretch of time during which a stratum was not followed, as others were."""
        if self._reach is None or self._strata is None:
            return
        first, last = self._reach[stratum]
        name = self._strata.names[stratum]
        if end > last:
            raise ValueError(
                f"Nobody with {name} was followed until time {end:g}, so that stratum has no "
                f"curve there. Ask for times before {last:.6g}, or make `stratify` a predictor."
            )
        if start < first - round_off(self.unique_times_):
            raise ValueError(
                f"Nobody with {name} was followed from time {max(start, self._start):g}, so that "
                "stratum has no curve from there. Pass a `conditional_after` of "
                f"{round_up(first, 6):g} or later, or make `stratify` a predictor."
            )

    def _predict_curves(
        self, X: Any, return_array: bool, times: ArrayLike | None, *, as_survival: bool
    ) -> Array:
        risks, by_stratum = self._risks(X)
        wanted = self._read_times(times)
        if return_array:
            way_out = (
                "Pass fewer `times`, or return_array=False for curves that share one baseline."
            )
            check_table_size(len(risks), len(wanted), way_out)
            curves: Array = np.empty((len(risks), len(wanted)))
        else:
            wanted = np.unique(wanted)
            curves = np.empty(len(risks), dtype=object)

        read_at = wanted + round_off(self.unique_times_)
        for stratum, rows in by_stratum.items():
            is_known = wanted <= (np.inf if self._reach is None else self._reach[stratum, 1])
            end = wanted[is_known].max() if times is None else wanted.max()
            # Events at the start itself count, so a stratum must be followed from before it.
            self._require_reach(stratum, self._start - 3 * round_off(self.unique_times_), end)
            if not return_array:
                hazard = functools.partial(self._baseline.cumulative, stratum, read_at[is_known])
                of_risk = functools.partial(_times_baseline, hazard)
                curves[rows] = shared_curves(
                    wanted[is_known], of_risk, risks[rows], len(risks), as_survival=as_survival
                )
                continue
            baseline = np.where(is_known, self._baseline.cumulative(stratum, read_at), np.nan)
            if len(by_stratum) == 1:  # this needs no second copy of a large array
                np.multiply(risks[:, None], baseline, out=curves)
            else:
                curves[rows] = np.outer(risks[rows], baseline)
        if return_array and as_survival:
            np.exp(np.negative(curves, out=curves), out=curves)
        return curves

    def _hazards_between(self, X: Any, starts: Floats, ends: Floats) -> Floats:
        risks, by_stratum = self._risks(X)
        times = np.broadcast_to(np.hstack([starts, ends]), (len(risks), 1 + ends.shape[1]))
        hazards = np.empty(times.shape)
        for stratum, rows in by_stratum.items():
            own = times[rows]
            self._require_reach(stratum, own[:, 0].min(), own.max())
            hazards[rows] = self._baseline.cumulative(stratum, own + round_off(self.unique_times_))
        return risks[:, None] * (hazards[:, 1:] - hazards[:, :1])

    @warns_once
    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Compute Harrell's concordance, over the pairs who were at risk together in a stratum.

        It judges the ranking of those who were observed. So it can choose predictors, but it
        cannot tell which estimator corrects best for truncation.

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
            0.5 for chance, and 1 for a perfect ranking.
        """
        risk = self.predict(X)
        sample_weight = find_weights(sample_weight, X[0] if isinstance(X, Imputations) else X)
        cohort = read_cohort(y, sample_weight)
        cohort.check_length(len(risk))
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        warn(cohort.concerns)
        marked = counted_events(Sample(cohort, None), self._cause, np.inf)
        strata = self._strata_of(X)
        strata = None if strata is None else strata[cohort.rows]
        return concordance(cohort, marked, risk[cohort.rows], strata)

    def _pack(self) -> State:
        state = super()._pack()
        if "_terms" in state:
            state["_terms"] = self._terms.pack()
            state["_curve_concerns"] = pack_concerns(self._curve_concerns)
        if "_baseline" in state:
            state["_coefficients"] = tuple(self._coefficients)
            state["_drift"] = tuple(self._drift)
            state["_strata"] = None if self._strata is None else tuple(self._strata)
            state["_baseline"] = tuple(self._baseline)
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_terms" in state:
            self._terms = Terms.unpack(state["_terms"])
            self._curve_concerns = unpack_concerns(state["_curve_concerns"])
        if "_baseline" in state:
            self._coefficients = JointEstimates(*state["_coefficients"])
            self._drift = JointEstimates(*state["_drift"])
            self._strata = None if state["_strata"] is None else Strata(*state["_strata"])
            self._baseline = Baseline(*state["_baseline"])
