"""The estimator that models the event, and so needs no censoring weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._bridges.design import LOG_LIMIT, Design
from .._bridges.schedule import EventSchedule, MaxSteps, step_limit
from .._bridges.score import event_score
from .._bridges.sweeper import Sweeper
from .._censoring.follow_up import FollowUp
from .._checks import check_number
from .._cohort import Cohort
from .._curves import Curve
from .._estimands import Estimand
from .._exceptions import Concern, PositivityWarning
from .._kernels.layout import Steps
from .._kernels.step import Rule
from .._roles import Role
from .._table import Table
from .._typing import Floats, Positions
from .columns import BaseBridgeEstimator, Columns
from .diagnostics import describe_weights, judge_proxies, risk_set_concerns, weight_concerns
from .sample import Fit, Problem, Sample

_MAX_CURVE_HORIZONS = 128
_NEGLIGIBLE = 1e-15  # what an emptied risk set leaves of a probability
_SCORED_SHARE = 0.75  # of the events; the last risk sets are too small to judge by


@dataclass
class _EventBridgeProblem(Problem):
    sample: Sample
    columns: Columns
    design: Design
    schedule: EventSchedule
    shrinkage: float

    def solve(self, weights: Floats) -> "_EventBridgeFit":
        return _EventBridgeFit(self, weights)

    def sweep(self, steps: Steps, weights: Floats, anchors: Positions, until: float) -> Sweeper:
        """Solve k from each anchor back to the start, and on to the time `until`."""
        cohort = self.sample.cohort
        uncensored = FollowUp(cohort.entry, cohort.tolerance)
        sweeper = Sweeper(self.design, steps, weights, uncensored, anchors)
        sweeper.backward(Rule(self.shrinkage, growing=False))
        sweeper.forward(Rule(self.shrinkage), int(np.searchsorted(steps.times, until, "right")))
        return sweeper

    def at_entry(self, steps: Steps, weights: Floats, anchors: Positions) -> Floats:
        """Return each row's weight times k at its entry, with one column for each anchor."""
        sweeper = self.sweep(steps, weights, anchors, self.sample.last_entry)
        values = sweeper.log_values(np.searchsorted(steps.times, self.sample.entry, "right"))
        return np.multiply(np.exp(values, out=values), weights, out=values)


class _EventBridgeFit(Fit):
    """Horizons are handled as cuts: the number of distinct event times up to them."""

    def __init__(self, problem: _EventBridgeProblem, weights: Floats) -> None:
        super().__init__(problem.sample, weights)
        self.problem, n_lanes = problem, weights.shape[1]
        self.shape = self.sample.limit.curve(self.weights)
        self.final = problem.at_entry(
            problem.schedule.steps, self.weights, np.zeros(n_lanes, np.intp)
        )
        self._population = self.final.sum(axis=0)
        self._solved = {0: np.ones(n_lanes)}

    def _solve(self, cuts: Positions) -> Floats:
        """Return the ratio that estimates survival at each cut, sweeping for the new ones."""
        schedule, n_lanes = self.problem.schedule, self.weights.shape[1]
        new = np.setdiff1d(cuts, list(self._solved))
        on_grid = np.isin(new, schedule.cuts)
        # The lanes go to the replicates if there are any, and otherwise to the horizons.
        size = self.sample.batch_size if n_lanes == 1 else 1
        batches = [new[on_grid][i : i + size] for i in range(0, on_grid.sum(), size)]
        for batch in batches + list(new[~on_grid, None]):
            grid = np.union1d(schedule.cuts, batch)  # a horizon inside a cell splits that cell
            steps = schedule.steps if len(grid) == len(schedule.cuts) else schedule.steps_at(grid)
            anchors = np.repeat(np.searchsorted(grid, batch), n_lanes)
            totals = self.problem.at_entry(steps, self.weights, anchors).sum(axis=0)
            ratios = totals.reshape(len(batch), n_lanes) / self._population
            self._solved.update(zip(batch.tolist(), ratios, strict=True))
        return np.array([self._solved[cut] for cut in cuts.tolist()])

    def _levels(self, cuts: Positions) -> Floats:
        ratios = self._solve(cuts)
        return np.where(ratios < _NEGLIGIBLE, 0.0, np.minimum(ratios, 1.0))

    def survival(self, times: Floats) -> Floats:
        return self._levels(self.shape.count_steps(times))

    def distribution(self, horizon: float) -> Curve:
        shape = self.shape.until(horizon)
        knots = self.sample.limit.thin(self.problem.schedule.cuts, _MAX_CURVE_HORIZONS)
        knots = np.append(knots[knots < len(shape.times)], len(shape.times))
        return shape.through(knots, self._levels(knots))

    def _pointwise(self) -> Curve:
        return self.distribution(np.inf)

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        weight, final = self.weights[:, 0], self.final[:, 0]
        measured, concerns = judge_proxies(*self.problem.columns.blocks, weight)
        measured |= describe_weights(final, weight.sum())
        way_out = "Use a narrower entry range, set a `start_time`, or give fewer columns a role."
        positivity = risk_set_concerns(self.sample) or self._late_entry_concerns()
        return measured, concerns + (positivity or weight_concerns(final, weight, way_out))

    def _late_entry_concerns(self) -> list[Concern]:
        return []


class PEBEstimator(BaseBridgeEstimator):
    """The proximal event-bridge estimator, for short follow-up or informative censoring.

    It swaps the proxies' parts in :class:`PQBEstimator`: the event is modelled on the
    event proxies, with the truncation proxies as instruments. It needs no censoring
    weights, and censoring may depend on entry, W1, Z and the latent factor. It is this
    package's extension, not the paper's; the methods page derives it.

    Parameters
    ----------
    truncation_proxies : str, list or callable, default=None
        W1, as in :class:`PQBEstimator`.
    event_proxies : str, list or callable, default=None
        W2, as in :class:`PQBEstimator`.
    covariates : str, list or callable, default=None
        Z, as in :class:`PQBEstimator`.
    shrinkage : float, default=4.0
        Fuller's constant, as in :class:`BridgeProcessRegressor`.
    max_steps : int, "auto" or None, default="auto"
        The most steps to take. ``"auto"`` takes every event time for up to 10,000 rows,
        and a grid of at most 1,024 beyond. None always takes every one.
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    Each requested horizon is solved by its own sweep. Whole curves, and so quantiles
    and means, are solved at up to 128 event times and follow the product-limit curve's
    shape in between.

    Examples
    --------
    >>> from sklearn_proxtrunc import PEBEstimator, SurvivalProbability
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> cohort = make_cohort(5000, scenario="short_follow_up", random_state=0)
    >>> peb = PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> round(peb.fit(cohort.X, cohort.y).estimate(SurvivalProbability(1)), 1)
    0.5
    """

    _solution: _EventBridgeFit

    def __init__(
        self,
        *,
        truncation_proxies: Role = None,
        event_proxies: Role = None,
        covariates: Role = None,
        shrinkage: float = 4.0,
        max_steps: MaxSteps = "auto",
        start_time: float | None = None,
        estimand: Estimand | None = None,
    ) -> None:
        self.truncation_proxies = truncation_proxies
        self.event_proxies = event_proxies
        self.covariates = covariates
        self.shrinkage = shrinkage
        self.max_steps = max_steps
        self.start_time = start_time
        self.estimand = estimand

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        shrinkage = check_number("shrinkage", self.shrinkage)
        sample = Sample(cohort, self.start_time)
        schedule = EventSchedule(sample.cohort, step_limit(self.max_steps, len(sample.cohort)))
        roles = self.truncation_proxies, self.event_proxies, self.covariates
        columns = Columns.fit(table, sample.cohort, *roles)
        design = Design(columns.event_side, columns.truncation_side, whiten=True)
        return _EventBridgeProblem(sample, columns, design, schedule, shrinkage)

    def _publish(self, fit: _EventBridgeFit, table: Table) -> None:
        self._columns = fit.problem.columns

    def _score(self, table: Table, columns: Columns, cohort: Cohort) -> float:
        problem, weights = self._solution.problem, self._solution.weights
        events, steps = problem.sample.limit.times, problem.schedule.steps
        until = float(events[int(_SCORED_SHARE * len(events))]) if len(events) else 0.0
        process = problem.design.process(
            problem.sweep(steps, weights, np.zeros(1, np.intp), until).path
        )
        regressors = columns.event_side

        def bridge(times: Floats) -> Floats:
            positions = np.searchsorted(steps.times, np.minimum(times, until), "right")
            return np.exp(process.log_value(regressors, positions).clip(-LOG_LIMIT, LOG_LIMIT))

        return event_score(bridge, columns.truncation_side, cohort, until)
