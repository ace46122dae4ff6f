"""A fit together with the judgement of it."""

from functools import cached_property

import numpy as np

from .._diagnostics.event_bridge import EventBridgeJudge
from .._diagnostics.judge import Judge
from .._diagnostics.table import Diagnostics, collect
from .._diagnostics.weighting import WeightingJudge
from .._estimands.question import Question
from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeFit
from .._fits.product_limit import ProductLimitFit
from .._fits.weighting import WeightingFit
from .._input.cohort import Cohort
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
    def solve(cls, problem: Problem) -> tuple["Analysis", Diagnostics]:
        """Fit a problem with its cohort's own weights, and diagnose the result."""
        analysis = cls(problem.solve(problem.sample.enrolled.weight[:, None]), [])
        measured, analysis.fit_concerns = analysis.judge.diagnose()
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
        """Return all the concerns that touch each estimate."""
        return [self.fit_concerns + self.judge.concerns_at(h) for h in question.horizons(values)]

    def concerns_to_raise(self, question: Question, values: Floats) -> list[Concern]:
        """Return what `fit` has not said. Of the horizons in trouble, only the furthest speaks."""
        horizons = np.unique(question.horizons(values))[::-1]
        return next(filter(None, map(self.judge.concerns_at, horizons)), [])

    def pack(self) -> State:
        """Return plain data."""
        fit = self._fit if isinstance(self._fit, dict) else self._fit.pack()
        return {"fit": fit, "concerns": pack_concerns(self.fit_concerns)}

    @classmethod
    def unpack(cls, state: State) -> "Analysis":
        """Undo `pack`."""
        return cls(state["fit"], unpack_concerns(state["concerns"]))
