"""A fit together with the judgement of it."""

from functools import cached_property

import numpy as np

from .._diagnostics.event_bridge import EventBridgeJudge
from .._diagnostics.judge import Judge
from .._diagnostics.rising import rising_by_point
from .._diagnostics.risk_sets import start_time_concerns
from .._diagnostics.table import Diagnostics, collect
from .._diagnostics.weighting import WeightingJudge
from .._estimands.question import Question
from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeFit
from .._fits.product_limit import ProductLimitFit
from .._fits.weighting import WeightingFit
from .._input.cohort import Cohort
from .._input.faults import split_row_concerns
from .._input.table import Table
from .._utils.concerns import Concern, pack_concerns, unpack_concerns
from .._utils.typing import Floats, State

_JUDGES: dict[type[Fit], type[Judge]] = {
    ProductLimitFit: Judge,
    WeightingFit: WeightingJudge,
    EventBridgeFit: EventBridgeJudge,
}


class Analysis:
    """All that a fitted estimator knows. It returns concerns, and never warns.

    One that comes from a stored file rebuilds its fit when that is first needed.
    """

    def __init__(self, fit: Fit | State, concerns: list[Concern]) -> None:
        self._fit = fit
        self.fit_concerns = concerns  # those that were found while fitting

    @classmethod
    def solve(cls, problem: Problem, table: Table) -> tuple["Analysis", Diagnostics]:
        """Fit a problem with its cohort's own weights, and diagnose the result."""
        analysis = cls(problem.solve(problem.sample.enrolled.weight[:, None]), [])
        measured, concerns = analysis.judge.diagnose()
        faults = split_row_concerns(table, problem.sample.enrolled) + problem.columns.concerns
        analysis.fit_concerns = faults + start_time_concerns(problem.sample) + concerns
        return analysis, collect(problem.sample, measured)

    @property
    def fit(self) -> Fit:
        """The solution for the cohort's own weights."""
        if isinstance(state := self._fit, dict):
            kind = next(kind for kind in _JUDGES if kind.kind == state["kind"])
            state = self._fit = kind.unpack(state, Cohort.unpack(state["cohort"]))
        return state

    @cached_property
    def judge(self) -> Judge:
        """The rules that apply to this kind of fit."""
        return _JUDGES[type(self.fit)](self.fit)

    def estimate(self, question: Question) -> Floats:
        """Return one estimate for each point."""
        values = question.evaluate(self.fit)[:, 0]
        if np.isnan(values).any():
            raise ValueError(
                f"{question.estimand!r} cannot be estimated: nobody with a positive weight had the "
                "event or was followed that far. Ask for an earlier horizon."
            )
        return values

    def concerns_by_point(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Return the concerns that touch each estimate, other than `fit_concerns`."""
        rising = rising_by_point(self.fit, question, values)
        horizons = question.horizons(values).tolist()
        return [self.judge.concerns_at(h) + own for h, own in zip(horizons, rising, strict=True)]

    def pack(self) -> State:
        """Return plain data."""
        fit = self._fit if isinstance(self._fit, dict) else self._fit.pack()
        return {"fit": fit, "concerns": pack_concerns(self.fit_concerns)}

    @classmethod
    def unpack(cls, state: State) -> "Analysis":
        """Undo `pack`."""
        return cls(state["fit"], unpack_concerns(state["concerns"]))


def furthest_first(by_point: list[list[Concern]], horizons: Floats) -> list[Concern]:
    """List concerns so that each trouble is told as it stands at the furthest horizon it touches."""
    return [
        concern for point in np.argsort(-horizons, kind="stable") for concern in by_point[point]
    ]
