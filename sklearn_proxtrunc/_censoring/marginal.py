"""Censoring that depends on no covariates, and the curves that learners are given."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._estimands.risk_sets import RiskSets
from .._input.cohort import Cohort, tie_close_times
from .._utils.typing import Floats
from .follow_up import MIN_PROBABILITY, FollowUp, table_knots, to_hazard, with_table


class MarginalCensoring:
    """The Kaplan-Meier estimator of the time from entry to censoring."""

    def __init__(self, cohort: Cohort, floor: float = MIN_PROBABILITY) -> None:
        values, ranks = tie_close_times(cohort.time - cohort.entry, cohort.tolerance)
        self.durations = values[ranks]
        self._risk_sets = RiskSets(
            values, None, ranks, ~cohort.event, cohort.tolerance, unmarked_first=True
        )
        self.template = FollowUp(
            cohort.entry,
            cohort.tolerance,
            knots=self._risk_sets.times,
            floor=floor,
            longest=np.inf if cohort.event.all() else float(values[-1]),
        )

    def solve(self, weights: Floats) -> FollowUp:
        """Estimate one curve for each column of `weights`."""
        return replace(self.template, hazard=to_hazard(self._risk_sets.curve(weights).levels))


def read_follow_up(censoring: Callable[[Floats], ArrayLike] | None, cohort: Cohort) -> FollowUp:
    """Read a learner's `censoring` argument, for the cohort's rows."""
    if isinstance(censoring, FollowUp):
        cohort.check_length(len(censoring.start), "`censoring`")
        return censoring.take(cohort.rows)
    default = MarginalCensoring(cohort)
    if censoring is None:
        return default.solve(cohort.weight[:, None])
    if not callable(censoring):
        raise TypeError(
            "`censoring` must be a function from times, one for each row, to each row's "
            f"probability of still being followed; got {censoring!r}. From a fitted "
            "CensoringWeighter, pass weighter.follow_up(y)."
        )
    knots, ends = table_knots(default.template.knots, len(cohort))
    probabilities = np.ones((len(cohort), len(knots)))
    for k, elapsed in enumerate(ends + cohort.tolerance):
        values = np.asarray(censoring(cohort.to_input_order(cohort.entry + elapsed)), dtype=float)
        if values.shape != (cohort.n_input,) or not ((values >= 0) & (values <= 1)).all():
            raise ValueError("`censoring` must return one probability in [0, 1] for each row.")
        probabilities[:, k] = values[cohort.rows]
    return with_table(default.template, knots, probabilities)
