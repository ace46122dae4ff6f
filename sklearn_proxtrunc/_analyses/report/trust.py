"""The checks, the strength of the proxies, and each warning once."""

from collections.abc import Sequence

import pandas as pd

from ..._diagnostics.table import describe_figures
from ..._inference.estimation import concerns_of
from ..._utils.concerns import Concern, merge, write_paragraph
from ..._utils.validation import upper_first
from ..check_assumptions import run_check_assumptions
from .answers import Answer
from .job import REFUSALS, Job, why_not
from .page import Part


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


def warnings_part(concerns: Sequence[Concern]) -> Part:
    """Give each warning, which says what to do."""
    paragraphs = [write_paragraph(alike) for alike in merge(concerns)]
    return Part("Warnings", paragraphs or ["There are no other warnings."])
