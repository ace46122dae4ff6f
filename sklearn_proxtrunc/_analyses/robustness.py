"""How far a correction for truncation can be trusted, in units of the estimate."""

from typing import Any

from numpy.typing import ArrayLike

from .._bridges.dispatch import holds_default_sieve
from .._diagnostics.assumptions import stand_in_notes
from .._diagnostics.form_check import with_sieve
from .._engine.estimates import Estimates
from .._engine.estimation import concerns_of, estimate_quietly, raise_concerns
from .._engine.fitting import fit_everyone
from .._engine.request import Request
from .._engine.statistic import CurveStatistic
from .._estimands.estimands import Estimand
from .._estimators.interface import JudgedFit, as_product_limit, entry_adjusted, fit_variant
from .._results.robustness import RobustnessResult
from .._utils.concerns import PositivityWarning
from .._utils.parallel import RandomState
from .._utils.typing import Positions
from .._utils.warn import warns_once


@warns_once
def robustness(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand,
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
    - **entry_adjusted** allows for the link between entry and the event that is left.
    - **product_limit** corrects for independent entry only.

    The **envelope** takes in the intervals of the first three. It takes in product-limit's too if
    nothing shows that the correction is better than none: if the columns do not shrink a link
    between entry and the event, or the fit rests on a few subjects. It is cautious, but no
    guarantee. This analysis is the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW or PL, as for :func:`bootstrap`.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate.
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
    question = request.question(estimand)
    fitted = fit_everyone(request, estimator)
    if not fitted.sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction whose "
            "robustness could be judged. Use PLEstimator, or an estimator with a bridge."
        )

    assessment = fitted.judged.assess(request.design.clusters)
    variants, notes = _variants(fitted.judged, request.design.clusters)
    statistics = [CurveStatistic(fitted.replaced_by(one), question) for one in variants.values()]
    series = dict(zip(variants, estimate_quietly(request, statistics), strict=True))

    checks = assessment.checks
    reported = {concern for check in checks for concern in check.concerns}
    own = [concern for concern in concerns_of(series["fitted"]) if concern not in reported]
    raise_concerns(request, [fitted], [own])

    doubt = None
    if assessment.link_remains:
        doubt = "the columns do not clearly shrink the link between entry and the event"
    elif any(concern.category is PositivityWarning for concern in own):
        doubt = "the correction rests on too few subjects"
    enveloped = [name for name in series if name != "product_limit" or doubt]
    if "product_limit" in enveloped:
        notes.append(f"The envelope takes in product-limit's interval, as {doubt}.")
    notes += _unsteady_notes(series) + stand_in_notes(checks)
    rows = [check.row() for check in checks]
    return RobustnessResult(series, request.random_weights, enveloped, rows, notes)


def _variants(
    fitted: JudgedFit, clusters: Positions | None
) -> tuple[dict[str, JudgedFit], list[str]]:
    """Fit the variants that apply, and say why the others do not."""
    problem = fitted.problem
    variants = {"fitted": fitted}
    notes = []

    if not problem.columns.width:
        notes.append("There is no flexible variant, as no column has a role.")
    elif holds_default_sieve(problem.learner):
        notes.append("There is no flexible variant, as the fitted bridge holds the sieve already.")
    elif (sieved := with_sieve(problem)) is None:
        notes.append("There is no flexible variant, as the sieve would have too many columns.")
    else:
        variants["flexible"] = fit_variant(sieved)

    if (adjusted := entry_adjusted(fitted, clusters)) is None:
        notes.append(
            "There is no entry-adjusted variant, as that takes events among people who entered at "
            "different times."
        )
    else:
        variants["entry_adjusted"] = adjusted

    if problem.is_product_limit:
        notes.append("Product-limit is the fitted estimator itself.")
    else:
        variants["product_limit"] = as_product_limit(fitted)
    return variants, notes


def _unsteady_notes(series: dict[str, Estimates]) -> list[str]:
    """Tell of a variant's own troubles, which are no fault of the user's estimator."""
    notes = []
    known = {concern.category for concern in concerns_of(series["fitted"])}
    if "flexible" in series and PositivityWarning not in known:
        raised = {concern.category for concern in concerns_of(series["flexible"])}
        if PositivityWarning in raised:
            notes.append("The flexible variant rests on a few subjects, which widens the envelope.")
    for name, one in series.items():
        if name != "fitted" and one.uncertainty.n_failed:
            notes.append(f"For the variant {name!r}, {one.uncertainty.n_failed} replicates failed.")
    return notes
