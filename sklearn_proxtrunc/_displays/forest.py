"""Estimates with their intervals: one to a row, or along a column."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.validation import decimals_for
from .canvas import COLOURS, WARNED, draw_legend, draw_title, make_axes

_MIN_RATIO = 1e-3


class ForestDisplay:
    """A forest plot; the ``plot`` of a Cox model or of a robustness result makes it.

    Parameters
    ----------
    table : DataFrame
        The columns ``label``, ``estimate``, ``ci_lower`` and ``ci_upper``. If it has the column
        ``muted``, those rows are grey. Rows with text in a column ``warning`` get hollow markers.
        Neighbouring rows with the same text in a column ``heading`` stand under that text.
    label : str, default="Estimate"
        The text on the horizontal axis.
    title : str, default=""
        The text above the axes.
    ratios : bool, default=False
        Whether the estimates are ratios, which get a log axis and a line at 1.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(
        self, *, table: pd.DataFrame, label: str = "Estimate", title: str = "", ratios: bool = False
    ) -> None:
        self.table = table
        self.label = label
        self.title = title
        self.ratios = ratios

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
        table = self.table
        headings = table["heading"] if "heading" in table else pd.Series("", table.index)
        starts_section = ((headings != headings.shift()) & (headings != "")).to_numpy()
        places = np.arange(len(table)) + starts_section.cumsum()
        n_rows = len(table) + starts_section.sum()
        (ax,) = make_axes(ax, size=(7.0, 1.5 + 0.32 * n_rows))
        figures = []
        n_decimals = 2 if self.ratios else decimals_for(table["ci_upper"] - table["ci_lower"])
        for place, row in zip(places, table.itertuples(), strict=True):
            colour = "grey" if getattr(row, "muted", False) else COLOURS[0]
            face = "white" if getattr(row, "warning", "") else colour
            has_interval = not np.isnan([row.ci_lower, row.ci_upper]).any()
            # A ratio that has run away would squeeze all the others into one point.
            if self.ratios and not has_interval and has_run_away(row.estimate):
                figures.append("not estimable")
                continue
            ax.hlines(place, row.ci_lower, row.ci_upper, color=colour)
            ax.plot(row.estimate, place, "s", color=colour, mfc=face)
            style = f".{n_decimals}f"
            interval = f"{row.ci_lower:{style}} to {row.ci_upper:{style}}"
            figures.append(
                f"{row.estimate:{style}} ({interval if has_interval else 'no interval'})"
            )
        if "warning" in table and table["warning"].any():
            ax.plot([], [], "s", color="grey", mfc="white", label=WARNED)
            # The legend gets an empty row, so that it covers no interval.
            draw_legend(ax, loc="lower right", fontsize="small", handletextpad=0, borderaxespad=0)
            n_rows += 1

        ax.set_yticks(places, table["label"], parse_math=False)
        ax.set_yticks(
            places[starts_section] - 1,
            headings[starts_section],
            minor=True,
            weight="bold",
            parse_math=False,
        )
        ax.set_ylim(n_rows - 0.5, -0.5)
        ax.tick_params(axis="y", which="both", length=0)
        margin = ax.secondary_yaxis("right")
        margin.set_yticks(places, figures)
        margin.tick_params(length=0)
        margin.spines["right"].set_visible(False)
        if self.ratios:
            ax.axvline(1, color="grey", linewidth=0.8)
            use_ratio_scale(ax, "x")
        ax.set_xlabel(self.label, parse_math=False)
        draw_title(ax, self.title, width=60)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def has_run_away(ratio: float) -> bool:
    """Say whether a ratio that has no interval is too far from 1 to be worth showing."""
    return not _MIN_RATIO < ratio < 1 / _MIN_RATIO


def term_labels(table: pd.DataFrame) -> "pd.Series[str]":
    """Name each row's ``term``, with the ``reference`` level that a category is set against."""
    against = " (against " + table["reference"] + ")"
    return table["term"] + against.where(table["reference"] != "", "")


def use_ratio_scale(ax: Any, direction: str) -> None:
    """Make the "x" or "y" axis logarithmic, with ticks at plain numbers however narrow it is."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set(**{f"{direction}scale": "log"})
    ax.autoscale(axis=direction)
    axis = ax.xaxis if direction == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 6:
        axis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


class AssumptionDisplay:
    """Hazard ratios for later entry, before and after adjustment; the checks' ``plot`` makes it.

    Parameters
    ----------
    table : DataFrame
        The columns ``stage``, ``hazard_ratio``, ``ci_lower`` and ``ci_upper``. The last row
        is the estimator's own, and should be near 1.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(self, *, table: pd.DataFrame) -> None:
        self.table = table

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
        rows = self.table.rename(columns={"stage": "label", "hazard_ratio": "estimate"})
        rows["muted"] = np.arange(len(rows)) < len(rows) - 1
        forest = ForestDisplay(
            table=rows,
            label="Hazard ratio for entering one SD later, with 95% interval",
            title="Does entry still predict the event?",
            ratios=True,
        ).plot(ax)
        self.ax_ = forest.ax_
        self.figure_ = forest.figure_
        return self


class EffectDisplay:
    """A hazard ratio with its band; the Cox regressor's ``plot_effect`` makes it.

    Parameters
    ----------
    table : DataFrame
        ``hazard_ratio``, ``ci_lower``, ``ci_upper`` and ``warning`` at each ``value``.
    column : str
        The name of the horizontal axis.
    title : str, default=""
        The title.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(self, *, table: pd.DataFrame, column: str, title: str = "") -> None:
        self.table = table
        self.column = column
        self.title = title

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
        table = self.table
        colour = COLOURS[0]
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.fill_between(
            table["value"], table["ci_lower"], table["ci_upper"], color=colour, alpha=0.2, lw=0
        )
        (line,) = ax.plot(table["value"], table["hazard_ratio"], color=colour)
        if table["warning"].any():
            line.set(linestyle="--", label=WARNED)
            draw_legend(ax)
        use_ratio_scale(ax, "y")
        ax.set_xlabel(self.column, parse_math=False)
        ax.set_ylabel("Hazard ratio")
        draw_title(ax, self.title)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
