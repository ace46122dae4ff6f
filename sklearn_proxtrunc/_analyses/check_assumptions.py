"""Asking whether the data contradict an estimator's assumptions."""

from typing import Any

from numpy.typing import ArrayLike

from .._diagnostics.assumptions import Assessment, stand_in_notes
from .._diagnostics.check import Check
from .._diagnostics.pooled_checks import pool_assessments
from .._diagnostics.statistics import MAX_TESTED_ROWS
from .._engine.estimation import raise_concerns
from .._engine.fitting import fit_everyone
from .._engine.pooling import for_each_table
from .._engine.request import Request
from .._engine.uncertainty import describe_imputations
from .._engine.unwrap import require_ours
from .._estimators.judged_fit import JudgedFit
from .._results.assumptions import AssumptionResult
from .._utils.concerns import AssumptionWarning
from .._utils.warn import warns_once

_CAVEAT = (
    "Passing proves nothing: these checks see only some failures, and miss most in a small "
    "cohort. None can show how people fare before entry; `sensitivity` explores that."
)


@warns_once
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

    - **Onset:** the hazard just after entry must be like the hazard later on.
    - **Entry:** once the columns have done their work, entering later must not predict the event.
    - **Form:** the bridge must leave no curved effect that matters to the estimate. Your own
      learner or basis, or a Cox bridge, must not differ clearly from the sieve and fit worse.
    - **Censoring:** on the clock that the weights use, censoring must not depend on entry.

    PQB, IPQW and PEB run the same checks before their first estimate, and raise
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
    request = Request(X, y, sample_weight, clusters, strata)

    def analyse(request: Request) -> tuple[Assessment, str, list[str]]:
        labelled = fit_everyone(request, estimator)
        judged = labelled.judged
        assessment = judged.assess(request.design.clusters)
        raise_concerns(request, [labelled], [judged.fit_concerns])
        cohort = judged.sample.cohort
        subject = (
            f"{labelled.labels['estimator']} on {len(cohort):,} subjects with "
            f"{cohort.event.sum():,} events{request.design.describe()}"
        )
        return assessment, subject, _notes(judged, assessment.checks)

    assessments, (subject, *_), (notes, *_) = zip(*for_each_table(request, analyse), strict=True)
    assessment = pool_assessments(assessments)
    checks = assessment.checks
    verdicts = [check.verdict for check in checks]
    tally = f"{verdicts.count('flagged')} of {len(checks)} checks flagged"
    if "inconclusive" in verdicts:
        tally += f", and {verdicts.count('inconclusive')} inconclusive"
    heading = f"{subject}{describe_imputations(len(assessments))}: {tally}."
    stages = [{"stage": name, **found.figures()} for name, found in assessment.entry_stages.items()]
    rows = [check.row() for check in checks]
    return AssumptionResult(heading, rows, stages, notes)


def _notes(judged: JudgedFit, checks: list[Check]) -> list[str]:
    """Say what else bears on the assumptions, and what the checks left out."""
    sample = judged.sample
    notes = [
        concern.message for concern in judged.fit_concerns if concern.category is AssumptionWarning
    ]
    form_was_tested = any(check.name == "form" for check in checks)
    if judged.problem.columns.width and not form_was_tested:
        notes.append(
            "Form: not tested, as the bridge already holds every bend that the check would try. "
            "`score` compares bridges."
        )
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
