"""Regressors as bridge learners, searches over bridges, and the check of a user's own learner."""

import functools

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import (
    INTERACTION_ROLES,
    NHANES_ROLES,
    REAL_COHORTS,
    BlindToEntry,
    OwnAdditiveBridge,
    nhanes_with_roles,
)

from .common import ADDITIVE, ANY, AT_ONE, ROLES, repeat, report, report_mean, run_parts

BRIDGES = {"learned": pt.LearnedBridgeRegressor(), "sieve": pt.SieveBridgeRegressor()}


def estimator_for(name, scenario, bridge):
    roles = INTERACTION_ROLES if scenario == "interactions" else ROLES
    return getattr(pt, f"{name}Estimator")(**roles, bridge=bridge)


def errors(name, scenario, n_samples, seed):
    cohort = make_cohort(n_samples, scenario=scenario, random_state=seed)
    found = []
    for bridge in BRIDGES.values():
        estimator = estimator_for(name, scenario, bridge)
        result = pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, refit=False)
        lower, upper = result.conf_int()
        truth = cohort.truth(AT_ONE)
        found.append([result.estimate - truth, lower < truth < upper])
    return found


def in_paper():
    # A rare fit goes far astray here, so the RMSE takes more cohorts to settle.
    accuracy([("paper", 2000, 400)])


def elsewhere():
    sizes = {1500: 100, 5000: 100, 20_000: 50}
    accuracy([("interactions", *size) for size in sizes.items()])
    accuracy([("proportional_hazards", 2000, 100), ("nonlinear", 2000, 100)])


def accuracy(settings):
    for scenario, n_samples, n_cohorts in settings:
        for name in ("PEB", "PQB"):
            found = repeat(functools.partial(errors, name, scenario, n_samples), n_cohorts)
            (learned, covered), (sieve, _) = found.transpose(1, 2, 0)
            has_bias_target = scenario == "interactions" and n_samples >= 5000
            has_rmse_target = scenario in ("paper", "proportional_hazards")
            label = f"{scenario}, n = {n_samples}, {name}: bias"
            report_mean(label, learned, *((-0.03, 0.03) if has_bias_target else ANY))
            report_mean("    coverage", covered)
            report_mean("    the sieve's bias", sieve)
            ratio = np.sqrt(np.mean(learned**2) / np.mean(sieve**2))
            report("    RMSE over the sieve's", ratio, *((0, 1.2) if has_rmse_target else ANY))


def prefers_first(bridges, name, scenario, n_samples, seed):
    cohort = make_cohort(n_samples, scenario=scenario, random_state=seed)
    search = GridSearchCV(estimator_for(name, scenario, None), {"bridge": bridges}, refit=False)
    return search.fit(cohort.X, cohort.y).best_index_ == 0


def searches():
    contests = [
        ("the learned bridge", list(BRIDGES.values()), "interactions", 5000),
        ("the sieve", [BRIDGES["sieve"], ADDITIVE], "nonlinear", 3000),
    ]
    for label, bridges, scenario, n_samples in contests:
        for name in ("PEB", "PQB"):
            prefers = functools.partial(prefers_first, bridges, name, scenario, n_samples)
            chosen = repeat(prefers, 30)
            report_mean(f"A search prefers {label} in {scenario}, {name}", chosen, 0.8, 1)


def fold_scores(df, roles, seed):
    folds = KFold(5, shuffle=True, random_state=seed)
    return cross_val_score(pt.PEBEstimator(**roles), df, df, cv=folds, error_score="raise")


def real_folds():
    if not REAL_COHORTS.is_dir():
        return
    for name, roles in NHANES_ROLES.items():
        scores = repeat(functools.partial(fold_scores, nhanes_with_roles(name), roles), 20)
        median = np.median(scores)
        label = f"{name}: the worst fold's score over the median"
        report(label, scores.min() / median, 1, 30, f"median {median:.3f}, {scores.size} folds")


def verdicts(name, bridge, seed):
    cohort = make_cohort(3000, random_state=seed)
    checks = pt.check_assumptions(estimator_for(name, "paper", bridge), cohort.X, cohort.y)
    table = checks.summary().set_index("check")
    return table.loc["form", "flagged"], table["flagged"].any(), table["verdict"].eq("passed").all()


def checks():
    for name in ("PEB", "PQB"):
        form, _, passed = repeat(functools.partial(verdicts, name, BlindToEntry()), 100).T
        report_mean(f"{name}, a learner that ignores entry: flagged", form, 0.9, 1)
        report_mean("    passes every check", passed, 0, 0)
        form, anywhere, _ = repeat(functools.partial(verdicts, name, OwnAdditiveBridge()), 200).T
        report_mean(f"{name}, a sound learner: flagged by any check", anywhere, 0, 0.06)
        report_mean("    by the form check", form)


if __name__ == "__main__":
    run_parts(in_paper, elsewhere, searches, real_folds, checks)
