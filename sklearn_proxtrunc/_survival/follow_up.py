"""Each subject's probability of still being followed, where that needs no covariates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data.cohort import Cohort, tie_close_times
from .._kernels.arrays import Censoring, to_lanes
from .._kernels.lanes import LOG2_E
from .._storage.stored import Stored
from .._utils.linalg import sum_by
from .._utils.typing import Flags, Floats, Positions
from .curves import spread_knots
from .risk_sets import RiskSets

MIN_PROBABILITY = 0.05
MAX_FLOORED_SHARE = 0.05
_NEVER = 1e-40  # stands for a probability of 0, whose logarithm would spread NaN
_MAX_TABLE_SIZE = 2**23  # entries in a table of one curve for each row
_MIN_TABLE_KNOTS = 32
_GRID_KNOTS = 2048
CLOCKS = ("entry", "origin")


def to_hazard(probability: Floats) -> Floats:
    """Turn survival probabilities into cumulative hazards."""
    return -np.log(np.maximum(probability, _NEVER))


class CensoringSlopes(NamedTuple):
    """Some estimates' derivatives in the parts of a `FollowUp`, with one column for each."""

    on_hazard: Floats  # at each knot
    on_log_scale: Floats  # of each row; it is one row of zeros if all share a curve

    def plus(self, other: "CensoringSlopes") -> "CensoringSlopes":
        """Add those by another route."""
        return CensoringSlopes(*map(np.add, self, other))


@dataclass(frozen=True)
class FollowUp(Stored):
    """The `censoring` that bridge learners receive; call it with times.

    Row ``i`` has cumulative hazard of censoring ``scale[i, k] * hazard[k, lane]``
    once ``k`` of the `knots`, which are times since ``start[i]``, have passed. An axis of
    `scale` with length 1 is shared.
    """

    start: Floats
    tolerance: float
    knots: Floats = field(default_factory=lambda: np.empty(0))
    hazard: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    scale: Floats = field(default_factory=lambda: np.ones((1, 1)))
    floor: float = MIN_PROBABILITY
    longest: float = np.inf  # follow-up beyond which nothing is known of censoring
    clock: str = "entry"  # `start` is each row's entry, or 0 on the origin's clock

    def __call__(self, times: ArrayLike, *, before: bool = False) -> Floats:
        """Return each row's probability of being followed past a time, floored.

        `times` is one time, or one for each row, on the outcome's clock. With
        `before`, it is the probability of being followed until that time.
        """
        when = np.asarray(times, dtype=np.float64)
        if when.shape not in ((), (1,), self.start.shape) or np.isnan(when).any():
            raise ValueError(
                f"`times` must be one time, or one for each of the {len(self.start)} rows, and "
                f"not NaN; got shape {when.shape}."
            )
        return 1 / self.weights(np.arange(len(self.start)), when, before=before)[:, 0]

    @property
    def cap(self) -> float:
        """The cumulative hazard at the floor."""
        return float(-np.log(max(self.floor, _NEVER)))

    def for_entries(self, entry: Floats) -> "FollowUp":
        """Apply the curves to rows with these entry times."""
        return replace(self, start=entry if self.clock == "entry" else np.zeros(len(entry)))

    def positions(
        self, rows: Positions, times: Floats | float, *, before: bool = False
    ) -> Positions:
        """Count the knots that each row has passed at its time."""
        elapsed = times - self.start[rows] + (-self.tolerance if before else self.tolerance)
        return np.searchsorted(self.knots, elapsed, side="right")

    def take(self, rows: Positions) -> "FollowUp":
        """Select or reorder the rows."""
        scale = self.scale[rows] if len(self.scale) > 1 else self.scale
        return replace(self, start=self.start[rows], scale=scale)

    def cumulative_hazard(
        self, rows: Positions, times: Floats | float, *, before: bool = False
    ) -> Floats:
        """Return the cumulative hazard without the floor, with shape ``(n_rows, n_lanes)``."""
        passed = self.positions(rows, times, before=before)
        hazard = self.hazard.take(passed, axis=0)
        if len(self.scale) > 1:
            column = passed if self.scale.shape[1] > 1 else 0
            hazard *= self.scale[rows, column][:, None]
        return hazard

    def weights(self, rows: Positions, times: Floats | float, *, before: bool = False) -> Floats:
        """Return the inverse of the floored probabilities."""
        return self._invert(self.cumulative_hazard(rows, times, before=before))

    def _invert(self, hazard: Floats) -> Floats:
        return np.exp(np.minimum(hazard, self.cap, out=hazard), out=hazard)

    def horizon_weights(
        self, time: Floats, event: Flags, horizon: float
    ) -> tuple[Positions, Floats]:
        """Find the rows known to be event-free past `horizon`, and their censoring weights."""
        past = time > horizon + self.tolerance
        rows = np.flatnonzero(past | (~event & (time >= horizon - self.tolerance)))
        hazard, closing = self._hazard_at_horizon(rows, horizon)
        return rows, self._invert(hazard) * (past[rows, None] | closing)

    def _hazard_at_horizon(self, rows: Positions, horizon: float) -> tuple[Floats, Flags]:
        """Return the hazard that weights survivors, and where follow-up closes at `horizon`.

        Where (nearly) everyone is censored at the horizon itself, nobody is followed
        past it. Those censored then are known to be event-free, and stand in.
        """
        hazard = self.cumulative_hazard(rows, horizon)
        closing = hazard >= self.cap
        if closing.any():
            hazard = np.where(closing, self.cumulative_hazard(rows, horizon, before=True), hazard)
        return hazard, closing

    def case_weights(self, time: Floats, event: Flags, horizon: float) -> Floats:
        """Weight events up to `horizon` and those followed past it; the rest get 0."""
        weights = np.zeros((len(time), self.hazard.shape[1]))
        rows, survivors = self.horizon_weights(time, event, horizon)
        weights[rows] = survivors
        rows = np.flatnonzero(event & (time <= horizon + self.tolerance))
        weights[rows] = self.weights(rows, time[rows], before=True)
        return weights

    def case_positions(self, time: Floats, event: Flags, horizon: float) -> Positions:
        """Find where on the curve `case_weights` reads each row's weight, for a batch of one."""
        rows = np.arange(len(time))
        positions = self.positions(rows, np.minimum(time, horizon), before=True)
        past = np.flatnonzero(~event | (time > horizon + self.tolerance))
        at_horizon = self.positions(past, horizon)
        closing = self.cumulative_hazard(past, horizon)[:, 0] >= self.cap
        positions[past] = np.where(closing, positions[past], at_horizon)
        return positions

    def slopes(self, positions: Positions, on_log_weights: Floats) -> CensoringSlopes:
        """Carry back derivatives in the log of the weight that each row reads at its position."""
        if len(self.scale) == 1:
            on_hazard = sum_by(on_log_weights, positions, len(self.hazard))
            return CensoringSlopes(on_hazard, np.zeros((1, on_hazard.shape[1])))
        # At the floor, a weight no longer follows the curve.
        baseline = self.hazard[positions]
        on_baseline = on_log_weights * self.scale * (self.scale * baseline < self.cap)
        on_hazard = sum_by(on_baseline, positions, len(self.hazard))
        return CensoringSlopes(on_hazard, on_baseline * baseline)

    def floored_share(self, weights: Floats) -> float:
        """Return the share of the positive censoring weights that the floor caps."""
        n_capped = int(np.count_nonzero(weights * self.floor > 1 - 1e-9))
        n_positive = int(np.count_nonzero(weights))
        return n_capped / max(n_positive, 1)

    def covers(self, horizon: float) -> Flags:
        """Flag the rows with a real chance of being followed until `horizon`."""
        hazard = self._hazard_at_horizon(np.arange(len(self.start)), horizon)[0][:, 0]
        return (hazard < self.cap) & (horizon - self.start <= self.longest + self.tolerance)

    def coarsen(self) -> "FollowUp":
        """Thin a shared curve until it fits in the processor's cache, for sweeps on a grid."""
        if self.scale.shape[1] > 1:
            return self
        middles = _thin(len(self.knots), _GRID_KNOTS)[0]
        return replace(self, knots=self.knots[middles], hazard=self.hazard[self.coarse_positions()])

    def coarse_positions(self) -> Positions:
        """Find the positions on this curve whose values `coarsen` keeps."""
        return np.append(0, _thin(len(self.knots), _GRID_KNOTS)[1] + 1)

    def for_kernel(self, n_lanes: int) -> Censoring:
        """Lay the curves out for a sweep."""
        knots = self.knots - self.tolerance
        n_cells = min(16 * len(knots) + 1, 2**18)
        density = n_cells / self.knots[-1] if len(knots) else 0.0
        # The sweep starts its search of the knots from a hint. A knot counts as passed only
        # in the cells after its own, so that no hint lies past the answer.
        cells = np.clip(knots * density, 0, n_cells).astype(np.intp)
        hints = np.cumsum(np.bincount(cells + 1, minlength=n_cells + 2), dtype=np.uint32)
        hazard = self.hazard if len(self.scale) > 1 else np.minimum(self.hazard, self.cap)
        return Censoring(
            start=self.start,
            knots=np.append(knots, np.inf),
            hints=hints,
            cells_per_unit=float(density),
            hazard=to_lanes(hazard * LOG2_E, n_lanes),
            scale=np.ascontiguousarray(self.scale),
            cap=self.cap * LOG2_E,
        )


def _thin(n_knots: int, count: int) -> tuple[Positions, Positions]:
    """Merge knots into at most `count` runs.

    Returns the middle of each run, where the curve is to jump, and its last knot,
    whose value the curve is to take.
    """
    cuts = spread_knots(np.ones(n_knots), count)
    return (cuts[:-1] + cuts[1:] - 1) // 2, cuts[1:] - 1


def table_knots(knots: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Thin the knots so that a curve for each row fits in memory: where to jump, and to read."""
    middles, ends = _thin(len(knots), max(_MAX_TABLE_SIZE // n_rows, _MIN_TABLE_KNOTS))
    return knots[middles], knots[ends]


def with_table(template: FollowUp, knots: Floats, probabilities: Floats) -> FollowUp:
    """Give each row its own curve, from its probabilities just after each knot."""
    table = np.column_stack([np.zeros(len(probabilities)), to_hazard(probabilities)])
    if len(table) == 1:
        return replace(template, knots=knots, hazard=table.T)
    return replace(template, knots=knots, hazard=np.ones((len(knots) + 1, 1)), scale=table)


class MarginalCensoring:
    """The product-limit estimator of censoring: of the time since entry, or of the time itself.

    On the origin's clock, censoring can also prevent entry, so the risk sets have delayed entry.
    The curve is then conditional on being uncensored until `start_time`.
    """

    def __init__(
        self,
        cohort: Cohort,
        floor: float = MIN_PROBABILITY,
        clock: str = "entry",
        start_time: float | None = None,
    ) -> None:
        censored = ~cohort.event
        entry = None
        if clock == "entry":
            values, ranks = tie_close_times(cohort.time - cohort.entry, cohort.tolerance)
        else:
            values = cohort.clock
            ranks = cohort.time_rank
            entry = cohort.entry_rank
            censored &= cohort.time >= (start_time or 0.0) - cohort.tolerance
        self.durations = values[ranks]
        self.risk_sets = RiskSets(
            values, entry, ranks, censored, cohort.tolerance, unmarked_first=True
        )
        self.template = FollowUp(
            cohort.entry,
            cohort.tolerance,
            knots=self.risk_sets.times,
            floor=floor,
            longest=float(self.durations.max()) if censored.any() else np.inf,
            clock=clock,
        ).for_entries(cohort.entry)

    def solve(self, weights: Floats) -> FollowUp:
        """Estimate one curve for each column of `weights`."""
        return replace(self.template, hazard=to_hazard(self.risk_sets.curve(weights).levels))


def read_follow_up(censoring: Callable[[Floats], ArrayLike] | None, cohort: Cohort) -> FollowUp:
    """Read a learner's `censoring` argument, for the cohort's rows."""
    if isinstance(censoring, FollowUp):
        cohort.check_length(len(censoring.start), "`censoring`")
        return censoring.take(cohort.rows)
    default = MarginalCensoring(cohort)
    if censoring is None:
        return default.solve(cohort.weight[:, None])
    if not callable(censoring):
        raise TypeError(
            "`censoring` must be a function from times, one for each row, to each row's "
            f"probability of still being followed; got {censoring!r}. From a fitted "
            "CensoringWeighter, pass weighter.follow_up(y)."
        )
    knots, ends = table_knots(default.template.knots, len(cohort))
    probabilities = np.ones((len(cohort), len(knots)))
    for k, elapsed in enumerate(ends + cohort.tolerance):
        values = np.asarray(censoring(cohort.to_input_order(cohort.entry + elapsed)), dtype=float)
        if values.shape != (cohort.n_input,) or not ((values >= 0) & (values <= 1)).all():
            raise ValueError("`censoring` must return one probability in [0, 1] for each row.")
        probabilities[:, k] = values[cohort.rows]
    return with_table(default.template, knots, probabilities)
