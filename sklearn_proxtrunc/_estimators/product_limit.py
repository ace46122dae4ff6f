"""The estimators that use no columns."""

from .._estimands.estimands import Estimand
from .._fits.base import Problem
from .._fits.product_limit import ProductLimitProblem
from .._fits.sample import Sample
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseSurvivalEstimator


class _BaseProductLimit(BaseSurvivalEstimator):
    _problem_class = ProductLimitProblem
    _uses_columns = False
    _truncated = True
    _censored = True

    def __init__(
        self, *, start_time: float | None = None, estimand: Estimand | None = None
    ) -> None:
        self.start_time = start_time
        self.estimand = estimand

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        sample = Sample(
            cohort,
            self.start_time,
            self.entry_lag,
            truncated=self._truncated,
            censored=self._censored,
        )
        return ProductLimitProblem(sample)


class PLEstimator(_BaseProductLimit):
    """The product-limit (PL) estimator, for entry that is independent of the event.

    It is R's ``survfit(Surv(entry, time, event) ~ 1)``. ``X`` is ignored and may be None.

    Parameters
    ----------
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    entry_lag : float, default=0
        Move every entry this much later, and leave out those who have gone by then. Use it
        where the hazard just after entry is unusual, as among volunteers.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.

    See Also
    --------
    KMEstimator : The same curve without delayed entry.
    conditional_kendall_tau : A test of its assumption.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 1, 1], time=[2, 3, 4, 5], event=[1, 1, 1, 0])
    >>> fit = pt.PLEstimator().fit(None, y)
    >>> fit.estimate(pt.SurvivalProbability([2, 3]))
    array([0.75, 0.5 ])
    """

    def __init__(
        self,
        *,
        start_time: float | None = None,
        entry_lag: float = 0,
        estimand: Estimand | None = None,
    ) -> None:
        super().__init__(start_time=start_time, estimand=estimand)
        self.entry_lag = entry_lag


class KMEstimator(_BaseProductLimit):
    """The Kaplan-Meier (KM) estimator, which ignores delayed entry.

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

    See Also
    --------
    PLEstimator : The same curve with delayed entry.

    Examples
    --------
    The two late entrants could not have died at time 1, but Kaplan-Meier counts them as
    survivors.

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=[0, 0, 2, 2], time=[1, 3, 4, 5], event=[1, 1, 1, 0])
    >>> at = pt.SurvivalProbability(1)
    >>> pt.KMEstimator().fit(None, y).estimate(at), pt.PLEstimator().fit(None, y).estimate(at)
    (0.75, 0.5)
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

    See Also
    --------
    KMEstimator : It allows for censoring.
    PLEstimator : It allows for delayed entry too.

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` use it as a baseline.

    Examples
    --------
    Nobody has had the event by time 2, but it counts the censored exit as one.

    >>> import sklearn_proxtrunc as pt
    >>> y = pt.make_outcome(entry=0, time=[1, 3, 4, 5], event=[0, 1, 1, 1])
    >>> pt.NaiveEstimator().fit(None, y).estimate(pt.SurvivalProbability(2))
    0.75
    """

    _truncated = False
    _censored = False
