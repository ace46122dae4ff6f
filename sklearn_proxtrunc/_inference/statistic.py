"""A statistic: some numbers that follow from one fit, in the form that `estimation` takes them.

A statistic says how to compute its numbers, and how to differentiate them if it can. It never
chooses between the influence and refits, and never allows for the design.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.abilities import Differentiable, require
from .._core.estimands import Estimand, question_of
from .._core.fit import Fit
from .._core.question import Question
from .._core.sample import Sample
from .._diagnostics.influence import curve_tail_concerns
from .._estimators.checked_fit import CheckedFit
from .._estimators.entry_adjusted import adjust_for_entry
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import uncorrected
from .._survival.curves import Inversion
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .._utils.validation import MAX_CELLS
from .estimates import Estimates
from .evidence import Evidence, count_evidence, no_std_error_concern, weigh_curve_evidence
from .request import Request
from .resampling import Recipe


class Influence(NamedTuple):
    """The enrolled rows' influence on each point of a statistic."""

    influence: Floats
    doubts: list[list[Concern]] | None = None  # that it makes a good interval, for each point
    inversion: Inversion | None = None  # for quantiles, whose `influence` is that of the curve


class Target(ABC):
    """What one series of a result estimates: a statistic, or the difference between two."""

    question: Question
    is_logarithm = False  # whether its values are the logarithms of what is reported

    @property
    @abstractmethod
    def fits(self) -> list[NamedFit]:
        """The fits that it describes."""

    @abstractmethod
    def solve(self, request: Request) -> list["Statistic"]:
        """Fit whatever is still to be fitted, and return the statistics that it is made of."""

    @abstractmethod
    def combine(self, series: Sequence[Estimates]) -> Estimates:
        """Turn the estimates of those statistics into its own, as they are reported."""

    @abstractmethod
    def combine_values(self, values: Sequence[Floats]) -> Floats:
        """Turn the values of those statistics into its own."""

    @abstractmethod
    def with_fits(self, change: Callable[[NamedFit], NamedFit]) -> "Target":
        """Ask the same of other fits to the same rows."""

    @abstractmethod
    def with_factor(self, factor: float) -> "Target":
        """Ask the same under a sensitivity factor."""

    def point_estimates(self, request: Request) -> Floats:
        """Compute its values, with no interval and no warning."""
        return self.combine_values([statistic.values() for statistic in self.solve(request)])

    def as_reported(self, values: Floats) -> Floats:
        """Put its values on the scale on which they are reported."""
        return np.exp(values) if self.is_logarithm else values


class Statistic(Target):
    """Numbers that follow from one fit, with one for each point of a question."""

    usual_name = "the analysis with PLEstimator"  # what to report if the correction is too noisy
    takes_batches = False  # whether its recipe serves several replicates at once
    _found_influence: Influence | None = None

    def __init__(self, fitted: NamedFit, question: Question) -> None:
        self.fitted = fitted
        self.question = question
        self.n_points = len(question.points)

    @property
    def sample(self) -> Sample:
        """The rows that it describes."""
        return self.fitted.sample

    @abstractmethod
    def values(self) -> Floats:
        """Compute it for the cohort's own weights."""

    @abstractmethod
    def recipe(self) -> Recipe:
        """Return the function that computes it from a replicate's fit."""

    def derivative(self) -> Influence:
        """Differentiate it. This is called only if `why_no_influence` gives no reason."""
        raise NotImplementedError("Its `why_no_influence` must give a reason.")

    @property
    def influence(self) -> Influence:
        """Its derivative, which is kept, as its variants and its checks may all need it."""
        if self._found_influence is None:
            self._found_influence = self.derivative()
        return self._found_influence

    def why_no_influence(self) -> str | None:
        """Say why its intervals take refits, if they do."""
        return self.fitted.problem.why_no_influence()

    def stated_std_error(self) -> Floats | None:
        """Return the standard errors that an outside estimator gives by itself, if it does."""
        return None

    # What there is to warn of.

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Return the concerns that touch all of its points."""
        return self.fitted.shared_concerns(request.design, self.question.cause)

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
        undefined = np.full(self.n_points, request.design.in_one_cluster(self.fitted.rows))
        return count_evidence(self.sample, self.question, values, undefined)

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Say why a point has no standard error, unless its other concerns do."""
        return []

    # A statistic is the target that is made of itself alone.

    @property
    def fits(self) -> list[NamedFit]:
        """Its one fit."""
        return [self.fitted]

    def solve(self, request: Request) -> list["Statistic"]:
        """Return it as it is."""
        return [self]

    def combine(self, series: Sequence[Estimates]) -> Estimates:
        """Report its estimates as they are."""
        return series[0]

    def combine_values(self, values: Sequence[Floats]) -> Floats:
        """Return its values as they are."""
        return values[0]

    def with_fits(self, change: Callable[[NamedFit], NamedFit]) -> "Statistic":
        """Ask the same of another fit. Only an estimand's own statistic can be varied."""
        raise NotImplementedError(f"{type(self).__name__} has no variants.")

    def with_factor(self, factor: float) -> "Statistic":
        """Ask the same of the fit under a sensitivity factor."""
        return self.with_fits(lambda fitted: fitted.with_factor(factor))

    def fit_to_check(self) -> Fit:
        """Return the fit whose checks bear on what it assumes."""
        return self.fitted.fit

    def is_within_the_curve(self) -> bool:
        """Say whether it reads only the plain curve, and no further than the last follow-up."""
        return False

    def entry_adjusted(self, request: Request, checked: CheckedFit) -> "Statistic | None":
        """Allow for any link with entry that is left in the `checked` fit."""
        raise NotImplementedError(f"{type(self).__name__} has no variants.")


class CurveStatistic(Statistic):
    """An estimand of the event time's distribution."""

    usual_name = "product-limit's estimate"
    takes_batches = True

    def __init__(self, fitted: NamedFit, estimand: Estimand) -> None:
        super().__init__(fitted, question_of(estimand))
        self.estimand = estimand

    def values(self) -> Floats:
        """Ask the fit."""
        return self.fitted.estimate(self.estimand)

    def recipe(self) -> Recipe:
        """Ask whole batches of replicates."""
        return operator.methodcaller("estimate", self.estimand)

    def derivative(self) -> Influence:
        """Go back through the fit."""
        influence, inversion = require(self.fitted.fit, Differentiable).differentiate(self.estimand)
        doubts = curve_tail_concerns(self.fitted.fit, self.estimand, influence)
        return Influence(influence, doubts, inversion)

    def stated_std_error(self) -> Floats | None:
        """Ask the fit."""
        return self.fitted.fit.stated_std_error(self.estimand)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Judge each horizon."""
        return self.fitted.concerns_by_point(self.question, values)

    def doubts_under_refits(self) -> list[list[Concern]]:
        """Look for a few rows that hold most of the variance, which refits do not mend."""
        fit = self.fitted.fit
        too_large = len(fit.sample.enrolled) * self.n_points > MAX_CELLS
        if too_large or not fit.problem.columns.width or self.why_no_influence():
            return super().doubts_under_refits()
        return self.influence.doubts or super().doubts_under_refits()

    def uncorrected(self) -> Statistic:
        """Ask product-limit."""
        return self.with_fits(uncorrected)

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Also find where the curve is flat, and what exact limits it can have there."""
        one_cluster = request.design.in_one_cluster(self.fitted.rows)
        return weigh_curve_evidence(self.fitted.fit, self.question, values, std_error, one_cluster)

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Say why the curve is flat at a point."""
        is_informed = evidence.n_events_so_far[point] > 0 and evidence.n_at_risk[point] > 0
        unmoved = self.fitted.fit.unmoved_concern()
        if unmoved is not None and is_informed and not self.question.is_quantile:
            return [unmoved]
        return [no_std_error_concern(self.question, evidence, point)]

    def with_fits(self, change: Callable[[NamedFit], NamedFit]) -> "CurveStatistic":
        """Ask the same of another fit."""
        return CurveStatistic(change(self.fitted), self.estimand)

    def is_within_the_curve(self) -> bool:
        """Look at the horizons; a quantile that is never reached is an answer too."""
        if self.fitted.standardised is not None:
            return False
        if self.question.is_quantile:
            return True
        end = self.sample.last_time + self.sample.cohort.tolerance
        return bool(self.question.points.max() <= end)

    def entry_adjusted(self, request: Request, checked: CheckedFit) -> Statistic | None:
        """Allow for the link that the entry check finds, if that check applies."""
        link = checked.checks(self.fitted.clusters(request.design)).link
        if link is None:
            return None
        adjusted = self.fitted.with_fit(adjust_for_entry(checked, link), self.fitted.concerns)
        return CurveStatistic(replace(adjusted, is_reported=False), self.estimand)
