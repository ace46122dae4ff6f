"""The checks, and the strength of the proxies."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._diagnostics.check import MAX_PVALUE, VAGUE_HAZARD_RATIO
from ..._diagnostics.table import describe_figures
from ..._displays.tables import write_pvalue
from ..._utils.concerns import AssumptionWarning, Concern, Kind, gathering
from ..._utils.typing import State
from ..._utils.validation import upper_first
from ..check_assumptions import run_check_assumptions
from .answers import Answer
from .brief import REFUSALS, Brief, Caution
from .page import Part
from .wording import in_words

_FIGURES = {"n_capped": "Capped", "max_weight_share": "Heaviest subject"}
_RULE = (
    f"A check is flagged if p is below {MAX_PVALUE:g} and its ratio is far enough from 1 to "
    "matter, so a 95% interval that just excludes 1 is not enough. Otherwise it is inconclusive "
    f"if its interval reaches {VAGUE_HAZARD_RATIO} or 1/{VAGUE_HAZARD_RATIO}, as a large effect is "
    "then possible, and passed if not. Where a row gives another reason, that decides. A pass "
    "proves nothing, and no check sees the time before entry."
)
_QUESTIONS = {
    "entry": "whether the time of entry still predicts the event",
    "form": "whether the bridge has the right shape",
    "censoring": "whether censoring depends on entry",
    "onset": "whether the hazard just after entry is unusual",
    "proportionality": "whether the effect of entry changes over time",
}


def checks_part(brief: Brief, answers: Sequence[Answer]) -> Part:
    """List the estimator's checks, and any others on which a verdict rests."""
    try:
        with gathering():
            result = run_check_assumptions(brief.request, brief.estimator, repeats_warnings=False)
    except REFUSALS as error:
        return Part("Assumptions", [brief.why_not("The checks", error)])
    rows = [("", row) for row in result._checks]
    told = set(map(_identify, result._checks))
    for answer in answers:
        for row in [] if answer.trust is None else answer.trust._checks:
            if row["verdict"] != "passed" and _identify(row) not in told:
                told.add(_identify(row))
                group = row["group"]
                rows.append(
                    (
                        answer.name if group is None else brief.words.group(answer.grouped, group),
                        row,
                    )
                )
    if not rows:
        return Part("Assumptions", ["The data allow no check."])

    cells = []
    for whose, row in rows:
        name = brief.words.plain(row["check"]) + (f", for “{whose}”" if whose else "")
        found = brief.words.plain(row["finding"])
        cells.append((name, row["verdict"], write_pvalue(row["pvalue"]), found))
        brief.record.checks[row["kind"]] = None
        if row["flagged"]:
            _note_flag(brief, row, whose)
    table = pd.DataFrame(cells, columns=["Check", "Verdict", "p", "What was found"])
    asked = [
        f"{kind} asks {_QUESTIONS[kind]}" for kind in brief.record.checks if kind in _QUESTIONS
    ]
    legend = upper_first("; ".join(asked)) + "."
    if any(row["check"] != row["kind"] for _, row in rows):
        legend += " For one cause, p allows for there being several."
    return Part("Assumptions", table=table, notes=[legend, _RULE], style="prose")


def _identify(row: State) -> Hashable:
    """Tell a check from the same check of another group, or of another fit."""
    return row["check"], row.get("group"), np.nan_to_num(row["hazard_ratio"])


def _note_flag(brief: Brief, row: State, whose: str) -> None:
    """Count a flagged check among the warnings, although its estimator may not raise it."""
    _, _, of_cause = row["check"].partition(" ")
    message = f"For the {of_cause.strip('()')}: {row['finding']}" if of_cause else row["finding"]
    size = abs(np.log(row["hazard_ratio"]))
    concern = Concern(AssumptionWarning, message, Kind.CHECK, row["check"], size=size)
    is_group = row.get("group") is not None
    caution = Caution(concern, "" if is_group else whose, brief.name, whose if is_group else "")
    brief.record.cautions.insert(0, caution)
    brief.record.advice.append(f"The {row['check']} check is flagged. {row['advice']}")


def strength_part(brief: Brief) -> Part:
    """Show the figures of `diagnostics_` that no other part has."""
    fitted = brief.fitted
    measured, _ = fitted.fit.diagnose()
    heading = "Strength of the proxies, and the weights"
    said = []
    if not fitted.problem.columns.has_proxies:
        heading = "The weights"
        said = ["The estimator uses no proxies."]
    notes = [] if brief.request.imputations is None else ["These are for the first imputation."]
    table = pd.DataFrame(describe_figures(measured), columns=["Figure", "Value", "Meaning"])
    table["Figure"] = [_FIGURES.get(name, upper_first(in_words(name))) for name in table["Figure"]]
    return Part(heading, said, table, notes=notes, style="prose")
