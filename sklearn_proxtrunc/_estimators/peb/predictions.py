"""The life table that PEB's bridges predict: its events of one cause, and its derivative."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._core.abilities import Predicting, TableSlopes, require
from ..._survival.cells import lateness, share_at_risk
from ..._utils.linalg import divide_or_zero
from ..._utils.typing import Floats
from .influence import EventInfluence
from .totals import EventTotals

# These are the derivatives in the logarithms of one bridge's shares, at a cell's start and end.
OnEnds = tuple[Floats, Floats]


class CauseSplit:
    """Each row's predicted events, shared out by its hazards of one cause and of all the others.

    A bridge for all events does not tell the causes apart, so each side has one of its own. The
    `sides` are those fits, with None for one that has no events. Without proxies the first bridge
    is exact, and comes alone.
    """

    def __init__(
        self, sides: Sequence[EventTotals | None], ends: Floats, surviving: Floats
    ) -> None:
        self.sides = sides
        self._surviving = surviving
        at_risk = share_at_risk(surviving[:, :-1], surviving[:, 1:])
        self._at_risk = at_risk
        self._by_side = [at_risk * self._hazards(side, ends) for side in sides]
        self.events = self._by_side[0]
        if len(sides) == 1:
            return
        # Each side's bridge overlooks the frail whom the other side removes, so together they miss
        # a little of the events. That goes to each side by its size.
        self._missed = -np.diff(surviving, axis=1) - sum(self._by_side)
        self._totals = np.array([events.sum(axis=0).clip(0) for events in self._by_side])
        self._share = divide_or_zero(self._totals[0], self._totals.sum(axis=0))
        self.events = self.events + self._missed * self._share

    def _hazards(self, side: EventTotals | None, ends: Floats) -> Floats:
        if side is None:
            return np.zeros_like(self._at_risk)
        surviving = require(side, Predicting).predicted_table(ends)
        at_risk = share_at_risk(surviving[:, :-1], surviving[:, 1:])
        return divide_or_zero(-np.diff(surviving, axis=1), at_risk)

    def carry_back(self, cell: int, on_events: Floats) -> list[OnEnds]:
        """Pass derivatives in a cell's events to the bridge for all events, and to each side's."""
        start = self._surviving[:, [cell]]
        end = self._surviving[:, [cell + 1]]
        on_sides = [on_events]
        on_drop = np.zeros_like(on_events)
        if len(self.sides) > 1:
            share = self._share[cell]
            totals = self._totals[:, cell]
            per_total = divide_or_zero(self._missed[:, cell] @ on_events, totals.sum())
            on_drop = share * on_events
            on_sides = [
                (1 - share) * (on_events + per_total * (totals[0] > 0)),
                -share * (on_events + per_total * (totals[1] > 0)),
            ]

        # A side's events are its hazard, which is a fall in its log share, times those at risk.
        on_log_at_risk = np.zeros_like(on_events)
        found = []
        for on_side, events in zip(on_sides, self._by_side, strict=True):
            on_log_at_risk += on_side * events[:, [cell]]
            on_hazard = on_side * self._at_risk[:, [cell]]
            found.append((on_hazard, -on_hazard))
        late = lateness(start, end)
        on_start = on_log_at_risk * (1 - late) + on_drop * start
        on_end = on_log_at_risk * late - on_drop * end
        return [(on_start, on_end), *found]


def table_influence(
    fit: EventTotals,
    ends: Floats,
    surviving: Floats,
    split: CauseSplit | None,
    slopes: Callable[[int], TableSlopes],
    with_survival: bool,
) -> tuple[Floats, Floats]:
    """Go back through each bridge's sweep for the origin, and for each cell's end.

    Returns the influence on the estimates, and if asked on survival to each end, which takes only
    one more lane in the same passes.
    """
    by_time = _on_each_time(len(ends), slopes, surviving, split)
    on_all, *on_sides = next(by_time)
    estimates = np.arange(on_all.shape[1])
    of_all = EventInfluence(fit, len(estimates) + with_survival * len(ends))
    sides = [] if split is None else split.sides
    of_sides = {
        place: EventInfluence(side, len(estimates))
        for place, side in enumerate(sides)
        if side is not None
    }

    def add_sides(time: float, on_sides: list[Floats]) -> None:
        for place, of_side in of_sides.items():
            of_side.add_shares(time, on_sides[place], estimates)

    of_all.add_shares(0.0, on_all, estimates)
    add_sides(0.0, on_sides)
    for cell, (on_all, *on_sides) in enumerate(by_time):
        if with_survival:
            on_both = np.column_stack([on_all, surviving[:, cell + 1]])
            of_all.add_shares(ends[cell], on_both, np.append(estimates, len(estimates) + cell))
        else:
            of_all.add_shares(ends[cell], on_all, estimates)
        add_sides(ends[cell], on_sides)
    influence, on_survival = np.hsplit(of_all.finish(), [len(estimates)])
    return influence + sum(of_side.finish() for of_side in of_sides.values()), on_survival


def _on_each_time(
    n_cells: int, slopes: Callable[[int], TableSlopes], surviving: Floats, split: CauseSplit | None
) -> Iterator[list[Floats]]:
    """Yield the derivatives in each bridge's log shares, at the origin and then at each end."""
    on_ends: list[Floats] = []
    for cell in range(n_cells):
        by_bridge = _on_each_bridge(cell, slopes(cell), surviving, split)
        on_starts = [on_start for on_start, _ in by_bridge]
        # The end of one cell is the start of the next.
        yield list(map(np.add, on_starts, on_ends)) if cell else on_starts
        on_ends = [on_end for _, on_end in by_bridge]
    yield on_ends


def _on_each_bridge(
    cell: int, slopes: TableSlopes, surviving: Floats, split: CauseSplit | None
) -> list[OnEnds]:
    start = surviving[:, [cell]]
    end = surviving[:, [cell + 1]]
    if split is None:
        return [((slopes.start + slopes.events) * start, (slopes.end - slopes.events) * end)]
    (on_start, on_end), *on_sides = split.carry_back(cell, slopes.events)
    return [(on_start + slopes.start * start, on_end + slopes.end * end), *on_sides]
