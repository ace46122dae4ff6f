"""Settling a Cox model for some fits: its columns, its horizon and its life table."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._estimands.column_estimands import HazardRatio
from .._estimators.interface import Sample
from .._input.coding import CodedColumns, Coding
from .._input.columns import refuse_outcome
from .._utils.typing import Flags, State
from .columns import read_columns, refuse_naive
from .life_table import choose_route
from .predictors import check_predictors


class CoxModel(NamedTuple):
    """A model with nothing left to choose, so that every variant of a fit estimates the same."""

    coded: CodedColumns  # for the rows of `modelled_sample`
    horizon: float
    cause: Hashable
    route: str | None  # the way to the life table; None for the usual model, which needs none

    def pack(self) -> State:
        """Return plain data."""
        return {
            "coding": vars(self.coded.coding),
            "values": self.coded.values,
            "horizon": self.horizon,
            "cause": self.cause,
            "route": self.route,
        }

    @classmethod
    def unpack(cls, state: State) -> "CoxModel":
        """Undo `pack`."""
        coded = CodedColumns(Coding(**state["coding"]), state["values"])
        return cls(coded, state["horizon"], state["cause"], state["route"])


def settle_models(
    request: Request, fits: Sequence[LabelledFit], estimand: HazardRatio
) -> list[CoxModel]:
    """Settle the model for each of one estimator's fits; groups share their horizon."""
    request.concerns += request.design.baseline_concerns()
    horizon = estimand.horizon
    if horizon is None and not fits[0].problem.is_product_limit:
        horizon = min(labelled.judged.ample_horizon() for labelled in fits)
    models = []
    for labelled in fits:
        with labelled.noting_errors():
            models.append(_settle(request, labelled, estimand, horizon))
    return models


def _settle(
    request: Request, labelled: LabelledFit, estimand: HazardRatio, horizon: float | None
) -> CoxModel:
    refuse_naive(labelled, "a population's hazard ratio")
    sample = modelled_sample(labelled)
    rows = sample.cohort.rows
    coded = read_columns(
        request, labelled, "predictors", estimand.predictors, rows, covariates_only=True
    )
    refuse_outcome("predictors", coded, sample.cohort, ["time", "event"])
    check_predictors(coded)

    if horizon is None:
        horizon = sample.last_time
    if labelled.problem.is_product_limit:
        return CoxModel(coded, min(horizon, sample.last_time), estimand.cause, route=None)
    return CoxModel(coded, horizon, estimand.cause, choose_route(labelled.fit, estimand.life_table))


def modelled_sample(labelled: LabelledFit) -> Sample:
    """Return the rows that the model describes.

    As in R, the usual model uses the events before `start_time` too.
    """
    sample = labelled.sample
    if not labelled.problem.is_product_limit or sample.start_time is None:
        return sample
    return Sample(sample.enrolled, None, sample.entry_lag, truncated=sample.truncated)


def counted_events(sample: Sample, cause: Hashable, horizon: float) -> Flags:
    """Flag the events that the model describes."""
    marked = sample.cohort.event if cause is None else sample.has_cause(cause)
    return marked & (sample.cohort.time <= horizon + sample.cohort.tolerance)
