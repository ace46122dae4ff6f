"""The numbers at risk under a figure, which are all that a result keeps of people's times."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats
from .cohort import Cohort

_MARGIN = 0.4  # of a curve's length, by which ticks may lie past each end


class AtRisk(NamedTuple):
    """How many are at risk at some times. Until it is `thinned`, it knows every other time too."""

    times: Floats
    counts: Floats
    event_times: Floats | None  # None says only that some fall between the times of the curve
    tolerance: float
    is_thinned: bool = False

    @classmethod
    def of(cls, cohort: Cohort) -> "AtRisk":
        """Count at every entry and exit."""
        times = np.union1d(cohort.entry, cohort.time)
        counts = cohort.shown_at_risk(times).astype(np.float64)
        return cls(times, counts, np.unique(cohort.time[cohort.event]), cohort.tolerance)

    def at(self, times: Floats) -> Floats:
        """Count as `numbers_at_risk` does, with NaN where that is no longer known."""
        places = self.times.searchsorted(times - self.tolerance).clip(max=len(self.times) - 1)
        is_listed = np.abs(self.times[places] - times) <= self.tolerance
        if self.is_thinned:
            return np.where(is_listed, self.counts[places], np.nan)
        is_inside = (times > self.times[0]) & (times < self.times[-1])
        return np.where(is_listed | is_inside, self.counts[places], 0.0)

    def has_events_between(self, times: Floats) -> bool:
        """Say whether a curve that is known at some times also steps between them."""
        events = self.event_times
        if events is None:
            return True
        return not np.isin(events[(events > times.min()) & (events < times.max())], times).all()

    def thinned(self, drawn: Floats) -> "AtRisk":
        """Keep only what a curve at some times needs: those, and wherever its axis may tick."""
        if self.is_thinned:
            return self
        low = drawn.min()
        high = drawn.max()
        span = high - low or abs(high) / 10 or 0.1
        # Ticks are 2, 2.5, 5 or 10 tenths of the span's own power of ten apart.
        step = 10.0 ** math.floor(math.log10(span)) / 20
        ends = np.array([low - _MARGIN * span, high + _MARGIN * span]) / step
        times = np.union1d(drawn, step * np.arange(np.floor(ends[0]), np.ceil(ends[1]) + 1))
        events = None if self.has_events_between(drawn) else np.empty(0)
        return AtRisk(times, self.at(times), events, self.tolerance, is_thinned=True)
