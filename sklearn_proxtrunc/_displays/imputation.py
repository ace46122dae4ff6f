"""Observed values beside imputed ones."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._utils.typing import Array
from .canvas import COLOURS, draw_legend, make_axes

_N_BINS = 20
_FEW_VALUES = 10  # a number with no more is drawn as categories are
_NAMES = ("Observed", "Imputed")


class ImputationDisplay:
    """Each imputed column's observed and imputed values; the imputations' ``plot`` makes it.

    Parameters
    ----------
    values : dict
        For each column's name, an array of its observed values and one of its imputed values.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(self, *, values: Mapping[str, tuple[Array, Array]]) -> None:
        self.values = values

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each column; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        axes = make_axes(ax, len(self.values), size=(4.0, 2.8))
        for panel, (name, pair) in zip(axes, self.values.items(), strict=True):
            levels = np.unique(np.concatenate(pair))
            if levels.dtype == object or len(levels) <= _FEW_VALUES:
                _draw_shares(panel, pair, levels)
            else:
                _draw_histograms(panel, pair)
            panel.set_title(name, fontsize="medium", parse_math=False)
        draw_legend(axes[0], fontsize="small")
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self


def _draw_shares(panel: Any, pair: tuple[Array, Array], levels: Array) -> None:
    places = np.arange(len(levels))
    for values, name, colour, offset in zip(pair, _NAMES, COLOURS, (-0.2, 0.2), strict=False):
        shares = [np.count_nonzero(values == level) / max(len(values), 1) for level in levels]
        panel.barh(places + offset, shares, height=0.4, color=colour, label=name)
    labels = [level if isinstance(level, str) else f"{level:g}" for level in levels]
    panel.set_yticks(places, labels, parse_math=False)
    panel.invert_yaxis()
    panel.set_xlabel("Share")


def _draw_histograms(panel: Any, pair: tuple[Array, Array]) -> None:
    edges = np.histogram_bin_edges(np.concatenate(pair), _N_BINS)
    for values, name, colour in zip(pair, _NAMES, COLOURS, strict=False):
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        panel.step(edges, np.append(shares, shares[-1]), where="post", color=colour, label=name)
    panel.set(ylabel="Share", ylim=(0, None))
