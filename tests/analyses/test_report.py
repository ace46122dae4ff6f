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
    assert "0: population" in page.texts
    assert "The groups are those of x." in page.texts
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
        "2",
        written(of_x.loc["product_limit"]),
        written(of_x.loc["fitted"]),
        envelope,
    ] in rows
    varied = pt.sensitivity(PEB, X, y, RATIO, factors=[0.5, 1]).summary().query("term == 'x'")
    assert ["x", "2", *(written(row) for _, row in varied.iterrows())] in [row[:4] for row in rows]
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
        "SieveBridgeRegressor(max_steps=32)",
        "could stand for was capped",
        "up to time 2",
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
    assert counts["Left out: gone within 0.05 of entry"] == in_lag.sum()
    assert (
        counts["Left out: gone before the start, at 0.2"]
        == (~in_lag & (y["time"][3:790] < 0.2)).sum()
    )
    assert counts["Analysed"] == 800 - sum(n for why, n in counts.items() if why.startswith("Left"))
    assert page.text.count("barely related") == page.text.count("Dropped 3 rows") == 1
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
        "StandardScaler",
        "max_steps=16",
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
    assert ["Of the cause spontaneous", "112"] in page.rows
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
    assert counts == {"PEBEstimator": 5 * 3, "entry model": 5 * 3}
