"""A fit together with the judgement of it."""

import operator
from functools import cached_property

import numpy as np

from .._diagnostics.assumptions import (
    Assessment,
    Checks,
    assess,
    run_checks,
)
from .._diagnostics.entry_check import adjust_for_entry
from .._diagnostics.event_bridge import EventBridgeJudge
from .._diagnostics.judge import Judge
from .._diagnostics.linearity import linearity_concerns
from .._diagnostics.proxies import residual_concerns
from .._diagnostics.rising import rising_by_point
from .._diagnostics.risk_sets import start_time_concerns
from .._diagnostics.table import Diagnostics, collect
from .._diagnostics.tails import tail_concerns
from .._diagnostics.weighting import WeightingJudge
from .._estimands.inversion import Inversion
from .._estimands.question import Question
from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeFit
from .._fits.product_limit import ProductLimitFit, ProductLimitProblem
from .._fits.weighting import WeightingFit
from .._input.faults import split_row_concerns
from .._input.table import Table
from .._utils.concerns import Concern, pack_concerns, unpack_concerns
from .._utils.typing import Floats, Positions, State
from .._utils.validation import MAX_CELLS

_JUDGES: dict[type[Fit], type[Judge]] = {
    ProductLimitFit: Judge,
    WeightingFit: WeightingJudge,
    EventBridgeFit: EventBridgeJudge,
}


class JudgedFit:
    """All that a fitted estimator knows. It returns concerns, and never warns.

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
            state = self._fit
            kinds = {kind.kind: kind for kind in _JUDGES}
            fit = kinds[state["kind"]].unpack(state)
            self._fit = fit
            return fit
        return self._fit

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
        of_causes = [] if question.cause is None else self.fit.sample.causes.concerns()
        return [
            of_causes + self.judge.concerns_at(horizon) + own
            for horizon, own in zip(horizons, rising, strict=True)
        ]

    def check_influence(self, n_points: int = 1) -> None:
        """Raise, naming the way out, unless the influence can be computed."""
        if reason := self.why_no_influence(n_points):
            raise ValueError(
                f"The influence, and so refit=False, is not available with {reason}. Use "
                "bootstrap(..., refit=True), which fits the estimator anew in each replicate."
            )

    def why_no_influence(self, n_points: int = 1) -> str | None:
        """Say what stands in the way of the influence, if anything does."""
        if reason := self.fit.problem.why_no_influence():
            return reason
        n_cells = len(self.fit.sample.enrolled) * n_points
        if n_cells > MAX_CELLS:
            return f"{n_cells:,} rows times points, as the limit is {MAX_CELLS:,}"
        return None

    def influence(self, question: Question) -> tuple[Floats, Inversion | None]:
        """Differentiate each estimate in the enrolled rows' log weights.

        For quantiles, it is survival at each quantile that is differentiated. The second result
        then turns that into the quantiles' influence, given its standard errors.
        """
        self.check_influence(len(question.points))
        averages = question.averages(self.fit)
        size = self.fit.sample.batch_size
        influence = np.empty((len(self.fit.sample.enrolled), len(averages)))
        for first in range(0, len(averages), size):
            influence[:, first : first + size] = self.fit.influence(averages[first : first + size])
        if not question.is_quantile:
            return influence, None
        errors = np.linalg.norm(influence, axis=0)
        # The curve is read at each quantile, and at the ends of its 95% interval.
        wanted = question.points + np.outer([0, -1.96, 1.96], errors)
        (curve,) = self.fit.curves_near(wanted.ravel())
        return influence, Inversion(curve.times, curve.levels[:, 0], question.points, errors)

    def influence_concerns(self, question: Question, influence: Floats) -> list[list[Concern]]:
        """Return, for each point, any doubt that its influence makes a good interval."""
        tails = tail_concerns(self.fit, question, influence)
        linearity = linearity_concerns(self.fit, self.fit_concerns, question, influence)
        return list(map(operator.add, tails, linearity))

    def tail_concerns(self, question: Question) -> list[list[Concern]]:
        """Look for a few rows that hold most of the variance, though intervals come from refits."""
        if not self.fit.problem.columns.width or self.why_no_influence(len(question.points)):
            return [[] for _ in question.points]
        return tail_concerns(self.fit, question, self.influence(question)[0])

    def _checked(self, clusters: Positions | None) -> Checks:
        """Run the assumption checks, once; `clusters` labels the enrolled rows."""
        key = b"" if clusters is None else clusters.tobytes()
        if key not in self._checks:
            self._checks[key] = run_checks(self.judge, clusters)
        return self._checks[key]

    def assess(self, clusters: Positions | None) -> Assessment:
        """Return the checks, with all that can be said of them."""
        return assess(self.judge, self._checked(clusters).checks, clusters)

    def assumption_concerns(self, clusters: Positions | None = None) -> list[Concern]:
        """Return the flagged checks' concerns; the baselines never raise any."""
        if not self.judge.has_bridge:
            return []
        return [concern for check in self._checked(clusters).checks for concern in check.concerns]

    def varied(self, problem: Problem) -> "JudgedFit":
        """Fit a variation on the problem, with the concerns that are its own."""
        other = JudgedFit(problem.solve_as_sampled(), [])
        other.fit_concerns = other.judge.diagnose()[1]
        return other

    def product_limit(self) -> "JudgedFit":
        """Fit product-limit to the same rows."""
        return self.varied(ProductLimitProblem(self.fit.sample))

    def entry_adjusted(self, clusters: Positions | None) -> "JudgedFit | None":
        """Allow for the link that the entry check finds, if that check applies."""
        link = self._checked(clusters).link
        if link is None:
            return None
        adjusted = JudgedFit(adjust_for_entry(self.fit, link), self.fit_concerns)
        adjusted.judge = self.judge
        return adjusted

    def with_factor(self, factor: float) -> "JudgedFit":
        """Fit again under a sensitivity factor; the assumption checks then do not apply."""
        if factor == 1:
            return self
        scaled = self.varied(self.fit.problem.with_factor(factor))
        scaled.fit_concerns = self.fit_concerns + scaled.fit_concerns
        return scaled

    def pack(self) -> State:
        """Return plain data."""
        fit = self._fit if isinstance(self._fit, dict) else self._fit.pack()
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
