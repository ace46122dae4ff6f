"""The two stages of every fit: the problem, and its solution for some weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._bridges.backward import BackwardPass
from .._bridges.equations import EventSweep, TruncationSweep
from .._bridges.sweeper import Sweeper
from .._censoring.fitting import CensoringSetup
from .._estimands.distribution import Average, Distribution
from .._input.columns import RoleColumns
from .._models.curves import Curve
from .._utils.typing import Floats, Positions, State
from .sample import Sample

_SMALL_COHORT = 500


class Problem(ABC):
    """All of a fit that does not depend on the weights, so that replicates can share it."""

    sample: Sample
    columns: RoleColumns
    learner: Any = None  # the bridge learner, which holds no fit
    batched = True  # whether `solve` takes several weight vectors at once
    factor = 1.0  # the sensitivity factor, which is 1 for the estimate itself

    sweep: TruncationSweep | EventSweep | None = None  # if the bridge is solved by one
    censoring: CensoringSetup | None = None

    @abstractmethod
    def solve(self, weights: Floats) -> "Fit":
        """Fit for each column of `weights`, whose rows are the enrolled cohort's."""

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> "Problem":
        """Pose the same method for other rows, or with another bridge learner."""
        raise NotImplementedError("Only an estimator's own problem can be posed anew.")

    def with_learner(self, learner: Any) -> "Problem":
        """Return the same problem for another bridge learner."""
        return self.rebuilt(self.sample, self.columns, learner)

    def with_lag(self, entry_lag: float) -> "Problem":
        """Return the same problem under a longer `entry_lag`."""
        sample = Sample(self.sample.enrolled, self.sample.start_time, entry_lag)
        columns = self.columns.take(np.searchsorted(self.sample.kept, sample.kept))
        return self.rebuilt(sample, columns, copy.copy(self.learner))

    def solve_as_sampled(self) -> "Fit":
        """Fit with the cohort's own weights."""
        return self.solve(self.sample.enrolled.weight[:, None])

    def why_no_influence(self) -> str | None:
        """Say what keeps the estimates from being differentiated, if anything does."""
        if self.censoring is not None and not self.censoring.batched:
            return "a censoring model"
        if not self.batched:
            return "a bridge learner that no sweep fits, such as a Cox model or your own"
        return None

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
    right_continuous: bool  # whether each value holds from its time on, or else up to it

    @property
    def terms(self) -> Floats:
        """The matrix that turns B into the log bridge at the columns' means, and each slope."""
        columns = self.sweeper.columns
        means = columns.values[:, : columns.n_regressors].mean(axis=0)
        slopes = np.vstack([means, columns.loadings])
        holds_intercept = np.arange(len(slopes)) == 0
        return np.column_stack([holds_intercept, slopes])

    def in_order_solved(self, shown: Positions) -> Positions:
        """Order some rising places among the times as the sweep reached them."""
        return shown if self.right_continuous else shown[::-1]

    def values(self, shown: Positions) -> Floats:
        """List all the terms at each of some times in turn, with one column for each lane."""
        path = self.sweeper.path[self.positions[shown]]
        path = path.reshape(*path.shape[:2], -1)[:, :, : len(self.sweeper.anchors)]
        return np.einsum("ta,kal->ktl", self.terms, path).reshape(-1, path.shape[2])


class Fit(Distribution):
    """A problem's solution for a batch of weight vectors."""

    kind: ClassVar[str]  # its name in stored files
    # These are the roles whose columns a bridge's population shares describe rightly.
    described_roles: ClassVar[tuple[str, ...]] = ()
    # This completes the sentence "A factor g means that those ...".
    factor_meaning = "who have not yet entered have g times the hazard of like people in the study"
    _product_limit: Curve | None = None
    _pointwise: Curve | None = None
    _whole: Curve | None = None

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem = problem
        self.sample = problem.sample
        self.weights = self.sample.weights(weights)
        self.last_time = self.sample.last_time
        self.complete = self.sample.complete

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

    def pointwise_near(self, probabilities: Floats) -> Curve:
        """Return the estimates from which a batch of one makes `curves_near`."""
        return self.pointwise_curve()

    def cheap_times(self, times: Floats) -> Floats:
        """Move times a little, to where many of them can be solved together."""
        return times

    @property
    def curve_is_cheap(self) -> bool:
        """Whether the whole curve costs little more than one estimate."""
        return self.problem.batched and len(self.weights) <= _SMALL_COHORT

    @abstractmethod
    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate averages in the enrolled rows' log weights, for a batch of one."""

    @property
    def learner(self) -> Any:
        """The fitted bridge learner of a batch of one, if there is a bridge."""
        return None

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the columns on which the bridge depends."""
        return ()

    def coefficient_influences(self, path: CoefficientPath, shown: Positions) -> Iterator[Floats]:
        """Differentiate the terms of B(t) at some times, which are in the order solved.

        B at one time depends on the rows through the steps since the time before, and through B as
        it was then. So one backward pass, taken a stretch at a time, serves all the times.
        """
        sweeper = path.sweeper
        size = sweeper.path.shape[1]
        influence = np.zeros((len(self.sample.enrolled), size))
        previous = int(sweeper.anchors[0])
        for position in path.positions[shown].tolist():
            backward = BackwardPass(sweeper, size)
            backward.path[position] = np.eye(size)
            through_steps = self._finish(backward, stretch=(previous, position))
            influence = through_steps + influence @ backward.path[previous]
            previous = position
            yield influence @ path.terms.T

    def _finish(self, backward: BackwardPass, *, stretch: tuple[int, int] | None = None) -> Floats:
        return self.sample.for_enrolled(backward.run(stretch))

    def coefficient_path(self) -> CoefficientPath | None:
        """Return the bridge's B(t), if a sweep solved it."""
        return None

    def entrant_weights(self) -> Floats:
        """Weight each row by the number it stands for if truncation is independent."""
        survival = self.product_limit.levels[self.sample.risk_sets.enter, 0]
        return self.weights[:, 0] / np.maximum(survival, 1e-20)

    def population_weights(self) -> Floats:
        """Weight each row by the number that it stands for; with no bridge, that is itself."""
        return self.weights[:, 0]

    def population_shares(self) -> Floats:
        """Return n: each enrolled row's part in the population, for a batch of one.

        It is the derivative of the logarithm of `population_size` in the row's log weight.
        """
        return self.sample.for_enrolled(self.weights / self.weights.sum())[:, 0]

    def population_size(self) -> float:
        """Estimate how many people the sample stands for, in units of the cohort's weights."""
        sampled = self.sample.cohort.weight.sum()
        return float(sampled * self.population_weights().sum() / self.weights.sum())

    def pack(self) -> State:
        """Return a batch of one as plain data, from which `unpack` rebuilds it."""
        return {"kind": self.kind} | self.sample.pack()

    @classmethod
    def unpack(cls, state: State) -> "Fit":
        """Undo `pack`."""
        raise NotImplementedError("Only an estimator's own fit is stored.")
