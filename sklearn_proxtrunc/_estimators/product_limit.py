"""The estimators that use no columns, and their product-limit curve."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._core.abilities import Describing, Differentiable, Storable
from .._core.estimands import Average, Estimand
from .._core.fit import Fit, Problem
from .._core.sample import Sample
from .._data.cohort import Cohort
from .._data.columns import RoleColumns, no_columns
from .._data.table import Table
from .._diagnostics.check import Check
from .._survival.curves import Curve
from .._utils.typing import Flags, Floats, Positions, State
from .base import BaseSurvivalEstimator
from .checked_fit import CheckedFit
from .fitted import NamedFit
from .peb.fit import EventBridgeProblem, pose_event_bridge


class ProductLimitProblem(Problem):
    """A sample with no columns."""

    is_product_limit = True
    batched = True
    factor_meaning = EventBridgeProblem.factor_meaning

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.columns = no_columns(len(sample.cohort))

    def solve(self, weights: Floats) -> "ProductLimitFit":
        """Defer the curve until it is asked for."""
        return ProductLimitFit(self, weights)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> Problem:
        """Pose product-limit for other rows."""
        return ProductLimitProblem(sample)

    def why_no_influence(self) -> str | None:
        """Give no reason, as the curve can always be differentiated."""
        return None

    def life_table_route(self, wanted: str | None) -> None:
        """Take none, as its Cox model is the usual one."""

    def with_factor(self, factor: float) -> Problem:
        """Turn to the event bridge with no columns, which is product-limit at a factor of 1."""
        return pose_event_bridge(self.sample, self.columns).with_factor(factor)


class ProductLimitFit(CheckedFit, Differentiable, Describing, Storable):
    """The product-limit curve of the sample's risk sets."""

    kind = "product_limit"

    def survival(self, times: Floats) -> Floats:
        """Read the curve."""
        return self.product_limit.at(times)

    def distribution(self, horizon: float) -> Curve:
        """Cut the curve at `horizon`."""
        return self.product_limit.until(horizon)

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Compute the Aalen-Johansen estimate."""
        counted = self.sample.has_cause(cause)
        risk_sets = self.sample.risk_sets
        own = risk_sets.incidence(self.weights, self.product_limit, counted).at(times)
        if self.sample.censored:
            return own
        # The naive curve also drops at censored exits, which have no cause. They are shared among
        # the causes as all the cohort's events are, so that the causes still add up.
        censored = ~self.sample.cohort.event
        lost = risk_sets.incidence(self.weights, self.product_limit, censored).at(times)
        return own + lost * self._share(counted)

    def _share(self, counted: Flags) -> Floats:
        """Return the `counted` rows' share of the weight of all events."""
        return counted @ self.weights / np.maximum(self.sample.cohort.event @ self.weights, 1e-300)

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Compute the infinitesimal jackknife, as R's `survfit` does."""
        sample = self.sample
        weight = self.weights[:, 0]
        values = np.column_stack([sample.averaged_values(average) for average in averages])
        beyond = np.array([average.beyond for average in averages])
        through_share = {}
        for j, average in enumerate(averages):
            if average.cause is None or sample.censored:
                continue
            # The naive estimator gives the cause a share of the censored exits, and the weights
            # move that share too.
            event = sample.cohort.event
            counted = sample.has_cause(average.cause)
            lost = sample.averaged_values(average._replace(cause=None)) * ~event
            share = self._share(counted)
            values[:, j] += share * lost
            share_influence = weight * (counted - share * event) / (weight @ event)
            through_share[j] = np.average(lost, weights=weight) * share_influence
        influence = sample.risk_sets.average_influence(weight, values, beyond)
        for j, added in through_share.items():
            influence[:, j] += added
        return sample.for_enrolled(influence)

    def _solve_curve(self) -> Curve:
        """Return the curve."""
        return self.product_limit

    def warned_checks(self, clusters: Positions | None, cause: Hashable) -> list[Check]:
        """Warn of none, as these estimators are the baselines with which others are compared."""
        return []

    def described_roles(self) -> None:
        """Describe every column, as the usual analyses take the sample for the population."""

    def population_weights(self) -> Floats:
        """Return the sampling weights."""
        return self.weight

    @classmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> Fit:
        """Compute the curve anew, when it is asked for."""
        return ProductLimitProblem(sample).solve_as_sampled()


def uncorrected(fitted: NamedFit) -> NamedFit:
    """Put product-limit in a fit's place, for comparison only."""
    return fitted.with_fit(ProductLimitProblem(fitted.sample).solve_as_sampled(), [])


class BaseProductLimit(BaseSurvivalEstimator):
    """An estimator whose Cox model and log-rank test are the classical ones."""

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


class PLEstimator(BaseProductLimit):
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


class KMEstimator(BaseProductLimit):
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


class NaiveEstimator(BaseProductLimit):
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
