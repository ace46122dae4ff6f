"""How often the envelope covers the truth, what each verdict is worth, and the onset check."""

import functools
import warnings

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_ageing_cohort, make_cohort

from . import real_people
from .common import ANY, AT_ONE, ROLES, proximal, repeat, report, report_mean, run_parts

VERDICTS = ["supported", "inconclusive", "contradicted"]
SIZES = {2000: 150, 20_000: 50}  # and the number of cohorts of each
SOUND = ["paper", "weak_proxies", "entry_grid", "short_follow_up", "censoring_by_z"]
BROKEN = ["two_factors", "drifting_proxy", "proportional_hazards", "nonlinear"]
BEYOND_REACH = ["entry_affects_event", "healthy_volunteers"]
AGEING_ROLES = {
    "truncation_proxies": "grip",
    "event_proxies": ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"],
    "covariates": ["apoe", "sbp"],
}


def draw(design, size, seed):
    """Return the roles, the cohort and the estimand."""
    if design == "ageing":
        return AGEING_ROLES, make_ageing_cohort(size, random_state=seed), pt.SurvivalProbability(85)
    if isinstance(design, str):
        return ROLES, make_cohort(size, scenario=design, random_state=seed), AT_ONE
    name, proxies = design
    cohort = real_people.scenario(name)(size, random_state=seed)
    return real_people.roles(proxies), cohort, real_people.estimand(name)


def judge(design, size, seed):
    roles, cohort, at = draw(design, size, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = pt.robustness(pt.PEBEstimator(**roles), cohort.X, cohort.y, at)
    noisy = any("as large as with no correction" in str(one.message) for one in caught)
    truth = cohort.truth(at)
    table = result.summary().set_index("variant")
    covers = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
    widths = table["ci_upper"] - table["ci_lower"]
    errors = table["estimate"][["product_limit", "fitted"]] - truth
    width = widths["envelope"] / widths["fitted"]
    verdict = VERDICTS.index(result.verdict)
    return [*errors, noisy, covers["fitted"], covers["envelope"], width, verdict]


def run(design, size):
    found = repeat(functools.partial(judge, design, size), SIZES[size])
    *errors, noisy, fitted, envelope, width, verdict = found.T
    biases = ", ".join(f"{error.mean():+.3f}" for error in errors)
    shares = ", ".join(f"{np.mean(verdict == code):.2f}" for code in range(3))
    label = design if isinstance(design, str) else ", ".join(design)
    target = ANY
    if design in SOUND:
        target = 0.95, 1
    elif design in BROKEN and size == 2000:
        target = 0.9, 1
    elif design in real_people.DESIGNS:
        target = 0.8, 1
    report_mean(f"{label}, n = {size}: the envelope covers", envelope, *target)
    note = f"fitted covers {fitted.mean():.2f}; verdicts {shares}; bias of PL and fitted {biases}"
    widest = (0, 2.3) if design == "paper" else ANY
    report("    its median width", np.median(width), *widest, note)
    if design in SOUND or design == "ageing":
        report_mean("    contradicted", verdict == 2, 0, 0.06)
        report_mean("    called mostly noise", noisy, 0, 0.03)
    return found


def by_verdict(label, found):
    *_, fitted, envelope, _, verdict = np.vstack(found).T
    for code, name in enumerate(VERDICTS):
        if np.count_nonzero(verdict == code) < 2:
            continue
        report_mean(f"{label}, {name}: fitted covers", fitted[verdict == code])
        report_mean("    the envelope covers", envelope[verdict == code])


def volunteers(seed):
    cohort = make_cohort(5000, scenario="healthy_volunteers", random_state=seed)
    found = []
    for estimator in proximal().values():
        checks = pt.check_assumptions(estimator, cohort.X, cohort.y).summary().set_index("check")
        advice = checks.loc["onset", "advice"]
        advised = float(advice.partition("entry_lag=")[2].partition(",")[0] or 0)
        errors = []
        for lag in (0, 0.2, advised):
            fit = estimator.set_params(entry_lag=lag).fit(cohort.X, cohort.y)
            later, start = cohort.truth(pt.SurvivalProbability([1, lag]))
            errors.append(fit.estimate(AT_ONE) - later / start)
        found.append([checks.loc["onset", "flagged"], *errors])
    return found


def onset():
    found = repeat(volunteers, 100)
    for name, (flagged, *errors) in zip(proximal(), found.transpose(1, 2, 0), strict=True):
        report_mean(f"healthy_volunteers, n = 5000: {name}'s onset check", flagged, 0.9, 1)
        report_mean("    bias with no lag", errors[0])
        report_mean("    bias with a lag of 0.2", errors[1], -0.01, 0.01)
        report_mean("    bias with the advised lag", errors[2], -0.01, 0.01)


def real():
    for size in SIZES:
        found = [run(design, size) for design in real_people.DESIGNS]
        covered = np.vstack(found)[:, -3]
        report_mean(f"real people, n = {size}: the envelope covers", covered, 0.92, 1)
        by_verdict(f"real people, n = {size}", found)


def simulated():
    for size in SIZES:
        found = [run(one, size) for one in [*SOUND, "ageing", *BROKEN, *BEYOND_REACH]]
        by_verdict(f"simulated, n = {size}", found)


if __name__ == "__main__":
    run_parts(real, simulated, onset)
