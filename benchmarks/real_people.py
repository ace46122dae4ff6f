"""Real people with imposed entry times, so that the truth is their whole cohort's own curve.

The cohorts are those that scikit-survival ships, on the time since baseline. A strong predictor is
hidden, and those whom it marks as frail enter later. People are drawn with replacement.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import sksurv.datasets
from scipy.stats import norm

import sklearn_proxtrunc as pt

ROLES = {"truncation_proxies": "w1", "event_proxies": ["w2", "w3"], "covariates": "z"}


class Source(NamedTuple):
    people: pd.DataFrame  # the hidden predictor u, a covariate z, and the real proxies
    time: np.ndarray
    event: np.ndarray
    last_entry: float
    horizon: float


def normal_scores(values):
    ranks = pd.Series(np.asarray(values, dtype=float)).rank()
    return norm.ppf(ranks / (ranks.count() + 1))


@functools.cache
def load(name):
    X, y = getattr(sksurv.datasets, f"load_{name}")()
    event, days = (y[field] for field in y.dtype.names)
    # The last entry comes before most censoring, which would otherwise keep people out too.
    if name == "flchain":
        columns = {"u": X["age"], "w1": X["creatinine"], "w2": X["kappa"], "w3": X["lambda"]}
        covariate, last_entry, horizon = X["sex"] == "M", 6, 8
    elif name == "whas500":
        columns = {"u": X["age"], "w1": X["bmi"], "w2": X["diasbp"], "w3": X["hr"]}
        covariate, last_entry, horizon = X["gender"] == "1", 1, 3
    else:
        columns = {"u": X["pnodes"], "w1": X["estrec"], "w2": X["tsize"], "w3": X["progrec"]}
        covariate, last_entry, horizon = X["horTh"] == "yes", 2, 4
    people = pd.DataFrame({role: normal_scores(values) for role, values in columns.items()})
    people = people.fillna(0.0).assign(z=covariate.to_numpy(float))
    followed = days > 0
    return Source(people[followed], days[followed] / 365.25, event[followed], last_entry, horizon)


def impose_entry(name, proxies, n_samples, seed):
    """Return the columns, the outcome, the estimand and its true value.

    `proxies` is "made-up", "half real" (the event proxies are real) or "real".
    """
    source = load(name)
    rng = np.random.default_rng(seed)
    drawn = rng.integers(len(source.time), size=3 * n_samples)
    people = source.people.iloc[drawn].reset_index(drop=True)

    rate = (0.3 + 2.7 * norm.cdf(people["u"])) / source.last_entry
    entry = np.maximum(source.last_entry - rng.exponential(1 / rate), 0)
    for column in {"made-up": ["w1", "w2", "w3"], "half real": ["w1"], "real": []}[proxies]:
        people[column] = people["u"] + rng.normal(0, 0.6, len(people))

    seen = np.flatnonzero(entry < source.time[drawn])[:n_samples]
    y = pt.make_outcome(
        entry=entry[seen], time=source.time[drawn[seen]], event=source.event[drawn[seen]]
    )
    at = pt.SurvivalProbability(source.horizon)
    everyone = pt.make_outcome(entry=0, time=source.time, event=source.event)
    return (
        people.iloc[seen].drop(columns="u"),
        y,
        at,
        pt.PLEstimator().fit(None, everyone).estimate(at),
    )


DESIGNS = [
    (name, proxies)
    for name in ("flchain", "whas500", "gbsg2")
    for proxies in ("made-up", "half real", "real")
]
