"""Bias, RMSE and warning rates for P(T > 1), on simulated cohorts."""

import dataclasses
import functools
import warnings

from sklearn.model_selection import GridSearchCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ANY, AT_ONE, PUBLISHED, ROLES, SIEVE, proximal, report, report_cell, study
from .designs import briefly

COX = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"])
ORIGIN = pt.CensoringWeighter(clock="origin")
ESTIMATORS = {
    **proximal(),
    **{f"{name}, sieve": e for name, e in proximal(bridge=SIEVE).items()},
    **{f"{name}, origin": e for name, e in proximal(censoring=ORIGIN).items()},
    "published": pt.PQBEstimator(**ROLES, bridge=PUBLISHED),
    "PQB, Cox censoring": pt.PQBEstimator(**ROLES, censoring=COX),
    "PEB, Cox with U": pt.PEBEstimator(covariates=["z", "u"], bridge=pt.CoxBridgeRegressor()),
    "PL": pt.PLEstimator(),
}
SIEVES = ["PQB, sieve", "PEB, sieve"]
ORIGINS = ["PQB, origin", "PEB, origin"]


def with_latent(n_samples, random_state):
    cohort = make_cohort(n_samples, scenario="proportional_hazards", random_state=random_state)
    return dataclasses.replace(cohort, X=cohort.X.assign(u=cohort.latent))


SCENARIOS = {"proportional_hazards": with_latent, "followed for 0.5": briefly(0.5, with_latent)}
# The scenario, size and cohorts; the estimators beside PQB and PEB; and the ones with no bias.
CHECKS = [
    ("paper", 500, 1000, ["published"], []),
    ("paper", 2000, 500, [*SIEVES, "PL"], ["PQB", "PEB", *SIEVES]),
    ("weak_proxies", 1000, 500, ["published"], []),
    ("weak_proxies", 100, 500, [], []),
    ("entry_grid", 20_000, 50, ["published"], ["PQB", "PEB"]),
    ("short_follow_up", 2000, 300, [], ["PEB"]),
    ("censoring_by_z", 2000, 200, ["PQB, Cox censoring"], ["PEB", "PQB, Cox censoring"]),
    ("nonlinear", 3000, 200, SIEVES, SIEVES),
    ("proportional_hazards", 20_000, 50, [*SIEVES, "PEB, Cox with U", "PL"], SIEVES),
    ("followed for 0.5", 20_000, 50, ["PEB, sieve"], ["PEB, sieve"]),
    ("closing_date", 5000, 100, ORIGINS, ORIGINS),
    ("censoring_before_entry", 5000, 100, ORIGINS, ORIGINS),
]

if __name__ == "__main__":
    for scenario, size, n_runs, others, unbiased in CHECKS:
        print(f"n = {size}")
        estimators = {name: ESTIMATORS[name] for name in ["PQB", "PEB", *others]}
        options = {"scenarios": {scenario: SCENARIOS.get(scenario, scenario)}, "n_replicates": 0}
        for _, row in study(
            estimators, AT_ONE, sample_sizes=size, n_runs=n_runs, **options
        ).iterrows():
            report_cell(row, (-0.015, 0.015) if row["estimator"] in unbiased else ANY)

    grid = {"bridge": [pt.BridgeProcessRegressor(), SIEVE]}
    searches = {name: GridSearchCV(one, grid, refit=False) for name, one in proximal().items()}
    run = functools.partial(pt.run_study, searches, AT_ONE, n_runs=50, n_replicates=0, n_jobs=-1)
    for scenario, size in ("nonlinear", 3000), ("proportional_hazards", 10_000), ("paper", 2000):
        with warnings.catch_warnings(action="ignore"):
            choices = run(scenarios=scenario, sample_sizes=size).choices()
        for _, row in choices[choices["chosen"].str.contains("Sieve")].iterrows():
            report(f"{scenario}, n = {size}: {row['estimator']} picks the sieve", row["share"])
