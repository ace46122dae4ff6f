"""Axes and styles that the displays share."""

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

# Okabe and Ito's palette, less its yellow, which is faint on white. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>pPX"
WARNED = "with a warning"
SERIES = "sklearn_proxtrunc.series"  # the gid of the one line that stands for each series
_WHOLE_FLOAT = re.compile(r"(?<![\w.])(\d+)\.0(?![\w.])")
_UNLABELLED = re.compile(r"_(child|container)\d+|_nolegend_")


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
    n_rows = math.ceil(n_panels / n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def by_series(table: pd.DataFrame, skip: int = 0) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Yield each series' name, rows, colour and marker, leaving `skip` styles to earlier ones."""
    names = table["estimator"].astype(str)
    if "group" in table and names.nunique() > 1:
        names = names + ", " + shown_groups(table["group"])
    elif "group" in table:
        names = shown_groups(table["group"])
    for position, (name, rows) in enumerate(table.groupby(names, sort=False), skip):
        yield str(name), rows, COLOURS[position % len(COLOURS)], _MARKERS[position % len(_MARKERS)]


def shown_groups(groups: "pd.Series[str]") -> "pd.Series[str]":
    """Write groups such as 1.0 as 1, unless two would then look alike."""
    shown = groups.astype(str).str.replace(_WHOLE_FLOAT, r"\1", regex=True)
    return shown if shown.nunique() == groups.nunique() else groups


def point_column(table: pd.DataFrame) -> str:
    """Name the column that holds an estimand's points."""
    known = [name for name in ("term", "time", "horizon", "q") if name in table]
    return known[0] if known else str(table.columns[1])


def count_series(ax: Any) -> int:
    """Count the series that earlier displays drew on these axes."""
    return sum(line.get_gid() == SERIES for line in ax.lines)


def draw_title(ax: Any, title: str, width: int = 78) -> None:
    """Put a title above the axes, breaking any line that would be wider than the figure."""
    lines = [textwrap.fill(line, width) for line in title.splitlines()]
    ax.set_title("\n".join(lines), fontsize="medium", parse_math=False)


def draw_legend(ax: Any, **options: Any) -> None:
    """List the labelled artists under their exact names.

    matplotlib's own legend would hide a name that starts with an underscore, and read one
    with dollar signs as a formula.
    """
    handles = {}
    for artist in (*ax.containers, *ax.lines, *ax.collections):
        if (label := artist.get_label()) and not _UNLABELLED.fullmatch(label):
            handles[label if label == WARNED else id(artist)] = artist
    artists = sorted(handles.values(), key=lambda artist: artist.get_label() == WARNED)
    legend = ax.legend(artists, ["-"] * len(artists), frameon=False, **options)
    legend.get_title().set(parse_math=False)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), parse_math=False)


def dodge(position: int, count: int, width: float = 0.6) -> float:
    """Offset one of several markers that share a place on an axis."""
    return (position - (count - 1) / 2) * min(width / count, 0.15)


class TitledDisplay:
    """A display of a result's table on one pair of axes, with hollow markers for warnings."""

    legend_title = ""  # for displays that were stored before they had one

    def __init__(
        self,
        *,
        table: pd.DataFrame,
        label: str = "Estimate",
        title: str = "",
        legend_title: str = "",
    ) -> None:
        self.table = table
        self.label = label
        self.title = title
        self.legend_title = legend_title

    def _finish(self, ax: Any, xlabel: str) -> Self:
        if self.table["warning"].any():
            ax.plot([], [], "o", color="grey", mfc="white", label=WARNED)
        ax.set_xlabel(xlabel)
        ax.set_ylabel(self.label, parse_math=False)
        draw_title(ax, self.title)
        draw_legend(ax, title=self.legend_title or None)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
