"""How an estimate moves if people fare differently before they enter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.outcome import read_numbers
from .._estimators.fitted import NamedFit
from .._estimators.unwrap import require_ours
from .._inference.analysis import (
    AnyEstimand,
    estimate_targets,
    pool_tables,
    pose_targets,
    read_estimand,
)
from .._inference.estimates import Estimates
from .._inference.fitting import fit_each
from .._inference.request import Request, read_request
from .._inference.statistic import Target
from .._utils.concerns import warns_once
from .._utils.parallel import RandomState
from .sensitivity_result import MAX_FACTOR, SensitivityResult


@warns_once
def sensitivity(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    factors: Sequence[float] = (0.5, 0.8, 1, 1.25, 2),
    by: Any = None,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> SensitivityResult:
    """Show how an estimate depends on what no data can show: how people fare before entry.

    One factor g expresses it. At g = 1 the result is the plain estimate, and at g = 0 it
    describes the cohort as observed, with no correction for truncation.

    - For PEB, PL and the entry model, those who have not yet entered have g times the hazard of
      like people in the study.
    - For PQB and IPQW, those who have already had the event have g times the reverse-time
      entry hazard of like survivors; that is, with g above 1 they would have entered later.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW, PL or the entry model, as for :func:`bootstrap`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate. A :class:`HazardRatio` needs an estimator with a bridge. For a
        :class:`Difference`, both groups get the factor.
    factors : sequence of float, default=(0.5, 0.8, 1, 1.25, 2)
        The values of g, each between 0 and 10.
    by : str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`.
    n_replicates : int, default=200
        The number of replicates.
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
    SensitivityResult
        With a table, a figure and the tipping point.

    See Also
    --------
    check_assumptions : For what the data can show.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> result = pt.sensitivity(peb, cohort.X, cohort.y, pt.SurvivalProbability(1))
    >>> result.summary()[["factor", "estimate"]].round(2)
       factor  estimate
    0    0.50      0.59
    1    0.80      0.49
    2    1.00      0.42
    3    1.25      0.35
    4    2.00      0.20

    The median would be 1 at this factor:

    >>> round(result.tipping_point(0.5), 2)
    0.78
    """
    given = read_numbers("factors", np.atleast_1d(factors)).astype(float).tolist()
    if not given:
        raise ValueError("`factors` is empty. Give at least one, such as (0.8, 1, 1.25).")
    if max(given) > MAX_FACTOR:
        raise ValueError(
            f"`factors` must lie between 0 and {MAX_FACTOR:g}; got {max(given):g}. Beyond that, "
            "the weights grow too large to compute, and the estimate means nothing."
        )
    require_ours(estimator, "sensitivity")
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        by=by,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    return run_sensitivity(request, estimator, estimand, list(dict.fromkeys(given)))


def run_sensitivity(
    request: Request, estimator: Any, estimand: AnyEstimand, factors: list[float]
) -> SensitivityResult:
    """Do the work of `sensitivity`, for arguments that have been read."""
    by = request.by
    request = read_estimand(request, estimand)
    # Each table's targets are kept, so that a tipping point can be found at any factor.
    kept: dict[str | None, list[Target]] = {}

    def analyse(table: Request) -> dict[str | None, list[Estimates]]:
        plain = {}
        for target in pose_targets(table, fit_each(table, estimator), estimand):
            _require_correction(target.fits[0])
            group = None if by is None else target.fits[0].labels["group"]
            plain[group] = target
            kept.setdefault(group, []).append(target)
        varied = [target.with_factor(factor) for target in plain.values() for factor in factors]
        series = iter(estimate_targets(table, varied))
        return {group: [next(series) for _ in factors] for group in plain}

    by_key = {}
    for group, by_factor in pool_tables(request, analyse).items():
        for factor, series in zip(factors, by_factor, strict=True):
            by_key[group, factor] = series
    meaning = next(iter(kept.values()))[0].fits[0].problem.factor_meaning
    return SensitivityResult(by_key, kept, meaning, request)


def _require_correction(fitted: NamedFit) -> None:
    """Refuse an estimator that makes no assumption about the time before entry."""
    if not fitted.sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction for "
            "truncation that a factor could vary. Use PLEstimator, or an estimator with a bridge."
        )
