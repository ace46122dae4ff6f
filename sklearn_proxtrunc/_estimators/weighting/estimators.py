"""The estimators that weight subjects by a truncation bridge."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..._bridges.dispatch import hold_out, read_learner
from ..._bridges.score import truncation_score
from ..._bridges.sieve import SieveBridgeRegressor
from ..._core.estimands import Estimand
from ..._core.fit import Problem
from ..._core.sample import Sample
from ..._data.cohort import Cohort
from ..._data.columns import RoleColumns, read_roles
from ..._data.roles import Role
from ..._data.table import Table
from ..._diagnostics.censoring_choice import choose_weighter
from ..._survival.censoring_weighter import CensoringWeighter, fitted_weighter, pose_censoring
from ..._utils.validation import check_flag, check_option
from ..base import BaseBridgeEstimator
from ..peb.loss_before_entry import loss_before_entry_concerns
from .concerns import require_long_follow_up
from .fit import WeightingFit, WeightingProblem
from .solver import TruncationSolver


class BaseWeightingEstimator(BaseBridgeEstimator):
    """Weights each subject by a bridge over the probability of being followed."""

    bridge: Any
    censoring: CensoringWeighter | None
    ipcw: str
    cap_weights: bool

    @abstractmethod
    def _select(self, table: Table, cohort: Cohort) -> RoleColumns:
        """Code the columns that have a role."""

    def _default_for(self, name: str) -> Any:
        return {"bridge": SieveBridgeRegressor(), "censoring": CensoringWeighter()}.get(name)

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        check_option("ipcw", self.ipcw, ["time-varying", "case"])
        if self.bridge is None:
            learner = SieveBridgeRegressor()
        else:
            learner = read_learner(self.bridge, "truncation")
        sample = Sample(cohort, self.start_time, self.entry_lag)
        columns = self._select(table, sample.cohort)
        solver = TruncationSolver(learner, sample.cohort, columns)
        # The published method is the authors' program, which has no cap and chooses nothing.
        cap_weights = check_flag("cap_weights", self.cap_weights) and not solver.is_published
        if self.censoring is not None:
            censoring = pose_censoring(self.censoring, table, cohort, self.start_time)
        elif solver.is_published:
            censoring = pose_censoring(CensoringWeighter(), table, cohort, self.start_time)
        else:
            weighter = choose_weighter(table, sample, columns)
            censoring = pose_censoring(weighter, table, cohort, self.start_time)
            require_long_follow_up(censoring, sample, table)
            censoring.doubts = loss_before_entry_concerns(sample, columns, censoring)
        return WeightingProblem(
            sample, columns, censoring, solver, self.ipcw == "case", cap_weights
        )

    def _publish(self, fit: WeightingFit, table: Table) -> None:
        self.bridge_ = fit.learner
        weights = fit.population_weights()
        self.bridge_columns_ = np.array(fit.problem.regressor_names, dtype=object)
        self.censoring_ = fitted_weighter(fit.problem.censoring, fit.censoring, table)
        self.weights_ = fit.sample.cohort.to_input_order(weights / weights.sum())

    def _score(
        self, fit: WeightingFit, table: Table, columns: RoleColumns, cohort: Cohort
    ) -> float:
        enrolment = cohort.entry - fit.sample.entry_lag
        return truncation_score(
            hold_out(self.bridge_, columns.truncation_side, columns.event_side),
            cohort,
            fit.censoring.for_rows(table, enrolment, cohort.rows, lenient=True),
        )


class PQBEstimator(BaseWeightingEstimator):
    """The proximal truncation-inducing bridge (PQB) estimator of Wang, Ying and Xu.

    It removes the bias of entry that depends on an unmeasured factor U, given two
    kinds of proxies for it: (W1, entry) must be independent of (W2, T) given (Z, U).
    The *bridge* is a weight, learned from the proxies, that says how many people each
    subject stands for. The Q in the name is the paper's letter for the entry time.

    Everyone needs some chance of being followed from entry until the last entry and
    the horizon. Start with :class:`PEBEstimator`, which needs no such thing; use this one to
    follow the paper, or to describe the event proxies in the population.

    Parameters
    ----------
    truncation_proxies : str, list or callable, default=None
        W1: columns that reflect U and may affect entry, but not the event. Each role
        is a name, a list of names or positions, or a selector.
    event_proxies : str, list or callable, default=None
        W2: columns that reflect U and may affect the event, but not entry.
    covariates : str, list or callable, default=None
        Z: columns that may affect both.
    bridge : bridge learner, default=None
        Learns b(t, W1, Z). None is ``SieveBridgeRegressor()``. The paper's model is
        :class:`BridgeProcessRegressor`.
    censoring : CensoringWeighter, default=None
        The model of censoring. None is the first that the data do not reject, of Kaplan-Meier on
        the time since entry, the same on the origin's clock, and a Cox model of the columns. It
        refuses a cohort whose follow-up is too short for any.
    ipcw : {"time-varying", "case"}, default="time-varying"
        Whether the bridge sees everyone at risk with a censoring weight for each time,
        or only complete cases with one weight each, which is noisier.
    cap_weights : bool, default=True
        As in :class:`PEBEstimator`. The published method has no cap.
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
        The fitted learner.
    bridge_columns_ : ndarray of str
        The names of the columns that it was given as ``X``.
    censoring_ : CensoringWeighter
        The fitted model of censoring, whose parameters show what was chosen.
    weights_ : ndarray of shape (n_samples,)
        Each row's weight, for horizons up to the last entry. It is 0 for rows that were dropped
        or censored before then. It may weight the outcome up to then, the covariates and the event
        proxies, but not the truncation proxies or entry. :func:`describe_population` gives means
        with their intervals.
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    PEBEstimator : The same proxies, for short follow-up.
    IPQWEstimator : Weighting without proxies.
    robustness : How far an estimate can be trusted.

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` define it, and the :doc:`methods page </methods>` says
    what is ours.

    Examples
    --------
    On a simulated cohort it finds the truth, which product-limit overstates.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = pt.SurvivalProbability(1)
    >>> round(pqb.fit(cohort.X, cohort.y).estimate(at), 2), round(cohort.truth(at), 2)
    (0.44, 0.46)
    >>> round(pt.PLEstimator().fit(None, cohort.y).estimate(at), 2)
    0.53
    """

    def __init__(
        self,
        *,
        truncation_proxies: Role = None,
        event_proxies: Role = None,
        covariates: Role = None,
        bridge: Any = None,
        censoring: CensoringWeighter | None = None,
        ipcw: str = "time-varying",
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
        self.ipcw = ipcw
        self.cap_weights = cap_weights
        self.start_time = start_time
        self.entry_lag = entry_lag
        self.estimand = estimand

    def _select(self, table: Table, cohort: Cohort) -> RoleColumns:
        return read_roles(
            table, cohort, self.truncation_proxies, self.event_proxies, self.covariates
        )


class IPQWEstimator(BaseWeightingEstimator):
    """The inverse probability of truncation weighting (IPQW) estimator.

    It assumes that the covariates explain all the dependence between entry and the
    event, and needs the same length of follow-up as :class:`PQBEstimator`. Start with
    :class:`PEBEstimator`, which can take covariates alone and needs no such follow-up.

    Parameters
    ----------
    covariates : str, list or callable, default=None
        The columns to adjust for. None is all of them, and ``[]`` is none.
    bridge : bridge learner, default=None
        Learns the inverse probability of having entered. None is ``SieveBridgeRegressor()``. The
        paper has :class:`BridgeProcessRegressor` and :class:`CoxBridgeRegressor`.
    censoring : CensoringWeighter, default=None
        As in :class:`PQBEstimator`.
    ipcw : {"time-varying", "case"}, default="time-varying"
        As in :class:`PQBEstimator`.
    cap_weights : bool, default=True
        As in :class:`PQBEstimator`.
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
        The fitted learner.
    bridge_columns_ : ndarray of str
        The names of the columns that it was given as ``X``.
    censoring_ : CensoringWeighter
        The fitted model of censoring, whose parameters show what was chosen.
    weights_ : ndarray of shape (n_samples,)
        Each row's weight, for horizons up to the last entry. It may weight the outcome up to then,
        and the covariates. :func:`describe_population` gives means with their intervals.
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    PQBEstimator : Weighting with proxies, for a factor that is not measured.
    CoxBridgeRegressor : A Cox model for its weights.

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` compare their method with it.

    Examples
    --------
    It is right if it can see the factor, which only a simulation reveals.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> X, at = cohort.X.assign(u=cohort.latent), pt.SurvivalProbability(1)
    >>> ipqw = pt.IPQWEstimator(covariates=["z", "u"]).fit(X, cohort.y)
    >>> round(ipqw.estimate(at), 2), round(cohort.truth(at), 2)
    (0.45, 0.46)
    """

    def __init__(
        self,
        *,
        covariates: Role = None,
        bridge: Any = None,
        censoring: CensoringWeighter | None = None,
        ipcw: str = "time-varying",
        cap_weights: bool = True,
        start_time: float | None = None,
        entry_lag: float = 0,
        estimand: Estimand | None = None,
    ) -> None:
        self.covariates = covariates
        self.bridge = bridge
        self.censoring = censoring
        self.ipcw = ipcw
        self.cap_weights = cap_weights
        self.start_time = start_time
        self.entry_lag = entry_lag
        self.estimand = estimand

    def _select(self, table: Table, cohort: Cohort) -> RoleColumns:
        covariates = slice(None) if self.covariates is None else self.covariates
        return read_roles(table, cohort, None, None, covariates)
