"""The baseline table, and results as a journal prints them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._displays.tables import write_intervals, write_pvalue
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    assert_close,
    followed,
    make_estimator,
    needs_real_cohorts,
    random_weights,
    recorded,
)


@pytest.fixture(scope="module")
def data():
    cohort = make_cohort(3000, scenario="exposure", random_state=0)
    band = np.array(["<5", "=high", "a_b"])[np.arange(3000) % 3]
    X = cohort.X.assign(band=band, weight=cohort.X["w2"].mask(np.arange(3000) % 10 == 0))
    return X, cohort.y


def test_the_baseline_table_by_group_has_the_samples_own_figures_and_each_groups_population(data):
    X, y = data
    X = X.assign(band=X["band"].mask((X["x"] == 1) & (X["band"] == "<5"), "a_b"))
    peb = make_estimator("PEB", ROLES | {"covariates": ["z", "band"]})
    table = pt.describe_population(peb, X, y, columns=["z", "band", "weight", "w2"], by="x")
    first, second = (rows.set_index(["column", "level"]) for _, rows in table.groupby("group"))
    for rows, (label, members) in zip((first, second), X.groupby("x"), strict=True):
        for name in ("z", "weight", "w2"):
            own = members[name]
            expected = [own.count(), own.isna().sum(), own.mean(), own.std()]
            assert_close(
                rows.loc[(name, ""), ["n", "n_missing", "sample", "sd"]].astype(float),
                expected,
                1e-12,
            )
        counts = members["band"].value_counts().reindex(rows.loc["band"].index, fill_value=0)
        assert rows.loc["band", "n"].tolist() == counts.tolist()
        alone = pt.describe_population(peb, members, y[X["x"] == label], columns="z")
        assert_close(
            rows.loc["z", ["population", "std_error"]], alone[["population", "std_error"]], 1e-9
        )
        assert rows.loc[["weight", "w2"], "population"].isna().all()
    spread = np.sqrt((first["sd"] ** 2 + second["sd"] ** 2) / 2)
    assert_close(second["std_difference"], (first["sample"] - second["sample"]) / spread, 1e-12)

    text = pt.format_table(table).set_index("Characteristic")
    sample = text[f"1.0: sample (n = {int(X['x'].sum()):,})"]
    count = second.loc[("band", "=high"), "n"]
    assert sample["band==high, n (%)"] == f"{count} ({count / X['x'].sum():.0%})"
    assert sample["band=<5, n (%)"] == "0 (0%)"
    assert text.loc["weight, mean (SD)", ["1.0: population", "Missing"]].tolist() == ["", "300"]


def test_a_sorted_or_cut_baseline_table_keeps_each_figure_in_its_row(data):
    table = pt.describe_population(pt.PLEstimator(), *data, columns=["z", "w1", "band"], by="x")
    plain = pt.format_table(table).set_index("Characteristic")
    second_group_first = pd.concat([table[5:], table[:5][::-1]])
    turned = pt.format_table(second_group_first).set_index("Characteristic")
    pd.testing.assert_frame_equal(turned.iloc[:, [1, 0]], plain.iloc[:, :2])
    differences = [text["Standardised difference"].astype(float) for text in (turned, plain)]
    assert_close(differences[0], -differences[1], 0)
    assert differences[0].any()
    assert "Standardised difference" not in pt.format_table(table[:5])
    with pytest.raises(ValueError, match="do not all have the same rows"):
        pt.format_table(table[1:])


def test_the_populations_sd_is_the_true_one_and_weights_enter_the_samples():
    cohort = make_cohort(40_000, random_state=0)
    row = pt.describe_population(make_estimator("PEB"), cohort.X, cohort.y, columns="z").iloc[0]
    kinds = cohort.population
    assert_close(
        row["population_sd"], np.sqrt(np.cov(kinds["z"], aweights=kinds["share"], ddof=0)), 0.015
    )
    weight = random_weights(40_000) * (1 + 3 * (cohort.X["z"] > 1))
    row = pt.describe_population(
        pt.PLEstimator(), cohort.X, cohort.y, columns="z", sample_weight=weight
    ).iloc[0]
    assert_close(row["sd"], np.sqrt(np.cov(cohort.X["z"], aweights=weight, ddof=0)), 1e-4)


def test_a_model_has_its_reference_levels_and_one_row_for_a_spline(data):
    cox = pt.PopulationCoxRegressor(formula="band + x + cr(z, df=3, constraints='center')")
    table = pt.format_table(make_pipeline(FunctionTransformer(), cox).fit(*data))
    assert table["Term"].tolist() == ["band=<5", "band==high", "band=a_b", "x", "spline(z)"]
    ratios = table["Hazard ratio (95% CI)"]
    row = cox.summary().iloc[2]
    assert ratios[0] == "1.00 (reference)"
    assert ratios[3] == f"{row.hazard_ratio:.2f} ({row.ci_lower:.2f} to {row.ci_upper:.2f})"
    assert table.iloc[4].tolist() == ["spline(z)", "curve, 3 df", "<0.001"]
    assert pt.format_table(cox, digits=3)["Hazard ratio (95% CI)"][0] == "1.000 (reference)"
    assert cox.plot().table["term"].tolist() == ["band==high", "band=a_b", "x"]


def test_numbers_are_written_as_a_journal_would():
    assert list(map(write_pvalue, [0.0004, 0.001, 0.0496, 0.25, 1, np.nan])) == [
        "<0.001",
        "0.001",
        "0.050",
        "0.25",
        ">0.99",
        "",
    ]
    rows = [
        [1.378, 0.891, 2.136, ""],
        [1.0021, 1.0011, 1.0032, "UserWarning"],
        [1e9, np.nan, np.nan, ""],
    ]
    table = pd.DataFrame(rows, columns=["estimate", "ci_lower", "ci_upper", "warning"])
    assert write_intervals(table, "estimate", None, ratios=True) == [
        "1.38 (0.89 to 2.14)",
        "1.002 (1.001 to 1.003)†",
        "not estimable",
    ]
    table = pd.DataFrame({"estimate": [-0.001], "ci_lower": [-0.3], "ci_upper": [0.3]})
    assert write_intervals(table, "estimate", None, ratios=False) == ["0.00 (-0.30 to 0.30)"]


PEB = make_estimator("PEB")
RATIO = pt.HazardRatio("z", horizon=2)


@pytest.mark.parametrize(
    ("analysis", "heading"),
    [
        (lambda X, y: pt.bootstrap(PEB, X, y, pt.Quantile(0.5), refit=False), "Quantile (95% CI)"),
        (lambda X, y: pt.compare({"a": PEB}, X, y, RATIO, refit=False), "Hazard ratio (95% CI)"),
        (
            lambda X, y: pt.compare_groups(PEB, X, y, AT_ONE, by="x"),
            "Events in all follow-up / subjects",
        ),
        (lambda X, y: pt.compare_groups(PEB, X, y, AT_ONE, by="x").ratio(1, 0), "Group"),
        (lambda X, y: pt.sensitivity(PEB, X, y, AT_ONE), "Factor"),
        (lambda X, y: pt.robustness(PEB, X, y, RATIO), "Variant"),
        (lambda X, y: pt.check_assumptions(PEB, X, y), "Verdict"),
        (lambda X, y: pt.logrank_test(PEB, X, y, by="x"), "Chi-squared"),
        (lambda X, y: pt.conditional_kendall_tau(y), "Kendall's tau"),
        (lambda X, y: pt.describe_population(PEB, X, y), "Population"),
        (lambda X, y: pt.PopulationCoxRegressor(formula="x * z").fit(X, y).test_terms(), "Term"),
        (
            lambda X, y: (
                pt.PopulationCoxRegressor(formula="z").fit(X, y).hazard_ratio(X[:2], X[:1])
            ),
            "Row",
        ),
        (lambda X, y: pt.impute(X, y, n_imputations=2), "Missing, n (%)"),
        (
            lambda X, y: pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, n_runs=3, refit=False),
            "Scenario",
        ),
    ],
)
def test_every_result_becomes_text(analysis, heading, data):
    with recorded():
        table = pt.format_table(analysis(*data))
    assert heading in table
    assert all(isinstance(cell, str) and "nan" not in cell for cell in table.to_numpy().ravel())
    assert len(table) > 0


@pytest.mark.parametrize("given", [PEB, 0.5, pd.DataFrame({"a": [1]}), pt.PopulationCoxRegressor()])
def test_anything_else_is_refused(given):
    with pytest.raises((TypeError, ValueError), match="must be what|not one that|not fitted"):
        pt.format_table(given)


def test_a_column_of_zeros_and_ones_is_written_as_a_count_and_a_share(cohort):
    X = cohort.X.assign(ill=np.arange(800) % 4 == 0, visits=np.arange(800) % 2 + np.eye(800)[1])
    table = pt.describe_population(pt.PLEstimator(), X, cohort.y, columns=["ill", "visits"])
    written = pt.format_table(table)
    assert written["Characteristic"].tolist() == ["ill, n (%)", "visits, mean (SD)"]
    assert written.iloc[:, 1].tolist() == ["200 (25%)", "0.50 (0.50)"]


@needs_real_cohorts
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_survey_goes_from_its_frame_to_a_papers_files_in_a_few_lines(tmp_path):
    df = followed("nhanes_2011_2014")
    weight = {"sample_weight": df["wtmec2yr"]}
    X = pt.impute(df, df, n_imputations=2, random_state=0, **weight)
    roles = {"truncation_proxies": "grip", "event_proxies": ["education", "ever_smoked", "alcohol"]}
    peb = pt.PEBEstimator(
        **roles, covariates=["male", "diabetes"], bridge=pt.SieveBridgeRegressor()
    )
    baseline = pt.describe_population(peb, X, df, by="male", columns=["diabetes", "grip"], **weight)
    pt.format_table(baseline).to_csv(tmp_path / "baseline.csv", index=False)
    pt.plot_survival(peb, X, df, by="male", **weight).figure_.savefig(tmp_path / "curves.pdf")
    formula = "male * diabetes + cr(bmi, df=3, constraints='center')"
    cox = pt.PopulationCoxRegressor(peb, formula=formula).fit(X, df, **weight)
    pt.format_table(cox).to_csv(tmp_path / "ratios.csv", index=False)

    written = pd.read_csv(tmp_path / "baseline.csv")
    assert written["Missing"].tolist() == df[["diabetes", "grip"]].isna().sum().tolist()
    ratios = pd.read_csv(tmp_path / "ratios.csv").set_index("Term").iloc[:, 0]
    assert ratios.index.tolist() == ["male", "diabetes", "spline(bmi)", "male:diabetes"]
    assert ratios["male"].startswith(f"{np.exp(cox.coef_[0]):.2f} (")
