"""Survival curves with bands and numbers at risk."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.cohort import read_cohort
from .canvas import WARNED, by_estimator, make_axes


class SurvivalDisplay:
    """Survival curves with bands; :func:`plot_survival` and a result's ``plot`` make it.

    Parameters
    ----------
    table : DataFrame
        The ``summary()`` of survival probabilities. Rows with a warning are dashed.
    y : structured array or frame, default=None
        The outcome, for the numbers at risk under the axis; None leaves them out.
    title : str, default=""
        The text above the axes.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    at_risk_ax_ : matplotlib Axes or None
        The numbers at risk, which follow the ticks of `ax_`.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(self, *, table: pd.DataFrame, y: Any = None, title: str = "") -> None:
        self.table = table
        self.y = y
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
        cohort = None if self.y is None else read_cohort(self.y)
        times, steps = self.table["time"], False
        if cohort is not None:
            # Steps are exact only if every event is among the times; otherwise join the points.
            shown = cohort.event & (cohort.time > times.min()) & (cohort.time < times.max())
            steps = bool(np.isin(cohort.time[shown], times).all())
        for name, unordered, colour, _ in by_estimator(self.table):
            rows = unordered.sort_values("time")
            style = {"color": colour, "drawstyle": "steps-post" if steps else "default"}
            warned = rows["warning"] != ""
            ax.plot(rows["time"], rows["estimate"].mask(warned), label=name, **style)
            if warned.any():
                joined = warned | warned.shift(-1, fill_value=False)
                ax.plot(rows["time"], rows["estimate"].where(joined), linestyle="--", **style)
            band = rows["time"], rows["ci_lower"], rows["ci_upper"]
            ax.fill_between(*band, step="post" if steps else None, color=colour, alpha=0.15, lw=0)
        if self.table["warning"].any():
            ax.plot([], [], linestyle="--", color="grey", label=WARNED)
        ax.set(xlabel="Time", ylabel="Survival probability", ylim=(0, 1.02))
        ax.set_title(self.title, fontsize="medium")
        ax.legend(frameon=False)

        self.ax_, self.figure_, self.at_risk_ax_ = ax, ax.figure, None
        if cohort is not None:
            self.at_risk_ax_ = row = ax.secondary_xaxis("bottom")
            row.xaxis.set_major_locator(_follow_ticks(ax))
            row.xaxis.set_major_formatter(lambda t, _: f"{cohort.at_risk(np.array([t]))[0]:,}")
            row.tick_params(length=0, pad=38)
            row.set_xlabel("Number at risk")
        return self


def _follow_ticks(ax: Any) -> Any:
    from matplotlib.ticker import Locator

    class SameTicks(Locator):
        def __call__(self) -> Any:
            return ax.get_xticks()

    return SameTicks()
