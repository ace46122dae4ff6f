"""Bias, RMSE, coverage and warning rates for P(T > 1), on simulated cohorts."""

import dataclasses
import warnings

import numpy as np
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV
from sklearn.utils.parallel import Parallel, delayed
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ANY, AT_ONE, PUBLISHED, ROLES, report

COX = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"])
ESTIMATORS = {
    "PQB": pt.PQBEstimator(**ROLES),
    "PEB": pt.PEBEstimator(**ROLES),
    "IPQW": pt.IPQWEstimator(),
    "published": pt.PQBEstimator(**ROLES, bridge=PUBLISHED),
    "PQB, Cox censoring": pt.PQBEstimator(**ROLES, censoring=COX),
    "PQB, sieve": pt.PQBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor()),
}

# Scenario, size, cohorts, measure, and each estimator's target.
CHECKS = [
    ("paper", 500, 1000, "rmse", {"PQB": (0, 0.058), "PEB": (0, 0.05), "published": ANY}),
    ("paper", 1000, 1000, "coverage", {"PQB": (0.93, 0.97), "PEB": (0.93, 0.97)}),
    ("paper", 1000, 1000, "warned", dict.fromkeys(["PQB", "PEB", "IPQW"], (0, 0.05))),
    ("weak_proxies", 1000, 1000, "rmse", {"PQB": (0, 0.05), "PEB": (0, 0.05), "published": ANY}),
    ("weak_proxies", 100, 1000, "failed", {"PQB": (0, 0), "PEB": (0, 0)}),
    ("weak_proxies", 300, 1000, "failed", {"PQB": (0, 0), "PEB": (0, 0)}),
    ("entry_grid", 20_000, 500, "bias", {"PQB": (-0.005, 0.005), "PEB": ANY, "published": ANY}),
    ("short_follow_up", 2000, 500, "bias", {"PEB": (-0.012, 0.012), "PQB": ANY}),
    ("short_follow_up", 2000, 500, "warned", {"PQB": (1, 1), "IPQW": (1, 1), "PEB": ANY}),
    (
        "censoring_by_z",
        2000,
        500,
        "bias",
        {"PQB, Cox censoring": (-0.012, 0.012), "PEB": (-0.012, 0.012), "PQB": ANY},
    ),
    ("censoring_by_z", 1000, 300, "se_over_sd", {"PQB, Cox censoring": ANY}),
    ("nonlinear", 3000, 500, "bias", {"PQB, sieve": (-0.03, 0.03), "PQB": ANY}),
    ("noise_as_w2", 1000, 500, "weak", {"PQB": (0.9, 1), "PEB": (0.9, 1)}),
]


def noise_as_w2(n_samples, random_state):
    cohort = make_cohort(n_samples, random_state=random_state)
    noise = np.random.default_rng([random_state, 1]).normal(size=n_samples)
    return dataclasses.replace(cohort, X=cohort.X.assign(w2=noise))


def check(scenario, size, n_runs, measure, targets):
    study = pt.run_study(
        {name: ESTIMATORS[name] for name in targets},
        AT_ONE,
        scenarios={scenario: noise_as_w2 if scenario == "noise_as_w2" else scenario},
        sample_sizes=size,
        n_runs=n_runs,
        n_replicates={"coverage": 200, "se_over_sd": 24}.get(measure, 0),
    )
    table = study.summary().set_index("estimator")
    table["warned"], table["failed"] = table["n_warned"] / n_runs, table["n_failed"] / n_runs
    table["se_over_sd"] = table["mean_std_error"] / table["sd"]
    table["weak"] = (
        study.runs["warning"].str.contains("Weak").groupby(study.runs["estimator"]).mean()
    )
    for name, row in table.iterrows():
        error = f"MC error {row[measure + '_mcse']:.4f}" if measure + "_mcse" in row else ""
        report(f"{scenario}, n = {size}: {measure} of {name}", row[measure], *targets[name], error)


def search_picks_the_sieve(seed):
    cohort = make_cohort(3000, scenario="nonlinear", random_state=seed)
    grid = {"bridge": [pt.BridgeProcessRegressor(), pt.SieveBridgeRegressor()]}
    return GridSearchCV(ESTIMATORS["PQB"], grid, refit=False).fit(cohort.X, cohort.y).best_index_


def main():
    warnings.simplefilter("ignore", pt.PositivityWarning)
    with parallel_config(backend="loky", n_jobs=-1):
        for arguments in CHECKS:
            check(*arguments)
        picks = Parallel()(delayed(search_picks_the_sieve)(seed) for seed in range(200))
    report("nonlinear, n = 3000: share of 200 searches that pick the sieve", np.mean(picks), 0.9, 1)


if __name__ == "__main__":
    main()
