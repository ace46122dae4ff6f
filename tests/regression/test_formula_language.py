"""A formula means what it does in R, on the user's own columns, or is refused with the cause."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._utils.linalg import independent_columns

from ..helpers import (
    REAL_COHORTS,
    ROOT,
    assert_close,
    followed,
    ignore_diagnostics,
    needs_real_cohorts,
)
from . import random_formulas

pytestmark = ignore_diagnostics
Cox = pt.PopulationCoxRegressor
X, Y = random_formulas.make_table(600, np.random.default_rng(0))


def risks(formula, X=X, **options):
    scores = Cox(formula=formula, **options).fit(X, Y).predict(X)
    return scores - scores[0]


def terms(formula, X=X, **options):
    return Cox(formula=formula, **options).fit(X, Y).summary()["term"].tolist()


@needs_real_cohorts
@pytest.mark.parametrize("place", range(9))
def test_formulas_on_nhanes_are_rs(place):
    expected = json.loads((REAL_COHORTS / "expected_formulas.json").read_text())[place]
    needed = ["education", "bmi", "sbp", "diabetes", "ever_smoked", "hypertension"]
    df = followed("nhanes_2011_2014").dropna(subset=needed)
    df = df.assign(
        education=pd.Categorical(df["education"].astype(int), ordered=True),
        smoker=df["ever_smoked"] == 1,
        sex=np.where(df["male"], "M", "F"),
        site=1000001 + np.arange(1, len(df) + 1) % 3,
        **{"bp %": df["sbp"], "bp #": df["bmi"], "body.mass": df["bmi"]},
    )
    cox = Cox(formula=expected["formula"], stratify=expected["stratify"]).fit(df, df)
    scores = cox.predict(df)
    assert_close(scores[expected["rows"]] - scores[0], expected["log_ratio"], 1e-6)
    assert_close(cox.coef_, expected["coef"], 1e-6)


def test_random_formulas_are_the_model_of_their_plain_columns_or_are_refused_for_a_true_cause():
    rng = np.random.default_rng(0)
    n_agreed = 0
    for _ in range(80):
        formula, _, columns = random_formulas.formula(X, rng)
        try:
            cox = Cox(formula=formula).fit(X, Y)
        except ValueError as error:
            causes = "collinear", "same for everyone", "programs disagree", "both called"
            assert any(cause in str(error) for cause in causes), formula  # noqa: PT017
            continue
        columns = columns[:, independent_columns(columns)]
        by_hand = Cox().fit(columns, Y).predict(columns)
        assert np.ptp(cox.predict(X) - by_hand) < 1e-6, formula
        assert_close(cox.predict(X[5:7]), cox.predict(X)[5:7], 1e-9)
        n_agreed += 1
    assert n_agreed >= 55


@pytest.mark.parametrize(
    ("formula", "same_model"),
    [
        ("cr(u, df=3) + cr(u, df=3):center", "cr(u, df=3) * center"),
        ("cr(u, df=3) + cr(u, df=3):arm", "cr(u, df=3) * arm"),
        ("center(u) + center", "u + center"),
        ("I(center(u) * center(u)) + u", "poly(u, 2)"),
        ("scale(`CD4 %`) + scale(`CD4 #`)", "`CD4 %` + `CD4 #`"),
        ("I(stage > 3) + I(stage.between(4, 3))", "stage"),
        ("C(site, contr.helmert) + C(arm, contr.SAS)", "C(site) + arm"),
        ("flag:u", "u + flag:u"),
        ("I(np.add(flag, u > 0))", "I(1 * flag + np.sign(u) / 2)"),
        ("C(np.digitize(u, [0, 1]))", "I(u >= 0) + I(u >= 1)"),
        ("C(np.where(flag, 'a)', 'b`'))", "flag"),
    ],
)
def test_two_ways_to_write_one_model_agree(formula, same_model):
    assert_close(risks(formula), risks(same_model), 1e-7)


def test_names_and_levels_are_as_they_were_typed():
    renamed = X.rename(columns={"u": "age, 10y", "center": "age_group", "CD4 %": "age group"})
    formula = "C(site) + `snp.rs1` + cr(`age, 10y`, df=3) + scale(`age group`) + age_group + lambda"
    assert terms(formula, renamed) == [
        *["site=1000002", "site=1000003", "snp.rs1", "spline(age, 10y)[2]", "spline(age, 10y)[3]"],
        *["scale(age group)", "age_group", "lambda"],
    ]
    assert terms("C(stage, contr.sum) + I(np.log1p(`snp.rs1`))") == [
        *["stage[1]", "stage[2]", "log1p(snp.rs1)"]
    ]


@pytest.mark.parametrize("stratify", ["stage", "site"])
def test_a_factor_within_strata_gets_a_ratio_in_each(stratify):
    group = "stage" if stratify == "stage" else "C(site)"
    cox = Cox(formula=f"arm:{group}", stratify=stratify).fit(X, Y)
    for coefficient, (_, rows) in zip(cox.coef_, X.groupby(stratify, observed=True), strict=True):
        assert_close(coefficient, -Cox(formula="arm").fit(rows, Y[rows.index]).coef_[0], 1e-7)


def test_types_are_kept_from_polars_and_for_new_people_who_are_given_as_numbers():
    formula = "I((stage >= '4') & ~flag) + u"
    stage = pl.Series(X["stage"].astype(str).tolist(), dtype=pl.Enum(["10", "4", "3", "2"]))
    in_polars = pl.DataFrame({"stage": stage, "flag": X["flag"].to_numpy(), "u": X["u"].to_numpy()})
    assert_close(risks(formula, in_polars), risks(formula), 1e-9)
    cox = pickle.loads(pickle.dumps(Cox(formula=formula).fit(X, Y)))
    people = pd.DataFrame({"stage": [2, 10], "flag": [0, 0], "u": 0.0})
    ratios = cox.hazard_ratio(people, people[1:])["hazard_ratio"]
    assert_close(np.log(ratios), [cox.coef_[0], 0], 1e-12)


def test_a_b_spline_extends_past_its_bounds_as_its_last_polynomial():
    assert np.isfinite(cross_val_score(Cox(formula="bs(u, df=4)"), X, Y, error_score="raise")).all()
    far = X[:2].assign(u=[-9.0, 9.0])
    spline, cubic = (Cox(formula=one).fit(X, Y) for one in ("bs(u, df=3)", "poly(u, 3)"))
    assert_close(np.diff(spline.predict(far)), np.diff(cubic.predict(far)), 1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(u - 50) * flag", r"inside I\(\)"),
        ("(u + 1) * flag", r"inside I\(\)"),
        ("u + (u - 50)**2", r"inside I\(\)"),
        ("2:u", r"inside I\(\)"),
        ("u - center", r"I\(a - b\)"),
        ("'u'", "backticks, and not in quotes"),
        ("C(stage, contr.custom([[1, 0], [0, 1], [1, 1]]))", "contrasts are not known"),
        ("exp10(u)", r"I\(10 \*\* x\)"),
        ("log(snp.rs1)", "needs backticks: `snp.rs1`"),
        ("log(lambda)", "backticks.*keywords"),
        ("I(u^2)", r"written with \*\*"),
        ("log(`CD4 %`, 2)", "takes 1 argument"),
        ("I(u > 0 & center > 0)", "brackets of its own"),
        ("I(flag & u == 1)", "brackets of its own"),
        ("I(~u > 0)", "brackets of its own"),
        ("I(flag and u > 0)", "joined with &"),
        ("I(stage == 5)", "5 is not among the levels"),
        ("I(arm > 'a:b')", "have no order"),
        ("I(stage + 1)", "holds categories"),
        ("I(u == 'a')", "text or a list"),
        ("I(log(u) > 0)", "tests a value that is NaN"),
        ("scale(log(u))", "NaN or infinite"),
        ("np.where(flag, 'a', 'b')", r"Write it as C\("),
        ("u:center + u:arm", "'u:arm' without 'u'"),
        ("I(u[0])", "is no column"),
        ("I(u + __import__('os').getpid())", "not known"),
        ("np.cumsum(u)", "depends on the other rows"),
        ("cr(u, df=5000)", "more than 256 columns"),
        ("C(u)", "599 terms or more"),
        (" * ".join(f"I(u > {cut})" for cut in range(14)), "over 1,024 terms"),
        (":".join(f"I(u > {cut})" for cut in range(30)), "terms or more"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        Cox(formula=formula).fit(X, Y)


def test_models_that_release_0_4_stored_keep_their_numbers_even_where_it_misread_them():
    path = ROOT / "tests" / "storage" / "files" / "0.4.0-d19380a-formulas.pickle.gz"
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    assert len(stored["models"]) == 6
    for data, expected in stored["models"].values():
        stored_again = pickle.loads(pickle.dumps(pickle.loads(data)))
        assert_close(stored_again.predict(pd.DataFrame(stored["X"])), expected, 1e-9)


@pytest.mark.parametrize("model", [{"predictors": ["u", "lambda"]}, {"formula": "u * lambda"}])
def test_a_pipelines_transformer_counts_unless_it_changes_only_the_units(model):
    columns = X[["u", "lambda"]]

    def ratios(transformer):
        pipeline = make_pipeline(transformer, pt.PLEstimator())
        return pt.bootstrap(pipeline, columns, Y, pt.HazardRatio(**model), refit=False).estimate

    changed = FunctionTransformer(
        lambda df: df.assign(u=-df["u"], **{"lambda": np.log(df["lambda"])})
    )
    in_front = make_pipeline(changed, Cox(**model)).fit(columns, Y)
    assert_close(np.log(ratios(changed)), in_front[-1].coef_, 1e-9)
    scaler = StandardScaler().set_output(transform="pandas")
    assert_close(np.log(ratios(scaler)), Cox(**model).fit(columns, Y).coef_, 1e-9)
