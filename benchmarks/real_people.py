"""Real people with imposed entry times, so that the truth is their whole cohort's own curve.

The cohorts are those that scikit-survival ships, on the time since baseline. A strong predictor is
hidden, and those whom it marks as frail enter later.
"""

import functools

import sksurv.datasets
from sklearn.preprocessing import quantile_transform

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_plasmode

# The hidden column, a real truncation proxy, two real event proxies and a covariate; then the last
# entry, which comes before most censoring, and the horizon, both in years.
SOURCES = {
    "flchain": (["age", "creatinine", "kappa", "lambda", "sex"], 6, 8),
    "whas500": (["age", "bmi", "diasbp", "hr", "gender"], 1, 3),
    "gbsg2": (["pnodes", "estrec", "tsize", "progrec", "horTh"], 2, 4),
}
PROXIES = {"made-up": ("w1", "w2"), "half real": ("w1", ["e1", "e2"]), "real": ("t", ["e1", "e2"])}
DESIGNS = [(name, proxies) for name in SOURCES for proxies in PROXIES]


def load(name):
    X, y = getattr(sksurv.datasets, f"load_{name}")()
    event, days = (y[field] for field in y.dtype.names)
    return X[days > 0], pt.make_outcome(entry=0, time=days / 365.25, event=event)[days > 0]


@functools.cache
def scenario(name, tamed=True):
    columns, last_entry, _ = SOURCES[name]
    X, y = load(name)
    X = X[columns].set_axis(["u", "t", "e1", "e2", "z"], axis=1)
    real = ["t", "e1", "e2"]
    if tamed:
        # Normal scores tame the skewed columns; one that is missing takes the median's.
        scores = quantile_transform(X[real], n_quantiles=400, output_distribution="normal")
        X[real] = scores.clip(-3, 3)
    X = X.fillna(dict.fromkeys(real, 0.0) if tamed else X[real].median())
    return functools.partial(make_plasmode, X=X, y=y, hidden="u", last_entry=last_entry)


def roles(proxies):
    truncation, event = PROXIES[proxies]
    return {"truncation_proxies": truncation, "event_proxies": event, "covariates": "z"}


def estimand(name):
    return pt.SurvivalProbability(SOURCES[name][2])
