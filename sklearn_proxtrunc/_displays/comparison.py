"""Estimates side by side: by estimator or group, or against the sensitivity factor."""

from typing import Any, Self

import pandas as pd

from .._utils.validation import distinct_texts
from .canvas import (
    SERIES,
    TitledDisplay,
    by_series,
    count_series,
    dodge,
    make_axes,
    point_column,
    shown_groups,
)


class ComparisonDisplay(TitledDisplay):
    """Estimates with error bars, side by side; a result's ``plot`` makes it.

    Parameters
    ----------
    table : DataFrame
        A ``summary()``. Rows with a warning get hollow markers.
    label : str, default="Estimate"
        The text on the vertical axis.
    title : str, default=""
        The text above the axes.
    legend_title : str, default=""
        The text above the legend, such as the name of the groups' column.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes, on which the estimand's points stand in order at 0, 1, 2 and so on.
    figure_ : matplotlib Figure
        The figure.
    """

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
        column = point_column(self.table)
        points = pd.Index(self.table[column]).unique().sort_values()
        groups = list(by_series(self.table, count_series(ax)))
        for position, (name, rows, colour, marker) in enumerate(groups):
            x = points.searchsorted(rows[column]) + dodge(position, len(groups))
            warned = (rows["warning"] != "").to_numpy()
            ax.vlines(x, rows["ci_lower"], rows["ci_upper"], color=colour)
            ax.plot(x, rows["estimate"], marker, color=colour, label=name, gid=SERIES)
            ax.plot(x[warned], rows["estimate"][warned], marker, color=colour, mfc="white")
        ax.set_xticks(range(len(points)), points.map(distinct_texts(points)))
        ax.set_xlim(-0.5, len(points) - 0.5)
        return self._finish(ax, column.capitalize())


class SensitivityDisplay(TitledDisplay):
    """Estimates with bands against the factor; a sensitivity result's ``plot`` makes it.

    Parameters
    ----------
    table : DataFrame
        The result's ``summary()``. Rows with a warning get hollow markers.
    label : str, default="Estimate"
        The text on the vertical axis.
    title : str, default=""
        The text above the axes.
    legend_title : str, default=""
        The text above the legend, such as the name of the groups' column.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    """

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
        column = point_column(self.table)
        names = self.table["estimator"]
        if "group" in self.table:
            names = shown_groups(self.table["group"])
        points = self.table[column]
        if column != "term":
            points = f"{column} " + points.map(distinct_texts(points))
        table = self.table.assign(estimator=names + ", " + points)
        ax.axvline(1, color="grey", linewidth=0.8)
        for name, unordered, colour, marker in by_series(
            table.drop(columns="group", errors="ignore"), count_series(ax)
        ):
            rows = unordered.sort_values("factor")
            warned = rows[rows["warning"] != ""]
            ax.plot(
                rows["factor"],
                rows["estimate"],
                marker=marker,
                color=colour,
                label=name,
                gid=SERIES,
            )
            ax.plot(warned["factor"], warned["estimate"], marker, color=colour, mfc="white")
            ax.fill_between(
                rows["factor"], rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.15, lw=0
            )
        return self._finish(ax, "Sensitivity factor (the estimate assumes 1)")
