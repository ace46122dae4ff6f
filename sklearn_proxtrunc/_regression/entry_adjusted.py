"""What hazard ratios would be if the link that is left between entry and the event were real.

For a person with the terms x, the link is a log hazard ratio b(x) for entering one SD later, and
the population's survivors enter k(x) SDs later than those seen at risk. So that person's log hazard
moves by b(x) k(x), and the coefficients by its slopes in x. docs/methods.md has this under
"Robustness".
"""

import functools
from dataclasses import replace

import numpy as np

from .._core.fit import Fit
from .._core.sample import Sample
from .._diagnostics.score_tests import EntrySlopes
from .._inference.evidence import Evidence
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._survival.cox import PartialLikelihood
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero, standardise, sum_by
from .._utils.typing import Floats, Positions
from .solver import CoxSolver


class EntryAdjustedCox(Statistic):
    """A Cox model's coefficients, moved by the link."""

    def __init__(self, plain: Statistic, solver: CoxSolver, link: EntrySlopes) -> None:
        super().__init__(replace(plain.fitted, is_reported=False), plain.question)
        self._plain = plain
        slopes = solver.whitened.loadings @ _moves_for_link(solver, link.population_weights)
        self._move = slopes @ link.coef
        self._influence = link.influence @ slopes.T

    @property
    def sample(self) -> Sample:
        """The plain model's rows."""
        return self._plain.sample

    def values(self) -> Floats:
        """Add the move."""
        return self._plain.values() + self._move

    def recipe(self) -> Recipe:
        """Refit the plain model, and move the link along its influence."""
        plain = self._plain.recipe()
        return functools.partial(_replicate, plain, self.sample, self._move, self._influence)

    def derivative(self) -> Influence:
        """Add the link's influence to the plain model's."""
        plain = self._plain.influence
        return plain._replace(influence=plain.influence + self.sample.for_enrolled(self._influence))

    def why_no_influence(self) -> str | None:
        """Give the plain model's reason."""
        return self._plain.why_no_influence()

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Return the plain model's."""
        return self._plain.shared_concerns(request)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Return the plain model's."""
        return self._plain.concerns_by_point(request, values)

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Return the plain model's."""
        return self._plain.evidence(request, values, std_error)


def _replicate(plain: Recipe, sample: Sample, move: Floats, influence: Floats, fit: Fit) -> Floats:
    multipliers = fit.enrolled_weights[sample.kept, 0] / sample.cohort.weight
    multipliers /= np.average(multipliers, weights=sample.cohort.weight)
    return plain(fit) + (move + multipliers @ influence)[:, None]


def _moves_for_link(solver: CoxSolver, population: Floats) -> Floats:
    """Find how far each of the link's coefficients moves each of the whitened model's."""
    cohort = solver.sample.cohort
    columns = solver.whitened.columns
    strata = solver.model.strata
    entry = standardise(cohort.entry[:, None])[0]

    slope = _within_strata_slopes(columns, entry, population, strata)[:, 0]
    level = np.average(entry[:, 0] - columns @ slope, weights=population)

    # At coefficients of 0, the information sums the risk sets' covariances over the events.
    risk_sets = solver.risk_sets
    together = np.hstack([columns, entry])
    likelihood = PartialLikelihood(risk_sets, together, cohort.weight, efron=False)
    at_zero = np.zeros(together.shape[1])
    emphasis = solver.event_emphasis()
    gradient = likelihood.scores(at_zero, emphasis).sum(axis=0)
    information = likelihood.information(at_zero, emphasis)
    of_events = cohort.weight * risk_sets.marked * np.append(emphasis, 0.0)[risk_sets.leave]
    means = (of_events @ together - gradient) / of_events.sum()
    slope_at_risk = np.linalg.solve(information[:-1, :-1], information[:-1, -1])
    level_at_risk = means[-1] - means[:-1] @ slope_at_risk

    gaps = level - level_at_risk + columns @ (slope - slope_at_risk)
    by_coefficient = gaps[:, None] * np.column_stack([np.ones(len(gaps)), columns])
    return _within_strata_slopes(columns, by_coefficient, cohort.weight, strata)


def _within_strata_slopes(
    columns: Floats, targets: Floats, weight: Floats, strata: Positions | None
) -> Floats:
    """Regress some targets on the columns, with an intercept for each stratum."""
    if strata is None:
        strata = np.zeros(len(weight), np.intp)
    totals = np.bincount(strata, weight).astype(np.float64)[:, None]
    centred = columns - divide_or_zero(sum_by(weight[:, None] * columns, strata), totals)[strata]
    weighted = centred.T * weight
    return np.linalg.lstsq(weighted @ centred, weighted @ targets)[0].astype(np.float64)
