"""The two stages of every fit: the problem, and its solution for some weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .._bridges.equations import EventSweep, TruncationSweep
from .._censoring.fitting import CensoringSetup
from .._estimands.distribution import Average, Distribution
from .._input.cohort import Cohort
from .._input.columns import RoleColumns
from .._models.curves import Curve
from .._utils.typing import Floats
from .sample import Sample

_SMALL_COHORT = 500


class Problem(ABC):
    """All of a fit that does not depend on the weights, so that replicates can share it.

    A subclass declares what its method can do. The defaults declare nothing, so that an analysis
    refuses a new kind of fit until that kind has an answer of its own.
    """

    sample: Sample
    columns: RoleColumns
    has_bridge = False
    # For product-limit, Cox's model and the log-rank test are the classical ones.
    is_product_limit = False
    is_outside = False  # whether the estimator is someone else's, and is only called
    resamples_rows = False  # whether its weights must count copies of the rows
    batched = False  # whether `solve` takes several weight vectors at once
    fits_each_horizon = False  # whether every further time costs another fit of a user's learner
    factor = 1.0  # the sensitivity factor, which is 1 for the estimate itself
    # This completes the sentence "A factor g means that those ...".
    factor_meaning: ClassVar[str]

    learner: Any = None  # the bridge learner, which holds no fit
    sweep: TruncationSweep | EventSweep | None = None  # if the bridge is solved by one
    censoring: CensoringSetup | None = None
    # A variant may follow from another problem's solution. Analyses then solve that one only once.
    builds_on: "Problem | None" = None

    @abstractmethod
    def solve(self, weights: Floats) -> "Fit":
        """Fit for each column of `weights`, whose rows are the enrolled cohort's."""

    @abstractmethod
    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> "Problem":
        """Pose the same method for other rows, or with another bridge learner."""

    def solve_from(self, plain: "Fit") -> "Fit":
        """Fit under the weights of a solution of `builds_on`, and reuse what that has found."""
        return self.solve(plain.enrolled_weights)

    def solve_as_sampled(self) -> "Fit":
        """Fit with the cohort's own weights."""
        return self.solve(self.sample.enrolled.weight[:, None])

    def why_no_influence(self) -> str | None:
        """Say what keeps the estimates from being differentiated, if anything does."""
        return "this kind of estimator"

    def with_factor(self, factor: float) -> "Problem":
        """Return the same problem under another sensitivity factor."""
        raise TypeError(
            "This estimator has no bridge that a sensitivity factor could vary. Use PEBEstimator, "
            "PQBEstimator, IPQWEstimator or PLEstimator."
        )

    def with_learner(self, learner: Any) -> "Problem":
        """Return the same problem for another bridge learner."""
        return self.rebuilt(self.sample, self.columns, learner)

    def with_lag(self, entry_lag: float) -> "Problem":
        """Return the same problem under a longer `entry_lag`."""
        sample = Sample(self.sample.enrolled, self.sample.start_time, entry_lag)
        columns = self.columns.take(np.searchsorted(self.sample.kept, sample.kept))
        return self.rebuilt(sample, columns, copy.copy(self.learner))

    def with_cohort(self, cohort: Cohort) -> "Problem":
        """Return the same problem for the same people, with other weights or other events."""
        problem = self.rebuilt(self.sample.of(cohort), self.columns, copy.copy(self.learner))
        if self.factor == 1:
            return problem
        return problem.with_factor(self.factor)


class BridgeProblem(Problem):
    """A problem whose estimates come from a bridge."""

    has_bridge = True

    @property
    @abstractmethod
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the columns on which the bridge depends."""

    def why_no_influence(self) -> str | None:
        """Name a model that the package fits from outside, and so cannot differentiate."""
        if self.censoring is not None and self.censoring.has_model:
            return "a censoring model"
        if self.sweep is None:
            return "a Cox bridge or your own bridge learner"
        return None

    def with_factor(self, factor: float) -> Problem:
        """Return the same problem under another sensitivity factor."""
        scaled = copy.copy(self)
        scaled.factor = factor
        if self.sweep is None:
            # The factor acts on a learner's predictions, so the learner need not be fitted again.
            scaled.builds_on = self.builds_on or self
        return scaled


class Fit(Distribution):
    """A problem's estimates of the event time's distribution, for a batch of weight vectors.

    What else follows from a fit is looked up by its class: see `population_of`,
    `coefficient_path_of` and `pack_fit`.
    """

    _product_limit: Curve | None = None
    _pointwise: Curve | None = None
    _whole: Curve | None = None

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem = problem
        self.sample = problem.sample
        self.enrolled_weights = weights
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

    @property
    def learner(self) -> Any:
        """The fitted bridge learner, for a batch of one; None if there is no bridge."""
        return None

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

    def equivalent_times(self, times: Floats) -> Floats:
        """Give the times at which the curve must be the same one label, so they are solved once."""
        return times

    @property
    def curve_is_cheap(self) -> bool:
        """Whether the whole curve costs little more than one estimate."""
        return self.problem.batched and len(self.weights) <= _SMALL_COHORT

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate averages in the enrolled rows' log weights, for a batch of one."""
        raise NotImplementedError("Its problem's `why_no_influence` must give a reason.")
