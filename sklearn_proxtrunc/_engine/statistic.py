"""A statistic: some numbers that follow from one fit, in the form that the engine takes them.

A statistic says how to compute its numbers, and how to differentiate them if it can. It never
computes a variance. The engine chooses between the influence and refits, and allows for the design.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._diagnostics.linearity import thin_data_concerns
from .._estimands.inversion import Inversion
from .._estimands.question import CurveQuestion, Question
from .._estimators.influence import curve_tail_concerns, differentiate, influence_concerns
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .._utils.validation import MAX_CELLS
from .evidence import (
    Evidence,
    count_evidence,
    ignored_weights_concern,
    no_std_error_concern,
    weigh_curve_evidence,
)
from .fitting import LabelledFit
from .request import Request
from .resampling import Job


class Derivative(NamedTuple):
    """The enrolled rows' influence on each point of a statistic."""

    influence: Floats
    doubts: list[list[Concern]]  # that it makes a good interval, for each point
    inversion: Inversion | None = None  # for quantiles, whose `influence` is that of the curve


class Statistic(ABC):
    """Numbers that follow from one fit, with one for each point of a question."""

    usual_name = "the analysis with PLEstimator"  # what to report if the correction is too noisy

    def __init__(self, labelled: LabelledFit, question: Question) -> None:
        self.labelled = labelled
        self.question = question
        self.sample = labelled.sample  # the rows that it describes
        self.n_points = len(question.points)

    @abstractmethod
    def values(self) -> Floats:
        """Compute it for the cohort's own weights."""

    @abstractmethod
    def job(self) -> Job:
        """Describe how to compute it for a replicate."""

    @abstractmethod
    def derivative(self) -> Derivative:
        """Differentiate it. This is called only if `why_no_influence` gives no reason."""

    def why_no_influence(self) -> str | None:
        """Say why its intervals take refits, if they do."""
        return self.labelled.problem.why_no_influence()

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Return the concerns that touch all of its points."""
        return self.labelled.shared_concerns(request)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Return each point's own concerns."""
        return [[] for _ in range(self.n_points)]

    def doubts_under_refits(self) -> list[list[Concern]]:
        """Return each point's doubts about an interval that comes from refits."""
        return [[] for _ in range(self.n_points)]

    def cross_check(self, request: Request, std_error: Floats) -> list[list[Concern]]:
        """Return each point's concerns from setting it against another way to estimate it."""
        return [[] for _ in range(self.n_points)]

    def uncorrected(self) -> "Statistic | None":
        """Return the same statistic by product-limit, if their standard errors can be compared."""
        return None

    def known_curve_influence(self) -> tuple[Floats, Floats] | None:
        """Return any times at which it has differentiated survival, with the influence there."""
        return None

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Count the data behind it, and find the points that can have no standard error."""
        undefined = np.full(self.n_points, request.in_one_cluster(self.labelled.rows))
        return count_evidence(self.sample, self.question, values, undefined)

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Say why a point has no standard error, unless its other concerns do."""
        return []

    def _usual_doubts(self) -> list[list[Concern]]:
        """Return the doubts that touch any use of this fit's influence."""
        thin = thin_data_concerns(self.labelled.fit, self.labelled.judged.fit_concerns)
        return [list(thin) for _ in range(self.n_points)]


class CurveStatistic(Statistic):
    """An estimand of the event time's distribution."""

    question: CurveQuestion
    usual_name = "product-limit's estimate"

    def values(self) -> Floats:
        """Put the question to the fit."""
        return self.labelled.judged.estimate(self.question)

    def job(self) -> Job:
        """Put the question to whole batches of replicates."""
        return self.labelled.job(self.question.evaluate, self.n_points, takes_batches=True)

    def derivative(self) -> Derivative:
        """Go back through the fit."""
        influence, inversion = differentiate(self.labelled.fit, self.question)
        doubts = influence_concerns(self.labelled.judged, self.question, influence)
        return Derivative(influence, doubts, inversion)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Judge each horizon."""
        return self.labelled.judged.concerns_by_point(self.question, values)

    def uncorrected(self) -> Statistic:
        """Put the question to product-limit."""
        usual = self.labelled.replaced_by(self.labelled.judged.uncorrected)
        return CurveStatistic(usual, self.question)

    def doubts_under_refits(self) -> list[list[Concern]]:
        """Look for a few rows that hold most of the variance, which refits do not mend."""
        fit = self.labelled.fit
        too_large = len(fit.sample.enrolled) * self.n_points > MAX_CELLS
        if too_large or not fit.problem.columns.width or self.why_no_influence():
            return super().doubts_under_refits()
        influence, _ = differentiate(fit, self.question)
        return curve_tail_concerns(fit, self.question, influence)

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Also find where the curve is flat, and what exact limits it can have there."""
        one_cluster = request.in_one_cluster(self.labelled.rows)
        return weigh_curve_evidence(
            self.labelled.fit, self.question, values, std_error, one_cluster
        )

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Say why the curve is flat at a point."""
        is_informed = evidence.n_events_so_far[point] > 0 and evidence.n_at_risk[point] > 0
        if self.labelled.problem.is_outside and is_informed and not self.question.is_quantile:
            return [ignored_weights_concern()]
        return [no_std_error_concern(self.question, evidence, point)]
