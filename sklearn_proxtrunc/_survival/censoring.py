"""Fitting the censoring distribution: what is set up once, and what depends on the weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._data.coding import CodedColumns, Coding, column_name
from .._data.cohort import Cohort
from .._data.table import Table
from .._utils.concerns import Concern
from .._utils.typing import Floats, Positions, State
from .._utils.validation import join_words
from .censoring_model import FittedModel, ModelCensoring
from .follow_up import CensoringSlopes, FollowUp, MarginalCensoring


@dataclass(frozen=True)
class CensoringFit:
    """The censoring distribution, with its curves for the rows it was fitted on."""

    curves: FollowUp
    model: FittedModel | None = None
    coding: Coding | None = None

    def for_rows(
        self, table: Table, entry: Floats, rows: Positions, *, lenient: bool = False
    ) -> FollowUp:
        """Return the curves of other rows."""
        if self.model is None or self.coding is None:
            return self.curves.for_entries(entry)
        return self.model.follow_up(entry, self.coding.apply(table, rows, lenient=lenient))

    def pack(self) -> State:
        """Return plain data."""
        return {
            "curves": self.curves,
            "model": None if self.model is None else vars(self.model),
            "coding": None if self.coding is None else vars(self.coding),
        }

    @classmethod
    def unpack(cls, state: State) -> "CensoringFit":
        """Undo `pack`."""
        if state["model"] is None:
            return cls(state["curves"])
        return cls(state["curves"], FittedModel(**state["model"]), Coding(**state["coding"]))


class CensoringSetup:
    """All of a censoring fit that does not depend on the weights."""

    doubts: Sequence[Concern] = ()

    def __init__(
        self,
        cohort: Cohort,
        floor: float,
        horizon: float | None,
        clock: str,
        start_time: float | None,
        model: Any = None,
        covariates: CodedColumns | None = None,
    ) -> None:
        self._cohort = cohort
        self._start_time = start_time
        self._model = model
        self.weighter: Any = None  # the one that posed it, unless it was stored
        self.horizon = horizon
        self.covariates = covariates
        self.marginal = MarginalCensoring(cohort, floor, clock, start_time)
        self.regression = None
        if covariates is not None and self.marginal.risk_sets.marked.any():
            regression = ModelCensoring(model, self.marginal, cohort, covariates.values)
            # If every covariate is constant, there is nothing for the model to use.
            self.regression = regression if len(regression.columns) else None

    @property
    def has_model(self) -> bool:
        """Whether a regression is fitted, in which case `solve` takes one weight vector only."""
        return self.regression is not None

    @property
    def concerns(self) -> list[Concern]:
        """The faults that were found in the model's covariates, and any doubts of its choice."""
        return [*(() if self.covariates is None else self.covariates.concerns), *self.doubts]

    def describe(self, caption: Callable[[str], str] = str) -> str:
        """Say what the weights come from, to follow the word "from"."""
        since = "entry" if self.marginal.template.clock == "entry" else "the origin"
        time = f"the time from {since} to censoring"
        if self.regression is None or self.covariates is None:
            return f"the product-limit curve of {time}"
        kind = "a Cox model" if self.regression.is_cox else "a model"
        columns = [caption(column_name(one)) for one in self.covariates.coding.columns]
        return f"{kind} of {time}, given {join_words(columns)}"

    def on_clock(self, clock: str) -> "CensoringSetup":
        """Return the same set-up with censoring measured on another clock."""
        floor = self.marginal.template.floor
        return CensoringSetup(
            self._cohort, floor, self.horizon, clock, self._start_time, self._model, self.covariates
        )

    def solve(self, weights: Floats) -> CensoringFit:
        """Fit the distribution for each column of `weights`."""
        if self.regression is None or self.covariates is None:
            return CensoringFit(self.marginal.solve(weights))
        fitted = self.regression.fit(weights[:, 0])
        curves = fitted.follow_up(fitted.template.start, self.covariates.values)
        return CensoringFit(curves, fitted, self.covariates.coding)

    @property
    def has_influence(self) -> bool:
        """Whether this package fits it, and so can differentiate it."""
        return self.regression is None or self.regression.is_cox

    def influence(self, weight: Floats, slopes: CensoringSlopes, rows: Positions) -> Floats:
        """Carry derivatives in the curves of some `rows` to all the rows' log weights."""
        if self.regression is not None:
            return self.regression.influence(weight, slopes, rows)
        # At the floor, a weight no longer follows the curve.
        curves = self.marginal.solve(weight[:, None])
        wanted = slopes.on_hazard * (curves.hazard < curves.cap)
        return self.marginal.risk_sets.log_survival_influence(weight, wanted)

    def pack(self, fitted: CensoringFit) -> State:
        """Return this problem and its solution as plain data."""
        values = None if fitted.model is None or self.covariates is None else self.covariates.values
        return {
            "horizon": self.horizon,
            "fitted": fitted.pack(),
            "covariates": values,
            "rows": None,
        }


def unpack_censoring(
    state: State, cohort: Cohort, start_time: float | None
) -> tuple[CensoringSetup, CensoringFit]:
    """Undo `CensoringSetup.pack`, fitting nothing."""
    fitted = CensoringFit.unpack(state["fitted"])
    values = state["covariates"]
    rows = state["rows"]
    if rows is not None:
        fitted = replace(fitted, curves=fitted.curves.take(rows))
        values = None if values is None else values[rows]
    settings = cohort, fitted.curves.floor, state["horizon"], fitted.curves.clock, start_time
    if fitted.model is None or fitted.coding is None:
        return CensoringSetup(*settings), fitted
    covariates = CodedColumns(fitted.coding, values)
    return CensoringSetup(*settings, fitted.model.model, covariates), fitted
