"""Times at which a subgroup of the covariates is absent, though others are at risk.

A bridge then borrows that subgroup's events from everyone else, and neither the
weights nor the bootstrap show it. Proxies are exempt: the method asks for positivity
given the covariates and the hidden factor only.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._bridges.basis import is_continuous
from .._core.fit import Cutoff, Fit
from .._core.sample import Sample
from .._data.coding import indicators
from .._data.columns import RoleColumns
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Flags, Floats
from .advice import earlier_horizon, later_start
from .positivity import entrant_weights, find_breaks

# A few stray members do not make a subgroup present. Up to this many are ignored, but never
# more than one in twenty.
_MAX_STRAYS = 4
# With fewer events than this, a subgroup's absence could be chance.
_MIN_EVENTS = 20
# An absence matters if it hides the events of more than this share of the population.
_MAX_UNSEEN = 0.02
# A smaller category often has gaps, and the penalty then keeps its curve near the others'.
_LARGE_SUBGROUP = 50
_LARGE_SHARE = 0.1


class Gaps(NamedTuple):
    """What a late arrival does to every estimate, and an early departure to later ones."""

    early: list[Concern]
    late: list[Concern]
    horizon: float  # the last event time that `late` does not touch
    onset: float  # the first that it does

    def at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        return self.late if horizon >= self.onset else []


def find_gaps(fit: Fit, columns: RoleColumns) -> Gaps:
    """Find the subgroup that arrives last, and the one that departs first, if they matter."""
    absences = _Absences(fit)
    cohort = fit.sample.cohort
    gaps = Gaps([], [], np.inf, np.inf)
    start = -np.inf
    for label, members in _subgroups(columns):
        entries = cohort.entry[members]
        exits = cohort.time[members]
        if not len(entries):  # a constant column
            continue
        strays = min(_MAX_STRAYS, len(entries) // 20)
        first = entries[strays]
        last = np.partition(exits, -1 - strays)[-1 - strays]
        if first > start and absences.matters_before(first, members):
            later = fit.sample.rounded(first, direction=1)
            message = (
                f"Almost nobody with {label} enters before time {fit.sample.rounded(first):g}, so "
                f"the data do not show their earlier events. {later_start(fit.sample, later)}."
            )
            gaps = gaps._replace(
                early=[
                    Concern(PositivityWarning, message, "subgroup enters late", label, start=later)
                ]
            )
            start = first
        horizon, onset = absences.onset_after(last, members)
        if onset < gaps.onset:
            message = (
                f"Almost nobody with {label} is followed past time {fit.sample.rounded(last):g}, "
                "so their later survival is borrowed from people unlike them. Ask for "
                f"{earlier_horizon(fit.sample.rounded(horizon, direction=-1))}."
            )
            gaps = Gaps(
                gaps.early,
                [Concern(PositivityWarning, message, "subgroup leaves early", label)],
                horizon,
                onset,
            )
    return gaps


def find_emptied_subgroup(sample: Sample, columns: RoleColumns) -> Cutoff | None:
    """Find a large category whose last subject at risk has the event before most of it enters.

    A bridge can give a category a curve of its own, which then falls to nothing. Each later
    entrant would stand for any number of people.
    """
    cohort = sample.cohort
    for column, level, values in indicators(columns.covariates):
        if is_continuous(values):
            continue
        for value in np.unique(values) if level is None else [1]:
            own = cohort.take(np.flatnonzero(values == value))
            if len(own) < max(_LARGE_SUBGROUP, _LARGE_SHARE * len(cohort)):
                continue
            end = find_breaks(own).before
            if end is not None and own.event[own.time == end].any():
                name = f"{value:g}" if level is None else repr(level)
                next_entry = own.entry[own.entry > end].min(initial=own.entry[-1])
                start = sample.rounded(next_entry, direction=1)
                message = (
                    f"Nobody with {column!r} = {name} is left at risk at time {end:g}, although "
                    "others enter later, so nothing links their curve across that time. "
                    f"{later_start(sample, start)}."
                )
                return Cutoff(sample.origin, message, start)
    return None


def _subgroups(columns: RoleColumns) -> Iterator[tuple[str, Flags]]:
    """Yield each category of a covariate, or the lowest and highest thirds of its numbers."""
    for column, level, values in indicators(columns.covariates):
        name = repr(column)
        if level is not None:
            yield f"{name} = {level!r}", values == 1
            continue
        ordered = np.sort(values)
        low = ordered[len(values) // 3]
        high = ordered[-1 - len(values) // 3]
        # Where ties would take in everyone, as with a rare 0 or 1, leave them out.
        if low < ordered[-1]:
            yield f"{name} <= {low:g}", values <= low
        else:
            yield f"{name} < {low:g}", values < low
        if high > ordered[0]:
            yield f"{name} >= {high:g}", values >= high
        else:
            yield f"{name} > {high:g}", values > high


class _Absences:
    """Sizes an absence by the share of the population whose events it hides."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._risk_sets = fit.sample.risk_sets
        self._times = self._risk_sets.times
        self._n_events = self._risk_sets.n_marked

    @cached_property
    def _population_weights(self) -> Floats:
        return entrant_weights(self._fit)

    @cached_property
    def _expected_events(self) -> Floats:
        """The number of events that each row would be expected to have at the cohort's hazard."""
        risk_sets = self._risk_sets
        levels = self._fit.product_limit.levels[:, 0]
        hazard = np.append(0.0, np.cumsum(1 - levels[1:] / np.maximum(levels[:-1], 1e-300)))
        return hazard[risk_sets.leave + risk_sets.marked] - hazard[risk_sets.enter]

    def _share(self, members: Flags) -> float:
        return float(self._population_weights[members].sum() / self._population_weights.sum())

    def _risk(self, members: Flags, survival: Floats) -> Floats:
        """Turn the cohort's survival into the subgroup's risk, taken as at least the cohort's."""
        weight = self._fit.weights[members, 0]
        observed = weight @ self._risk_sets.marked[members]
        expected = weight @ self._expected_events[members]
        # Adding one event to both counts keeps the hazard ratio of a tiny subgroup near 1.
        return 1 - survival ** max(1.0, float((observed + 1) / (expected + 1)))

    def matters_before(self, first: float, members: Flags) -> bool:
        """Say whether too many events are missed before the subgroup arrives at `first`."""
        step = self._times.searchsorted(first, "right")
        if self._n_events[:step].sum() < _MIN_EVENTS:
            return False
        survival = self._fit.product_limit.levels[step]
        risk = self._risk(members, survival)
        # Its entrants are the survivors of a subgroup that was larger by 1 / (1 - risk).
        return bool(self._share(members) * survival[0] * risk[0] > _MAX_UNSEEN * (1 - risk[0]))

    def onset_after(self, last: float, members: Flags) -> tuple[float, float]:
        """Find the two times between which a departure at `last` begins to matter."""
        step = self._times.searchsorted(last, "right")
        if self._n_events[step:].sum() < _MIN_EVENTS or not self._fit.product_limit.levels[step, 0]:
            return np.inf, np.inf
        # A subgroup that has died out leaves nobody to account for.
        own = Sample(self._fit.sample.cohort.take(members.nonzero()[0]), None)
        left = own.risk_sets.curve(self._fit.weights[members]).at(np.array([last]))[0, 0]
        levels = self._fit.product_limit.levels[step:, 0]
        unseen = self._share(members) * left * self._risk(members, levels[1:] / levels[0])
        harmful = (unseen > _MAX_UNSEEN) & (self._n_events[step:].cumsum() >= _MIN_EVENTS)
        if not harmful.any():
            return np.inf, np.inf
        times = np.append(last, self._times[step:])
        index = harmful.argmax()
        return float(times[index]), float(times[index + 1])
