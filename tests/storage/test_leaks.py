"""Nothing that is made to be shared holds a covariate, or anyone's entry or censoring time.

Every public function is called, with arguments that are found by their names, and then every method
of what comes back. So a new function or class needs no entry here.
"""

import base64
import copy
import html
import inspect
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._inference.analysis import AnyEstimand

from ..helpers import assert_close, ignore_diagnostics, make_estimator, outcome

pytestmark = [ignore_diagnostics, pytest.mark.filterwarnings("ignore::UserWarning")]

COHORT = pt.datasets.make_cohort(400, scenario="exposure", random_state=1)
Y = COHORT.y
ROWS = np.arange(len(Y))
X = COHORT.X.assign(
    notes=pd.Series([f"secret {row}" for row in ROWS]).where(ROWS % 50 == 0),
    record=np.where(ROWS == 7, 8675309.25, np.nan),
    site=np.where(ROWS % 2, "north", "south"),
)
TIMES = np.linspace(0.2, 1.5, 14)


def marks():
    """List the values to look for. An analysis states its start and the end of its follow-up."""
    times = np.concatenate([Y["entry"], Y["time"][~Y["event"]]])
    first_entries = [Y["entry"][X["site"] == site].min() for site in ("north", "south")]
    times = np.setdiff1d(times, [*first_entries, Y["time"].max()])
    values = np.concatenate([times, X[["w1", "w2", "z"]].to_numpy().ravel(), [8675309.25]])
    return values[values != 0]


MARKS = marks()
# Six digits are what a message prints, and too many to match by chance.
PRINTED = {text for value in MARKS for text in (f"{value:g}", f"{value:.10g}") if len(text) > 7}


def found_in(data):
    """Find marks in some bytes, as numbers of either byte order at any offset, and as text."""
    found = re.findall(rb"secret|8,?675,?309|\((?:row|positions?) \d", data)
    for offset in range(8):
        count = (len(data) - offset) // 8
        for kind in ("<f8", ">f8"):
            found += np.intersect1d(np.frombuffer(data, kind, count, offset), MARKS).tolist()
    numbers = {number.decode() for number in re.findall(rb"\d+\.\d+", data)}
    return found + sorted(numbers & PRINTED)


def drawn(figure):
    """Return all the numbers and the words in a figure."""
    figure.canvas.draw()
    return (
        [np.asarray(line.get_xydata(), float) for line in figure.findobj(Line2D)]
        + [path.vertices for many in figure.findobj(Collection) for path in many.get_paths()]
        + [np.asarray(many.get_offsets(), float) for many in figure.findobj(Collection)]
        + [patch.get_path().vertices for patch in figure.findobj(Patch)],
        [text.get_text() for text in figure.findobj(Text)],
    )


def contents(made):
    if hasattr(made, "figure_"):
        settings = {name: value for name, value in vars(made).items() if not name.endswith("_")}
        return pickle.dumps([settings, drawn(made.figure_)])
    return pickle.dumps(made) + repr(made).encode()


def call(function, arguments):
    """Call a function if all that it requires is among some arguments."""
    parameters = inspect.signature(function).parameters
    required = [name for name, one in parameters.items() if one.default is one.empty]
    if not set(required) <= set(arguments):
        return None
    settings = {name: arguments[name] for name in ("random_state", "n_replicates")}
    given = {name: arguments[name] for name in required}
    return function(**given, **{name: settings[name] for name in settings if name in parameters})


def everything(estimator, estimand):
    """Yield the name and the value of all that the package can make for sharing."""
    fitted = estimator.fit(X, Y)
    risk = pt.PopulationCoxRegressor(predictors="z").fit(X, Y)
    arguments = {
        "estimator": fitted,
        "estimators": {"one": fitted, "other": pt.PLEstimator().fit(X, Y)},
        "estimand": estimand,
        "estimands": estimand,
        "X": X,
        "y": Y,
        "by": "site",
        "times": [1.0],
        "predictions": risk,
        "column": "z",
        "random_state": 0,
        "n_replicates": 16,
    }
    made = {"curve": fitted.survival_function_, "diagnostics": fitted.diagnostics_}
    made["imputed"] = pt.impute(X[["w1", "z"]].mask(ROWS[:, None] % [9, 11] == 0), Y).plot()
    made["checked"] = pt.compare_groups(fitted, X, Y, estimand, by="site").test_equal()
    for name in pt.__all__:
        value = getattr(pt, name)
        try:
            if name == "run_study":
                source = pt.datasets.make_cohort
                made[name] = value({"one": fitted}, estimand, scenarios=source, **SMALL_STUDY)
            elif inspect.isfunction(value) and name != "impute":
                made[name] = call(value, arguments)
            elif hasattr(value, "predict_cumulative_hazard_function"):
                made[name] = value(fitted, predictors="z").fit(X, Y)
        except TypeError:  # such as a bridge's figure, of an estimator that has none
            assert not isinstance(fitted, pt.PEBEstimator), name
    for name, value in made.items():
        yield name, value
        for method in ("plot", "plot_effect", "differences"):
            if hasattr(value, method) and not hasattr(value, "figure_"):
                yield f"{name}.{method}", call(getattr(value, method), arguments)


SMALL_STUDY = {"sample_sizes": 300, "n_runs": 2, "random_state": 0}
CASES = [
    ("PEB", pt.SurvivalProbability(TIMES)),
    ("PEB", pt.HazardRatio("z")),
    ("PQB", pt.Quantile(0.4)),
    ("PL", pt.SurvivalProbability(TIMES)),
    ("PL", pt.HazardRatio("z")),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_search_finds_what_a_fitted_estimator_holds():
    assert len(found_in(pickle.dumps(make_estimator("PEB").fit(X, Y)))) > len(Y)
    assert found_in(pickle.dumps({"entry": float(Y["entry"].max())}))
    assert found_in(f"from time {Y['entry'].max():.10g} on".encode())


def test_no_result_model_page_or_figure_holds_a_marked_value():
    seen = set()
    leaks = {}
    for kind, estimand in CASES:
        estimator = make_estimator(kind)
        for name, made in everything(estimator, estimand):
            seen.add(type(made))
            if found := found_in(contents(made)):
                leaks[kind, type(estimand).__name__, name] = found[:3]
            plt.close("all")
    assert leaks == {}
    classes = [value for name in pt.__all__ if isinstance(value := getattr(pt, name), type)]
    # Estimators and imputations must keep their rows, and the others never see any.
    exempt = BaseEstimator, pt.Imputations, AnyEstimand, Warning
    assert [one for one in classes if one not in seen and not issubclass(one, exempt)] == []


def test_a_stored_result_has_no_row_of_influence_for_each_person():
    result = pt.bootstrap(pt.PLEstimator(), X, Y, pt.SurvivalProbability(TIMES), refit=False)
    stored = pickle.loads(pickle.dumps(result))
    assert stored._first.uncertainty.influence.shape == (len(TIMES), len(TIMES))


def test_a_risk_model_keeps_the_parameters_of_what_had_been_fitted():
    grid = {"bridge": [pt.BridgeProcessRegressor(shrinkage=3)]}
    search = GridSearchCV(make_estimator("PEB"), grid, cv=2).fit(X, Y)
    model = pt.PopulationCoxRegressor(search).fit(X, Y)
    stored = pickle.loads(pickle.dumps(model))
    assert not found_in(pickle.dumps(model))
    assert stored.estimator.bridge.shrinkage == 3
    assert_close(stored.fit(X, Y).coef_, model.coef_, 1e-12)
    assert hasattr(model.estimator, "best_estimator_")


def use(result):
    """Return every number and word that a result gives."""
    tables = [result.summary(), pt.format_table(result)]
    if hasattr(result, "replicate_weights"):
        tables += [result.summary(0.9, "percentile"), result.summary(simultaneous=True)]
    if isinstance(result, pt.ComparisonResult):
        first, second, *_ = result
        tables += [result.differences().summary(0.9, "percentile")]
        tables += [result.ratio(first, second).summary(0.9, "percentile")]
        tables += [pd.DataFrame([result.test_equal()])]
    numbers, words = drawn(result.plot().figure_)
    if isinstance(result, pt.ComparisonResult):
        more_numbers, more_words = drawn(result[first].plot().figure_)
        numbers, words = numbers + more_numbers, words + more_words
    return tables, numbers, [*words, repr(result)]


CURVE = pt.SurvivalProbability(TIMES)
PEB = make_estimator("PEB")
THREE = {"KM": pt.KMEstimator(), "PEB": PEB, "PL": pt.PLEstimator()}
DESIGN = {"clusters": ROWS // 5, "strata": ROWS // 100, "sample_weight": 1 + ROWS % 3}
FILLED = pt.impute(COHORT.X.mask(ROWS[:, None] % 9 == 0 * COHORT.X.to_numpy()), Y, random_state=0)
RESULTS = {
    "estimators": lambda: pt.compare(THREE, X, Y, CURVE),
    "groups": lambda: pt.compare_groups(pt.PLEstimator(entry_lag=0.05), X, Y, CURVE, by=ROWS % 3),
    "a survey": lambda: pt.compare_groups(PEB, X, Y, CURVE, by="site", **DESIGN),
    "standardised": lambda: pt.compare_groups(PEB, X, Y, CURVE, by="site", adjust="z"),
    "refits": lambda: pt.compare(THREE, X, Y, CURVE, refit=True, n_replicates=24),
    "pooled ratios": lambda: pt.compare_groups(PEB, FILLED, Y, pt.HazardRatio("z"), by=ROWS % 2),
    "quantiles": lambda: pt.bootstrap(PEB, X, Y, pt.Quantile([0.3, 0.5]), refit=False),
    "envelope": lambda: pt.robustness(PEB, X, Y, CURVE),
    "factors": lambda: pt.sensitivity(PEB, X, Y, pt.SurvivalProbability(1), by="site"),
    "scores": lambda: pt.score_predictions(PEB, X, Y, np.exp(-X["z"].abs()), times=1),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_gives_what_it_gave(name):
    result = RESULTS[name]()
    tables, numbers, words = use(result)
    stored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    stored_tables, stored_numbers, stored_words = use(stored)
    for table, stored_table in zip(tables, stored_tables, strict=True):
        pd.testing.assert_frame_equal(table, stored_table, rtol=1e-7, atol=1e-9)
    for values, stored_values in zip(numbers, stored_numbers, strict=True):
        np.testing.assert_allclose(values, stored_values, rtol=1e-7, atol=1e-9)
    assert words == stored_words


def test_a_stored_figure_leaves_an_unusual_tick_empty():
    result = pt.bootstrap(pt.PLEstimator(), X, Y, CURVE, refit=False)
    ticks = [0.5, 0.777, 1.25]
    exact = [f"{count:,}" for count in pt.numbers_at_risk(Y, ticks)]
    for one, expected in [(result, exact), (pickle.loads(pickle.dumps(result)), None)]:
        display = one.plot()
        display.ax_.set_xticks(ticks)
        display.figure_.canvas.draw()
        shown = [label.get_text() for label in display.at_risk_ax_.get_xticklabels()]
        assert shown == (expected or [exact[0], "", exact[2]])


def test_a_stored_tipping_point_is_interpolated_and_warns_beyond_its_factors():
    result = pt.sensitivity(pt.PLEstimator(), X, Y, pt.SurvivalProbability(1))
    wider = pt.sensitivity(
        pt.PLEstimator(), X, Y, pt.SurvivalProbability(1), factors=[0.6, 1.6, 2.2]
    )
    inside, also_inside, outside = wider.summary()["estimate"]
    stored = pickle.loads(pickle.dumps(result))
    assert_close(
        [stored.tipping_point(inside), stored.tipping_point(also_inside)], [0.6, 1.6], 0.01
    )
    with pytest.warns(UserWarning, match="only its own factors, from 0.5 to 2"):
        assert_close(stored.tipping_point(outside), 2.2, 0.1)


def test_a_stored_curve_still_refuses_and_warns():
    gap = pt.make_outcome(entry=[0, 0, 1, 1, 1], time=[0.4, 0.7, 2, 3, 4], event=[1, 1, 1, 1, 0])
    curve = pickle.loads(pickle.dumps(pt.PLEstimator().fit(None, gap).survival_function_))
    assert curve(0.5) == 0.5
    with pytest.raises(ValueError, match="start_time=1 "):
        curve(2.5)
    fitted = make_estimator("PQB").fit(X, Y)
    curve = pickle.loads(pickle.dumps(fitted.survival_function_))
    assert curve(1.0) == fitted.survival_function_(1.0)
    with pytest.warns(pt.PositivityWarning, match="hardly support"):
        curve(Y["time"].max())


def text_of(report):
    page = html.unescape(report._repr_html_())
    pictures = re.findall(r"base64,([\w+/=]+)", page)
    return html.unescape(page) + "".join(base64.b64decode(one).decode() for one in pictures)


def test_table_1_has_only_the_columns_that_are_named():
    at = pt.SurvivalProbability(1)
    page = text_of(pt.report(pt.PLEstimator(), X, Y, {"at": at, "ratio": pt.HazardRatio("z")}))
    assert "z, mean (SD)" in page
    assert not re.search(r"notes|record|w1, mean|site:", page)

    page = text_of(pt.report(pt.PLEstimator(), X, Y, at, columns=["notes", "record", "site"]))
    assert "notes: (held by one person each)" in page
    assert "site: north" in page
    assert not found_in(page.encode())


@pytest.mark.parametrize("by", [None, "site"])
def test_no_mean_is_of_fewer_than_five_people(by):
    given = X.assign(four=X["z"].where(ROWS < 4), nine=X["z"].where(ROWS < 9))
    table = pt.describe_population(pt.PLEstimator(), given, Y, columns=["four", "nine"], by=by)
    assert (table["sample"].isna() == (table["n"] < 5)).all()
    assert (table["sd"].isna() == (table["n"] < 5)).all()
    assert table["sample"].notna().sum() == 1


def test_notes_cannot_become_the_terms_of_a_model():
    given = X[["z"]].assign(notes=X["notes"].fillna("none"))
    for model in (pt.PopulationCoxRegressor(), pt.PopulationHazardRegressor()):
        with pytest.raises(ValueError, match="'notes', 8 of 9 values are each one person's"):
            model.fit(given, Y)


def test_the_page_points_to_no_row_and_quotes_nobody():
    y = Y.copy()
    y["time"][3] = y["entry"][3]
    given = X.assign(site=X["site"].mask(ROWS == 11, "secret place"), z=X["z"].mask(ROWS < 3, 999))
    peb = make_estimator("PEB").set_params(covariates=["z", "site"])
    estimands = {"at": pt.SurvivalProbability(1), "ratio": pt.HazardRatio(formula="notes")}
    with pytest.warns(UserWarning, match=r"(?s)\(position 3\).*secret place"):
        page = text_of(pt.report(peb, given, y, estimands, columns=[]))
    assert "Left out: no follow-up" in page
    assert "the category [withheld] has one member" in page
    assert "may be a code for a missing answer" in page
    assert "value 999" not in page
    assert not found_in(page.encode())


def test_a_value_is_withheld_as_a_level_and_where_everyone_else_has_0():
    given = X[["z"]].assign(number=481234 * (ROWS == 3), note=X["notes"].fillna("none"))
    ratio = pt.HazardRatio(["z", "number"])
    page = text_of(pt.report(pt.PLEstimator(), given, Y, ratio))
    assert "[withheld]" in page
    assert not re.search("481,?234|1,203", page)
    peb = pt.PEBEstimator(covariates=["z", "note"])
    assert "secret" not in text_of(pt.report(peb, given, Y, pt.SurvivalProbability(1)))


def test_people_are_counted_and_not_their_split_rows():
    person = ROWS.repeat(5)
    cuts = np.linspace(Y["entry"], Y["time"], 6).T
    is_last = np.resize(np.arange(5) == 4, len(person))
    y = outcome(cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), Y["event"][person] & is_last)
    given = X.iloc[person].reset_index(drop=True)
    at = pt.SurvivalProbability(1)
    report = pt.report(pt.PLEstimator(), given, y, at, columns=["notes", "record"], clusters=person)
    assert not found_in(text_of(report).encode())
    with pytest.raises(ValueError, match="8 of 9 values are each one person's"):
        pt.PopulationCoxRegressor().fit(given[["z", "notes"]].fillna("none"), y, clusters=person)


def test_a_deep_copy_still_finds_its_tipping_point_exactly():
    result = pt.sensitivity(pt.PLEstimator(), X, Y, pt.SurvivalProbability(1), factors=[1])
    assert copy.deepcopy(result).tipping_point(0.5) == result.tipping_point(0.5)
