"""The entry model: its numbers, its influence, its warnings, and its place in the suite."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm, rankdata
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._diagnostics import score_tests
from sklearn_proxtrunc._estimators import entry_cox
from sklearn_proxtrunc._estimators.base import fitted_of
from sklearn_proxtrunc._survival.cox import PartialLikelihood
from sklearn_proxtrunc._survival.risk_sets import RiskSets, event_risk_sets
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    REAL_COHORTS,
    ROLES,
    assert_close,
    followed,
    ignore_diagnostics,
    messages,
    needs_real_cohorts,
    outcome,
    random_weights,
    recorded,
    with_factor,
    with_gaps,
)

COLUMNS = ["w1", "w2", "z"]


def entry_model(**options):
    return pt.EntryCoxEstimator(**{"covariates": COLUMNS} | options)


def by_hand(X, y, weight, times, *, link="ranks", cap=True):
    """Follow the method's four steps with dense matrices, for times that are not tied."""
    n = len(y)
    entry = norm.ppf(rankdata(y["entry"]) / (n + 1)) if link == "ranks" else y["entry"]
    columns = np.column_stack([entry, X])
    events = np.flatnonzero(y["event"])
    at = y["time"][events, None]
    at_risk = (y["entry"] < at) & (at <= y["time"])

    def loss(coef):
        risk = weight * np.exp(columns @ coef)
        totals = at_risk @ risk
        means = at_risk @ (risk[:, None] * columns) / totals[:, None]
        value = weight[events] @ (np.log(totals) - columns[events] @ coef)
        return value, weight[events] @ (means - columns[events])

    coef = minimize(loss, np.zeros(columns.shape[1]), jac=True, tol=1e-10).x
    risk = np.exp(columns @ coef)
    jumps = weight[events] / (at_risk @ (weight * risk))
    sizes = np.exp(risk * (jumps @ (at <= y["entry"])))
    if cap:
        sizes = np.minimum(sizes, np.median(sizes) * np.sqrt(n) / 2)
    curves = np.exp(-np.outer(risk, jumps @ (at <= times)))
    return coef[0], np.average(curves, axis=0, weights=weight * sizes)


def skewed(n, **options):
    """A cohort with a column so skewed that some weights reach the cap."""
    cohort = make_cohort(n, random_state=1, **options)
    return cohort.X.assign(w1=np.exp(3 * cohort.latent) / 10), cohort.y


class TestNumbers:
    @needs_real_cohorts
    @pytest.mark.filterwarnings("ignore")
    @pytest.mark.parametrize("name", ["nhanes_2011_2014", "myeloma", "oldmort"])
    def test_they_are_rs(self, name):
        expected = json.loads((REAL_COHORTS / "expected_entry.json").read_text())[name]
        df = followed(name)
        settings = {key: expected[key] for key in ("covariates", "link")}
        fit = pt.EntryCoxEstimator(**settings, cap_weights=False).fit(df, df)
        assert_close(fit.entry_coef_, expected["entry_coef"], 1e-9)
        at = pt.SurvivalProbability(expected["times"])
        assert_close(fit.estimate(at), expected["survival"], 1e-9)

    @ignore_diagnostics
    @pytest.mark.parametrize("link", ["ranks", "linear"])
    @pytest.mark.parametrize("cap", [True, False])
    def test_they_follow_the_equations(self, link, cap):
        X, y = skewed(300)
        weight = random_weights(300)
        times = np.array([0.3, 1, 2])
        fit = entry_model(link=link, cap_weights=cap).fit(X, y, weight)
        coef, expected = by_hand(X, y, weight, times, link=link, cap=cap)
        assert (fit.diagnostics_.n_capped > 0) == cap
        assert_close(fit.entry_coef_, coef, 1e-6)
        assert_close(fit.estimate(pt.SurvivalProbability(times)), expected, 1e-6)
        assert_close(fit.survival_function_(times), expected, 1e-6)

    def test_with_one_entry_time_and_no_columns_it_is_nelson_and_aalens_curve(self):
        fit = pt.EntryCoxEstimator().fit(None, outcome(0, [1, 2, 3, 4], [1, 0, 1, 1]))
        assert_close(fit.estimate(pt.SurvivalProbability(3)), np.exp(-1 / 4 - 1 / 2), 1e-12)
        assert fit.entry_coef_ == 0

    def test_a_large_cohorts_curve_is_interpolated_closely(self):
        cohort = make_cohort(20_000, random_state=0)
        fit = entry_model().fit(cohort.X, cohort.y)
        times = np.linspace(0, 3, 40)
        exact = fit.estimate(pt.SurvivalProbability(times))
        assert_close(fit.survival_function_(times), exact, 1e-4)
        for estimand in (AT_ONE, pt.RestrictedMean(1.5), pt.Quantile(0.5)):
            std_error = np.linalg.norm(fit.influence(estimand))
            assert_close(fit.estimate(estimand), cohort.truth(estimand), 3 * std_error)

    def test_each_cause_has_its_own_link_with_entry(self):
        # All have the hazard 1, but 80% of the late entrants' events are of cause 1, and 10% of
        # the others'. Product-limit sees mostly the early entrants.
        rng = np.random.default_rng(0)
        late = rng.random(20_000) < 0.5
        entry = late * 0.8
        time = rng.exponential(size=20_000)
        cause = np.where(rng.random(20_000) < 0.1 + 0.7 * late, 1, 2)
        seen = entry < time
        y = pt.make_outcome(entry=entry[seen], time=time[seen], event=seen[seen], cause=cause[seen])
        fit = pt.EntryCoxEstimator().fit(None, y)
        first, second = (fit.estimate(pt.CumulativeIncidence([0.5, 1], c)) for c in (1, 2))
        assert_close(first, 0.45 * -np.expm1([-0.5, -1]), 0.02)
        assert_close(first + second, 1 - fit.estimate(pt.SurvivalProbability([0.5, 1])), 1e-12)
        assert pt.PLEstimator().fit(None, y).estimate(pt.CumulativeIncidence(1, 1)) < 0.15

    def test_a_causes_risk_sets_keep_those_who_leave_by_another_at_the_same_time(self, tied):
        fit = fitted_of(pt.EntryCoxEstimator().fit(None, tied.y)).fit
        cohort = fit.sample.cohort
        counted = np.arange(1500) % 7 == 0
        of_all = event_risk_sets(cohort)
        model = fit.problem.fit_model(cohort.event & counted, fit.weight)
        narrowed, steps = model.likelihood.risk_sets, np.flatnonzero(np.diff(model.baseline))
        expected = event_risk_sets(cohort, cohort.event & counted)
        assert_close(of_all.times[steps], expected.times, 0)
        for name in ("enter", "leave", "n_marked", "n_at_risk"):
            assert_close(getattr(narrowed, name), getattr(expected, name), 0)

    def test_where_the_link_fades_it_keeps_the_bias_and_peb_does_not(self, unchecked):
        cohort = make_cohort(30_000, scenario="fading", random_state=0)
        peb = pt.PEBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor())
        own, proximal = (
            one.fit(cohort.X, cohort.y).estimate(AT_ONE) - cohort.truth(AT_ONE)
            for one in (entry_model(), peb)
        )
        assert own > 0.05
        assert abs(proximal) < 0.025


@ignore_diagnostics
class TestInfluence:
    @pytest.mark.parametrize("factor", [1, 1.4])
    @pytest.mark.parametrize("budget", [10**9, 1])
    @pytest.mark.parametrize(
        "estimand",
        [
            pt.SurvivalProbability([0.01, 0.5, 1]),
            pt.RestrictedMean([0.01, 2]),
            pt.Expectation(lambda t: min(t, 2) ** 2, 2),
            pt.CumulativeIncidence([0.01, 0.5, 1.3], 1),
        ],
    )
    def test_it_is_the_derivative(self, estimand, budget, factor, monkeypatch):
        monkeypatch.setattr(entry_cox, "_CURVE_BUDGET", budget)
        monkeypatch.setattr(entry_cox, "_MIN_KNOTS", 8)
        X, y = skewed(400, scenario="competing_risks")
        y["time"] = np.ceil(y["time"] * 50) / 50
        fitted = entry_model(entry_lag=0.03, start_time=0.1).fit(X, y, random_weights(400))
        assert fitted.diagnostics_.n_capped
        problem = fitted_of(fitted).problem.with_factor(factor)
        weight = problem.sample.enrolled.weight[:, None]
        direction = np.random.default_rng(0).normal(size=(400, 1))
        up, down = (
            problem.solve(weight * np.exp(step * direction)).estimate(estimand)
            for step in (1e-5, -1e-5)
        )
        influence, _ = problem.solve(weight).differentiate(estimand)
        assert_close(influence.T @ direction, (up - down) / 2e-5, 1e-7)

    @pytest.mark.parametrize("estimand", [AT_ONE, pt.CumulativeIncidence(1, 2)])
    def test_under_a_survey_design_it_agrees_with_refits(self, estimand):
        cohort = make_cohort(1500, scenario="competing_risks", random_state=0)
        clusters = np.arange(1500) % 150
        design = {"clusters": clusters, "strata": clusters % 5, "random_state": 0}
        once, refitted = (
            pt.bootstrap(entry_model(), cohort.X, cohort.y, estimand, refit=refit, **design)
            for refit in (False, True)
        )
        assert once.std_error == pytest.approx(refitted.std_error, rel=0.15)

    def test_a_row_without_weight_is_not_among_the_ties(self, tied):
        estimator = entry_model(link="linear")
        problem = fitted_of(estimator.fit(tied.X, tied.y)).problem
        weight = (np.arange(1500) % 3 > 0).astype(float)
        replicate = problem.solve(weight[problem.sample.enrolled.rows, None]).estimate(AT_ONE)
        assert_close(replicate, estimator.fit(tied.X, tied.y, weight).estimate(AT_ONE), 1e-10)


class TestChecks:
    def test_the_onset_score_is_that_of_a_column_on_split_rows(self, tied):
        fit = fitted_of(entry_model().fit(tied.X, tied.y, random_weights(1500))).fit
        cohort = fit.sample.cohort
        scores, information = fit.model.score_until(cohort.entry + 0.25)

        cut = np.minimum(cohort.entry + 0.25, cohort.time)
        start, end = np.append(cohort.entry, cut), np.append(cut, cohort.time)
        marked = np.tile(cohort.event, 2) & (end == np.tile(cohort.time, 2)) & (start < end)
        clock, ranks = np.unique([start, end], return_inverse=True)
        risk_sets = RiskSets(clock, *ranks.reshape(2, -1), marked, 0.0)
        columns = np.column_stack([np.tile(fit.problem.whitened, (2, 1)), np.repeat([1, 0], 1500)])
        split = PartialLikelihood(risk_sets, columns, np.tile(fit.weight, 2))
        coef = np.append(fit.model.coef, 0)
        inverse = np.linalg.inv(split.derivatives(coef)[1])
        expected = split.scores(coef) @ inverse[-1] / inverse[-1, -1]
        assert_close(scores[:, 0], expected[:1500] + expected[1500:], 1e-9)
        assert_close(information, 1 / inverse[-1, -1], 1e-8)

    def test_a_sound_cohort_passes_in_silence(self):
        cohort = make_cohort(3000, random_state=0)
        pt.bootstrap(entry_model(), cohort.X, cohort.y, AT_ONE, refit=False)
        checks = pt.check_assumptions(entry_model(), cohort.X, cohort.y)
        verdicts = checks.summary().set_index("check")["verdict"].to_dict()
        assert verdicts == dict.fromkeys(["proportionality", "censoring", "onset"], "passed")
        assert "bridge" not in repr(checks)
        assert "PEB" not in repr(checks)

    @pytest.mark.parametrize("n_tested", [200_000, 6000])
    def test_the_onset_check_names_a_lag_that_mends_the_estimate(self, n_tested, monkeypatch):
        monkeypatch.setattr(score_tests, "MAX_TESTED_ROWS", n_tested)
        cohort = make_cohort(10_000, scenario="healthy_volunteers", random_state=0)
        lag = 0
        # The advice is to set the lag and check again.
        for _ in range(4):
            with recorded() as caught:
                mended = entry_model(entry_lag=lag).fit(cohort.X, cohort.y).estimate(AT_ONE)
            if "entry_lag=" in messages(caught):
                lag = float(messages(caught).split("entry_lag=")[1].split(",")[0])
        assert 0.2 <= lag < 0.3
        truth = cohort.truth(AT_ONE) / cohort.truth(pt.SurvivalProbability(lag))
        assert_close(mended, truth, 0.04)

    @pytest.mark.parametrize(("early", "late", "word"), [(3, 1, "falls"), (1, 3, "rises")])
    def test_a_link_that_changes_over_time_is_flagged(self, early, late, word):
        rng = np.random.default_rng(0)
        entry = rng.uniform(0, 0.3, 4000)
        first, second = (0.4 * ratio ** (entry / 0.3) for ratio in (early, late))
        time = rng.exponential(1 / first)
        time = np.where(time < 1, time, 1 + rng.exponential(1 / second))
        seen = entry < time
        y = outcome(entry[seen], time[seen], seen[seen])
        with recorded() as caught:
            pt.EntryCoxEstimator().fit(None, y).estimate(AT_ONE)
        assert f"The hazard ratio of entry {word} over time" in messages(caught)

    def test_censoring_before_entry_is_flagged(self):
        cohort = make_cohort(8000, scenario="censoring_before_entry", random_state=0)
        checks = pt.check_assumptions(entry_model(), cohort.X, cohort.y).summary()
        assert "use PEBEstimator" in checks.set_index("check")["advice"]["censoring"]
        peb = pt.PEBEstimator(**ROLES).fit(cohort.X, cohort.y)
        assert peb.censoring_.clock == "origin"
        assert_close(peb.estimate(AT_ONE), cohort.truth(AT_ONE), 0.04)  # three SDs


class TestWarnings:
    def test_short_follow_up(self):
        cohort = make_cohort(2000, scenario="short_follow_up", random_state=0)
        with pytest.warns(pt.PositivityWarning, match="too short to tell the effect of entry"):
            fit = entry_model().fit(cohort.X, cohort.y)
        y = cohort.y
        entry = norm.ppf(rankdata(y["entry"]) / 2001)
        within = [entry[(y["entry"] < t) & (t <= y["time"])].var() for t in y["time"][y["event"]]]
        assert_close(fit.diagnostics_.entry_overlap, np.mean(within) / entry.var(), 1e-10)

    def test_a_cap_that_decides_and_a_collapse_without_it_with_advice_that_works(self):
        cohort = make_cohort(2000, random_state=0)
        marker = np.exp(2 * cohort.latent)
        marker[np.where(cohort.y["event"], cohort.y["entry"], 0).argmax()] = 400
        X = cohort.X.assign(w1=marker)
        with pytest.warns(pt.PositivityWarning, match="The cap on the weights decides"):
            capped = entry_model().fit(X, cohort.y)
        with pytest.warns(pt.PositivityWarning, match="nearly all extrapolation"):
            uncapped = entry_model(cap_weights=False).fit(X, cohort.y)
        with recorded():
            assert uncapped.estimate(AT_ONE) < 0.2 < 0.4 < capped.estimate(AT_ONE)
        mended = entry_model().fit(X.assign(w1=norm.ppf(rankdata(marker) / 2001)), cohort.y)
        assert_close(mended.estimate(AT_ONE), cohort.truth(AT_ONE), 0.04)

    @needs_real_cohorts
    @pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.AssumptionWarning")
    def test_the_cap_does_not_hide_myelomas_collapse(self):
        df = followed("myeloma")
        with pytest.warns(pt.PositivityWarning, match="decides the answer.*link='ranks'"):
            fit = pt.EntryCoxEstimator(link="linear").fit(None, df)
        assert_close(fit.estimate(pt.SurvivalProbability(1000)), 0.29, 0.005)

    def test_a_level_with_no_events_is_named(self, cohort):
        X = cohort.X.assign(rare=~cohort.y["event"] & (np.arange(800) < 40))
        with pytest.warns(pt.PositivityWarning, match="no finite coefficient for 'rare"):
            fit = pt.EntryCoxEstimator(covariates=["z", "rare"]).fit(X, cohort.y)
        assert np.isfinite(fit.influence(AT_ONE)).all()

    def test_a_cause_that_runs_away_troubles_the_incidences_only(self):
        cohort = make_cohort(1000, scenario="competing_risks", random_state=0)
        X = cohort.X.assign(w1=(cohort.y["cause"] != 1) & (np.arange(1000) < 100))
        fit = entry_model().fit(X, cohort.y)
        fit.estimate(AT_ONE)
        with pytest.warns(pt.PositivityWarning, match="of the cause 1 has no finite coefficient"):
            fit.estimate(pt.CumulativeIncidence(1, 2))

    @pytest.mark.parametrize(
        ("options", "message"),
        [({"link": "log"}, "`link` must be one of"), ({"cap_weights": 10}, "True or False")],
    )
    def test_bad_settings(self, cohort, options, message):
        with pytest.raises((TypeError, ValueError), match=message):
            entry_model(**options).fit(cohort.X, cohort.y)


class TestInTheSuite:
    COHORT = make_cohort(3000, scenario="exposure", random_state=0)

    @pytest.mark.parametrize(
        "analyse",
        [
            lambda *data: pt.bootstrap(*data, pt.HazardRatio()),
            lambda *data: pt.bootstrap(*data, pt.HazardRatio(formula="x + z")),
            lambda *data: pt.compare_groups(*data, AT_ONE, by="x", adjust="z"),
            lambda estimator, X, y: pt.PopulationCoxRegressor(estimator).fit(X, y),
            pt.describe_population,
        ],
    )
    def test_the_life_table_is_refused_with_what_to_use(self, analyse):
        with pytest.raises(TypeError, match="curve only.*use PEBEstimator"):
            analyse(entry_model(), self.COHORT.X, self.COHORT.y)

    def test_a_difference_in_a_pipeline_over_imputations(self):
        cohort = self.COHORT
        gap = pt.Difference(AT_ONE, by="x", groups=(1, 0))
        whole = pt.bootstrap(entry_model(), cohort.X, cohort.y, gap, refit=False)
        assert abs(whole.estimate - cohort.truth(gap)) < 2 * whole.std_error
        tables = pt.impute(with_gaps(cohort, ["z"]), cohort.y, n_imputations=3, random_state=0)
        pipeline = make_pipeline(StandardScaler(), entry_model()).set_output(transform="pandas")
        pooled = pt.bootstrap(pipeline, tables, cohort.y, gap, refit=False)
        assert_close(pooled.estimate, whole.estimate, 0.02)
        assert pooled.summary()["missing_information"][0] > 0

    def test_sensitivity_finds_the_truth_at_the_true_factor(self, unchecked):
        cohort, truth = with_factor("event", 1.4, 20_000, 0)
        result = pt.sensitivity(entry_model(), cohort.X, cohort.y, AT_ONE, factors=[1, 1.4])
        plain, true = result.summary()["estimate"]
        assert plain > truth + 0.08
        assert_close(true, truth, 0.02)
        stored = pickle.loads(pickle.dumps(result))
        assert stored.tipping_point(true) == pytest.approx(1.4, abs=0.01)

    def test_its_envelope_always_reaches_product_limit(self):
        result = pt.robustness(entry_model(), self.COHORT.X, self.COHORT.y, AT_ONE)
        table = result.summary().set_index("variant")
        assert list(table.index) == ["fitted", "product_limit", "envelope"]
        assert result.envelope()[1] == table["ci_upper"]["product_limit"]
        assert "held before people entered" in " ".join(repr(result).split())

    def test_figures_and_log_rank_tests(self):
        data = entry_model(), self.COHORT.X, self.COHORT.y
        figure = pt.plot_survival(*data, by="x", times=[0.5, 1])
        groups = pt.compare_groups(*data, pt.SurvivalProbability([0.5, 1]), by="x")
        pd.testing.assert_series_equal(figure.table["estimate"], groups.summary()["estimate"])
        assert pt.logrank_test(*data, by="x").pvalue < 0.1

    @ignore_diagnostics
    def test_it_is_stored_as_plain_data(self):
        X, y = skewed(300)
        fit = entry_model(link="linear", cap_weights=False, entry_lag=0.01).fit(X, y)
        stored = pickle.dumps(fit)
        assert b"sklearn_proxtrunc._" not in stored
        assert pickle.loads(stored).estimate(AT_ONE) == fit.estimate(AT_ONE)
