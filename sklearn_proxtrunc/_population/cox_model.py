"""Settling a Cox model for some fits: its terms, its strata, its horizon and its life table."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._estimands.column_estimands import HazardRatio
from .._estimands.question import TermQuestion
from .._estimators.variants import with_covariates
from .._fits.sample import Sample
from .._input.coding import CodedColumns, column_name
from .._input.columns import refuse_outcome
from .._input.strata import Strata, Stratified, read_strata
from .._input.terms import Terms
from .._utils.typing import Flags, Floats, Positions, State
from .columns import read_columns, read_formula_columns, refuse_naive, refuse_proxies
from .life_table import choose_route
from .predictors import check_predictors, check_terms

_MAX_BRIDGED_STRATA = 60


class CoxModel(NamedTuple):
    """A model with nothing left to choose, so that every variant of a fit estimates the same.

    Its arrays have the rows of `modelled_sample`.
    """

    coded: CodedColumns  # the user's columns that it reads
    terms: Terms
    values: Floats  # one column for each coefficient
    stratified: Stratified | None
    horizon: float
    cause: Hashable
    route: str | None  # the way to the life table; None for the usual model, which needs none
    keeps_early_events: bool = False  # those before `start_time`, as the usual model does in R

    @property
    def question(self) -> TermQuestion:
        """Its log hazard ratios."""
        terms = self.terms
        return TermQuestion(
            "Log hazard ratio", terms.names, self.horizon, self.cause, references=terms.references
        )

    @property
    def strata(self) -> Positions | None:
        """Each row's stratum, if there are several baselines."""
        return None if self.stratified is None else self.stratified.codes

    @property
    def curves(self) -> list[str]:
        """The names of the terms that are pieces of a spline."""
        pieces = zip(self.terms.names, self.terms.coefficients, strict=True)
        return [name for name, coefficient in pieces if coefficient.is_curve]

    def as_covariates(self) -> dict[str, Floats]:
        """Name all the columns that a bridge must hold: the terms, and the strata's indicators."""
        columns = dict(zip(self.terms.names, self.values.T, strict=True))
        if self.stratified is None:
            return columns
        names = self.stratified.strata.names
        if len(names) > _MAX_BRIDGED_STRATA:
            raise ValueError(
                f"`stratify` makes {len(names):,} strata, and a bridge needs a column for each. "
                f"Its limit is {_MAX_BRIDGED_STRATA}, so merge some."
            )
        for stratum in range(1, len(names)):
            columns[names[stratum]] = (self.stratified.codes == stratum).astype(np.float64)
        return columns

    def pack(self) -> State:
        """Return plain data."""
        strata = None
        if self.stratified is not None:
            strata = tuple(self.stratified.strata), self.stratified.codes
        packed = {"coded": self.coded.values, "terms": self.terms.pack(), "stratified": strata}
        return self._asdict() | packed

    @classmethod
    def unpack(cls, state: State) -> "CoxModel":
        """Undo `pack`."""
        terms = Terms.unpack(state["terms"])
        parts: State = {"coded": CodedColumns(terms.coding, state["coded"]), "terms": terms}
        if state["stratified"] is not None:
            strata, codes = state["stratified"]
            parts["stratified"] = Stratified(Strata(*strata), codes, [])
        return cls(**state | parts)


def settle_models(
    request: Request, fits: Sequence[LabelledFit], estimand: HazardRatio
) -> list[tuple[LabelledFit, CoxModel]]:
    """Settle the model for each of one estimator's fits; groups share their horizon.

    A bridge that lacks some of the model's terms is fitted again with them.
    """
    if estimand.stratify is None:
        request.concerns += request.design.baseline_concerns()
    needs_table = not (fits[0].problem.is_product_limit or fits[0].problem.is_outside)
    settled = []
    for labelled in fits:
        with labelled.noting_errors():
            model = read_model(request, labelled, estimand)
            if labelled.problem.has_bridge:
                judged = with_covariates(labelled.judged, model.as_covariates(), model.curves)
                if judged is not labelled.judged:
                    labelled = labelled._replace(judged=judged, checked=None)
            if needs_table:
                model = model._replace(route=choose_route(labelled.fit, estimand.life_table))
        settled.append((labelled, model))
    if not needs_table:
        return settled

    horizon = estimand.horizon
    if horizon is None:
        horizon = request.settled.as_first(
            lambda: min(labelled.judged.ample_horizon() for labelled, _ in settled)
        )
    return [(labelled, model._replace(horizon=horizon)) for labelled, model in settled]


def read_model(request: Request, labelled: LabelledFit, estimand: HazardRatio) -> CoxModel:
    """Read the usual model for a fit's rows."""
    refuse_naive(labelled, "a population's hazard ratio")
    keeps_early_events = labelled.problem.is_product_limit
    sample = modelled_sample(labelled, keeps_early_events)
    rows = sample.cohort.rows

    stratified = read_strata(estimand.stratify, request.table, rows)
    stratifiers = [] if stratified is None else list(map(column_name, stratified.strata.columns))
    refuse_proxies("stratify", stratifiers, labelled)
    if estimand.formula is None:
        coded = read_columns(
            request,
            labelled,
            "predictors",
            estimand.predictors,
            rows,
            covariates_only=True,
            not_by_default=stratifiers,
        )
    else:
        coded = read_formula_columns(request, labelled, estimand.formula, rows)
    argument = "predictors" if estimand.formula is None else "formula"
    refuse_outcome(argument, coded, sample.cohort, ["time", "event"])
    check_predictors(coded)

    terms = request.settled.as_first(lambda: Terms.learn(coded, estimand.formula))
    if terms.coding != coded.coding:
        raise ValueError(
            "The imputations do not all have the same levels among the analysed rows, so their "
            "models cannot be pooled. Merge rare categories."
        )
    values = terms.expand(coded.values, rows)
    check_terms(terms, values)
    horizon = min(sample.last_time, np.inf if estimand.horizon is None else estimand.horizon)
    return CoxModel(
        coded, terms, values, stratified, horizon, estimand.cause, None, keeps_early_events
    )


def modelled_sample(labelled: LabelledFit, keeps_early_events: bool) -> Sample:
    """Return the rows that a model describes."""
    sample = labelled.sample
    if not keeps_early_events or sample.start_time is None:
        return sample
    return Sample(sample.enrolled, None, sample.entry_lag, truncated=sample.truncated)


def counted_events(sample: Sample, cause: Hashable, horizon: float) -> Flags:
    """Flag the events that the model describes."""
    marked = sample.cohort.event if cause is None else sample.has_cause(cause)
    return marked & (sample.cohort.time <= horizon + sample.cohort.tolerance)
