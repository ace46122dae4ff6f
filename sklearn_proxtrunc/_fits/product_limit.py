"""Estimates from the product-limit curve."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._bridges.event_solver import event_solver
from .._bridges.process import BridgeProcessRegressor
from .._estimands.curves import Curve
from .._estimands.solution import Average
from .._input.cohort import Cohort
from .._input.columns import no_columns
from .._utils.typing import Flags, Floats, State
from .base import Fit, Problem, Sample
from .event_bridge import EventBridgeProblem


class ProductLimitProblem(Problem):
    """A sample with no columns."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.columns = sample, no_columns(len(sample.cohort))

    def solve(self, weights: Floats) -> "ProductLimitFit":
        """Defer the curve until it is asked for."""
        return ProductLimitFit(self, weights)

    def with_factor(self, factor: float) -> Problem:
        """Turn to the event bridge with no columns, which is product-limit at a factor of 1."""
        solver = event_solver(BridgeProcessRegressor(), self.sample.cohort, self.columns)
        return EventBridgeProblem(self.sample, solver).with_factor(factor)


class ProductLimitFit(Fit):
    """The product-limit curve of the sample's risk sets."""

    kind = "product_limit"

    def survival(self, times: Floats) -> Floats:
        """Read the curve."""
        return self.product_limit.at(times)

    def distribution(self, horizon: float) -> Curve:
        """Cut the curve at `horizon`."""
        return self.product_limit.until(horizon)

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Compute the Aalen-Johansen estimate."""
        counted, risk_sets = self.sample.has_cause(cause), self.sample.risk_sets
        own = risk_sets.incidence(self.weights, self.product_limit, counted).at(times)
        if self.sample.censored:
            return own
        # The naive curve also drops at censored exits, which have no cause. They are shared among
        # the causes as all the cohort's events are, so that the causes still add up.
        lost = risk_sets.incidence(self.weights, self.product_limit, ~self.sample.cohort.event).at(
            times
        )
        return own + lost * self._share(counted)

    def _share(self, counted: Flags) -> Floats:
        """Return the `counted` rows' share of the weight of all events."""
        return counted @ self.weights / np.maximum(self.sample.cohort.event @ self.weights, 1e-300)

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Compute the infinitesimal jackknife, as R's `survfit` does."""
        values = np.column_stack([self.sample.worth(average) for average in averages])
        beyond = np.array([average.beyond for average in averages])
        sample, weight, through_share = self.sample, self.weights[:, 0], np.zeros_like(values)
        for j, average in enumerate(averages):
            if average.cause is not None and not sample.censored:
                counted, event = sample.has_cause(average.cause), sample.cohort.event
                lost = sample.worth(average._replace(cause=None)) * ~event
                share = self._share(counted)
                values[:, j] += share * lost
                through_share[:, j] = (
                    (weight @ lost / weight.sum())
                    * weight
                    * (counted - share * event)
                    / (weight @ event)
                )
        return self.for_enrolled(
            sample.risk_sets.average_influence(weight, values, beyond) + through_share
        )

    def _solve_curve(self) -> Curve:
        """Return the curve."""
        return self.product_limit

    def pack(self) -> State:
        """Add what the risk sets ignore."""
        return super().pack() | {
            "truncated": self.sample.truncated,
            "censored": self.sample.censored,
        }

    @classmethod
    def unpack(cls, state: State, cohort: Cohort) -> Fit:
        """Undo `pack`."""
        options = {name: state[name] for name in ("truncated", "censored")}
        sample = Sample(cohort, state["start_time"], **options)
        return cls(ProductLimitProblem(sample), cohort.weight[:, None])
