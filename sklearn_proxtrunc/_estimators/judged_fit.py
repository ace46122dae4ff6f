"""A fit together with the judgement of it."""

from functools import cached_property

import numpy as np

from .._diagnostics.assumptions import Assessment, Checks, assess, run_checks
from .._diagnostics.event_bridge import EventBridgeJudge
from .._diagnostics.judge import Judge, RiskSetJudge
from .._diagnostics.outside import OutsideJudge
from .._diagnostics.proxies import residual_concerns
from .._diagnostics.risk_sets import start_time_concerns
from .._diagnostics.statistics import EntrySlopes
from .._diagnostics.table import Diagnostics, collect
from .._diagnostics.weighting import WeightingJudge
from .._estimands.question import CurveQuestion
from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeFit
from .._fits.outside import OutsideFit
from .._fits.product_limit import ProductLimitFit, ProductLimitProblem
from .._fits.sample import Sample
from .._fits.storage import pack_fit, unpack_fit
from .._fits.weighting import WeightingFit
from .._input.faults import split_row_concerns
from .._input.table import Table
from .._utils.concerns import Concern, pack_concerns, unpack_concerns
from .._utils.typing import Floats, Positions, State

# Any other kind of fit gets the plain `Judge`, which claims nothing.
_JUDGES: dict[type[Fit], type[Judge]] = {
    ProductLimitFit: RiskSetJudge,
    WeightingFit: WeightingJudge,
    EventBridgeFit: EventBridgeJudge,
    OutsideFit: OutsideJudge,
}


class JudgedFit:
    """A fit's estimates, with the concerns about them. It returns concerns, and never warns.

    One that comes from a stored file rebuilds its fit when that is first needed.
    """

    def __init__(self, fit: Fit | State, concerns: list[Concern]) -> None:
        self._fit = fit
        self.fit_concerns = concerns  # those that were found while fitting
        self._checks: dict[bytes, Checks] = {}  # by the clusters that they allowed for

    @classmethod
    def solve(cls, problem: Problem, table: Table) -> tuple["JudgedFit", Diagnostics]:
        """Fit a problem with its cohort's own weights, and diagnose the result."""
        judged = cls(problem.solve_as_sampled(), [])
        measured, concerns = judged.judge.diagnose()
        faults = split_row_concerns(table, problem.sample.enrolled) + problem.columns.concerns
        faults += residual_concerns(problem.columns, table, problem.sample.enrolled)
        judged.fit_concerns = faults + start_time_concerns(problem.sample) + concerns
        return judged, collect(problem.sample, measured)

    @property
    def fit(self) -> Fit:
        """The solution for the cohort's own weights."""
        if isinstance(self._fit, dict):
            self._fit = unpack_fit(self._fit)
        return self._fit

    @property
    def problem(self) -> Problem:
        """All of the fit that does not depend on the weights."""
        return self.fit.problem

    @property
    def sample(self) -> Sample:
        """The rows that were analysed."""
        return self.fit.sample

    @cached_property
    def judge(self) -> Judge:
        """The rules that apply to this kind of fit."""
        return _JUDGES.get(type(self.fit), Judge)(self.fit)

    @cached_property
    def uncorrected(self) -> "JudgedFit":
        """Product-limit on the same rows, for comparison only."""
        return JudgedFit(ProductLimitProblem(self.sample).solve_as_sampled(), [])

    def estimate(self, question: CurveQuestion) -> Floats:
        """Return one estimate for each point."""
        values = question.evaluate(self.fit)[:, 0]
        if np.isnan(values).any():
            raise ValueError(
                f"{question.estimand!r} cannot be estimated: nobody with a positive weight had the "
                "event or was followed that far. Ask for an earlier horizon."
            )
        return values

    def concerns_by_point(self, question: CurveQuestion, values: Floats) -> list[list[Concern]]:
        """Return the concerns that touch each estimate, other than `fit_concerns`."""
        of_curve = self.judge.curve_concerns(question, values)
        horizons = question.horizons(values).tolist()
        of_causes = [] if question.cause is None else self.sample.causes.concerns()
        return [
            of_causes + self.judge.concerns_at(horizon) + own
            for horizon, own in zip(horizons, of_curve, strict=True)
        ]

    def ample_horizon(self) -> float:
        """Return the last time that is well supported, which leaves a fair number at risk."""
        return self.judge.ample_horizon()

    def checks(self, clusters: Positions | None) -> Checks:
        """Run the assumption checks, once; `clusters` labels the enrolled rows."""
        key = b"" if clusters is None else clusters.tobytes()
        if key not in self._checks:
            self._checks[key] = run_checks(self.judge, clusters)
        return self._checks[key]

    def assess(self, clusters: Positions | None) -> Assessment:
        """Return the checks, with all that can be said of them."""
        return assess(self.judge, self.checks(clusters).checks, clusters)

    def entry_slopes(self, columns: Floats, times: Floats) -> EntrySlopes | None:
        """Measure the link that is left between entry and the event, along some columns."""
        return self.judge.tester(None).entry_slopes(columns, times)

    def assumption_concerns(self, clusters: Positions | None = None) -> list[Concern]:
        """Return the flagged checks' concerns; the baselines never raise any."""
        if not self.problem.has_bridge:
            return []
        return [concern for check in self.checks(clusters).checks for concern in check.concerns]

    def pack(self) -> State:
        """Return plain data."""
        fit = self._fit if isinstance(self._fit, dict) else pack_fit(self._fit)
        return {"fit": fit, "concerns": pack_concerns(self.fit_concerns)}

    @classmethod
    def unpack(cls, state: State) -> "JudgedFit":
        """Undo `pack`."""
        return cls(state["fit"], unpack_concerns(state["concerns"]))


def furthest_first(by_point: list[list[Concern]], horizons: Floats) -> list[Concern]:
    """List concerns so that each trouble is told as it stands at its furthest horizon."""
    return [
        concern for point in np.argsort(-horizons, kind="stable") for concern in by_point[point]
    ]
