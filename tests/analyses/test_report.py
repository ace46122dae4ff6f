"""The page for a reviewer."""

import base64
import pickle
import re
import sys
from collections import Counter
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators.entry_cox import EntryCoxProblem
from sklearn_proxtrunc._inference import fitting
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    ROLES,
    KaplanMeier,
    assert_close,
    categories,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    read_real,
    recorded,
)

PEB = make_estimator(
    "PEB", ROLES | {"covariates": ["x", "z"]}, bridge=pt.SieveBridgeRegressor(max_steps=32)
)
RATIO = pt.HazardRatio(["x", "z"], horizon=2)


class Page(HTMLParser):
    """What a browser would make of a report."""

    def __init__(self, report, folder):
        super().__init__()
        self.tags, self.texts, self.pictures, self.rows = set(), [], [], []
        report.save(folder / "report.html")
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.pictures.append(base64.b64decode(dict(attributes)["src"].partition(",")[2]))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        if data.strip() and self.lasttag != "style":
            self.texts.append(data.strip())
            if self.lasttag in ("th", "td"):
                self.rows[-1].append(data.strip())


@pytest.fixture(scope="module")
def exposure():
    return make_cohort(1500, scenario="exposure", random_state=0)


@pytest.fixture(scope="module")
def whole(exposure, tmp_path_factory):
    with recorded():
        estimands = {"Survival": AT_ONE, "Ratios": RATIO}
        report = pt.report(PEB, exposure.X, exposure.y, estimands, by="x", random_state=7)
    return report, Page(report, tmp_path_factory.mktemp("whole"))


def test_the_page_has_its_parts_in_order_and_needs_nothing_else(whole):
    _, page = whole
    headings = [
        "The answer",
        "Who was analysed",
        "Table 1",
        "Figures",
        "Assumptions",
        "Warnings",
        "Methods",
    ]
    places = [page.texts.index(heading) for heading in headings]
    assert places == sorted(places)
    assert len(page.pictures) == 2
    assert "x = 0: population" in page.texts
    assert not page.tags & {"script", "link", "a", "iframe"}
    assert not re.search(r"https?:|url\(", page.source)
    assert not plt.get_fignums()


@ignore_diagnostics
def test_its_numbers_are_those_of_the_other_analyses(whole, exposure):
    report, page = whole
    X, y = exposure.X, exposure.y

    def written(row):
        return f"{row['estimate']:.2f} ({row['ci_lower']:.2f} to {row['ci_upper']:.2f})"

    result = pt.robustness(PEB, X, y, RATIO)
    of_x = result.summary().groupby("variant").first()
    envelope = "{:.2f} to {:.2f}".format(*result.envelope()[0])
    rows = [[cell.rstrip("†") for cell in row] for row in page.rows]
    assert [
        "x",
        written(of_x.loc["product_limit"]),
        written(of_x.loc["fitted"]),
        envelope,
    ] in rows
    varied = pt.sensitivity(PEB, X, y, RATIO, factors=[0.5, 1]).summary().query("term == 'x'")
    assert ["x", *(written(row) for _, row in varied.iterrows())] in [row[:3] for row in rows]
    assert f"Verdict: {result.verdict}" in page.text
    assert ["Time", "Usual method", "PEB", "Entry model", "Envelope"] in rows
    assert envelope in repr(report)


@ignore_diagnostics
def test_table_1_and_each_factor_follow_the_sampling_weights(cohort, tmp_path):
    X = cohort.X
    weight = np.exp(2 * X["z"].to_numpy())
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=16))
    page = Page(pt.report(peb, X, cohort.y, AT_ONE, sample_weight=weight), tmp_path)
    table = pt.describe_population(peb, X, cohort.y, columns="z", sample_weight=weight)
    assert pt.format_table(table).iloc[0].tolist() in page.rows

    varied = pt.sensitivity(peb, X, cohort.y, AT_ONE, factors=[0.5, 1, 2], sample_weight=weight)
    cells = page.rows[page.rows.index(["Time", "g = 0.5", "g = 1", "g = 2"]) + 1][1:]
    shown = [float(cell.split()[0]) for cell in cells]
    assert_close(shown, varied.summary()["estimate"], 0.005)


def test_the_methods_paragraph_names_all_that_a_paper_must(whole):
    report, page = whole
    assert report.methods in page.texts
    assert "\n" not in report.methods
    for words in [
        "truncation proxy was w1",
        "covariates were x and z",
        "(a sieve), with max steps 32",
        "could stand for was capped",
        "from time 0 to time 2",
        "No values were imputed",
        "random seed 7",
        pt.__version__,
        "arXiv:2512.21283",
        "Mackenzie",
        "have not been peer reviewed",
    ]:
        assert words in report.methods


def test_a_stored_report_holds_no_row(whole, exposure):
    report, _ = whole
    data = pickle.dumps(report)
    assert b"sklearn_proxtrunc._" not in data
    assert b"numpy" not in data
    assert pickle.loads(data)._repr_html_() == report._repr_html_()
    assert report._repr_html_().startswith("<iframe")


def test_labels_stay_text_and_identifiers_stay_out(cohort, tmp_path):
    attack = "<script>alert(1)</script>"
    X = pd.DataFrame({attack: np.resize(["<b>a", "{{ 7 * 191 }} $x$"], 800), "z": cohort.X["z"]})
    X["name"] = [f"Subject {row}" for row in range(800)]
    estimands = {"<img src=x>": AT_ONE, "Ratios": pt.HazardRatio(attack)}
    report = pt.report(pt.PLEstimator(), X, cohort.y, estimands, by=attack, columns="z")
    page = Page(report, tmp_path)
    assert not page.tags & {"script", "b"}
    assert "<img src=x>" in page.texts
    assert "{{ 7 * 191 }} $x$: sample (n = 400)" in page.texts
    assert "Subject 1" not in page.source
    assert all(b"<script" not in picture for picture in page.pictures)
    assert "<script" not in report._repr_html_()


def test_it_counts_the_rows_that_are_left_out_and_warns_of_each_trouble_once(cohort, tmp_path):
    y = cohort.y.copy()
    y["time"][:3] = y["entry"][:3]
    weight = (np.arange(800) < 790).astype(float)
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=800), arm=np.arange(800) % 2)
    peb = make_estimator(
        "PEB", entry_lag=0.05, start_time=0.2, bridge=pt.SieveBridgeRegressor(max_steps=16)
    )
    with recorded() as caught:
        report = pt.report(
            peb, X, y, {"a": AT_ONE, "b": pt.RestrictedMean(1)}, by="arm", sample_weight=weight
        )
    page = Page(report, tmp_path)
    counts = {row[0]: int(row[1]) for row in page.rows if len(row) == 2 and row[1].isdigit()}
    in_lag = (y["time"] <= y["entry"] + 0.05)[3:790]
    assert counts["Left out: a sampling weight of 0"] == 10
    assert counts["Left out: no follow-up, as the exit equals the entry"] == 3
    assert counts["Left out: gone within 0.05 units of time of entry"] == in_lag.sum()
    assert (
        counts["Left out: gone before the start, at time 0.2"]
        == (~in_lag & (y["time"][3:790] < 0.2)).sum()
    )
    assert counts["Analysed"] == 800 - sum(n for why, n in counts.items() if why.startswith("Left"))
    assert page.text.count("barely related") == 1
    assert categories(caught).count(pt.WeakProxyWarning) == 1
    assert "allow for sampling weights" in report.methods


@ignore_diagnostics
@pytest.mark.parametrize("name", ESTIMATORS)
def test_any_estimator_gets_a_page_on_which_a_part_that_fails_says_why(name, cohort, tmp_path):
    y = cohort.y.copy()
    y["event"] &= y["time"] < 3
    estimands = {
        "Fine": AT_ONE,
        "Too late": pt.SurvivalProbability(99),
        "Ratio": pt.HazardRatio("z"),
    }
    with recorded():
        page = Page(pt.report(make_estimator(name), cohort.X, y, estimands), tmp_path)
    assert page.rows[1][0] == "1"
    assert "past the last follow-up" in page.text
    assert ("gives no hazard ratio" in page.text) == (name == "EntryCox")
    assert ("Verdict: " in page.text) == (name not in ("KM", "Naive"))
    assert page.pictures


@ignore_diagnostics
def test_imputations_a_design_and_a_search_in_a_pipeline(exposure, tmp_path):
    rows = np.arange(1500)
    gappy = exposure.X.assign(z=exposure.X["z"].mask(rows % 10 == 0))
    filled = pt.impute(gappy, exposure.y, n_imputations=2, random_state=0)
    search = GridSearchCV(PEB, {"bridge__max_steps": [16]}, cv=2)
    pipeline = make_pipeline(StandardScaler(), search).set_output(transform="pandas")
    gap = pt.Difference(AT_ONE, by=exposure.X["z"] > 0.5, groups=(True, False))
    report = pt.report(pipeline, filled, exposure.y, gap, clusters=rows // 10, strata=rows // 300)
    for words in [
        "in z were imputed 2 times",
        "150 clusters in 5 strata",
        "standard scaler",
        "chose 16 for the bridge's setting “max steps”",
    ]:
        assert words in report.methods
    page = Page(report, tmp_path)
    assert ["z", "150 (10%)"] in page.rows
    assert "could not be computed" not in page.text


def test_without_matplotlib_the_rest_still_appears(cohort, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    page = Page(pt.report(pt.PLEstimator(), None, cohort.y, AT_ONE), tmp_path)
    assert "Figures need matplotlib" in page.text
    assert "Verdict: " in page.text


@needs_real_cohorts
def test_competing_events_get_their_counts_and_their_curve(tmp_path):
    df = read_real("abortion")
    at = pt.CumulativeIncidence(20, "spontaneous")
    page = Page(pt.report(pt.PLEstimator(), df, df, at, by="group"), tmp_path)
    assert ["Events of the cause “spontaneous”", "112", "69", "43"] in page.rows
    assert len(page.pictures) == 2


def test_bad_input_is_refused(cohort, whole, tmp_path):
    for estimator, estimands, message in [
        (PEB, AT_ONE, "names the column 'x'"),
        (pt.PLEstimator(), {}, "must be one estimand"),
        (pt.PLEstimator(), [AT_ONE], "must be one estimand"),
        (KaplanMeier(), AT_ONE, "outside estimator"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pt.report(estimator, cohort.X, cohort.y, estimands)
    with pytest.raises(ValueError, match="print that from a browser"):
        whole[0].save(tmp_path / "report.pdf")


@ignore_diagnostics
def test_each_estimator_is_fitted_once_to_each_table_and_group(monkeypatch):
    cohort = make_cohort(600, scenario="exposure", random_state=0)
    X = cohort.X.assign(z=cohort.X["z"].mask(np.arange(600) % 7 == 0), site=np.arange(600) % 2)
    filled = pt.impute(X, cohort.y, n_imputations=5, random_state=0)
    counts = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)

        def counted(first, *more):
            counts[label(first)] += 1
            return original(first, *more)

        monkeypatch.setattr(owner, name, counted)

    count(fitting, "fit_final", lambda estimator: type(estimator).__name__)
    count(EntryCoxProblem, "solve", lambda problem: "entry model")
    gap = pt.Difference(AT_ONE, by="site", groups=(0, 1))
    estimands = {"S": AT_ONE, "Mean": pt.RestrictedMean(1), "HR": RATIO, "Gap": gap}
    pt.report(PEB, filled, cohort.y, estimands, by="site", random_state=0)
    # The usual method is fitted only to the groups, as `robustness` has it for everyone.
    assert counts == {"PEBEstimator": 5 * 3, "entry model": 5 * 3, "PLEstimator": 5 * 2}


def numbers_in(cells):
    """Read each cell's estimate and limits."""
    return np.array([re.findall(r"-?\d+\.?\d*", cell.replace(",", "")) for cell in cells], float)


FIGURES = ["estimate", "ci_lower", "ci_upper"]


@ignore_diagnostics
def test_each_group_has_its_answer_and_its_difference_by_both_methods(whole, exposure):
    report, page = whole
    for title, estimator in (("Usual method", pt.PLEstimator()), ("PEB", PEB)):
        groups = pt.compare_groups(estimator, exposure.X, exposure.y, AT_ONE, by="x")
        shown = numbers_in(report.tables["Survival, by x"][title])
        assert_close(shown, groups.summary()[FIGURES], 0.005)
        shown = numbers_in(report.tables["Survival: difference from x = 0"][title])
        assert_close(shown, groups.difference(1, 0).summary()[FIGURES], 0.005)
    for words in (b">x = 1<", b">Usual method<", b">PEB<"):
        assert words in page.pictures[0]
    for heading, table in pickle.loads(pickle.dumps(report)).tables.items():
        assert heading in page.texts
        assert [cell for cell in table.iloc[-1] if cell] in page.rows
    assert len(report.tables) == page.source.count("<table>")


@ignore_diagnostics
def test_hazard_ratios_come_crude_and_adjusted_with_their_test(whole, exposure):
    report, _ = whole
    table = report.tables["Ratios: crude and adjusted"]
    tests = report.tables["Ratios: test of proportional hazards"]
    for title, estimator in (("Usual method", None), ("PEB", PEB)):
        crude, adjusted = (
            pt.PopulationCoxRegressor(estimator, predictors=predictors, horizon=2).fit(
                exposure.X, exposure.y
            )
            for predictors in ("x", ["x", "z"])
        )
        for model, kind in ((crude, "crude"), (adjusted, "adjusted")):
            expected = model.summary()[["hazard_ratio", *FIGURES[1:]]][:1]
            assert_close(numbers_in(table[f"{title}: {kind}"][:1]), expected, 0.005)
        pvalues = [
            *adjusted.test_proportional(by_term=True)["pvalue"],
            adjusted.test_proportional().pvalue,
        ]
        assert_close(tests[f"{title}: p"].str.lstrip("<>").astype(float), pvalues, 0.01)


@pytest.mark.parametrize("is_split", [False, True])
def test_follow_up_is_counted_from_the_start_for_people_and_not_rows(is_split):
    entry = np.resize([0.0, 1.0], 40)
    time = entry + np.arange(1, 41)
    event = np.arange(40) % 4 == 0
    arm = np.where(np.arange(40) < 20, "a", "b")
    y = pt.make_outcome(
        entry=entry, time=time, event=event, cause=np.resize(["p"] * 4 + ["q"] * 4, 40)
    )
    options = {"by": arm}
    if is_split:
        first, second = y.copy(), y.copy()
        first["time"] = second["entry"] = (entry + time) / 2
        first["event"] = False
        y = np.append(first, second)
        options = {"by": np.tile(arm, 2), "clusters": np.tile(np.arange(40), 2)}
    with recorded():
        estimator = pt.PLEstimator(start_time=0.25)
        report = pt.report(
            estimator, None, y, pt.SurvivalProbability(9), time_unit="weeks", **options
        )
    table = report.tables["Follow-up"].set_index("Follow-up")
    assert table.loc["Subjects"].tolist() == ["40", "20", "20"]
    assert table.loc["Person-weeks"].tolist() == ["815.0", "207.5", "607.5"]
    assert table.loc["Events of the cause “p”"].tolist() == ["5", "3", "2"]
    assert table.loc["Events per 1,000 person-weeks"].tolist() == ["12.3", "24.1", "8.2"]
    assert table.loc["Median follow-up, weeks (quartiles)", "All"].startswith("20.4 ")
    lost = pt.make_outcome(entry=0, time=time - entry.clip(0.25), event=~event)
    median = pt.PLEstimator().fit(None, lost).estimate(pt.Quantile(0.5))
    assert table.loc["Median potential follow-up, weeks", "All"] == f"{median:.1f}"
    assert (
        "We analysed 40 subjects with 10 events, who were event-free until 0.25 weeks"
        in report.methods
    )


def test_captions_reach_every_part_and_stay_text_under_any_style(exposure, tmp_path):
    X = exposure.X.assign(
        band=np.where(exposure.X["z"] > 0.6, "high", "low"), year=2003 + exposure.X["z"]
    )
    labels = {
        "x": "<b>Treated</b>",
        ("x", 0): "未暴露 $a$",
        ("x", 1): "Exposed_50%",
        "band": "Light chains",
        ("band", "low"): "normal",
    }
    estimands = {"S": AT_ONE, "R": pt.HazardRatio(["x", "band"])}
    with plt.style.context("dark_background"), plt.rc_context({"text.usetex": True}):
        options = {"by": "x", "columns": ["band", "year"], "time_unit": "years of age"}
        report = pt.report(pt.PLEstimator(), X, exposure.y, estimands, labels=labels, **options)
    page = Page(report, tmp_path)
    assert "b" not in page.tags
    assert report.tables["R"]["Term"].tolist() == [
        "<b>Treated</b>: Exposed_50% against 未暴露 $a$",
        "Light chains: normal against high",
    ]
    assert report.tables["S, by <b>Treated</b>"]["Group"].tolist() == ["未暴露 $a$", "Exposed_50%"]
    table = report.tables["Table 1"]
    assert table.columns[1].startswith("未暴露 $a$: sample")
    assert table.iloc[1, 0] == "Light chains: normal, n (%)"
    assert table.iloc[2, 1].startswith("2003.")
    assert "event-free until 0 years of age" in page.text
    curves, forest = (picture.decode() for picture in page.pictures)
    assert ">未暴露 $a$<" in curves
    assert ">Time (years of age)<" in curves
    assert "fill: #ffffff" in curves
    assert "&lt;b&gt;Treated" in forest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"zz": "Z"}}, "names the column 'zz'.*closest match is 'z'"),
        ({"labels": {("z", 99): "Z"}}, "the value 99, which nobody has"),
        ({"labels": {"z": {0: "No"}}}, "must be text.*the pair"),
        ({"labels": ["z"]}, "must be a dict"),
        ({"time_unit": 7}, "must be text"),
        ({"columns": "zz"}, "names the column 'zz'"),
    ],
)
def test_a_caption_or_a_column_that_does_not_exist_is_refused(options, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message):
        pt.report(pt.PLEstimator(), cohort.X, cohort.y, AT_ONE, **options)


@ignore_diagnostics
def test_it_applies_the_lag_that_the_onset_check_names_and_gives_the_answer_without_it(tmp_path):
    cohort = make_cohort(5000, scenario="healthy_volunteers", random_state=0)
    X, y = cohort.X, cohort.y
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=64))
    report = pt.report(make_pipeline("passthrough", peb), X, y, {"S": AT_ONE})
    lag = float(re.search(r"The report set entry_lag=([\d.]*\d)", repr(report))[1])
    assert 0.15 <= lag <= 0.35
    assert peb.entry_lag == 0
    texts = Page(report, tmp_path).texts
    assert texts[texts.index("The answer") + 1] == "Changes that the data called for"
    plain = peb.fit(X, y).estimate(AT_ONE)
    (without,) = re.findall(r"Without this change: S, (\S+) at time 1\.", " ".join(texts))
    assert_close(float(without), plain, 0.005)
    lagged = peb.set_params(entry_lag=lag).fit(X, y).estimate(AT_ONE)
    assert_close(numbers_in(report.tables["S"]["PEB"])[0, 0], lagged, 0.005)
    assert f"event-free until time {lag:g}" in report.methods

    kept = pt.report(pt.PLEstimator(start_time=0), X, y, {"S": AT_ONE})
    assert "The report set" not in repr(kept)
    assert "The onset check is flagged. Set entry_lag=" in repr(kept)


def test_one_start_serves_everyone_and_a_group_whose_risk_set_empties(tmp_path):
    rng = np.random.default_rng(0)
    entry = np.append(rng.uniform(-1, 1, 400).clip(0), rng.uniform(0, 1, 200).clip(0.3))
    y = pt.make_outcome(entry=entry, time=entry + rng.exponential(2, 600), event=np.ones(600))
    y[-1] = pt.make_outcome(entry=[0], time=[0.1], event=[1])[0]
    X = pd.DataFrame({"arm": np.repeat(["a", "b"], [400, 200])})
    estimands = {
        "S": pt.SurvivalProbability([0.2, 1]),
        "Gap": pt.Difference(AT_ONE, by="arm", groups=("b", "a")),
    }
    report = pt.report(pt.PLEstimator(), X, y, estimands, by="arm")
    page = Page(report, tmp_path)
    assert set(re.findall(r"event-free until time ([\d.]*\d)", page.text)) == {"0.3"}
    assert "In one group, nobody is left at risk" in page.text
    assert "Gap cannot be estimated" in page.text
    assert "could not be computed" not in page.text
    assert report.tables["S"]["Usual method"][0] == "before the start"


def test_warnings_are_counted_once_ranked_and_placed(exposure, tmp_path):
    X = exposure.X.assign(site=np.resize(["north", "south", "west"], 1500))
    for group in (0, 1):
        X.loc[X.index[X["x"] == group][0], "site"] = "isle"
    with recorded():
        report = pt.report(pt.PLEstimator(), X, exposure.y, AT_ONE, by="x", columns="site")
    page = Page(report, tmp_path)
    flagged, lone = re.findall("<li>(.*?)</li>", page.source)
    assert "lists 2 warnings" in page.text
    assert "Verdict: contradicted" in page.text
    assert flagged.startswith("Those who enter later")
    assert "“isle” has one member" in lone
    assert "for x = 0 and x = 1" in lone
