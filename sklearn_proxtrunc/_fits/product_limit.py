"""Estimates from the product-limit curve."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._bridges.event_solver import event_solver
from .._bridges.process import BridgeProcessRegressor
from .._estimands.distribution import Average
from .._input.columns import RoleColumns, no_columns
from .._models.curves import Curve
from .._utils.typing import Flags, Floats
from .base import Fit, Problem
from .event_bridge import EventBridgeProblem
from .sample import Sample


class ProductLimitProblem(Problem):
    """A sample with no columns."""

    is_product_limit = True
    batched = True
    factor_meaning = EventBridgeProblem.factor_meaning

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.columns = no_columns(len(sample.cohort))

    def solve(self, weights: Floats) -> "ProductLimitFit":
        """Defer the curve until it is asked for."""
        return ProductLimitFit(self, weights)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> Problem:
        """Pose product-limit for other rows."""
        return ProductLimitProblem(sample)

    def why_no_influence(self) -> str | None:
        """Give no reason, as the curve can always be differentiated."""
        return None

    def with_factor(self, factor: float) -> Problem:
        """Turn to the event bridge with no columns, which is product-limit at a factor of 1."""
        solver = event_solver(BridgeProcessRegressor(), self.sample.cohort, self.columns)
        return EventBridgeProblem(self.sample, solver).with_factor(factor)


class ProductLimitFit(Fit):
    """The product-limit curve of the sample's risk sets."""

    def survival(self, times: Floats) -> Floats:
        """Read the curve."""
        return self.product_limit.at(times)

    def distribution(self, horizon: float) -> Curve:
        """Cut the curve at `horizon`."""
        return self.product_limit.until(horizon)

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Compute the Aalen-Johansen estimate."""
        counted = self.sample.has_cause(cause)
        risk_sets = self.sample.risk_sets
        own = risk_sets.incidence(self.weights, self.product_limit, counted).at(times)
        if self.sample.censored:
            return own
        # The naive curve also drops at censored exits, which have no cause. They are shared among
        # the causes as all the cohort's events are, so that the causes still add up.
        censored = ~self.sample.cohort.event
        lost = risk_sets.incidence(self.weights, self.product_limit, censored).at(times)
        return own + lost * self._share(counted)

    def _share(self, counted: Flags) -> Floats:
        """Return the `counted` rows' share of the weight of all events."""
        return counted @ self.weights / np.maximum(self.sample.cohort.event @ self.weights, 1e-300)

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Compute the infinitesimal jackknife, as R's `survfit` does."""
        sample = self.sample
        weight = self.weights[:, 0]
        values = np.column_stack([sample.averaged_values(average) for average in averages])
        beyond = np.array([average.beyond for average in averages])
        through_share = {}
        for j, average in enumerate(averages):
            if average.cause is None or sample.censored:
                continue
            # The naive estimator gives the cause a share of the censored exits, and the weights
            # move that share too.
            event = sample.cohort.event
            counted = sample.has_cause(average.cause)
            lost = sample.averaged_values(average._replace(cause=None)) * ~event
            share = self._share(counted)
            values[:, j] += share * lost
            share_influence = weight * (counted - share * event) / (weight @ event)
            through_share[j] = np.average(lost, weights=weight) * share_influence
        influence = sample.risk_sets.average_influence(weight, values, beyond)
        for j, added in through_share.items():
            influence[:, j] += added
        return sample.for_enrolled(influence)

    def _solve_curve(self) -> Curve:
        """Return the curve."""
        return self.product_limit
