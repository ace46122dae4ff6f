"""The scores of predictions: their range, their errors on known truths, and R's."""

import collections
import functools
import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import sklearn_proxtrunc as pt
from tests.helpers import REAL_COHORTS

from . import real_people
from .common import ANY, ROLES, repeat, report, report_mean, run_parts

PL = pt.PLEstimator()
FIGURES = ["estimate", "ci_lower", "ci_upper"]
# Each has the slope of the log hazard, the last entry, the link of entry with x, whether censoring
# follows the risk, and the most that the AUC's RMSE and its bias may be. Release 0.5.0 had RMSEs of
# 0.042 and 0.064 in the first two.
DESIGNS = {
    "A log hazard of 2 x, entry up to 1": (2, 1, 0, False, 0.021, np.inf),
    "A log hazard of x, entry up to 3": (1, 3, 0, False, 0.032, np.inf),
    "No delayed entry, censoring that follows the risk": (1, 0, 0, True, np.inf, 0.005),
    "2 x, and the frail enter late": (2, 1, 0.5, False, np.inf, np.inf),
    "2 x, and the frail enter early": (2, 1, -0.5, False, np.inf, np.inf),
}


def draw(name, size, rng):
    slope, last_entry, link, follows_risk, *_ = DESIGNS[name]
    x = rng.normal(size=12 * size)
    rate = 0.5 * np.exp(slope * x)
    time = rng.exponential(1 / rate)
    entry = last_entry * rng.beta(np.exp(link * x), 1)
    lost = entry + rng.exponential(1 / (0.7 * np.exp(1.2 * x)) if follows_risk else 2, len(x))
    seen = np.flatnonzero(entry < time)[:size]
    y = pt.make_outcome(
        entry=entry[seen], time=np.minimum(time, lost)[seen], event=(time < lost)[seen]
    )
    return np.exp(-rate[seen]), y


def auc_in(name, seed):
    predicted, y = draw(name, 2000, np.random.default_rng(seed))
    return pt.score_predictions(PL, None, y, predicted, times=1).summary()[FIGURES].iloc[2]


def designs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2_000_000)
    for name, (slope, *_, most_rmse, most_bias) in DESIGNS.items():
        truth = roc_auc_score(rng.exponential(2 * np.exp(-slope * x)) > 1, -x)
        error, lower, upper = (repeat(functools.partial(auc_in, name), 400) - truth).T
        report_mean(f"{name}: bias of the AUC", error, -most_bias, most_bias)
        report("    RMSE", np.sqrt(np.mean(error**2)), 0, most_rmse)
        has_target = min(most_rmse, most_bias) < np.inf
        report_mean(
            "    coverage", (lower <= 0) & (upper >= 0), *((0.88, 1) if has_target else ANY)
        )


def scores_in_flchain(model, seed):
    cohort = real_people.scenario("flchain")(6000, random_state=seed)
    peb = pt.PEBEstimator(**real_people.roles("made-up"))
    return [
        pt.score_predictions(estimator, cohort.X, cohort.y, model, times=8).summary()[FIGURES]
        for estimator in (pt.KMEstimator(), PL, peb)
    ]


def flchain():
    source = real_people.scenario("flchain").keywords
    columns = source["X"][["t", "e1", "e2", "z"]]
    model = pt.PopulationCoxRegressor().fit(columns, source["y"])
    whole = pt.score_predictions(PL, columns, source["y"], model, times=8).summary()
    found = repeat(functools.partial(scores_in_flchain, model), 200)
    bounds = {"brier": 0.005, "auc": 0.015}
    for place, name in enumerate(["ignoring entry", "PL", "PEB"]):
        for row in whole.query("metric in @bounds").itertuples():
            error, lower, upper = (found[:, place, row.Index] - row.estimate).T
            limits = (-bounds[row.metric], bounds[row.metric]) if name == "PEB" else ANY
            label = f"flchain, {name}: error of {row.metric} ({row.estimate:.3f})"
            report_mean(label, error, *limits)
            report("    RMSE", np.sqrt(np.mean(error**2)))
            covered = (lower <= 0) & (upper >= 0)
            report_mean("    coverage", covered, *((0.9, 1) if name == "PEB" else ANY))


# Each real cohort's predictors, and its proxies if it has any.
REAL = {
    "flchain": (["sex", "kappa", "lambda"], None),
    "mgus2": (["sex", "hgb", "mspike"], None),
    "oldmort": (["sex", "civ", "imr_birth"], None),
    "paq1000": (["certif", "gender"], None),
    "abortion": (["group"], None),
    "nhanes_2011_2014": (["male", "bmi", "diabetes"], ("grip", "ever_smoked")),
}


@functools.cache
def load_real(name):
    predictors, proxies = REAL[name]
    if name == "flchain":
        X, y = pt.datasets.load_flchain()
        table = X.assign(**{field: y[field] for field in y.dtype.names})
    else:
        table = pd.read_csv(REAL_COHORTS / f"{name}.csv")
    return table.dropna(subset=[*predictors, *(proxies or ())]).query("entry < time")


def real_split(rng):
    name = rng.choice(list(REAL))
    predictors, proxies = REAL[name]
    table = load_real(name).sample(frac=1, random_state=rng)
    size = rng.integers(300, len(table) // 2)
    test = table[:size]
    train = table[size:]
    roles = dict(zip(["truncation_proxies", "event_proxies"], proxies or (), strict=False))
    return (train, train), (test, test), predictors, roles | {"covariates": predictors}


def simulated_split(rng):
    scenario = rng.choice(list(pt.datasets.SCENARIOS))
    train, test = (
        pt.datasets.make_cohort(size, scenario=scenario, random_state=rng)
        for size in (1000, rng.integers(300, 2000))
    )
    predictors = [name for name in train.X if name[0] in "xz"]
    roles = ROLES | {"covariates": predictors}
    return (train.X, train.y), (test.X, test.y), predictors, roles


def one_test_set(seed):
    """Return "in range", or else what went wrong. A refusal is known by its first words."""
    rng = np.random.default_rng(seed)
    train, (X, y), predictors, roles = (real_split if seed % 2 else simulated_split)(rng)
    estimator = [PL, PL, pt.PEBEstimator(**roles), pt.PQBEstimator(**roles)][rng.integers(4)]
    outcome = pd.DataFrame(y)
    cause = None
    if "cause" in outcome and rng.random() < 0.5:
        cause = rng.choice(outcome["cause"][outcome["event"] > 0].unique())
    from_entry = estimator is PL and rng.random() < 0.5
    times = outcome["time"] - from_entry * outcome["entry"]
    time = times[outcome["event"] > 0].quantile(rng.uniform(0.2, 0.7))
    model = pt.PopulationHazardRegressor(predictors=predictors, cause=cause)
    if cause is None and rng.random() < 0.7:
        model = pt.PopulationCoxRegressor(predictors=predictors)
    model.fit(*train)
    # The model is asked here, so that its own limits do not spare the scores a hard case.
    after = (
        outcome["entry"].clip(model.unique_times_[0], model.horizon_ - time) if from_entry else None
    )
    options = {"times": time, "conditional_after": None if after is None else after.to_numpy()}
    if cause is None:
        predicted = model.predict_survival_function(X, True, **options)
    else:
        predicted = model.predict_cumulative_incidence(X, **options)
    try:
        result = pt.score_predictions(
            estimator, X, y, predicted, times=time, cause=cause, from_entry=from_entry
        )
    except ValueError as error:
        words = [word for word in str(error).split() if word.isalpha()]
        return f"refused, {type(estimator).__name__}: {' '.join(words[:7])}"
    table = result.summary().set_index("metric")[FIGURES]
    is_in_range = table.loc[["brier", "auc"]].stack().between(0, 1).all() and (table <= 1).all(None)
    return "in range" if is_in_range and np.isfinite(table).all(None) else f"OUT OF RANGE: {seed}"


def ranges():
    with warnings.catch_warnings(action="ignore"):
        found = collections.Counter(map(one_test_set, range(1000)))
    for what, count in found.most_common():
        report(what, count, *((0, 0) if "OUT" in what else ANY))


R_SCORE = """
suppressMessages({library(survival); library(prodlim); library(riskRegression)})
d <- read.csv(commandArgs(TRUE)[1])
s <- Score(list(m = d$risk), Hist(length, status) ~ score, data = d, times = d$at[1], cause = 1,
           cens.model = "cox", null.model = FALSE, se.fit = FALSE)
cat(s$Brier$score$Brier, s$AUC$score$AUC)
"""


def with_causes():
    """Yield each real cohort's name and table, one of its causes, and a length of time."""
    from sksurv.datasets import load_flchain

    chapter = load_flchain()[0]["chapter"]
    flchain = load_real("flchain")
    is_circulatory = chapter[flchain.index] == "Circulatory"
    cause = np.where(is_circulatory, "circulatory", "other")
    yield "flchain", flchain.assign(cause=cause).query("entry <= 95"), "circulatory", 5
    command = "write.csv(survival::mgus2, row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", command], capture_output=True, check=True).stdout
    mgus = pd.read_csv(io.BytesIO(text)).dropna(subset=REAL["mgus2"][0])
    mgus = mgus.assign(
        entry=mgus["age"],
        time=mgus["age"] + mgus["ptime"] / 12,
        event=(mgus["pstat"] | mgus["death"]) > 0,
        cause=np.where(mgus["pstat"], "progression", "death"),
    )
    yield "mgus2", mgus.query("50 <= entry <= 88"), "progression", 10


def beside_r():
    for name, table, one_cause, length in with_causes():
        for cause in (None, one_cause):
            model = pt.PopulationHazardRegressor(predictors=REAL[name][0], cause=cause)
            with warnings.catch_warnings(action="ignore"):
                model.fit(table, table)
                scores = pt.score_predictions(
                    PL, table, table, model, times=length, cause=cause, from_entry=True
                )
            risk = model.predict_cumulative_incidence(
                table, times=length, conditional_after=table["entry"]
            )[:, 0]
            is_rival = cause is not None and table["cause"] != cause
            given = pd.DataFrame(
                {
                    "length": (table["time"] - table["entry"]).round(8),
                    "status": table["event"] * (1 + is_rival),
                    "risk": risk,
                    "score": np.log(-np.log1p(-risk.clip(1e-9))),
                    "at": length,
                }
            )
            with tempfile.TemporaryDirectory() as folder:
                given.to_csv(Path(folder, "rows.csv"))
                command = ["Rscript", "-e", R_SCORE, f"{folder}/rows.csv"]
                theirs = subprocess.run(command, capture_output=True, check=True).stdout.split()
            ours = scores.summary()["estimate"][[0, 2]]
            for metric, own, of_r in zip(("Brier", "AUC"), ours, map(float, theirs), strict=True):
                label = f"{name}, {cause or 'any cause'}: {metric} less R's ({of_r:.4f})"
                report(label, own - of_r, -0.005, 0.005)


if __name__ == "__main__":
    run_parts(designs, flchain, ranges, beside_r)
