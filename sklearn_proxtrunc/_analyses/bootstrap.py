"""One estimator's estimates, with their intervals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inference.analysis import (
    AnyEstimand,
    estimate,
)
from .._inference.request import read_request
from .._utils.concerns import warns_once
from .._utils.parallel import RandomState
from .._utils.typing import Floats
from .results import PlottedResult


class BootstrapResult(PlottedResult):
    """An estimate with its bootstrap replicates; :func:`bootstrap` makes it."""

    @property
    def estimate(self) -> Any:
        """The estimate on the original weights: a float, or an array for several points."""
        return self._first.question.shaped(self._first.values.copy())

    @property
    def std_error(self) -> Any:
        """The standard error, shaped as `estimate`. It is NaN where the data can show none."""
        return self._first.question.shaped(self._first.std_error)

    @property
    def replicates(self) -> Floats:
        """An array of shape (n_replicates,) or (n_replicates, n_points); NaN marks a failure."""
        replicates = self._first.uncertainty.replicates(self._first.values)
        return self._first.question.shaped(replicates.copy())

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return self._first.uncertainty.n_failed

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, simultaneous: bool = False
    ) -> Floats:
        """Compute confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default="wald"
            The kind of interval. Log-log is for probabilities, and does better near 0
            and 1, where Wald limits are simply cut off.
        simultaneous : bool, default=False
            Whether the intervals form a band that holds for all points at once.

        Returns
        -------
        ndarray of shape (2,) or (n_points, 2)
            The lower and upper limits.
        """
        limits = self._first.limits(level, method, simultaneous)
        return limits if np.ndim(self.estimate) else limits[0]


@warns_once
def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    n_replicates: int = 200,
    refit: bool = True,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> BootstrapResult:
    """Estimate a quantity, with its uncertainty from the random-weighting bootstrap.

    Each replicate multiplies the weights by Exp(1) draws and refits the censoring
    distribution, the bridge and the estimate. A pipeline's transformers are fitted
    once, and a search's choice is kept, so their uncertainty is not included.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        One of this package's estimators, a pipeline that ends in one, or a search over
        either. A copy is fitted to `X` and `y`; the original is left as it is. An *outside
        estimator* will do too: any object that scikit-learn can clone, with ``fit(X, y)`` and
        either ``estimate(estimand)`` or ``survival_function_``. If its ``fit`` takes no
        ``sample_weight``, it gets resampled rows.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, such as :class:`SurvivalProbability`, :class:`HazardRatio` or
        :class:`Difference`.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=True
        True fits the estimator anew in each replicate. False takes the standard error
        from each row's influence on one fit, which is far faster and has no Monte Carlo
        noise, but is not available with a Cox bridge, your own learner, or a censoring model
        other than Cox's. None takes one fit wherever that is available.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters : str or array-like of shape (n_samples,), default=None
        Labels, or the name of a column of `X`, for rows that were sampled together, such
        as families, centres or a survey's primary sampling units.
    strata : str or array-like of shape (n_samples,), default=None
        The strata within which clusters were sampled; cluster labels need be unique only
        within a stratum. To analyse a subpopulation, keep every row and give the rest weight 0.
    n_jobs : int, default=None
        The number of joblib workers, threads by default; -1 uses all cores. The result
        does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    BootstrapResult
        The estimate, its standard error and its replicates.

    See Also
    --------
    compare : Several estimators at once.
    compare_groups : One estimator in several groups.

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` use this bootstrap. Intervals from one fit are our
    extension.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(1000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = pt.SurvivalProbability(1)
    >>> pt.bootstrap(pqb, cohort.X, cohort.y, at, random_state=0).conf_int().round(2)
    array([0.42, 0.54])
    >>> pt.bootstrap(pqb, cohort.X, cohort.y, at, refit=False).conf_int().round(2)
    array([0.42, 0.55])
    """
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
    (series,) = estimate(request, {None: estimator}, estimand)
    return BootstrapResult({None: series})
