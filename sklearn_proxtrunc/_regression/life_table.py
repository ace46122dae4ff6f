"""The population's life table, row by row.

Each row has a share of the population, and a share of those who outlive each time. Their sums with
a function of the columns estimate the population's. There are two ways to find them, which
docs/methods.md sets out under "The life table":

- The bridge's **predictions** need no derivative, so any learner has them. They show only the
  effects that the bridge's form allows.
- The **influence** adds what each row does to the bridge, and so makes up for part of a wrong form.
  Some of these shares are negative, so they are not sampling weights.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._core.abilities import Describing, Differentiable, Predicting, Tabulating, require
from .._core.estimands import CumulativeIncidence, SurvivalProbability, question_of
from .._core.fit import Fit
from .._core.sample import Sample
from .._estimators.fitted import NamedFit, furthest_first
from .._survival.cell_cox import Fates
from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats

_N_CELLS = 8


class LifeTable(NamedTuple):
    """Each of the sample's rows' part in the population, with one column for each cell."""

    fates: Fates
    survival: Floats  # of the whole population, at the origin and at each cell's end

    @property
    def at_risk(self) -> Floats:
        """The whole population's mean share at risk in each cell."""
        return (self.survival[:-1] + self.survival[1:]) / 2


def life_table(fit: Fit, ends: Floats, cause: Hashable, route: str | None) -> LifeTable:
    """Tabulate the population in the cells that end at some times; events may be of one `cause`."""
    if route == "influence":
        surviving, of_cause = _from_influence(fit, ends, cause)
    else:
        surviving = require(fit, Predicting).predicted_table(ends)
        of_cause = None
        if cause is not None:
            of_cause = require(fit, Tabulating).events_of_cause(cause, ends, surviving)
    events = -np.diff(surviving, axis=1)
    fates = Fates(surviving[:, 1:], events, None)
    if of_cause is not None:
        fates = fates._replace(events=of_cause, competing=events - of_cause)
    return LifeTable(fates, np.append(1.0, fit.survival(ends)[:, 0]))


def _from_influence(fit: Fit, ends: Floats, cause: Hashable) -> tuple[Floats, Floats | None]:
    on_survival = require(fit, Differentiable).survival_influence(ends)
    shares = require(fit, Describing).population_shares()

    def by_row(values: Floats, influence: Floats) -> Floats:
        return influence[fit.sample.kept] + np.outer(shares, values)

    surviving = np.column_stack([shares, by_row(fit.survival(ends), on_survival)])
    if cause is None:
        return surviving, None
    incidence = CumulativeIncidence(ends, cause)
    on_incidence, _ = require(fit, Differentiable).differentiate(incidence)
    so_far = by_row(fit.estimate(incidence), on_incidence)
    return surviving, np.diff(so_far, axis=1, prepend=0.0)


def cell_concerns(fitted: NamedFit, ends: Floats) -> list[Concern]:
    """Return the concerns about survival to the cells' ends, on which all that follows rests."""
    estimand = SurvivalProbability(ends)
    by_point = fitted.concerns_by_point(question_of(estimand), fitted.estimate(estimand))
    return furthest_first(by_point, ends)


def cell_edges(
    event_times: Floats, origin: float, horizon: float, n_cells: int = _N_CELLS
) -> Floats:
    """Cut time at quantiles of the events up to a horizon, and return where each cell ends."""
    counted = event_times[event_times <= horizon]
    if not len(counted):
        raise ValueError(
            f"There is no event between time {origin:g} and time {horizon:g}, which is as far as "
            "the analysis reaches. It needs more events, or a later horizon."
        )
    quantiles = np.quantile(counted, np.arange(1, n_cells) / n_cells, method="lower")
    # The last cell must hold an event too, so none may end at the last of them.
    inner = quantiles[(quantiles > origin) & (quantiles < counted.max())]
    return np.unique(np.append(inner, horizon))


def mean_at_risk(sample: Sample, weight: Floats, ends: Floats) -> Floats:
    """Average, over each cell, the weight of the subjects who are observed at risk."""
    return np.array([weight @ followed_share(sample, ends, cell) for cell in range(len(ends))])


def followed_share(sample: Sample, ends: Floats, cell: int) -> Floats:
    """Return the part of one cell for which each row is observed at risk."""
    cohort = sample.cohort
    start, end = np.append(sample.origin, ends)[cell : cell + 2]
    followed = cohort.time.clip(max=end) - cohort.entry.clip(min=start)
    return divide_or_zero(followed.clip(0), end - start)
