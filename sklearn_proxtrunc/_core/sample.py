"""The rows that an estimator analyses."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from .._data.cohort import Cohort
from .._data.labels import Causes
from .._kernels.lanes import WIDTH
from .._survival.risk_sets import RiskSets, stratified_risk_sets
from .._utils.rounding import round_finely
from .._utils.typing import Flags, Floats, Positions, State
from .._utils.validation import check_number
from .estimands import Average

# Cohorts of up to this many rows solve this many groups of lanes together. More groups share
# the work of listing the risk sets, but must still fit in the processor's cache or in memory.
_BATCH_GROUPS = {1500: 8, 60_000: 4, 120_000: 2, np.inf: 1}


class Sample:
    """The rows still followed after `entry_lag` and at `start_time`, with their risk sets.

    `enrolled` is the cohort before either was applied, and `kept` finds the rows of `cohort` in
    it. Only `cohort` has the lagged entry times. Censoring is fitted to the enrolled rows, so that
    its weights also make up for those who were censored during the lag.
    """

    def __init__(
        self,
        cohort: Cohort,
        start_time: float | None,
        entry_lag: float = 0.0,
        *,
        truncated: bool = True,
        censored: bool = True,
    ) -> None:
        self.enrolled = cohort
        self.start_time = start_time
        self.truncated = truncated
        self.censored = censored
        self.entry_lag = check_number("entry_lag", entry_lag)
        lagged = cohort.lagged(self.entry_lag)
        self.n_gone_in_lag = len(cohort) - len(lagged)
        self.kept = lagged.reaching(start_time)
        rows = lagged.take(self.kept)
        if self.n_gone_in_lag:
            self.kept = cohort.outlasting(self.entry_lag)[self.kept]
        self.cohort = rows
        self.risk_sets = self.risk_sets_for(rows.event | (not censored))
        # The data say nothing of times before the origin, so estimates are conditional on it.
        self.origin = max(float(rows.entry[0]), float(start_time or 0))
        self.last_entry = max(float(rows.entry[-1]) if truncated else 0.0, self.origin)
        self.last_time = float(rows.time.max())
        self.complete = bool((self.risk_sets.n_survivors == 0).any())
        n_groups = next(count for limit, count in _BATCH_GROUPS.items() if len(cohort) <= limit)
        self.batch_size = WIDTH * n_groups

    def of(self, cohort: Cohort) -> "Sample":
        """Apply the same settings to another cohort."""
        return Sample(
            cohort,
            self.start_time,
            self.entry_lag,
            truncated=self.truncated,
            censored=self.censored,
        )

    def rounded(self, time: float, direction: int = 0) -> float:
        """Round a time that is to be shown, so that it reads well and is no longer one person's."""
        return round_finely(time, min(self.last_time - self.origin, 10 * time), direction)

    def risk_sets_for(self, marked: Flags, strata: Positions | None = None) -> RiskSets:
        """Find who is at risk at the exits of the `marked` rows, within any `strata`."""
        rows = self.cohort
        if strata is not None:
            return stratified_risk_sets(rows, marked, strata, truncated=self.truncated)
        entry = rows.entry_rank if self.truncated else None
        return RiskSets(rows.clock, entry, rows.time_rank, marked, rows.tolerance)

    def for_enrolled(self, by_row: Floats) -> Floats:
        """Spread values over the enrolled rows, with 0 for those that are not in the sample."""
        if len(by_row) == len(self.enrolled):
            return by_row
        spread = np.zeros((len(self.enrolled), by_row.shape[1]))
        spread[self.kept] = by_row
        return spread

    def pack(self) -> State:
        """Return plain data."""
        return {
            "cohort": self.enrolled.pack(),
            "start_time": self.start_time,
            "entry_lag": self.entry_lag,
            "truncated": self.truncated,
            "censored": self.censored,
        }

    @classmethod
    def unpack(cls, state: State) -> "Sample":
        """Undo `pack`."""
        return cls(
            Cohort.unpack(state["cohort"]),
            state["start_time"],
            state["entry_lag"],
            truncated=state["truncated"],
            censored=state["censored"],
        )

    @cached_property
    def causes(self) -> Causes:
        """The enrolled rows' causes."""
        return Causes(self.enrolled)

    @cached_property
    def entrant_sizes(self) -> Floats:
        """How many people each row stands for by product-limit, with no weights."""
        levels = self.risk_sets.curve(np.ones((len(self.cohort), 1))).levels
        return 1 / np.maximum(levels[self.risk_sets.enter, 0], 1e-20)

    def has_cause(self, cause: Hashable) -> Flags:
        """Flag the rows whose event has this cause."""
        return self.causes.codes[self.kept] == self.causes.find(cause)

    def averaged_values(self, average: Average) -> Floats:
        """Evaluate, at each row's exit, the function of the event time that is averaged."""
        by_horizon = self.cohort.time <= average.horizon + self.cohort.tolerance
        within = self.risk_sets.marked & by_horizon
        values = np.full(len(within), average.beyond)
        values[within] = average.func(self.cohort.time[within])
        if average.cause is None:
            return values
        return values * self.has_cause(average.cause)

    def weights(self, weights: Floats) -> Floats:
        """Select this sample's rows from the enrolled cohort's weights, and scale to mean 1."""
        kept = weights if len(weights) == len(self.kept) else weights[self.kept]
        # A replicate of a stratified sample gives some rows no weight. They do not count
        # towards the mean, just as a plain fit would drop them.
        return kept / (kept.sum(axis=0) / np.count_nonzero(kept, axis=0))
