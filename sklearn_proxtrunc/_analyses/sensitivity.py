"""How an estimate moves if people fare differently before they enter."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.estimates import Estimates
from .._engine.pooling import for_each_table, pool_each
from .._engine.request import Request
from .._engine.unwrap import require_ours
from .._estimands.column_estimands import AnyEstimand
from .._input.outcome import read_numbers
from .._population.cox_model import CoxModel
from .._results.sensitivity import SensitivityResult
from .._targets.posing import pose_targets, read_estimand
from .._targets.target import Part, Target, estimate_targets
from .._targets.tipping import MAX_FACTOR
from .._utils.parallel import RandomState
from .._utils.warn import warns_once


@warns_once
def sensitivity(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    factors: Sequence[float] = (0.8, 0.9, 1, 1.1, 1.25),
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

    - For PEB and PL, those who have not yet entered have g times the hazard of like people
      in the study.
    - For PQB and IPQW, those who have already had the event have g times the reverse-time
      entry hazard of like survivors; that is, with g above 1 they would have entered later.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW or PL, as for :func:`bootstrap`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate. A :class:`HazardRatio` needs an estimator with a bridge. For a
        :class:`Difference`, both groups get the factor.
    factors : sequence of float, default=(0.8, 0.9, 1, 1.1, 1.25)
        The values of g, each between 0 and 10. For a real cohort, go from 0.5 to 2.
    by : str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`.
    n_replicates : int, default=200
        The number of replicates.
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
    0    0.80      0.50
    1    0.90      0.47
    2    1.00      0.44
    3    1.10      0.40
    4    1.25      0.35

    The median would be 1 at this factor:

    >>> round(result.tipping_point(0.5), 2)
    0.81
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
    request = Request(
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
    given = list(dict.fromkeys(given))

    def analyse(request: Request) -> tuple[dict[str | None, Target], list[Estimates]]:
        read_estimand(request, estimand)
        plain = {}
        for target in pose_targets(request, estimator, estimand):
            _require_correction(target.parts[0])
            group = None if by is None else target.parts[0].labelled.labels["group"]
            plain[group] = target
        scaled = [replace(target, factor=factor) for target in plain.values() for factor in given]
        return plain, estimate_targets(request, scaled)

    by_table, series = zip(*for_each_table(request, analyse), strict=True)
    by_key = dict(zip(product(by_table[0], given), pool_each(series), strict=True))
    targets = {group: [plain[group] for plain in by_table] for group in by_table[0]}
    return SensitivityResult(by_key, request.random_weights, targets)


def _require_correction(part: Part) -> None:
    """Refuse an estimate that makes no assumption about the time before entry."""
    if not part.labelled.sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction for "
            "truncation that a factor could vary. Use PLEstimator, or an estimator with a bridge."
        )
    if isinstance(part.asked, CoxModel) and part.labelled.problem.is_product_limit:
        predictors = list(part.asked.terms.coding.columns)
        raise TypeError(
            "The usual Cox model describes people only after they have entered, so a factor has "
            f"nothing to vary. PEBEstimator(covariates={predictors}) also takes entry to be "
            "independent given the predictors, and it does take a factor."
        )
