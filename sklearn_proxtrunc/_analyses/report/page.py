"""The parts of a report, and the one file of HTML that is made of them."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import pandas as pd

from ..._displays.canvas import require_matplotlib


class Picture(NamedTuple):
    """A figure that is ready to stand in the page."""

    source: str
    description: str


class Part(NamedTuple):
    """A heading, with any of what can stand under it, in this order."""

    heading: str
    paragraphs: Sequence[str] = ()
    table: pd.DataFrame | None = None
    picture: Picture | None = None
    notes: Sequence[str] = ()
    style: str = ""  # a class of the template's, such as a verdict


def draw(plot: Callable[[Any], Any], description: str, height: float = 4.8) -> Picture:
    """Give a function some axes, and keep what it draws. No window opens, and no figure stays."""
    pyplot = require_matplotlib()
    figure = pyplot.Figure(figsize=(7.5, height), layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    plot(ax)
    drawing = io.BytesIO()
    # With no date and no random names, the same analysis gives the same file.
    with pyplot.rc_context({"svg.hashsalt": "report", "svg.fonttype": "path"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", description)


def render(
    subtitle: str, sections: Mapping[str, Sequence[Part]], withhold: Callable[[object], str]
) -> str:
    """Fill in the template, which passes each text through `withhold`, and escapes it."""
    import jinja2  # only a report needs it, so it does not slow the package's import

    environment = jinja2.Environment(
        autoescape=True, finalize=withhold, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(subtitle=subtitle, sections=sections)
