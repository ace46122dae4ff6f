"""The two ways to the life table: bias, SD and coverage of a log hazard ratio by each."""

import functools
import warnings

import numpy as np
from scipy.stats import norm, t

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import exposed

from .common import ANY, ROLES, followed_briefly, repeat, report, report_mean

N_SAMPLES = 3000
N_COHORTS = 200
# Few replicates keep this to about half an hour. Their noise is allowed for by a t interval.
N_REPLICATES = 30
HORIZON = 2
PREDICTORS = ["x", "z"]
WITH_X = ROLES | {"covariates": PREDICTORS}
ROUTES = {"influence": norm.ppf(0.975), "predictions": t.ppf(0.975, N_REPLICATES - 1)}
ESTIMATORS = {
    "PEB": pt.PEBEstimator(**WITH_X),
    "PEB, sieve": pt.PEBEstimator(**WITH_X, bridge=pt.SieveBridgeRegressor()),
    "PQB": pt.PQBEstimator(**WITH_X),
}


def additive(limit, seed):
    cohort = make_cohort(N_SAMPLES, scenario="exposure", random_state=seed)
    return cohort.X, followed_briefly(cohort.y, limit)


def proportional(seed):
    cohort = exposed(N_SAMPLES, seed, frailty=True)
    return cohort.X, cohort.y


def proportional_truth():
    everyone = exposed(500_000, 0, frailty=True).everyone
    y = pt.make_outcome(entry=0, time=everyone["time"], event=np.ones(len(everyone)))
    cox = pt.PopulationCoxRegressor(predictors=PREDICTORS, horizon=HORIZON)
    return cox.fit(everyone, y).coef_[0]


def fit_by_each_route(estimator, simulate, seed):
    """Return x's coefficient, its standard error, and whether the routes were said to differ."""
    X, y = simulate(seed)
    found = []
    for route in ROUTES:
        cox = pt.PopulationCoxRegressor(
            estimator, horizon=HORIZON, life_table=route, n_replicates=N_REPLICATES, random_state=0
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                cox.fit(X, y)
            except ValueError:  # a refusal, which the count of cohorts shows
                found.append([np.nan, np.nan, np.nan])
                continue
        flagged = any("bridge's predictions" in str(warning.message) for warning in caught)
        found.append([cox.coef_[0], np.sqrt(cox.covariance_[0, 0]), flagged])
    return found


def show(setting, simulate, truth, name, targeted):
    function = functools.partial(fit_by_each_route, ESTIMATORS[name], simulate)
    by_route = repeat(function, N_COHORTS).transpose(1, 2, 0)
    spreads = {}
    for route, found in zip(ROUTES, by_route, strict=True):
        coef, std_error, flagged = found[:, ~np.isnan(found[0])]
        has_targets = targeted and route == "predictions"
        covered = np.abs(coef - truth) < ROUTES[route] * std_error
        spreads[route] = coef.std(ddof=1)
        bias_target = (-0.03, 0.03) if has_targets else ANY
        report_mean(f"{setting}: {name} by {route}, bias", coef - truth, *bias_target)
        report_mean("    coverage", covered, *((0.92, 1) if has_targets else ANY))
        report("    SD", spreads[route], *((0, spreads["influence"]) if has_targets else ANY))
        if route == "predictions":
            report_mean("    warned that the routes differ", flagged)


if __name__ == "__main__":
    scenario = make_cohort(10, scenario="exposure", random_state=0)
    in_exposure = scenario.true_log_hazard_ratios(PREDICTORS, HORIZON)[0]
    full = functools.partial(additive, np.inf)
    short = functools.partial(additive, 0.7)
    under_proportional = proportional_truth()
    for estimator in ESTIMATORS:
        is_peb = estimator.startswith("PEB")
        show("Full follow-up", full, in_exposure, estimator, targeted=is_peb)
        if is_peb:
            show("Short follow-up", short, in_exposure, estimator, targeted=True)
        show("Proportional hazards", proportional, under_proportional, estimator, targeted=False)
