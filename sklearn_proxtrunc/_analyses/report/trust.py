"""The checks, the strength of the proxies, and each warning once."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ..._diagnostics.table import describe_figures
from ..._inference.estimation import concerns_of
from ..._utils.concerns import NUMBER, Cause, Concern
from ..._utils.validation import preview, upper_first
from ..check_assumptions import run_check_assumptions
from .answers import Answer
from .job import REFUSALS, Job, why_not
from .page import Part

_TELLING_LENGTH = 80  # this much of a message, less its figures, tells it from the others


def checks_part(job: Job, answers: Sequence[Answer]) -> Part:
    """List the estimator's checks, and any others on which a verdict rests."""
    try:
        result = run_check_assumptions(job.request, job.estimator)
    except REFUSALS as error:
        return Part("Assumptions", [why_not("The checks", error)])
    rows = [(upper_first(row["check"]), row) for row in result._checks]
    told = {row["finding"] for row in result._checks}
    for answer in answers:
        for row in [] if answer.trust is None else answer.trust._checks:
            if row["verdict"] != "passed" and row["finding"] not in told:
                told.add(row["finding"])
                whose = answer.name if row["group"] is None else f"group {row['group']}"
                rows.append((f"{upper_first(row['check'])}, for {whose}", row))
    if not rows:
        return Part("Assumptions", ["The data allow no check."])
    cells = [(name, row["verdict"], f"{row['finding']} {row['advice']}") for name, row in rows]
    table = pd.DataFrame(cells, columns=["Check", "Verdict", "What was found, and what to do"])
    # The fit's own warnings have a part of their own.
    warnings = {concern.message for concern in job.fitted.concerns}
    notes = [note for note in result._notes if note not in warnings]
    return Part("Assumptions", table=table, notes=notes, style="prose")


def strength_part(job: Job) -> Part:
    """Show the figures of `diagnostics_` that no other part has."""
    fitted = job.fitted
    measured, _ = fitted.fit.diagnose()
    rows = describe_figures(measured)
    heading = "Strength of the proxies, and the weights"
    said = []
    if not fitted.problem.columns.has_proxies:
        heading = "The weights"
        said = ["The estimator uses no proxies."]
    notes = [] if job.request.imputations is None else ["These are for the first imputation."]
    table = pd.DataFrame(rows, columns=["Figure", "Value", "Meaning"])
    table["Figure"] = [upper_first(name.replace("_", " ")) for name in table["Figure"]]
    return Part(heading, said, table, notes=notes, style="prose")


def rivals_concerns(answers: Sequence[Answer]) -> list[Concern]:
    """Return the troubles of the other methods on the page, which `robustness` does not raise."""
    concerns = []
    for answer in answers:
        series = {} if answer.trust is None else answer.trust._series
        for variant, title in {"product_limit": "Usual method", "entry_cox": "Entry model"}.items():
            if variant in series:
                concerns += [one._replace(about=title) for one in concerns_of(series[variant])]
    return concerns


def each_once(concerns: Iterable[Concern]) -> list[Concern]:
    """Keep the first report of each trouble, and name any other groups in which it arose."""
    troubles: dict[tuple[Any, ...], list[Concern]] = {}
    for concern in concerns:
        # The whole cohort's checks have their own table.
        if concern.cause != Cause.CHECK or concern.group is not None:
            wording = NUMBER.sub("#", concern.message)[:_TELLING_LENGTH]
            troubles.setdefault((concern.category, concern.trouble or wording), []).append(concern)
    kept = []
    for first, *others in troubles.values():
        groups = dict.fromkeys(one.group for one in others if one.group not in (None, first.group))
        also = f" It also arose in the groups {preview(list(groups), 12)}." if groups else ""
        kept.append(first._replace(message=first.message + also))
    return kept


def warnings_part(concerns: Sequence[Concern]) -> Part:
    """Give each warning, which says what to do."""
    paragraphs = [
        f"{concern.about}: {concern.message}" if concern.about else concern.message
        for concern in concerns
    ]
    return Part("Warnings", paragraphs or ["There are no other warnings."])
