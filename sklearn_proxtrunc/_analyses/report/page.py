"""The parts of a report, and the one file of HTML that is made of them."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import pandas as pd

from ..._displays.canvas import require_matplotlib

# With no date and no random names, the same analysis gives the same file.
_STYLE = {"svg.hashsalt": "report", "svg.fonttype": "none"}
_MAX_UNBROKEN_ROWS = 20  # a longer table that was kept whole could leave most of a page empty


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
    listed: Sequence[str] = ()  # in a numbered list
    style: str = ""  # a class of the template's, such as a verdict

    @property
    def is_short(self) -> bool:
        """Whether it is a table or a figure that should be printed whole on one page."""
        if self.table is None:
            return self.picture is not None
        return len(self.table) <= _MAX_UNBROKEN_ROWS


def draw(plot: Callable[[Any], Any], description: str, height: float = 4.8) -> Picture:
    """Give a function some axes, and keep what it draws. No window opens, and no figure stays."""
    pyplot = require_matplotlib()
    drawing = io.BytesIO()
    with pyplot.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, so it does not matter which letters matplotlib's font has.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = pyplot.Figure(figsize=(7.5, height), layout="constrained")
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
        plot(ax)
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", description)


def render(subtitle: str, sections: Mapping[str, Sequence[Part]]) -> str:
    """Fill in the template, which escapes all that it is given."""
    import jinja2  # only a report needs it, so it does not slow the package's import

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(subtitle=subtitle, sections=sections)
