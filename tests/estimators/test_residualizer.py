import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_proxtrunc as pt

from ..helpers import assert_close, random_weights


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_residuals_replace_the_column_and_the_rest_pass_through(cohort, frame):
    df = cohort.X.assign(w1=cohort.X["w1"].mask(cohort.X.index < 5), note="text")
    weight, given = random_weights(len(df)), frame(df.copy())
    result = pt.Residualizer(columns="w1", on="z").fit_transform(given, sample_weight=weight)
    line = np.polyfit(df["z"][5:], df["w1"][5:], 1, w=np.sqrt(weight[5:]))
    np.testing.assert_allclose(
        result["w1"].to_numpy(), df["w1"] - np.polyval(line, df["z"]), atol=1e-12
    )
    assert type(result) is type(given)
    assert (list(result.columns), result["note"][0]) == (list(df), "text")
    assert given["w1"][9] == df["w1"][9]


def test_new_rows_use_the_fitted_line():
    fitted = pt.Residualizer(columns=1, on=0).fit([[0, 1], [1, 3]])
    assert_close(fitted.transform(np.array([[2, 6]])), [[2, 1]], 1e-12)


@pytest.mark.parametrize(
    ("columns", "message"), [("z", "not the same"), ("note", "finite numbers")]
)
def test_errors(cohort, columns, message):
    with pytest.raises(ValueError, match=message):
        pt.Residualizer(columns=columns, on="z").fit(cohort.X.assign(note="text"))
