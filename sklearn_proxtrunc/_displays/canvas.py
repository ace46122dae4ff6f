"""Axes and styles that the displays share."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

# Okabe and Ito's palette, less its yellow, which is faint on white. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>pPX"
WARNED = "with a warning"


def require_matplotlib() -> Any:
    """Import pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib, which is optional. Run `pip install matplotlib`, or install "
            "this package with its `plot` extra."
        ) from error
    return plt


def make_axes(
    ax: Any, n_panels: int = 1, *, n_columns: int = 3, size: tuple[float, float] = (7.0, 4.6)
) -> list[Any]:
    """Return the axes given, or make a figure of panels with this size each."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != n_panels:
            raise ValueError(f"This figure needs {n_panels} axes, but `ax` holds {len(axes)}.")
        return axes
    plt = require_matplotlib()
    n_columns = min(n_columns, n_panels)
    n_rows = -(-n_panels // n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def by_estimator(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Yield each estimator's name, rows, colour and marker."""
    groups = table.groupby("estimator", sort=False)
    for (name, rows), colour, marker in zip(groups, cycle(COLOURS), cycle(_MARKERS)):
        yield str(name), rows, colour, marker


def dodge(position: int, count: int, width: float = 0.6) -> float:
    """Offset one of several markers that share a place on an axis."""
    return (position - (count - 1) / 2) * min(width / count, 0.15)
