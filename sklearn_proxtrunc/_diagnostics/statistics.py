"""The test statistics behind the assumption checks."""

from functools import cached_property
from itertools import compress

import numpy as np

from .._bridges.bend import bend, risk_direction
from .._bridges.dispatch import plan_sweep
from .._bridges.equations import EventSweep, SweepPlan, TruncationSweep
from .._bridges.process import BridgeProcessRegressor
from .._bridges.score_test import Scores, event_scores, truncation_scores
from .._bridges.sieve import SieveBridgeRegressor
from .._censoring.fitting import CensoringSetup
from .._censoring.marginal import MarginalCensoring
from .._fits.base import Fit
from .._fits.weighting import WeightingFit
from .._input.cohort import Cohort
from .._input.columns import RoleColumns
from .._kernels.step import StepRule
from .._models.cox import PartialLikelihood
from .._models.risk_sets import RiskSets, event_risk_sets
from .._utils.linalg import standardise, sum_by, whiten
from .._utils.typing import Floats, Positions
from .._utils.wald import wald_test
from .check import Finding

_N_STEPS = 32  # the tests need no finer a grid than this
MAX_TESTED_ROWS = 200_000
_MAX_SIEVE_COLUMNS = 40
_MIN_NEW_VARIANCE = 1e-3  # a test column with less, given the instruments, is already held
_BEND_TOLERANCE = 0.05  # any direction near the best one makes a good test column


def summarise(
    scores: Scores, clusters: Positions | None, columns: slice = slice(None)
) -> Finding | None:
    """Test some columns jointly; return None if the data hold no information on them."""
    by_unit = sum_by(scores.by_row[:, columns], clusters)
    information = scores.information[columns]
    total = by_unit.sum(axis=0)
    variance = by_unit.T @ by_unit
    usable = np.flatnonzero((information > 1e-6) & (np.diag(variance) > 1e-12))
    if not len(usable) or not np.isfinite(variance).all():
        return None
    errors = np.sqrt(np.diag(variance))
    best = usable[np.abs(total[usable] / errors[usable]).argmax()]
    pvalue = wald_test(total[usable], variance[np.ix_(usable, usable)]).pvalue
    return Finding(
        total[best] / information[best], errors[best] / information[best], pvalue, int(best)
    )


def tested_rows(n_rows: int) -> Positions:
    """Choose all the rows, or an evenly spread part of a cohort so large that more add nothing."""
    return np.linspace(0, n_rows - 1, min(n_rows, MAX_TESTED_ROWS)).round().astype(np.intp)


def linear_plan(regressors: Floats, instruments: Floats) -> SweepPlan:
    """Return the default learner's sweep for some columns, on the tests' grid."""
    return SweepPlan(
        regressors, instruments, StepRule(BridgeProcessRegressor().shrinkage), _N_STEPS
    )


class Tester:
    """The score tests of one fit's bridges; `clusters` labels the enrolled rows."""

    def __init__(self, fit: Fit, clusters: Positions | None) -> None:
        sample = fit.sample
        self.fit = fit
        self.rows = rows = tested_rows(len(sample.cohort))
        self.cohort = sample.cohort.take(rows)
        self.weights = fit.weights[rows]
        self.columns = RoleColumns(
            *(role._replace(values=role.values[rows]) for role in fit.problem.columns)
        )
        self.clusters = None if clusters is None else clusters[sample.kept[rows]]
        reusable = sample.truncated and self.cohort is sample.cohort
        self.risk_sets = sample.risk_sets if reusable else event_risk_sets(self.cohort)
        self.plan = None  # the fit's own bridge, on the tests' rows and grid
        if fit.problem.sweep is not None:
            own = fit.problem.sweep.plan
            rule = own.rule._replace(published=False)
            self.plan = SweepPlan(
                own.regressors[rows], own.instruments[rows], rule, _N_STEPS, own.expanded
            )

    @cached_property
    def event_sweep(self) -> EventSweep:
        """An event bridge on the same features as the fit's own bridge."""
        if self.plan is not None:
            return EventSweep(self.cohort, self._event_plan(self.plan))
        sides = self.columns.event_side, self.columns.truncation_side
        stand_in = None
        if 0 < self.columns.width <= _MAX_SIEVE_COLUMNS:
            # Other learners' features cannot be seen, so the flexible sieve stands in for them.
            stand_in = plan_sweep(SieveBridgeRegressor(max_steps=_N_STEPS), self.cohort, *sides)
        return EventSweep(self.cohort, stand_in or linear_plan(*sides))

    def _event_plan(self, own: SweepPlan) -> SweepPlan:
        return own

    def _event_scores(self, tests: Floats) -> Scores:
        return event_scores(self.event_sweep, self.risk_sets, self.weights, tests)

    def entry_given(self, covariates: Floats) -> Finding | None:
        """Test entry on a linear event bridge of some covariates alone."""
        sweep = EventSweep(self.cohort, linear_plan(covariates, covariates))
        scores = event_scores(sweep, self.risk_sets, self.weights, _entry_column(self.cohort))
        return summarise(scores, self.clusters)

    def entry_and_form(self) -> tuple[Finding | None, Finding | None, list[str]]:
        """Test entry on the event bridge, and the bends on the fit's own; name the bends too."""
        tests = _entry_column(self.cohort)
        names: list[str] = []
        if self.plan is not None:
            names, bends = self._bends(self.columns.truncation_side, self.plan.instruments)
            tests = np.hstack([tests, bends])
        scores = self._event_scores(tests)
        entry = summarise(scores, self.clusters, slice(1))
        form = summarise(scores, self.clusters, slice(1, None)) if names else None
        return entry, form, names

    def _bends(self, side: Floats, instruments: Floats) -> tuple[list[str], Floats]:
        """Return the bends of the instruments' risk score and of each continuous covariate.

        `side` is the columns behind the `instruments`. What those already hold is taken out.
        """
        coding, values, _ = self.columns.covariates
        continuous = ((values > values.min(axis=0)) & (values < values.max(axis=0))).any(axis=0)
        names = [
            "the columns' combined risk score",
            *(repr(name) for name in compress(coding.names, continuous)),
        ]
        score = side @ risk_direction(self.risk_sets, side, _BEND_TOLERANCE)
        scores = standardise(np.column_stack([score, values[:, continuous]]))[0]
        bends = standardise(bend(scores))[0]
        held = whiten(instruments)[0]
        new = bends - held @ (held.T @ bends / len(bends))
        variance = np.einsum("ij,ij->j", new, new) / len(new)
        kept = np.flatnonzero(variance > _MIN_NEW_VARIANCE)
        return [names[j] for j in kept], new[:, kept] / np.sqrt(variance[kept])

    def censoring(self, clock: str, covariates: Floats) -> Finding | None:
        """Test whether the hazard of censoring on a clock depends on entry, given covariates."""
        sample = self.fit.sample
        setup = self.fit.problem.censoring
        same_rows = self.cohort is sample.enrolled
        if same_rows and setup is not None and setup.marginal.template.clock == clock:
            marginal = setup.marginal
        else:
            marginal = MarginalCensoring(self.cohort, clock=clock, start_time=sample.start_time)
        scores = _censoring_scores(self.cohort, marginal.risk_sets, covariates)
        return summarise(scores, self.clusters)

    def censoring_covariates(self, setup: CensoringSetup) -> Floats:
        """Return the columns of a censoring model, for the tests' rows."""
        if setup.covariates is None:
            return np.empty((len(self.rows), 0))
        return setup.covariates.values[self.fit.sample.kept[self.rows]]

    def move(self, entry_weights: Floats) -> float:
        """Measure how far weighting the entrants moves survival, at its worst among three times."""
        steps = self.event_sweep.schedule.steps
        anchors = np.searchsorted(steps.bounds, np.array([0, 0.25, 0.5, 0.75]) * steps.bounds[-1])
        positions = np.searchsorted(steps.times, self.cohort.entry, "right")
        sweeper = self.event_sweep.solve(steps, self.weights, anchors, positions[-1])
        values = sweeper.values(positions)
        plain = self.weights[:, 0] @ values
        weighted = entry_weights[:, 0] @ values
        return float(np.abs(plain / plain[0] - weighted / weighted[0]).max())


class WeightingTester(Tester):
    """The score tests of a fit whose own bridge is the truncation bridge."""

    fit: WeightingFit

    def _event_plan(self, own: SweepPlan) -> SweepPlan:
        """Swap the two sides, as the event bridge does."""
        return own._replace(regressors=own.instruments, instruments=own.regressors)

    def entry_and_form(self) -> tuple[Finding | None, Finding | None, list[str]]:
        """Test entry on the event bridge, and the bends on the truncation bridge."""
        entry = summarise(self._event_scores(_entry_column(self.cohort)), self.clusters)
        if self.plan is None:
            return entry, None, []
        names, bends = self._bends(self.columns.event_side, self.plan.instruments)
        if not names:
            return entry, None, []
        sweep = TruncationSweep(self.cohort, self.plan)
        follow_up = self.fit.follow_up.take(self.rows)
        scores = truncation_scores(sweep, self.weights, follow_up, bends)
        return entry, summarise(scores, self.clusters), names


def _entry_column(cohort: Cohort) -> Floats:
    """Return the entry times in SDs, as a matrix of one column."""
    return standardise(cohort.entry[:, None])[0]


def _censoring_scores(cohort: Cohort, risk_sets: RiskSets, covariates: Floats) -> Scores:
    """Score the entry time in a Cox model for censoring that holds the covariates."""
    given = covariates
    coef = np.zeros(1)
    if covariates.shape[1]:
        given = whiten(covariates)[0]
        # The slight ridge keeps the fit finite where a category is never censored.
        null = PartialLikelihood(risk_sets, given, cohort.weight, efron=False)
        coef = np.append(null.maximise(0.1, tolerance=0.01)[0], 0.0)
    likelihood = PartialLikelihood(
        risk_sets, np.hstack([given, _entry_column(cohort)]), cohort.weight, efron=False
    )
    information = likelihood.derivatives(coef)[1]
    # Taking out the covariates' own scores allows for their having been fitted.
    own = information[:-1, :-1] + 0.1 * np.eye(len(coef) - 1)
    contrast = np.append(-np.linalg.solve(own, information[:-1, -1]), 1.0)
    return Scores(likelihood.scores(coef) @ contrast[:, None], contrast @ information[:, -1:])
