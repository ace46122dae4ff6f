"""What some kinds of fit can do, and what an analysis says of a fit that cannot.

Each ability is a base class, and is for a batch of one. An analysis asks for it with `require`.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._bridges.contract import LearnerCall
from .._bridges.sweeper import CoefficientPath
from .._data.columns import RoleColumns
from .._survival.curves import Inversion
from .._utils.progress import progress
from .._utils.typing import Array, Floats, Positions, State
from .._utils.validation import MAX_CELLS
from .estimands import Average, Estimand, SurvivalProbability, question_of
from .fit import USE_OUR_OWN, Fit
from .sample import Sample


class Support(NamedTuple):
    """A bridge's weights, and a measure of how well the data support each horizon."""

    weights: dict[str, Array]
    by_horizon: dict[str, Any]
    warning_level: float


class TableSlopes(NamedTuple):
    """Some estimates' derivatives in the rows' predicted shares of one cell of a life table."""

    start: Floats
    end: Floats
    events: Floats  # of the cause that is modelled, or else of any


class Differentiable(Fit):
    """It has each row's influence, unless its problem's `why_no_influence` gives a reason."""

    _on_survival: tuple[Floats, Floats] | None = None  # some times, and the influence there

    @abstractmethod
    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate averages in the enrolled rows' log weights."""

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


class Describing(Fit):
    """It says whom its rows stand for.

    Sums of these shares with a function of the columns estimate the population's; docs/methods.md
    has this under "The life table".
    """

    @abstractmethod
    def described_roles(self) -> tuple[str, ...] | None:
        """Name the roles for whose columns the shares are right. None stands for every column."""

    @abstractmethod
    def population_weights(self) -> Floats:
        """Predict how many people each row stands for, in the units of the fit's weights."""

    def predicted_shares(self) -> Floats:
        """Return each row's share of the population, as its weight predicts it."""
        weights = self.population_weights()
        return weights / weights.sum()

    def population_shares(self) -> Floats:
        """Return the shares that give the population's means."""
        return self.predicted_shares()

    def inflation(self) -> float:
        """Estimate how many people the average row stands for."""
        return float(self.population_weights().sum() / self.weights.sum())


class Predicting(Describing):
    """It also predicts how many of those people survive."""

    @abstractmethod
    def survivors(self, times: Floats) -> Floats:
        """Predict each row's share of the population that outlives each time."""

    def predicted_table(self, ends: Floats) -> Floats:
        """Predict each row's share at the origin, and then at each of some times."""
        return np.column_stack([self.predicted_shares(), self.survivors(ends)])


class Tabulating(Predicting):
    """It also splits that table by cause, and differentiates it."""

    @abstractmethod
    def events_of_cause(self, cause: Hashable, ends: Floats, surviving: Floats) -> Floats:
        """Predict each row's share of one cause's events, in the cells that end at some times.

        `surviving` is the `predicted_table` for those times.
        """

    @abstractmethod
    def table_influence(
        self,
        ends: Floats,
        cause: Hashable,
        slopes: Callable[[int], TableSlopes],
        *,
        with_survival: bool = False,
    ) -> Floats:
        """Carry some estimates' `slopes` in each cell to the enrolled rows' log weights.

        `with_survival` says that `survival_influence` will be wanted at the `ends` too.
        """


class Bridged(Differentiable, Predicting):
    """It has a bridge, which can be drawn and scored."""

    @property
    @abstractmethod
    def learner(self) -> Any:
        """The fitted bridge learner."""

    @abstractmethod
    def learner_call(self) -> LearnerCall:
        """Return the arguments with which that was fitted."""

    @abstractmethod
    def support(self) -> Support:
        """Return the weights, and the measure behind the warnings about horizons."""

    @abstractmethod
    def cross_score(self, learners: Sequence[Any], folds: Sequence[Positions]) -> float:
        """Score fitted learners together, each on the rows of its own fold."""

    @abstractmethod
    def coefficient_path(self) -> CoefficientPath | None:
        """Return the coefficients over time, if a sweep solved the bridge."""

    @abstractmethod
    def size_influence(self) -> Floats:
        """Differentiate the log of the population's size in the enrolled rows' log weights."""

    def population_shares(self) -> Floats:
        """Return each row's share by the influence, which may be negative, or else as predicted."""
        if self.problem.why_no_influence():
            return self.predicted_shares()
        # Rows that left before the start have a little influence too, through the censoring
        # curve, but their columns are not the population's.
        shares = self.size_influence()[self.sample.kept]
        return shares / shares.sum()

    def form_advice(self, advice: str, miscensored: bool) -> str:
        """Give the advice on a misshapen bridge, unless this fit has a likelier cause."""
        return advice


class Storable(Fit):
    """It can be turned into plain data, and back."""

    kind: ClassVar[str]  # its lasting name in stored files
    _kinds: ClassVar[dict[str, type["Storable"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Storable._kinds[cls.kind] = cls

    def pack(self) -> State:
        """Return plain data. A subclass adds what `restore` will need."""
        return {"kind": self.kind, **self.sample.pack(), "columns": self.problem.columns.pack()}

    @staticmethod
    def unpack(state: State) -> Fit:
        """Undo `pack`, for any kind of fit."""
        columns = RoleColumns.unpack(state["columns"])
        return Storable._kinds[state["kind"]].restore(Sample.unpack(state), columns, state)

    @classmethod
    @abstractmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> Fit:
        """Rebuild a stored fit of this kind, without fitting any learner again."""


_Ability = TypeVar("_Ability", bound=Fit)

_LACKING: dict[type[Fit], str] = {
    Bridged: (
        "This figure is for PQBEstimator and IPQWEstimator, and for PEBEstimator: the other "
        "estimators have no bridge."
    ),
    Describing: (
        "This estimator does not say whom its subjects stand for, so it cannot describe the "
        f"population, standardise groups or give a hazard ratio. {USE_OUR_OWN}"
    ),
    Predicting: (
        f"This estimator does not predict who survives, so it gives no hazard ratio. {USE_OUR_OWN}"
    ),
    Tabulating: "This estimator does not predict the events of one cause. Leave out `cause`.",
    Differentiable: "The influence is not available with this kind of estimator. Use refit=True.",
    Storable: "There is no stored form for this kind of fit.",
}


def require(fit: Fit, ability: type[_Ability]) -> _Ability:
    """Return a fit as one that has an ability, or else refuse it and say what it lacks."""
    if isinstance(fit, ability):
        return fit
    if ability is Describing and fit.why_not_describing:
        raise TypeError(fit.why_not_describing)
    raise TypeError(_LACKING[ability])
