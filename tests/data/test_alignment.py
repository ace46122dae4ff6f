"""Inputs whose indexes show that their rows are in different orders."""

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from ..helpers import AT_ONE, make_estimator

PL = pt.PLEstimator()
Cox = pt.PopulationCoxRegressor


@pytest.fixture
def df(cohort):
    return cohort.X.assign(**pd.DataFrame(cohort.y), wt=1.0, site=np.arange(800) % 20)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("y", lambda df, other: Cox(predictors="z").fit(df, other)),
        ("y", lambda df, other: Cox(predictors="z").fit(df, df).score(df, other)),
        ("y", lambda df, other: pt.IPQWEstimator(covariates="z").fit(df, other)),
        ("y", lambda df, other: make_estimator("PEB").fit(df, df).score(df, other)),
        ("y", lambda df, other: pt.BridgeProcessRegressor().fit(df[["z"]], other)),
        ("y", lambda df, other: pt.CensoringWeighter().fit(df).transform(df[["z"]], other)),
        ("sample_weight", lambda df, other: pt.PLEstimator().fit(None, df, other["wt"])),
        ("sample_weight", lambda df, other: pt.CensoringWeighter().fit(df, None, other["wt"])),
        ("clusters", lambda df, other: pt.bootstrap(PL, df, df, AT_ONE, clusters=other["site"])),
        ("by", lambda df, other: pt.logrank_test(PL, None, df, by=other["site"] < 10)),
        (
            "event",
            lambda df, other: pt.make_outcome(entry=0, time=df["time"], event=other["event"]),
        ),
    ],
)
def test_the_same_labels_in_another_order_are_refused_until_aligned(df, name, call):
    ordered = df.sort_values("z")
    with pytest.raises(
        ValueError, match=rf"`{name}` have the same index labels in different.*{name}\.loc\["
    ):
        call(ordered, df)
    call(ordered, df.loc[ordered.index])


def test_rows_whose_positions_are_right_can_be_passed_without_their_labels(df):
    relabelled = df.set_axis(df.index[::-1])
    with pytest.raises(ValueError, match=r"pass arrays, or call \.reset_index\(drop=True\)"):
        Cox(predictors="z").fit(df, relabelled)
    expected = Cox(predictors="z").fit(df, df).coef_
    for y in (relabelled.reset_index(drop=True), relabelled.to_records(index=False)):
        assert Cox(predictors="z").fit(df, y).coef_ == expected


def test_indexes_that_share_no_order_are_matched_by_position(df):
    shifted = df.set_axis(df.index + 5)
    assert Cox(predictors="z").fit(df, shifted).coef_ == Cox(predictors="z").fit(df, df).coef_
