"""Simulated cohorts whose gaps are hard to fill. Each gives the full table, the gappy one and y."""

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt


def _follow(rng, log_risk):
    time = rng.exponential(np.exp(-log_risk))
    return pt.make_outcome(entry=0, time=np.minimum(time, 1.5), event=time < 1.5)


def _without(X, columns, rows):
    return X.assign(**{name: X[name].mask(rows) for name in columns})


def copied(n, rng):
    x = rng.normal(size=n)
    X = pd.DataFrame({"x": x, "copy": 18 * x + 90, "age": rng.normal(size=n)})
    return X, _without(X, ["x", "copy"], rng.random(n) < 0.3), _follow(rng, 0.68 * x)


def body_mass(n, rng):
    """BMI is `x`, in units of 5. It is missing wherever weight or height is."""
    height = rng.normal(1.7, 0.09, n)
    x = rng.normal(27, 4.5, n) / 5
    X = pd.DataFrame({"height": height, "weight": 5 * x * height**2, "x": x})
    draw = rng.random(n)
    gappy = _without(X, ["x", "weight"], draw < 0.22)
    gappy = _without(gappy, ["x", "height"], (draw > 0.12) & (draw < 0.3))
    return X, gappy, _follow(rng, 0.6 * (x - 5.4))


def centres(n, rng, n_centres):
    """`x` varies by centre, as the hazard does, and has no effect within one."""
    centre = rng.integers(n_centres, size=n)
    level = rng.normal(size=n_centres)[centre]
    X = pd.DataFrame({"x": level + 0.7 * rng.normal(size=n), "centre": pd.Categorical(centre)})
    return X, _without(X, ["x"], rng.random(n) < 0.3), _follow(rng, 0.7 * level)


def one_gap_in_twelve_clusters(rng, n=480):
    """No level of `group` has any effect."""
    X = pd.DataFrame({"group": rng.choice(list("abcdef"), n), "x": rng.normal(size=n)})
    X["cluster"] = np.arange(n) % 12
    return X, _without(X, ["x"], np.arange(n) == 0), _follow(rng, 0.3 * X["x"].to_numpy())
