"""Observed against predicted survival."""

from typing import Any, Self

import pandas as pd

from .canvas import WARNED, by_series, draw_legend, draw_title, make_axes


class CalibrationDisplay:
    """The calibration of some models, with a panel for each time; their scores' ``plot`` makes it.

    Parameters
    ----------
    table : DataFrame
        ``predicted`` and ``observed`` survival, with the latter's ``ci_lower``, ``ci_upper`` and
        ``warning``, for each ``model``, ``time`` and group of people.
    title : str, default=""
        The text above the panels.
    label : str, default="survival"
        What is predicted, for the axes.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The panels.
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
        The figure.
    """

    label = "survival"  # for displays that were stored before they had one

    def __init__(self, *, table: pd.DataFrame, title: str = "", label: str = "survival") -> None:
        self.label = label
        self.table = table
        self.title = title

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : matplotlib Axes or list of them, default=None
            Where to draw, with one for each time; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        by_time = list(self.table.groupby("time", sort=False))
        self.axes_ = make_axes(ax, len(by_time), size=(4.8, 4.8))
        for panel, (time, table) in zip(self.axes_, by_time, strict=True):
            _draw_panel(panel, table, self.label)
            draw_title(panel, f"At time {time:g}")
        self.ax_ = self.axes_[0]
        self.figure_ = self.ax_.figure
        draw_legend(self.ax_, loc="upper left")
        if ax is None:
            self.figure_.suptitle(self.title, fontsize="medium", parse_math=False)
        return self


def _draw_panel(ax: Any, table: pd.DataFrame, label: str) -> None:
    for name, rows, colour, marker in by_series(table.rename(columns={"model": "estimator"})):
        warned = rows[rows["warning"] != ""]
        ax.vlines(rows["predicted"], rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.5)
        ax.plot(rows["predicted"], rows["observed"], marker, color=colour, label=name)
        ax.plot(warned["predicted"], warned["observed"], marker, color=colour, mfc="white")
    if table["warning"].any():
        ax.plot([], [], "o", color="grey", mfc="white", label=WARNED)
    shown = table[["predicted", "observed", "ci_lower", "ci_upper"]].clip(0, 1)
    limits = shown.min().min() - 0.02, shown.max().max() + 0.02
    ax.plot(limits, limits, color="grey", linewidth=0.8, zorder=0)
    ax.set(xlim=limits, ylim=limits)
    ax.set_xlabel(f"Predicted {label}", parse_math=False)
    ax.set_ylabel(f"Observed {label}", parse_math=False)
