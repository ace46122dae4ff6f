"""The rows that an estimator analyses, and the two stages of every fit."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._bridges.backward import BackwardPass
from .._bridges.equations import EventSweep, TruncationSweep
from .._bridges.sweeper import Sweeper
from .._censoring.fitting import CensoringSetup
from .._estimands.curves import Curve
from .._estimands.risk_sets import RiskSets
from .._estimands.solution import Average, Solution
from .._input.causes import Causes
from .._input.cohort import Cohort
from .._input.columns import RoleColumns
from .._kernels.lanes import WIDTH
from .._utils.typing import Flags, Floats, Positions, State

# Cohorts of up to this many rows solve this many groups of lanes together. More groups share
# the work of listing the risk sets, but must still fit in the processor's cache or in memory.
_BATCH_GROUPS = {1500: 8, 60_000: 4, 120_000: 2, np.inf: 1}
_SMALL_COHORT = 500


class Sample:
    """The rows still followed at `start_time`, with their risk sets.

    `enrolled` is the cohort before `start_time` was applied, and `kept` finds the rows of
    `cohort` in it.
    """

    def __init__(
        self,
        cohort: Cohort,
        start_time: float | None,
        *,
        truncated: bool = True,
        censored: bool = True,
    ) -> None:
        self.enrolled, self.start_time = cohort, start_time
        self.truncated, self.censored = truncated, censored
        self.kept = cohort.reaching(start_time)
        self.cohort = rows = cohort.take(self.kept)
        self.risk_sets = RiskSets(
            rows.clock,
            rows.entry_rank if truncated else None,
            rows.time_rank,
            rows.event | (not censored),
            rows.tolerance,
        )
        # The data say nothing of times before the origin, so estimates are conditional on it.
        self.origin = max(float(rows.entry[0]), float(start_time or 0))
        self.last_entry = max(float(rows.entry[-1]) if truncated else 0.0, self.origin)
        self.last_time = float(rows.time.max())
        self.complete = bool((self.risk_sets.n_survivors == 0).any())
        self.batch_size = WIDTH * next(g for n, g in _BATCH_GROUPS.items() if len(cohort) <= n)

    @cached_property
    def causes(self) -> Causes:
        """The enrolled rows' causes."""
        return Causes(self.enrolled)

    def has_cause(self, cause: Hashable) -> Flags:
        """Flag the rows whose event has this cause."""
        return self.causes.codes[self.kept] == self.causes.find(cause)

    def worth(self, average: Average) -> Floats:
        """Return what each row's exit is worth to an average, if it is an event."""
        within = self.risk_sets.marked & (
            self.cohort.time <= average.horizon + self.cohort.tolerance
        )
        values = np.full(len(within), average.beyond)
        values[within] = average.func(self.cohort.time[within])
        return values if average.cause is None else values * self.has_cause(average.cause)

    def weights(self, weights: Floats) -> Floats:
        """Select this sample's rows from the enrolled cohort's weights, and scale to mean 1."""
        kept = weights if len(weights) == len(self.kept) else weights[self.kept]
        return kept / kept.mean(axis=0)


class Problem(ABC):
    """All of a fit that does not depend on the weights, so that replicates can share it."""

    sample: Sample
    columns: RoleColumns
    batched = True  # whether `solve` takes several weight vectors at once
    factor = 1.0  # the sensitivity factor, which is 1 for the estimate itself

    sweep: TruncationSweep | EventSweep | None = None  # if the bridge is solved by one
    censoring: CensoringSetup | None = None

    @abstractmethod
    def solve(self, weights: Floats) -> "Fit":
        """Fit for each column of `weights`, whose rows are the enrolled cohort's."""

    def why_no_influence(self) -> str:
        """Say what keeps the estimates from being differentiated; nothing, if they can be."""
        if self.censoring is not None and not self.censoring.batched:
            return "a censoring model"
        return (
            ""
            if self.batched
            else "a bridge learner that no sweep fits, such as a Cox model or your own"
        )

    def with_factor(self, factor: float) -> "Problem":
        """Return the same problem under another sensitivity factor."""
        scaled = copy.copy(self)
        scaled.factor = factor
        return scaled


class CoefficientPath(NamedTuple):
    """A swept bridge's B(t), which at ``times[k]`` is the sweep's path at ``positions[k]``."""

    sweeper: Sweeper
    times: Floats
    positions: Positions

    @property
    def terms(self) -> Floats:
        """The matrix that turns B into the log bridge at the columns' means, and each slope."""
        columns = self.sweeper.columns
        slopes = np.vstack(
            [columns.values[:, : columns.n_regressors].mean(axis=0), columns.loadings]
        )
        return np.column_stack([np.arange(len(slopes)) == 0, slopes])

    def values(self, shown: Positions) -> Floats:
        """List each term at some of the times, with one column for each lane."""
        path = self.sweeper.path[self.positions[shown]]
        path = path.reshape(*path.shape[:2], -1)[:, :, : len(self.sweeper.anchors)]
        return np.einsum("ta,kal->tkl", self.terms, path).reshape(-1, path.shape[2])


class Fit(Solution):
    """A problem's solution for a batch of weight vectors."""

    kind: ClassVar[str]  # its name in stored files
    _product_limit: Curve | None = None
    _pointwise: Curve | None = None
    _whole: Curve | None = None

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem, self.sample = problem, problem.sample
        self.weights = self.sample.weights(weights)
        self.last_time, self.complete = self.sample.last_time, self.sample.complete

    @property
    def product_limit(self) -> Curve:
        """The product-limit curve under the same weights, computed on first use."""
        # A cached_property would make replicates queue: before Python 3.12 it takes one lock
        # for all instances.
        if self._product_limit is None:
            self._product_limit = self.sample.risk_sets.curve(self.weights)
        return self._product_limit

    @abstractmethod
    def _solve_curve(self) -> Curve:
        """Estimate P(T > t) at every event time."""

    def pointwise_curve(self) -> Curve:
        """Return the estimates at every event time, which noise may make rise here and there."""
        if self._pointwise is None:
            self._pointwise = self._solve_curve()
        return self._pointwise

    def whole_curve(self) -> Curve:
        """Return the survival curve, which never rises; computed on first use."""
        if self._whole is None:
            self._whole = self.pointwise_curve().monotone(self.sample.risk_sets.n_at_risk)
        return self._whole

    @property
    def curve_is_cheap(self) -> bool:
        """Whether the whole curve costs little more than one estimate."""
        return self.problem.batched and len(self.weights) <= _SMALL_COHORT

    @abstractmethod
    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate averages in the enrolled rows' log weights, for a batch of one."""

    def for_enrolled(self, influence: Floats) -> Floats:
        """Spread the sample's influence over the enrolled rows."""
        if len(influence) == len(self.sample.enrolled):
            return influence
        spread = np.zeros((len(self.sample.enrolled), influence.shape[1]))
        spread[self.sample.kept] = influence
        return spread

    def coefficient_influence(self, path: CoefficientPath, shown: Positions, term: int) -> Floats:
        """Differentiate one term of B(t), at some times, in the enrolled rows' log weights."""
        backward = BackwardPass(path.sweeper, len(shown))
        backward.path[path.positions[shown], :, np.arange(len(shown))] = path.terms[term]
        return self._finish(backward)

    def _finish(self, backward: BackwardPass) -> Floats:
        return self.for_enrolled(backward.run())

    def coefficient_path(self) -> CoefficientPath | None:
        """Return the bridge's B(t), if a sweep solved it."""
        return None

    def entrant_weights(self) -> Floats:
        """Weight each row by the number it stands for if truncation is independent."""
        survival = self.product_limit.levels[self.sample.risk_sets.enter, 0]
        return self.weights[:, 0] / np.maximum(survival, 1e-20)

    def pack(self) -> State:
        """Return a batch of one as plain data, from which `unpack` rebuilds it."""
        sample = self.sample
        return {
            "kind": self.kind,
            "cohort": sample.enrolled.pack(),
            "start_time": sample.start_time,
        }

    @classmethod
    @abstractmethod
    def unpack(cls, state: State, cohort: Cohort) -> "Fit":
        """Undo `pack`, given the cohort that it holds."""
