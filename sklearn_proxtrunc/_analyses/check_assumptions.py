"""Asking whether the data contradict an estimator's assumptions."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from .._diagnostics.assumptions import Assessment, stand_in_notes
from .._diagnostics.check import Check
from .._diagnostics.score_tests import MAX_TESTED_ROWS
from .._displays.forest import AssumptionDisplay
from .._displays.tables import JournalTable, label_columns, wrap, write_intervals, write_pvalue
from .._estimators.checked_fit import CheckedFit, require_checks
from .._estimators.fitted import NamedFit
from .._estimators.unwrap import require_ours
from .._inference.analysis import pool, pool_tables
from .._inference.estimation import raise_concerns
from .._inference.fitting import fit_each
from .._inference.request import Request, read_request
from .._inference.uncertainty import describe_imputations
from .._storage.stored import Stored
from .._utils.concerns import AssumptionWarning, warns_once
from .._utils.typing import Positions, State
from .._utils.validation import upper_first

_CAVEAT = "Passing proves nothing, and no check sees the time before entry: use `sensitivity` too."
_MIN_EVENTS_OF_CAUSE = 50  # a cause with fewer would only add checks that cannot decide


@warns_once
def check_assumptions(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
) -> "AssumptionResult":
    """Test whether the data contradict an estimator's assumptions.

    - **Onset:** the hazard just after entry must be like the hazard later on.
    - **Entry:** once the columns have done their work, entering later must not predict the event.
    - **Form:** the bridge must leave no curved effect that matters to the estimate. Your own
      learner or basis, or a Cox bridge, must not differ clearly from the sieve and fit worse.
    - **Censoring:** on the clock that the weights use, censoring must not depend on entry.
    - **Proportionality:** the entry model has this in place of the entry and form checks. The
      hazard ratio of entry must not change over time.

    With competing events, the hazard of each cause that has 50 events gets its own onset and entry
    checks. A check that could not have found trouble is inconclusive.

    PQB, IPQW, PEB and the entry model run the same checks before their first estimate, and raise
    :class:`AssumptionWarning`. This function reports them instead. The checks are this
    package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`; a copy is fitted.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    strata : str or array-like of shape (n_samples,), default=None
        They serve only to tell apart clusters whose labels start anew in each stratum.

    Returns
    -------
    AssumptionResult
        It prints what was found and what to try, and has a table and a figure.

    See Also
    --------
    robustness : What the findings are worth, in units of an estimate.
    sensitivity : For what no check can see.

    Examples
    --------
    In this simulated cohort, entering later raises the hazard. Print the result to read the
    advice.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, scenario="entry_affects_event", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> checks = pt.check_assumptions(peb, cohort.X, cohort.y)
    >>> checks.summary()[["check", "hazard_ratio", "verdict"]].round(1)
           check  hazard_ratio  verdict
    0      entry           1.2  flagged
    1       form           1.0   passed
    2  censoring           1.0   passed
    3      onset           1.0   passed
    """
    require_ours(estimator, "check_assumptions")
    return run_check_assumptions(read_request(X, y, sample_weight, clusters, strata), estimator)


def run_check_assumptions(
    request: Request, estimator: Any, *, repeats_warnings: bool = True
) -> "AssumptionResult":
    """Do the work of `check_assumptions`, for arguments that have been read."""

    def analyse(table: Request) -> _Checked:
        (fitted,) = fit_each(table, estimator)
        fit = require_checks(fitted.fit)
        assessment = fit.assess(table.design.clusters)
        of_causes, notes = _check_causes(fit, table.design.clusters)
        assessment = assessment._replace(checks=assessment.checks + of_causes)
        raise_concerns(fitted, fitted.concerns)
        cohort = fitted.sample.cohort
        subject = (
            f"{fitted.labels['estimator']} on {len(cohort):,} subjects with "
            f"{cohort.event.sum():,} events{table.design.describe()}"
        )
        if repeats_warnings:
            notes += [one.message for one in fitted.concerns if one.category is AssumptionWarning]
        return _Checked(assessment, subject, notes + _notes(fitted, assessment.checks))

    assessment, subject, notes = pool_tables(request, analyse)
    checks = assessment.checks
    verdicts = [check.verdict for check in checks]
    tally = f"{verdicts.count('flagged')} of {len(checks)} checks flagged"
    if "inconclusive" in verdicts:
        tally += f", and {verdicts.count('inconclusive')} inconclusive"
    heading = f"{tally}: {subject}."
    stages = [{"stage": name, **found.figures()} for name, found in assessment.entry_stages.items()]
    rows = [check.row() for check in checks]
    return AssumptionResult(heading, rows, stages, notes)


class _Checked(NamedTuple):
    """What the checks found, and the words that go around it."""

    assessment: Assessment
    subject: str
    notes: list[str]

    @staticmethod
    def pool(by_table: Sequence["_Checked"]) -> "_Checked":
        """Pool the checks, and keep the first table's words."""
        _, subject, notes = by_table[0]
        assessment = pool([checked.assessment for checked in by_table])
        return _Checked(assessment, subject + describe_imputations(len(by_table)), notes)


def _check_causes(fit: CheckedFit, clusters: Positions | None) -> tuple[list[Check], list[str]]:
    """Check the hazard of each common cause, or else say why the causes cannot be read."""
    sample = fit.sample
    if sample.enrolled.causes is None:
        return [], []
    try:
        counts = {cause: sample.has_cause(cause).sum() for cause in sample.causes.labels}
    except ValueError as error:
        return [], [f"The causes were not checked. {error}"]
    checks = []
    for cause in sorted(counts, key=str):
        if counts[cause] >= _MIN_EVENTS_OF_CAUSE:
            checks += fit.cause_checks(clusters, cause)
    return checks, []


def _notes(fitted: NamedFit, checks: list[Check]) -> list[str]:
    """Say what the checks left out."""
    sample = fitted.sample
    notes = []
    form_was_tested = any(check.name == "form" for check in checks)
    if fitted.problem.has_bridge and fitted.problem.columns.width and not form_was_tested:
        notes.append("Form: not tested, as the bridge holds every bend that the check tries.")
    notes += stand_in_notes(checks)
    if not sample.truncated:
        notes.append(
            "This estimator ignores delayed entry, so it is biased whatever the checks say."
        )
    if len(sample.cohort) > MAX_TESTED_ROWS:
        notes.append(
            f"The checks used {MAX_TESTED_ROWS:,} subjects, spread evenly over the entry times."
        )
    return [*notes, _CAVEAT]


def describe_checks(rows: list[State]) -> list[str]:
    """Write a paragraph for each check. The onset comes first, as it can fool the others."""
    paragraphs = []
    for row in sorted(rows, key=lambda row: row["kind"] != "onset"):
        verdict = "FLAGGED" if row["flagged"] else row["verdict"]
        where = f" in group {row['group']!r}" if row.get("group") is not None else ""
        text = f"{upper_first(row['check'])}{where}: {verdict}. {row['finding']} {row['advice']}"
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
        table = pd.DataFrame(self._checks, columns=columns)
        return table.astype({"flagged": bool, "pvalue": float})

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
        return "\n".join(wrap(paragraph, hanging=True) for paragraph in self._paragraphs())

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in self._paragraphs())
