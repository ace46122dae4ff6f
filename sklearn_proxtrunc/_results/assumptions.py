"""What `check_assumptions` returns."""

import html
import textwrap
from typing import Any

import pandas as pd

from .._displays.assumptions import AssumptionDisplay
from .._storage.stored import Stored
from .._utils.typing import State

_WIDTH = 88  # of the printed paragraphs


class AssumptionResult(Stored):
    """What the checks found, in words and figures; :func:`check_assumptions` makes it."""

    def __init__(
        self, heading: str, checks: list[State], stages: list[State], notes: list[str]
    ) -> None:
        self._heading = heading
        self._checks = checks
        self._stages = stages
        self._notes = notes

    def summary(self) -> pd.DataFrame:
        """Tabulate the checks that apply.

        Returns
        -------
        DataFrame
            One row for each ``check``. ``hazard_ratio``, with its 95% limits, is for one SD
            of what was tested, and is about 1 if the assumption holds. ``flagged`` says
            whether it is both significant and sizeable. ``finding`` and ``advice`` are text.
        """
        columns = [
            "check",
            "hazard_ratio",
            "ci_lower",
            "ci_upper",
            "pvalue",
            "flagged",
            "finding",
            "advice",
        ]
        return pd.DataFrame(self._checks, columns=columns).astype(
            {"flagged": bool, "pvalue": float}
        )

    def plot(self, ax: Any = None) -> AssumptionDisplay:
        """Draw the effect of entry on the event, before and after adjustment.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.

        Returns
        -------
        AssumptionDisplay
            With the numbers as ``table`` and the figure as ``figure_``.
        """
        if not self._stages:
            raise ValueError(
                "There is nothing to draw: the entry check needs events, and entry times that "
                "differ."
            )
        return AssumptionDisplay(table=pd.DataFrame(self._stages)).plot(ax)

    def _paragraphs(self) -> list[str]:
        verdicts = []
        for row in self._checks:
            verdict = (
                f"{row['check'].capitalize()}: {'FLAGGED' if row['flagged'] else 'not flagged'}."
            )
            verdicts.append(f"{verdict} {row['finding']} {row['advice']}".strip())
        return [self._heading, *verdicts, *self._notes]

    def __repr__(self) -> str:
        return "\n\n".join(textwrap.fill(paragraph, _WIDTH) for paragraph in self._paragraphs())

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in self._paragraphs())
