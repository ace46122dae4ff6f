"""Each row's fate at one time, kept where it was seen, and filled in by Cox's model where not.

A row that enters late also stands for those like it who had the event first. docs/methods.md has
the equations, under "Scores". A name such as `on_hazards` holds an estimate's derivative in those.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .._core.sample import Sample
from .._survival.cap import cap_multiple
from .._survival.cox import CoxCurves, Slopes
from .._utils.linalg import divide_or_zero, whiten
from .._utils.typing import Flags, Floats, Positions
from .beyond_cap import BeyondCap
from .model import counted_events

# The quantiles at which a spline has its knots, for at least so many events.
_KNOTS = {400: (0.05, 0.35, 0.65, 0.95), 40: (0.1, 0.5, 0.9)}
_N_CELLS = 16  # within one of these, a row's causes share its events in a fixed ratio
_MAX_HAZARD = 200.0


def spline_of(score: Floats, n_events: int) -> Floats:
    """Make orthonormal columns of a natural spline, with as many knots as the events can bear."""
    shares = next((own for least, own in _KNOTS.items() if n_events >= least), ())
    knots = np.unique(np.quantile(score, shares))
    if len(knots) < 3:
        return whiten(score[:, None])[0]
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = score.clip(knots[0], knots[-1])
    return whiten(spline(inside) + (score - inside)[:, None] * spline(inside, 1))[0]


class _HazardSlopes(NamedTuple):
    """Derivatives in the rows' cumulative hazards at the cells' edges, at entry and at exit."""

    at_edges: Floats
    at_entry: Floats
    at_exit: Floats


class FilledIn:
    """How many people each row stands for: its `cases`, and the others, who are `spared`.

    A case has an event by the time, and if there is a `cause`, an event of that one.
    """

    def __init__(
        self,
        sample: Sample,
        weight: Floats,
        score: Floats,
        columns: Floats,
        time: float,
        cause: Hashable,
    ) -> None:
        risk_sets = sample.risk_sets
        cohort = sample.cohort
        last_cut = risk_sets.times.searchsorted(time + cohort.tolerance, "right")
        self._edges = np.array([0, last_cut])
        self._entry_cuts = risk_sets.enter[:, None]
        # Where a row's own fate was seen, the part after its exit is empty.
        self._exit_cuts = np.where(cohort.event, last_cut, risk_sets.leave)[:, None]

        # No later event bears on any fate, and leaving those out asks less of the model.
        modelled = counted_events(sample, None, max(time, sample.last_entry)) & (weight > 0)
        sides = [modelled]
        if cause is not None:
            sides = [modelled & sample.has_cause(cause), modelled & ~sample.has_cause(cause)]
            self._edges = risk_sets.thin(np.arange(last_cut + 1), _N_CELLS)
        self._models = [
            CoxCurves(sample.risk_sets_for(side), columns, weight, risk_sets.times)
            for side in sides
        ]
        self._follow(self._edges[None])
        self._limit_sizes(sample, weight, score)

        unseen = -np.diff(self._unseen, axis=1)
        cases = counted_events(sample, cause, time) + (unseen * self._own_share).sum(axis=1)
        self.cases = self._scale * cases
        self.spared = self._scale * (self._before_entry[:, 0] - cases).clip(0)

    def _hazards(self, cuts: Positions) -> Floats:
        return np.sum([model.hazards(cuts) for model in self._models], axis=0)

    def _follow(self, edges: Positions) -> None:
        """Count, at each edge, those of a row's people whose fate is unseen and still to come."""
        by_side = [model.hazards(edges) for model in self._models]
        at_edges = np.sum(by_side, axis=0)
        self._in_cell = np.diff(at_edges, axis=1)
        self._own_share = divide_or_zero(np.diff(by_side[0], axis=1), self._in_cell)
        self._until_entry = (self._hazards(self._entry_cuts) - at_edges).clip(0, _MAX_HAZARD)
        self._since_exit = (at_edges - self._hazards(self._exit_cuts)).clip(0)
        self._before_entry = np.exp(self._until_entry)
        self._after_exit = np.exp(-self._since_exit)
        self._unseen = self._before_entry + self._after_exit

    def _limit_sizes(self, sample: Sample, weight: Floats, score: Floats) -> None:
        """Cap each row's size, and spread what the cap takes over the rows with a like score."""
        ratios = self._before_entry[:, 0] / sample.entrant_sizes
        limit = np.median(ratios[weight > 0]) * cap_multiple(np.count_nonzero(weight))
        self._is_capped = ratios > limit
        self._beyond = BeyondCap(sample, weight, score, self._models, limit)
        self._scale = weight * np.minimum(limit / ratios, 1) / self._beyond.kept

    @cached_property
    def _case_slopes(self) -> list[_HazardSlopes]:
        """Differentiate each row's filled-in cases in each model's hazards."""
        on_unseen = np.diff(self._own_share, axis=1, prepend=0.0, append=0.0)
        on_until_entry = on_unseen * self._before_entry * self._is_before_entry(self._edges)
        on_since_exit = -on_unseen * self._after_exit * (self._edges > self._exit_cuts)
        on_share = divide_or_zero(-np.diff(self._unseen, axis=1), self._in_cell)
        at_entry = on_until_entry.sum(axis=1, keepdims=True)
        at_exit = -on_since_exit.sum(axis=1, keepdims=True)
        by_model = []
        for place in range(len(self._models)):
            on_in_cell = on_share * ((place == 0) - self._own_share)
            at_edges = on_since_exit - on_until_entry
            at_edges -= np.diff(on_in_cell, axis=1, prepend=0.0, append=0.0)
            by_model.append(_HazardSlopes(np.asfortranarray(at_edges), at_entry, at_exit))
        return by_model

    def _is_before_entry(self, edges: Positions) -> Flags:
        """Flag, for the first few edges, the rows whose hazard until entry is free to move."""
        return (edges < self._entry_cuts) & (self._until_entry[:, : len(edges)] < _MAX_HAZARD)

    def influence(self, on_spared: Floats, on_cases: Floats) -> Floats:
        """Carry one estimate's derivatives in the two counts to the rows' log weights."""
        on_log_scale = on_spared * self.spared + on_cases * self.cases
        on_filled = (self._scale * (on_cases - on_spared))[:, None]
        # A row's size is the exponential of its hazard from the start until entry.
        on_log_size = self._scale * on_spared * self._before_entry[:, 0]
        on_log_size -= on_log_scale * self._is_capped
        on_until_entry = on_log_size[:, None] * self._is_before_entry(self._edges[:1])

        influence = on_log_scale.copy()
        for model, per_case in zip(self._models, self._case_slopes, strict=True):
            slopes = Slopes([model])
            at_edges = on_filled * per_case.at_edges
            at_edges[:, :1] -= on_until_entry
            slopes.add(self._edges[None], at_edges)
            slopes.add(self._entry_cuts, on_filled * per_case.at_entry + on_until_entry)
            slopes.add(self._exit_cuts, on_filled * per_case.at_exit)
            self._beyond.carry_back(-on_log_scale, slopes)
            influence += slopes.influence()
        return influence
