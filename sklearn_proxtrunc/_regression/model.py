"""A Cox model that is settled: its terms, its strata, its horizon and its life table."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.question import Question
from .._core.sample import Sample
from .._data.coding import CodedColumns
from .._data.groups import Stratified
from .._data.terms import Terms
from .._estimators.fitted import NamedFit
from .._utils.typing import Flags, Floats, Positions

_MAX_BRIDGED_STRATA = 60


class CoxModel(NamedTuple):
    """A model with nothing left to choose, so that every variant of a fit estimates the same.

    Its arrays have the rows of `modelled_sample`.
    """

    coded: CodedColumns  # the user's columns that it reads
    terms: Terms
    values: Floats  # one column for each coefficient
    stratified: Stratified | None
    horizon: float
    cause: Hashable
    route: str | None  # the way to the life table; None for the usual model, which needs none
    keeps_early_events: bool = False  # those before `start_time`, as the usual model does in R

    @property
    def question(self) -> Question:
        """Its hazard ratios, which are estimated as logarithms."""
        terms = self.terms
        return Question.of_terms(
            "Hazard ratio", terms.names, self.horizon, self.cause, references=terms.references
        )

    @property
    def strata(self) -> Positions | None:
        """Each row's stratum, if there are several baselines."""
        return None if self.stratified is None else self.stratified.codes

    @property
    def curves(self) -> list[str]:
        """The names of the terms that are pieces of a spline."""
        pieces = zip(self.terms.names, self.terms.coefficients, strict=True)
        return [name for name, coefficient in pieces if coefficient.is_curve]

    def with_only(self, places: list[int]) -> "CoxModel":
        """Keep the coefficients at some places, and no strata, for their crude ratios."""
        coefficients = tuple(self.terms.coefficients[place] for place in places)
        terms = replace(self.terms, coefficients=coefficients)
        return self._replace(terms=terms, values=self.values[:, places], stratified=None)

    def as_covariates(self) -> dict[str, Floats]:
        """Name all the columns that a bridge must hold: the terms, and the strata's indicators."""
        columns = dict(zip(self.terms.names, self.values.T, strict=True))
        if self.stratified is None:
            return columns
        names = self.stratified.strata.names
        if len(names) > _MAX_BRIDGED_STRATA:
            raise ValueError(
                f"`stratify` makes {len(names):,} strata, and a bridge needs a column for each. "
                f"Its limit is {_MAX_BRIDGED_STRATA}, so merge some."
            )
        for stratum in range(1, len(names)):
            columns[names[stratum]] = (self.stratified.codes == stratum).astype(np.float64)
        return columns


def modelled_sample(fitted: NamedFit, keeps_early_events: bool) -> Sample:
    """Return the rows that a model describes."""
    sample = fitted.sample
    if not keeps_early_events or sample.start_time is None:
        return sample
    return Sample(sample.enrolled, None, sample.entry_lag, truncated=sample.truncated)


def counted_events(sample: Sample, cause: Hashable, horizon: float) -> Flags:
    """Flag the events that the model describes."""
    marked = sample.cohort.event if cause is None else sample.has_cause(cause)
    return marked & (sample.cohort.time <= horizon + sample.cohort.tolerance)
