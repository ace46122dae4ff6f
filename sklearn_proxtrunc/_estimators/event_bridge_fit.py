"""Estimates from the event bridge."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.design import Design
from .._bridges.schedule import EventSchedule
from .._bridges.sweeper import Sweeper
from .._censoring.follow_up import FollowUp
from .._curves import Curve
from .._exceptions import Concern, PositivityWarning
from .._kernels.layout import Steps
from .._kernels.step import Rule
from .._parallel import progress
from .._typing import Floats, Positions
from .columns import Columns
from .diagnostics import (
    describe_weights,
    dominant_rows,
    judge_proxies,
    risk_set_concerns,
    weight_concerns,
)
from .overlap import Gaps, find_gaps
from .sample import Fit, Problem, Sample

_MAX_CURVE_HORIZONS = 128
_MAX_RATIO = 1.02  # noise may carry an early estimate a little above 1
_MIN_EFFICIENCY = 0.1  # the effective sample size, against that of the sampling weights
_FEW_SURVIVORS = 0.25


@dataclass
class EventBridgeProblem(Problem):
    """The event bridge's inputs."""

    sample: Sample
    columns: Columns
    design: Design
    schedule: EventSchedule
    shrinkage: float

    def solve(self, weights: Floats) -> "EventBridgeFit":
        """Solve the bridge that every horizon divides by."""
        return EventBridgeFit(self, weights)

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
        values = sweeper.values(np.searchsorted(steps.times, self.sample.cohort.entry, "right"))
        return np.multiply(values, weights, out=values)


class EventBridgeFit(Fit):
    """Horizons are handled as cuts: the number of distinct event times up to them."""

    def __init__(self, problem: EventBridgeProblem, weights: Floats) -> None:
        super().__init__(problem.sample, weights)
        self.problem, n_lanes = problem, weights.shape[1]
        self.final = problem.at_entry(
            problem.schedule.steps, self.weights, np.zeros(n_lanes, np.intp)
        )
        self._population = self.final.sum(axis=0)
        self._solved = {0: np.ones(n_lanes)}
        self._dominance = {0: 0.0}  # for a batch of one

    def _solve(self, cuts: Positions) -> Floats:
        """Return the ratio that estimates survival at each cut, sweeping for the new ones."""
        new = np.setdiff1d(cuts, list(self._solved))
        on_grid = np.isin(new, self.problem.schedule.cuts)
        # The lanes go to the replicates if there are any, and otherwise to the horizons.
        size = self.sample.batch_size if self.weights.shape[1] == 1 else 1
        batches = [new[on_grid][i : i + size] for i in range(0, on_grid.sum(), size)]
        with progress(len(new), "Horizons") as advance:
            for batch in batches + list(new[~on_grid, None]):
                self._sweep(batch)
                advance(len(batch))
        return np.array([self._solved[cut] for cut in cuts.tolist()])

    def _sweep(self, cuts: Positions) -> None:
        schedule, n_lanes = self.problem.schedule, self.weights.shape[1]
        grid = np.union1d(schedule.cuts, cuts)  # a horizon inside a cell splits that cell
        steps = schedule.steps if len(grid) == len(schedule.cuts) else schedule.steps_at(grid)
        anchors = np.repeat(np.searchsorted(grid, cuts), n_lanes)
        terms = self.problem.at_entry(steps, self.weights, anchors)
        if n_lanes == 1:
            shares = dominant_rows(terms, self.weights[:, 0])[1]
            self._dominance.update(zip(cuts.tolist(), shares.tolist(), strict=True))
        ratios = terms.sum(axis=0).reshape(len(cuts), n_lanes) / self._population
        self._solved.update(zip(cuts.tolist(), ratios, strict=True))

    def _levels(self, cuts: Positions) -> Floats:
        # Where all at risk have the event, the sweep leaves a trace that stands for 0.
        return np.where(self.shape.levels[cuts] > 0, np.minimum(self._solve(cuts), 1.0), 0.0)

    def _knots(self) -> Positions:
        return self.sample.limit.thin(self.problem.schedule.cuts, _MAX_CURVE_HORIZONS)

    def survival(self, times: Floats) -> Floats:
        """Estimate P(T > t), each time by its own sweep."""
        return self._levels(self.shape.count_steps(times))

    def distribution(self, horizon: float) -> Curve:
        """Solve at `horizon` and some earlier times, and fill in along product-limit."""
        shape, knots = self.shape.until(horizon), self._knots()
        knots = np.append(knots[knots < len(shape.times)], len(shape.times))
        return shape.through(knots, self._levels(knots))

    def _pointwise(self) -> Curve:
        return self.distribution(np.inf)

    @cached_property
    def _gaps(self) -> Gaps:
        return find_gaps(self, self.problem.columns)

    def supported_horizon(self) -> float:
        """Find the last time before one subject decides the estimate, or a subgroup is missed."""
        knots = self._knots()
        self._solve(knots)
        unsupported = [
            self._dominance[k] > 0 and self.shape.levels[k, 0] > 0 for k in knots.tolist()
        ]
        last = knots[np.argmax(unsupported) - 1] if any(unsupported) else 0
        solved = float(self.shape.times[last - 1]) if last else self.last_time
        return min(solved, self._gaps.horizon)

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate at `horizon` misses a subgroup, or is unstable."""
        return self._gaps.at(horizon) + self._instability_at(horizon)

    def _instability_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate rests on one subject, or exceeds 1."""
        cut = int(self.shape.count_steps(horizon))
        if self.shape.levels[cut, 0] == 0:
            return []
        ratio, time = self._solve(np.array([cut]))[0, 0], min(horizon, self.last_time)
        if share := self._dominance[cut]:
            message = (
                f"One subject supplies {share:.0%} of the estimate at time {time:g}: too few "
                "people like that one are still at risk then. Ask for an earlier horizon, give "
                "fewer columns a role, or transform skewed columns."
            )
        elif ratio > _MAX_RATIO:
            message = (
                f"The estimate at time {time:g} came out as {ratio:.2f} and is reported as 1: "
                "those at risk by then are too unlike those who enter later. Set a later "
                "`start_time`, use a narrower entry range, or give fewer columns a role."
            )
        else:
            return []
        return [Concern(PositivityWarning, message)]

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the risk sets, the subgroups, the weights and the proxies."""
        sample, weight, final = self.sample, self.weights[:, 0], self.final[:, 0]
        measured, concerns = judge_proxies(self.problem.columns.blocks, weight)
        measured |= describe_weights(final, weight.sum())
        way_out = "use a narrower entry range, set a `start_time`, or give fewer columns a role"
        positivity = (
            risk_set_concerns(sample, self.problem.design.n_regressors)
            + self._late_entry_concerns(measured["effective_sample_size"])
        ) or weight_concerns(sample, final, weight, way_out)
        return measured, concerns + positivity + self._gaps.early

    def _late_entry_concerns(self, effective_size: float) -> list[Concern]:
        """Object if entrants at ages that few survive to carry the weight."""
        weight, squares = self.weights[:, 0], np.square(self.final[:, 0] / self._population)
        survival = self.shape.levels[self.sample.limit.enter, 0]
        late = survival < _FEW_SURVIVORS
        efficient = effective_size >= _MIN_EFFICIENCY * weight.sum() ** 2 / (weight @ weight)
        if efficient or squares[late].sum() < squares.sum() / 2 or not survival[-1]:
            return []
        message = (
            f"Some subjects enter at times that almost nobody survives to ({survival[-1]:.1%} "
            f"reach the last entry, at {self.sample.last_entry:g}). Each stands for so many others "
            f"that {len(weight):,} subjects are worth only {effective_size:,.0f}, and the estimate "
            "is not reliable. Use a narrower entry range, such as entries before "
            f"{self.sample.cohort.entry[late][0]:g}."
        )
        return [Concern(PositivityWarning, message)]
