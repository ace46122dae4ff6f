"""Cox's proportional hazards model with delayed entry and weights.

scikit-survival's takes neither. Each iteration here costs one pass over the rows.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .risk_sets import RiskSets

# The search ends when a full step would add less than this to the log likelihood.
_NO_GAIN = 1e-9
# At a root, such a step hardly moves any risk. A runaway's steps keep moving some by about 1.
_STILL_MOVING = 0.1
_ROUND_OFF = 1e-12  # of the log likelihood or of its curvature, in relation to its size
MAX_LOG_RISK = 300.0  # beyond this, the product of two risks overflows
_MAX_ITER = 100
_MIN_SURVIVING_SHARE = 1e-20
_BAND_WIDTH = 15.0  # in log risk; within a band, round-off costs at most 7 of the 16 digits


class Evaluation(NamedTuple):
    """A log likelihood, its gradient and its information, at some coefficients."""

    objective: float
    gradient: Floats
    information: Floats


class Search(NamedTuple):
    """Where Newton's method ended, and why."""

    coef: Floats
    n_iter: int
    outcome: str  # "root", "runaway" or "failure"
    last_step: Floats  # for a runaway, the line along which the likelihood rises for ever


def find_root(
    evaluate: Callable[[Floats], Evaluation], columns: Floats, max_iter: int, last_step: float = 0.0
) -> Search:
    """Climb a likelihood from 0, for orthonormal columns.

    The size of a risk says nothing about convergence, as a skewed column rightly gives huge ones.
    So a runaway is known by its steps, which stay long when there is nothing left to gain.
    A rough root will do once a step is shorter than `last_step`; its error is about that squared.
    """
    coef = np.zeros(columns.shape[1])
    if not len(coef):
        return Search(coef, 1, "root", coef)
    step: Floats = coef
    here = evaluate(coef)
    flat = _ROUND_OFF * np.abs(here.information).max()
    longest = 1.0
    for n_iter in range(1, max_iter + 1):
        step = np.linalg.lstsq(here.information, here.gradient, rcond=1e-15)[0].astype(np.float64)
        if np.linalg.norm(step) < last_step:
            return Search(coef + step, n_iter, "root", step)
        gain = float(step @ here.gradient)
        if abs(gain) < _NO_GAIN:
            if np.ptp(columns @ step) > _STILL_MOVING:
                return Search(coef, n_iter, "runaway", step)
            curvatures, directions = np.linalg.eigh(here.information)
            # Far enough along a runaway the curvature is lost in round-off, and no step is taken.
            if abs(curvatures[0]) < flat:
                return Search(coef, n_iter, "runaway", directions[:, 0])
            return Search(coef + step, n_iter, "root" if curvatures[0] > 0 else "failure", step)

        # A long step can overshoot. The limit shrinks when one does, and otherwise grows.
        length = min(float(np.linalg.norm(step)), longest)
        trial = coef + step * length / np.linalg.norm(step)
        there = evaluate(trial)
        if there.objective >= here.objective - _ROUND_OFF * abs(here.objective):
            coef = trial
            here = there
            longest = max(longest, 2 * length)
        else:
            longest = length / 4
    return Search(coef, max_iter, "failure", step)


class RelativeRisks:
    """The rows' weights times their relative risks, on some risk sets."""

    def __init__(self, risk_sets: RiskSets, weight: Floats, log_risk: Floats) -> None:
        self.log_risk = log_risk.clip(-MAX_LOG_RISK, MAX_LOG_RISK)
        self.values = weight * np.exp(self.log_risk)
        self._risk_sets = risk_sets
        self._bands: list[tuple[Positions, RiskSets]] = []
        if np.ptp(self.log_risk) > _BAND_WIDTH:
            band = (self.log_risk - self.log_risk.min()) // _BAND_WIDTH
            for value in np.unique(band):
                rows = np.flatnonzero(band == value)
                self._bands.append((rows, risk_sets.take(rows)))

    def tally(self, columns: Floats) -> tuple[Floats, Floats]:
        """Sum the risks times some columns over each step's survivors, and over its marked rows."""
        if not self._bands:
            return self._risk_sets.tally(columns, self.values)
        survivors, marked = np.zeros((2, len(self._risk_sets.times), columns.shape[1]))
        for rows, risk_sets in self._bands:
            own_survivors, own_marked = risk_sets.tally(columns[rows], self.values[rows])
            survivors += own_survivors
            marked += own_marked
        return survivors, marked

    def sum_while_at_risk(self, survived: Floats, at_exit: Floats) -> Floats:
        """Sum, for each row, some rates over the steps at which it is at risk."""
        if not self._bands:
            return self._risk_sets.sum_while_at_risk(survived, at_exit)
        totals = np.empty((len(self.values), survived.shape[1]))
        for rows, risk_sets in self._bands:
            # Rates are tiny while a huge risk is present, and would be lost beside the others.
            present = risk_sets.n_survivors[:, None] > 0
            totals[rows] = risk_sets.sum_while_at_risk(survived * present, at_exit)
        return totals


def efron_terms(counts: Positions) -> tuple[Positions, Floats]:
    """List each marked row's step, and the share of those tied with it that it still faces."""
    step = np.repeat(np.arange(len(counts)), counts)
    return step, (np.cumsum(counts)[step] - np.arange(len(step))) / counts[step]


def hazard_jumps(surviving: Floats, marked: Floats, marked_weight: Floats) -> Floats:
    """Return the baseline's jumps, from sums of weight times relative risk.

    This is Kalbfleisch and Prentice's jump. It is exact without ties, and without covariates.
    """
    share = np.maximum(divide_or_zero(surviving, surviving + marked), _MIN_SURVIVING_SHARE)
    return -np.log(share) * divide_or_zero(marked_weight, marked)


class _RiskSums(NamedTuple):
    """The risk sets at some coefficients.

    A term's mean columns are ``(whole - gone * marked) * per_risk``, where `gone` is the share of
    its step's tied rows that Efron's method has taken out. Only numbers are held for each term, so
    ties cost little however many columns there are.
    """

    risk: RelativeRisks
    whole: Floats  # each step's sums of the risks times the columns
    marked: Floats  # the same, of its marked rows
    per_risk: Floats  # one over each term's total risk
    rate: Floats  # the hazard that each term adds


class PartialLikelihood:
    """The partial likelihood of the marked exits, for columns of about unit spread."""

    def __init__(
        self, risk_sets: RiskSets, columns: Floats, weight: Floats, *, efron: bool = True
    ) -> None:
        self.risk_sets = risk_sets
        self.columns = columns
        self.weight = weight
        self._with_ones = np.column_stack([np.ones(len(columns)), columns])
        self._latest: tuple[bytes, _RiskSums] | None = None
        marked = risk_sets.marked
        counts = risk_sets.n_marked
        self._of_events = weight * marked
        self._observed = self._of_events @ columns
        totals = np.bincount(risk_sets.leave[marked], weight[marked], len(counts))
        self._totals = totals.astype(np.float64)
        # Breslow's method has one term for each step. Efron's has one for each tied exit, with
        # the step's mean weight, and a share of the tied rows gone from its risk set.
        self._has_ties = efron and counts.max(initial=0) > 1
        self._step = np.arange(len(counts))
        self._gone = np.zeros(len(counts))
        self._shares = self._totals
        if self._has_ties:
            self._step, faced = efron_terms(counts)
            self._gone = 1 - faced
            self._shares = (self._totals / counts)[self._step]

    def _risk(self, coef: Floats) -> RelativeRisks:
        return RelativeRisks(self.risk_sets, self.weight, self.columns @ coef)

    def _at(self, coef: Floats) -> _RiskSums:
        """Sum over the risk sets. The scores usually follow a fit, at its coefficients."""
        latest = self._latest
        if latest is None or latest[0] != coef.tobytes():
            risk = self._risk(coef)
            whole, marked = risk.tally(self._with_ones)
            whole += marked
            per_risk = divide_or_zero(1.0, self._by_term(whole[:, 0], marked[:, 0]))
            sums = _RiskSums(risk, whole[:, 1:], marked[:, 1:], per_risk, self._shares * per_risk)
            latest = self._latest = coef.tobytes(), sums
        return latest[1]

    def _by_term(self, whole: Floats, marked: Floats) -> Floats:
        """Sum over each term's risk set, given the sums over its step's and over the tied rows."""
        return whole[self._step] - self._gone * marked[self._step] if self._has_ties else whole

    def _by_step(self, by_term: Floats) -> Floats:
        """Add up each step's terms."""
        return np.bincount(self._step, by_term).astype(np.float64) if self._has_ties else by_term

    def _means(self, sums: _RiskSums, factors: Floats) -> Floats:
        """Add up each step's terms' mean columns, each times a factor."""
        factors = factors * sums.per_risk
        means = self._by_step(factors)[:, None] * sums.whole
        if self._has_ties:
            means -= self._by_step(factors * self._gone)[:, None] * sums.marked
        return means

    def _sum_while_at_risk(self, risk: RelativeRisks, by_term: Floats) -> Floats:
        """Sum, for each row, the values of the terms in whose risk sets it is."""
        survived = self._by_step(by_term)
        at_exit = self._by_step(by_term * (1 - self._gone))
        return risk.sum_while_at_risk(survived[:, None], at_exit[:, None])[:, 0]

    def evaluate(self, coef: Floats) -> Evaluation:
        """Return the log likelihood, up to a constant, with its gradient and the information."""
        sums = self._at(coef)
        objective = self._of_events @ sums.risk.log_risk + xlogy(self._shares, sums.rate).sum()
        return Evaluation(float(objective), *self.derivatives(coef))

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the information."""
        sums = self._at(coef)
        return self._observed - self._mean_total(sums, self._shares), self._information(sums, 1.0)

    def _mean_total(self, sums: _RiskSums, factors: Floats) -> Floats:
        """Add up all the terms' mean columns, each times a factor."""
        factors = factors * sums.per_risk
        total = self._by_step(factors) @ sums.whole
        return (
            total - self._by_step(factors * self._gone) @ sums.marked if self._has_ties else total
        )

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return the information, with each step's part multiplied by its `emphasis`."""
        return self._information(self._at(coef), emphasis[self._step])

    def _information(self, sums: _RiskSums, by_term: Floats | float) -> Floats:
        rate = sums.rate * by_term
        expected = sums.risk.values * self._sum_while_at_risk(sums.risk, rate)
        between = sums.whole.T @ self._means(sums, rate)
        if self._has_ties:
            between -= sums.marked.T @ self._means(sums, rate * self._gone)
        return (self.columns.T * expected) @ self.columns - between

    @property
    def events_by_step(self) -> Floats:
        """The weight of each step's events."""
        return self._totals

    def is_defined_at(self, coef: Floats) -> bool:
        """Say whether all the relative risks are within the range that can be computed."""
        return bool(np.abs(self.columns @ coef).max() < MAX_LOG_RISK)

    def hazard_by_step(self, coef: Floats) -> Floats:
        """Return each step's hazard where the columns are 0, as R's `survfit` has it."""
        return self._by_step(self._at(coef).rate)

    def maximise(
        self, penalty: Floats | float = 0.0, max_iter: int = 50, last_step: float = 0.0
    ) -> Search:
        """Fit the coefficients under a ridge `penalty`, which is a number or a matrix."""
        ridge = np.dot(penalty, np.eye(self.columns.shape[1]))

        def penalised(coef: Floats) -> Evaluation:
            objective, gradient, information = self.evaluate(coef)
            pull = ridge @ coef
            return Evaluation(objective - coef @ pull / 2, gradient - pull, information + ridge)

        return find_root(penalised, self.columns, max_iter, last_step)

    def baseline(self, coef: Floats) -> Floats:
        """Return the cumulative hazard where the columns are 0, from 0 and after each step."""
        risk = self._risk(coef)
        surviving, marked = risk.tally(self._with_ones[:, :1])
        return np.append(0.0, hazard_jumps(surviving[:, 0], marked[:, 0], self._totals).cumsum())

    def total_score(self, coef: Floats, emphasis: Floats) -> Floats:
        """Add up the `scores`, without finding each."""
        observed = self._of_events * np.append(emphasis, 0.0)[self.risk_sets.leave]
        expected = self._mean_total(self._at(coef), self._shares * emphasis[self._step])
        return observed @ self.columns - expected

    def scores(self, coef: Floats, emphasis: Floats | None = None) -> Floats:
        """Return each row's share of the gradient; `emphasis` multiplies each step's part."""
        sums = self._at(coef)
        risk_sets = self.risk_sets
        emphasis = np.ones(len(self._totals)) if emphasis is None else emphasis
        rate = sums.rate * emphasis[self._step]
        survived = self._means(sums, rate)
        at_exit = self._means(sums, rate * (1 - self._gone)) if self._has_ties else survived
        scores = sums.risk.sum_while_at_risk(survived, at_exit)
        scores *= sums.risk.values[:, None]
        # Tied rows are each set against the mean of their step's terms.
        means = self._means(sums, divide_or_zero(self._shares, self._totals[self._step]))
        means = np.vstack([means, np.zeros(means.shape[1])]).take(risk_sets.leave, axis=0)
        observed = self._of_events * np.append(emphasis, 0.0)[risk_sets.leave]
        expected = sums.risk.values * self._sum_while_at_risk(sums.risk, rate)
        scores -= np.multiply(means, observed[:, None], out=means)
        scores += np.multiply(self.columns, (observed - expected)[:, None], out=means)
        return scores

    def hazard_influence(self, coef: Floats, on_hazards: Floats) -> tuple[Floats, Floats]:
        """Carry derivatives in `hazard_by_step` to the log weights, and to the coefficients."""
        sums = self._at(coef)
        on_log_rate = on_hazards[self._step] * sums.rate
        per_event = np.append(divide_or_zero(self._by_step(on_log_rate), self._totals), 0.0)
        influence = self._of_events * per_event[self.risk_sets.leave]
        on_risk = self._sum_while_at_risk(sums.risk, on_log_rate * sums.per_risk)
        return influence - sums.risk.values * on_risk, -self._mean_total(sums, on_log_rate)

    def score_of_part(self, coef: Floats, part: RiskSets) -> tuple[Floats, float, Floats]:
        """Score a further column, which is 1 while a row is in `part` of the risk sets.

        Returns each row's score, the column's information, and that between it and the others.
        """
        sums = self._at(coef)
        risk = sums.risk
        inside = RelativeRisks(part, self.weight, risk.log_risk)
        surviving, marked = (one[:, 0] for one in inside.tally(self._with_ones[:, :1]))
        mean = self._by_term(surviving + marked, marked) * sums.per_risk
        expected = risk.values * self._sum_while_at_risk(inside, sums.rate)
        scores = risk.values * self._sum_while_at_risk(risk, sums.rate * mean) - expected

        rows = np.flatnonzero(self.risk_sets.marked)
        mean_by_step = np.bincount(self._step, mean) / self.risk_sets.n_marked
        observed = part.marked[rows] - mean_by_step[self.risk_sets.leave[rows]]
        scores[rows] += self.weight[rows] * observed
        information = float(self._shares @ (mean * (1 - mean)))
        between = expected @ self.columns - self._mean_total(sums, self._shares * mean)
        return scores, information, between


class CoxCurves:
    """A fitted Cox model that gives each row its own curve, for orthonormal columns.

    Its baseline has a level before the first of some `times`, and one after each. Those include the
    risk sets' own, so that the models of several causes can share them.
    """

    def __init__(self, risk_sets: RiskSets, columns: Floats, weight: Floats, times: Floats) -> None:
        self._steps = times.searchsorted(risk_sets.times)
        self.has_events = len(self._steps) > 0
        self.likelihood = PartialLikelihood(risk_sets, columns, weight)
        self.coef = np.zeros(columns.shape[1])
        self.runaway: Floats | None = None  # the line along which no root was found
        if self.has_events and columns.shape[1]:
            search = find_root(self.likelihood.evaluate, columns, _MAX_ITER)
            self.coef = search.coef
            if search.outcome != "root":
                self.runaway = search.last_step
        self.risk = np.exp((columns @ self.coef).clip(-MAX_LOG_RISK, MAX_LOG_RISK))
        jumps = np.zeros(len(times) + 1)
        jumps[self._steps + 1] = self.likelihood.hazard_by_step(self.coef)
        self.baseline = jumps.cumsum()

    def hazards(self, cuts: Positions) -> Floats:
        """Return the rows' cumulative hazards, at one row of cuts or at a row for each."""
        # NumPy is slow along rows of a few columns, so this is laid out column by column.
        return np.multiply(self.risk[:, None], self.baseline[cuts], order="F")

    def slopes(self) -> "Slopes":
        """Begin to gather one estimate's derivatives."""
        return Slopes([self])

    @cached_property
    def _scores(self) -> Floats:
        return self.likelihood.scores(self.coef)

    @cached_property
    def _covariance(self) -> Floats:
        """The inverse of the information, less any direction in which a coefficient ran away."""
        _, information = self.likelihood.derivatives(self.coef)
        return np.linalg.pinv(information, rcond=1e-8, hermitian=True).astype(np.float64)

    def influence(self, on_log_risk: Floats, on_baseline: Floats) -> Floats:
        """Carry derivatives in the rows' log risks and in the baseline to the rows' log weights."""
        if not self.has_events:
            return np.zeros(len(self.risk))
        # A step's hazard is part of every later level, so it collects all their derivatives.
        on_jumps = np.cumsum(on_baseline[::-1])[::-1][self._steps + 1]
        direct, on_coef = self.likelihood.hazard_influence(self.coef, on_jumps)
        on_coef += on_log_risk @ self.likelihood.columns
        return direct + self._scores @ (self._covariance @ on_coef)

    def score_until(self, times: Floats) -> tuple[Floats, Floats]:
        """Score a further column, which is 1 for each row until its own time."""
        early = self.likelihood.risk_sets.until(times)
        return self._given_the_model(*self.likelihood.score_of_part(self.coef, early))

    def score_drift(self, by_step: Floats, column: int) -> tuple[Floats, Floats]:
        """Score the product of one of the columns and a function of time."""
        emphasis = by_step[self._steps]
        scores = self.likelihood.scores(self.coef, emphasis)[:, column]
        own = self.likelihood.information(self.coef, emphasis**2)[column, column]
        between = self.likelihood.information(self.coef, emphasis)[column]
        return self._given_the_model(scores, own, between)

    def _given_the_model(
        self, scores: Floats, own: float, between: Floats
    ) -> tuple[Floats, Floats]:
        """Allow for the fitted coefficients in a further column's scores and its information."""
        slopes = self._covariance @ between
        return (scores - self._scores @ slopes)[:, None], np.array([[own - between @ slopes]])


class SummedCurves:
    """Cox models of different periods, whose hazards add up; it serves as one `CoxCurves`."""

    def __init__(self, parts: list[CoxCurves]) -> None:
        self.parts = parts
        self.baseline = np.sum([part.baseline for part in parts], axis=0)
        self.has_events = any(part.has_events for part in parts)
        self.runaway = next((part.runaway for part in parts if part.runaway is not None), None)

    def hazards(self, cuts: Positions) -> Floats:
        """Return the rows' cumulative hazards over all the periods."""
        return np.sum([part.hazards(cuts) for part in self.parts], axis=0)

    def slopes(self) -> "Slopes":
        """Begin to gather one estimate's derivatives."""
        return Slopes(self.parts)


class Slopes:
    """The derivatives of one estimate in some models whose hazards add up, as they are gathered."""

    def __init__(self, models: list[CoxCurves]) -> None:
        self.models = models
        self.on_log_risks = np.zeros((len(models), len(models[0].risk)))
        self.on_baselines = np.zeros((len(models), len(models[0].baseline)))

    def add(self, cuts: Positions, on_hazards: Floats) -> None:
        """Add the derivatives in the ``hazards`` at some cuts."""
        for model, on_log_risk, on_baseline in self._by_model():
            if len(cuts) == 1:
                on_log_risk += model.risk * (on_hazards @ model.baseline[cuts[0]])
                np.add.at(on_baseline, cuts[0], model.risk @ on_hazards)
            else:
                on_levels = model.risk[:, None] * on_hazards
                on_log_risk += (on_levels * model.baseline[cuts]).sum(axis=1)
                on_baseline += np.bincount(cuts.ravel(), on_levels.ravel(), len(on_baseline))

    def _by_model(self) -> Iterator[tuple[CoxCurves, Floats, Floats]]:
        return zip(self.models, self.on_log_risks, self.on_baselines, strict=True)

    def influence(self) -> Floats:
        """Return the derivatives in the rows' log weights."""
        return np.sum([model.influence(*slopes) for model, *slopes in self._by_model()], axis=0)
