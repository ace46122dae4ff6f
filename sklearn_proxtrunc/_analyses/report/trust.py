"""The checks, the strength of the proxies, and each warning once."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._diagnostics.table import describe_figures
from ..._inference.estimation import concerns_of
from ..._utils.concerns import Concern, merge, write_paragraph
from ..._utils.typing import State
from ..._utils.validation import upper_first
from ..check_assumptions import run_check_assumptions
from .answers import Answer
from .brief import REFUSALS, TITLES, Brief, why_not
from .page import Part


def checks_part(brief: Brief, answers: Sequence[Answer]) -> Part:
    """List the estimator's checks, and any others on which a verdict rests."""
    try:
        result = run_check_assumptions(brief.request, brief.estimator, repeats_warnings=False)
    except REFUSALS as error:
        return Part("Assumptions", [why_not("The checks", error)])
    rows = [(upper_first(row["check"]), row) for row in result._checks]
    told = set(map(_identify, result._checks))
    for answer in answers:
        for row in [] if answer.trust is None else answer.trust._checks:
            if row["verdict"] != "passed" and _identify(row) not in told:
                told.add(_identify(row))
                whose = answer.name if row["group"] is None else f"group {row['group']}"
                rows.append((f"{upper_first(row['check'])}, for {whose}", row))
    if not rows:
        return Part("Assumptions", ["The data allow no check."])
    cells = [(name, row["verdict"], f"{row['finding']} {row['advice']}") for name, row in rows]
    table = pd.DataFrame(cells, columns=["Check", "Verdict", "What was found, and what to do"])
    return Part("Assumptions", table=table, notes=result._notes, style="prose")


def _identify(row: State) -> Hashable:
    """Tell a check from the same check of another group, or of another fit."""
    return row["check"], row.get("group"), np.nan_to_num(row["hazard_ratio"])


def strength_part(brief: Brief) -> Part:
    """Show the figures of `diagnostics_` that no other part has."""
    fitted = brief.fitted
    measured, _ = fitted.fit.diagnose()
    rows = describe_figures(measured)
    heading = "Strength of the proxies, and the weights"
    said = []
    if not fitted.problem.columns.has_proxies:
        heading = "The weights"
        said = ["The estimator uses no proxies."]
    notes = [] if brief.request.imputations is None else ["These are for the first imputation."]
    table = pd.DataFrame(rows, columns=["Figure", "Value", "Meaning"])
    table["Figure"] = [upper_first(name.replace("_", " ")) for name in table["Figure"]]
    return Part(heading, said, table, notes=notes, style="prose")


def rivals_concerns(answers: Sequence[Answer]) -> list[Concern]:
    """Return the troubles of the other methods on the page, which `robustness` does not raise."""
    concerns = []
    for answer in answers:
        series = {} if answer.trust is None else answer.trust._series
        for variant, title in TITLES.items():
            if variant in series:
                concerns += [one._replace(about=title) for one in concerns_of(series[variant])]
    return concerns


def warnings_part(concerns: Sequence[Concern]) -> Part:
    """Give each warning, which says what to do."""
    shared = [one._replace(message=one.finding or one.message) for one in concerns]
    paragraphs = [write_paragraph(alike) for alike in merge(shared)]
    return Part("Warnings", paragraphs or ["There are no other warnings."])
