"""The estimator that models the event, and so needs no censoring weights."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._bridges.dispatch import hold_out, read_learner
from ..._bridges.process import BridgeProcessRegressor
from ..._bridges.score import event_score, scored_until
from ..._bridges.steps import MaxSteps
from ..._core.estimands import Estimand
from ..._core.fit import Problem
from ..._core.sample import Sample
from ..._data.cohort import Cohort
from ..._data.columns import RoleColumns, read_roles
from ..._data.roles import Role
from ..._data.table import Table
from ..._survival.censoring_weighter import CensoringWeighter, fitted_weighter, pose_censoring
from ..base import BaseBridgeEstimator
from .fit import EventBridgeFit, pose_event_bridge


class PEBEstimator(BaseBridgeEstimator):
    """The proximal event-bridge (PEB) estimator, which is the one to start with.

    It swaps the proxies' parts in :class:`PQBEstimator`: the event is modelled on the
    event proxies, with the truncation proxies as instruments. It needs no censoring
    weights, and censoring may depend on entry, W1, Z and the hidden factor. It is this
    package's extension, not the paper's; the methods page derives it.

    Parameters
    ----------
    truncation_proxies : str, list or callable, default=None
        W1, as in :class:`PQBEstimator`.
    event_proxies : str, list or callable, default=None
        W2, as in :class:`PQBEstimator`.
    covariates : str, list or callable, default=None
        Z, as in :class:`PQBEstimator`.
    bridge : bridge learner, default=None
        Learns k(t, W2, Z). None is ``BridgeProcessRegressor`` with the `shrinkage` and
        `max_steps` given here. That is the paper's model, in which hazards add up. For most real
        cohorts, where they multiply, choose :class:`SieveBridgeRegressor`.
    censoring : CensoringWeighter, default=None
        Needed only if censoring can prevent entry. It must have ``clock="origin"``, and
        weights each entrant by one over the chance of being uncensored at entry.
    shrinkage : float, default=4.0
        Fuller's constant, as in :class:`BridgeProcessRegressor`. It applies, as does
        `max_steps`, only if `bridge` is None.
    max_steps : int, "auto" or None, default="auto"
        The most steps to take. ``"auto"`` takes every event time for up to about 2,000 rows,
        and a grid beyond, as in :class:`BridgeProcessRegressor`. None takes every one.
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    entry_lag : float, default=0
        Move every entry this much later, and leave out those who have gone by then. Use it
        where the hazard just after entry is unusual, as among volunteers.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    bridge_ : bridge learner
        The learner as fitted with ``horizon=0``; computed on first use.
    bridge_columns_ : ndarray of str
        The names of the columns that it was given as ``X``.
    censoring_ : CensoringWeighter or None
        The fitted `censoring`.
    weights_ : ndarray of shape (n_samples,)
        Each entrant's share of the population, which is 0 for dropped rows. It may weight the
        covariates and the truncation proxies, as :func:`describe_population` does. Never weight
        an outcome with it, as in a model's ``sample_weight``: an entrant also stands for people
        who had the event before entry, so survival would come out far too high.
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    PQBEstimator : The paper's estimator, which needs long follow-up.
    SieveBridgeRegressor : A bridge that can bend.
    robustness : How far an estimate can be trusted.

    Notes
    -----
    Each requested horizon is solved by its own sweep. A whole curve is solved at up to 128
    event times, and follows the product-limit curve's shape in between. A quantile solves those
    around it, and a restricted mean 16 of them.

    References
    ----------
    It extends :ref:`Wang, Ying and Xu <wang>`; the :doc:`methods page </methods>` derives
    it.

    Examples
    --------
    In this simulated cohort, nobody is followed for more than 0.5.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, scenario="short_follow_up", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = pt.SurvivalProbability(1)
    >>> round(peb.fit(cohort.X, cohort.y).estimate(at), 2), round(cohort.truth(at), 2)
    (0.44, 0.46)
    """

    _solved_on_demand = (*BaseBridgeEstimator._solved_on_demand, "bridge_")

    def __init__(
        self,
        *,
        truncation_proxies: Role = None,
        event_proxies: Role = None,
        covariates: Role = None,
        bridge: Any = None,
        censoring: CensoringWeighter | None = None,
        shrinkage: float = 4.0,
        max_steps: MaxSteps = "auto",
        start_time: float | None = None,
        entry_lag: float = 0,
        estimand: Estimand | None = None,
    ) -> None:
        self.truncation_proxies = truncation_proxies
        self.event_proxies = event_proxies
        self.covariates = covariates
        self.bridge = bridge
        self.censoring = censoring
        self.shrinkage = shrinkage
        self.max_steps = max_steps
        self.start_time = start_time
        self.entry_lag = entry_lag
        self.estimand = estimand

    @property
    def bridge_(self) -> Any:
        """The learner as fitted with ``horizon=0``; computed on first use."""
        check_is_fitted(self)
        fit = self._fitted.fit
        assert isinstance(fit, EventBridgeFit)
        return fit.learner

    def _default_for(self, name: str) -> Any:
        if name != "bridge":
            return None
        return BridgeProcessRegressor(shrinkage=self.shrinkage, max_steps=self.max_steps)

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        if self.bridge is None:
            learner = self._default_for("bridge")
        else:
            learner = read_learner(self.bridge, "event")
        sample = Sample(cohort, self.start_time, self.entry_lag)
        roles = self.truncation_proxies, self.event_proxies, self.covariates
        columns = read_roles(table, sample.cohort, *roles)
        censoring = None
        if self.censoring is not None:
            censoring = pose_censoring(self.censoring, table, cohort, self.start_time)
            if self.censoring.clock != "origin":
                raise ValueError(
                    "PEBEstimator needs no weights for censoring after entry, so its `censoring` "
                    "must have clock='origin', which covers censoring before entry. If nobody "
                    "can be censored before entering, pass censoring=None."
                )
        return pose_event_bridge(sample, columns, learner, censoring)

    def _publish(self, fit: EventBridgeFit, table: Table) -> None:
        self.bridge_columns_ = np.array(fit.problem.regressor_names, dtype=object)
        self.censoring_ = None
        if fit.censoring is not None:
            self.censoring_ = fitted_weighter(self.censoring, fit.censoring, table)
        shares = fit.final[:, 0] / fit.population_size[0]
        self.weights_ = fit.sample.cohort.to_input_order(shares)

    def _score(
        self, fit: EventBridgeFit, table: Table, columns: RoleColumns, cohort: Cohort
    ) -> float:
        held_out = hold_out(fit.learner, columns.event_side, columns.truncation_side)
        return event_score(held_out, cohort, scored_until(fit.sample.risk_sets.times))
