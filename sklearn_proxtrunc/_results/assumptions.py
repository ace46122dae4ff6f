"""What `check_assumptions` returns."""

import html
from typing import Any

import pandas as pd

from .._displays.assumptions import AssumptionDisplay
from .._displays.journal import JournalTable, label_columns, write_intervals, write_pvalue
from .._displays.report import wrap
from .._storage.stored import Stored
from .._utils.typing import State


def describe_checks(rows: list[State]) -> list[str]:
    """Write a paragraph for each check. The onset comes first, as it can fool the others."""
    paragraphs = []
    for row in sorted(rows, key=lambda row: row["check"] != "onset"):
        verdict = "FLAGGED" if row["flagged"] else row["verdict"]
        where = f" in group {row['group']!r}" if row.get("group") is not None else ""
        text = f"{row['check'].capitalize()}{where}: {verdict}. {row['finding']} {row['advice']}"
        paragraphs.append(text.strip())
    return paragraphs


class AssumptionResult(Stored, JournalTable):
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
            of what was tested, or for the time just after entry against the rest. It is about 1
            if the assumption holds. ``verdict`` is ``"passed"``, ``"inconclusive"`` or
            ``"flagged"``, and ``flagged`` says whether it is the last. ``finding`` and ``advice``
            are text, and ``ran_on`` names the bridge that was tested. Where the form check compares
            a learner with the sieve, the ratio is that of their cumulative hazards, and it has no
            interval if the two agree.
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
            "verdict",
            "ran_on",
        ]
        # Results from release 0.3.0 and earlier do not say what each check ran on.
        rows = [{"ran_on": ""} | row for row in self._checks]
        return pd.DataFrame(rows, columns=columns).astype({"flagged": bool, "pvalue": float})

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

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        summary = self.summary()
        table = label_columns(summary)
        table["Hazard ratio (95% CI)"] = write_intervals(
            summary, "hazard_ratio", digits, ratios=True
        )
        return table.assign(p=summary["pvalue"].map(write_pvalue), Verdict=summary["verdict"])

    def _paragraphs(self) -> list[str]:
        return [self._heading, *describe_checks(self._checks), *self._notes]

    def __repr__(self) -> str:
        return "\n\n".join(map(wrap, self._paragraphs()))

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in self._paragraphs())
