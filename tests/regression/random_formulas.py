"""Random formulas over awkward columns, each in our words, in R's and in plain NumPy."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt


class Factor(NamedTuple):
    ours: str
    in_r: str
    values: np.ndarray  # text and booleans are categories


def make_table(n_rows, rng):
    """Simulate numeric, boolean, ordered, text and oddly named columns, and an outcome."""
    X = pd.DataFrame(
        {
            "u": rng.normal(size=n_rows),
            "center": rng.normal(size=n_rows),
            "CD4 %": rng.uniform(1, 3, n_rows),
            "CD4 #": rng.uniform(5, 50, n_rows),
            "snp.rs1": rng.integers(3, size=n_rows),
            "lambda": rng.gamma(4, size=n_rows),
            "flag": rng.random(n_rows) < 0.5,
            "stage": pd.Categorical(rng.choice([2, 10, 4], n_rows), [10, 4, 3, 2], ordered=True),
            "arm": rng.choice(["a:b", "c`d"], n_rows),
            "site": rng.choice([1000001, 1000002, 1000003], n_rows),
        }
    )
    entry = rng.uniform(0, 0.5, n_rows)
    time = entry + rng.exponential(np.exp(-0.3 * X["u"] - 0.4 * X["flag"]))
    return X, pt.make_outcome(entry=entry, time=time, event=rng.random(n_rows) < 0.85)


def tied_columns(n_rows, rng):
    """Simulate skewed whole numbers, and scores that two in five share at an end or between."""
    is_tied = rng.random(n_rows) < 0.4
    score = rng.uniform(0, 10, n_rows).round(1)
    return {
        "skewed": np.ceil(rng.lognormal(1.5, 0.8, n_rows)),
        "capped": np.where(is_tied, 10, score),
        "floored": np.where(is_tied, 0, score),
        "heaped": np.where(is_tied, 5, score),
    }


def number(X, rng, depth):
    """Draw a numeric expression."""
    kind = rng.integers(7) if depth else 0
    if kind == 0:
        name = rng.choice(["u", "center", "CD4 %", "CD4 #", "snp.rs1", "lambda"])
        typed = name if name in ("u", "center") else f"`{name}`"
        return Factor(typed, typed, X[name].to_numpy(float))
    a = number(X, rng, depth - 1)
    if kind == 1:
        scaled = (a.values - a.values.mean()) / a.values.std(ddof=1)
        return Factor(f"scale({a.ours})", f"c(scale({a.in_r}))", scaled)
    if kind == 2:
        logs = np.log(np.abs(a.values) + 1)
        return Factor(f"log(abs({a.ours}) + 1)", f"log(abs({a.in_r}) + 1)", logs)
    if kind == 3:
        squares = np.sin(a.values) ** 2
        return Factor(f"np.sin({a.ours}) ** 2", f"sin({a.in_r}) ^ 2", squares)
    first = condition(X, rng, depth - 1)
    if kind == 4:
        second = condition(X, rng, depth - 1)
        count = first.values.astype(float) + second.values
        return Factor(f"({first.ours} + {second.ours})", f"({first.in_r} + {second.in_r})", count)
    if kind == 5:
        chosen = np.where(first.values, a.values, 1.0)
        return Factor(
            f"np.where({first.ours}, {a.ours}, 1)", f"ifelse({first.in_r}, {a.in_r}, 1)", chosen
        )
    b = number(X, rng, depth - 1)
    gap = a.values - first.values * b.values
    return Factor(
        f"({a.ours} - {first.ours} * {b.ours})", f"({a.in_r} - {first.in_r} * {b.in_r})", gap
    )


def condition(X, rng, depth):
    """Draw an expression that is true or false."""
    stage = X["stage"].to_numpy()
    simple = [
        Factor("flag", "flag", X["flag"].to_numpy()),
        Factor("(stage == 4)", "(stage == 4)", stage == 4),
        Factor("(stage >= 3)", "(stage >= 3)", stage == 2),
        Factor("(arm != 'c`d')", "(arm != 'c`d')", X["arm"].to_numpy() == "a:b"),
        Factor("stage.isin([2, 10])", "(stage %in% c(2, 10))", stage != 4),
    ]
    kind = rng.integers(5) if depth else 0
    if kind == 0:
        return simple[rng.integers(len(simple))]
    if kind == 1:
        a = number(X, rng, depth - 1)
        cut = round(float(np.mean(a.values)), 2) + 0.001
        return Factor(f"({a.ours} > {cut:.3f})", f"({a.in_r} > {cut:.3f})", a.values > cut)
    a = condition(X, rng, depth - 1)
    if kind == 2:
        return Factor(f"(~{a.ours})", f"(!{a.in_r})", ~a.values)
    b = condition(X, rng, depth - 1)
    sign = "&" if kind == 3 else "|"
    both = a.values & b.values if kind == 3 else a.values | b.values
    return Factor(f"({a.ours} {sign} {b.ours})", f"({a.in_r} {sign} {b.in_r})", both)


def factor(X, rng):
    site = X["site"].to_numpy().astype(str)
    kind = rng.integers(3)
    if kind == 0:
        powers = np.column_stack([X["lambda"], X["lambda"] ** 2])
        plain = [
            Factor("stage", "droplevels(stage)", X["stage"].to_numpy().astype(str)),
            Factor("arm", "arm", X["arm"].to_numpy().astype(str)),
            Factor("C(site)", "factor(site)", site),
            Factor("C(site, contr.sum)", "C(factor(site), contr.sum)", site),
            Factor("poly(`lambda`, 2, raw=True)", "poly(`lambda`, 2, raw=TRUE)", powers),
        ]
        return plain[rng.integers(len(plain))]
    drawn = (number if kind == 1 else condition)(X, rng, rng.integers(3))
    return Factor(f"I({drawn.ours})", f"I({drawn.in_r})", drawn.values)


# Each shape of formula, with the terms that it stands for.
SHAPES = {
    "{0} + {1}": ["0", "1"],
    "{0} * {1} + {2}": ["0", "1", "2", "01"],
    "{0}:{1}": ["01"],
    "{0} / {1}": ["0", "01"],
    "{0} + {1} %in% {0}": ["0", "01"],
    "({0} + {1} + {2})^2": ["0", "1", "2", "01", "02", "12"],
    "{0} * {1} * {2} - {0}:{1}:{2}": ["0", "1", "2", "01", "02", "12"],
    "{0}:({1} + {2})": ["01", "02"],
}


def formula(X, rng):
    """Return a formula, the same in R, and columns that span its model."""
    factors = []
    while len(factors) < 3:
        drawn = factor(X, rng)
        if all(drawn.ours != other.ours for other in factors):
            factors.append(drawn)
    shape = rng.choice(list(SHAPES))
    columns = []
    for term in SHAPES[shape]:
        product = np.ones((len(X), 1))
        for values in (factors[int(place)].values for place in term):
            if values.dtype.kind != "f":
                values = values[:, None] == np.unique(values)
            block = values.reshape(len(X), -1)
            product = (product[:, :, None] * block[:, None, :]).reshape(len(X), -1)
        columns.append(product)
    ours = shape.format(*(one.ours for one in factors))
    return ours, shape.format(*(one.in_r for one in factors)), np.hstack(columns)
