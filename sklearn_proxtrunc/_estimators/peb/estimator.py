"""The estimator that models the event, and so needs no censoring weights."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._bridges.dispatch import hold_out, read_learner
from ..._bridges.score import event_score, scored_until
from ..._bridges.sieve import SieveBridgeRegressor
from ..._core.estimands import Estimand
from ..._core.fit import Problem
from ..._core.sample import Sample
from ..._data.cohort import Cohort
from ..._data.columns import RoleColumns, read_roles
from ..._data.roles import Role
from ..._data.table import Table
from ..._diagnostics.censoring_choice import choose_weighter_at_entry
from ..._survival.censoring_weighter import CensoringWeighter, fitted_weighter, pose_censoring
from ..._utils.validation import check_flag
from ..base import BaseBridgeEstimator
from .fit import EventBridgeFit, pose_event_bridge
from .loss_before_entry import loss_before_entry_concerns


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
        Learns k(t, W2, Z). None is ``SieveBridgeRegressor()``, whose settings
        ``set_params(bridge__alpha=...)`` can change.
    censoring : CensoringWeighter, default=None
        With ``clock="origin"``, censoring can prevent entry, so each entrant is weighted by one
        over the chance of being uncensored then. ``CensoringWeighter()`` says that it cannot, and
        gives no weights. None chooses between those two from the data.
    cap_weights : bool, default=True
        Whether to limit the number of people that one subject stands for. That number, over what
        it is with no columns, is capped at its median times sqrt(n) / 2.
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
        The learner as fitted with the start as its `horizon`; computed on first use.
    bridge_columns_ : ndarray of str
        The names of the columns that it was given as ``X``.
    censoring_ : CensoringWeighter or None
        The fitted weights for censoring before entry, if there are any.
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
    SieveBridgeRegressor : The default bridge.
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
    (0.43, 0.46)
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
        cap_weights: bool = True,
        start_time: float | None = None,
        entry_lag: float = 0,
        estimand: Estimand | None = None,
    ) -> None:
        self.truncation_proxies = truncation_proxies
        self.event_proxies = event_proxies
        self.covariates = covariates
        self.bridge = bridge
        self.censoring = censoring
        self.cap_weights = cap_weights
        self.start_time = start_time
        self.entry_lag = entry_lag
        self.estimand = estimand

    @property
    def bridge_(self) -> Any:
        """The learner as fitted with the start as its `horizon`; computed on first use."""
        check_is_fitted(self)
        fit = self._fitted.fit
        assert isinstance(fit, EventBridgeFit)
        return fit.learner

    def _default_for(self, name: str) -> Any:
        if name != "bridge":
            return None
        return SieveBridgeRegressor()

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        if self.bridge is None:
            learner = self._default_for("bridge")
        else:
            learner = read_learner(self.bridge, "event")
        sample = Sample(cohort, self.start_time, self.entry_lag)
        roles = self.truncation_proxies, self.event_proxies, self.covariates
        columns = read_roles(table, sample.cohort, *roles)
        weighter = self.censoring
        if weighter is None:
            weighter = choose_weighter_at_entry(table, sample, columns)
        censoring = None
        if not _needs_no_weights(weighter):
            censoring = pose_censoring(weighter, table, cohort, self.start_time)
            if self.censoring is None:
                censoring.doubts = loss_before_entry_concerns(sample, columns, censoring)
        cap_weights = check_flag("cap_weights", self.cap_weights)
        return pose_event_bridge(sample, columns, learner, censoring, cap_weights)

    def _publish(self, fit: EventBridgeFit, table: Table) -> None:
        self.bridge_columns_ = np.array(fit.problem.regressor_names, dtype=object)
        self.censoring_ = None
        if fit.problem.censoring is not None and fit.censoring is not None:
            self.censoring_ = fitted_weighter(fit.problem.censoring, fit.censoring, table)
        shares = fit.final[:, 0] / fit.population_size[0]
        self.weights_ = fit.sample.cohort.to_input_order(shares)

    def _score(
        self, fit: EventBridgeFit, table: Table, columns: RoleColumns, cohort: Cohort
    ) -> float:
        held_out = hold_out(fit.learner, columns.event_side, columns.truncation_side)
        return event_score(held_out, cohort, scored_until(fit.sample.risk_sets.times))


def _needs_no_weights(weighter: Any) -> bool:
    """Say whether censoring comes only after entry, which the event bridge allows for by itself."""
    if not isinstance(weighter, CensoringWeighter) or weighter.clock != "entry":
        return False
    if weighter.model is not None:
        raise ValueError(
            "PEBEstimator needs no weights for censoring after entry, so a model in its "
            "`censoring` must have clock='origin', which covers censoring before entry. Otherwise "
            "leave `censoring` unset."
        )
    return True
