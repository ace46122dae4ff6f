"""The steps of a sweep: every distinct time, or a grid of them for large cohorts.

A grid cuts the distinct times into cells and takes one step at each cell's median.
Everyone who enters, or has the event, in a cell is marked at that step. Nobody is
dropped, and the errors of rounding up and down cancel. Half of the cells are spread by number and
half by cumulative hazard, so that thin risk sets keep their own steps. A horizon inside a cell
splits that cell.
"""

from typing import Literal

import numpy as np

from .._data.cohort import Cohort
from .._kernels.arrays import Steps
from .._survival.curves import spread_knots
from .._utils.typing import Array, Flags, Floats, Positions
from .._utils.validation import check_count

MaxSteps = int | Literal["auto"] | None

# "auto" takes as many steps as keep rows times steps within this budget, but never fewer than
# the least. So a smaller cohort is never slower, and one of under 1,700 rows takes every step.
_STEP_BUDGET = 3_000_000
_LEAST_STEPS = 512
# Beyond this many rows, the small error of linear steps is no longer small beside the standard
# error. Exact steps cost twice as much, but a quarter as many leave less error.
VAST_COHORT = 2_000_000
_LEAST_EXACT_STEPS = 128
# A bridge with no columns is cheap, and finer steps keep it at product-limit. It takes at most this
# many for up to this many rows.
_FINE_STEPS = {10_000: 10_000, 500_000: 1024, np.inf: 512}
_MIN_MASS_ENTRY = 10


def step_limit(max_steps: MaxSteps, n_rows: int, *, has_columns: bool = True) -> int:
    """Resolve `max_steps` for a cohort of this size."""
    if max_steps is None:
        return n_rows
    if isinstance(max_steps, str):
        if max_steps != "auto":
            raise ValueError(f"`max_steps` must be 'auto', None or a number; got {max_steps!r}.")
        if not has_columns:
            return next(steps for rows, steps in _FINE_STEPS.items() if n_rows <= rows)
        if n_rows > VAST_COHORT:
            return max(_LEAST_STEPS // 2 * VAST_COHORT // n_rows, _LEAST_EXACT_STEPS)
        return max(_STEP_BUDGET // n_rows, _LEAST_STEPS)
    return check_count("max_steps", max_steps, 2)


def _run_bounds(ordered: Floats) -> Positions:
    """Find where each run of equal times starts, and where the last one ends."""
    padded = np.concatenate([[-1.0], ordered, [np.inf]])
    return np.flatnonzero(padded[1:] != padded[:-1])


def _medians(ordered: Floats, bounds: Positions) -> Floats:
    return ordered[(bounds[:-1] + bounds[1:] - 1) // 2]


def _steps(times: Floats, *indices: Array) -> Steps:
    return Steps(times, *(index.astype(np.uint32) for index in indices))


def entry_steps(cohort: Cohort, limit: int) -> Steps:
    """Step through the entries from the first exit on, with risk sets ``entry <= t < time``."""
    first = np.searchsorted(cohort.entry, cohort.time.min())
    entries = cohort.entry[first:]
    bounds = _run_bounds(entries)
    if len(bounds) > limit + 1:
        gone = np.searchsorted(np.sort(cohort.time), entries[bounds[:-1]], side="right")
        at_risk = first + bounds[1:] - gone
        entry_hazard = np.diff(bounds) / at_risk
        bounds = bounds[spread_knots(entry_hazard, limit)]
    times = _medians(entries, bounds)
    # Looking up the sorted clock, and then each row's rank on it, is faster than looking up rows.
    leave = times.searchsorted(cohort.clock)[cohort.time_rank]
    return _steps(times, first + bounds[:-1], leave, bounds, np.arange(first, len(cohort)))


def _mass_entries(cohort: Cohort, limit: int) -> Floats:
    """Find the later times at which the most enter together, for a quarter of the steps at most."""
    bounds = _run_bounds(cohort.entry)[1:]
    sizes = np.diff(bounds)
    large = np.flatnonzero(sizes >= max(len(cohort) / limit, _MIN_MASS_ENTRY))
    largest = large[np.argsort(-sizes[large], kind="stable")[: limit // 4]]
    return cohort.entry[bounds[largest]]


class EventSchedule:
    """Steps through the events, with risk sets ``entry < t <= time``.

    A cut is a number of distinct event times; `cuts` are those between the steps.
    """

    def __init__(
        self, cohort: Cohort, limit: int, cuts: Positions | None = None, *, for_checks: bool = False
    ) -> None:
        self._cohort = cohort
        events = np.flatnonzero(cohort.event)
        self._rows = events[np.argsort(cohort.time[events], kind="stable")]
        self._times = cohort.time[self._rows]
        self._bounds = _run_bounds(self._times)
        self.event_times = self._times[self._bounds[:-1]]
        self.cuts = np.arange(len(self._bounds)) if cuts is None else cuts
        if cuts is None and len(self.cuts) > limit + 1:
            at_risk = cohort.at_risk(self.event_times)
            # A cell that straddled a mass entry would put all its entrants at risk too soon, or
            # too late. The checks count parts of a step instead.
            forced = (
                np.empty(0, np.intp) if for_checks else self.cuts_at(_mass_entries(cohort, limit))
            )
            spread = spread_knots(np.diff(self._bounds) / at_risk, limit - len(forced))
            self.cuts = np.union1d(spread, forced)
        self.steps = self.steps_at(self.cuts)

    def cuts_at(self, times: Floats) -> Positions:
        """Count the distinct event times up to each time."""
        return np.searchsorted(self.event_times, times + self._cohort.tolerance, side="right")

    def anchor(self, cuts: Positions) -> tuple[Steps, Positions]:
        """Return steps that break at these cuts, and the cuts' positions among the steps."""
        if len(self.cuts) == len(self._bounds):  # every event time is a step of its own
            return self.steps, cuts
        # A cut inside a cell of the grid splits that cell in two.
        grid = np.union1d(self.cuts, cuts)
        steps = self.steps if len(grid) == len(self.cuts) else self.steps_at(grid)
        return steps, np.searchsorted(grid, cuts)

    def only(self, steps: Steps, counted: Flags) -> Steps:
        """Mark only the `counted` events; the others survive their own step, and then leave."""
        kept = counted[steps.marked]
        leave = steps.leave.copy()
        leave[steps.marked[~kept]] += 1
        bounds = np.append(0, np.cumsum(kept))[steps.bounds]
        return _steps(steps.times, steps.entered, leave, bounds, steps.marked[kept])

    def steps_at(self, cuts: Positions) -> Steps:
        """Take one step between each cut and the next."""
        bounds = self._bounds[cuts]
        times = _medians(self._times, bounds)
        leave = np.searchsorted(times, self._cohort.time, side="right")
        leave[self._rows] = np.repeat(np.arange(len(times)), np.diff(bounds))
        return _steps(times, np.searchsorted(self._cohort.entry, times), leave, bounds, self._rows)
