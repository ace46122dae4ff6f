"""A survival model made of any scikit-learn regressor."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils import Tags

from .._bridges.cross_fitting import check_regressor, seeded
from .._bridges.folds import find_people, find_units, split_rows
from .._core.abilities import Describing, require
from .._core.estimands import CumulativeIncidence, SurvivalProbability
from .._core.sample import Sample
from .._data.coding import CodedColumns, Coding
from .._data.cohort import read_cohort
from .._data.columns import refuse_outcome
from .._data.labels import canonical
from .._data.roles import Role, find_weights, select_columns
from .._data.table import record_features, require_aligned
from .._estimators.entry_cox import EntryCoxFit
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import BaseProductLimit, PLEstimator, uncorrected
from .._imputation.imputations import Imputations
from .._inference.analysis import pool_tables
from .._inference.columns import choose_columns, code_reached, refuse_naive
from .._inference.estimation import raise_concerns
from .._inference.request import Request, read_request
from .._utils.concerns import warn, warns_once
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Flags, Floats, Positions, State
from .._utils.validation import check_count, check_number, check_table_size
from .base import BaseCurveRegressor, read_lengths
from .baseline import shared_curves
from .cell_hazards import CohortHazard, correction_factors
from .gaps import accepts_gaps, apply_with_gaps, code_with_gaps
from .learning import MIN_EVENTS, Learned, Predictors, learn, weight_keyword
from .life_table import cell_concerns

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
_N_FOLDS = 3
_MAX_CAUSES = 5  # of more, all the others are learned as one
_LEAST_SHARE = 1e-3
_MIN_BOUND = 20.0  # on the events that one row can be expected to have in a score


class _TableModels(NamedTuple):
    """For each table, what was learned of each cause, and each cause's correction in each cell."""

    learned: list[list[Learned]]
    factors: list[Floats]

    @staticmethod
    def pool(by_table: Sequence["_TableModels"]) -> "_TableModels":
        """Keep them all, as their hazards are averaged for each prediction."""
        return _TableModels(
            [learned for one in by_table for learned in one.learned],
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
        What corrects for truncation: PEB, PQB, IPQW or the entry model. Each cell's hazards are
        scaled until the population's mean curve is that estimator's. None is ``PLEstimator()``,
        which assumes that entry is independent given the predictors. The model starts at its
        `start_time`.
    regressor : regressor or Pipeline, default=None
        Any whose `fit` takes ``sample_weight``; one with a Poisson loss suits best. It is given a
        frame of the predictors, with categories as indicators such as ``sex_male``, and of the
        ``cell``. None is gradient boosting, which ``regressor__...`` can tune. Any other is also
        fitted three times with some rows held out, and is shrunk if those show that it overfits.
    predictors : str, list or callable, default=None
        The columns to predict from. With a bridge they must be among the estimator's
        `covariates`, and None is all of those. With PL, None is all of ``X``, and missing values
        go to a regressor that accepts them, as the default does.
    cause : label, default=None
        The cause whose incidence is to be predicted, where others compete with it.
    n_cells : int, default=10
        The number of cells of time, which hold equally many events. With a `cause`, each cause
        has so many. Ties can merge some.
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported.
    random_state : int, RandomState or Generator, default=0
        The seed for any `random_state` of the regressor that is unset, and for the folds.

    Attributes
    ----------
    regressors_ : list
        The fitted regressor, or one for each imputation. With a `cause`, it is that cause's.
    correction_ : ndarray of shape (n_cells,)
        The factor that sets the level of each cell's hazards, or of the `cause`'s.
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
    A curve is for someone at the start of the clock, unless `conditional_after` gives their own
    time. Survival is always that from an event of any cause, even in a model of one `cause`.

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
        cause: Hashable = None,
        n_cells: int = 10,
        horizon: float | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.estimator = estimator
        self.regressor = regressor
        self.predictors = predictors
        self.cause = cause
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
            The predictors, and the estimator's other columns. For an estimator, fill any gaps with
            :func:`impute`.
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
        seed = to_seed(self.random_state)
        request = read_request(X, y, sample_weight, clusters, strata, shows_replicates=False)
        record_features(self, request.table)
        fit_table = functools.partial(self._fit_table, seeded(regressor, seed), seed)
        self._learned, factors = pool_tables(request, fit_table)
        self._factors = np.array(factors)
        self.correction_ = self._factors[:, 0].mean(axis=0)
        self.unique_times_ = np.unique([self._earliest, *self._hazard.times, self.horizon_])
        self.regressors_ = [own.regressor for own, *_ in self._learned]
        return self

    def _fit_table(self, regressor: Any, seed: int, request: Request) -> _TableModels:
        """Fit the model to one table, and note what is the same for all of them."""
        fitted = self._fit_estimator(request)
        refuse_naive(fitted, "a risk model")
        self._takes_gaps = fitted.problem.is_product_limit and accepts_gaps(regressor)
        fitted, coded = self._read_predictors(request, fitted)
        sample = fitted.sample
        horizon = request.choose("horizon", None, lambda: self._choose_horizon(fitted))
        self._cause = self.cause
        self._rivals = _choose_rivals(sample, self.cause)
        causes = self._flag_causes(sample)
        n_cells = check_count("n_cells", self.n_cells, 1, _MAX_CELLS)
        hazard = CohortHazard.of(sample, horizon, n_cells, causes)
        shares = hazard.shares(sample, causes)

        predictors = Predictors.of(coded.values, coded.coding.names)
        exposure = hazard.exposure(sample)
        # The default's penalties keep it from overfitting, so it is spared the folds.
        folds = [] if self.regressor is None else _choose_folds(sample, coded.values, seed)
        by_cause = [
            exposure.of_cause(has_cause, own) for has_cause, own in zip(causes, shares, strict=True)
        ]
        learned, unseen = zip(
            *(learn(regressor, predictors, own, folds) for own in by_cause), strict=True
        )

        ends = hazard.edges[1:]
        population = None
        if not fitted.problem.is_product_limit:
            population = _shares_of(fitted), self._incidences(fitted, ends)
        elif sample.last_entry > sample.origin and any(risks is not None for risks in unseen):
            # Shrinking loses part of what links entry to the predictors, and the default keeps it.
            default = seeded(self._default_for("regressor"), seed)
            risks = [learn(default, predictors, own, [])[0].predict(predictors) for own in by_cause]
            population = hazard.population(np.array(risks) * shares[:, None], sample)
        factors = np.ones(shares.shape)
        if population is not None:
            pairs = zip(learned, unseen, strict=True)
            risks = [own.predict(predictors) if held is None else held for own, held in pairs]
            hazards = np.array(risks) * (shares * hazard.by_cell)[:, None]
            factors = correction_factors(hazards, *population)
        concerns = [*coded.concerns, *fitted.shared_concerns(request.design, self.cause)]
        if self.cause is not None:
            concerns += sample.causes.concerns()
        raise_concerns(fitted, concerns + cell_concerns(fitted, ends))

        self._note_reach(sample, horizon)
        self._hazard = hazard
        self._cause_shares = shares
        self._coding = coded.coding
        self._entry_lag = sample.entry_lag
        return _TableModels([list(learned)], [factors])

    def _flag_causes(self, sample: Sample) -> list[Flags]:
        """Flag the events of the model's own cause, those of each rival, and then any others."""
        events = sample.cohort.event
        if self._cause is None:
            return [events]
        causes = sample.causes
        codes = causes.codes[sample.kept]
        named = [
            codes == causes.find(label) if canonical(label) in causes.labels else events & False
            for label in (self._cause, *self._rivals)
        ]
        return [*named, events & ~np.any(named, axis=0)]

    def _incidences(self, fitted: NamedFit, ends: Floats) -> Floats:
        """Estimate the incidence of each of those."""
        labels = () if self._cause is None else (self._cause, *self._rivals)
        named = [fitted.estimate(CumulativeIncidence(ends, label)) for label in labels]
        return np.array([*named, 1 - fitted.estimate(SurvivalProbability(ends)) - sum(named)])

    def _read_predictors(self, request: Request, fitted: NamedFit) -> tuple[NamedFit, CodedColumns]:
        """Code the predictors. The entry model is fitted again with any that it lacks."""
        cohort = fitted.sample.cohort
        table = request.table
        covariates = fitted.problem.columns.covariates.coding.columns
        is_entry_model = isinstance(fitted.fit, EntryCoxFit)
        if is_entry_model and (covariates or self.predictors is not None):
            wanted: Any = list(covariates) if self.predictors is None else self.predictors
            positions = select_columns("predictors", wanted, table)
        else:
            chooser = uncorrected(fitted) if is_entry_model else fitted
            positions = choose_columns(
                request, chooser, table, "predictors", self.predictors, covariates_only=True
            )
        if self._takes_gaps:
            coded = code_with_gaps(request, positions, cohort.rows)
        else:
            coded = code_reached(request, table, positions, cohort.rows)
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
        if is_entry_model:
            columns = dict(zip(coded.coding.names, coded.values.T, strict=True))
            fitted = fitted.with_covariates(columns, ())
        return fitted, coded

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
        # A curve that has reached 0 allows later times, but they show no hazard.
        return min(horizon, fit.last_time)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "regressors_")

    def _default_for(self, name: str) -> Any:
        return PLEstimator() if name == "estimator" else HistGradientBoostingRegressor(**_BOOSTING)

    def _risks(self, X: Any, *, corrected: bool) -> Floats:
        """Predict each cause's relative hazard for each row and cell, over any imputations."""
        tables = self._read_tables(X)
        total: Any = 0.0
        for table in tables:
            if self._takes_gaps:
                values = apply_with_gaps(self._coding, table)
            else:
                values = self._coding.apply(table, np.arange(table.n_rows))
            predictors = Predictors.of(values, self._coding.names)
            for by_cause, factors in zip(self._learned, self._factors, strict=True):
                risks = np.array([learned.predict(predictors) for learned in by_cause])
                total += risks * (factors * self._cause_shares)[:, None] if corrected else risks
        return total / (len(tables) * len(self._learned))

    def predict(self, X: Any) -> Floats:
        """Compute risk scores: the log of each row's mean hazard over the cohort's.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            A frame with the predictors, or an array with the same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores. Higher means an earlier event, or with a `cause` a higher hazard of it. The
            correction does not move them.
        """
        return np.log(self._risks(X, corrected=False)[0].mean(axis=1))

    def predict_cumulative_incidence(
        self, X: Any, *, times: ArrayLike, conditional_after: ArrayLike | None = None
    ) -> Floats:
        """Predict each row's risk of the `cause` by some times, where other events may come first.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            A frame with the predictors, or an array with the same columns as in `fit`.
        times : float or array-like of shape (n_times,)
            The times, on the outcome's clock or else from `conditional_after`.
        conditional_after : float or array-like of shape (n_samples,), default=None
            The time until which each person is known to have had no event of any cause, such as
            their age today. None is the estimator's start.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
            The risks. With no `cause`, they are one less survival.
        """
        risks = self._risks(X, corrected=True)
        if conditional_after is None:
            starts = np.full((1, 1), -np.inf)
            ends = self._read_times(times)[None]
            check_table_size(risks.shape[1], ends.size, "Pass fewer `times`.")
        else:
            starts, ends = self._read_spans(X, read_lengths(times), conditional_after)
        return self._hazard.between(risks, starts, ends)[1]

    def _hazards_between(self, X: Any, starts: Floats, ends: Floats) -> Floats:
        return self._hazard.between(self._risks(X, corrected=True), starts, ends)[0]

    def _predict_curves(
        self, X: Any, return_array: bool, times: ArrayLike | None, *, as_survival: bool
    ) -> Array:
        risks = self._risks(X, corrected=True).sum(axis=0)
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
        cohort.check_length(risks.shape[1])
        require_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        warn(cohort.concerns)
        edges = self._hazard.edges
        cohort = cohort.lagged(self._entry_lag)
        cohort = cohort.take(cohort.reaching(edges[0]))

        # New events fall between the old ones, so each cell's hazard is spread evenly over it.
        rates = risks[:, cohort.rows] * self._hazard.by_cell / np.diff(edges)
        # A cause with no event in a cell has no hazard there, but a new row may have that event.
        rates *= self._cause_shares[:, None].clip(_LEAST_SHARE)
        followed = np.minimum(cohort.time[:, None], edges[1:])
        followed -= np.maximum(cohort.entry[:, None], edges[:-1])
        expected = (rates.sum(axis=0) * followed.clip(0)).sum(axis=1)
        # A few extreme rows must not decide a search.
        by_row = -expected.clip(max=max(_MIN_BOUND, np.sqrt(len(cohort))))
        is_counted = cohort.time <= self.horizon_ + cohort.tolerance
        for own, has_cause in zip(rates, self._flag_causes(Sample(cohort, None)), strict=True):
            events = np.flatnonzero(has_cause & is_counted)
            cells = np.searchsorted(edges[1:] + cohort.tolerance, cohort.time[events])
            by_row[events] += np.log(own[events, cells])
        return float(np.average(by_row, weights=cohort.weight))

    def _pack(self) -> State:
        state = super()._pack()
        if "_hazard" in state:
            state |= {"_hazard": tuple(self._hazard), "_coding": vars(self._coding)}
        if "_learned" in state:
            state["_learned"] = [list(map(tuple, by_cause)) for by_cause in self._learned]
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_hazard" in state:
            self._hazard = CohortHazard(*state["_hazard"])
            self._coding = Coding(**state["_coding"])
        if "_learned" in state:
            self._learned = [[Learned(*own) for own in by_cause] for by_cause in state["_learned"]]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_usual = self.estimator is None or isinstance(self.estimator, BaseProductLimit)
        tags.input_tags.allow_nan = is_usual and (
            self.regressor is None or accepts_gaps(self.regressor)
        )
        return tags


def _choose_rivals(sample: Sample, cause: Hashable) -> tuple[Hashable, ...]:
    """List the competing causes that are learned one by one, less the last, which takes the rest.

    Models of different causes then learn the same hazards, so that their risks add up.
    """
    if cause is None:
        return ()
    own = sample.causes.find(cause)
    if not sample.has_cause(cause).any():
        raise ValueError(f"No event after the start has the cause {cause!r}. Set an earlier start.")
    labels = sample.causes.labels
    others = [label for code, label in enumerate(labels) if code != own]
    return tuple(others[:-1]) if len(labels) <= _MAX_CAUSES else ()


def _choose_folds(sample: Sample, values: Floats, seed: int) -> list[Positions]:
    """Keep each person's copies, and each cluster, in one fold."""
    cohort = sample.cohort
    if np.count_nonzero(cohort.event) < _N_FOLDS * MIN_EVENTS:
        return []
    units = find_units(cohort, find_people(cohort, np.nan_to_num(values)))
    return split_rows(_N_FOLDS, cohort, values, units, seed) if units.any() else []


def _shares_of(fitted: NamedFit) -> Floats:
    fit = fitted.fit
    return (
        fit.shares if isinstance(fit, EntryCoxFit) else require(fit, Describing).predicted_shares()
    )
