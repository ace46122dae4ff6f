"""Bias, RMSE and warning rates for P(T > 1), on simulated cohorts."""

import dataclasses
import functools
import warnings

from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ADDITIVE, ANY, AT_ONE, PUBLISHED, ROLES, proximal, report, report_cell, study
from .designs import briefly

ESTIMATORS = {
    **proximal(),
    **{f"{name}, additive": e for name, e in proximal(bridge=ADDITIVE).items()},
    "published": pt.PQBEstimator(**ROLES, bridge=PUBLISHED),
    "PEB, Cox with U": pt.PEBEstimator(covariates=["z", "u"], bridge=pt.CoxBridgeRegressor()),
    "PL": pt.PLEstimator(),
}
BOTH = ["PQB", "PEB"]
ADDITIVES = ["PQB, additive", "PEB, additive"]


def with_latent(n_samples, random_state):
    cohort = make_cohort(n_samples, scenario="proportional_hazards", random_state=random_state)
    return dataclasses.replace(cohort, X=cohort.X.assign(u=cohort.latent))


SCENARIOS = {"proportional_hazards": with_latent, "followed for 0.5": briefly(0.5, with_latent)}
# The scenario, size and cohorts; the estimators beside PQB and PEB; and the ones with no bias.
CHECKS = [
    ("paper", 500, 1000, ["published"], []),
    ("paper", 2000, 500, [*ADDITIVES, "PL"], [*BOTH, *ADDITIVES]),
    ("weak_proxies", 1000, 500, ["published"], []),
    ("weak_proxies", 100, 500, [], []),
    ("entry_grid", 20_000, 50, ["published"], BOTH),
    ("short_follow_up", 2000, 300, [], ["PEB"]),
    ("proportional_hazards", 20_000, 50, [*ADDITIVES, "PEB, Cox with U", "PL"], BOTH),
    ("followed for 0.5", 20_000, 50, [], ["PEB"]),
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

    grid = {"bridge": [ADDITIVE, pt.SieveBridgeRegressor()]}
    searches = {name: GridSearchCV(one, grid, refit=False) for name, one in proximal().items()}
    run = functools.partial(pt.run_study, searches, AT_ONE, n_runs=50, n_replicates=0, n_jobs=-1)
    for scenario, size in ("nonlinear", 3000), ("proportional_hazards", 10_000), ("paper", 2000):
        with warnings.catch_warnings(action="ignore"):
            choices = run(scenarios=scenario, sample_sizes=size).choices()
        for _, row in choices[choices["chosen"].str.contains("Sieve")].iterrows():
            report(f"{scenario}, n = {size}: {row['estimator']} picks the sieve", row["share"])
