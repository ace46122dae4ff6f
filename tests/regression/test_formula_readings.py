"""Splines have R's knots, and text that R would read in another way is refused."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from ..helpers import ROOT, assert_close, ignore_diagnostics
from . import random_formulas

pytestmark = ignore_diagnostics
Cox = pt.PopulationCoxRegressor


def make_table(n_rows):
    rng = np.random.default_rng(0)
    X, y = random_formulas.make_table(n_rows, rng)
    tied = random_formulas.tied_columns(n_rows, rng)
    return X.assign(**tied, g=rng.integers(4, size=n_rows), k=rng.integers(1, 6, n_rows)), y


X, Y = make_table(600)
TIED = ["skewed", "capped", "floored", "heaped"]
# The last two rows are new, and lie beyond the range of the fit.
EVERYONE = pd.concat([X, X[:2].assign(**{x: [-1, X[x].max() + 1] for x in TIED})])


def assert_model_of(formula, columns):
    """Check a formula against a fit to columns that are made for everyone."""
    columns = np.column_stack(columns).astype(float)
    expected = Cox().fit(columns[: len(X)], Y).predict(columns)
    risks = Cox(formula=formula).fit(X, Y).predict(EVERYONE)
    assert_close(risks - risks[0], expected - expected[0], 1e-6)


def truncated_powers(x, knots, degree=3):
    x = EVERYONE[x].to_numpy()
    polynomial = [x**power for power in range(1, degree + 1)]
    return polynomial + [np.maximum(x - knot, 0) ** degree for knot in knots]


def natural_spline(x, knots):
    """Make a cubic spline that is straight beyond its first and last knots."""
    x = EVERYONE[x].to_numpy()
    *others, last = knots
    bends = [
        (np.maximum(x - knot, 0) ** 3 - np.maximum(x - last, 0) ** 3) / (last - knot)
        for knot in others
    ]
    return [x, *(bend - bends[-1] for bend in bends[:-1])]


@pytest.mark.parametrize(
    "formula", ["cr(skewed, df=3, constraints='center')", "cr(skewed, 4)", "cs(skewed, df=4)"]
)
def test_a_natural_spline_has_its_knots_at_the_quantiles_of_the_rows(formula):
    assert_model_of(formula, natural_spline("skewed", np.quantile(X["skewed"], np.arange(4) / 3)))


def test_a_cyclic_spline_has_its_knots_there_too():
    knots = np.quantile(X["skewed"], [0.25, 0.5, 0.75]).tolist()
    by_df, by_knots = (
        Cox(formula=f"cc(skewed, {argument})").fit(X, Y).coef_
        for argument in ("df=4", f"knots={knots}")
    )
    assert_close(by_df, by_knots, 1e-9)


def test_rows_beyond_the_bounds_do_not_place_knots():
    median = np.median(X["lambda"][X["lambda"].between(3, 12)])
    bounds = "lower_bound=3, upper_bound=12"
    assert_model_of(f"bs(`lambda`, df=4, {bounds})", truncated_powers("lambda", [median]))
    assert_model_of(f"cr(`lambda`, df=3, {bounds})", natural_spline("lambda", [3, median, 12]))


@pytest.mark.parametrize("knots", [[7, 3], [5, 8, 2], 4], ids=str)
@pytest.mark.parametrize("degree", [1, 3])
def test_knots_may_come_in_any_order(knots, degree):
    formula = f"bs(capped, knots={knots}, degree={degree})"
    assert_model_of(formula, truncated_powers("capped", np.ravel(knots), degree))


@pytest.mark.parametrize("x", ["capped", "floored"])
@pytest.mark.parametrize("df", [5, 8])
def test_a_knot_that_falls_on_a_bound_adds_nothing(x, df):
    knots = np.quantile(X[x], np.arange(1, df - 2) / (df - 2))
    inner = knots[(knots > 0) & (knots < 10)]
    assert len(inner) < len(knots)
    assert_model_of(f"bs({x}, df={df})", truncated_powers(x, inner))


def test_a_knot_on_the_lower_bound_keeps_the_constant_in_an_interaction_as_in_r():
    u = EVERYONE["u"].to_numpy()
    pieces = truncated_powers("floored", [5])
    assert_model_of("bs(floored, knots=[0, 5]):u", [u, *(u * piece for piece in pieces)])


def test_a_linear_spline_may_have_one_knot_on_its_upper_bound():
    assert_model_of("bs(capped, knots=[10, 5], degree=1)", truncated_powers("capped", [5], 1))


def test_a_repeated_knot_lets_a_b_spline_jump_and_no_more():
    jump = EVERYONE["heaped"] >= 5
    pieces = [*truncated_powers("heaped", [5], degree=1), jump]
    assert_model_of("bs(heaped, knots=[5, 5, 5], degree=1)", pieces)


@pytest.mark.parametrize(
    ("formula", "message", "advised"),
    [
        ("cr(capped, df=4)", "coincide at 10.*`knots` that differ", "cr(capped, knots=[3, 7])"),
        ("cr(heaped, knots=[5, 5])", "coincide at 5", "cr(heaped, knots=[5, 6])"),
        ("bs(capped, knots=[5, 12])", "knots beyond them, at 12", "bs(capped, knots=[5])"),
        ("bs(u, lower_bound=1, upper_bound=0)", "below the `upper", "bs(u, lower_bound=-1)"),
        (
            "bs(capped, knots=[5, 10, 10], degree=1)",
            r"would let it jump.*I\(x >= 10\)",
            "bs(capped, knots=[5], degree=1) + I(capped >= 10)",
        ),
        ("bs(u, df=0)", "at least 3", "bs(u, df=3)"),
        ("bs(u, df=4.5)", "whole number", "bs(u, df=4.0)"),
        ("bs(u, df=4, knots=[0])", "either `df` or `knots`", "bs(u)"),
        ("cr(u)", "either `df` or `knots`", "cr(u, df=3)"),
        ("bs(u, df=3, degree=0)", "np.digitize", "C(np.digitize(u, [1]))"),
        ("poly(g, 4)", "too few different values", "poly(g, 3)"),
        ("cr(g, knots=[0.5, 1.5, 2.5])", "too few different values", "cr(g, knots=[0.5, 1.5])"),
        ("bs(u, knots=[0, 20], upper_bound=30)", "fewer `knots`", "bs(u, knots=0, upper_bound=30)"),
    ],
)
def test_a_curve_that_cannot_be_made_is_refused_and_the_advice_works(formula, message, advised):
    with pytest.raises(ValueError, match=message):
        Cox(formula=formula).fit(X, Y)
    assert np.isfinite(Cox(formula=advised).fit(X, Y).predict(EVERYONE)).all()


a, b, c, k, flag = (EVERYONE[name] for name in ("u", "center", "CD4 %", "k", "flag"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u * center %in% k", r"a \* \(b %in% c\)"),
        ("flag + u / log(k + 1):center %in% `CD4 %`", "%in% after"),
        ("u * (center + k)**2 %in% flag", "%in% after"),
        ("u %/% k", r"I\(a // b\)"),
        ("u + k + -k", "sign straight after"),
        ("u - -k", "sign straight after"),
        ("u *--k", "sign straight after"),
        ("I(~flag * u)", r"I\(\(~a\) \* b\)"),
        ("{~flag + u}", "how much it negates"),
        ("exp(u * ~k.isin([1, 2]) - 1)", "how much it negates"),
        ("I(u * ~flag > 0)", "how much it negates"),
        ("I(u * k % 2)", r"a \* \(b % c\)"),
        ("I(1 + (u / -k ** 2 // 2))", "// after"),
        ("I(k * 1e-1 % 2)", "// after"),
        ("I(k > 1 | flag)", "brackets of its own"),
        ("C(g, contr.treatment(base=2))", r"level '2', but in R would make '1'.*treatment\('1'\)"),
        ("C(stage, contr.treatment(base=2))", "level '2', but in R would make '4'"),
        ("C(k, contr.treatment(5))", "level '5', but in R would make '1'"),
        ("C(k, contr.treatment(n=5))", "takes only a level"),
    ],
)
def test_text_with_two_readings_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        Cox(formula=formula).fit(X, Y)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("u * (center %in% `CD4 %`)", [a, b * c, a * b * c]),
        ("(u * center) %in% `CD4 %`", [a * c, b * c, a * b * c]),
        ("u %in% center * k", [a * b, k, a * b * k]),
        ("u * k + center %in% k", [a, k, a * k, b * k]),
        ("(u + center)**2 %in% k", [a * k, b * k, a * b * k]),
        ("u + + k", [a, k]),
        ("I((~flag) * u)", [np.where(flag, 0, a)]),
        ("I(u * ~flag)", [np.where(flag, 0, a)]),
        ("I(~(u > k))", [a <= k]),
        ("I(~flag & (k > 2))", [~flag & (k > 2)]),
        ("I((flag & (k > 2)) == (u > 0))", [(flag & (k > 2)) == (a > 0)]),
        ("np.where(u > 0, ~flag, flag | (k > 2))", [np.where(a > 0, ~flag, flag | (k > 2))]),
        ("I(u * (k % 2))", [a * (k % 2)]),
        ("I((u * k) % 2)", [(a * k) % 2]),
        ("I(k ** 2 // 3 * -u)", [-a * (k**2 // 3)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_with_one_reading_has_it(formula, columns):
    assert_model_of(formula, columns)


@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("C(g, contr.treatment('1'))", "1"),
        ("C(g, contr.treatment(base='2'))", "2"),
        ("C(g, contr.treatment(2))", "2"),
        ("C(g, Treatment(reference=2))", "2"),
        ("C(k, contr.treatment(base=2))", "2"),
        ("C(site, contr.treatment(base=1000002))", "1000002"),
    ],
)
def test_a_reference_level_with_one_reading_is_used(formula, reference):
    assert set(Cox(formula=formula).fit(X, Y).summary()["reference"]) == {reference}


def test_stored_models_keep_their_knots_and_their_readings():
    path = ROOT / "tests" / "storage" / "files" / "0.5.0-formulas.pickle.gz"
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    assert len(stored["models"]) == 12
    for data, expected in stored["models"].values():
        stored_again = pickle.loads(pickle.dumps(pickle.loads(data)))
        assert_close(stored_again.predict(pd.DataFrame(stored["X"])), expected, 1e-9)


def test_a_stored_formula_holds_no_rows():
    formula = "cr(u, df=4) + bs(center, df=5) + poly(`lambda`, 2) + scale(`CD4 %`) * C(g)"
    stored = pickle.dumps(Cox(formula=formula).fit(X, Y)._terms.pack())
    for name in ("u", "center", "lambda", "CD4 %"):
        # Pickles write Python's floats big end first, and arrays as they lie in memory.
        held = [
            value
            for value in X[name]
            if any(np.array(value, dtype).tobytes() in stored for dtype in ("<f8", ">f8"))
        ]
        bounds = [X[name].min(), X[name].max()] if name in ("u", "center") else []
        assert sorted(held) == bounds
