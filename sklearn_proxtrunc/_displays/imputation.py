"""Observed values beside imputed ones."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._utils.rounding import round_grid
from .._utils.typing import Array
from .canvas import COLOURS, draw_legend, make_axes

_MIN_BINS = 12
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
        self._panels = {name: _summarise(pair) for name, pair in values.items()}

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
        axes = make_axes(ax, len(self._panels), size=(4.0, 2.8))
        for panel, (name, (places, shares)) in zip(axes, self._panels.items(), strict=True):
            is_histogram = len(places) > len(shares[0])
            (_draw_histograms if is_histogram else _draw_shares)(panel, places, shares)
            panel.set_title(name, fontsize="medium", parse_math=False)
        draw_legend(axes[0], fontsize="small")
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self


def _summarise(pair: tuple[Array, Array]) -> tuple[Array, list[Array]]:
    """Return the levels, or the edges of some bins, and the shares in each. No row is kept."""
    places = np.unique(np.concatenate(pair))
    if places.dtype == object or len(places) <= _FEW_VALUES:
        counts = [(values[:, None] == places).sum(axis=0) for values in pair]
    else:
        places = round_grid(places[0], places[-1], _MIN_BINS)
        counts = [np.histogram(values, places)[0] for values in pair]
    return places, [own / max(own.sum(), 1) for own in counts]


def _draw_shares(panel: Any, levels: Array, pair: list[Array]) -> None:
    places = np.arange(len(levels))
    for shares, name, colour, offset in zip(pair, _NAMES, COLOURS, (-0.2, 0.2), strict=False):
        panel.barh(places + offset, shares, height=0.4, color=colour, label=name)
    labels = [level if isinstance(level, str) else f"{level:g}" for level in levels]
    panel.set_yticks(places, labels, parse_math=False)
    panel.invert_yaxis()
    panel.set_xlabel("Share")


def _draw_histograms(panel: Any, edges: Array, pair: list[Array]) -> None:
    for shares, name, colour in zip(pair, _NAMES, COLOURS, strict=False):
        panel.step(edges, np.append(shares, shares[-1]), where="post", color=colour, label=name)
    panel.set(ylabel="Share", ylim=(0, None))
