"""How far a correction for truncation can be trusted, in units of the estimate."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .._diagnostics.assumptions import Assessment, stand_in_notes
from .._diagnostics.pooled_checks import pool_assessments
from .._engine.estimates import Estimates
from .._engine.estimation import concerns_of, estimate_quietly, raise_concerns
from .._engine.pooling import for_each_table, pool
from .._engine.request import Request
from .._engine.unwrap import require_ours
from .._estimands.column_estimands import AnyEstimand
from .._results.robustness import RobustnessResult
from .._results.verdict import is_inflated, is_thin, judge
from .._targets.posing import pose_targets, read_estimand
from .._targets.target import Target
from .._targets.variants import Variants, pose_variants
from .._utils.parallel import RandomState
from .._utils.warn import gathering, warns_once


@warns_once
def robustness(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> RobustnessResult:
    """Set an estimate beside what it would be if the checks' findings were real.

    - **fitted** is the estimator as given.
    - **flexible** has the default :class:`SieveBridgeRegressor` as its bridge.
    - **deeper** has that sieve with a deeper bend, which has less bias and more noise.
    - **entry_adjusted** allows for the link between entry and the event that is left.
    - **product_limit** corrects for independent entry only. For a hazard ratio it is the usual Cox
      model.

    The **envelope** takes in the intervals of the first four. It takes in product-limit's too if
    nothing shows that the correction is better than none: if the columns do not shrink a link
    between entry and the event, or the fit is thin or very noisy. It is cautious, but no
    guarantee. This analysis is the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW or PL, as for :func:`bootstrap`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, which may be a :class:`HazardRatio` or a :class:`Difference`.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result says which.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    RobustnessResult
        The variants, their envelope and a verdict. It reports the checks, and so they raise no
        warning.

    See Also
    --------
    check_assumptions : Every check, in full.
    sensitivity : For what no check can see.

    Examples
    --------
    In this simulated cohort the proxies miss a second factor. The fitted interval misses the
    truth, and the envelope does not.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, scenario="two_factors", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = pt.SurvivalProbability(1)
    >>> result = pt.robustness(peb, cohort.X, cohort.y, at)
    >>> result.verdict
    'contradicted'
    >>> result.envelope().round(1), round(cohort.truth(at), 2)
    (array([0.3, 0.4]), 0.36)
    """
    require_ours(estimator, "robustness")
    request = Request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    by_table = for_each_table(request, functools.partial(_analyse, estimator, estimand))
    failed = list(dict.fromkeys(name for found in by_table for name in found.failed))
    names = [name for name in by_table[0].series if all(name in one.series for one in by_table)]
    series = {name: pool([found.series[name] for found in by_table]) for name in names}
    judged = {name: pool([found.judged[name] for found in by_table]) for name in names}

    assessments = {
        group: pool_assessments([found.assessments[group] for found in by_table])
        for group in by_table[0].assessments
    }
    rows = [
        check.row() | {"group": group}
        for group, assessment in assessments.items()
        for check in assessment.checks
    ]
    verdict = judge(judged, rows, failed)

    notes = list(dict.fromkeys(note for found in by_table for note in found.notes))
    doubt = _doubt(list(assessments.values()), judged["fitted"])
    enveloped = [name for name in series if name != "product_limit" or doubt]
    if "product_limit" in enveloped:
        notes.append(f"The envelope takes in product-limit's interval, as {doubt}.")
    notes += _unsteady_notes(series) + stand_in_notes(next(iter(assessments.values())).checks)
    return RobustnessResult(series, request.random_weights, enveloped, rows, notes, verdict)


class _Found(NamedTuple):
    """What one table shows."""

    series: dict[str, Estimates]
    judged: dict[str, Estimates]  # the same variants, with the intervals that decide the verdict
    assessments: dict[str | None, Assessment]
    notes: list[str]
    failed: list[str]


def _analyse(estimator: Any, estimand: AnyEstimand, request: Request) -> _Found:
    read_estimand(request, estimand)
    (target,) = pose_targets(request, estimator, estimand)
    if not target.parts[0].labelled.sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction whose "
            "robustness could be judged. Use PLEstimator, or an estimator with a bridge."
        )
    variants = pose_variants(request, target)
    by_part = _estimate(request, variants)
    series = _combine(target, by_part)

    checks = [check for assessment in variants.assessments.values() for check in assessment.checks]
    reported = {concern for check in checks for concern in check.concerns}
    unreported = [
        [concern for concern in concerns_of(part) if concern not in reported]
        for part in by_part["fitted"]
    ]
    raise_concerns(request, [part.labelled for part in target.parts], unreported)

    # The verdict must not hang on `refit`, so it comes from one fit wherever that is possible.
    judged = series
    has_influence = not any(one.why_no_influence() for one in variants.statistics["fitted"])
    if series["fitted"].n_refits and has_influence:
        with gathering():
            judged = _combine(target, _estimate(request.with_refit(False), variants))
    return _Found(series, judged, variants.assessments, variants.notes, variants.failed)


def _estimate(request: Request, variants: Variants) -> dict[str, list[Estimates]]:
    """Estimate all the variants' statistics under the same random weights."""
    statistics = [statistic for own in variants.statistics.values() for statistic in own]
    remaining = iter(estimate_quietly(request, statistics))
    return {name: [next(remaining) for _ in own] for name, own in variants.statistics.items()}


def _combine(target: Target, by_part: Mapping[str, list[Estimates]]) -> dict[str, Estimates]:
    series = {"fitted": target.combine(by_part["fitted"])}
    # A variant's troubles are no fault of the user's estimator, so they raise no warning.
    with gathering():
        return series | {
            name: target.combine(parts) for name, parts in by_part.items() if name != "fitted"
        }


def _doubt(assessments: list[Assessment], fitted: Estimates) -> str | None:
    """Say why nothing shows that the correction is better than none, if that is so."""
    concerns = concerns_of(fitted)
    if any(assessment.link_remains for assessment in assessments):
        return "the columns do not clearly shrink the link between entry and the event"
    if is_thin(concerns):
        return "the correction rests on too few subjects"
    if is_inflated(concerns):
        return "the correction is mostly noise"
    return None


def _unsteady_notes(series: Mapping[str, Estimates]) -> list[str]:
    """Tell of the variants' own troubles."""
    notes = []
    thin = [name for name, one in series.items() if is_thin(concerns_of(one))]
    for name in ("flexible", "deeper"):
        if name in thin and "fitted" not in thin:
            notes.append(f"The {name} variant rests on a few subjects, which widens the envelope.")
    for name, one in series.items():
        if name != "fitted" and one.uncertainty.n_failed:
            notes.append(f"For the variant {name!r}, {one.uncertainty.n_failed} replicates failed.")
    return notes
