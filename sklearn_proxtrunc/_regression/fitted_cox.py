"""What is kept of a fitted Cox model, for one table or pooled over several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inference.estimates import Estimates
from .._input.strata import Strata
from .._utils.concerns import Concern
from .._utils.linalg import sum_by
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats
from .baseline import Baseline
from .statistic import CoxStatistic


class FittedCox(NamedTuple):
    """A model's estimates and curves, which no longer hold its rows."""

    coefficients: JointEstimates
    drift: JointEstimates  # the whitened columns' scores for a change over time
    to_terms: Floats  # this turns those scores into the terms' own
    concerns: list[list[Concern]]  # for each coefficient
    baseline: Baseline  # from the origin on, for terms that are at the `centre`
    centre: Floats
    strata: Strata | None

    @classmethod
    def of(cls, statistic: CoxStatistic, series: Estimates) -> "FittedCox":
        """Split a series into the coefficients and the scores for their drift."""
        solver = statistic.solver
        sample = statistic.fitted.sample
        stratified = statistic.model.stratified
        joint = JointEstimates.of(series.values, series.covariance(), series.df)
        of_terms, of_drift = np.split(np.arange(statistic.n_points), 2)
        return cls(
            joint.take(of_terms),
            joint.take(of_drift),
            np.linalg.inv(solver.whitened.loadings).astype(np.float64),
            series.concerns[: len(of_terms)],
            solver.baseline(statistic.solution).since(sample.origin - sample.cohort.tolerance),
            solver.whitened.centre,
            None if stratified is None else stratified.strata,
        )

    @staticmethod
    def pool(models: Sequence["FittedCox"]) -> "FittedCox":
        """Pool the tables' models, in the units of the first."""
        first = models[0]
        from_terms = np.linalg.inv(first.to_terms)
        drifts = [model.drift.times(model.to_terms @ from_terms) for model in models]
        by_term = zip(*(model.concerns for model in models), strict=True)
        return first._replace(
            coefficients=JointEstimates.pool([model.coefficients for model in models]),
            drift=JointEstimates.pool(drifts),
            concerns=[[concern for own in by_table for concern in own] for by_table in by_term],
            baseline=_mean_baseline(models),
        )


def _mean_baseline(models: Sequence[FittedCox]) -> Baseline:
    """Average the hazards of a person at the first table's centre."""
    first = models[0]
    steps = []
    jumps = []
    for model in models:
        strata = model.baseline.strata
        if model.strata is not None and first.strata is not None:
            strata = first.strata.find(model.strata.labels)[strata]
        steps.append(np.column_stack([strata, model.baseline.times]))
        risk = np.exp((first.centre - model.centre) @ model.coefficients.values)
        jumps.append(model.baseline.jumps * risk / len(models))
    merged, places = np.unique(np.vstack(steps), axis=0, return_inverse=True)
    totals = sum_by(np.concatenate(jumps), places.ravel())
    return Baseline(merged[:, 0].astype(np.intp), merged[:, 1], totals)
