"""A population's hazard in each of some cells of time."""

import functools
from collections.abc import Hashable

import numpy as np

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._estimands.estimands import CumulativeIncidence, SurvivalProbability
from .._estimands.question import CurveQuestion, TermQuestion
from .._estimators.influence import differentiate
from .._fits.base import Fit
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .life_table import cell_concerns


class CellHazards(Statistic):
    """The population's events, or those of one cause, over its mean number at risk in each cell."""

    def __init__(self, labelled: LabelledFit, ends: Floats, cause: Hashable) -> None:
        names = tuple(f"up to {end:g}" for end in ends)
        super().__init__(labelled, TermQuestion("Hazard", names, float(ends[-1]), cause))
        self.ends = ends
        self._survival = CurveQuestion(SurvivalProbability(ends))
        self._incidence = None
        if cause is not None:
            self._incidence = CurveQuestion(CumulativeIncidence(ends, cause))
        self._recipe = functools.partial(_hazards, self._survival, self._incidence)
        self._derivative: Derivative | None = None

    def values(self) -> Floats:
        """Work the hazards out from survival to each cell's end."""
        self.labelled.judged.estimate(self._survival)  # this refuses a curve that is not defined
        return self._recipe(self.labelled.fit)[:, 0]

    def job(self) -> Job:
        """Do the same for whole batches of replicates."""
        return self.labelled.job(self._recipe, self.n_points, takes_batches=True)

    def derivative(self) -> Derivative:
        """Apply the quotient rule to the influence on the events, and on the number at risk."""
        if self._derivative is None:
            fit = self.labelled.fit
            on_survival, _ = differentiate(fit, self._survival)
            on_incidence = -on_survival
            if self._incidence is not None:
                on_incidence, _ = differentiate(fit, self._incidence)
            on_events = np.diff(on_incidence, axis=1, prepend=0.0)
            on_at_risk = on_survival - np.diff(on_survival, axis=1, prepend=0.0) / 2
            at_risk = _mean_at_risk(self._survival.evaluate(fit))[:, 0]
            influence = (on_events - self.values() * on_at_risk) * divide_or_zero(1.0, at_risk)
            self._derivative = Derivative(influence, self._usual_doubts())
        return self._derivative

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about each cell's end."""
        concerns = cell_concerns(self.labelled.judged, self._survival.points)
        if self._incidence is not None:
            concerns += self.sample.causes.concerns()
        return super().shared_concerns(request) + concerns


def _mean_at_risk(survival: Floats) -> Floats:
    return survival - np.diff(survival, axis=0, prepend=1.0) / 2


def _hazards(of_survival: CurveQuestion, of_incidence: CurveQuestion | None, fit: Fit) -> Floats:
    survival = of_survival.evaluate(fit)
    incidence = 1 - survival if of_incidence is None else of_incidence.evaluate(fit)
    hazards = divide_or_zero(np.diff(incidence, axis=0, prepend=0.0), _mean_at_risk(survival))
    # A replicate with no estimate must count as failed, and not as free of events.
    return np.where(np.isnan(survival), np.nan, hazards)
