"""Each person's predicted survival, the scores of predictions, and their time and memory."""

import functools
import itertools
import resource
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor
from sksurv.metrics import brier_score, cumulative_dynamic_auc
from sksurv.util import Surv

import sklearn_proxtrunc as pt

from . import real_people
from .common import ANY, followed_briefly, repeat, report, report_mean, run_parts

COVARIATES = ["z1", "z2", "z3", "z4", "z5"]
TIMES = np.array([0.5, 1, 1.5])
FRAILTIES = norm.ppf(np.linspace(0.005, 0.995, 100), 0.6, 0.45).clip(0)
# These give the event's rate and entry's, from what the covariates and the hidden factor each do.
LINKS = {
    "No hidden link": lambda own, u: (own + 0.3, 0.4 + 0.8 * own + 0 * u),
    "A factor that adds": lambda own, u: (own + 0.9 * u - 0.2, 0.1 + 0.5 * own + u),
    "One that multiplies": lambda own, u: (0.6 * own * np.exp(1.2 * u), 0.1 + 0.5 * own + u),
}


def draw_covariates(rng, size):
    X = pd.DataFrame(rng.normal(size=(size, 5)), columns=COVARIATES)
    own = 0.25 + 0.8 * (X["z1"] * X["z2"] > 0) + 0.5 * ((X["z3"] > 0) & (X["z4"] > 0))
    return X, own.to_numpy()


def draw_cohort(link, size, rng):
    X, own = draw_covariates(rng, 6 * size)
    u = rng.normal(0.6, 0.45, len(X)).clip(0)
    rate, entry_rate = LINKS[link](own, u)
    event_time = rng.exponential(1 / rate)
    entry = (2 - rng.exponential(1 / entry_rate)).clip(0)
    lost = entry + 2 * rng.weibull(2, len(X))
    X["w1"] = 1.4 - 0.9 * u + rng.normal(0, 0.25, len(X))
    X["w2"] = 0.6 + 0.5 * u + rng.normal(0, 0.25, len(X))
    seen = np.flatnonzero(entry < event_time)[:size]
    y = pt.make_outcome(
        entry=entry,
        time=np.maximum(np.minimum(event_time, lost), entry + 1e-9),
        event=event_time < lost,
    )
    return X.iloc[seen], y[seen]


def errors_of_each_model(link, limit, seed):
    """Return the bias and the RMSE of new people's survival, for each model and time."""
    rng = np.random.default_rng(seed)
    X, y = draw_cohort(link, 8000, rng)
    y = followed_briefly(y, limit)
    people, own = draw_covariates(rng, 3000)
    rates, _ = LINKS[link](own[:, None], FRAILTIES[None])
    rates = np.broadcast_to(rates, (len(own), len(FRAILTIES)))
    truth = np.exp(-rates[..., None] * TIMES).mean(axis=1)

    roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": COVARIATES}
    peb = pt.PEBEstimator(**roles, bridge=pt.LearnedBridgeRegressor())
    models = [
        pt.PopulationHazardRegressor(pt.KMEstimator(), predictors=COVARIATES),
        pt.PopulationCoxRegressor(predictors=COVARIATES),
        pt.PopulationHazardRegressor(predictors=COVARIATES),
        pt.PopulationHazardRegressor(peb, horizon=2),
    ]
    people = people.assign(w1=0.0, w2=0.0)
    errors = [
        model.fit(X, y).predict_survival_function(people, True, times=TIMES) - truth
        for model in models
    ]
    return [(error.mean(axis=0), np.sqrt((error**2).mean(axis=0))) for error in errors]


def accuracy():
    names = ["ignoring entry", "Cox", "boosting", "corrected"]
    for link, limit in itertools.product(LINKS, (np.inf, 0.7)):
        found = repeat(functools.partial(errors_of_each_model, link, limit), 8).mean(axis=0)
        print(f"{link}, follow-up of at most {limit}; bias and RMSE at {TIMES}")
        for name, (bias, rmse) in zip(names, found, strict=True):
            print(f"    {name:<15} {bias.round(3)} {rmse.round(3)}")
        (_, (_, of_cox), (bias, rmse), (corrected, _)) = found
        if link == "No hidden link":
            report("    the largest bias", np.abs(bias).max(), 0, 0.015)
            report("    the largest RMSE over Cox's", (rmse / of_cox).max(), 0, 0.7)
        else:
            least = 2 / 3 if "adds" in link else 1 / 2
            report(
                "    the least share of the bias removed",
                1 - np.abs(corrected / bias).max(),
                least,
                1,
            )


def beside_scikit_survival(seed):
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.normal(size=1000))
    event_time, lost = rng.exponential(1 / rate), rng.exponential(2, 1000)
    y = pt.make_outcome(entry=0, time=np.minimum(event_time, lost), event=event_time < lost)
    theirs = Surv.from_arrays(y["event"], y["time"])
    predicted = np.exp(-rate)
    ours = pt.score_predictions(pt.PLEstimator(), None, y, predicted, times=1).summary()["estimate"]
    brier = brier_score(theirs, theirs, predicted, 1)[1][0]
    auc = cumulative_dynamic_auc(theirs, theirs, rate, 1)[0][0]
    return abs(ours[0] - brier), abs(ours[2] - auc)


def scores_in_flchain(model, seed):
    cohort = real_people.scenario("flchain")(6000, random_state=seed)
    peb = pt.PEBEstimator(**real_people.roles("made-up"))
    tables = [
        pt.score_predictions(estimator, cohort.X, cohort.y, model, times=8).summary()
        for estimator in (pt.KMEstimator(), pt.PLEstimator(), peb)
    ]
    return [table[["estimate", "ci_lower", "ci_upper"]] for table in tables]


def scores():
    for name, gaps in zip(("Brier", "AUC"), repeat(beside_scikit_survival, 20).T, strict=True):
        report(f"With censoring, the largest gap to scikit-survival's {name}", gaps.max(), 0, 0.005)

    source = real_people.scenario("flchain").keywords
    columns = source["X"][["t", "e1", "e2", "z"]]
    model = pt.PopulationCoxRegressor().fit(columns, source["y"])
    whole = pt.score_predictions(pt.PLEstimator(), columns, source["y"], model, times=8).summary()
    found = repeat(functools.partial(scores_in_flchain, model), 200)
    bounds = {"brier": 0.005, "auc": 0.015}
    for place, name in enumerate(["ignoring entry", "PL", "PEB"]):
        for row in whole.itertuples():
            error, lower, upper = (found[:, place, row.Index] - row.estimate).T
            has_target = name == "PEB" and row.metric in bounds
            limits = (-bounds[row.metric], bounds[row.metric]) if has_target else ANY
            report_mean(
                f"flchain, {name}: error of {row.metric} ({row.estimate:.3f})", error, *limits
            )
            report_mean(
                "    coverage", (lower <= 0) & (upper >= 0), *((0.9, 1) if has_target else ANY)
            )


class TimedBoosting(HistGradientBoostingRegressor):
    def fit(self, X, y, sample_weight=None):
        start = time.perf_counter()
        super().fit(X, y, sample_weight)
        self.seconds_ = time.perf_counter() - start
        return self


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        function(*arguments, **options)
    return time.perf_counter() - start


def speed():
    rng = np.random.default_rng(0)
    X, y = draw_cohort("A factor that adds", 100_000, rng)
    X = X.assign(**{f"noise{j}": rng.normal(size=len(X)) for j in range(13)})
    default = pt.PopulationHazardRegressor().set_params(regressor__verbose=0).regressor
    boosting = TimedBoosting(**default.get_params())
    covariates = [name for name in X if name not in ("w1", "w2")]
    peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates=covariates)
    for name, estimator, target in (("no correction", None, (0, 1.3)), ("PEB", peb, ANY)):
        model = pt.PopulationHazardRegressor(estimator, regressor=boosting)
        seconds(model.fit, X[:2000], y[:2000])
        taken = seconds(model.fit, X, y)
        label = f"100,000 rows, {name}: time over the regressor's own"
        report(label, taken / model.regressors_[0].seconds_, *target, note=f"{taken:.1f} s")
    report("    peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 0, 2)

    taken = []
    for size in (30_000, 300_000):
        X, y = draw_cohort("No hidden link", size, rng)
        predicted = norm.cdf(X["z1"] * X["z2"]).round(6)
        taken.append(seconds(pt.score_predictions, pt.PLEstimator(), X, y, predicted, times=1))
    report("Scoring ten times the rows", taken[1] / taken[0], 0, 13, f"{taken[1]:.1f} s")


if __name__ == "__main__":
    run_parts(speed, accuracy, scores)
