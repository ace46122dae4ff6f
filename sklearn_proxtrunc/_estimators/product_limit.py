"""The estimators that use no columns."""

from .._estimands.estimands import Estimand
from .._fits.base import Problem, Sample
from .._fits.product_limit import ProductLimitProblem
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseSurvivalEstimator


class _BaseProductLimit(BaseSurvivalEstimator):
    _uses_columns = False
    _truncated = True
    _censored = True

    def __init__(
        self, *, start_time: float | None = None, estimand: Estimand | None = None
    ) -> None:
        self.start_time = start_time
        self.estimand = estimand

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        sample = Sample(cohort, self.start_time, truncated=self._truncated, censored=self._censored)
        return ProductLimitProblem(sample)


class PLEstimator(_BaseProductLimit):
    """The product-limit estimator, for entry that is independent of the event.

    It is R's ``survfit(Surv(entry, time, event) ~ 1)``. ``X`` is ignored and may be None.

    Parameters
    ----------
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.

    Examples
    --------
    >>> from sklearn_proxtrunc import PLEstimator, SurvivalProbability, make_outcome
    >>> y = make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> PLEstimator().fit(None, y).estimate(SurvivalProbability([2, 3]))
    array([0.75, 0.5 ])
    """


class KMEstimator(_BaseProductLimit):
    """The Kaplan-Meier estimator, which ignores delayed entry.

    It overstates survival in a truncated cohort, and is here to show by how much.
    ``X`` is ignored and may be None.

    Parameters
    ----------
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that describe the fit; it prints as a table.
    """

    _truncated = False


class NaiveEstimator(_BaseProductLimit):
    """The distribution of the exit times, which ignores both delayed entry and censoring.

    It is the paper's point of comparison, not a method to report. ``X`` is ignored
    and may be None. For a cumulative incidence, censored exits are shared among the
    causes in proportion to their events.

    Parameters
    ----------
    start_time : float, default=None
        Use only exits at or after this time.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that describe the fit; it prints as a table.
    """

    _truncated = False
    _censored = False
