"""The log-rank test, for the sample or for the population."""

from typing import Any

from numpy.typing import ArrayLike

from .._engine.estimation import raise_concerns
from .._engine.fitting import fit_each, fit_everyone
from .._engine.request import Request
from .._engine.unwrap import has_bridge
from .._population.logrank import logrank_with_bridges, logrank_without_bridge
from .._results.wald import WaldResult, named_test


def logrank_test(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    by: Any,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
) -> WaldResult:
    """Test that some groups have the same hazard.

    With PL it is the classical test with delayed entry, or under weights or clusters its robust
    form. With a bridge, each group is fitted alone, and their populations' hazards are compared
    for as long as all are well supported. That is this package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`compare_groups`.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    by : str, list of str or array-like of shape (n_samples,)
        The groups, as for :func:`compare_groups`.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.

    Returns
    -------
    WaldResult
        ``statistic``, ``df`` and ``pvalue``. It prints as a sentence.

    See Also
    --------
    plot_survival : With ``logrank=True``, it shows the p-value beside the curves.
    PopulationCoxRegressor : The size of the difference, as a hazard ratio.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(3000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> test = pt.logrank_test(peb, cohort.X, cohort.y, by="x")
    >>> test.df, test.pvalue < 0.05
    (1, True)
    """
    if by is None:
        raise ValueError("`by` must be a column's name, or one label for each row; got None.")
    request = Request(X, y, sample_weight, clusters, strata, by=by)
    if has_bridge(estimator):
        fits = fit_each(request, estimator)
        test, horizon, concerns = logrank_with_bridges(request, fits)
        name = f"Log-rank test by {fits[0].labels['estimator']}, up to time {horizon:.4g}"
    else:
        fits = [fit_everyone(request, estimator)]
        test, own = logrank_without_bridge(request, fits[0])
        concerns = [own]
        name = "Log-rank test"
    raise_concerns(request, fits, concerns)
    return named_test(name, test)
