"""Asking whether the data contradict an estimator's assumptions."""

import html
import textwrap
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._diagnostics.statistics import MAX_TESTED_ROWS
from .._displays.assumptions import AssumptionDisplay
from .._utils.concerns import AssumptionWarning, warn
from .._utils.stored import Stored
from .._utils.typing import State
from .members import fit_one, read_data

_WIDTH = 88  # of the printed paragraphs
_CAVEAT = (
    "Passing proves nothing: these checks see only some failures, and miss most in a small "
    "cohort. None can show how people fare before entry; `sensitivity` explores that."
)


class AssumptionResult(Stored):
    """What the checks found, in words and figures; :func:`check_assumptions` makes it."""

    def __init__(
        self, heading: str, checks: list[State], stages: list[State], notes: list[str]
    ) -> None:
        self._heading, self._checks, self._stages, self._notes = heading, checks, stages, notes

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


def check_assumptions(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
) -> AssumptionResult:
    """Test whether the data contradict an estimator's assumptions.

    - **Entry:** once the columns have done their work, entering later must not predict the event.
    - **Form:** a swept bridge must leave no curved effect of its columns unexplained.
    - **Censoring:** on the clock that the weights use, censoring must not depend on entry.

    PQB, IPQW and PEB run the same checks before their first estimate, and raise
    :class:`AssumptionWarning`. This function reports them instead. The checks are this
    package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`; a copy is fitted.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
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
    sensitivity : For what no check can see.

    Examples
    --------
    In this simulated cohort, entering later raises the hazard. Print the result to read the
    advice.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, scenario="entry_affects_event", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> checks = pt.check_assumptions(peb, cohort.X, cohort.y)
    >>> checks.summary()[["check", "hazard_ratio", "flagged"]].round(2)
           check  hazard_ratio  flagged
    0      entry          1.16     True
    1       form          1.01    False
    2  censoring          0.99    False
    """
    data = read_data(X, y, sample_weight, clusters, strata)
    member = fit_one(estimator, data)
    analysis, sample = member.analysis, member.analysis.fit.sample
    checks = analysis.checks(data.design.clusters)
    warn(data.concerns + analysis.fit_concerns)

    rows = [
        {
            "check": c.name,
            **c.finding.figures(),
            "flagged": c.flagged,
            "finding": c.found,
            "advice": c.advice,
        }
        for c in checks
    ]
    stages = analysis.entry_before_adjustment(data.design.clusters)
    columns = analysis.fit.problem.columns
    last = "With the proxies" if columns.event_proxies.values.shape[1] else "With the covariates"
    stages |= {last if stages else "Unadjusted": c.finding for c in checks if c.name == "entry"}
    n_flagged, size = sum(check.flagged for check in checks), len(sample.cohort)
    heading = (
        f"{member.labels['estimator']} on {size:,} subjects with {sample.cohort.event.sum():,} "
        f"events{data.design.describe()}: {n_flagged} of {len(checks)} checks flagged."
    )
    notes = [
        concern.message
        for concern in analysis.fit_concerns
        if concern.category is AssumptionWarning
    ]
    if columns.event_side.shape[1] and "form" not in (check.name for check in checks):
        notes.append(
            "Form: not tested. Either the bridge already holds every bend that the check would "
            "try, or its steps cannot be seen. `score` compares bridges."
        )
    if not sample.truncated:
        notes.append(
            "This estimator ignores delayed entry, so it is biased whatever the checks say."
        )
    if size > MAX_TESTED_ROWS:
        notes.append(
            f"The checks used {MAX_TESTED_ROWS:,} subjects, spread evenly over the entry times."
        )
    table = [{"stage": name, **finding.figures()} for name, finding in stages.items()]
    return AssumptionResult(heading, rows, table, [*notes, _CAVEAT])
