"""Bias, RMSE and warning rates for P(T > 1), on simulated cohorts."""

import dataclasses
import functools
import warnings

import numpy as np
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import (
    ANY,
    AT_ONE,
    PUBLISHED,
    ROLES,
    followed_briefly,
    proximal,
    repeat,
    report,
    report_mean,
)

COX = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"])
ORIGIN = pt.CensoringWeighter(clock="origin")
ESTIMATORS = {
    **proximal(),
    **{f"{name}, sieve": e for name, e in proximal(bridge=pt.SieveBridgeRegressor()).items()},
    **{f"{name}, origin": e for name, e in proximal(censoring=ORIGIN).items()},
    "published": pt.PQBEstimator(**ROLES, bridge=PUBLISHED),
    "PQB, Cox censoring": pt.PQBEstimator(**ROLES, censoring=COX),
    "PEB, Cox with U": pt.PEBEstimator(covariates=["z", "u"], bridge=pt.CoxBridgeRegressor()),
    "PL": pt.PLEstimator(),
}
PLAIN = dict.fromkeys(["PQB", "PEB"], ANY)


def within(limit, *names):
    return dict.fromkeys(names, (-limit, limit))


SIEVES, ORIGINS = ("PQB, sieve", "PEB, sieve"), ("PQB, origin", "PEB, origin")
# Scenario, size, cohorts, measure, and each estimator's target.
CHECKS = [
    ("paper", 500, 1000, "rmse", {"PQB": (0, 0.058), "PEB": (0, 0.05), "published": ANY}),
    ("paper", 2000, 1000, "rmse", PLAIN | dict.fromkeys(SIEVES, ANY)),
    ("weak_proxies", 1000, 1000, "rmse", {"PQB": (0, 0.05), "PEB": (0, 0.05), "published": ANY}),
    ("weak_proxies", 100, 1000, "failed", within(0, "PQB", "PEB")),
    ("entry_grid", 20_000, 200, "bias", within(0.005, "PQB", "PEB") | {"published": ANY}),
    ("short_follow_up", 2000, 500, "bias", PLAIN | within(0.012, "PEB")),
    ("censoring_by_z", 2000, 300, "bias", PLAIN | within(0.012, "PQB, Cox censoring", "PEB")),
    ("nonlinear", 3000, 300, "bias", PLAIN | within(0.02, *SIEVES)),
    (
        "proportional_hazards",
        20_000,
        200,
        "bias",
        PLAIN | within(0.015, *SIEVES) | within(0.006, "PEB, Cox with U") | {"PL": ANY},
    ),
    ("proportional_hazards, 0.5", 20_000, 200, "bias", {"PEB": ANY} | within(0.015, "PEB, sieve")),
    ("closing_date", 5000, 200, "bias", PLAIN | within(0.01, *ORIGINS)),
    ("censoring_before_entry", 5000, 200, "bias", PLAIN | within(0.01, *ORIGINS)),
]


def simulate(scenario, n_samples, random_state):
    name, _, limit = scenario.partition(", ")
    cohort = make_cohort(n_samples, scenario=name, random_state=random_state)
    y = followed_briefly(cohort.y, float(limit)) if limit else cohort.y
    return dataclasses.replace(cohort, X=cohort.X.assign(u=cohort.latent), y=y)


def check(scenario, size, n_runs, measure, targets):
    study = pt.run_study(
        {name: ESTIMATORS[name] for name in targets},
        AT_ONE,
        scenarios={scenario: functools.partial(simulate, scenario)},
        sample_sizes=size,
        n_runs=n_runs,
        n_replicates=0,
    )
    table = study.summary().set_index("estimator")
    table["failed"] = table["n_failed"] / n_runs
    for name, row in table.iterrows():
        note = (
            f"MC error {row.get(measure + '_mcse', 0):.4f}, {row['n_warned'] / n_runs:.1%} warned"
        )
        report(f"{scenario}, n = {size}: {measure} of {name}", row[measure], *targets[name], note)
        if measure == "rmse" and name in SIEVES:
            report("    over the linear bridge's", row["rmse"] / table["rmse"][name[:3]], 0, 1.4)


def picks_the_sieve(scenario, size, seed):
    cohort = make_cohort(size, scenario=scenario, random_state=seed)
    grid = {"bridge": [pt.BridgeProcessRegressor(), pt.SieveBridgeRegressor()]}
    searches = (GridSearchCV(estimator, grid, refit=False) for estimator in proximal().values())
    return [search.fit(cohort.X, cohort.y).best_index_ for search in searches]


def main():
    with parallel_config(backend="loky", n_jobs=-1), warnings.catch_warnings(action="ignore"):
        for arguments in CHECKS:
            check(*arguments)
    for scenario, size, count, low in [
        ("nonlinear", 3000, 100, 0.9),
        ("proportional_hazards", 10_000, 50, 0),
        ("paper", 2000, 100, 0),
    ]:
        picks = repeat(functools.partial(picks_the_sieve, scenario, size), count)
        for name, own in zip(PLAIN, np.transpose(picks), strict=True):
            report_mean(f"{scenario}, n = {size}: {name}'s search picks the sieve", own, low, 1)


if __name__ == "__main__":
    main()
