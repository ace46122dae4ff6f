"""Hazard ratios as an estimand, and the model that they stand for in some fits."""

import numbers
import operator
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from .._core.question import Question
from .._data.coding import column_name
from .._data.columns import refuse_outcome
from .._data.groups import read_strata
from .._data.roles import Role
from .._data.terms import Terms
from .._estimators.fitted import NamedFit
from .._estimators.outside import OutsideFit
from .._imputation.imputations import grouping_concerns
from .._inference.analysis import ColumnEstimand
from .._inference.columns import read_columns, read_formula_columns, refuse_naive, refuse_proxies
from .._inference.evidence import NO_SPREAD, Evidence
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Statistic
from .._utils.concerns import Concern, warn
from .._utils.typing import Floats
from .._utils.validation import check_number, check_option
from .model import CoxModel, modelled_sample
from .predictors import check_predictors, check_terms
from .statistic import LogRatios, cox_statistic


@dataclass(frozen=True)
class HazardRatio(ColumnEstimand):
    """The hazard ratios of Cox's model in the population, one for each term.

    It is the model of :class:`PopulationCoxRegressor`, as something that :func:`bootstrap`,
    :func:`compare`, :func:`robustness` and the other analyses can estimate. With
    :class:`PLEstimator` it is the usual Cox model with delayed entry. Estimates and limits are
    ratios, and Wald intervals are made on the log scale.

    Parameters
    ----------
    predictors : str, list or callable, default=None
        The columns whose hazard ratios are wanted. With a bridge they must be among the
        estimator's `covariates`, and None is all of those. With PL, None is all of ``X``.
    formula : str, default=None
        In place of `predictors`, the right-hand side of a formula, such as ``"x * sex"``. With a
        bridge, its terms join the covariates.
    stratify : str or list of str, default=None
        Columns whose levels each have a baseline hazard of their own, as with R's ``strata()``.
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported. Estimators that are compared share the earliest.
    cause : str or number, default=None
        Model the hazard of this cause, among competing ones. None is that of any event.
    life_table : {"influence", "predictions"}, default=None
        How a bridge gives the population's life table, to which the model is fitted. None is
        predictions for PEB, which are less noisy and work with any learner. For PQB and IPQW it is
        the influence, which is all that they allow. PL needs no life table, and ignores this.

    See Also
    --------
    PopulationCoxRegressor : The same model, with predictions and a test of proportional hazards.
    Difference : A contrast between two groups that needs no model.

    Examples
    --------
    In this simulated cohort the true hazard ratio of `x` is 1.35, and the usual model understates
    it.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates=["x", "z"])
    >>> estimators = {"Usual": pt.PLEstimator(), "Corrected": peb}
    >>> ratio = pt.HazardRatio(["x", "z"], horizon=2)
    >>> table = pt.compare(estimators, cohort.X, cohort.y, ratio).summary()
    >>> table.query("term == 'x'")[["estimator", "estimate"]].round(1)
       estimator  estimate
    0      Usual       1.2
    2  Corrected       1.4
    """

    predictors: Role = None
    _: KW_ONLY
    formula: str | None = None
    stratify: Role = None
    horizon: float | None = None
    cause: Hashable = None
    life_table: str | None = None

    # As in R, events before product-limit's `start_time` still inform the usual model.
    _keeps_early_events: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.formula is not None and not isinstance(self.formula, str):
            raise TypeError(f"`formula` must be text, such as 'x * sex'; got {self.formula!r}.")
        if self.formula is not None and self.predictors is not None:
            raise ValueError("Give `predictors` or `formula`, but not both.")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_number("horizon", self.horizon))
        if not isinstance(self.cause, str | bytes | numbers.Real | np.bool_ | None):
            raise TypeError(f"`cause` must be one number or one label; got {self.cause!r}.")
        if self.life_table is not None:
            check_option("life_table", self.life_table, ["influence", "predictions"])

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"HazardRatio({', '.join(given)})"

    def _shared_by(
        self, request: Request, by_estimator: Sequence[Sequence[NamedFit]]
    ) -> "HazardRatio":
        if self.horizon is not None:
            return self
        settled = [one for fits in by_estimator for one in settle_models(request, fits, self)]
        return replace(self, horizon=min(model.horizon for _, model in settled))

    def _pose(self, request: Request, fits: Sequence[NamedFit]) -> Sequence[Statistic]:
        settled = settle_models(request, fits, self)
        if isinstance(fits[0].fit, OutsideFit):
            return [OwnRatios(fitted, model.question, self) for fitted, model in settled]
        return [cox_statistic(fitted, model) for fitted, model in settled]


def settle_models(
    request: Request, fits: Sequence[NamedFit], estimand: HazardRatio
) -> list[tuple[NamedFit, CoxModel]]:
    """Settle the model for each of one estimator's fits; groups share their horizon.

    A bridge that lacks some of the model's terms is fitted again with them.
    """
    if estimand.stratify is None:
        warn(request.design.baseline_concerns(is_weighted=request.sample_weight is not None))
    settled = []
    for fitted in fits:
        with fitted.noting_errors():
            model = read_model(request, fitted, estimand)
            if fitted.problem.has_bridge:
                fitted = fitted.with_covariates(model.as_covariates(), model.curves)
            route = fitted.problem.life_table_route(estimand.life_table)
        settled.append((fitted, model._replace(route=route)))
    if route is None:
        return settled

    def ample_horizon() -> float:
        return min(fitted.fit.ample_horizon() for fitted, _ in settled)

    horizon = estimand.horizon
    if horizon is None:
        horizon = request.choose("horizon", fits[0].name, ample_horizon)
    return [(fitted, model._replace(horizon=horizon)) for fitted, model in settled]


def read_model(request: Request, fitted: NamedFit, estimand: HazardRatio) -> CoxModel:
    """Read the usual model for a fit's rows."""
    refuse_naive(fitted, "a population's hazard ratio")
    keeps_early_events = estimand._keeps_early_events and fitted.problem.is_product_limit
    sample = modelled_sample(fitted, keeps_early_events)
    rows = sample.cohort.rows

    stratified = read_strata(estimand.stratify, request.own_columns, rows)
    stratifiers = [] if stratified is None else list(map(column_name, stratified.strata.columns))
    refuse_proxies("stratify", stratifiers, fitted)
    if estimand.formula is None:
        coded = read_columns(
            request,
            fitted,
            "predictors",
            estimand.predictors,
            rows,
            covariates_only=True,
            not_by_default=stratifiers,
        )
    else:
        coded = read_formula_columns(request, fitted, estimand.formula, rows)
    argument = "predictors" if estimand.formula is None else "formula"
    refuse_outcome(argument, coded, sample.cohort, ["time", "event"])
    check_predictors(coded)

    terms = request.choose(
        "terms", fitted.name, lambda: Terms.learn(coded, estimand.formula, stratifiers)
    )
    if terms.coding != coded.coding:
        raise ValueError(
            "The imputations do not all have the same levels among the analysed rows, so their "
            "models cannot be pooled. Merge rare categories."
        )
    warn(grouping_concerns(request.imputations, [*stratifiers, *terms.taken_as_categories()]))
    values = terms.expand(coded.values, rows)
    check_terms(terms, values)
    horizon = min(sample.last_time, np.inf if estimand.horizon is None else estimand.horizon)
    return CoxModel(
        coded, terms, values, stratified, horizon, estimand.cause, None, keeps_early_events
    )


class OwnRatios(LogRatios):
    """The hazard ratios that an outside estimator gives by itself."""

    def __init__(self, fitted: NamedFit, question: Question, estimand: HazardRatio) -> None:
        super().__init__(fitted, question)
        self._estimand = estimand

    def values(self) -> Floats:
        """Ask the estimator."""
        return self.recipe()(self.fitted.fit)[:, 0]

    def recipe(self) -> Recipe:
        """Ask each replicate's copy."""
        return operator.methodcaller("log_ratios", self._estimand, list(self.question.names))

    def stated_std_error(self) -> Floats | None:
        """Ask the estimator."""
        fit = self.fitted.fit
        assert isinstance(fit, OutsideFit)
        return fit.log_ratio_errors(self._estimand, list(self.question.names))

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Pass on what the estimator has raised."""
        return self.fitted.fit.curve_concerns(self.question, values)

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Give no standard error to a ratio that no replicate moves."""
        evidence = super().evidence(request, values, std_error)
        return evidence._replace(
            std_error_undefined=evidence.std_error_undefined
            | (std_error <= NO_SPREAD * np.abs(values))
        )

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Name the likely cause."""
        unmoved = self.fitted.fit.unmoved_concern()
        return [] if unmoved is None else [unmoved]
