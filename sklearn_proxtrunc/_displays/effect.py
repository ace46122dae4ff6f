"""A hazard ratio along a numeric column."""

from typing import Any, Self

import pandas as pd

from .canvas import COLOURS, WARNED, draw_legend, draw_title, make_axes
from .forest import use_ratio_scale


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
