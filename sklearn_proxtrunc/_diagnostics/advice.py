"""Ways out that several warnings offer, with what each costs or would move."""

import decimal
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.fit import Fit, Problem
from .._core.sample import Sample
from .._utils.concerns import gathering
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats

FEWER_COLUMNS = "Give fewer columns a role"
_SHARES_OF_EVENTS = (0.25, 0.5, 0.75)


def later_start(sample: Sample, time: float) -> str:
    """Advise a `start_time`, which has been rounded up, and say what it leaves."""
    kept = np.count_nonzero(sample.cohort.time >= time - sample.cohort.tolerance)
    return (
        f"Set start_time={time:.10g} or later, for survival among the {kept:,} who reach that time"
    )


def earlier_horizon(time: float) -> str:
    """Advise a horizon. The number is rounded down, so that typing it in is safe."""
    with decimal.localcontext(prec=6, rounding=decimal.ROUND_DOWN):
        shown = float(+decimal.Decimal(f"{time:.13g}"))
    return f"an earlier horizon (up to {shown:g})"


class Move(NamedTuple):
    """A change in the estimate of survival at one time."""

    time: float
    change: float

    @property
    def size(self) -> float:
        """The change, without its sign."""
        return abs(self.change)

    def describe(self) -> str:
        """Say how far and which way, to follow the word "would"."""
        verb = "raise" if self.change > 0 else "lower"
        return f"{verb} survival at time {self.time:.10g} by {self.size:.3f}"


def probe_times(sample: Sample) -> Floats:
    """Return the quartiles of the event times, rounded so that they read well."""
    times = sample.cohort.time[sample.risk_sets.marked]
    if not len(times):
        return np.array([sample.last_time])
    quartiles = np.quantile(times, _SHARES_OF_EVENTS)
    spread = quartiles[-1] - sample.origin
    if spread <= 0:
        return quartiles[-1:]
    n_decimals = 1 - math.floor(math.log10(spread))
    return np.unique(quartiles.round(n_decimals).clip(times.min(), sample.last_time))


def largest_move(times: Floats, before: Floats, after: Floats) -> Move:
    """Pick the time at which two sets of estimates differ most."""
    changes = np.nan_to_num(after - before)
    worst = np.abs(changes).argmax()
    return Move(float(times[worst]), float(changes[worst]))


def move_between(fit: Fit, other: Fit) -> Move:
    """Compare two fits, among those who are event-free until the second one's origin."""
    times = probe_times(other.sample)
    before = fit.survival(times)[:, 0]
    if other.sample.origin > fit.sample.origin:
        before = divide_or_zero(before, fit.survival(np.array([other.sample.origin]))[0])
    return largest_move(times, before, other.survival(times)[:, 0])


def say_move(subject: str, fit: Fit, pose: Callable[[], Problem]) -> str:
    """Fit a mended problem, and say in a sentence what `subject` would do to survival."""
    try:
        with gathering():
            move = move_between(fit, pose().solve_as_sampled())
    except (TypeError, ValueError):
        # The finding stands even if these data, or this learner, do not allow the other fit.
        return ""
    return f" {subject} would {move.describe()}."
