"""The effect of entry that adjustment leaves over."""

from typing import Any, Self

import pandas as pd

from .canvas import COLOURS, make_axes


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
        (ax,) = make_axes(ax, size=(7.0, 1.5 + 0.5 * len(self.table)))
        ax.axvline(1, color="grey", linewidth=0.8)
        for place, row in enumerate(self.table.itertuples()):
            colour = COLOURS[0] if place == len(self.table) - 1 else "grey"
            ax.hlines(place, row.ci_lower, row.ci_upper, color=colour)
            ax.plot(row.hazard_ratio, place, "o", color=colour)
        ax.set_yticks(range(len(self.table)), self.table["stage"])
        ax.set(
            xlabel="Hazard ratio for entering one SD later, with 95% interval",
            ylim=(len(self.table) - 0.5, -0.5),
        )
        ax.set_title("Does entry still predict the event?", fontsize="medium")
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
