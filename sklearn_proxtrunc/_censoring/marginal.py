"""Censoring that depends on no covariates, and the curves that learners are given."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._input.cohort import Cohort, tie_close_times
from .._models.risk_sets import RiskSets
from .._utils.typing import Floats
from .follow_up import MIN_PROBABILITY, FollowUp, table_knots, to_hazard, with_table

CLOCKS = ("entry", "origin")


class MarginalCensoring:
    """The product-limit estimator of censoring: of the time since entry, or of the time itself.

    On the origin's clock, censoring can also prevent entry, so the risk sets have delayed entry.
    The curve is then conditional on being uncensored until `start_time`.
    """

    def __init__(
        self,
        cohort: Cohort,
        floor: float = MIN_PROBABILITY,
        clock: str = "entry",
        start_time: float | None = None,
    ) -> None:
        censored = ~cohort.event
        entry = None
        if clock == "entry":
            values, ranks = tie_close_times(cohort.time - cohort.entry, cohort.tolerance)
        else:
            values = cohort.clock
            ranks = cohort.time_rank
            entry = cohort.entry_rank
            censored &= cohort.time >= (start_time or 0.0) - cohort.tolerance
        self.durations = values[ranks]
        self.risk_sets = RiskSets(
            values, entry, ranks, censored, cohort.tolerance, unmarked_first=True
        )
        self.template = FollowUp(
            cohort.entry,
            cohort.tolerance,
            knots=self.risk_sets.times,
            floor=floor,
            longest=float(self.durations.max()) if censored.any() else np.inf,
            clock=clock,
        ).for_entries(cohort.entry)

    def solve(self, weights: Floats) -> FollowUp:
        """Estimate one curve for each column of `weights`."""
        return replace(self.template, hazard=to_hazard(self.risk_sets.curve(weights).levels))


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
