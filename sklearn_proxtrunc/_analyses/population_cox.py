"""Hazard ratios for the population, as a scikit-learn estimator."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from sksurv.functions import StepFunction

from .._displays.forest import ForestDisplay
from .._engine.estimation import raise_concerns
from .._engine.fitting import LabelledFit, fit_everyone
from .._engine.limits import check_level, critical_value, wald_limits
from .._engine.request import Request
from .._estimators.interface import PLEstimator, Sample
from .._input.coding import Coding, code_columns
from .._input.cohort import read_cohort
from .._input.columns import refuse_outcome
from .._input.features import check_features, record_features
from .._input.labels import find_label
from .._input.roles import Role
from .._models.concordance import concordance
from .._population.cox_fit import CoxFit, counted_events, fit_cox
from .._population.life_table import require_life_table
from .._population.predictors import check_predictors
from .._population.vouching import choose_columns
from .._results.wald import WaldResult, named_test
from .._storage.stored import Stored
from .._utils.concerns import Concern, PositivityWarning, pack_concerns, unpack_concerns, warn
from .._utils.typing import Array, Floats, State
from .._utils.validation import check_number
from .._utils.wald import wald_test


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

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The log hazard ratios, in the order of :meth:`summary`.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their robust covariance, which allows for the bridge and for the design.
    horizon_ : float
        The time up to which the hazard was modelled.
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
    ) -> None:
        self.estimator = estimator
        self.predictors = predictors
        self.horizon = horizon
        self.cause = cause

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
        horizon = None if self.horizon is None else check_number("horizon", self.horizon)
        request = Request(X, y, sample_weight, clusters, strata)
        labelled = self._fit_estimator(request)
        judged = labelled.judged
        sample = judged.fit.sample
        concerns = labelled.shared_concerns(request)
        self._curve_concerns = []
        if not judged.judge.has_bridge:
            # Thin risk sets set the level of a curve, but do no harm to the partial likelihood.
            self._curve_concerns = [one for one in concerns if one.category is PositivityWarning]
            concerns = [one for one in concerns if one not in self._curve_concerns]
            sample = Sample(sample.enrolled, None, sample.entry_lag, truncated=sample.truncated)

        table = request.table
        positions = choose_columns(
            request, labelled, table, "predictors", self.predictors, ["covariates"]
        )
        coded = code_columns(table, positions, sample.cohort.rows, declared_order=True)
        refuse_outcome("predictors", coded, sample.cohort, ["time", "event"])
        check_predictors(coded)
        model, own = fit_cox(request, judged, sample, coded, horizon, self.cause)

        record_features(self, table)
        self._keep(model, coded.coding, judged.fit.sample)
        self._design_df = request.design.degrees_of_freedom()
        self._title = (
            f"By {labelled.labels['estimator']} up to time {model.horizon:.4g}: "
            f"{len(sample.cohort):,} subjects, {model.n_events:,} events{request.design.describe()}"
        )
        concerns += [*coded.concerns, *own, *self._design_concerns()]
        raise_concerns(request, [labelled], [concerns])
        return self

    def _fit_estimator(self, request: Request) -> LabelledFit:
        labelled = fit_everyone(
            request, PLEstimator() if self.estimator is None else self.estimator
        )
        assert labelled.source is not None
        if labelled.source.table is not request.table:
            raise TypeError(
                "`estimator` holds transformers, so the predictors' units would be unclear. Put "
                "them in front: make_pipeline(transformer, PopulationCoxRegressor(estimator))."
            )
        require_life_table(labelled, "a population's hazard ratio")
        return labelled

    def _keep(self, model: CoxFit, coding: Coding, sample: Sample) -> None:
        """Set the fitted attributes; curves start at the origin of the estimator's `sample`."""
        self.coef_ = model.coef
        self.covariance_ = model.covariance
        self.horizon_ = model.horizon
        self.n_iter_ = model.n_iter
        self._coding = coding
        self._cause = self.cause
        self._centre = model.centre
        self._drift = model.drift, model.drift_covariance

        hazard = np.append(0.0, model.hazard)
        first = np.searchsorted(model.times, sample.origin - sample.cohort.tolerance)
        self.unique_times_ = np.unique([0.0, *model.times[first:], model.horizon])
        passed = np.searchsorted(model.times, self.unique_times_, "right")
        self._hazard = (hazard[passed] - hazard[first]).clip(0)

    def _design_concerns(self) -> list[Concern]:
        if len(self.coef_) <= self._design_df:
            return []
        message = (
            f"The model has {len(self.coef_)} terms, and the design only {self._design_df:g} "
            "degrees of freedom, so its standard errors are not reliable. Use fewer predictors."
        )
        return [Concern(UserWarning, message)]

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
            its ``reference``. With clusters or strata, limits and p-values come from t.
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
        return pd.DataFrame(
            {
                "term": self._coding.names,
                "coef": self.coef_,
                "std_error": std_error,
                "hazard_ratio": ratio,
                "ci_lower": lower,
                "ci_upper": upper,
                "pvalue": pvalues,
                "reference": [reference for _, reference in self._coding.sources()],
            }
        )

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
        table["label"] = [
            f"{row.term} (against {row.reference})" if row.reference else row.term
            for row in table.itertuples()
        ]
        label = "Hazard ratio" if self._cause is None else f"Hazard ratio of cause {self._cause}"
        label += f", with {100 * level:g}% interval"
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
        columns = [column for column, _ in self._coding.sources()]
        name = "Test of proportional hazards"
        tested = np.arange(len(columns))
        if predictor is not None:
            predictor = find_label(predictor, columns, "predictor")
            name += f" for {predictor}"
            tested = np.flatnonzero(np.array(columns) == predictor)
        scores, covariance = self._drift
        test = wald_test(scores[tested], covariance[np.ix_(tested, tested)], self._design_df)
        return named_test(name, test)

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

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's survival curve, from the estimator's `start_time` to `horizon_`.

        With `cause`, it is exp(-H) for that cause's hazard H. One less it is then not the risk of
        that cause, which :class:`CumulativeIncidence` estimates.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only the predictors are read.
        return_array : bool, default=False
            Whether to return the probabilities at `unique_times_` instead of functions.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_unique_times)
            scikit-survival ``StepFunction`` objects, or the probabilities.
        """
        log_risk = (self._code(X) - self._centre) @ self.coef_
        curves = np.exp(-np.outer(np.exp(log_risk.clip(max=300)), self._hazard))
        warn(self._curve_concerns)
        if return_array:
            return curves
        functions = np.empty(len(curves), dtype=object)
        functions[:] = [StepFunction(self.unique_times_, curve) for curve in curves]
        return functions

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
