"""The effect of entry that adjustment leaves over."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .forest import ForestDisplay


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
