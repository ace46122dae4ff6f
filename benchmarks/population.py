"""Bias and coverage of hazard ratios, the log-rank test, Table 1 and standardised curves."""

import functools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import exposed, standardised_difference

from .common import ANY, AT_ONE, ROLES, followed_briefly, repeat, report, report_mean

N_SAMPLES = 3000
N_COHORTS = 500
HORIZON = 2
WITH_X = ROLES | {"covariates": ["x", "z"]}
FOLLOW_UPS = {"full": np.inf, "short": 0.7}
ESTIMATORS = {
    "usual Cox": pt.PLEstimator(),
    "PEB": pt.PEBEstimator(**WITH_X),
    "PQB": pt.PQBEstimator(**WITH_X),
}
SIEVE = {"PEB, sieve": pt.PEBEstimator(**WITH_X, bridge=pt.SieveBridgeRegressor())}


def log_hazard_ratio(estimator, X, y, horizon):
    """Return x's coefficient, its standard error and the horizon; NaN if the fit is refused."""
    cox = pt.PopulationCoxRegressor(estimator, predictors=["x", "z"], horizon=horizon)
    try:
        cox.fit(X, y)
    except ValueError:
        return np.nan, np.nan, HORIZON
    return cox.coef_[0], np.sqrt(cox.covariance_[0, 0]), cox.horizon_


def in_exposure(limit, horizon, seed):
    cohort = make_cohort(N_SAMPLES, scenario="exposure", random_state=seed)
    y = followed_briefly(cohort.y, limit)
    found = []
    for estimator in ESTIMATORS.values():
        coef, error, until = log_hazard_ratio(estimator, cohort.X, y, horizon)
        found.append([coef - cohort.true_log_hazard_ratios(["x", "z"], until)[0], error])
    return found


def under_frailty(truth, seed):
    cohort = exposed(N_SAMPLES, seed, frailty=True)
    estimators = (ESTIMATORS | SIEVE).values()
    found = np.array([log_hazard_ratio(one, cohort.X, cohort.y, HORIZON) for one in estimators])
    return np.column_stack([found[:, 0] - truth, found[:, 1]])


def with_no_effect(limit, seed):
    cohort = exposed(N_SAMPLES, seed, effect=0)
    y = followed_briefly(cohort.y, limit)
    return [pt.logrank_test(one, cohort.X, y, by="x").pvalue < 0.05 for one in ESTIMATORS.values()]


def with_a_small_group(size, seed):
    cohort = make_cohort(1000, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    # The first entrant joins the small group, so that both groups start together.
    small = rng.permutation(1000) < size
    small[cohort.y["entry"].argmin()] = True
    weight = rng.uniform(0.3, 3, 1000)
    cases = [(pt.PLEstimator(), None), (pt.PLEstimator(), weight), (pt.PEBEstimator(**ROLES), None)]
    return [
        pt.logrank_test(one, cohort.X, cohort.y, by=small, sample_weight=own).pvalue < 0.05
        for one, own in cases
    ]


def standardised(limit, truth, seed):
    cohort = exposed(N_SAMPLES, seed, confounded=True)
    y = followed_briefly(cohort.y, limit)
    found = []
    for name, adjust in ("PEB", None), ("PEB", ["z"]), ("PQB", ["z"]):
        try:
            groups = pt.compare_groups(ESTIMATORS[name], cohort.X, y, AT_ONE, by="x", adjust=adjust)
        except ValueError:  # refused for too little overlap, which the count of cohorts shows
            found.append([np.nan, np.nan])
            continue
        difference = groups.difference(1, 0)
        found.append([difference.estimate - truth, difference.std_error])
    return found


def table_one(truth, seed):
    cohort = make_cohort(N_SAMPLES, scenario="exposure", random_state=seed)
    found = []
    for estimator in ESTIMATORS.values():
        row = pt.describe_population(estimator, cohort.X, cohort.y, columns="x").iloc[0]
        found.append([row["population"] - truth, row["std_error"]])
    return found


def show(label, names, function, targeted=None, max_bias=0.03):
    """Report the bias and coverage of what `function` returns: errors and standard errors."""
    found = repeat(function, N_COHORTS)
    for name, (error, std_error) in zip(names, found.transpose(1, 2, 0), strict=True):
        kept = ~np.isnan(error)
        bias, coverage = ((-max_bias, max_bias), (0.93, 1)) if name == targeted else (ANY, ANY)
        report_mean(f"{label}: {name}'s bias", error[kept], *bias)
        report_mean("    coverage", np.abs(error[kept]) < 1.96 * std_error[kept], *coverage)
        report("    SD", error[kept].std())


def hazard_ratios():
    for name, limit in FOLLOW_UPS.items():
        for horizon in (HORIZON, None):
            label = f"Log hazard ratio, {name} follow-up, horizon {horizon}"
            show(label, ESTIMATORS, functools.partial(in_exposure, limit, horizon), "PEB")

    everyone = exposed(500_000, 0, frailty=True).everyone
    y = pt.make_outcome(entry=0, time=everyone["time"], event=np.ones(len(everyone)))
    truth = log_hazard_ratio(None, everyone, y, HORIZON)[0]
    show("Under frailty", ESTIMATORS | SIEVE, functools.partial(under_frailty, truth))


def log_rank():
    for name, limit in FOLLOW_UPS.items():
        rejected = repeat(functools.partial(with_no_effect, limit), N_COHORTS)
        for estimator, own in zip(ESTIMATORS, rejected.T, strict=True):
            target = (0, 0.08) if estimator == "PEB" else ANY
            report_mean(f"Log-rank, no effect, {name} follow-up: {estimator}", own, *target)
    for size in (15, 60):
        rejected = repeat(functools.partial(with_a_small_group, size), N_COHORTS)
        for estimator, own in zip(["PL", "weighted PL", "PEB"], rejected.T, strict=True):
            report_mean(f"Log-rank, a random group of {size}: {estimator}", own, 0, 0.08)


def means():
    truth = standardised_difference(exposed(500_000, 0).everyone)
    for name, limit in FOLLOW_UPS.items():
        function = functools.partial(standardised, limit, truth)
        show(f"Difference, {name} follow-up", ["crude PEB", "PEB", "PQB"], function, "PEB", 0.01)

    show("Share exposed", ESTIMATORS, functools.partial(table_one, 0.5))


if __name__ == "__main__":
    hazard_ratios()
    log_rank()
    means()
