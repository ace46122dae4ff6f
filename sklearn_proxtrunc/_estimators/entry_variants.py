"""The entry model as a variant of another estimator, for the envelope."""

from typing import Any

import numpy as np

from .._core.fit import Problem
from .._data.coding import join_columns
from .._data.columns import RoleColumns, no_columns
from .._survival.cox import SummedCurves
from .._utils.typing import Floats
from .entry_cox import EntryCoxFit, EntryCoxProblem


class SplitEntryCoxProblem(EntryCoxProblem):
    """The entry model with hazard ratios of its own for each half of the events.

    A link with entry often fades as the frail die, and then one ratio understates the early link,
    which is what the model carries back to the time before entry.
    """

    def solve(self, weights: Floats) -> EntryCoxFit:
        """Fit a Cox model to each half."""
        sample = self.sample
        events = sample.risk_sets.marked
        is_early = sample.cohort.time <= np.median(sample.cohort.time[events])
        weight = sample.weights(weights)[:, 0]
        halves = [self.fit_model(events & half, weight) for half in (is_early, ~is_early)]
        model: Any = SummedCurves(halves)  # it has all that estimates need, and is never checked
        return EntryCoxFit(self, weights, model)


def with_entry_model(problem: Problem, kind: type[EntryCoxProblem] = EntryCoxProblem) -> Problem:
    """Pose the default entry model for a problem's rows, with all its columns as covariates."""
    none, _, _ = no_columns(len(problem.sample.cohort))
    columns = RoleColumns(none, none, join_columns(problem.columns))
    return kind(problem.sample, columns, "ranks", cap_weights=True)
