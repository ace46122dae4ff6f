"""Rows of numbers at risk under a time axis."""

from typing import Any

import numpy as np

from .._input.cohort import Cohort

# These distances below the axis are in points.
_HEADING_DEPTH = 36
_ROW_HEIGHT = 13
_GID = "sklearn_proxtrunc.at_risk"


def add_at_risk_row(ax: Any, cohort: Cohort, name: str, colour: str) -> Any:
    """Add a labelled row below any that the axes already have, and return it."""
    from matplotlib.ticker import Locator

    class SameTicks(Locator):
        def __call__(self) -> Any:
            return ax.get_xticks()

    n_rows = sum(child.get_gid() == _GID for child in ax.child_axes)
    depth = _HEADING_DEPTH + _ROW_HEIGHT * (n_rows + 1)
    place = {"xy": (0, 0), "xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
    if not n_rows:
        ax.annotate("Number at risk", xytext=(-14, -_HEADING_DEPTH), weight="bold", **place)
    ax.annotate(name, xytext=(-14, -depth), ha="right", color=colour, parse_math=False, **place)
    row = ax.secondary_xaxis("bottom")
    row.set_gid(_GID)
    row.xaxis.set_major_locator(SameTicks())
    row.xaxis.set_major_formatter(lambda t, _: f"{cohort.shown_at_risk(np.array([t]))[0]:,}")
    row.tick_params(length=0, pad=depth, labelcolor=colour)
    if ax.figure.get_layout_engine() is None:
        _make_room(ax, _ROW_HEIGHT * (1 if n_rows else 2))
    return row


def _make_room(ax: Any, points: float) -> None:
    """Shrink axes that no layout engine manages, until their labels are inside the figure."""
    figure = ax.figure
    box = ax.get_position()
    pixels = points * figure.dpi / 72
    drawn = ax.get_tightbbox().translated(0, pixels).padded(4)
    bottom = box.y0 + (pixels + max(figure.bbox.y0 - drawn.y0, 0)) / figure.bbox.height
    left = box.x0 + max(figure.bbox.x0 - drawn.x0, 0) / figure.bbox.width
    ax.set_position([left, bottom, box.x1 - left, box.y1 - bottom])
