"""The population's means of some columns."""

import functools
from collections.abc import Sequence

import numpy as np

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._estimands.question import TermQuestion
from .._fits.base import Fit
from .._fits.population import population_of
from .._input.coding import Indicator, column_name
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import standardise
from .._utils.typing import Floats
from .._utils.validation import preview
from .cross_check import second_opinion


class Means(Statistic):
    """The mean of each term, among all who were event-free at the start."""

    usual_name = "the sample's own figures"

    def __init__(self, labelled: LabelledFit, terms: Sequence[Indicator]) -> None:
        names = tuple(term.name for term in terms)
        super().__init__(labelled, TermQuestion("Mean", names, labelled.sample.origin))
        self._terms = terms
        self.columns = np.column_stack([term.values for term in terms])
        self._shares = population_of(labelled.fit).shares()

    def values(self) -> Floats:
        """Weight the rows by their shares of the population."""
        return self._shares @ self.columns

    def job(self) -> Job:
        """Find each replicate's own shares."""
        recipe = functools.partial(_means, self.columns)
        return self.labelled.job(recipe, self.n_points, takes_batches=False)

    def derivative(self) -> Derivative:
        """Give each row its share times its distance from the mean."""
        by_row = self._shares[:, None] * (self.columns - self.values())
        return Derivative(self.sample.for_enrolled(by_row), self._usual_doubts())

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Object to a mean that negative shares have carried past all of a column's values."""
        low = self.columns.min(axis=0)
        high = self.columns.max(axis=0)
        impossible = (high > low) & ((values < low) | (values > high))
        message = (
            f"The population's mean of {preview(self.question.points[impossible].tolist())} is "
            "outside the range of its values, so too few subjects show it. Merge rare categories."
        )
        return [[Concern(PositivityWarning, message)] if flag else [] for flag in impossible]

    def cross_check(self, request: Request, std_error: Floats) -> list[list[Concern]]:
        """Set means from predictions against those from the influence."""
        concerns = super().cross_check(request, std_error)
        if self.labelled.problem.why_no_influence() is None:
            return concerns
        means = self.values()
        pose = functools.partial(Means, terms=self._terms)
        units = standardise(self.columns)[2]
        opinion = second_opinion(request, self.labelled, pose, means, std_error, units)
        if opinion is None:
            return concerns
        # The other fit is an event bridge, which cannot describe the event proxies.
        coding = self.labelled.problem.columns.event_proxies.coding
        event_proxies = set(map(column_name, coding.columns))
        for place, term in enumerate(self._terms):
            if opinion.differs[place] and term.column not in event_proxies:
                quantity = f"population's mean of {term.name!r}"
                concerns[place].append(
                    opinion.concern(quantity, means[place], opinion.values[place])
                )
        return concerns


def _means(columns: Floats, fit: Fit) -> Floats:
    return (population_of(fit).shares() @ columns)[:, None]
