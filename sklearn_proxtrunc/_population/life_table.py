"""The population's life table, row by row.

A row's share n of the population, and its share a(s) of those who outlive s, come from the backward
pass. Some are negative, so they are not sampling weights, but their sums with a function of the
columns estimate the population's. docs/methods.md has them as equation (16).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._engine.fitting import LabelledFit
from .._estimands.estimands import CumulativeIncidence, SurvivalProbability
from .._estimands.question import Question
from .._estimators.interface import Fit, JudgedFit, Sample, furthest_first
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .._utils.validation import upper_first

_N_CELLS = 8


def require_life_table(labelled: LabelledFit, purpose: str) -> None:
    """Refuse a fit that cannot give the population's life table; `purpose` says who needs it."""
    if not labelled.judged.fit.sample.censored:
        raise TypeError(
            f"NaiveEstimator ignores censoring, so it is no basis for {purpose}. Use PLEstimator."
        )
    if reason := labelled.judged.why_no_influence(_N_CELLS):
        raise ValueError(
            f"{upper_first(purpose)} takes each row's influence, which is not available with "
            f"{reason}. Use BridgeProcessRegressor or SieveBridgeRegressor as `bridge`; in place "
            "of a censoring model, use PEBEstimator, which needs none."
        )


def population_shares(fit: Fit) -> Floats:
    """Return n for the sample's rows.

    Rows that left before the start have a small n too, through the censoring curve, but their
    columns are not the population's.
    """
    shares = fit.population_shares()[fit.sample.kept]
    return shares / shares.sum()


def cell_edges(event_times: Floats, origin: float, horizon: float) -> Floats:
    """Cut time at the octiles of the events up to a horizon, and return where each cell ends."""
    counted = event_times[event_times <= horizon]
    if not len(counted):
        raise ValueError(
            f"There is no event between time {origin:g} and time {horizon:g}, which is as far as "
            "the analysis reaches. It needs more events, or a later horizon."
        )
    octiles = np.quantile(counted, np.arange(1, _N_CELLS) / _N_CELLS, method="lower")
    # The last cell must hold an event too, so none may end at the last of them.
    inner = octiles[(octiles > origin) & (octiles < counted.max())]
    return np.unique(np.append(inner, horizon))


def mean_at_risk(sample: Sample, ends: Floats) -> Floats:
    """Average, over each cell, the weight of the subjects who are observed at risk."""
    cohort = sample.cohort
    edges = np.append(sample.origin, ends)
    so_far = [cohort.weight @ (cohort.time.clip(max=edge) - cohort.entry).clip(0) for edge in edges]
    return divide_or_zero(np.diff(so_far), np.diff(edges))


class LifeTable(NamedTuple):
    """Each of the sample's rows' part in the population, with one column for each cell."""

    at_risk: Floats
    events: Floats
    survival: Floats  # of the whole population, at the origin and at each cell's end
    concerns: list[Concern]


def life_table(judged: JudgedFit, ends: Floats, cause: Hashable = None) -> LifeTable:
    """Tabulate the population in the cells that end at some times; events may be of one `cause`."""
    shares = population_shares(judged.fit)

    def by_row(question: Question) -> tuple[Floats, Floats, list[Concern]]:
        influence, _ = judged.influence(question)
        values = judged.estimate(question)
        concerns = furthest_first(judged.concerns_by_point(question, values), ends)
        return influence[judged.fit.sample.kept] + np.outer(shares, values), values, concerns

    surviving, survival, concerns = by_row(Question(SurvivalProbability(ends)))
    surviving = np.column_stack([shares, surviving])
    events = -np.diff(surviving, axis=1)
    if cause is not None:
        so_far, _, of_cause = by_row(Question(CumulativeIncidence(ends, cause)))
        events = np.diff(so_far, axis=1, prepend=0.0)
        concerns += of_cause
    at_risk = (surviving[:, :-1] + surviving[:, 1:]) / 2
    return LifeTable(at_risk, events, np.append(1.0, survival), concerns)
