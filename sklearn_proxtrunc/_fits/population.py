"""Whom a fit's rows stand for in the population, at the start and later on.

Sums of these shares with a function of the columns estimate the population's. They come either from
the bridge's predictions, which any learner has, or from the influence. docs/methods.md has both
ways, under "The life table".
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import singledispatch

import numpy as np

from .._bridges.event_solver import CoxEventSolver
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats
from .base import Fit, Problem
from .event_bridge import EventBridgeFit
from .event_influence import EventInfluence
from .outside import OutsideFit
from .product_limit import ProductLimitFit
from .weighting import WeightingFit


class Population(ABC):
    """The population behind a batch of one. Its arrays have one row for each of the sample's."""

    # The shares are right only for the columns with these roles. None stands for every column.
    described_roles: tuple[str, ...] | None
    # This says whether the predictions have proportional hazards whatever the data show.
    assumes_proportional_hazards = False

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @abstractmethod
    def weights(self) -> Floats:
        """Predict how many people each row stands for, in the units of the fit's weights."""

    def size_influence(self) -> Floats:
        """Differentiate the log of the population's size in the enrolled rows' log weights."""
        raise NotImplementedError("Its problem's `why_no_influence` must give a reason.")

    def survivors(self, times: Floats) -> Floats:
        """Predict each row's share of the population that outlives each time."""
        raise TypeError(
            "This estimator does not predict who survives, so it gives no hazard ratio. Use "
            "PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator."
        )

    def events_of_cause(self, cause: Hashable, ends: Floats, surviving: Floats) -> Floats:
        """Predict each row's share of one cause's events, in the cells that end at some times.

        `surviving` holds the rows' shares at the origin, and then at each of those times.
        """
        raise TypeError(
            "This estimator does not predict the events of one cause. Leave out `cause`."
        )

    def predicted_shares(self) -> Floats:
        """Return each row's share of the population, as its weight predicts it."""
        weights = self.weights()
        return weights / weights.sum()

    def shares(self) -> Floats:
        """Return each row's share by the influence, which may be negative, or else as predicted."""
        if self.fit.problem.why_no_influence():
            return self.predicted_shares()
        # Rows that left before the start have a little influence too, through the censoring
        # curve, but their columns are not the population's.
        shares = self.size_influence()[self.fit.sample.kept]
        return shares / shares.sum()

    def inflation(self) -> float:
        """Estimate how many people the average row stands for."""
        return float(self.weights().sum() / self.fit.weights.sum())


@singledispatch
def population_of(fit: Fit) -> Population:
    """Return the population that a batch of one describes, or refuse if it describes none."""
    raise TypeError(
        "This estimator does not say whom its subjects stand for, so it cannot describe the "
        "population, standardise groups or give a hazard ratio. Use PEBEstimator, PQBEstimator, "
        "IPQWEstimator or PLEstimator."
    )


@population_of.register
def _refuse_outside(fit: OutsideFit) -> Population:
    raise TypeError(
        f"{fit.problem.name} counts as an outside estimator, so it does not say whom its subjects "
        "stand for, and its groups cannot be standardised. Leave out `adjust`, or use "
        "PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator."
    )


@population_of.register(ProductLimitFit)
class ObservedPopulation(Population):
    """The sample itself, which is what the usual analyses describe."""

    described_roles = None

    def weights(self) -> Floats:
        """Return the sampling weights."""
        return self.fit.weights[:, 0]

    def size_influence(self) -> Floats:
        """Return each row's share of the sampling weights."""
        return self.fit.sample.for_enrolled(self.predicted_shares()[:, None])[:, 0]


@population_of.register(WeightingFit)
class WeightedPopulation(Population):
    """The people whom PQB's or IPQW's weights stand for."""

    fit: WeightingFit
    described_roles = ("covariates", "event_proxies")

    def weights(self) -> Floats:
        """Return the weights for horizons up to the last entry."""
        return self.fit.final_weights()

    def size_influence(self) -> Floats:
        """Differentiate the total weight."""
        return self.fit.total_weight_influence()

    def survivors(self, times: Floats) -> Floats:
        """Give those who were followed past each time their weight for that horizon."""
        return self._shares_at(times) * ~self._has_had_event(times)

    def events_of_cause(self, cause: Hashable, ends: Floats, surviving: Floats) -> Floats:
        """Give those who have had such an event their weight for each horizon."""
        counted = self._has_had_event(ends) & self.fit.sample.has_cause(cause)[:, None]
        return np.diff(self._shares_at(ends) * counted, axis=1, prepend=0.0)

    def _shares_at(self, times: Floats) -> Floats:
        return np.column_stack([self.fit.final_shares(time) for time in times])

    def _has_had_event(self, times: Floats) -> Flags:
        cohort = self.fit.sample.cohort
        return cohort.event[:, None] & (cohort.time[:, None] <= times + cohort.tolerance)


@population_of.register(EventBridgeFit)
class EventBridgePopulation(Population):
    """The people whom PEB's entrants stand for."""

    fit: EventBridgeFit
    described_roles = ("covariates", "truncation_proxies")

    def __init__(self, fit: EventBridgeFit) -> None:
        super().__init__(fit)
        self.assumes_proportional_hazards = isinstance(fit.solver, CoxEventSolver)

    def weights(self) -> Floats:
        """Weight each entrant by the bridge for horizon 0."""
        return self.fit.final[:, 0]

    def size_influence(self) -> Floats:
        """Go back through the sweep of horizon 0, whose total is the population's size."""
        influence = EventInfluence(self.fit, 1)
        influence.add_population()
        return influence.finish()[:, 0]

    def survivors(self, times: Floats) -> Floats:
        """Weight each entrant by the bridge for each horizon."""
        return self.fit.survivors_by_row(times) / self.fit.population_size

    def events_of_cause(self, cause: Hashable, ends: Floats, surviving: Floats) -> Floats:
        """Share out each row's events by its hazards of this cause and of all the others.

        A bridge for all events does not tell the causes apart, so each side gets one of its own.
        """
        at_risk = (surviving[:, :-1] + surviving[:, 1:]) / 2
        this_cause, other_causes = self.fit.problem.split_by_cause(cause)
        own = at_risk * self._hazards(this_cause, ends)
        if not self.fit.problem.columns.has_proxies:
            return own

        # Each side's bridge overlooks the frail whom the other side removes, so together they miss
        # a little of the events. That goes to each side by its size.
        others = at_risk * self._hazards(other_causes, ends)
        missed = -np.diff(surviving, axis=1) - own - others
        own_total = own.sum(axis=0).clip(0)
        others_total = others.sum(axis=0).clip(0)
        return own + missed * divide_or_zero(own_total, own_total + others_total)

    def _hazards(self, problem: Problem, ends: Floats) -> Floats:
        """Predict each row's events over its mean at risk in each cell, for a problem's events."""
        if not problem.sample.cohort.event.any():
            return np.zeros((len(problem.sample.cohort), len(ends)))
        population = population_of(problem.solve(self.fit.enrolled_weights))
        surviving = np.column_stack([population.predicted_shares(), population.survivors(ends)])
        at_risk = (surviving[:, :-1] + surviving[:, 1:]) / 2
        return divide_or_zero(-np.diff(surviving, axis=1), at_risk)
