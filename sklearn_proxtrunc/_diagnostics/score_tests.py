"""The test statistics behind the assumption checks."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._bridges.basis import bend, risk_direction
from .._bridges.columns import SweepColumns
from .._bridges.dispatch import plan_sweep
from .._bridges.equations import ROUGH_TOLERANCE, EventSweep, SweepPlan
from .._bridges.process import BridgeProcessRegressor
from .._bridges.score_test import RowScores, event_scores
from .._bridges.sieve import SieveBridgeRegressor
from .._bridges.sweeper import Sweeper
from .._core.fit import Fit
from .._data.cohort import Cohort
from .._kernels.step import StepRule
from .._survival.censoring import CensoringSetup
from .._survival.cox import PartialLikelihood
from .._survival.follow_up import MarginalCensoring
from .._survival.risk_sets import RiskSets, event_risk_sets
from .._utils.linalg import standardise, sum_by, whiten
from .._utils.typing import Array, Floats, Positions
from .._utils.validation import round_up
from .._utils.wald import pvalue_of_larger, wald_test
from .advice import Move, largest_move, probe_times
from .check import NO_BRIDGE_USED, OWN_BRIDGE, UNTESTED, Finding

_N_STEPS = 32  # the tests need no finer a grid than this
MAX_TESTED_ROWS = 200_000
_MAX_SHARED_ROWS = 20_000
DEFAULT_SIEVE = "the default sieve"
_MIN_NEW_VARIANCE = 1e-3  # a test column with less, given the instruments, is already held


# The onset check's windows hold these shares of the events. A short window is nearly blind to a
# long effect, since it compares those in it with others who are still affected.
ONSET_SHARES = (0.1, 0.3)
_MIN_ONSET_EVENTS = 50


class EntryLink(NamedTuple):
    """The log hazard ratio for entering one SD later, and its derivative in each row's weight."""

    log_hazard_ratio: float
    influence: Floats  # for the sample's rows
    mean_entry: float  # in the population, as the check's own bridge has it


class BridgeFindings(NamedTuple):
    """What the score tests of a fit's bridges find; None where there is nothing to test."""

    entry: Finding | None
    link: EntryLink | None
    onset: Finding | None
    window: float  # the time after entry that the onset check looks at
    form: Finding | None
    bends: list[str]  # what the form check's columns are called
    drift: Finding | None = None  # over time in the effect of entry, if a model holds that fixed


class EntrySlopes(NamedTuple):
    """The log hazard ratio for entering one SD later, as a line in some columns."""

    coef: Floats  # its value where the columns are 0, and then its slope in each
    influence: Floats  # of the sample's rows on those
    population_weights: Floats  # those rows' shares of the population that is at risk


def summarise(scores: RowScores, clusters: Positions | None) -> Finding | None:
    """Test some columns jointly; return None if the data hold no information on them."""
    by_unit = sum_by(scores.by_row, clusters)
    information = scores.information.diagonal()
    total = np.ones(len(by_unit)) @ by_unit
    variance = by_unit.T @ by_unit
    usable = np.flatnonzero((information > 1e-6) & (variance.diagonal() > 1e-12))
    if not len(usable) or not np.isfinite(variance).all():
        return None
    errors = np.sqrt(variance.diagonal())
    best = usable[np.abs(total[usable] / errors[usable]).argmax()]
    test = wald_test(total[usable], variance[usable[:, None], usable])
    return Finding(
        log_hazard_ratio=total[best] / information[best],
        std_error=errors[best] / information[best],
        pvalue=test.pvalue,
        column=int(best),
        n_tested=test.df,
    )


def tested_rows(n_rows: int) -> Positions:
    """Choose all the rows, or an evenly spread part of a cohort so large that more add nothing."""
    return np.linspace(0, n_rows - 1, min(n_rows, MAX_TESTED_ROWS)).round().astype(np.intp)


def linear_plan(regressors: Floats, instruments: Floats) -> SweepPlan:
    """Return the additive bridge's sweep for some columns, on the tests' grid."""
    rule = StepRule(BridgeProcessRegressor().shrinkage, tolerance=ROUGH_TOLERANCE)
    return SweepPlan(regressors, instruments, rule, _N_STEPS, for_checks=True)


class Tester:
    """The score tests of one fit's bridges; `clusters` labels the enrolled rows."""

    _own_bridge = OWN_BRIDGE

    def __init__(self, fit: Fit, clusters: Positions | None) -> None:
        sample = fit.sample
        self.fit = fit
        self.rows = rows = tested_rows(len(sample.cohort))
        self.cohort = sample.cohort.take(rows)
        self.weights = fit.weights[rows]
        self.columns = fit.problem.columns.take(rows)
        self.clusters = None if clusters is None else clusters[sample.kept[rows]]
        reusable = sample.truncated and self.cohort is sample.cohort
        self.risk_sets = sample.risk_sets if reusable else event_risk_sets(self.cohort)
        self.plan = None  # the fit's own bridge, on the tests' rows and grid
        self._own_columns: SweepColumns | None = None  # that bridge's, if they need no new layout
        if fit.problem.sweep is not None:
            own = fit.problem.sweep.plan
            rule = own.rule._replace(published=False, tolerance=ROUGH_TOLERANCE)
            self.plan = own.take(rows)._replace(rule=rule, max_steps=_N_STEPS, for_checks=True)
            if self.cohort is sample.cohort and not own.rule.published:
                self._own_columns = fit.problem.sweep.columns

    @property
    def tested_bridge(self) -> str:
        """The name of the bridge on which the entry and onset checks run."""
        if not self.fit.problem.has_bridge:
            return NO_BRIDGE_USED
        if self.plan is not None:
            return self._own_bridge
        return DEFAULT_SIEVE

    @cached_property
    def event_sweep(self) -> EventSweep:
        """An event bridge on the same features as the fit's own bridge."""
        if self.plan is not None:
            return self._with_own_features(self.plan)
        sides = self.columns.event_side, self.columns.truncation_side
        stand_in = None
        if self.columns.width:
            # Other learners' features cannot be seen, so the flexible sieve stands in for them.
            sieve = SieveBridgeRegressor(max_steps=_N_STEPS)
            stand_in = plan_sweep(sieve, self.cohort, *sides, curves=self.columns.curves)
        return EventSweep(self.cohort, stand_in or linear_plan(*sides))

    @cached_property
    def _event_bridge(self) -> Sweeper:
        return self.event_sweep.solve_whole(self.weights)

    def _population_weights(self) -> Floats:
        """Say how many people each entrant stands for, which a truncation bridge could not do."""
        positions = np.searchsorted(self._event_bridge.steps.times, self.cohort.entry, "right")
        return self.weights[:, 0] * self._event_bridge.values(positions)[:, 0]

    def _mean_entry(self) -> float:
        population_weights = self._population_weights()
        return float(population_weights @ self.cohort.entry / population_weights.sum())

    def _surviving(self, times: Floats) -> Floats:
        """Read each entrant's bridge for the horizon 0, and then for each of some times."""
        schedule = self.event_sweep.schedule
        steps, anchors = schedule.anchor(np.append(0, schedule.cuts_at(times)))
        positions = np.searchsorted(steps.times, self.cohort.entry, "right")
        sweeper = self.event_sweep.solve(steps, self.weights, anchors, positions[-1])
        return sweeper.values(positions)

    def entry_slopes(self, columns: Floats, times: Floats) -> EntrySlopes | None:
        """Score entry together with its products with some columns of the sample's rows.

        The population that goes with it is the one still event-free, on average over the `times`.
        """
        entry = _entry_column(self.cohort)
        scores = self._event_scores(np.hstack([entry, entry * columns[self.rows]]), [])
        if summarise(scores.select(slice(1)), None) is None:
            return None
        # A column that says nothing of the link, such as one that is tied to entry, gets no slope.
        by_row = scores.by_row @ np.linalg.pinv(scores.information, rcond=1e-6).T
        coef = by_row.sum(axis=0)
        influence = np.zeros((len(columns), len(coef)))
        influence[self.rows] = by_row - self.weights / self.weights.sum() * coef
        population_weights = np.zeros(len(columns))
        surviving = self.weights * self._surviving(times)[:, 1:]
        population_weights[self.rows] = (surviving / surviving.sum(axis=0)).mean(axis=1)
        return EntrySlopes(coef, influence, population_weights)

    def _with_own_features(self, own: SweepPlan) -> EventSweep:
        return EventSweep(self.cohort, self._event_plan(own), columns=self._own_columns)

    def _event_plan(self, own: SweepPlan) -> SweepPlan:
        return own

    def _event_scores(self, tests: Floats, windows: list[float]) -> RowScores:
        """Score some columns, and after them each of some first parts of the rows' follow-up."""
        if not windows:
            return event_scores(self.event_sweep, self._event_bridge, self.risk_sets, tests)
        until = np.add.outer(windows, self.cohort.entry + self.cohort.tolerance)
        return event_scores(self.event_sweep, self._event_bridge, self.risk_sets, tests, until)

    def _windows(self, shares: Sequence[float]) -> list[float]:
        """Find round lengths of follow-up within which some shares of the events happen."""
        durations = np.sort((self.cohort.time - self.cohort.entry)[self.risk_sets.marked])
        # If all enter together, the time since entry is the outcome's own clock.
        together = self.cohort.entry[0] == self.cohort.entry[-1]
        if together or len(durations) < _MIN_ONSET_EVENTS:
            return []
        lengths = [durations[int(share * len(durations))] for share in shares]
        return sorted({round_up(length, n_digits=2) for length in lengths})

    def sharpest_window(self, shares: Sequence[float]) -> float:
        """Find the window in which the hazard stands out most, which is where an effect ends."""
        windows = self._windows(shares)
        found = self._by_window(self._window_scores(windows), windows)
        return max(found, key=lambda length: found[length][0].z)

    def _window_scores(self, windows: list[float]) -> list[RowScores]:
        """Score each of some first parts of the rows' follow-up."""
        return _given_entry(self._event_scores(_entry_column(self.cohort), windows), len(windows))

    def _by_window(
        self, scores: list[RowScores], windows: list[float]
    ) -> dict[float, tuple[Finding, Floats]]:
        """Test each window that holds information, and give its sampled units' scores too."""
        found = {}
        for own, window in zip(scores, windows, strict=True):
            if (finding := summarise(own, self.clusters)) is not None:
                found[window] = finding, sum_by(own.by_row, self.clusters)[:, 0]
        return found

    def _onset(self, scores: list[RowScores], windows: list[float]) -> tuple[Finding | None, float]:
        """Return the one of two windows that stands out more, with a p-value for the choice."""
        found = self._by_window(scores, windows)
        if not found:
            return self._untested(), 0.0
        window = max(found, key=lambda length: found[length][0].z)
        finding = found[window][0]
        if len(found) == 1:
            return finding, window
        first, second = (by_unit for _, by_unit in found.values())
        correlation = float(first @ second / np.sqrt((first @ first) * (second @ second)))
        pvalue = pvalue_of_larger(finding.z, correlation)
        return finding._replace(pvalue=pvalue, n_tested=2), window

    def entry_given(self, covariates: Floats) -> Finding | None:
        """Test entry on a linear event bridge of some covariates alone."""
        sweep = EventSweep(self.cohort, linear_plan(covariates, covariates))
        sweeper = sweep.solve_whole(self.weights)
        scores = event_scores(sweep, sweeper, self.risk_sets, _entry_column(self.cohort))
        return summarise(scores, self.clusters)

    def _untested(self) -> Finding | None:
        """Stand in for a test of entry that gave nothing, unless there is nothing to test."""
        entry_varies = self.cohort.entry[0] < self.cohort.entry[-1]
        return UNTESTED if entry_varies and self.risk_sets.marked.any() else None

    def test_hazard(self) -> BridgeFindings:
        """Test entry and onset alone."""
        return self._test_event_bridge(np.empty((len(self.rows), 0)))[0]

    def test_bridges(self) -> BridgeFindings:
        """Test entry and onset on the event bridge, and the bends on the fit's own."""
        names, bends = self._bends(self.columns.truncation_side)
        findings, scores = self._test_event_bridge(bends)
        if (key := self._event_key()) is not None:
            self.cohort.shared[key] = findings
        if not names:
            return findings
        form = summarise(scores.select(slice(1, 1 + len(names))), self.clusters)
        return findings._replace(form=form, bends=names)

    def _event_key(self) -> Hashable:
        """Identify the tests of entry and onset, which PQB can take from PEB on the same cohort."""
        if self.plan is None or len(self.cohort) > _MAX_SHARED_ROWS:
            return None
        if self.cohort is not self.fit.sample.enrolled:
            return None
        plan = self._event_plan(self.plan)
        arrays: list[Array] = [plan.regressors, plan.instruments, self.weights]
        if self.clusters is not None:
            arrays.append(self.clusters)
        return plan.rule, plan.regressors.shape, *(hash(array.tobytes()) for array in arrays)

    def _test_event_bridge(self, bends: Floats) -> tuple[BridgeFindings, RowScores]:
        """Score entry, any `bends` and the onset in one pass."""
        windows = self._windows(ONSET_SHARES)
        scores = self._event_scores(np.hstack([_entry_column(self.cohort), bends]), windows)
        entry = summarise(scores.select(slice(1)), self.clusters)
        link = None
        if entry is not None:
            # A row's weight adds to the information too, which centres the scores.
            shares = self.weights[:, 0] / self.weights.sum()
            influence = np.zeros(len(self.fit.weights))
            influence[self.rows] = scores.by_row[:, 0] / scores.information[0, 0]
            influence[self.rows] -= shares * entry.log_hazard_ratio
            link = EntryLink(entry.log_hazard_ratio, influence, self._mean_entry())
        onset, window = self._onset(_given_entry(scores, len(windows)), windows)
        return BridgeFindings(entry or self._untested(), link, onset, window, None, []), scores

    def _bends(self, side: Floats) -> tuple[list[str], Floats]:
        """Return the bends of the instruments' risk score and of each continuous covariate.

        `side` is the columns behind the instruments. What those already hold is taken out.
        """
        if self.plan is None:
            return [], side[:, :0]
        coding, values, _ = self.columns.covariates
        continuous = ((values > values.min(axis=0)) & (values < values.max(axis=0))).any(axis=0)
        names = [
            "the columns' combined risk score",
            *(repr(name) for name in compress(coding.names, continuous)),
        ]
        score = side @ risk_direction(self.risk_sets, side, roughly=True)
        scores = standardise(np.column_stack([score, values[:, continuous]]))[0]
        bends = standardise(bend(scores))[0]
        held = whiten(self.plan.instruments)[0]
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
        scores = censoring_scores(self.cohort, marginal.risk_sets, covariates)
        return summarise(scores, self.clusters)

    def censoring_covariates(self, setup: CensoringSetup) -> Floats:
        """Return the columns of a censoring model, for the tests' rows."""
        if setup.covariates is None:
            return np.empty((len(self.rows), 0))
        return setup.covariates.values[self.fit.sample.kept[self.rows]]

    def move(self, entry_weights: Floats) -> Move:
        """Measure how far weighting the entrants moves survival, at its worst among three times."""
        times = probe_times(self.fit.sample)
        values = self._surviving(times)
        plain = self.weights[:, 0] @ values
        weighted = entry_weights[:, 0] @ values
        return largest_move(times, plain[1:] / plain[0], weighted[1:] / weighted[0])


def _given_entry(scores: RowScores, n_windows: int) -> list[RowScores]:
    """Take the last columns, which are the windows', given the first, which is the entry time."""
    # Those who have just entered have also entered late, so that link is set aside.
    return [scores.given(column, other=0) for column in range(-n_windows, 0)]


def _entry_column(cohort: Cohort) -> Floats:
    """Return the entry times in SDs, as a matrix of one column."""
    return standardise(cohort.entry[:, None])[0]


def censoring_scores(cohort: Cohort, risk_sets: RiskSets, covariates: Floats) -> RowScores:
    """Score the entry time in a Cox model for censoring that holds the covariates."""
    given = covariates
    coef = np.zeros(1)
    if covariates.shape[1]:
        given = whiten(covariates)[0]
        # The slight ridge keeps the fit finite where a category is never censored.
        null = PartialLikelihood(risk_sets, given, cohort.weight, efron=False)
        coef = np.append(null.maximise(0.1, last_step=0.01).coef, 0.0)
    likelihood = PartialLikelihood(
        risk_sets, np.hstack([given, _entry_column(cohort)]), cohort.weight, efron=False
    )
    information = likelihood.derivatives(coef)[1]
    # Taking out the covariates' own scores allows for their having been fitted.
    own = information[:-1, :-1] + 0.1 * np.eye(len(coef) - 1)
    contrast = np.append(-np.linalg.solve(own, information[:-1, -1]), 1.0)
    by_row = likelihood.scores(coef) @ contrast[:, None]
    return RowScores(by_row, contrast[None, :] @ information[:, -1:])
