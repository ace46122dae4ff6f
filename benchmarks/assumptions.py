"""How often the checks warn, rightly and wrongly, and whether the true factor removes the bias."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import linked_to_one_cause, with_factor

from . import real_people
from .common import AT_ONE, proximal, repeat, report, report_mean, run_parts
from .robustness import draw

BOTH = ("PQB", "PEB")
BROKEN = [
    "two_factors",
    "entry_affects_event",
    "drifting_proxy",
    "proportional_hazards",
    "nonlinear",
]
SOUND = dict.fromkeys(["paper", "weak_proxies", "entry_grid"], BOTH)
SOUND |= dict.fromkeys(["short_follow_up", "censoring_by_z"], ("PEB",))


def warns(scenario, size, names, seed):
    cohort, found = make_cohort(size, scenario=scenario, random_state=seed), []
    for name in names:
        with warnings.catch_warnings(record=True, action="always") as caught:
            proximal()[name].fit(cohort.X, cohort.y).estimate(AT_ONE)
        found.append(pt.AssumptionWarning in [warning.category for warning in caught])
    return found


def share(scenario, size, count, targets):
    found = repeat(functools.partial(warns, scenario, size, list(targets)), count)
    for name, warned in zip(targets, found.T, strict=True):
        report_mean(f"{scenario}, n = {size}: {name} warns", warned, *targets[name])


def error_at_the_true_factor(factor, seed):
    errors = []
    for side, estimator in zip(("entry", "event"), proximal().values(), strict=True):
        cohort, truth = with_factor(side, factor, 5000, seed)
        table = pt.sensitivity(estimator, cohort.X, cohort.y, AT_ONE, factors=[factor, 1]).summary()
        errors.append(table["estimate"] - truth)
    return errors


def factor_that_gives_the_truth(design):
    roles, cohort, at = draw(design, 20_000, 0)
    X, y, truth = cohort.X, cohort.y, cohort.truth(at)
    estimators = pt.PLEstimator(), pt.PEBEstimator(**roles)
    with warnings.catch_warnings(action="ignore"):
        return [
            pt.sensitivity(one, X, y, at, factors=[1]).tipping_point(truth) for one in estimators
        ]


def weak_proxies_warn(seed):
    cohort = make_cohort(1000, random_state=seed)
    X = cohort.X.assign(w2=np.random.default_rng([seed, 1]).normal(size=1000))
    with warnings.catch_warnings(record=True, action="always") as caught:
        proximal()["PEB"].fit(X, cohort.y)
    return pt.WeakProxyWarning in [warning.category for warning in caught]


def measured_at_entry(seed):
    """Follow people on the age scale, with an illness that can start at any age after 50.

    It doubles the hazard from then on, but is recorded only at entry, which is independent.
    """
    rng = np.random.default_rng(seed)
    onset = 50 + rng.exponential(40, 20_000)
    by_onset = 0.044 * np.expm1(0.09 * (onset - 50))  # the cumulative hazard until then
    due = rng.exponential(size=20_000)
    death = 50 + np.log1p(np.minimum(due, (due + by_onset) / 2) / 0.044) / 0.09
    entry = rng.uniform(49, 80, 20_000).clip(50)
    seen = entry < death
    X = pd.DataFrame({"ill": onset < entry})[seen]
    y = pt.make_outcome(
        entry=entry[seen],
        time=np.minimum(death, entry + 10)[seen],
        event=(death < entry + 10)[seen],
    )
    peb = pt.PEBEstimator(covariates="ill")
    ratios = [pt.PopulationCoxRegressor(one, horizon=80).fit(X, y).coef_[0] for one in (None, peb)]
    error = peb.fit(X, y).estimate(pt.SurvivalProbability(80)) - np.mean(death > 80)
    return *np.exp(ratios), error, pt.describe_population(peb, X, y)["population"][0]


def cause_is_flagged(size, seed):
    X, y = linked_to_one_cause(size, seed)
    at = pt.CumulativeIncidence(1, cause=1)
    estimators = pt.PLEstimator(), pt.PEBEstimator(covariates="z")
    return [pt.robustness(one, X, y, at).verdict == "contradicted" for one in estimators]


def false_alarms_with_causes(size, seed):
    cohort = make_cohort(size, scenario="competing_risks", random_state=seed)
    found = []
    for estimator in proximal().values():
        checks = pt.check_assumptions(estimator, cohort.X, cohort.y).summary()
        flagged = checks["check"][checks["flagged"]]
        found += [len(flagged) > 0, (~flagged.str.contains("cause 2")).any()]
    return found


def causes():
    flagged = repeat(functools.partial(cause_is_flagged, 10_000), 50)
    for name, own in zip(("PL", "PEB"), flagged.T, strict=True):
        report_mean(f"A link with one cause, n = 10000: {name} is contradicted", own, 0.9, 1)
    labels = itertools.product(BOTH, ("every check", "those for cause 1"))
    labels = list(map(", ".join, labels))
    for size, count in {2000: 500, 10_000: 300}.items():
        alarms = repeat(functools.partial(false_alarms_with_causes, size), count)
        for label, own in zip(labels, alarms.T, strict=True):
            report_mean(f"competing_risks, n = {size}, {label}: false alarms", own, 0, 0.06)


def others():
    labels = ["usual hazard ratio", "PEB's", "bias of survival at 80", "population's share"]
    for label, found in zip(labels, repeat(measured_at_entry, 40).T, strict=True):
        report_mean(f"An illness recorded at entry: {label}", found)
    # benchmarks.robustness has the other sizes, and the scenarios that break an assumption.
    for scenario, names in SOUND.items():
        share(scenario, 1000, 500, dict.fromkeys(names, (0, 0.06)))
    for scenario in ("closing_date", "censoring_before_entry"):
        share(scenario, 5000, 100, dict.fromkeys(BOTH, (0, 0.06)))
    report_mean(
        "paper with noise as W2, n = 1000: WeakProxyWarning", repeat(weak_proxies_warn, 500), 0.9, 1
    )
    needed = np.array([factor_that_gives_the_truth(one) for one in BROKEN + real_people.DESIGNS])
    for name, factors in zip(("PL", "PEB"), needed.T, strict=True):
        report(f"The least factor that brings {name} to the truth", factors.min(), 0.5, 2)
        report("    the greatest", factors.max(), 0.5, 2)
    for factor in (0.75, 1.3):
        errors = repeat(functools.partial(error_at_the_true_factor, factor), 100)
        for name, (true, plain) in zip(BOTH, errors.transpose(1, 2, 0), strict=True):
            report_mean(f"factor {factor}, n = 5000: {name}'s bias at it", true, -0.012, 0.012)
            report_mean("    at a factor of 1", plain)


if __name__ == "__main__":
    run_parts(causes, others)
