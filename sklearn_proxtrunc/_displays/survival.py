"""Survival curves with bands and numbers at risk."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._data.at_risk import AtRisk
from .._data.cohort import read_cohort
from .._utils.typing import Floats
from .canvas import (
    SERIES,
    WARNED,
    by_series,
    count_series,
    draw_legend,
    draw_title,
    make_axes,
    shown_groups,
)

# These distances below the axis are in points.
_HEADING_DEPTH = 36
_ROW_HEIGHT = 13
_GID = "sklearn_proxtrunc.at_risk"


def add_at_risk_row(ax: Any, at_risk: AtRisk, name: str, colour: str) -> Any:
    """Add a labelled row below any that the axes already have, and return it."""
    from matplotlib.ticker import Locator

    class SameTicks(Locator):
        def __call__(self) -> Any:
            return ax.get_xticks()

    n_rows = sum(child.get_gid() == _GID for child in ax.child_axes)
    depth = _HEADING_DEPTH + _ROW_HEIGHT * (n_rows + 1)
    place = {"xy": (0, 0), "xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
    if not n_rows:
        ax.annotate("Number at risk", xytext=(-14, -_HEADING_DEPTH), weight="bold", **place)
    ax.annotate(name, xytext=(-14, -depth), ha="right", color=colour, parse_math=False, **place)
    row = ax.secondary_xaxis("bottom")
    row.set_gid(_GID)
    row.xaxis.set_major_locator(SameTicks())
    row.xaxis.set_major_formatter(lambda time, _: _write_count(at_risk.at(np.array([time]))[0]))
    row.tick_params(length=0, pad=depth, labelcolor=colour)
    if ax.figure.get_layout_engine() is None:
        _make_room(ax, _ROW_HEIGHT * (1 if n_rows else 2))
    return row


def _write_count(count: float) -> str:
    return "" if np.isnan(count) else f"{count:,.0f}"


def _make_room(ax: Any, points: float) -> None:
    """Shrink axes that no layout engine manages, until their labels are inside the figure."""
    figure = ax.figure
    box = ax.get_position()
    pixels = points * figure.dpi / 72
    drawn = ax.get_tightbbox().translated(0, pixels).padded(4)
    bottom = box.y0 + (pixels + max(figure.bbox.y0 - drawn.y0, 0)) / figure.bbox.height
    left = box.x0 + max(figure.bbox.x0 - drawn.x0, 0) / figure.bbox.width
    ax.set_position([left, bottom, box.x1 - left, box.y1 - bottom])


class SurvivalDisplay:
    """Survival curves with bands; :func:`plot_survival` and a result's ``plot`` make it.

    Parameters
    ----------
    table : DataFrame
        The ``summary()`` of probabilities over time. Rows with a warning are dashed.
    y : structured array, frame or dict, default=None
        The outcome, for the numbers at risk under the axis; None leaves them out. A dict
        of outcomes gives one row for each of its names. A result passes only its counts.
    title : str, default=""
        The text above the axes.
    label : str, default="Survival probability"
        The text on the vertical axis.
    note : str, default=""
        The text in the lower left corner, such as a p-value.
    legend_title : str, default=""
        The text above the legend, such as the name of the groups' column.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    at_risk_ax_ : matplotlib Axes or None
        The last row of numbers at risk, which follow the ticks of `ax_`.
    figure_ : matplotlib Figure
        The figure.
    """

    # These defaults also serve displays that were stored before they had these settings.
    label = "Survival probability"
    note = ""
    legend_title = ""

    def __init__(
        self,
        *,
        table: pd.DataFrame,
        y: Any = None,
        title: str = "",
        label: str = "Survival probability",
        note: str = "",
        legend_title: str = "",
    ) -> None:
        self.table = table
        self.y = y
        self.title = title
        self.label = label
        self.note = note
        self.legend_title = legend_title

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        (ax,) = make_axes(ax)
        outcomes = self.y if isinstance(self.y, Mapping) else {None: self.y}
        counts = {
            name: y if isinstance(y, AtRisk) else AtRisk.of(read_cohort(y))
            for name, y in outcomes.items()
            if y is not None
        }
        colours = {}
        earlier = count_series(ax)
        for name, unordered, colour, _ in by_series(self.table, earlier):
            rows = unordered.sort_values("time")
            colours[name] = colour
            steps = _has_every_event(rows, counts)
            style = {"color": colour, "drawstyle": "steps-post" if steps else "default"}
            warned = rows["warning"] != ""
            ax.plot(rows["time"], rows["estimate"].mask(warned), label=name, gid=SERIES, **style)
            if warned.any():
                joined = (
                    warned | warned.shift(-1, fill_value=False) | warned.shift(fill_value=False)
                )
                ax.plot(rows["time"], rows["estimate"].where(joined), linestyle="--", **style)
            band = rows["time"], rows["ci_lower"], rows["ci_upper"]
            ax.fill_between(*band, step="post" if steps else None, color=colour, alpha=0.15, lw=0)
        if self.table["warning"].any():
            ax.plot([], [], linestyle="--", color="grey", label=WARNED)
        # An incidence may stay small, and would be lost on the whole range of a probability.
        top = 1.02
        highest = self.table["ci_upper"].max()
        if self.label != SurvivalDisplay.label and highest > 0:
            top = min(top, 1.15 * highest)
        if earlier:
            top = max(top, ax.get_ylim()[1])
        ax.set(xlabel="Time", ylim=(0, top))
        ax.set_ylabel(self.label, parse_math=False)
        draw_title(ax, self.title)
        if self.note:
            ax.text(0.03, 0.04, self.note, transform=ax.transAxes, parse_math=False)
        draw_legend(ax, title=self.legend_title or None)

        self.ax_ = ax
        self.figure_ = ax.figure
        self.at_risk_ax_ = None
        everyone = next(iter(colours)) if len(colours) == 1 else "All"
        names = shown_groups(pd.Series([everyone if one is None else one for one in counts]))
        for name, at_risk in zip(names, counts.values(), strict=True):
            self.at_risk_ax_ = add_at_risk_row(ax, at_risk, name, colours.get(name, "black"))
        self.y = _thinned(self.y, self.table["time"].to_numpy())
        return self


def _thinned(y: Any, drawn: Floats) -> Any:
    """Let go of a result's exact times, which only the live axis needs for unusual ticks."""
    if isinstance(y, Mapping):
        return {name: _thinned(own, drawn) for name, own in y.items()}
    return y.thinned(drawn) if isinstance(y, AtRisk) else y


def _has_every_event(rows: pd.DataFrame, counts: Mapping[Any, AtRisk]) -> bool:
    """Say whether steps would be exact for one curve; if not, its points are joined instead."""
    group = rows["group"].iloc[0] if "group" in rows else None
    own = [counts[group]] if group in counts else list(counts.values())
    return bool(own) and not any(one.has_events_between(rows["time"].to_numpy()) for one in own)
