"""A fit's weights, and how well each horizon is supported."""

from typing import Any

import pandas as pd

from .._displays.weights import WeightsDisplay
from .._estimators.base import BaseSurvivalEstimator, fitted_of
from .._estimators.unwrap import fitted_final, require_ours


def plot_weights(estimator: Any, *, ax: Any = None) -> WeightsDisplay:
    """Draw a fitted estimator's weights, and how well each horizon is supported.

    For PQB and IPQW the second panel is the share of subjects that follow-up covers. For
    PEB it is the share of the estimate that the heaviest subject supplies.

    Parameters
    ----------
    estimator : PQBEstimator, IPQWEstimator or PEBEstimator
        Fitted, alone or in a fitted pipeline or search.
    ax : pair of matplotlib Axes, default=None
        Where to draw; None makes a new figure.

    Returns
    -------
    WeightsDisplay
        With the figure as ``figure_``.

    See Also
    --------
    plot_bridge : The coefficients behind the weights.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(1000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> display = pt.plot_weights(pqb.fit(cohort.X, cohort.y))

    Follow-up covers everyone up to this horizon:

    >>> round(float(display.coverage.query("coverage == 1")["horizon"].max()), 1)
    3.8
    >>> display.figure_.savefig("weights.png")
    """
    final = fitted_final(estimator)
    if not isinstance(final, BaseSurvivalEstimator):
        require_ours(final, "plot_weights")
    fit = fitted_of(final).fit
    support = fit.support()
    display = WeightsDisplay(
        weights=pd.DataFrame(support.weights).query("weight > 0"),
        coverage=pd.DataFrame(support.by_horizon),
        last_entry=fit.sample.last_entry,
        min_coverage=support.warning_level,
    )
    return display.plot(ax)
