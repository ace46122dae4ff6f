"""What a fit's estimates would be if the link that is left between entry and the event were real.

The entry check measures that link as a log hazard ratio b. It moves log(-log S) by k b, where k is
how much later the population enters than those who were at risk. docs/methods.md derives this,
under "Robustness".
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from .._core.abilities import Differentiable, require
from .._core.estimands import Average
from .._core.fit import Fit, Problem
from .._core.question import Question
from .._diagnostics.score_tests import EntryLink
from .._survival.curves import Curve
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats

_MAX_SHIFT = 20.0  # a larger one would only overflow, as survival is 0 or 1 by then


def _entry_gaps(fit: Fit, mean_entry: float) -> Curve:
    """Find k after each event time: the population's mean entry less the risk sets', in SDs."""
    sample = fit.sample
    risk_sets = sample.risk_sets
    weight = fit.weights[:, 0]
    earlier = (mean_entry - sample.cohort.entry) / sample.cohort.entry.std()

    survivors, deaths = risk_sets.tally(np.column_stack([weight, weight * earlier]))
    at_risk, totals = (survivors + deaths).T
    hazard = deaths[:, 0] / at_risk
    gaps = np.append(0.0, np.cumsum(hazard * totals / at_risk) / np.cumsum(hazard))
    return Curve(risk_sets.times, gaps[:, None], risk_sets.tolerance)


class EntryAdjustedProblem(Problem):
    """A fit's problem, with the link that the entry check found in that fit."""

    def __init__(self, fitted: Fit, link: EntryLink) -> None:
        self.plain = self.builds_on = fitted.problem
        self.sample = fitted.sample
        self.columns = self.plain.columns
        self.batched = self.plain.batched
        self.has_bridge = self.plain.has_bridge
        self.link = link
        self.gaps = _entry_gaps(fitted, link.mean_entry)
        self.per_weight = link.influence / fitted.weights[:, 0]

    def solve(self, weights: Floats) -> "EntryAdjustedFit":
        """Fit the plain problem, and adjust it."""
        return self.solve_from(self.plain.solve(weights))

    def solve_from(self, plain: Fit) -> "EntryAdjustedFit":
        """Adjust a plain fit."""
        return EntryAdjustedFit(self, plain, plain.enrolled_weights)

    def why_no_influence(self) -> str | None:
        """Give the plain problem's reason, if it has one."""
        return self.plain.why_no_influence()


class EntryAdjustedFit(Differentiable):
    """A fit whose survival is raised to the power exp(k b). It is never stored."""

    problem: EntryAdjustedProblem

    def __init__(self, problem: EntryAdjustedProblem, plain: Fit, weights: Floats) -> None:
        super().__init__(problem, weights)
        self.plain = plain
        self.extrapolates = plain.extrapolates
        # The link is a one-step figure already, so a replicate moves it along its influence.
        # That influence is for weights with a mean of 1, counting those that a replicate left out.
        scaled = self.weights / self.weights.mean(axis=0)
        self._link = problem.link.log_hazard_ratio + problem.per_weight @ scaled

    def _powers(self, times: Floats) -> Floats:
        return np.exp((self.problem.gaps.at(times) * self._link).clip(-_MAX_SHIFT, _MAX_SHIFT))

    def _adjust(self, curve: Curve) -> Curve:
        powers = self._powers(np.append(0.0, curve.times))
        return replace(curve, levels=curve.levels.clip(0) ** powers)

    def survival(self, times: Floats) -> Floats:
        """Adjust the plain fit's survival."""
        return self.plain.survival(times).clip(0) ** self._powers(times)

    def distribution(self, horizon: float) -> Curve:
        """Adjust each level of the plain fit's curve."""
        return self._adjust(self.plain.distribution(horizon))

    def outline(self, horizon: float) -> Curve:
        """Adjust each level of the plain fit's outline."""
        return self._adjust(self.plain.outline(horizon))

    def _solve_curve(self) -> Curve:
        return self._adjust(self.plain.pointwise_curve())

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Keep each cause's share of the events."""
        share = divide_or_zero(self.plain.incidence(times, cause), 1 - self.plain.survival(times))
        return share * (1 - self.survival(times))

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the plain fit's concerns."""
        return self.plain.concerns_at(horizon)

    def curve_concerns(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Judge the adjusted estimates by the plain fit's rules."""
        return self.plain.curve_concerns(question, values)

    def _slopes(self, times: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Differentiate adjusted survival in the plain survival `levels`, and in the link."""
        powers = self._powers(times)[:, 0]
        adjusted = levels.clip(0) ** powers
        in_level = divide_or_zero(powers * adjusted, levels)
        in_link = xlogy(adjusted, adjusted) * self.problem.gaps.at(times)[:, 0]
        return in_level, in_link

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Apply the chain rule, through the plain fit and through the link."""
        if averages[0].cause is not None:
            return self._incidence_influence(averages)
        tangents, in_link = zip(*map(self._tangent, averages), strict=True)
        through_plain = require(self.plain, Differentiable).influence(tangents)
        return through_plain + self._through_link(np.array(in_link))

    def _through_link(self, in_link: Floats) -> Floats:
        return self.sample.for_enrolled(np.outer(self.problem.link.influence, in_link))

    def _tangent(self, average: Average) -> tuple[Average, float]:
        """Find an average of the plain fit that moves as this one does, and the link's part."""
        times = self.product_limit.until(average.horizon).times
        on_levels = np.diff(np.append(average.func(times), average.beyond))
        if on_levels[:-1].any():
            solve = self.plain.outline if average.outlined else self.plain.distribution
            levels = solve(average.horizon).levels[1:, 0]
        else:  # it is survival at one time, so no curve is needed
            levels = self.plain.survival(np.array([average.horizon]))[0].repeat(len(times))
        in_level, in_link = self._slopes(times, levels)

        running_sum = np.append(0.0, np.cumsum(on_levels * in_level))
        tangent = average._replace(
            func=lambda at: running_sum[times.searchsorted(at)], beyond=running_sum[-1]
        )
        return tangent, float(on_levels @ in_link)

    def _incidence_influence(self, averages: Sequence[Average]) -> Floats:
        times = np.array([average.horizon for average in averages])
        levels = self.plain.survival(times)[:, 0]
        share = divide_or_zero(self.plain.incidence(times, averages[0].cause)[:, 0], 1 - levels)
        scale = divide_or_zero(1 - self.survival(times)[:, 0], 1 - levels)
        in_level, in_link = self._slopes(times, levels)

        plain = require(self.plain, Differentiable)
        of_incidence = plain.influence(averages)
        of_survival = plain.influence([Average(time, np.zeros_like, 1.0) for time in times])
        through_plain = scale * of_incidence + share * (scale - in_level) * of_survival
        return through_plain - self._through_link(share * in_link)


def adjust_for_entry(fit: Fit, link: EntryLink) -> Fit:
    """Return the fit as it would be if the link were real."""
    return EntryAdjustedProblem(fit, link).solve_from(fit)
