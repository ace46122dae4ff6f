"""Each figure on the page is of the people, the start and the method that the page says."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._analyses.report.cells import write_envelope, write_ratio
from sklearn_proxtrunc._core.fit import Cutoff
from sklearn_proxtrunc._diagnostics.check import Finding
from sklearn_proxtrunc._estimators import fitted

from ..helpers import AT_ONE, assert_close, make_estimator

pytestmark = pytest.mark.filterwarnings("ignore")

COHORT = pt.datasets.make_cohort(900, scenario="exposure", random_state=0)
X, Y = COHORT.X, COHORT.y
ROWS = np.arange(900)
SIEVE = pt.SieveBridgeRegressor(max_steps=16)
PEB = make_estimator("PEB", bridge=SIEVE, start_time=0)
PL = pt.PLEstimator(start_time=0)
BY = "\N{MULTIPLICATION SIGN}"


def source_of(report):
    return html.unescape(html.unescape(report._repr_html_()))


def text_of(report):
    return " ".join(re.sub(r"<[^>]*>", " ", source_of(report).partition("<body>")[2]).split())


def estimates_in(cells):
    return [float(cell.split()[0]) for cell in cells]


def usual_model(predictors, given):
    return pt.PopulationCoxRegressor(predictors=predictors).fit(given, Y)


def ratios_of(model):
    return model.summary()["hazard_ratio"]


@pytest.mark.parametrize("step", ["passthrough", FunctionTransformer(np.sqrt)])
def test_beside_kaplan_meier_the_usual_ratios_and_tests_still_allow_for_entry(step):
    given = X[["z"]].assign(lateness=4 * Y["entry"])
    estimator = make_pipeline(step, pt.KMEstimator())
    tables = pt.report(estimator, given, Y, {"R": pt.HazardRatio(["z", "lateness"])}).tables
    given = given if step == "passthrough" else np.sqrt(given)
    both = usual_model(["z", "lateness"], given)
    crude = [ratios_of(usual_model(name, given))[0] for name in given]
    table = tables["R: crude and adjusted"]
    assert_close(estimates_in(table["Usual method: crude"]), crude, 0.005)
    assert_close(estimates_in(table["Usual method: adjusted"]), ratios_of(both), 0.005)
    assert estimates_in(table["KM: crude"])[1] < crude[1] - 0.05
    shown = tables["R: test of proportional hazards"]["Usual method: p"][:2].str.lstrip("<>")
    assert_close(shown.astype(float), both.test_proportional(by_term=True)["pvalue"], 0.01)


@pytest.mark.parametrize("name", ["PL", "KM", "PEB"])
def test_the_usual_ratios_run_from_the_start_of_the_report(name):
    estimator = make_estimator(name, start_time=1.0)
    if name == "PEB":
        estimator.set_params(covariates=["x", "z"], bridge=SIEVE)
    ratio = pt.HazardRatio(["x", "z"], horizon=2)
    report = pt.report(estimator, X, Y, {"R": ratio})
    kept = Y["time"] > 1
    y = Y[kept]
    y["entry"] = y["entry"].clip(1)
    expected = ratios_of(
        pt.PopulationCoxRegressor(predictors=["x", "z"], horizon=2).fit(X[kept], y)
    )
    assert_close(estimates_in(report.tables["R"]["Usual method"]), expected, 0.005)
    assert (
        re.findall(r"(?:analysed|model had) (\d+) subjects", report.methods)
        == [str(kept.sum())] * 2
    )
    # Elsewhere the usual model keeps the early events, as R's does.
    elsewhere = pt.bootstrap(pt.PLEstimator(start_time=1.0), X, Y, ratio, refit=False)
    assert np.abs(elsewhere.summary()["estimate"] - expected).max() > 0.02


@pytest.mark.parametrize(
    "estimator", [PL, pt.PLEstimator(), pt.PLEstimator(entry_lag=0.01), pt.KMEstimator()], ids=repr
)
def test_everyone_waits_for_a_late_group_unless_it_comes_after_the_times_asked(estimator):
    arm = np.where((ROWS % 2 == 1) & (Y["entry"] > 0.3), "late", "early")
    arm = np.where(Y["entry"] > 1.2, "last", arm)
    estimands = {"S": pt.SurvivalProbability([0.1, 1]), "R": pt.HazardRatio("z")}
    report = pt.report(estimator, X, Y, estimands, by=arm)
    text = text_of(report)
    (start,) = set(re.findall(r"(?:event-free until|from) time ([\d.]*\d)", text))
    assert 0.3 < float(start) < 0.4
    assert set(report.tables["S, by group"]["Group"]) == {"early", "late"}
    assert "(“last”) is left out of the comparison of groups, for having nobody who" in text
    assert set(report.tables["S"].iloc[0, 1:]) == {"before the start"}
    assert "That leaves none at time 0.1." in text
    assert "We estimated the survival probability at time 1." in report.methods


@pytest.mark.parametrize(("first_time", "is_moved"), [(0.5, False), (0.8, True)])
def test_one_groups_correction_costs_no_time_and_no_other_group(first_time, is_moved, monkeypatch):
    n_exposed = (X["x"] == 1).sum()

    def runs_away_in_one_group(fit, measured):
        is_exposed = len(fit.sample.enrolled) == n_exposed
        if fit.problem.has_bridge and is_exposed and fit.sample.origin < 0.6:
            return Cutoff(fit.sample.origin, "The bridge has run away. Start later.", 0.6)
        return None

    monkeypatch.setattr(fitted, "find_runaway", runs_away_in_one_group)
    peb = make_estimator("PEB", bridge=SIEVE)
    report = pt.report(peb, X, Y, {"S": pt.SurvivalProbability([first_time, 1])}, by="x")
    assert ("event-free until time 0.6." in report.methods) == is_moved
    table = report.tables["S, by x"]
    assert (table["PEB"] == "not estimable").tolist() == [False, False, not is_moved, not is_moved]
    assert len(estimates_in(table["Usual method"])) == 4


@pytest.mark.parametrize(("limit", "is_shown"), [(0.9, True), (1.1, False)])
def test_a_difference_whose_interval_spans_every_value_is_not_shown(limit, is_shown):
    gap = pt.bootstrap(PL, X, Y, pt.Difference(AT_ONE, by="x", groups=(1, 0)), refit=False)
    (cell,) = write_envelope(gap._first, np.array([[-limit, 1.1]]), 1, ())
    assert cell == ("-0.9 to 1.1" if is_shown else "too imprecise to show")


def test_a_noisy_correction_neither_rounds_the_other_methods_nor_shows_idle_figures():
    rng = np.random.default_rng(0)
    given = X.assign(rare=3e-3 * rng.normal(size=900))
    wide = pt.report(PL, given, Y, {"R": pt.HazardRatio(["x", "rare"])})
    assert wide.tables["R"].iloc[1, 1:].tolist() == ["too imprecise to show"] * 2
    assert not re.search(r"\d,\d{3},\d{3}", text_of(wide))
    assert [write_ratio(one) for one in (0.0004, 1.234, 1.03e21)] == ["0.0004", "1.23", "1e+21"]
    assert Finding(0, 50, 1).describe() == "1.00 (0.00 to over 10,000)"

    cohort = pt.datasets.make_cohort(3000, random_state=0)
    peb = make_estimator("PEB", bridge=SIEVE, start_time=0)
    table = pt.report(peb, cohort.X, cohort.y, {"S": AT_ONE}).tables["S"]
    usual, own = (
        list(map(float, re.findall(r"[\d.]+", table[one][0]))) for one in table.columns[1:3]
    )
    assert usual[2] - usual[1] < 0.1 < own[2] - own[1]
    assert re.match(r"0\.\d{3} ", table["Usual method"][0])


def test_a_warning_gives_the_worst_groups_figures_and_says_whose_they_are():
    cohort = pt.datasets.make_cohort(3000, random_state=0)
    site = np.resize(["a", "b", "c"], 3000)
    given = cohort.X.assign(w2=np.random.default_rng(0).normal(size=3000))
    # Each site's proxies get a correlation of about this size, given the covariate.
    for one, link in {"a": 0.07, "b": 0.01, "c": 0.05}.items():
        own = given[site == one]
        basis, scales = np.linalg.qr(own.assign(level=1)[["level", "z", "w1", "w2"]])
        basis *= np.sign(np.diag(scales))
        given.loc[site == one, "w2"] = np.sqrt(1000) * (basis[:, 3] + link * basis[:, 2])
    kept = {
        one: make_estimator("PEB", bridge=SIEVE)
        .fit(given[site == one], cohort.y[site == one])
        .diagnostics_.bias_kept
        for one in "abc"
    }
    assert 0.25 < kept["a"] < kept["b"] > kept["c"] > 0.25
    report = pt.report(PEB, given, cohort.y, AT_ONE, by=site)
    (warning,) = [one for one in re.findall("<li>(.*?)</li>", source_of(report)) if "barely" in one]
    share, whose = re.search(r"keeps about (\d+)% .*? \((.*?)\)", warning).groups()
    assert whose == "PEB, for b, its worst case"
    assert_close(int(share), 100 * kept["b"], 1)
    assert re.search(r"It also arose for: PEB, for (everyone, )?a and c\.", warning)


def test_small_groups_and_rare_levels_make_one_warning_that_has_a_subject():
    site = np.where(ROWS < 60, "isle", "main")
    given = X.assign(site=site, kind=np.where(ROWS % 120 == 7, "odd", "plain"))
    ratio = pt.HazardRatio(["site", "kind"])
    report = pt.report(PL, given, Y, {"S": AT_ONE, "R": ratio}, by="site", clusters=ROWS // 15)
    warnings = re.findall("<li>(.*?)</li>", source_of(report))
    (warning,) = [one for one in warnings if "clusters" in one or "Fewer than 10" in one]
    assert "The subjects come from only 4 clusters" in warning
    assert "Fewer than 10 subjects with “kind: odd”" in warning


@pytest.mark.parametrize(("estimator", "is_imputed"), [(PL, False), (PEB, False), (PL, True)])
def test_a_tiny_group_is_left_out_and_the_others_are_reported(estimator, is_imputed):
    arm = np.where(ROWS % 2, "yes", "no").astype(object)
    tiny = np.argsort(Y["entry"])[-2:]
    arm[tiny] = "unsure"
    given = X.assign(arm=arm)
    if is_imputed:
        given = pt.impute(
            given.assign(z=X["z"].mask(ROWS % 9 == 0)), Y, n_imputations=2, random_state=0
        )
    estimands = {
        "S": pt.SurvivalProbability(2),
        "Gap": pt.Difference(AT_ONE, by="arm", groups=("yes", "no")),
        "None": pt.Difference(AT_ONE, by="arm", groups=("unsure", "no")),
    }
    report = pt.report(estimator, given, Y, estimands, by="arm", columns=["z"])
    text, tables = text_of(report), report.tables
    assert "One group (“unsure”) is left out of the comparison of groups, for having fewer" in text
    assert text.count("could not be computed") == 1
    assert "None" not in tables
    assert "We analysed 900 subjects" in report.methods
    assert tables["S, by arm"]["Group"].tolist() == ["no", "yes"]
    assert not any("unsure" in table.to_csv() for table in tables.values())
    assert estimates_in(tables["Gap"]["Usual method"])
    # Nothing is left over when the groups are taken from the total.
    followed = tables["Follow-up"].set_index("Follow-up").loc["Person-time"]
    total, *own = (float(cell.replace(",", "")) for cell in followed)
    assert_close(total, sum(own), 0.11)
    assert_close(total, np.delete(Y["time"] - Y["entry"], tiny).sum(), 1)


def test_no_ratio_or_share_is_of_fewer_than_five_people():
    given = X.assign(kind=np.where(ROWS < 3, "rare", np.where(ROWS % 2, "b", "a")))
    report = pt.report(PL, given, Y, {"R": pt.HazardRatio(["kind", "z"])}, by=ROWS == 5)
    for heading in ("R", "R: crude and adjusted"):
        assert (report.tables[heading].iloc[:, 1] == "too few subjects").tolist() == [0, 1, 0]
    table = report.tables["Table 1"].set_index("Characteristic")
    assert set(table.loc["kind: rare, n (%)"]) == {""}
    assert "One group is left out" in text_of(report)


GAPPY = X[["w1", "w2", "z"]].assign(z=X["z"].mask(ROWS < 30))
BY_PLACE = pt.PEBEstimator(truncation_proxies=0, event_proxies=1, covariates=2, bridge=SIEVE)


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(SimpleImputer().set_output(transform="pandas"), PEB),
        make_pipeline(SimpleImputer(), StandardScaler(), BY_PLACE),
        make_pipeline(FunctionTransformer(lambda frame: frame.fillna(0)), PEB),
    ],
)
def test_values_that_a_pipeline_fills_in_are_told(estimator):
    report = pt.report(estimator, GAPPY, Y, AT_ONE)
    assert "Missing values in z (30) were filled in once" in report.methods
    assert not re.search("No value|Values are missing", text_of(report))


def test_nothing_is_denied_of_gaps_that_cannot_be_traced_or_that_stop_a_model():
    given = GAPPY.assign(z=pd.Series(np.resize(["p", "q"], 900), dtype=object).mask(ROWS < 30))
    coded = make_pipeline(
        SimpleImputer(strategy="most_frequent"), OneHotEncoder(drop="first", sparse_output=False)
    )
    steps = make_column_transformer(("passthrough", ["w1", "w2"]), (coded, ["z"]))
    report = pt.report(make_pipeline(steps, BY_PLACE), given, Y, AT_ONE)
    assert "may have filled them in" in report.methods
    assert "No value" not in text_of(report)

    for ratio in (pt.HazardRatio(["w1", "z"]), pt.HazardRatio(formula="w1 * z")):
        assert "Values are missing in z (30)" in text_of(pt.report(PL, GAPPY, Y, ratio))
    assert "No value is missing" in text_of(pt.report(PL, GAPPY, Y, pt.HazardRatio("w1")))


def test_a_part_of_an_interaction_says_where_it_holds_and_has_no_crude_ratio_beside_it():
    given = X.assign(band=np.where(X["w1"] > 1, "b:high", "a:low"))
    estimands = {
        "R": pt.HazardRatio(formula="x * band + w2"),
        "Bent": pt.HazardRatio(formula="z + I(z > 0.5)"),
    }
    labels = {"x": "Drug", ("x", 0): "none", ("x", 1): "some"}
    tables = pt.report(PL, given, Y, estimands, labels=labels).tables
    table = tables["R: crude and adjusted"].set_index("Term")
    assert list(zip(table.index, *(table != "").to_numpy().T, strict=True)) == [
        ("Drug: some against none", True, False),
        ("Drug: some against none, where band is a:low", False, True),
        ("band: b:high against a:low", True, False),
        ("band: b:high against a:low, where Drug is none", False, True),
        ("w2", True, True),
        (f"Drug (some against none) {BY} band (b:high)", False, True),
    ]
    assert tables["R"]["Term"][0] == table.index[1]
    assert tables["R: test of proportional hazards"]["Term"][3] == f"Drug {BY} band"
    assert re.fullmatch(r"z, with .*0\.5.* held fixed", tables["Bent"]["Term"][0])


def test_the_checks_verdicts_follow_the_rule_that_the_page_gives():
    verdicts = set()
    y = pt.datasets.make_cohort(4000, scenario="exposure", random_state=0).y
    for n_rows in (100, 900, 4000):
        report = pt.report(PL, None, y[:n_rows], AT_ONE)
        rule = r"flagged if p is below ([\d.]+) .* inconclusive if its interval reaches (\d+) or"
        most, reach = map(float, re.search(rule, text_of(report)).groups())
        for _, verdict, p, found in report.tables["Assumptions"].to_numpy():
            lower, upper = map(float, re.search(r"\(([\d.]+) to ([\d.]+)\)", found).groups())
            expected = "inconclusive" if upper >= reach or lower <= 1 / reach else "passed"
            assert verdict == ("flagged" if float(p.lstrip("<>")) < most else expected)
            assert re.search(r"\d units? of time", found)
            verdicts.add(verdict)
    assert verdicts == {"passed", "inconclusive", "flagged"}


def test_the_page_says_what_widens_the_envelope_and_keeps_short_tables_whole():
    estimands = {"R": pt.HazardRatio("x"), "Long": pt.SurvivalProbability(np.linspace(0.5, 1, 30))}
    report = pt.report(PL, X, Y, estimands)
    source = source_of(report)
    assert "extra width comes from allowing for any remaining link with entry." in source
    styles = {name: style for style, name in re.findall(r'class="([^"]*)">\s*<h3>(.*?)<', source)}
    assert "short" in styles["Subjects"]
    assert "short" not in styles["Long"]
    assert re.search(r"\.short[^{]*{ break-inside: avoid", source)


def test_a_searchs_choices_are_told_without_the_names_of_its_steps():
    grid = {"pebestimator__cap_weights": [True], "standardscaler__with_mean": [False]}
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), PEB)
    report = pt.report(GridSearchCV(pipeline, grid, cv=2), X, Y, AT_ONE)
    assert (
        "Cross-validation chose “on” for the setting “cap weights” and “off” for the standard "
        "scaler's setting “with mean”."
    ) in report.methods
