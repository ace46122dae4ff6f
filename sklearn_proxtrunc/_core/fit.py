"""The two stages of every fit: the problem, and its solution for some weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._bridges.contract import LearnerCall
from .._bridges.equations import EventSweep, TruncationSweep
from .._bridges.sweeper import CoefficientPath
from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._survival.cap import WeightCap
from .._survival.cells import Cells
from .._survival.censoring import CensoringSetup
from .._survival.curves import Curve, Inversion
from .._utils.concerns import Concern
from .._utils.progress import progress
from .._utils.typing import Array, Floats, Positions, State
from .._utils.validation import MAX_CELLS
from .estimands import Average, Distribution, Estimand, SurvivalProbability, question_of
from .question import Question
from .sample import Sample

_SMALL_COHORT = 500
_AMPLE_COUNT = 30
_AMPLE_SHARE = 0.05
NO_BRIDGE = (
    "This figure is for PQBEstimator and IPQWEstimator, and for PEBEstimator: the other "
    "estimators have no bridge."
)
_USE_OUR_OWN = "Use PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator."


class Support(NamedTuple):
    """A bridge's weights, and a measure of how well the data support each horizon."""

    weights: dict[str, Array]
    by_horizon: dict[str, Any]
    warning_level: float


class Gap(NamedTuple):
    """The time from which a fit's estimates mean nothing, with the reason and what to do."""

    time: float
    message: str


class TableSlopes(NamedTuple):
    """Some estimates' derivatives in the rows' predicted shares of one cell of a life table."""

    start: Floats
    end: Floats
    events: Floats  # of the cause that is modelled, or else of any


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
            f"This estimator has no bridge that a sensitivity factor could vary. {_USE_OUR_OWN}"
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

    A batch of one can also say how far it can be trusted, whom its rows stand for, and how it is
    stored. The defaults claim none of that, so an analysis refuses a kind of fit that lacks what
    it needs.
    """

    kind: ClassVar[str] = ""  # its lasting name in stored files
    _kinds: ClassVar[dict[str, type["Fit"]]] = {}
    # This says whether its predictions have proportional hazards whatever the data show.
    assumes_proportional_hazards = False
    _pointwise: Curve | None = None
    _whole: Curve | None = None
    _on_survival: tuple[Floats, Floats] | None = None  # some times, and the influence there

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Fit._kinds[cls.kind] = cls

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem = problem
        self.sample = problem.sample
        self.enrolled_weights = weights
        self.weights = self.sample.weights(weights)
        self.last_time = self.sample.last_time
        self.complete = self.sample.complete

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

    # The influence.

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate averages in the enrolled rows' log weights, for a batch of one."""
        raise NotImplementedError("Its problem's `why_no_influence` must give a reason.")

    def stated_std_error(self, estimand: Estimand) -> Floats | None:
        """Return the standard errors that an outside estimator gives by itself, if it does."""
        return None

    def differentiate(self, estimand: Estimand) -> tuple[Floats, Inversion | None]:
        """Differentiate each estimate in the enrolled rows' log weights.

        For quantiles, it is survival at each quantile that is differentiated. The second result
        then turns that into the quantiles' influence, given its standard errors.
        """
        if reason := self.problem.why_no_influence():
            raise ValueError(
                f"The influence is not available with {reason}. For an interval, use "
                "bootstrap(..., refit=True), which fits the estimator anew in each replicate."
            )
        question = question_of(estimand)
        self._check_influence_size(len(question.points))
        averages = self.averages(estimand)
        places = np.arange(len(averages))
        if question.is_probability:
            places, _ = pd.factorize(self.equivalent_times(question.points))
            averages = [averages[first] for first in np.unique(places, return_index=True)[1]]
        influence = self._influence_in_batches(averages)
        if len(averages) < len(places):
            influence = influence[:, places]
        if not question.is_quantile:
            return influence, None
        errors = np.linalg.norm(influence, axis=0)
        # The curve is read at each quantile, and at the ends of its 95% interval.
        wanted = question.points + np.outer([0, -1.96, 1.96], errors)
        (curve,) = self.curves_near(wanted.ravel())
        return influence, Inversion(curve.times, curve.levels[:, 0], question.points, errors)

    def survival_influence(self, times: Floats) -> Floats:
        """Differentiate survival to some times. A life table asks for the same ones again."""
        if self._on_survival is None or not np.array_equal(self._on_survival[0], times):
            self._on_survival = times, self.differentiate(SurvivalProbability(times))[0]
        return self._on_survival[1]

    def _check_influence_size(self, n_points: int) -> None:
        """Refuse an influence that would not fit in memory."""
        n_rows = len(self.sample.enrolled)
        if n_rows * n_points > MAX_CELLS:
            raise ValueError(
                f"{n_rows:,} rows at {n_points:,} points make {n_rows * n_points:,} numbers, and "
                f"the limit is {MAX_CELLS:,}. A curve needs only a few dozen times, as in "
                "SurvivalProbability(np.linspace(start, end, 50)), and `plot_survival` chooses "
                "them for you. A fitted estimator's `survival_function_` takes any number of times."
            )

    def _influence_in_batches(self, averages: list[Average]) -> Floats:
        size = self.sample.batch_size
        influence = np.empty((len(self.sample.enrolled), len(averages)))
        with progress(len(averages), "Influence") as advance:
            for first in range(0, len(averages), size):
                batch = averages[first : first + size]
                influence[:, first : first + size] = self.influence(batch)
                advance(len(batch))
        return influence

    # How far a batch of one can be trusted.

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Return figures for `diagnostics_`, and the concerns that touch every estimate."""
        return {}, []

    def first_gap(self) -> Gap | None:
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
        return min(self._last_with_ample_risk_set(), self.supported_horizon())

    def _last_with_ample_risk_set(self) -> float:
        exits = self.sample.cohort.time
        n_left = min(max(_AMPLE_COUNT, int(_AMPLE_SHARE * len(exits))), len(exits) // 4)
        place = len(exits) - 1 - n_left
        return float(np.partition(exits, place)[place])

    # The bridge, if there is one.

    @property
    def learner(self) -> Any:
        """The fitted bridge learner, for a batch of one; None if there is no bridge."""
        return None

    def support(self) -> Support:
        """Return the weights, and the measure behind the warnings about horizons."""
        raise TypeError(NO_BRIDGE)

    def learner_call(self) -> LearnerCall:
        """Return the arguments with which the bridge learner was fitted."""
        raise TypeError(NO_BRIDGE)

    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score fitted learners together, each on the rows of its own fold."""
        raise TypeError(NO_BRIDGE)

    def form_advice(self, advice: str, miscensored: bool) -> str:
        """Give the advice on a misshapen bridge, unless this fit has a likelier cause."""
        return advice

    def coefficient_path(self) -> CoefficientPath | None:
        """Return the coefficients over time, if a sweep solved the bridge."""
        return None

    # Whom the sample's rows stand for. Sums of these shares with a function of the columns estimate
    # the population's; docs/methods.md has this under "The life table".

    def described_roles(self) -> tuple[str, ...] | None:
        """Name the roles for whose columns the shares are right. None stands for every column."""
        raise self._describes_nobody()

    def population_weights(self) -> Floats:
        """Predict how many people each row stands for, in the units of the fit's weights."""
        raise self._describes_nobody()

    def _describes_nobody(self) -> TypeError:
        return TypeError(
            "This estimator does not say whom its subjects stand for, so it cannot describe the "
            f"population, standardise groups or give a hazard ratio. {_USE_OUR_OWN}"
        )

    def size_influence(self) -> Floats:
        """Differentiate the log of the population's size in the enrolled rows' log weights."""
        raise NotImplementedError("Its problem's `why_no_influence` must give a reason.")

    def survivors(self, times: Floats) -> Floats:
        """Predict each row's share of the population that outlives each time."""
        raise TypeError(
            "This estimator does not predict who survives, so it gives no hazard ratio. "
            f"{_USE_OUR_OWN}"
        )

    def predicted_table(self, ends: Floats) -> Floats:
        """Predict each row's share at the origin, and then at each of some times."""
        return np.column_stack([self.predicted_shares(), self.survivors(ends)])

    def events_of_cause(
        self, cause: Hashable, ends: Floats, surviving: Floats, cells: Cells
    ) -> Floats:
        """Predict each row's share of one cause's events, in the cells that end at some times.

        `surviving` is the `predicted_table` for those times.
        """
        raise TypeError(
            "This estimator does not predict the events of one cause. Leave out `cause`."
        )

    def why_no_table_influence(self) -> str | None:
        """Say what keeps the predicted table from being differentiated, if anything does."""
        return self.problem.why_no_influence() or "this estimator's predictions"

    def table_influence(
        self, ends: Floats, cause: Hashable, slopes: Callable[[int], TableSlopes]
    ) -> Floats:
        """Carry some estimates' `slopes` in each cell to the enrolled rows' log weights."""
        raise NotImplementedError("Its `why_no_table_influence` must give a reason.")

    def predicted_shares(self) -> Floats:
        """Return each row's share of the population, as its weight predicts it."""
        weights = self.population_weights()
        return weights / weights.sum()

    def population_shares(self) -> Floats:
        """Return each row's share by the influence, which may be negative, or else as predicted."""
        if self.problem.why_no_influence():
            return self.predicted_shares()
        # Rows that left before the start have a little influence too, through the censoring
        # curve, but their columns are not the population's.
        shares = self.size_influence()[self.sample.kept]
        return shares / shares.sum()

    def inflation(self) -> float:
        """Estimate how many people the average row stands for."""
        return float(self.population_weights().sum() / self.weights.sum())

    # The stored form.

    def pack(self) -> State:
        """Return a batch of one as plain data. A subclass adds what `restore` will need."""
        if Fit._kinds.get(self.kind) is not type(self):
            raise TypeError(f"There is no stored form for a {type(self).__name__}.")
        return {"kind": self.kind, **self.sample.pack(), "columns": self.problem.columns.pack()}

    @staticmethod
    def unpack(state: State) -> "Fit":
        """Undo `pack`, for any kind of fit."""
        columns = RoleColumns.unpack(state["columns"])
        return Fit._kinds[state["kind"]].restore(Sample.unpack(state), columns, state)

    @classmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> "Fit":
        """Rebuild a stored fit of this kind, without fitting any learner again."""
        raise NotImplementedError("A fit that has a `kind` must say how it is rebuilt.")
