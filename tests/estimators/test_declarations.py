"""A new kind of fit gives its own answer or is refused. It never gets product-limit's.

This module is all that such an estimator takes. It registers nothing, and patches nothing.
"""

import pickle

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._core.abilities import Differentiable, Predicting, Storable
from sklearn_proxtrunc._core.fit import Fit, Problem
from sklearn_proxtrunc._core.sample import Sample
from sklearn_proxtrunc._data.columns import read_roles
from sklearn_proxtrunc._estimators.base import BaseSurvivalEstimator
from sklearn_proxtrunc._estimators.checked_fit import CheckedFit
from sklearn_proxtrunc._survival.curves import Curve

from ..helpers import AT_ONE, assert_close, exposed

REFITS = {"n_replicates": 20, "random_state": 0}


class ExponentialFit(Fit):
    """An exponential regression on one column of 0s and 1s. It has no bridge and no derivative."""

    def __init__(self, problem, weights):
        super().__init__(problem, weights)
        cohort = self.sample.cohort
        level = problem.columns.covariates.values[:, 0].astype(int)
        weight = self.weights[:, 0]
        events = np.bincount(level, weight * cohort.event)
        exposure = np.bincount(level, weight * (cohort.time - cohort.entry))
        self.rate = events[level] / exposure[level]
        self.standing_for = weight * np.exp(self.rate * cohort.entry)

    def survivors(self, times):
        shares = self.standing_for / self.standing_for.sum()
        return shares[:, None] * np.exp(-np.outer(self.rate, times))

    def survival(self, times):
        return self.survivors(times).sum(axis=0)[:, None]

    def _solve_curve(self):
        times = self.sample.risk_sets.times
        return Curve(times, self.survival(np.append(0, times)), 0.0)

    def distribution(self, horizon):
        return self.pointwise_curve().until(horizon)

    def incidence(self, times, cause):
        raise TypeError("It knows no causes.")


class DescribingFit(ExponentialFit, Predicting):
    """The same, once it has declared whom its rows stand for."""

    def described_roles(self):
        return ("covariates",)

    def population_weights(self):
        return self.standing_for


class CompleteFit(DescribingFit, CheckedFit, Differentiable, Storable):
    """The same, once it also has checks, a derivative of survival and a stored form."""

    kind = "exponential"

    def influence(self, averages):
        cohort = self.sample.cohort
        times = np.array([average.horizon for average in averages])
        shares = self.predicted_shares()[:, None]
        survivors = self.survivors(times)
        own = survivors - shares * survivors.sum(axis=0)
        # A row also moves its level's rate, and through that everyone who has that level.
        same_level = self.rate[:, None] == self.rate
        exposure = self.weight * (cohort.time - cohort.entry)
        on_rate = (self.weight * cohort.event - self.rate * exposure) / (same_level @ exposure)
        slopes = same_level @ (cohort.entry[:, None] * own - times * survivors)
        return self.sample.for_enrolled(own + on_rate[:, None] * slopes)

    @classmethod
    def restore(cls, sample, columns, state):
        return ExponentialProblem(sample, columns, cls).solve_as_sampled()


class ExponentialProblem(Problem):
    def __init__(self, sample, columns, fit_class):
        self.sample = sample
        self.columns = columns
        self.fit_class = fit_class

    def solve(self, weights):
        return self.fit_class(self, weights)

    def why_no_influence(self):
        return None if self.fit_class is CompleteFit else super().why_no_influence()

    def rebuilt(self, sample, columns, learner):
        return ExponentialProblem(sample, columns, self.fit_class)


class ExponentialEstimator(BaseSurvivalEstimator):
    def __init__(self, fit_class=ExponentialFit, start_time=None, estimand=None):
        self.fit_class = fit_class
        self.start_time = start_time
        self.estimand = estimand

    def _prepare(self, table, cohort):
        sample = Sample(cohort, self.start_time)
        columns = read_roles(table, sample.cohort, None, None, ["x"])
        return ExponentialProblem(sample, columns, self.fit_class)


COHORT = exposed(600, 0)
X = COHORT.X.assign(site=np.arange(600) % 2)
Y = COHORT.y


def by_hand(rows=slice(None)):
    """Return the two levels' rates, and the population's share with x = 1."""
    x = X["x"].to_numpy()[rows]
    y = Y[rows]
    rates = [y["event"][x == v].sum() / (y["time"] - y["entry"])[x == v].sum() for v in (0, 1)]
    sizes = [np.exp(rates[v] * y["entry"][x == v]).sum() for v in (0, 1)]
    return np.array(rates), sizes[1] / sum(sizes)


def survival_by_hand(rows=slice(None), share=None):
    rates, own_share = by_hand(rows)
    share = own_share if share is None else share
    return np.array([1 - share, share]) @ np.exp(-rates)


def test_what_needs_only_its_curve_gives_its_own_answer():
    estimator = ExponentialEstimator()
    result = pt.bootstrap(estimator, X, Y, AT_ONE, **REFITS)
    assert_close(result.estimate, survival_by_hand(), 1e-12)
    assert abs(result.estimate - pt.PLEstimator().fit(None, Y).estimate(AT_ONE)) > 0.005

    gap = pt.bootstrap(estimator, X, Y, pt.Difference(AT_ONE, by="site", groups=(0, 1)), **REFITS)
    assert_close(gap.estimate, survival_by_hand(np.s_[::2]) - survival_by_hand(np.s_[1::2]), 1e-12)

    figure = pt.plot_survival(estimator, X, Y, times=[1], **REFITS)
    assert_close(figure.table["estimate"], survival_by_hand(), 1e-12)
    assert estimator.fit(X, Y).diagnostics_.truncated_share is None


def test_its_log_rank_test_is_of_its_own_hazards():
    test = pt.logrank_test(ExponentialEstimator(), X, Y, by="site", **REFITS)
    assert "by Exponential" in repr(test)
    assert "from 20 refitted replicates" in repr(test)
    usual = pt.logrank_test(pt.PLEstimator(), X, Y, by="site")
    assert test.statistic != pytest.approx(usual.statistic, rel=0.01)


@pytest.mark.parametrize(
    ("analyse", "message"),
    [
        (lambda e: pt.describe_population(e, X, Y), "whom its subjects stand for"),
        (lambda e: pt.PopulationCoxRegressor(e).fit(X, Y), "whom its subjects stand for"),
        (lambda e: pt.bootstrap(e, X, Y, pt.HazardRatio()), "whom its subjects stand for"),
        (lambda e: pt.compare_groups(e, X, Y, AT_ONE, by="site", adjust="x"), "whom its subjects"),
        (lambda e: pt.sensitivity(e, X, Y, AT_ONE), "no bridge that a sensitivity factor"),
        (lambda e: pt.robustness(e, X, Y, AT_ONE), "no checks of this estimator"),
        (lambda e: pt.check_assumptions(e, X, Y), "no checks of this estimator"),
        (lambda e: pt.plot_bridge(e, X, Y), "have no bridge"),
        (lambda e: pt.plot_weights(e.fit(X, Y)), "have no bridge"),
        (lambda e: pt.bootstrap(e, X, Y, AT_ONE, refit=False), "this kind of estimator"),
        (lambda e: e.fit(X, Y).influence(AT_ONE), "this kind of estimator"),
        (lambda e: pickle.dumps(e.fit(X, Y)), "no stored form"),
    ],
)
def test_what_it_has_not_declared_is_refused(analyse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        analyse(ExponentialEstimator())


def test_once_it_declares_its_population_those_analyses_give_its_answers():
    estimator = ExponentialEstimator(DescribingFit)
    rates, share = by_hand()
    table = pt.describe_population(estimator, X, Y, **REFITS)
    assert_close(table["population"], share, 1e-12)
    assert share > table["sample"][0] + 0.03

    # Cells in place of continuous time cost a little, and less if the horizon keeps them short.
    cox = pt.PopulationCoxRegressor(estimator, horizon=2, **REFITS).fit(X, Y)
    assert cox.coef_[0] == pytest.approx(np.log(rates[1] / rates[0]), rel=0.02)

    groups = pt.compare_groups(estimator, X, Y, AT_ONE, by="site", adjust="x", target=0, **REFITS)
    expected = survival_by_hand(np.s_[1::2], share=by_hand(np.s_[::2])[1])
    assert_close(groups[1].estimate, expected, 1e-8)


def test_once_it_has_an_influence_its_interval_comes_from_one_fit():
    estimator = ExponentialEstimator(CompleteFit)
    direction = np.random.default_rng(0).normal(size=600)
    up, down = (
        estimator.fit(X, Y, np.exp(step * direction)).estimate(AT_ONE) for step in (1e-5, -1e-5)
    )
    influence = estimator.fit(X, Y).influence(AT_ONE)
    assert_close(influence @ direction, (up - down) / 2e-5, 1e-8)
    result = pt.bootstrap(estimator, X, Y, AT_ONE, refit=False)
    assert_close(result.std_error, np.linalg.norm(influence), 1e-12)
    groups = pt.compare_groups(estimator, X, Y, AT_ONE, by="site", clusters=np.arange(600) // 3)
    assert not groups.refit


def test_once_it_is_a_checked_fit_the_data_can_contradict_it():
    cohort = pt.datasets.make_cohort(4000, scenario="healthy_volunteers", random_state=0)
    data = ExponentialEstimator(CompleteFit), pd.DataFrame({"x": np.arange(4000) % 2}), cohort.y
    checks = pt.check_assumptions(*data).summary().set_index("check")
    assert checks.loc["onset", "verdict"] == "flagged"
    assert pt.robustness(*data, AT_ONE).verdict == "contradicted"
    with pytest.warns(pt.AssumptionWarning, match="entry_lag"):
        pt.bootstrap(*data, AT_ONE, refit=False)


def test_once_it_has_a_kind_it_is_stored_as_plain_data():
    stored = pickle.dumps(ExponentialEstimator(CompleteFit).fit(X, Y))
    assert b"sklearn_proxtrunc._" not in stored
    assert_close(pickle.loads(stored).estimate(AT_ONE), survival_by_hand(), 1e-12)
