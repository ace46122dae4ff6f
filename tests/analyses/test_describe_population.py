"""Table 1."""

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import assert_close, ignore_diagnostics, make_estimator, random_weights

MEAN = 0.61908  # of Z and of U
TRUTH = {"z": MEAN, "w1": 1.4 - 0.6 * MEAN, "w2": 0.6 + 0.3 * MEAN}


@pytest.mark.parametrize(("name", "proxy"), [("PEB", "w1"), ("PQB", "w2")])
def test_it_finds_the_populations_means_which_the_sample_misses(name, proxy):
    cohort = make_cohort(50_000, random_state=0)
    table = pt.describe_population(make_estimator(name), cohort.X, cohort.y)
    truth = table["column"].map(TRUTH)
    assert table["column"].tolist() == ["z", proxy]
    assert ((table["population"] - truth).abs() < 3 * table["std_error"]).all()
    assert ((table["sample"] - truth).abs() > 5 * table["std_error"]).all()


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_a_pipelines_columns_keep_their_units_and_a_late_start_its_population(name):
    cohort = make_cohort(20_000, random_state=0)
    estimator = make_estimator(name, start_time=1)
    pipeline = make_pipeline(StandardScaler(), estimator).set_output(transform="pandas")
    row = pt.describe_population(pipeline, cohort.X, cohort.y, columns="z").iloc[0]
    z = np.maximum(np.random.default_rng(0).normal(0.6, 0.45, 10**6), 0)
    assert abs(row["population"] - np.average(z, weights=np.exp(-0.3 * z))) < 3 * row["std_error"]


def test_product_limit_gives_the_samples_weighted_means_for_every_level(cohort):
    X = cohort.X[["z"]].assign(
        band=np.where(cohort.X["w1"] > 1, "high", "low"), site=np.arange(800) // 8
    )
    weight = random_weights(800)
    table = pt.describe_population(
        pt.PLEstimator(), X, cohort.y, sample_weight=weight, clusters="site"
    )
    values = np.column_stack([X["z"], X["band"] == "high", X["band"] == "low"])
    means = weight @ values / weight.sum()
    totals = (weight[:, None] * (values - means)).reshape(100, 8, 3).sum(axis=1) / weight.sum()
    assert table["level"].tolist() == ["", "high", "low"]
    assert_close(table[["sample", "population"]].T, [means, means], 1e-12)
    assert_close(table["std_error"], np.linalg.norm(totals, axis=0), 1e-12)


@pytest.mark.parametrize(("name", "column"), [("PEB", "w2"), ("PQB", "w1"), ("PEB", "other")])
def test_a_column_that_it_cannot_vouch_for_has_only_the_samples_figures(name, column, cohort):
    X = cohort.X.assign(other=np.arange(800) / 7)
    table = pt.describe_population(make_estimator(name), X, cohort.y, columns=[column, "z"])
    assert_close(table["sample"], X[[column, "z"]].mean(), 1e-12)
    assert table["population"].isna().tolist() == [True, False]


@pytest.mark.parametrize("case", ["named", "prefixed", "arrays", "filled"])
@pytest.mark.filterwarnings("ignore:SimpleImputer cannot see")
@ignore_diagnostics
def test_table_1_of_a_pipeline_is_in_the_units_of_x(case):
    cohort = pt.datasets.make_cohort(800, scenario="exposure", random_state=0)
    X, y = cohort.X[["w1", "w2", "z"]], cohort.y
    roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": "z"}
    steps = [StandardScaler()]
    names = list(roles.values())
    if case == "filled":
        X = X.assign(z=X["z"].mask(X.index % 10 == 0))
        steps.insert(0, SimpleImputer())
    expected = pt.describe_population(
        pt.PEBEstimator(**roles), X.fillna(X.mean()), y, columns=names
    )
    if case == "prefixed":
        steps = [make_column_transformer((StandardScaler(), names))]
        names = [f"standardscaler__{name}" for name in names]
    if case == "arrays":
        names = [0, 1, 2]
    pipeline = make_pipeline(*steps, pt.PEBEstimator(**dict(zip(roles, names, strict=True))))
    if case != "arrays":
        pipeline.set_output(transform="pandas")
    table = pt.describe_population(pipeline, X, y, columns=names if case == "arrays" else list(X))
    assert table["column"].tolist() == ["w1", "w2", "z"]
    figures = ["sample", "sd", "population", "std_error"]
    np.testing.assert_allclose(table[figures], expected[figures], rtol=1e-6)
