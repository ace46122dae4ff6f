"""The estimator that models the event, and so needs no censoring weights."""

import numpy as np

from .._bridges.design import LOG_LIMIT, Design
from .._bridges.schedule import EventSchedule, MaxSteps, step_limit
from .._bridges.score import event_score
from .._checks import check_number
from .._cohort import Cohort
from .._estimands import Estimand
from .._roles import Role
from .._table import Table
from .._typing import Floats
from .columns import BaseBridgeEstimator, Columns
from .event_bridge_fit import EventBridgeFit, EventBridgeProblem
from .sample import Problem, Sample

_SCORED_SHARE = 0.75  # of the events; the last risk sets are too small to judge by


class PEBEstimator(BaseBridgeEstimator):
    """The proximal event-bridge estimator, for short follow-up or informative censoring.

    It swaps the proxies' parts in :class:`PQBEstimator`: the event is modelled on the
    event proxies, with the truncation proxies as instruments. It needs no censoring
    weights, and censoring may depend on entry, W1, Z and the latent factor. It is this
    package's extension, not the paper's; the methods page derives it.

    Parameters
    ----------
    truncation_proxies : str, list or callable, default=None
        W1, as in :class:`PQBEstimator`.
    event_proxies : str, list or callable, default=None
        W2, as in :class:`PQBEstimator`.
    covariates : str, list or callable, default=None
        Z, as in :class:`PQBEstimator`.
    shrinkage : float, default=4.0
        Fuller's constant, as in :class:`BridgeProcessRegressor`.
    max_steps : int, "auto" or None, default="auto"
        The most steps to take. ``"auto"`` takes every event time for up to 10,000 rows,
        and a grid beyond, as in :class:`BridgeProcessRegressor`. None takes every one.
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    Each requested horizon is solved by its own sweep. Whole curves, and so quantiles
    and means, are solved at up to 128 event times and follow the product-limit curve's
    shape in between.

    Examples
    --------
    >>> from sklearn_proxtrunc import PEBEstimator, SurvivalProbability
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> cohort = make_cohort(5000, scenario="short_follow_up", random_state=0)
    >>> peb = PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = SurvivalProbability(1)
    >>> abs(peb.fit(cohort.X, cohort.y).estimate(at) - cohort.truth(at)) < 0.1
    True
    """

    _solution: EventBridgeFit

    def __init__(
        self,
        *,
        truncation_proxies: Role = None,
        event_proxies: Role = None,
        covariates: Role = None,
        shrinkage: float = 4.0,
        max_steps: MaxSteps = "auto",
        start_time: float | None = None,
        estimand: Estimand | None = None,
    ) -> None:
        self.truncation_proxies = truncation_proxies
        self.event_proxies = event_proxies
        self.covariates = covariates
        self.shrinkage = shrinkage
        self.max_steps = max_steps
        self.start_time = start_time
        self.estimand = estimand

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        shrinkage = check_number("shrinkage", self.shrinkage)
        sample = Sample(cohort, self.start_time)
        schedule = EventSchedule(sample.cohort, step_limit(self.max_steps, len(sample.cohort)))
        roles = self.truncation_proxies, self.event_proxies, self.covariates
        columns = Columns.fit(table, sample.cohort, *roles)
        design = Design(columns.event_side, columns.truncation_side, whiten=True)
        return EventBridgeProblem(sample, columns, design, schedule, shrinkage)

    def _publish(self, fit: EventBridgeFit, table: Table) -> None:
        self._columns = fit.problem.columns

    def _score(self, table: Table, columns: Columns, cohort: Cohort) -> float:
        problem, weights = self._solution.problem, self._solution.weights
        events, steps = problem.sample.limit.times, problem.schedule.steps
        until = float(events[int(_SCORED_SHARE * len(events))]) if len(events) else 0.0
        process = problem.design.process(
            problem.sweep(steps, weights, np.zeros(1, np.intp), until).path
        )
        regressors = columns.event_side

        def bridge(times: Floats) -> Floats:
            positions = np.searchsorted(steps.times, np.minimum(times, until), "right")
            return np.exp(process.log_value(regressors, positions).clip(-LOG_LIMIT, LOG_LIMIT))

        return event_score(bridge, columns.truncation_side, cohort, until)
