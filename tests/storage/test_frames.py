"""Stored frames are plain data, and come back as they were."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._storage.frames import pack_frames, unpack_frames

from ..helpers import ignore_diagnostics
from .write_fixture import make_objects

COLUMNS = {
    "number": [1.5, np.nan, 3],
    "small": np.array([1, 2, 3], dtype=np.int8),
    "text": ["a", None, "nan"],
    "mixed": pd.Series(["a", 1, None], dtype=object),
    "string": pd.array(["a", None, "c"], dtype="string"),
    "count": pd.array([2**60 + 1, None, 3], dtype="Int64"),
    "flag": pd.array([True, None, False], dtype="boolean"),
    "grade": pd.Categorical(["low", None, "high"], ["low", "middle", "high"], ordered=True),
    "band": pd.cut([1, 2, 3], [0, 1.5, 3]),
    "date": pd.to_datetime(["2020-01-01", None, "2021-06-30"]),
    "moment": pd.to_datetime(["2020-01-01", None, "2021-06-30"]).tz_localize("Europe/Oslo"),
    "sparse": pd.arrays.SparseArray([0.0, np.nan, 2], fill_value=0.0),
    "money": pd.array(
        [Decimal("1.25"), None, Decimal(3)], dtype=pd.ArrowDtype(pa.decimal128(5, 2))
    ),
    "arrow": pd.array(["a", None, "c"], dtype=pd.ArrowDtype(pa.string())),
}
INDEXES = {
    "range": pd.RangeIndex(10, 4, -2, name="row"),
    "repeats": pd.Index(["b", "b", "a"], name="id"),
    "one level": pd.MultiIndex.from_arrays([[1, 2, 3]]),
    "two levels": pd.MultiIndex.from_arrays([[1, 1, 2], ["x", "y", "x"]], names=["id", None]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_frame_keeps_its_values_types_and_labels(index):
    frame = pd.DataFrame(COLUMNS).set_axis(INDEXES[index])
    stored = pickle.dumps(pack_frames({"all": [frame], "one": (frame["grade"], frame.iloc[:, :0])}))
    state = unpack_frames(pickle.loads(stored))
    pd.testing.assert_frame_equal(state["all"][0], frame, check_exact=True)
    pd.testing.assert_series_equal(state["one"][0], frame["grade"])
    pd.testing.assert_frame_equal(state["one"][1], frame.iloc[:, :0])
    assert b"pandas.core.internals" not in stored


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
def test_nothing_is_stored_in_the_own_form_of_pandas_or_scipy():
    for name, value in make_objects(pt.datasets.make_cohort(200, random_state=0)).items():
        stored = pickle.dumps(value)
        assert not [word for word in (b"pandas.", b"pyarrow.", b"scipy.") if word in stored], name
