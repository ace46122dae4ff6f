"""Columns that are missing together, many centres, and what is pooled over the tables."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    assert_close,
    categories,
    ignore_diagnostics,
    make_estimator,
    messages,
    recorded,
    with_gaps,
)
from . import designs

pytestmark = ignore_diagnostics
Cox = pt.PopulationCoxRegressor
FEW = {"n_imputations": 3, "random_state": 0}


def gap_from_full_data(X, gappy, y, **options):
    cox = Cox(predictors="x", **options)
    return cox.fit(pt.impute(gappy, y, **FEW), y).coef_[0] - cox.fit(X, y).coef_[0]


@pytest.mark.parametrize("simulate", [designs.copied, designs.body_mass])
def test_columns_that_are_missing_together_give_the_full_datas_ratio(simulate):
    # A chain that stays at its random start is off by about 0.2.
    assert abs(gap_from_full_data(*simulate(6000, np.random.default_rng(0)))) < 0.05


def test_a_copy_is_imputed_as_a_copy_however_its_gaps_overlap():
    rng = np.random.default_rng(0)
    X, _, y = designs.copied(2000, rng)
    X = X.assign(third=-X["x"])
    gappy = X.mask(rng.random(X.shape) < 0.4)
    filled = pt.impute(gappy, y, **FEW)[0]
    assert filled[["x", "copy", "third"]].corr().abs().min().min() > 0.995


@pytest.mark.parametrize("as_text", [False, True])
def test_eighty_centres_are_used_as_categories(as_text):
    X, gappy, y = designs.centres(6000, np.random.default_rng(0), 80)
    if as_text:
        gappy["centre"] = gappy["centre"].astype(str)
    assert abs(gap_from_full_data(X, gappy, y, stratify="centre")) < 0.06


@pytest.mark.parametrize(
    "analyse",
    [
        lambda X, y: Cox(predictors="x", stratify="centre").fit(X, y),
        lambda X, y: Cox(formula="x + C(centre)").fit(X, y),
        lambda X, y: pt.describe_population(pt.PLEstimator(), X, y, by="centre"),
        lambda X, y: pt.logrank_test(pt.PLEstimator(), X, y, by=X[0].index % 2, stratify="centre"),
    ],
)
def test_groups_that_were_imputed_as_a_number_draw_a_warning_whose_advice_ends_it(analyse):
    _, gappy, y = designs.centres(1000, np.random.default_rng(0), 5)
    with pytest.warns(UserWarning, match="'centre' as groups, but `impute` read it as a number"):
        analyse(pt.impute(gappy.astype({"centre": int}), y, **FEW), y)
    analyse(pt.impute(gappy, y, **FEW), y)


def test_strata_that_the_imputation_skipped_draw_a_warning():
    _, gappy, y = designs.centres(1000, np.random.default_rng(0), 400)
    with recorded() as caught:
        Cox(predictors="x", stratify="centre").fit(pt.impute(gappy, y, **FEW), y)
    assert "`impute` skipped it" in messages(caught)


@pytest.mark.filterwarnings("ignore:The test has 5 degrees of freedom and only 12")
def test_with_one_imputed_cell_every_pooled_test_is_nearly_the_plain_one():
    X, _, y = designs.one_gap_in_twelve_clusters(np.random.default_rng(0))

    def pvalues(table):
        cox = Cox(formula="group + x").fit(table, y, clusters="cluster")
        ratios = pt.compare_groups(
            pt.PLEstimator(), table, y, pt.HazardRatio("x"), by="group", clusters="cluster"
        )
        tests = [cox.test_terms()["pvalue"][0], cox.test_proportional().pvalue]
        return [*tests, ratios.test_equal().pvalue]

    frames = [X.assign(x=X["x"] + 0.01 * shift * (X.index == 0)) for shift in range(-2, 3)]
    assert_close(pvalues(pt.Imputations(frames)), pvalues(X), 1e-3)


def test_frames_that_are_shuffled_within_their_sites_are_refused():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(300) // 100, "age": rng.integers(40, 80, 300)})
    frames = [X.sample(frac=1, random_state=seed).sort_values("site") for seed in (0, 1)]
    with pytest.raises(ValueError, match="same values of 'age' in other rows.*Sort them alike"):
        pt.Imputations(frame.reset_index(drop=True) for frame in frames)


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_slice_is_those_imputations(is_ours, cohort):
    filled = pt.impute(with_gaps(cohort, ["z"]), cohort.y, n_imputations=5, random_state=0)
    frames = list(filled)
    if not is_ours:
        filled = pt.Imputations(frames)
    sliced, by_hand = (Cox().fit(X, cohort.y) for X in (filled[1::2], pt.Imputations(frames[1::2])))
    assert_close(sliced.covariance_, by_hand.covariance_, 1e-12)
    assert filled[:3].summary()["n_missing"][0] == filled.summary()["n_missing"][0]


def test_the_advice_on_transforming_imputations_works(cohort):
    filled = pt.impute(with_gaps(cohort, ["z"]), cohort.y, **FEW)
    scaler = StandardScaler().set_output(transform="pandas")
    advice = r"Imputations\(map\(transformer.transform, imputations\)\)"
    for model in (make_pipeline(scaler, Cox()), Cox(make_pipeline(scaler, pt.PLEstimator()))):
        with pytest.raises(TypeError, match=advice):
            model.fit(filled, cohort.y)
    scaled = pt.Imputations(map(scaler.fit(filled[0]).transform, filled))
    expected = Cox().fit(filled, cohort.y).coef_ * scaler.scale_
    assert_close(Cox().fit(scaled, cohort.y).coef_, expected, 1e-8)


def test_long_codes_keep_their_digits_in_the_summary():
    X, _, y = designs.copied(200, np.random.default_rng(0))
    site = pd.Series(pd.Categorical(1000001 + X.index % 3)).mask(X.index % 7 == 0)
    summary = pt.impute(X.assign(site=site), y, **FEW).summary()
    assert summary["level"].tolist() == ["1000001", "1000002", "1000003"]


@pytest.mark.parametrize("n_bad", [1, 4])
def test_the_pooled_checks_alone_decide_what_is_warned_of_and_only_on_the_bridges_rows(n_bad):
    """In a bad table the proxies are noise, so entry keeps its link with the event."""
    cohort = pt.datasets.make_cohort(8000, random_state=0)
    rng = np.random.default_rng(0)
    noisy = [
        cohort.X.assign(w1=(noise := rng.normal(size=8000)), w2=noise + rng.normal(size=8000))
        for _ in range(n_bad)
    ]
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=30))
    with recorded():
        tables = pt.Imputations(noisy + [cohort.X] * (4 - n_bad))
        assert pt.check_assumptions(peb, tables[0], cohort.y).summary()["flagged"].any()
        is_flagged = pt.check_assumptions(peb, tables, cohort.y).summary()["flagged"].any()
        variants = pt.robustness(peb, tables, cohort.y, AT_ONE).summary().set_index("variant")
    assert is_flagged == (n_bad == 4)
    with recorded() as caught:
        estimators = {"Usual": pt.PLEstimator(), "PEB": peb}
        rows = pt.compare(estimators, tables, cohort.y, AT_ONE, refit=False).summary()
        model = Cox(peb).fit(tables, cohort.y).summary()
    assert categories(caught).count(pt.AssumptionWarning) == 2 * is_flagged
    assert rows["warning"].str.contains("Assumption").tolist() == [False, is_flagged]
    assert ("Assumption" in model["warning"][0]) == is_flagged
    assert ("Assumption" in variants["warning"]["fitted"]) == is_flagged
    assert "Assumption" not in variants["warning"]["product_limit"]
