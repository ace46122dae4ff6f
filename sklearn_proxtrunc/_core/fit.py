"""The two stages of every fit: the problem, and its solution for some weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._bridges.equations import EventSweep, TruncationSweep
from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._survival.cap import WeightCap
from .._survival.censoring import CensoringSetup
from .._survival.curves import Curve
from .._utils.concerns import Concern
from .._utils.typing import Floats, Positions
from .estimands import Distribution, Estimand
from .question import Question
from .sample import Sample

_SMALL_COHORT = 500
_AMPLE_COUNT = 30
_AMPLE_SHARE = 0.05
USE_OUR_OWN = "Use PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator."


class Cutoff(NamedTuple):
    """The time from which a fit's estimates mean nothing, with the reason and what to do."""

    time: float
    message: str
    start: float | None = None  # the `start_time` that it advises


class Problem(ABC):
    """All of a fit that does not depend on the weights, so that replicates can share it.

    A subclass declares what its method can do. The defaults declare nothing, so that an analysis
    refuses a new kind of fit until that kind has an answer of its own.
    """

    sample: Sample
    columns: RoleColumns
    has_bridge = False
    # A method that allows for dependent entry has its noise set against product-limit's.
    allows_for_dependence = False
    # For product-limit, Cox's model and the log-rank test are the classical ones.
    is_product_limit = False
    resamples_rows = False  # whether its weights must count copies of the rows
    batched = False  # whether `solve` takes several weight vectors at once
    fits_each_horizon = False  # whether every further time costs another fit of a user's learner
    cap_weights = False  # whether it limits the number of people that one row stands for
    factor = 1.0  # the sensitivity factor, which is 1 for the estimate itself
    # This completes the sentence "A factor g means that those ...".
    factor_meaning: ClassVar[str]

    learner: Any = None  # the bridge learner, which holds no fit
    sweep: TruncationSweep | EventSweep | None = None  # if the bridge is solved by one
    censoring: CensoringSetup | None = None
    # A variant may follow from another problem's solution. Analyses then solve that one only once.
    builds_on: "Problem | None" = None

    @property
    def n_slopes(self) -> int:
        """The number of columns whose effect each risk set has to show."""
        return 0

    @abstractmethod
    def solve(self, weights: Floats) -> "Fit":
        """Fit for each column of `weights`, whose rows are the enrolled cohort's."""

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> "Problem":
        """Pose the same method for other rows or columns, or with another bridge learner."""
        raise TypeError("This estimator cannot be fitted again with other rows or columns.")

    def solve_from(self, plain: "Fit") -> "Fit":
        """Fit under the weights of a solution of `builds_on`, and reuse what that has found."""
        return self.solve(plain.enrolled_weights)

    def solve_as_sampled(self) -> "Fit":
        """Fit with the cohort's own weights."""
        return self.solve(self.sample.enrolled.weight[:, None])

    def why_no_influence(self) -> str | None:
        """Say what keeps the estimates from being differentiated, if anything does."""
        return "this kind of estimator"

    def life_table_route(self, wanted: str | None) -> str | None:
        """Settle a Cox model's `life_table`, or return None if its hazard ratios need none."""
        obstacle = self.why_no_influence()
        if wanted == "influence" and obstacle is not None:
            raise ValueError(
                f"life_table='influence' is not available with {obstacle}. Leave `life_table` "
                "unset, as predictions work with any learner."
            )
        return wanted or "predictions"

    def with_factor(self, factor: float) -> "Problem":
        """Return the same problem under another sensitivity factor."""
        raise TypeError(
            f"This estimator has no bridge that a sensitivity factor could vary. {USE_OUR_OWN}"
        )

    def with_learner(self, learner: Any) -> "Problem":
        """Return the same problem for another bridge learner."""
        return self.rebuilt(self.sample, self.columns, learner)

    def with_lag(self, entry_lag: float) -> "Problem":
        """Return the same problem under a longer `entry_lag`."""
        return self._narrowed(Sample(self.sample.enrolled, self.sample.start_time, entry_lag))

    def with_start(self, start_time: float) -> "Problem":
        """Return the same problem from a later `start_time`."""
        return self._narrowed(Sample(self.sample.enrolled, start_time, self.sample.entry_lag))

    def _narrowed(self, sample: Sample) -> "Problem":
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
    allows_for_dependence = True

    @property
    @abstractmethod
    def regressor_names(self) -> tuple[str, ...]:
        """The names of the columns on which the bridge depends."""

    @property
    def n_slopes(self) -> int:
        """Those of the bridge, before any basis."""
        return len(self.regressor_names)

    @property
    @abstractmethod
    def usual_bridge(self) -> Floats:
        """Each row's bridge with no columns and no weights, against which the cap measures it."""

    def cap_on(self, bridge: Floats, weights: Floats) -> WeightCap | None:
        """Return the cap on each row's bridge, if it acts on any."""
        if not self.cap_weights or not self.columns.width:
            return None
        cap = WeightCap(bridge / self.usual_bridge[:, None] ** self.factor, weights > 0)
        return cap if cap.n_capped else None

    def why_no_influence(self) -> str | None:
        """Name a model that the package fits from outside, and so cannot differentiate."""
        if self.censoring is not None and not self.censoring.has_influence:
            return "a censoring model other than Cox's"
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

    A batch of one can also say how far it can be trusted. Whatever else a kind of fit can do, it
    declares by a base class from `abilities.py`.
    """

    # Its own reason for being unable to describe the population, if it has one.
    why_not_describing: str | None = None

    # This says whether its predictions have proportional hazards whatever the data show.
    assumes_proportional_hazards = False
    _pointwise: Curve | None = None
    _whole: Curve | None = None

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem = problem
        self.sample = problem.sample
        self.enrolled_weights = weights
        self.weights = self.sample.weights(weights)
        self.last_time = self.sample.last_time
        self.complete = self.sample.complete
        self.variants: dict[str, tuple[Fit, list[Concern]]] = {}  # by name, with their concerns

    @property
    def weight(self) -> Floats:
        """The sample's weights, for a batch of one."""
        return self.weights[:, 0]

    @cached_property
    def product_limit(self) -> Curve:
        """The product-limit curve under the same weights."""
        return self.sample.risk_sets.curve(self.weights)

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

    def stated_std_error(self, estimand: Estimand) -> Floats | None:
        """Return the standard errors that an outside estimator gives by itself, if it does."""
        return None

    # How far a batch of one can be trusted.

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Return figures for `diagnostics_`, and the concerns that touch every estimate."""
        return {}, []

    def first_cutoff(self) -> Cutoff | None:
        """Return any gap in follow-up past which its estimates would mean nothing."""
        return None

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        return []

    def curve_concerns(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Return each point's concerns about the curve as a whole, such as that it rises."""
        return [[] for _ in values]

    def warned_checks(self, clusters: Positions | None, cause: Hashable) -> list[Any]:
        """Return the checks that warn if flagged; `clusters` labels the enrolled rows."""
        return []

    def assumption_concerns(self, cause: Hashable = None) -> list[Concern]:
        """Return the concerns of those that are, for independent rows."""
        return [concern for check in self.warned_checks(None, cause) for concern in check.concerns]

    def unmoved_concern(self) -> Concern | None:
        """Explain replicates that do not vary although the data do, if this kind of fit can."""
        return None

    def supported_horizon(self) -> float:
        """Return the largest horizon that the data support."""
        return self.sample.last_time

    def ample_horizon(self) -> float:
        """Return the last time that is well supported, which leaves a fair number at risk."""
        latest = min(self._last_with_ample_risk_set(), self.supported_horizon())
        return self.sample.rounded(latest, direction=-1)

    def _last_with_ample_risk_set(self) -> float:
        exits = self.sample.cohort.time
        n_left = min(max(_AMPLE_COUNT, int(_AMPLE_SHARE * len(exits))), len(exits) // 4)
        place = len(exits) - 1 - n_left
        return float(np.partition(exits, place)[place])
