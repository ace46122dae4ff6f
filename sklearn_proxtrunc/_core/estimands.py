"""The quantities that follow from the event time's distribution, and what they need of it."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data.outcome import read_numbers, round_off
from .._survival.curves import Curve
from .._utils.typing import Floats
from .._utils.validation import check_number
from .question import Question

Points = float | Sequence[float] | Floats
_MAX_POINTS = 1_000_000


class Average(NamedTuple):
    """The mean of a function of the event time, which is what every estimand comes down to."""

    horizon: float
    func: Callable[[Floats], Floats]  # for events up to the horizon
    beyond: float  # the value of outliving it
    cause: Hashable = None  # if set, events of other causes count as 0
    outlined: bool = False  # whether it is taken over the curve's `outline`


class Distribution(ABC):
    """The distribution of the event time, as estimated for each weight vector."""

    last_time: float  # the last follow-up
    complete: bool  # whether the curve reaches 0, so that later times can be asked for
    extrapolates = False  # whether the method defines an estimate with no horizon

    @abstractmethod
    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), with shape ``(n_times, n_lanes)``."""

    @abstractmethod
    def distribution(self, horizon: float) -> Curve:
        """Return the curve over which to integrate a function constant past `horizon`."""

    @abstractmethod
    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Estimate P(T <= t and the event has this cause), with shape ``(n_times, n_lanes)``."""

    @abstractmethod
    def whole_curve(self) -> Curve:
        """Return the survival curve, which never rises."""

    def estimate(self, estimand: "Estimand") -> Floats:
        """Compute an estimand, with shape ``(n_points, n_lanes)``."""
        return estimand._evaluate(self)

    def averages(self, estimand: "Estimand") -> list[Average]:
        """Return, for each point of an estimand, the average whose influence is the estimate's."""
        return estimand._averages(self)

    def outline(self, horizon: float) -> Curve:
        """Return a curve up to `horizon` that need be right only in the area under it."""
        return self.distribution(horizon)

    def curves_near(self, probabilities: Floats) -> list[Curve]:
        """Return curves that never rise, and need be right only where they pass some quantiles.

        Their lanes, taken in order, are those of the batch.
        """
        return [self.whole_curve()]

    def check_horizon(self, horizon: float) -> None:
        """Refuse a time about which the data say nothing."""
        if not self.complete and horizon > self.last_time + round_off(np.array([self.last_time])):
            raise ValueError(
                f"Time {horizon:.15g} is past the last follow-up, and the curve has not reached 0 "
                f"by then. The last time that can be asked for is {self.last_time:.15g}."
            )


class Estimand(ABC):
    """A function of the event time's distribution, asked at one or several points."""

    _argument: ClassVar[str]  # the field that holds the points
    _column: ClassVar[str]  # their column in a table
    _label: ClassVar[str]  # the quantity, for an axis or a heading

    def __post_init__(self) -> None:
        given = getattr(self, self._argument)
        scalar = np.ndim(given) == 0
        if np.size(given) > _MAX_POINTS:
            raise ValueError(
                f"`{self._argument}` has {np.size(given):,} values, and the limit is "
                f"{_MAX_POINTS:,}. Ask for a coarser grid."
            )
        points = read_numbers(self._argument, np.atleast_1d(given) if scalar else given)
        if not len(points):
            raise ValueError(f"`{self._argument}` is empty. Give at least one value.")
        values = tuple(points.astype(np.float64).tolist())
        object.__setattr__(self, self._argument, values[0] if scalar else values)

    @property
    def _points(self) -> Floats:
        return np.array(getattr(self, self._argument), dtype=np.float64, ndmin=1)

    def _describe(self) -> str:
        return self._label

    @abstractmethod
    def _evaluate(self, fit: Distribution) -> Floats:
        """Compute the estimates, with shape ``(n_points, n_lanes)``."""

    @abstractmethod
    def _averages(self, fit: Distribution) -> list[Average]:
        """Return, for each point, the average whose influence is the estimate's."""


@dataclass(frozen=True)
class SurvivalProbability(Estimand):
    """The probability P(T > t) of being event-free past a time.

    Parameters
    ----------
    times : float or sequence of float
        Times on the outcome's clock. A scalar gives a float, a sequence an array.

    See Also
    --------
    RestrictedMean : The area under this curve.
    CumulativeIncidence : The risk of one cause among several.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> fit = pt.PLEstimator().fit(None, y)
    >>> fit.estimate(pt.SurvivalProbability(2))
    0.75
    >>> fit.estimate(pt.SurvivalProbability([1, 2, 3]))
    array([1.  , 0.75, 0.5 ])
    """

    times: Points
    _argument = "times"
    _column = "time"
    _label = "Survival probability"

    def _evaluate(self, fit: Distribution) -> Floats:
        fit.check_horizon(self._points.max())
        return fit.survival(self._points)

    def _averages(self, fit: Distribution) -> list[Average]:
        fit.check_horizon(self._points.max())
        return [Average(time, np.zeros_like, 1.0) for time in self._points]


@dataclass(frozen=True)
class CumulativeIncidence(Estimand):
    """The probability of having had an event of one cause by a time, when causes compete.

    Parameters
    ----------
    times : float or sequence of float
        Times on the outcome's clock. A scalar gives a float, a sequence an array.
    cause : str or number
        One of the values of `cause` in :func:`make_outcome`.

    See Also
    --------
    make_outcome : Where the causes are given.
    plot_survival : With `cause`, it draws this curve.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> why = ["death", "dementia", "death", None]
    >>> y = pt.make_outcome(entry=0, time=[1, 2, 3, 4], event=[1, 1, 1, 0], cause=why)
    >>> pt.PLEstimator().fit(None, y).estimate(pt.CumulativeIncidence([1, 2, 3], "death"))
    array([0.25, 0.25, 0.5 ])
    """

    times: Points
    cause: Hashable
    _argument = "times"
    _column = "time"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.cause, str | numbers.Real | np.bool_):
            raise TypeError(f"`cause` must be one number or one label; got {self.cause!r}.")

    def _describe(self) -> str:
        if isinstance(self.cause, str):
            return f"Cumulative incidence of {self.cause}"
        return f"Cumulative incidence of cause {self.cause}"

    def _evaluate(self, fit: Distribution) -> Floats:
        fit.check_horizon(self._points.max())
        return fit.incidence(self._points, self.cause)

    def _averages(self, fit: Distribution) -> list[Average]:
        fit.check_horizon(self._points.max())
        return [Average(time, np.ones_like, 0.0, self.cause) for time in self._points]


@dataclass(frozen=True)
class RestrictedMean(Estimand):
    """The restricted mean E min(T, horizon).

    It is the area under the curve from 0, so on the age scale it is an age.

    Parameters
    ----------
    horizon : float or sequence of float
        Times on the outcome's clock. A scalar gives a float, a sequence an array.

    See Also
    --------
    Expectation : The mean of any function of the event time.

    Examples
    --------
    Survival is 1 until time 2, then 0.75 until 3, and then 0.5.

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> fit = pt.PLEstimator().fit(None, y)
    >>> fit.estimate(pt.RestrictedMean(4))
    3.25
    """

    horizon: Points
    _argument = _column = "horizon"
    _label = "Restricted mean"

    def _evaluate(self, fit: Distribution) -> Floats:
        fit.check_horizon(self._points.max())
        means = []
        for horizon in self._points:
            curve = fit.outline(horizon)
            means.append(curve.average(np.append(curve.times, horizon)))
        return np.array(means)

    def _averages(self, fit: Distribution) -> list[Average]:
        fit.check_horizon(self._points.max())
        return [Average(horizon, np.asarray, horizon, outlined=True) for horizon in self._points]


@dataclass(frozen=True)
class Quantile(Estimand):
    """The first time t with P(T <= t) >= q, or ``inf`` if the curve never gets there.

    Parameters
    ----------
    q : float or sequence of float
        Probabilities in (0, 1]; 0.5 is the median. A scalar gives a float, a sequence
        an array.

    See Also
    --------
    SurvivalProbability : The curve that it inverts.

    Examples
    --------
    The curve ends at 0.25, so it never reaches the last of these.

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> fit = pt.PLEstimator().fit(None, y)
    >>> fit.estimate(pt.Quantile([0.25, 0.5, 0.9]))
    array([ 2.,  3., inf])
    """

    q: Points
    _argument = _column = "q"
    _label = "Quantile"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._points.min() <= 0 or self._points.max() > 1:
            raise ValueError(
                f"`q` must be above 0 and at most 1 (the median is 0.5); got {self.q}."
            )

    def _evaluate(self, fit: Distribution) -> Floats:
        curves = fit.curves_near(self._points)
        return np.hstack([[curve.quantile(q) for q in self._points] for curve in curves])

    def _averages(self, fit: Distribution) -> list[Average]:
        # This is survival at each quantile, whose interval is then turned into the quantile's.
        times = np.minimum(self._evaluate(fit)[:, 0], fit.last_time)
        return [Average(time, np.zeros_like, 1.0) for time in times]


@dataclass(frozen=True)
class Expectation(Estimand):
    """The mean E func(T) of a function of the event time.

    Parameters
    ----------
    func : callable
        Maps an array of times, or one time, to finite numbers.
    horizon : float, default=inf
        The time past which `func` is constant. A finite horizon lets subjects
        censored after it count in full.

    See Also
    --------
    RestrictedMean : The commonest such mean.

    Examples
    --------
    The time lost to the event before time 4:

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> fit = pt.PLEstimator().fit(None, y)
    >>> fit.estimate(pt.Expectation(lambda t: max(4 - t, 0), horizon=4))
    0.75
    """

    func: Callable[[Any], ArrayLike]
    horizon: float = np.inf
    _argument = _column = "horizon"
    _label = "Expectation"

    def __post_init__(self) -> None:
        if not callable(self.func):
            raise TypeError(f"`func` must be a function of time; got {self.func!r}.")
        if not (np.ndim(self.horizon) == 0 and self.horizon == np.inf):
            object.__setattr__(self, "horizon", check_number("horizon", self.horizon))

    def _apply(self, times: Floats) -> Floats:
        try:
            values = np.asarray(self.func(times.copy()), dtype=np.float64)
        except (TypeError, ValueError):  # written for one time, as `min(t, 80)` is
            values = np.empty(0)
        if values.shape != times.shape:
            values = np.array([self.func(time) for time in times.tolist()], dtype=np.float64)
        if values.shape != times.shape or not np.isfinite(values).all():
            raise ValueError("`func` must return one finite number for each time.")
        return values

    def _constant_past(self, time: float) -> float | None:
        """Return the value that `func` keeps past `time`, if it keeps one."""
        values = self._apply(time + (time or 1.0) * np.geomspace(1e-9, 10, 21))
        return float(values[-1]) if np.allclose(values, values[-1], rtol=1e-9, atol=0) else None

    def _averages(self, fit: Distribution) -> list[Average]:
        if np.isfinite(self.horizon):
            fit.check_horizon(self.horizon)
            past = self._constant_past(self.horizon)
            if past is None:
                raise ValueError(
                    f"`func` is not constant past horizon={self.horizon:g}. Give a later horizon, "
                    "or cap the time, as in lambda t: func(np.minimum(t, horizon))."
                )
        elif fit.complete or fit.extrapolates:
            past = 0.0  # no mass remains
        elif (past := self._constant_past(fit.last_time)) is None:
            raise ValueError(
                "The curve has not reached 0 by the last follow-up, and `func` still changes "
                "after it. Use a `func` that is constant past some `horizon`; the last time that "
                f"can be asked for is {fit.last_time:.15g}."
            )
        return [Average(self.horizon, self._apply, past)]

    def _evaluate(self, fit: Distribution) -> Floats:
        past = self._averages(fit)[0].beyond
        curve = fit.distribution(self.horizon)
        return curve.average(np.append(self._apply(curve.times), past))[None, :]


def question_of(estimand: Any) -> Question:
    """Describe an estimand of the curve, and refuse anything else."""
    if getattr(estimand, "_reads_columns", False):
        raise TypeError(
            f"A {type(estimand).__name__} reads the columns of X, so it cannot be asked for here. "
            "Pass it to bootstrap(estimator, X, y, estimand), or to another analysis."
        )
    if not isinstance(estimand, Estimand):
        raise TypeError(
            "`estimand` must be SurvivalProbability(times), RestrictedMean(horizon), "
            "Quantile(q), Expectation(func, horizon) or CumulativeIncidence(times, cause); "
            f"got {estimand!r}."
        )
    return Question(
        estimand._describe(),
        estimand._column,
        estimand._points,
        cause=getattr(estimand, "cause", None),
        is_scalar=not isinstance(getattr(estimand, estimand._argument), tuple),
        is_probability=isinstance(estimand, SurvivalProbability | CumulativeIncidence),
    )
