"""The two ways to the life table: their bias and noise, and large hazard ratios."""

import functools
import itertools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import exposed, with_large_ratio

from .common import ADDITIVE, ANY, ROLES, followed_briefly, repeat, report, report_mean, run_parts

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


def fit_x(cox, X, y, **design):
    """Return x's coefficient and its standard error, or NaN if the model is refused."""
    try:
        cox.fit(X, y, **design)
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


def against_refits(bridge, seed):
    X, y = additive(np.inf, seed)
    peb = pt.PEBEstimator(**WITH_X, bridge=bridge)
    options = {"horizon": HORIZON, "life_table": "predictions", "n_replicates": 40}
    one_fit, refits = (
        fit_x(Cox(peb, **options, refit=refit, random_state=seed), X, y)[1]
        for refit in (False, True)
    )
    return one_fit / refits


def refits():
    for name, bridge in BRIDGES.items():
        ratios = repeat(functools.partial(against_refits, bridge), 24)
        report_mean(f"{name}: standard error from one fit over that from refits", ratios, 0.9, 1.1)


def beside_the_usual(ratio, share, kind, seed):
    """Return the gap to the usual model, and whether the interval covers, in each of four ways."""
    X, y, model = with_large_ratio(10_000, ratio, share, kind, seed)
    usual = Cox(**model).fit(X, y).coef_[0]
    found = []
    for bridge, route in itertools.product(BRIDGES.values(), ROUTES):
        peb = pt.PEBEstimator(covariates=model["predictors"], bridge=bridge)
        coef, std_error = fit_x(Cox(peb, **model, life_table=route), X, y)
        found.append([coef - usual, abs(coef - np.log(ratio)) < 1.96 * std_error])
    return found


def large_ratios():
    cases = [(ratio, 0.05, "plain") for ratio in (0.2, 1, 3, 10)] + [(10, 0.5, "plain")]
    cases += [(10, 0.05, kind) for kind in ("strata", "cause", "covariate")]
    for case in cases:
        found = repeat(functools.partial(beside_the_usual, *case), 60 if "plain" in case else 24)
        ways = itertools.product(BRIDGES, ROUTES)
        for (name, route), (gap, covered) in zip(ways, found.transpose(1, 2, 0), strict=True):
            label = "A ratio of {} in {:.0%}, {}".format(*case)
            report_mean(f"{label}: {name} by {route}", gap, -0.02, 0.02)
            report_mean("    coverage", covered, 0.92, 1)


if __name__ == "__main__":
    run_parts(routes, refits, large_ratios)
