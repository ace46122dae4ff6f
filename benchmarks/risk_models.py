"""Each person's predicted survival and incidence, and regressors that overfit."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor

import sklearn_proxtrunc as pt

from .common import followed_briefly, repeat, report, run_parts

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


def rival_rate(X):
    return 0.15 + 0.4 * (X["z5"] > 0).to_numpy()


def draw_cohort(link, size, rng, has_rival=False):
    X, own = draw_covariates(rng, 8 * size if has_rival else 6 * size)
    u = rng.normal(0.6, 0.45, len(X)).clip(0)
    rate, entry_rate = LINKS[link](own, u)
    total = rate + has_rival * rival_rate(X)
    event_time = rng.exponential(1 / total)
    entry = (2 - rng.exponential(1 / entry_rate)).clip(0)
    lost = entry + 2 * rng.weibull(2, len(X))
    X["w1"] = 1.4 - 0.9 * u + rng.normal(0, 0.25, len(X))
    X["w2"] = 0.6 + 0.5 * u + rng.normal(0, 0.25, len(X))
    seen = np.flatnonzero(entry < event_time)[:size]
    y = pt.make_outcome(
        entry=entry,
        time=np.maximum(np.minimum(event_time, lost), entry + 1e-9),
        event=event_time < lost,
        cause=np.where(rng.random(len(X)) < rate / total, "own", "rival") if has_rival else None,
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
    people = people.assign(w1=0.0, w2=0.0)[X.columns]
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


def errors_of_incidence(link, seed):
    """Return the usual and the corrected model's bias, and the most that any risks add up to."""
    rng = np.random.default_rng(seed)
    X, y = draw_cohort(link, 8000, rng, has_rival=True)
    people, own = draw_covariates(rng, 3000)
    rates, _ = LINKS[link](own[:, None], FRAILTIES[None])
    total = (rates + rival_rate(people)[:, None])[..., None]
    truth = (rates[..., None] / total * -np.expm1(-total * TIMES)).mean(axis=1)

    roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": COVARIATES}
    found = []
    for estimator in (None, pt.PEBEstimator(**roles, bridge=pt.LearnedBridgeRegressor())):
        models = [
            pt.PopulationHazardRegressor(estimator, predictors=COVARIATES, cause=cause, horizon=2)
            for cause in ("own", "rival")
        ]
        first, second = (
            model.fit(X, y).predict_cumulative_incidence(people, times=TIMES) for model in models
        )
        everything = first + second + models[0].predict_survival_function(people, True, times=TIMES)
        found.append([(first - truth).mean(axis=0), everything.max(axis=0)])
    return found


def causes():
    for link in LINKS:
        found = repeat(functools.partial(errors_of_incidence, link), 8)
        usual, corrected = found[:, :, 0].mean(axis=0)
        print(f"{link}: bias at {TIMES}, usual {usual.round(3)}, corrected {corrected.round(3)}")
        if link == "No hidden link":
            report("    the largest bias", np.abs([usual, corrected]).max(), 0, 0.015)
        else:
            removed = 1 - np.abs(corrected / usual).max()
            report("    the least share of the bias removed", removed, 2 / 3, 1)
        report("    the most that the risks add up to, less 1", found[:, :, 1].max() - 1, -1, 1e-6)


def regressors():
    import lightgbm
    import xgboost

    return {
        "A constant": DummyRegressor(),
        "The default": None,
        "A forest": RandomForestRegressor(),
        "LightGBM": lightgbm.LGBMRegressor(verbose=-1),
        "XGBoost": xgboost.XGBRegressor(),
    }


def errors_of_each_regressor(link, seed):
    rng = np.random.default_rng(seed)
    X, y = draw_cohort(link, 2000, rng)
    people, own = draw_covariates(rng, 2000)
    rates, _ = LINKS[link](own[:, None], FRAILTIES[None])
    truth = np.exp(-rates).mean(axis=1)
    estimator = None
    if link != "No hidden link":
        roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": COVARIATES}
        estimator = pt.PEBEstimator(**roles, bridge=pt.LearnedBridgeRegressor())
    found = []
    for regressor in regressors().values():
        model = pt.PopulationHazardRegressor(estimator, regressor=regressor, predictors=COVARIATES)
        error = model.fit(X, y).predict_survival_function(people, True, times=1)[:, 0] - truth
        found.append([error.mean(), np.sqrt(np.mean(error**2))])
    return found


def overfitting():
    """LightGBM and XGBoost must be installed."""
    for link in ("No hidden link", "A factor that adds"):
        found = repeat(functools.partial(errors_of_each_regressor, link), 4).mean(axis=0)
        (_, of_constant), *others = found
        report(f"{link}: RMSE of a constant", of_constant)
        for name, (bias, rmse) in zip(list(regressors())[1:], others, strict=True):
            report(f"    {name}: RMSE", rmse, 0, of_constant)
            report("        bias of the mean survival", bias, -0.04, 0.04)


if __name__ == "__main__":
    run_parts(accuracy, causes, overfitting)
