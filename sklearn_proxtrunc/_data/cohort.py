"""A validated cohort: the rows that count, in a fixed order, with near ties made exact."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.concerns import Concern, pack_concerns, unpack_concerns
from .._utils.typing import Array, Flags, Floats, Positions, State
from .._utils.validation import check_number, describe_rows
from .outcome import make_outcome, read_numbers, read_outcome, round_off


@dataclass(frozen=True)
class Cohort:
    """Rows with positive weight and follow-up, sorted by entry, exit and event."""

    entry: Floats
    time: Floats
    event: Flags
    weight: Floats
    rows: Positions  # where each row stands in the user's data
    clock: Floats  # the distinct times, up to round-off
    entry_rank: Positions
    time_rank: Positions
    n_input: int
    tolerance: float
    concerns: tuple[Concern, ...] = ()
    causes: Array | None = None  # as the user gave them; see `read_causes`
    other_causes: tuple[Any, ...] = ()  # those of the wider cohort, if this is one of its groups
    input_entry: Floats | None = None  # the entry times of all the user's rows; never stored
    clusters: Positions | None = None  # so that a learner's folds keep each whole; never stored

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def shared(self) -> dict[Hashable, Any]:
        """Results that one fit to these rows leaves for the next; never stored."""
        return {}

    def take(self, index: Positions) -> "Cohort":
        """Keep some of the rows."""
        if len(index) == len(self):
            return self
        fields = ("entry", "time", "event", "weight", "rows", "entry_rank", "time_rank")
        causes = None if self.causes is None else self.causes[index]
        clusters = None if self.clusters is None else self.clusters[index]
        taken = {name: getattr(self, name)[index] for name in fields}
        return replace(self, causes=causes, clusters=clusters, **taken)

    def reaching(self, start_time: float | None) -> Positions:
        """Find the rows still followed at `start_time`."""
        if start_time is None:
            return np.arange(len(self))
        start = check_number("start_time", start_time)
        kept = np.flatnonzero(self.time >= start - self.tolerance)
        if not len(kept):
            raise ValueError(
                f"start_time={start:g} leaves 0 of {len(self)} rows: the last exit is at "
                f"{self.time.max():g}. Choose an earlier start_time."
            )
        return kept

    def outlasting(self, lag: float) -> Positions:
        """Find the rows that are still followed `lag` after their entry."""
        kept = np.flatnonzero(self.time > self.entry + lag + self.tolerance)
        if not len(kept):
            raise ValueError(
                f"entry_lag={lag:g} leaves 0 of {len(self)} rows: the longest follow-up is "
                f"{(self.time - self.entry).max():g}. Choose a shorter lag, in the units of `time`."
            )
        return kept

    def n_gone_within(self, lag: float) -> int:
        """Count the others."""
        return len(self) - len(self.outlasting(lag)) if lag else 0

    def lagged(self, lag: float) -> "Cohort":
        """Move every entry later, and leave out those who have gone by then."""
        if lag == 0:
            return self
        rest = self.take(self.outlasting(lag))
        clock, ranks = tie_close_times(np.append(rest.entry + lag, rest.time), self.tolerance)
        entry, time = np.split(ranks, 2)
        return replace(
            rest,
            entry=clock[entry],
            time=clock[time],
            clock=clock,
            entry_rank=entry,
            time_rank=time,
        )

    def at_risk(self, times: Floats) -> Positions:
        """Count those with ``entry < t <= time``."""
        just_before = times - self.tolerance
        gone = np.searchsorted(np.sort(self.time), just_before)
        return np.searchsorted(self.entry, just_before) - gone

    def shown_at_risk(self, times: Floats) -> Positions:
        """Count as `at_risk` does, except that at the first entry those who enter then count."""
        at_first_entry = np.abs(times - self.entry[0]) <= self.tolerance
        n_first_entrants = np.searchsorted(self.entry, self.entry[0], "right")
        return np.where(at_first_entry, n_first_entrants, self.at_risk(times))

    def n_entered(self) -> Positions:
        """Count, for each row, those who entered before its event could have happened."""
        entered = np.bincount(self.entry_rank + 1, minlength=len(self.clock) + 1).cumsum()
        # Someone censored at t has the event after t, so those who enter at t count for them.
        return entered[self.time_rank + ~self.event]

    def to_outcome(self) -> Array:
        """Return the rows as `make_outcome` does."""
        return make_outcome(entry=self.entry, time=self.time, event=self.event)

    def to_input_order(self, values: Floats) -> Floats:
        """Spread one value for each kept row over the user's rows, with 0 for the rest."""
        spread = np.zeros((self.n_input, *values.shape[1:]))
        spread[self.rows] = values
        return spread

    def pack(self) -> State:
        """Return plain data, less the ranks, which `unpack` can work out again."""
        derived = ("clock", "entry_rank", "time_rank", "input_entry", "clusters", "shared")
        state = {name: value for name, value in vars(self).items() if name not in derived}
        return state | {"concerns": pack_concerns(self.concerns)}

    @classmethod
    def unpack(cls, state: State) -> "Cohort":
        """Undo `pack`."""
        clock, ranks = tie_close_times(np.concatenate([state["entry"], state["time"]]), 0.0)
        entry, time = np.split(ranks, 2)
        fields: State = state | {"concerns": tuple(unpack_concerns(state["concerns"]))}
        return cls(**fields, clock=clock, entry_rank=entry, time_rank=time)

    def check_length(self, n_rows: int, name: str = "X") -> None:
        """Require a table to have one row for each row of the outcome."""
        if n_rows != self.n_input:
            raise ValueError(
                f"{name} has {n_rows} rows but y has {self.n_input}. Filter them together, so "
                "that each row is the same subject in both."
            )


def read_cohort(y: Any, sample_weight: ArrayLike | None = None, name: str = "y") -> Cohort:
    """Validate an outcome and its weights."""
    return make_sorted_cohort(read_outcome(y, name), sample_weight, name)


def make_sorted_cohort(outcome: Array, sample_weight: ArrayLike | None, name: str = "y") -> Cohort:
    """Keep and sort the rows that count, given an outcome that `read_outcome` has validated."""
    n = len(outcome)
    if n == 0:
        raise ValueError(f"{name} has 0 rows. At least one subject is needed.")
    weight = read_weights(sample_weight, n)
    tolerance = round_off(outcome["time"])
    values, ranks = tie_close_times(np.concatenate([outcome["entry"], outcome["time"]]), tolerance)
    entry = ranks[:n]
    time = ranks[n:]

    # A fixed order makes results, bootstrap draws included, blind to the order of the rows.
    sort_keys = (entry * len(values) + time) * 2 + outcome["event"]
    rows = _stable_order(sort_keys)
    unfollowed = (time <= entry) & (weight > 0)
    counted = (time > entry) & (weight > 0)
    rows = rows[counted[rows]]
    if not len(rows):
        raise ValueError(
            f"0 of {n} rows are left, as `time` equals `entry` in all that have a weight. `time` "
            "is the exit time, and must be later than `entry`."
        )
    concerns = []
    if unfollowed.any():
        message = (
            f"Dropped {describe_rows(unfollowed)} where `time` equals `entry`, as such subjects "
            "are never at risk. To keep them, give them a short follow-up, such as half a day."
        )
        concerns.append(Concern(UserWarning, message, "no follow-up"))
    entry = entry[rows]
    time = time[rows]
    weight = weight[rows]
    return Cohort(
        entry=values[entry],
        time=values[time],
        event=outcome["event"][rows],
        weight=weight * (len(rows) / weight.sum()),
        rows=rows,
        clock=values,
        entry_rank=entry,
        time_rank=time,
        n_input=n,
        tolerance=tolerance,
        concerns=tuple(concerns),
        input_entry=outcome["entry"],
        causes=outcome["cause"][rows] if "cause" in (outcome.dtype.names or ()) else None,
    )


def _stable_order(keys: Positions) -> Positions:
    """Sort stably; the position as a tie-break lets NumPy use its faster, unstable sort."""
    if int(keys.max()) >= 2**62 // len(keys):
        return np.argsort(keys, kind="stable")
    return np.sort(keys * len(keys) + np.arange(len(keys))) % len(keys)


def tie_close_times(times: Floats, tolerance: float) -> tuple[Floats, Positions]:
    """Return the distinct times, up to round-off, and each time's rank among them."""
    order = np.argsort(times)
    ordered = times[order]
    new = np.ones(len(times), dtype=bool)
    new[1:] = ordered[1:] - ordered[:-1] > tolerance
    ranks = np.empty(len(times), dtype=np.intp)
    ranks[order] = np.cumsum(new) - 1
    return ordered[new], ranks


def numbers_at_risk(y: Any, times: ArrayLike) -> Positions:
    """Count the subjects at risk at each time, late entrants included.

    Parameters
    ----------
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    times : array-like of shape (n_times,)
        When to count.

    Returns
    -------
    ndarray of shape (n_times,)
        The number of subjects with ``entry < t <= time``. At the first entry time, where
        a curve starts, it is the number who enter then.

    Examples
    --------
    >>> from sklearn_proxtrunc import make_outcome, numbers_at_risk
    >>> y = make_outcome(entry=[1, 1, 3], time=[4, 5, 6], event=[1, 0, 1])
    >>> numbers_at_risk(y, [0, 1, 4, 5.5])
    array([0, 2, 3, 1])
    """
    when = read_numbers("times", np.atleast_1d(times)).astype(np.float64)
    return read_cohort(y).shown_at_risk(when)


def read_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    """Validate sampling weights, whose scale is then arbitrary."""
    if sample_weight is None:
        return np.ones(n)
    weight = read_numbers("sample_weight", sample_weight).astype(np.float64)
    if len(weight) != n:
        raise ValueError(
            f"`sample_weight` has {len(weight)} values but there are {n} rows. Give one "
            "for each row."
        )
    if not weight.any():
        raise ValueError(
            f"`sample_weight` is zero in all {n} rows. Give at least one row a positive weight."
        )
    return weight / weight.max()
