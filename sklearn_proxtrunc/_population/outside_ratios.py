"""The hazard ratios that an outside estimator gives by itself."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._engine.evidence import NO_SPREAD, Evidence, ignored_weights_concern
from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._estimands.column_estimands import HazardRatio
from .._estimands.question import TermQuestion
from .._fits.base import Fit
from .._fits.outside import OutsideFit
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .._utils.validation import preview


class OutsideModel(NamedTuple):
    """The estimand that is handed to the estimator, and the terms that it must answer for."""

    estimand: HazardRatio
    question: TermQuestion


class OutsideRatios(Statistic):
    """The logarithms of what the estimator's `estimate` returns."""

    def __init__(self, labelled: LabelledFit, model: OutsideModel) -> None:
        super().__init__(labelled, model.question)
        self._recipe = functools.partial(_log_ratios, model)

    def values(self) -> Floats:
        """Ask the estimator."""
        return self._recipe(self.labelled.fit)[:, 0]

    def job(self) -> Job:
        """Ask each replicate's copy."""
        return self.labelled.job(self._recipe, self.n_points, takes_batches=False)

    def derivative(self) -> Derivative:
        """Refuse, as `why_no_influence` has given a reason."""
        raise NotImplementedError("An outside estimator has no influence.")

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add what the estimator has raised."""
        fit = self.labelled.fit
        assert isinstance(fit, OutsideFit)
        return super().shared_concerns(request) + fit.concerns

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Give no standard error to a ratio that no replicate moves."""
        evidence = super().evidence(request, values, std_error)
        return evidence._replace(
            std_error_undefined=evidence.std_error_undefined
            | (std_error <= NO_SPREAD * np.abs(values))
        )

    def explain_no_std_error(self, evidence: Evidence, point: int) -> list[Concern]:
        """Name the likely cause."""
        return [ignored_weights_concern()]


def _log_ratios(model: OutsideModel, fit: Fit) -> Floats:
    assert isinstance(fit, OutsideFit)
    names = list(model.question.names)
    estimator = fit.problem.name
    ratios = fit.ask(model.estimand, len(names)) if fit.problem.answers_ratios else None
    if ratios is None:
        raise TypeError(
            f"For a HazardRatio, {estimator} counts as an outside estimator, and needs its own "
            f"method estimate(estimand). That must return the ratios of {preview(names)}."
        )
    if isinstance(ratios, pd.Series) and not isinstance(ratios.index, pd.RangeIndex):
        # Reading other labels by position could give one term the ratio of another.
        if set(ratios.index) != set(names):
            raise ValueError(
                f"{estimator}.estimate labels its ratios {preview(ratios.index.tolist())}, but the "
                f"terms are {preview(names)}. Use those labels, or return an array in that order."
            )
        ratios = ratios[names]
    values = np.asarray(ratios)
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError(
            f"{estimator}.estimate returned {preview(values.tolist())}. It must return hazard "
            "ratios, which are positive and finite, and not their logarithms."
        )
    return np.log(values)[:, None]
