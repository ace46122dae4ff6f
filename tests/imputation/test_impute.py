import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.impute import KNNImputer
from sklearn.pipeline import make_pipeline

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, assert_close, make_estimator, with_gaps


@pytest.fixture(scope="module")
def mixed(cohort):
    rng = np.random.default_rng(0)
    band = np.digitize(cohort.X["z"], [0.4, 0.8])
    whole = pd.DataFrame(
        {
            "z": cohort.X["z"],
            "single": cohort.X["w1"].astype("float32"),
            "count": pd.array(band + rng.integers(3, size=800), dtype="Int64"),
            "flag": pd.array(cohort.X["w2"] > 0.8, dtype="boolean"),
            "ordered": pd.Categorical.from_codes(
                band, ["low", "mid", "high", "unused"], ordered=True
            ),
            "text": np.array(["a_b", "<5"])[rng.integers(2, size=800)],
        }
    )
    X = whole.mask((rng.random(whole.shape) < 0.2) & (whole.columns != "z"))
    X = X.assign(id=[f"p{row}" for row in range(800)], day=pd.Timestamp("2020-01-01"))
    return X.set_axis(np.arange(800)[::-1] // 2), whole


def test_types_levels_the_index_and_observed_values_are_kept(mixed, cohort):
    X, whole = mixed
    before = X.copy()
    filled = pickle.loads(pickle.dumps(pt.impute(X, cohort.y, n_imputations=3, random_state=0)))
    pd.testing.assert_frame_equal(X, before)
    assert len(filled) == len(list(filled)) == 3
    for frame in filled:
        assert frame.notna().all(axis=None)
        assert frame.dtypes.equals(X.dtypes)
        pd.testing.assert_frame_equal(frame.mask(X.isna().to_numpy()), X)
        assert all(frame[name].isin(X[name].dropna()).all() for name in X)
    assert not filled[0].equals(filled[-1])
    first = filled[0]
    first.iloc[0, 0] = 99
    assert filled[0].iloc[0, 0] == X.iloc[0, 0]

    gaps = X["ordered"].isna().to_numpy()
    assert (filled[0]["ordered"].to_numpy() == whole["ordered"].to_numpy())[gaps].mean() > 0.8
    table = filled.summary().set_index(["column", "level"])
    assert table.loc[("single", ""), "n_missing"] == X["single"].isna().sum()
    assert_close(table.loc[("text", "<5"), "observed"], (X["text"].dropna() == "<5").mean(), 1e-12)
    assert len(filled.plot().ax_) == 5
    assert repr(filled).startswith("3 imputations of 800 rows")


def test_polars_gives_the_same_values_in_its_own_types_and_workers_change_nothing(mixed, cohort):
    X = mixed[0].reset_index(drop=True)
    frame = pl.from_pandas(X).with_columns(pl.col("ordered").cast(pl.Enum(["low", "mid", "high"])))
    options = {"n_imputations": 3, "random_state": 0}
    theirs = pt.impute(frame, cohort.y, n_jobs=2, **options)[2]
    assert theirs.schema == frame.schema
    ours = pt.impute(X, cohort.y, **options)[2]
    assert all(theirs[name].to_list() == ours[name].tolist() for name in X)


def test_imputations_store_the_gaps_and_not_the_tables(cohort):
    X = with_gaps(cohort, ["w1"]).join(
        pd.DataFrame(np.random.default_rng(0).random((800, 20))).add_prefix("c")
    )
    assert len(pickle.dumps(pt.impute(X, cohort.y))) < 1.5 * len(pickle.dumps(X))


@pytest.mark.parametrize("column", ["w1", "w2", "z"])
def test_it_keeps_a_columns_links_to_entry_and_the_event_and_so_the_estimate(column):
    cohort = make_cohort(20_000, random_state=0)
    X = with_gaps(cohort, [column])
    filled = pt.impute(X, cohort.y, n_imputations=3, random_state=0)
    gaps = X[column].isna().to_numpy()
    links = np.column_stack([cohort.y["entry"], cohort.y["event"], cohort.y["time"]])[gaps]
    true, imputed = (
        np.corrcoef(one[column][gaps], links.T)[0, 1:] for one in (cohort.X, filled[0])
    )
    assert_close(imputed, true, 0.04)
    full, pooled = (
        pt.bootstrap(make_estimator("PEB"), one, cohort.y, AT_ONE, refit=False)
        for one in (cohort.X, filled)
    )
    assert_close(pooled.estimate, full.estimate, 0.012)


def test_the_models_see_the_weights_and_the_causes():
    cohort = make_cohort(2000, scenario="competing_risks", random_state=0)
    weight = np.random.default_rng(0).uniform(1, 2, 2000)
    whole = pd.DataFrame({"of_weight": weight, "of_cause": cohort.y["cause"] == 2})
    X = whole.astype(float).mask(np.random.default_rng(1).random(whole.shape) < 0.3)
    frame = pt.impute(X, cohort.y, sample_weight=weight, n_imputations=2, random_state=0)[0]
    assert ((frame - whole).abs().mean() < 0.02).all()


def test_only_the_named_columns_are_filled_and_odd_ones_are_reported(cohort):
    X = with_gaps(cohort, ["w1", "w2"])
    frame = pt.impute(X, cohort.y, columns="w1", n_imputations=2)[0]
    assert frame.isna().any().to_dict() == {"w1": False, "w2": True, "z": False}
    notes = X.assign(note=[None, *map("note {}".format, range(799))])
    with pytest.warns(UserWarning, match="gaps in 'note' were left"):
        pt.impute(notes, cohort.y, n_imputations=2)
    with pytest.raises(ValueError, match="identifier or free text"):
        pt.impute(notes, cohort.y, columns="note")
    with pytest.warns(UserWarning, match="'z' is missing in 75% of the rows"):
        pt.impute(X.assign(z=X["z"].where(X.index % 4 == 0)), cohort.y, n_imputations=2)


def test_what_cannot_be_imputed_is_refused(cohort):
    X, y = cohort.X, pd.DataFrame(cohort.y)
    for field in y:
        with pytest.raises(ValueError, match=field):
            pt.impute(X, y.assign(**{field: y[field].astype(float).mask(y.index == 3)}))
    with pytest.raises(ValueError, match="Nothing is observed in the column 'z'"):
        pt.impute(X.assign(z=np.nan), y)
    with pytest.raises(TypeError, match="data frame"):
        pt.impute(X.to_numpy(), y)
    with pytest.raises(ValueError, match="n_imputations"):
        pt.impute(X, y, n_imputations=1)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda X: X[1:], "has 799 rows"),
        (lambda X: X.drop(columns="z"), "has the columns"),
        (lambda X: X[::-1], "another index"),
        (lambda X: X[::-1].reset_index(drop=True), "same people"),
    ],
)
def test_frames_of_other_people_are_refused(other, message, cohort):
    with pytest.raises(ValueError, match=message):
        pt.Imputations([cohort.X.assign(wave=1), other(cohort.X.assign(wave=1))])
    with pytest.raises(ValueError, match="at least two"):
        pt.Imputations(cohort.X)


def test_another_tools_frames_draw_the_warning_of_a_mostly_missing_column(cohort):
    redrawn = cohort.X["z"].mask(cohort.X.index % 5 > 1, -1)
    with pytest.warns(UserWarning, match="'z' is missing in 60%"):
        pt.Imputations([cohort.X, cohort.X.assign(z=redrawn)])


def test_a_transformer_that_is_given_imputations_says_where_they_go(cohort):
    pipeline = make_pipeline(KNNImputer(), pt.PopulationCoxRegressor())
    with pytest.raises(TypeError, match="Pass them straight to bootstrap"):
        pipeline.fit(pt.Imputations([cohort.X, cohort.X]), cohort.y)


def test_errors_and_warnings_lead_to_impute(cohort):
    X, peb = with_gaps(cohort, ["w1"]), make_estimator("PEB")
    with pytest.raises(ValueError, match=r"impute\(X, y\).*assumes that"):
        peb.fit(X, cohort.y)
    with pytest.raises(TypeError, match="Pass them straight to bootstrap"):
        peb.fit(pt.impute(X, cohort.y, n_imputations=2), cohort.y)

    pipeline = make_pipeline(KNNImputer(), peb).set_output(transform="pandas")
    pt.bootstrap(pipeline, cohort.X, cohort.y, AT_ONE, refit=False)
    with pytest.warns(UserWarning, match="KNNImputer cannot see the entry"):
        pt.bootstrap(pipeline, X, cohort.y, AT_ONE, refit=False)


def test_an_interaction_with_an_imputed_column_mostly_survives():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=8000) - 0.5, "z": rng.normal(size=8000)})
    time = rng.exponential(np.exp(-0.5 * X["x"] * X["z"]))
    y = pt.make_outcome(entry=0, time=time.clip(max=1), event=time < 1)
    gappy = X.assign(x=X["x"].mask(rng.random(8000) < 0.45))
    filled = pt.impute(gappy, y, n_imputations=3, random_state=0)
    # Imputations that ignored it would leave little more than the 55% that were observed.
    assert_close(pt.PopulationCoxRegressor(formula="x * z").fit(filled, y).coef_[2], 0.5, 0.1)


def test_imputations_differ_by_the_uncertainty_of_their_own_model():
    seen = np.arange(2000) < 200
    X = pd.DataFrame({"coin": np.where(seen, np.arange(2000) % 2, np.nan)})
    with pytest.warns(UserWarning, match="missing in 90%"):
        filled = pt.impute(X, make_cohort(2000, random_state=0).y, n_imputations=40, random_state=0)
    # The chance of heads is estimated from 200 tosses, and then 1,800 are drawn with it.
    expected = np.sqrt(0.25 / 200 + 0.25 / 1800)
    shares = [frame["coin"][~seen].mean() for frame in filled]
    assert np.std(shares, ddof=1) == pytest.approx(expected, rel=0.35)
