"""Hazard ratios for the population, as a scikit-learn estimator."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._displays.forest import ForestDisplay, term_labels
from .._engine.estimates import Estimates
from .._engine.estimation import estimate_each
from .._engine.fitting import LabelledFit, fit_everyone
from .._engine.limits import check_level, critical_value, wald_limits
from .._engine.request import Request
from .._estimands.column_estimands import HazardRatio
from .._estimators.interface import PLEstimator, Sample, population_of
from .._input.alignment import alignment_concerns
from .._input.coding import Coding
from .._input.cohort import read_cohort
from .._input.features import check_features, read_by_selector, record_features
from .._input.labels import find_label
from .._input.outcome import read_numbers, round_off
from .._input.roles import Role
from .._models.concordance import concordance
from .._models.relative_risks import MAX_LOG_RISK
from .._population.cox_model import counted_events, settle_models
from .._population.cox_statistic import CoxStatistic
from .._population.shared_baseline import proportional_curves
from .._storage.stored import Stored
from .._utils.concerns import Concern, category_names, pack_concerns, unpack_concerns
from .._utils.parallel import RandomState
from .._utils.typing import Array, Floats, State
from .._utils.validation import check_table_size
from .._utils.wald import WaldResult, no_test, wald_test
from .._utils.warn import warn, warns_once


class PopulationCoxRegressor(Stored, MetaEstimatorMixin, BaseEstimator):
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
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported.
    cause : str or number, default=None
        Model the hazard of this cause, among competing ones. None is that of any event.
    life_table : {"influence", "predictions"}, default=None
        How a bridge gives the population's life table, as for :class:`HazardRatio`. None is the
        influence where the fit has one.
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
        The log hazard ratios, in the order of :meth:`summary`.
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
        X : frame or array-like of shape (n_samples, n_features)
            The predictors, and the estimator's other columns.
        y : structured array or frame
            The outcome; see :func:`make_outcome`.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.
        clusters, strata : str or array-like of shape (n_samples,), default=None
            The sampling design, as for :func:`bootstrap`. These strata do not get baseline
            hazards of their own.

        Returns
        -------
        self : object
            The fitted model.
        """
        estimand = HazardRatio(
            self.predictors, horizon=self.horizon, cause=self.cause, life_table=self.life_table
        )
        request = Request(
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
        labelled = self._fit_estimator(request)
        (model,) = settle_models(request, [labelled], estimand)
        statistic = CoxStatistic(labelled, model, with_drift=True)
        (series,) = estimate_each(request, [statistic])

        record_features(self, request.table)
        self._keep_estimates(statistic, series)
        self._keep_curves(statistic)
        self._curve_concerns = statistic.curve_concerns(request)
        n_events = statistic.solver.risk_sets.marked.sum()
        self._title = (
            f"By {labelled.labels['estimator']} up to time {model.horizon:.4g}: "
            f"{len(statistic.sample.cohort):,} subjects, {n_events:,} events"
            f"{request.design.describe()}"
        )
        warn(self._selector_concerns())
        if self.n_refits_:
            self._title += f"; intervals from {self.n_refits_} refits"
        return self

    @property
    def feature_importances_(self) -> Floats:
        """The largest absolute coefficient of each column of ``X``, or 0 if it is no predictor."""
        check_is_fitted(self)
        importances = np.zeros(self.n_features_in_)
        np.maximum.at(importances, self._positions(), np.abs(self.coef_))
        return importances

    def _positions(self) -> list[int]:
        """Find each term's column in ``X``."""
        names = list(getattr(self, "feature_names_in_", []))
        positions = []
        for column, levels in zip(self._coding.columns, self._coding.levels, strict=True):
            position = names.index(column) if isinstance(column, str) else column
            positions += [position] * (1 if levels is None else len(levels) - 1)
        return positions

    def _selector_concerns(self) -> list[Concern]:
        """Object if a selector of features is about to read `coef_` as one for each column."""
        in_order = self._positions() == list(range(self.n_features_in_))
        if in_order or not read_by_selector():
            return []
        message = (
            "`coef_` follows the model's terms, and not the columns of X, so a selector that reads "
            "it keeps the wrong columns. Give the selector "
            "importance_getter='feature_importances_'."
        )
        return [Concern(UserWarning, message)]

    def _fit_estimator(self, request: Request) -> LabelledFit:
        estimator = PLEstimator() if self.estimator is None else self.estimator
        labelled = fit_everyone(request, estimator)
        if labelled.table is not request.table:
            raise TypeError(
                "`estimator` holds transformers, so the predictors' units would be unclear. Put "
                "them in front: make_pipeline(transformer, PopulationCoxRegressor(estimator))."
            )
        return labelled

    def _keep_estimates(self, statistic: CoxStatistic, series: Estimates) -> None:
        """Split the series into the coefficients, and the scores for their drift over time."""
        model = statistic.model
        n_terms = len(model.coded.coding.names)
        covariance = series.covariance()
        self.coef_ = series.values[:n_terms]
        self.covariance_ = covariance[:n_terms, :n_terms]
        self.horizon_ = model.horizon
        self.life_table_ = model.route
        self.n_refits_ = series.n_refits
        self.n_iter_ = statistic.solution.n_iter
        self._coding = model.coded.coding
        self._cause = model.cause
        self._design_df = series.df
        self._warnings = list(map(category_names, series.concerns[:n_terms]))

        # The scores are those of the whitened columns, and this turns them into the terms' own.
        self._to_terms = np.linalg.inv(statistic.solver.whitened.loadings)
        self._drift: tuple[Floats, Floats] | None = None
        if not population_of(statistic.labelled.fit).assumes_proportional_hazards:
            self._drift = series.values[n_terms:], covariance[n_terms:, n_terms:]

    def _keep_curves(self, statistic: CoxStatistic) -> None:
        """Tabulate the baseline hazard, from the origin of the estimator's own sample."""
        solver = statistic.solver
        sample = statistic.labelled.sample
        times = solver.risk_sets.times
        hazard = np.append(0.0, solver.cumulative_hazard(statistic.solution))
        first = np.searchsorted(times, sample.origin - sample.cohort.tolerance)
        self.unique_times_ = np.unique([0.0, *times[first:], self.horizon_])
        passed = np.searchsorted(times, self.unique_times_, "right")
        self._hazard = (hazard[passed] - hazard[first]).clip(0)
        self._centre = solver.whitened.centre

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the hazard ratios.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            One row for each ``term``, with ``coef``, ``std_error``, ``hazard_ratio``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. A number's ratio is for one unit, and a level's is against
            its ``reference``. With clusters or strata, limits and p-values come from t. If
            they come from refits, ``n_refits`` counts those. ``warning`` names the warnings that
            touch a term, and a coefficient that runs away has no interval.
        """
        check_is_fitted(self)
        check_level(level)
        std_error = np.sqrt(np.diag(self.covariance_))
        margin = critical_value(level, self._design_df) * std_error
        limits = wald_limits(self.coef_, margin, log_log=False)
        pvalues = [
            wald_test(self.coef_[[j]], self.covariance_[np.ix_([j], [j])], self._design_df).pvalue
            for j in range(len(std_error))
        ]
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([self.coef_, *limits.T])
        table = pd.DataFrame(
            {
                "term": self._coding.names,
                "coef": self.coef_,
                "std_error": std_error,
                "hazard_ratio": ratio,
                "ci_lower": lower,
                "ci_upper": upper,
                "pvalue": pvalues,
                "reference": [reference for _, reference in self._coding.sources()],
                "warning": self._warnings,
            }
        )
        if self.n_refits_:
            table["n_refits"] = self.n_refits_
        return table

    def plot(self, ax: Any = None, *, level: float = 0.95) -> ForestDisplay:
        """Draw the hazard ratios as a forest, on a log axis.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ForestDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        table = self.summary(level).rename(columns={"hazard_ratio": "estimate"})
        table["label"] = term_labels(table)
        label = "Hazard ratio" if self._cause is None else f"Hazard ratio of cause {self._cause}"
        label += f", with {100 * level:g}% confidence interval"
        return ForestDisplay(table=table, label=label, title=self._title, ratios=True).plot(ax)

    def test_proportional(self, predictor: str | None = None) -> WaldResult:
        """Test whether the hazard ratios drift over time.

        It is the score test, with a robust variance, of a trend in the rank of the event time. If
        it rejects, a hazard ratio is an average over the time up to `horizon_`.

        Parameters
        ----------
        predictor : str, default=None
            The one column to test. None tests them all together.

        Returns
        -------
        WaldResult
            ``statistic``, ``df`` and ``pvalue``.
        """
        check_is_fitted(self)
        if self._drift is None:
            raise ValueError(
                "With a Cox bridge, PEB's life table has proportional hazards whatever the data "
                "show, so there is nothing to test. Use bridge=SieveBridgeRegressor() for the test."
            )
        columns = [column for column, _ in self._coding.sources()]
        name = "Test of proportional hazards"
        tested = np.arange(len(columns))
        if predictor is not None:
            predictor = find_label(predictor, columns, "predictor")
            name += f" for {predictor}"
            tested = np.flatnonzero(np.array(columns) == predictor)
        scores, covariance = self._drift
        if np.isnan(np.diag(self.covariance_)[tested]).any():
            return no_test(name)
        # An orthonormal basis of the tested terms keeps nearly collinear ones apart.
        basis, _ = np.linalg.qr(self._to_terms[:, tested])
        return wald_test(scores @ basis, basis.T @ covariance @ basis, self._design_df, name)

    def _code(self, X: Any) -> Floats:
        check_is_fitted(self)
        table = check_features(self, X)
        return self._coding.apply(table, np.arange(table.n_rows))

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
        return (self._code(X) * self.coef_).sum(axis=1)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's survival curve, from the estimator's `start_time` to `horizon_`.

        With `cause`, it is exp(-H) for that cause's hazard H. One less it is then not the risk of
        that cause, which :class:`CumulativeIncidence` estimates.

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
        log_risk = (self._code(X) - self._centre) @ self.coef_
        risks = np.exp(log_risk.clip(max=MAX_LOG_RISK))
        warn(self._curve_concerns)
        times, baseline = self._baseline_at(times)
        if return_array:
            way_out = (
                "Pass fewer `times`, or return_array=False for curves that share one baseline."
            )
            check_table_size(len(risks), len(times), way_out)
            exponents = np.outer(-risks, baseline)
            return np.exp(exponents, out=exponents)
        times, first = np.unique(times, return_index=True)
        return proportional_curves(times, baseline[first], risks)

    def _baseline_at(self, times: ArrayLike | None) -> tuple[Floats, Floats]:
        """Return some times, or all that are tabulated, with the cumulative hazard at each."""
        if times is None:
            return self.unique_times_, self._hazard
        wanted = read_numbers("times", np.atleast_1d(times)).astype(np.float64)
        tolerance = round_off(self.unique_times_)
        if not len(wanted) or wanted.max() > self.horizon_ + tolerance:
            raise ValueError(
                f"`times` must hold at least one time, and none past {self.horizon_:.15g}, which "
                "is as far as the hazard was modelled."
            )
        passed = np.searchsorted(self.unique_times_, wanted + tolerance, "right")
        return wanted, self._hazard[passed - 1]

    @warns_once
    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Compute Harrell's concordance, over the pairs who were at risk together.

        It judges the ranking of those who were observed. So it can choose predictors, but it
        cannot tell which estimator corrects best for truncation.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : structured array or frame
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        float
            0.5 for chance, and 1 for a perfect ranking.
        """
        risk = self.predict(X)
        cohort = read_cohort(y, sample_weight)
        cohort.check_length(len(risk))
        warn(alignment_concerns({"X": X, "y": y, "sample_weight": sample_weight}))
        warn(cohort.concerns)
        marked = counted_events(Sample(cohort, None), self._cause, np.inf)
        return concordance(cohort, marked, risk[cohort.rows])

    def _pack(self) -> State:
        state = super()._pack()
        if "_coding" in state:
            state["_coding"] = vars(self._coding)
        if "_curve_concerns" in state:
            state["_curve_concerns"] = pack_concerns(self._curve_concerns)
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_coding" in state:
            self._coding = Coding(**state["_coding"])
        if "_curve_concerns" in state:
            self._curve_concerns = unpack_concerns(state["_curve_concerns"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags
