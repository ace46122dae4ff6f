"""Labels are never merged, and never split in silence."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_proxtrunc as pt

from ..helpers import AT_ONE, assert_close, make_estimator, outcome

PL = pt.PLEstimator()
ROWS = np.arange(800)
SAS_ZERO = 16.0**-65
DAYS = np.array(["2020-01-01", "2021-06-30"], dtype="datetime64[ns]")[ROWS % 2]
LONG = [2**60 + row % 2 for row in range(800)]


def groups(cohort, by):
    return pt.compare_groups(PL, cohort.X, cohort.y, AT_ONE, by=by)


@pytest.mark.parametrize(
    "by",
    [
        [b"caf\xe9", b"caf\xe8"] * 400,
        ["m²", "m2 "] * 400,
        np.array(LONG, dtype=object),
        pd.array(LONG, dtype="Int64"),
    ],
)
@pytest.mark.filterwarnings("ignore:`by` has labels that look the same")
def test_distinct_labels_stay_distinct(cohort, by):
    assert groups(cohort, by).summary()["n_subjects"].tolist() == [400, 400]


@pytest.mark.parametrize("argument", ["clusters", "strata"])
@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (
            [row % 20 if row < 400 else str(row % 20) for row in range(800)],
            r"(\d+) and '\1'|'(\d+)' and \2",
        ),
        (
            ["Site 0"] * 2 + [f"site {row % 20}" for row in range(798)],
            "'[Ss]ite 0' and '[Ss]ite 0'",
        ),
        (["site0"] * 2 + [f"site {row % 20}" for row in range(798)], "'site ?0' and 'site ?0'"),
        (["1.0"] * 2 + [str(row % 20) for row in range(798)], r"'1(\.0)?' and '1(\.0)?'"),
    ],
)
def test_two_spellings_are_both_shown(cohort, argument, labels, shown):
    with pytest.warns(UserWarning, match=shown):
        pt.bootstrap(PL, None, cohort.y, AT_ONE, refit=False, **{argument: labels})


def test_two_spellings_of_a_group_or_a_cause_are_both_shown(cohort):
    with pytest.warns(UserWarning, match="'[Mm]ale' and '[Mm]ale'"):
        groups(cohort, ["male", "Male", "female", "female"] * 200)
    y = pt.make_outcome(entry=0, time=[1, 2, 3], event=[1, 1, 1], cause=["1", "1.0", "2"])
    with pytest.raises(ValueError, match="'1', '1.0' look the same"):
        PL.fit(None, y).estimate(pt.CumulativeIncidence(3, "1"))


def incidence(event, cause):
    y = pt.make_outcome(entry=0, time=[1, 2, 3, 4], event=event, cause=cause)
    return PL.fit(None, y).estimate(pt.CumulativeIncidence(4, 1))


def test_competing_events_recorded_as_censoring_warn_and_the_advice_mends_it():
    cause = np.array([2, 1, 2, 1])
    with pytest.warns(UserWarning, match="cause 2 have `event` false.*event=cause != 0"):
        assert incidence([0, 1, 0, 1], cause) == 1
    assert incidence(cause != 0, cause) == 0.5


@pytest.mark.parametrize(
    ("event", "cause"),
    [([0, 1, 1, 1], [9, 1, 2, 1]), ([0, 1, 0, 1], [0, 1, 0, 1]), ([0, 1, 1, 0], [2, 1, 2, 0])],
)
def test_a_code_for_the_censored_does_not_warn(event, cause):
    assert incidence(event, cause) > 0


@pytest.mark.parametrize(
    "by", [DAYS, pd.Series(DAYS), pl.Series(DAYS), pd.Series(DAYS).dt.date.to_numpy()]
)
def test_dates_are_named_as_dates(cohort, by):
    result = groups(cohort, by)
    assert list(result) == ["2020-01-01", "2021-06-30"]
    for key in (DAYS[0], pd.Timestamp(DAYS[0]), "2020-01-01 00:00:00"):
        assert result[key].estimate == result["2020-01-01"].estimate


@pytest.mark.parametrize("dtype", [int, float])
def test_groups_are_found_by_their_labels(cohort, dtype):
    by = (ROWS % 2).astype(dtype)
    result = groups(cohort, by)
    assert result.difference(0, 1).estimate == result.difference(*result).estimate
    varied = pt.sensitivity(PL, None, cohort.y, AT_ONE, by=by, factors=[1]).difference(0, 1)
    assert_close(varied.summary()["estimate"], result.difference(0, 1).estimate, 1e-12)


def test_several_columns_are_crossed(cohort):
    X = cohort.X.assign(sex=["m", "f"] * 400, race=ROWS // 400)
    result = pt.compare_groups(PL, X, cohort.y, AT_ONE, by=["sex", "race"])
    assert list(result) == ["f, 0", "f, 1", "m, 0", "m, 1"]
    assert_close(result["m", 1].estimate, PL.fit(None, cohort.y[400::2]).estimate(AT_ONE), 1e-12)


def test_the_zero_of_a_sas_transport_file_is_zero(cohort):
    def as_read(values):
        return np.where(values == 0, SAS_ZERO, values)

    y = outcome(*(as_read(cohort.y[field]) for field in ("entry", "time", "event")))
    assert (y == cohort.y).all()
    weight = ROWS % 5.0
    fit = PL.fit(None, y, sample_weight=as_read(weight))
    assert fit.diagnostics_.n_subjects == 640
    assert list(groups(cohort, as_read(ROWS % 2.0))) == ["0.0", "1.0"]


def test_a_visit_number_does_not_look_like_one_person_on_several_rows():
    """Each wave is followed until the next band of ages enters, as in a rolling survey."""
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 60, 600)
    y = outcome(entry, entry + rng.integers(1, 3, 600), rng.random(600) < 0.1)
    X = pd.DataFrame({"visit": entry // 4})
    assert make_estimator("KM").fit(X, y).diagnostics_.n_subjects == 600


def test_a_full_stop_does_not_make_a_new_cause_in_silence():
    with pytest.raises(ValueError, match=r"'death\.'"):
        estimate_causes(["death", "death", "death.", "relapse"])


def estimate_causes(causes):
    y = pt.make_outcome(entry=0, time=[1, 2, 3, 4], event=[1, 1, 1, 1], cause=causes)
    return pt.PLEstimator().fit(None, y).estimate(pt.CumulativeIncidence(3, "death"))


@pytest.mark.parametrize("stray", ["<b>site 3</b>", "site\n3", "site 3*"])
def test_a_lone_row_among_large_clusters_is_reported(stray, cohort):
    clusters = np.array([f"site {row % 20}" for row in range(800)], dtype=object)
    clusters[3] = stray
    with pytest.warns(UserWarning, match="`clusters`.*site"):
        pt.bootstrap(pt.PLEstimator(), None, cohort.y, AT_ONE, clusters=clusters, refit=False)


def test_families_of_every_size_are_not_strays(cohort):
    sizes = np.random.default_rng(0).geometric(0.3, 800)
    families = np.repeat(np.arange(800), sizes)[:800]
    result = pt.bootstrap(pt.PLEstimator(), None, cohort.y, AT_ONE, clusters=families, refit=False)
    assert result.summary()["df"][0] == families.max()


def test_a_full_width_spelling_is_one_label_as_a_group_and_as_a_predictor(cohort):
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in "low")
    X = pd.DataFrame({"band": np.array(["high", "low", "low", wide])[np.arange(800) % 4]})
    groups = pt.compare_groups(pt.PLEstimator(), X, cohort.y, AT_ONE, by="band")
    assert list(groups) == ["high", "low"]
    assert pt.PopulationCoxRegressor().fit(X, cohort.y).summary()["term"].tolist() == ["band=low"]


def test_a_superscript_is_kept_apart_and_reported_as_a_predictor_too(cohort, monkeypatch):
    X = pd.DataFrame({"unit": ["m²", "m2"] * 400})
    with pytest.warns(UserWarning, match="'m2', 'm²', which count as different"):
        assert len(pt.PopulationCoxRegressor().fit(X, cohort.y).coef_) == 1
    # A model that an earlier release stored has the folded spelling alone.
    cox = pt.PopulationCoxRegressor().fit(pd.DataFrame({"unit": ["cm", "m2"] * 400}), cohort.y)
    with monkeypatch.context() as patch:
        patch.setattr("sklearn_proxtrunc._storage.stored.FORMAT", 5)
        stored = pickle.dumps(cox)
    assert pickle.loads(stored).predict(X[:1]) == cox.coef_
    with pytest.raises(ValueError, match="never saw"):
        cox.predict(X[:1])
