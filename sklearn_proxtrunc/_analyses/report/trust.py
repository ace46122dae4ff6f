"""The checks, the strength of the proxies, and the warnings in order of their weight."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._diagnostics.table import describe_figures
from ..._utils.concerns import AssumptionWarning, Concern, Kind, gathering
from ..._utils.typing import State
from ..._utils.validation import join_words, upper_first
from ..check_assumptions import run_check_assumptions
from .answers import Answer
from .brief import REFUSALS, Brief, Caution
from .page import Part
from .wording import in_words

# The kinds of warning, by how far they could move the answer. Any other only bears on an interval.
_WEIGHTS = {
    "It could bias the answer": (
        *("censored causes", "split rows", "collapse", "short follow-up", "censoring weights"),
        *(Kind.CHECK, "weak proxies", Kind.RESIDUAL_PROXY, "missing code", "blind imputer"),
        *(Kind.LOSS_BEFORE_ENTRY, Kind.PREDICTIONS_DIFFER, "imbalance", "ties", "floor"),
        *("subgroup enters late", "subgroup leaves early", "late entrants", "cap"),
        *("imputed without groups", "mostly missing", "strata as baselines"),
    ),
    "It makes the answer unsteady": (
        *("few left", "no convergence", "Cox bridge", "runaway", "early risk sets"),
        *("few subjects", "thin spline"),
    ),
    "It concerns a few subjects' labels": (
        *("lookalikes", "lookalike categories", "stray label", "lone category", "idle strata"),
    ),
}
# These are all signs of one trouble, and so make one warning.
_OF_FEW_SUBJECTS = (
    *("above 1", "one subject", "one survivor", Kind.INFLATED, "rising", "very late entry"),
    *("heavy tails", "impossible mean"),
)
_OF_INTERVALS = "It bears on an interval"
_ORDER = [*list(_WEIGHTS)[:2], _OF_INTERVALS, list(_WEIGHTS)[2]]
_TOLD_ELSEWHERE = ("no follow-up",)  # in the table of subjects
_FIGURES = {"n_capped": "Capped", "max_weight_share": "Heaviest subject"}
_MAX_FINDINGS = 3  # of one kind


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
        name = upper_first(row["check"]) + (f", for {whose}" if whose else "")
        cells.append((name, row["verdict"], brief.words.plain(row["finding"])))
        brief.record.checks[row["kind"]] = None
        if row["flagged"]:
            _note_flag(brief, row, whose)
    table = pd.DataFrame(cells, columns=["Check", "Verdict", "What was found"])
    note = "A pass proves nothing, and no check sees the time before entry."
    return Part("Assumptions", table=table, notes=[note], style="prose")


def _identify(row: State) -> Hashable:
    """Tell a check from the same check of another group, or of another fit."""
    return row["check"], row.get("group"), np.nan_to_num(row["hazard_ratio"])


def _note_flag(brief: Brief, row: State, whose: str) -> None:
    """Count a flagged check among the warnings, although its estimator may not raise it."""
    _, _, of_cause = row["check"].partition(" ")
    message = f"For the {of_cause.strip('()')}: {row['finding']}" if of_cause else row["finding"]
    concern = Concern(AssumptionWarning, message, Kind.CHECK, row["check"])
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


def list_warnings(brief: Brief) -> list[str]:
    """Write each kind of trouble once, with where it applies. The weightiest come first.

    One that touches only another method cannot move the answer, and so comes last.
    """
    by_kind: dict[tuple[str, str], list[Caution]] = {}
    for caution in brief.record.cautions:
        concern = caution.concern
        if concern.kind not in _TOLD_ELSEWHERE:
            check = concern.subject.split()[0] if concern.kind == Kind.CHECK else ""
            kind = "few subjects" if concern.kind in _OF_FEW_SUBJECTS else concern.kind
            by_kind.setdefault((kind, check), []).append(caution)

    def rank(key: tuple[str, str]) -> tuple[bool, int, int]:
        is_own = any(one.method == brief.name for one in by_kind[key])
        return not is_own, *_weigh(key[0])

    ranked = sorted(by_kind, key=rank)
    return [_write_warning(brief, by_kind[key], _ORDER[_weigh(key[0])[0]]) for key in ranked]


def _weigh(kind: str) -> tuple[int, int]:
    for effect, kinds in _WEIGHTS.items():
        if kind in kinds:
            return _ORDER.index(effect), kinds.index(kind)
    return _ORDER.index(_OF_INTERVALS), 0


def _write_warning(brief: Brief, cautions: list[Caution], effect: str) -> str:
    """Give the figures of the user's own estimator and of everyone, if it touches those."""
    cautions = sorted(cautions, key=lambda one: (one.method != brief.name, one.group != ""))
    by_subject: dict[tuple[str, str], Concern] = {}
    for caution in cautions:
        by_subject.setdefault((caution.concern.kind, caution.concern.subject), caution.concern)
    findings = [brief.words.finding(one.finding or one.message) for one in by_subject.values()]

    places = []
    for method in dict.fromkeys(one.method for one in cautions):
        groups = dict.fromkeys(one.group or "everyone" for one in cautions if one.method == method)
        places.append(f"{method}, for {join_words(list(groups))}")
    parts = [] if any(not one.part for one in cautions) else [one.part for one in cautions]
    within = f" It touches: {'; '.join(dict.fromkeys(parts))}." if parts else ""
    found = " ".join(list(dict.fromkeys(findings))[:_MAX_FINDINGS])
    return f"{found} {effect}. It applies to: {'; '.join(places)}.{within}"
