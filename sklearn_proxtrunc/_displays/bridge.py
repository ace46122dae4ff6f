"""The bridge's coefficients over time."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .canvas import COLOURS, make_axes


class BridgeDisplay:
    """The components of B(t) with intervals, one to a panel; :func:`plot_bridge` makes it.

    Parameters
    ----------
    table : DataFrame
        The columns ``term``, ``time``, ``estimate``, ``ci_lower`` and ``ci_upper``.
    right_continuous : bool, default=False
        Whether each value holds from its time on, as for the event bridge, or up to it.
    title : str, default=""
        The text above the panels, if the display makes its own figure.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        The figure.
    """

    # These defaults also serve displays that were stored before they had these settings.
    right_continuous = False
    title = ""

    def __init__(
        self, *, table: pd.DataFrame, right_continuous: bool = False, title: str = ""
    ) -> None:
        self.table = table
        self.title = title
        self.right_continuous = right_continuous

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each term; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        where = "post" if self.right_continuous else "pre"
        terms = self.table.groupby("term", sort=False)
        axes = make_axes(ax, len(terms), size=(3.4, 2.9))
        for panel, (term, rows) in zip(axes, terms, strict=True):
            panel.axhline(0, color="grey", linewidth=0.8)
            panel.step(rows["time"], rows["estimate"], where=where, color=COLOURS[0])
            band = rows["time"], rows["ci_lower"], rows["ci_upper"]
            panel.fill_between(*band, step=where, color=COLOURS[0], alpha=0.2, linewidth=0)
            panel.set(xlabel="Time", ylabel="B(t)")
            panel.set_title(term, fontsize="medium", parse_math=False)
        if ax is None and self.title:
            axes[0].figure.suptitle(self.title, fontsize="medium")
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self
