"""The two ways to the life table: their bias and their noise."""

import functools
import itertools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import exposed

from .common import ADDITIVE, ANY, ROLES, followed_briefly, repeat, report, report_mean

N_SAMPLES = 3000
N_COHORTS = 200
HORIZON = 2
PREDICTORS = ["x", "z"]
WITH_X = ROLES | {"covariates": PREDICTORS}
ROUTES = ("influence", "predictions")
BRIDGES = {"PEB": None, "PEB, additive": ADDITIVE}
Cox = pt.PopulationCoxRegressor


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


def fit_x(cox, X, y):
    """Return x's coefficient and its standard error, or NaN if the model is refused."""
    try:
        cox.fit(X, y)
    except ValueError:
        return np.nan, np.nan
    return cox.coef_[0], np.sqrt(cox.covariance_[0, 0])


def by_each_route(bridge, simulate, seed):
    peb = pt.PEBEstimator(**WITH_X, bridge=bridge)
    X, y = simulate(seed)
    return [fit_x(Cox(peb, horizon=HORIZON, life_table=route), X, y) for route in ROUTES]


def routes():
    scenario = make_cohort(10, scenario="exposure", random_state=0)
    in_exposure = scenario.true_log_hazard_ratios(PREDICTORS, HORIZON)[0]
    settings = {
        "exposure": (functools.partial(additive, np.inf), in_exposure),
        "Short follow-up": (functools.partial(additive, 0.7), in_exposure),
        "Hazards multiply": (proportional, proportional_truth()),
    }
    for name, setting in itertools.product(BRIDGES, settings):
        simulate, truth = settings[setting]
        found = repeat(functools.partial(by_each_route, BRIDGES[name], simulate), N_COHORTS)
        for route, own in zip(ROUTES, found.transpose(1, 2, 0), strict=True):
            coef, std_error = own[:, ~np.isnan(own[0])]
            covered = np.abs(coef - truth) < 1.96 * std_error
            report_mean(f"{setting}: {name} by {route}, bias", coef - truth)
            report("    SD", coef.std(ddof=1))
            report_mean("    coverage", covered, *((0.92, 1) if setting == "exposure" else ANY))
        has_no_root = np.isnan(found[:, 0, 0])
        errors = found[has_no_root, 1, 0] - truth
        report(
            "    refused by the influence",
            has_no_root.sum(),
            note=f"predictions err by {errors.round(2)}",
        )


if __name__ == "__main__":
    routes()
