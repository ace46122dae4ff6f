"""How far a correction for truncation can be trusted, in units of the estimate."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .._bridges.dispatch import holds_default_sieve, with_deeper_bend
from .._bridges.sieve import SieveBridgeRegressor
from .._core.fit import Problem
from .._diagnostics.assumptions import Assessment, stand_in_notes
from .._estimators.checked_fit import require_checks
from .._estimators.entry_cox import EntryCoxFit, EntryCoxProblem
from .._estimators.entry_variants import SplitEntryCoxProblem, with_entry_model
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import ProductLimitProblem, uncorrected
from .._estimators.unwrap import require_ours
from .._inference.analysis import AnyEstimand, pool, pool_tables, pose_targets, read_estimand
from .._inference.estimates import Estimates
from .._inference.estimation import concerns_of, estimate_quietly, raise_concerns
from .._inference.fitting import fit_each
from .._inference.request import Request, read_request
from .._inference.statistic import Statistic, Target
from .._utils.concerns import Kind, gathering, warns_once
from .._utils.parallel import RandomState
from .robustness_result import RobustnessResult, is_inflated, is_thin, reach_verdict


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
    - **flexible** has the default :class:`SieveBridgeRegressor`, if the bridge is another.
    - **deeper** has that sieve with a deeper bend, which has less bias and more noise.
    - **entry_adjusted** allows for the link between entry and the event that is left.
    - **entry_cox** is :class:`EntryCoxEstimator`, with all the columns that have a role as its
      covariates. It gives no hazard ratios and no standardised groups.
    - **entry_cox_split** joins it if the link with entry clearly changes over time. It has its own
      hazard ratios for each half of the events.
    - **product_limit** corrects for independent entry only. For a hazard ratio it is the usual Cox
      model.

    The **envelope** takes in the intervals of all but the last. It takes in product-limit's too,
    unless the columns clearly shrink a link between entry and the event, in a fit that is neither
    thin nor very noisy. It is cautious, but no guarantee. This analysis is the package's
    extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW, PL or the entry model, as for :func:`bootstrap`.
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
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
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
    (array([0.2, 0.4]), 0.36)
    """
    require_ours(estimator, "robustness")
    request = read_request(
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
    return run_robustness(request, estimator, estimand)


def run_robustness(request: Request, estimator: Any, estimand: AnyEstimand) -> RobustnessResult:
    """Do the work of `robustness`, for arguments that have been read."""
    request = read_estimand(request, estimand)
    series, judged, assessments, notes, failed = pool_tables(
        request, functools.partial(_analyse, estimator, estimand)
    )
    rows = [
        check.row() | {"group": group}
        for group, assessment in assessments.items()
        for check in assessment.checks
    ]
    is_favoured = any(assessment.is_favoured for assessment in assessments.values())
    verdict = reach_verdict(judged, rows, failed, is_favoured)

    doubt = _doubt(list(assessments.values()), judged["fitted"])
    enveloped = [name for name in series if name != "product_limit" or doubt]
    if "product_limit" in enveloped:
        notes.append(f"The envelope takes in product-limit's interval, as {doubt}.")
    notes += _unsteady_notes(series) + stand_in_notes(next(iter(assessments.values())).checks)
    return RobustnessResult(series, enveloped, rows, notes, verdict)


class _Found(NamedTuple):
    """The variants' estimates, and what the checks found."""

    series: dict[str, Estimates]
    judged: dict[str, Estimates]  # the same variants, with the intervals that decide the verdict
    assessments: dict[str | None, Assessment]
    notes: list[str]
    failed: list[str]  # the variants that the data did not allow

    @staticmethod
    def pool(by_table: Sequence["_Found"]) -> "_Found":
        """Pool the checks, and the variants that every table allows."""
        names = [name for name in by_table[0].series if all(name in one.series for one in by_table)]
        return _Found(
            series={name: pool([one.series[name] for one in by_table]) for name in names},
            judged={name: pool([one.judged[name] for one in by_table]) for name in names},
            assessments=pool([one.assessments for one in by_table]),
            notes=list(dict.fromkeys(note for one in by_table for note in one.notes)),
            failed=list(dict.fromkeys(name for one in by_table for name in one.failed)),
        )


def _analyse(estimator: Any, estimand: AnyEstimand, request: Request) -> _Found:
    (target,) = pose_targets(request, fit_each(request, estimator), estimand)
    if not target.fits[0].sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction whose "
            "robustness could be judged. Use PLEstimator, or an estimator with a bridge."
        )
    variants = _pose_variants(request, target)
    by_part = _estimate(request, variants)
    series = _combine(target, by_part)

    # The result reports the checks itself.
    for fitted, part in zip(target.fits, by_part["fitted"], strict=True):
        raise_concerns(fitted, [one for one in concerns_of(part) if one.kind != Kind.CHECK])

    # The verdict must not hang on `refit`, so it comes from one fit wherever that is possible.
    judged = series
    has_influence = not any(one.why_no_influence() for one in variants.statistics["fitted"])
    if series["fitted"].n_refits and has_influence:
        with gathering():
            judged = _combine(target, _estimate(request.with_refit(False), variants))
    return _Found(series, judged, variants.assessments, variants.notes, variants.failed)


class _Variants(NamedTuple):
    """Each variant's statistics, which the target combines, and what the checks found."""

    statistics: dict[str, list[Statistic]]
    assessments: dict[str | None, Assessment]  # by group
    notes: list[str]
    failed: list[str]  # the variants that the data did not allow


def _pose_variants(request: Request, target: Target) -> _Variants:
    """Fit the variants that apply, and run the checks."""
    plain = target.solve(request)
    problem = target.fits[0].problem
    checked = [require_checks(statistic.fit_to_check()) for statistic in plain]
    variants = _Variants({"fitted": plain}, {}, [], [])

    def attempt(name: str, pose: Callable[[Problem], Problem]) -> None:
        def refit(fitted: NamedFit) -> NamedFit:
            variant = replace(fitted.with_variant(name, pose), is_reported=False)
            if variant.problem.has_bridge:
                return variant
            # The bridge's checks say nothing of this variant, and its own would decide nothing. So
            # it takes product-limit's, which are never run.
            return replace(variant, checked=uncorrected(fitted).fit)

        try:
            variants.statistics[name] = target.with_fits(refit).solve(request)
        except ValueError as error:
            variants.failed.append(name)
            variants.notes.append(f"The variant {name!r} could not be fitted. {error}")

    if problem.has_bridge and problem.columns.width:
        if not holds_default_sieve(problem.learner):
            attempt("flexible", lambda own: own.with_learner(SieveBridgeRegressor()))
        attempt("deeper", lambda own: own.with_learner(with_deeper_bend(own.learner)))

    adjusted = [one.entry_adjusted(request, fit) for one, fit in zip(plain, checked, strict=True)]
    if None not in adjusted:
        variants.statistics["entry_adjusted"] = [one for one in adjusted if one is not None]
    is_answered = all(one.is_within_the_curve() for one in plain)
    if is_answered and not isinstance(problem, EntryCoxProblem):
        attempt("entry_cox", with_entry_model)
    entry_models = variants.statistics.get("entry_cox", plain)
    if is_answered and any(_link_changes(request, one.fitted) for one in entry_models):
        attempt("entry_cox_split", lambda own: with_entry_model(own, SplitEntryCoxProblem))
    if not problem.is_product_limit:
        attempt("product_limit", lambda own: ProductLimitProblem(own.sample))

    for fitted, statistic, fit in zip(target.fits, plain, checked, strict=True):
        clusters = fitted.clusters(request.design)
        cause = statistic.question.cause
        if fit is statistic.fitted.fit:
            # The checks are of the group as it was fitted, before any standardising.
            assessment = require_checks(fitted.fit).assess(clusters, cause)
        else:
            assessment = _for_usual_model(fit.assess(clusters, cause))
        variants.assessments[fitted.labels.get("group")] = assessment
    return variants


def _link_changes(request: Request, fitted: NamedFit) -> bool:
    """Say whether a fit is an entry model whose proportionality the data contradict."""
    fit = fitted.fit
    return isinstance(fit, EntryCoxFit) and fit.link_changes(fitted.clusters(request.design))


def _for_usual_model(assessment: Assessment) -> Assessment:
    """Keep the checks that bear on the usual Cox model, which has no bridge and no weights."""
    kept = [check for check in assessment.checks if check.name in ("entry", "onset")]
    return assessment._replace(checks=kept)


def _estimate(request: Request, variants: _Variants) -> dict[str, list[Estimates]]:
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
    if is_thin(concerns):
        return "the correction rests on too few subjects"
    if is_inflated(concerns):
        return "the correction is mostly noise"
    return next((assessment.doubt for assessment in assessments if assessment.doubt), None)


def _unsteady_notes(series: Mapping[str, Estimates]) -> list[str]:
    """Tell of the variants' own troubles."""
    notes = []
    thin = [name for name, one in series.items() if is_thin(concerns_of(one))]
    for name in ("flexible", "deeper", "entry_cox", "entry_cox_split"):
        if name in thin and "fitted" not in thin:
            notes.append(f"The variant {name!r} is unsteady here, which can widen the envelope.")
    for name, one in series.items():
        if name != "fitted" and one.uncertainty.n_failed:
            notes.append(f"For the variant {name!r}, {one.uncertainty.n_failed} replicates failed.")
    return notes
