"""Someone else's estimator, as one more kind of fit that the analyses can question."""

import inspect
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from .._core.estimands import Estimand, question_of
from .._core.fit import Fit, Problem
from .._core.question import Question
from .._core.sample import Sample
from .._data.cohort import Cohort
from .._data.columns import no_columns
from .._data.outcome import make_outcome
from .._data.table import Table
from .._survival.curves import Curve
from .._utils.concerns import Concern, PositivityWarning, gathering
from .._utils.typing import Floats
from .._utils.validation import in_order_of_terms, overridden, preview
from .base import BaseSurvivalEstimator

_N_GRID_TIMES = 1000
_ROUND_OFF = 1e-9

OUTSIDE_CONTRACT = (
    "An outside estimator has fit(X, y, sample_weight=None), and then either estimate(estimand) or "
    "`survival_function_`, a function from an array of times to P(T > t)."
)


class OutsideProblem(Problem):
    """An estimator, with the rows that it is handed in the user's order.

    One that does not `condition_itself` on the sample's start is given data that begin there.
    """

    def __init__(
        self,
        estimator: Any,
        sample: Sample,
        table: Table,
        *,
        conditions_itself: bool,
        answers_ratios: bool,
    ) -> None:
        self.answers_ratios = answers_ratios  # false if its `estimate` is still ours
        self.estimator = estimator
        self.name = type(estimator).__name__
        self.sample = sample
        self.columns = no_columns(len(sample.cohort))
        parameters = inspect.signature(estimator.fit).parameters
        self.resamples_rows = "sample_weight" not in parameters

        cohort = sample.enrolled
        entry = cohort.entry
        handed = np.arange(len(cohort))
        self.is_cut = not conditions_itself and (sample.start_time or 0) > cohort.entry[0]
        if self.is_cut:
            handed = cohort.reaching(sample.origin)
            goes_on = cohort.time > sample.origin + cohort.tolerance
            entry = np.where(goes_on, np.maximum(entry, sample.origin), entry)
        self.handed = handed[np.argsort(cohort.rows[handed])]

        self.outcome = make_outcome(
            entry=entry, time=cohort.time, event=cohort.event, cause=cohort.causes
        )
        self._X = table.original if table.n_columns else None
        self._places = table.locate(cohort.rows)

        if self.resamples_rows and np.ptp(cohort.weight) > 0:
            raise TypeError(
                f"{self.name}.fit takes no `sample_weight`, so the weights would be ignored. Add "
                "that parameter, or leave the weights out."
            )

    def solve(self, weights: Floats) -> "OutsideFit":
        """Fit a copy, to the rows that have a weight."""
        weight = weights[:, 0]
        rows = self.handed[weight[self.handed] > 0]
        options = {}
        if self.resamples_rows:
            rows = rows.repeat(weight[rows].round().astype(np.intp))
        elif np.ptp(weight[rows]) > 0:
            options["sample_weight"] = weight[rows] / weight[rows].mean()
        X = None if self._X is None else _safe_indexing(self._X, self._places[rows])

        fitted = clone(self.estimator)
        with gathering() as concerns:
            fitted.fit(X, self.outcome[rows], **options)
        return OutsideFit(self, weights, fitted, concerns)

    def why_no_influence(self) -> str | None:
        """Say that its insides cannot be seen."""
        if callable(getattr(self.estimator, "std_error", None)):
            return (
                f"an outside estimator. {self.name}.std_error cannot stand in, as it does not know "
                "of clusters or strata, or has no answer for this estimate"
            )
        return f"an outside estimator, as {self.name} is"

    def life_table_route(self, wanted: str | None) -> None:
        """Take none, as the estimator gives its own hazard ratios."""


class OutsideFit(Fit):
    """A fitted outside estimator, whose answers are checked as they come."""

    problem: OutsideProblem

    def __init__(
        self, problem: OutsideProblem, weights: Floats, fitted: Any, concerns: list[Concern]
    ) -> None:
        super().__init__(problem, weights)
        self.fitted = fitted
        self.concerns = concerns  # those that a subclass of one of our estimators has raised
        self._last_seen = float(self.sample.cohort.time[self.weights[:, 0] > 0].max())
        # Its curve need not end where product-limit's does, so no mass is taken to be gone.
        self.complete = False
        self._before_start = max(self.sample.origin - 2 * self.sample.cohort.tolerance, 0.0)

    def _ask(self, estimand: Any, n_points: int, method: str = "estimate") -> Any:
        """Return what one of the estimator's own methods says, or None if it has no answer."""
        if not callable(getattr(self.fitted, method, None)):
            return None
        try:
            with gathering() as concerns:
                answer = getattr(self.fitted, method)(estimand)
        except NotImplementedError:
            return None
        self.concerns += concerns
        values = self._read(method, answer, n_points)
        if isinstance(answer, pd.Series):
            return pd.Series(values, answer.index)
        return values

    def estimate(self, estimand: Estimand) -> Floats:
        """Let the estimator answer for itself if it can, and otherwise read its curve."""
        question = question_of(estimand)
        answer = self._ask(estimand, len(question.points))
        if answer is None:
            return super().estimate(estimand)
        values = np.asarray(answer)
        if question.is_probability:
            values = self._as_probabilities("estimate", values)
        return values[:, None]

    def log_ratios(self, estimand: Any, names: list[str]) -> Floats:
        """Ask the estimator for the hazard ratios of some terms."""
        estimator = self.problem.name
        ratios = self._ask(estimand, len(names)) if self.problem.answers_ratios else None
        if ratios is None:
            raise TypeError(
                f"For a HazardRatio, {estimator} counts as an outside estimator, and needs its own "
                f"method estimate(estimand). That must return the ratios of {preview(names)}."
            )
        values = self._by_term("estimate", ratios, names)
        if not ((values > 0) & (values < np.inf)).all():
            raise ValueError(
                f"{estimator}.estimate returned {preview(values.tolist())}. It must return hazard "
                "ratios, which are positive and finite, and not their logarithms."
            )
        return np.log(values)[:, None]

    def _by_term(self, method: str, answer: Any, names: list[str]) -> Floats:
        whose = f"{self.problem.name}.{method} labels its ratios"
        return np.asarray(in_order_of_terms(answer, names, whose))

    def stated_std_error(self, estimand: Estimand) -> Floats | None:
        """Ask the estimator, unless its estimates are rescaled here to a later start."""
        n_points = len(question_of(estimand).points)
        errors = self._ask(estimand, n_points, "std_error")
        if errors is None:
            return None
        reads_curve = self.problem.is_cut and self._ask(estimand, n_points) is None
        if reads_curve and self._call_curve(np.array([self._before_start]))[0] < 1 - _ROUND_OFF:
            return None
        return self._as_errors(np.asarray(errors))

    def log_ratio_errors(self, estimand: Any, names: list[str]) -> Floats | None:
        """Ask for the hazard ratios' standard errors, and carry them to the log scale."""
        errors = self._ask(estimand, len(names), "std_error")
        if errors is None:
            return None
        ratios = np.exp(self.log_ratios(estimand, names)[:, 0])
        return self._as_errors(self._by_term("std_error", errors, names)) / ratios

    def _as_errors(self, values: Floats) -> Floats:
        if not ((values >= 0) & (values < np.inf)).all():
            raise ValueError(
                f"{self.problem.name}.std_error returned {preview(values.tolist())}. It must "
                "return finite numbers that are not negative, or raise NotImplementedError."
            )
        return values

    def _read(self, member: str, answer: Any, n_points: int) -> Floats:
        name = f"{self.problem.name}.{member}"
        try:
            values = np.asarray(answer, dtype=np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must return numbers; got {answer!r}.") from None
        if values.size != n_points or values.squeeze().ndim > 1:
            raise ValueError(
                f"{name} returned shape {values.shape}. It must return one number for each of the "
                f"{n_points} points that were asked for."
            )
        if np.isnan(values).any():
            raise ValueError(f"{name} returned NaN. Raise an error where there is no estimate.")
        return values.ravel()

    def _as_probabilities(self, member: str, values: Floats) -> Floats:
        outside = (values < -_ROUND_OFF) | (values > 1 + _ROUND_OFF)
        if outside.any():
            raise ValueError(
                f"{self.problem.name}.{member} returned {values[outside][0]:g}, which is no "
                "probability. Keep it between 0 and 1, for example with numpy.clip."
            )
        return values.clip(0, 1)

    def _call_curve(self, times: Floats) -> Floats:
        with gathering() as concerns:
            function = getattr(self.fitted, "survival_function_", None)
            if not callable(function):
                held = "none" if function is None else f"a {type(function).__name__}"
                raise TypeError(
                    f"{self.problem.name} gives no answer by `estimate`, and its "
                    f"`survival_function_` is {held}. {OUTSIDE_CONTRACT}"
                )
            answer = function(times.copy())
        self.concerns += concerns
        values = self._read("survival_function_", answer, len(times))
        return self._as_probabilities("survival_function_", values)

    def check_horizon(self, horizon: float) -> None:
        """Allow any time, as a model may reach past the data. `concerns_at` warns of that."""

    def survival(self, times: Floats) -> Floats:
        """Read the estimator's curve."""
        if not self.problem.is_cut:
            return self._call_curve(times)[:, None]
        just_before = self._before_start
        at_start, *values = self._call_curve(np.append(just_before, times.clip(just_before)))
        return np.array(values)[:, None] / at_start

    def distribution(self, horizon: float) -> Curve:
        """Tabulate the curve, exactly if it steps at the exits, and finely if it is smooth."""
        end = horizon if np.isfinite(horizon) else self._last_seen
        return self._tabulate(np.linspace(0, end, _N_GRID_TIMES))

    def _tabulate(self, grid: Floats) -> Curve:
        cohort = self.sample.cohort
        edges = np.union1d(grid, cohort.time[cohort.time <= grid.max()])
        starts = edges[:-1]
        ends = edges[1:]
        # What is lost on the way to an edge is put in the middle, and any step there at the edge.
        middles = (starts + ends) / 2
        just_before = np.maximum(ends - 2 * cohort.tolerance, middles)
        levels = self.survival(np.column_stack([just_before, ends]).ravel())
        times = np.column_stack([middles, ends]).ravel()
        return Curve(times, np.vstack([[1.0], levels]), cohort.tolerance)

    def _solve_curve(self) -> Curve:
        return self.distribution(np.inf)

    def whole_curve(self) -> Curve:
        """Return the curve as the estimator gives it."""
        return self.pointwise_curve()

    def curves_near(self, probabilities: Floats) -> list[Curve]:
        """Tabulate the curve far more finely where it passes each quantile."""
        coarse = self.whole_curve()
        grid = [np.linspace(0, self._last_seen, _N_GRID_TIMES)]
        step = grid[0][1]
        for q in probabilities:
            (time,) = coarse.quantile(q)
            if np.isfinite(time):
                around = np.linspace(time - step, time + step, _N_GRID_TIMES)
                grid.append(around.clip(0, self._last_seen))
        return [self._tabulate(np.concatenate(grid))]

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Refuse, as one curve does not tell the causes apart."""
        raise TypeError(
            "A survival function says nothing of causes, so for a CumulativeIncidence, "
            f"{self.problem.name} needs a method estimate(estimand)."
        )

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object to a time at which nobody is followed any more."""
        sample = self.sample
        is_past = sample.last_time + sample.cohort.tolerance < horizon < float("inf")
        if not is_past or sample.complete:
            return []
        message = (
            f"Time {horizon:g} is past the last follow-up, at {sample.last_time:g}, so the "
            "estimate there is the estimator's extrapolation. Ask for an earlier time."
        )
        return [Concern(PositivityWarning, message, "extrapolation")]

    def curve_concerns(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Let what the estimator has raised touch every point."""
        return [list(self.concerns) for _ in values]

    def unmoved_concern(self) -> Concern:
        """Name the likely cause, which is that the estimator ignores its weights."""
        message = (
            "The estimator gives the same answer in every replicate, so it has no standard error. "
            "If its `fit` takes `sample_weight` and does not use it, remove that parameter, and it "
            "will get resampled rows."
        )
        return Concern(UserWarning, message, "no spread")

    @property
    def why_not_describing(self) -> str:  # type: ignore[override]
        """Only its answers can be seen."""
        return (
            f"{self.problem.name} counts as an outside estimator, so it does not say whom its "
            "subjects stand for, and its groups cannot be standardised. Leave out `adjust`, or use "
            "PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator."
        )


def overridden_methods(estimator: BaseSurvivalEstimator) -> list[str]:
    """List the methods that a subclass has replaced, and that the analyses would not call."""
    return overridden(estimator, BaseSurvivalEstimator, ["fit", "estimate"])


def is_outside(estimator: Any) -> bool:
    """Say whether an estimator must be used through its own `fit` and its own answers."""
    return not isinstance(estimator, BaseSurvivalEstimator) or bool(overridden_methods(estimator))


def start_and_lag(estimator: Any) -> tuple[float | None, float]:
    """Return the `start_time` and `entry_lag` that an estimator applies by itself."""
    if isinstance(estimator, BaseSurvivalEstimator):
        return estimator.start_time, estimator.entry_lag
    return None, 0.0


def pose_outside(
    estimator: Any, table: Table, cohort: Cohort, start_time: float | None
) -> OutsideProblem:
    """Pose an outside estimator's problem; `start_time` is one that groups must share."""
    own_start, lag = start_and_lag(estimator)
    sample = Sample(cohort, own_start if start_time is None else start_time, lag)
    is_subclass = isinstance(estimator, BaseSurvivalEstimator)
    answers_ratios = not is_subclass or "estimate" in overridden_methods(estimator)
    return OutsideProblem(
        estimator, sample, table, conditions_itself=is_subclass, answers_ratios=answers_ratios
    )
