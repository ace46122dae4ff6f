"""The figure of survival, or of one cause's incidence, by both methods."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._core.estimands import CumulativeIncidence, SurvivalProbability
from ..._displays.canvas import COLOURS, draw_legend
from ..._displays.survival import SurvivalDisplay
from ..._inference.fitting import fit_each
from ..._utils.concerns import gathering
from ..._utils.typing import Floats
from ..plot_survival import estimate_curves
from .brief import REFUSALS, TITLES, Brief
from .page import Part, draw

_N_MANY_TIMES = 25
_N_FEW_TIMES = 9  # the start, and the eight horizons that one sweep can solve
_N_USUAL_TIMES = 200
_SMALL_TABLE = 30_000  # values, up to which a figure can afford many times
_FOLLOWED_SHARE = 0.95  # of each group's exits come before its curve ends


def curves_part(brief: Brief, cause: Hashable = None) -> Part:
    """Draw each group's curve with its band, and the usual curve beside it."""
    words = brief.words
    quantity = "Survival"
    if cause is not None:
        quantity = f"Cumulative incidence of the cause “{words.cause(cause)}”"
    heading = f"{quantity} over time"
    missing = []
    # If the correction cannot be drawn, the usual curves still can.
    for variant in reversed(brief.methods):
        try:
            with brief.noting(heading, variant):
                display = _display(brief, variant, cause)
                picture = draw(
                    lambda ax: _plot(brief, display, variant, cause, ax),  # noqa: B023
                    f"{heading}, with the numbers at risk",
                    4.6 + 0.2 * len(display.y),
                )
        except ImportError as error:
            return Part(heading, [brief.why_not("The curves", error)])
        except REFUSALS as error:
            whose = "The curves" if brief.grouped.by is None else "Some group's curve"
            missing.append(brief.why_not(f"{whose} ({brief.title(variant)})", error))
            continue
        brief.record.has_curves |= variant == "fitted"
        note = f"The shaded bands are pointwise 95% intervals ({brief.title(variant)})."
        if cause is None and brief.request.cohort.causes is not None:
            note += " Survival means being free of events of every cause."
        return Part(heading, missing, picture=picture, notes=[note])
    return Part(heading, missing)


def _display(brief: Brief, variant: str, cause: Hashable) -> SurvivalDisplay:
    """Estimate one method's curves, and put the captions on them."""
    grouped = brief.grouped
    estimators = {None: brief.methods[variant]}
    curves, _ = estimate_curves(grouped, estimators, _curve_times(brief), cause)
    display = curves.display(0.95, simultaneous=False)
    display.title = (
        f"Among those who are event-free until {brief.words.times([curves._first.origin])}"
    )
    display.label = display.label if cause is None else "Cumulative incidence"
    display.table["estimator"] = brief.title(variant)
    if grouped.by is None:
        display.y = {"All": display.y}
        return display
    names = {label: brief.words.group(grouped, label) for label in display.y}
    display.table["group"] = display.table["group"].map(names)
    display.y = {names[label]: counts for label, counts in display.y.items()}
    display.legend_title = brief.title(variant)
    return display


def _plot(brief: Brief, display: SurvivalDisplay, variant: str, cause: Hashable, ax: Any) -> None:
    display.plot(ax)
    ax.set_xlabel(brief.words.time_heading, parse_math=False)
    if variant == "product_limit" or brief.is_usual:
        return
    table = display.table
    by_curve = [
        rows for _, rows in table.groupby(table.get("group", table["estimator"]), sort=False)
    ]
    grids = [
        np.linspace(rows["time"].min(), rows["time"].max(), _N_USUAL_TIMES) for rows in by_curve
    ]
    for place, (times, values) in enumerate(
        zip(grids, _usual_curves(brief, grids, cause), strict=True)
    ):
        ax.plot(times, values, ":", color=COLOURS[place % len(COLOURS)])
        ax.set_ylim(top=max(ax.get_ylim()[1], 1.02 * values.max()))
    ax.plot([], [], ":", color="black", label=TITLES["product_limit"])
    draw_legend(ax, title=display.legend_title or None)


def _usual_curves(brief: Brief, grids: list[Floats], cause: Hashable) -> Floats:
    """Find each group's usual curve at its own times. They have no bands, so values will do."""
    estimands = [
        SurvivalProbability(times) if cause is None else CumulativeIncidence(times, cause)
        for times in grids
    ]
    by_table = []
    with gathering():
        for table in brief.grouped.tables():
            fits = fit_each(table, brief.methods["product_limit"])
            by_table.append([one.estimate(own) for one, own in zip(fits, estimands, strict=True)])
    return np.mean(by_table, axis=0)


def _curve_times(brief: Brief) -> Floats | None:
    """End a bridge's curves before the last few subjects, and give a large cohort few times."""
    problem = brief.fitted.problem
    sample = problem.sample
    if not problem.has_bridge:
        return None
    is_small = len(sample.cohort) * (1 + problem.columns.width) <= _SMALL_TABLE
    n_times = _N_MANY_TIMES if is_small and not problem.fits_each_horizon else _N_FEW_TIMES
    cohort = brief.request.cohort
    groups = [slice(None)] if brief.grouped.by is None else brief.grouped.group_rows.values()
    start = max(sample.origin, *(cohort.entry[rows].min() + sample.entry_lag for rows in groups))
    end = min(np.quantile(cohort.time[rows], _FOLLOWED_SHARE) for rows in groups)
    if end <= start:
        return None
    later = np.linspace(start, end, n_times)[1:]
    return np.unique([start, *(max(sample.rounded(time, direction=-1), start) for time in later)])
