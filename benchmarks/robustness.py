"""How often the envelope covers the truth, what each verdict is worth, and the onset check."""

import functools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_ageing_cohort, make_cohort

from . import real_people
from .common import ANY, AT_ONE, ROLES, proximal, repeat, report, report_mean

VERDICTS = ["supported", "inconclusive", "contradicted"]
SIZES = {2000: 400, 20_000: 80}  # and the number of cohorts of each
SOUND = ["paper", "weak_proxies", "entry_grid", "short_follow_up", "censoring_by_z"]
BROKEN = ["two_factors", "drifting_proxy", "proportional_hazards", "nonlinear"]
BEYOND_REACH = ["entry_affects_event", "healthy_volunteers"]
AGEING_ROLES = {
    "truncation_proxies": "grip",
    "event_proxies": ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"],
    "covariates": ["apoe", "sbp"],
}


def draw(design, size, seed):
    """Return the roles, the columns, the outcome, the estimand and its true value."""
    if design == "ageing":
        cohort = make_ageing_cohort(size, random_state=seed)
        at = pt.SurvivalProbability(85)
        return AGEING_ROLES, cohort.X, cohort.y, at, cohort.truth(at)
    if isinstance(design, str):
        cohort = make_cohort(size, scenario=design, random_state=seed)
        return ROLES, cohort.X, cohort.y, AT_ONE, cohort.truth(AT_ONE)
    return real_people.ROLES, *real_people.impose_entry(*design, size, seed)


def judge(design, name, size, seed):
    roles, X, y, at, truth = draw(design, size, seed)
    result = pt.robustness(getattr(pt, f"{name}Estimator")(**roles), X, y, at)
    table = result.summary().set_index("variant")
    covers = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
    widths = table["ci_upper"] - table["ci_lower"]
    errors = table["estimate"][["product_limit", "fitted", "flexible", "entry_adjusted"]] - truth
    width = widths["envelope"] / widths["fitted"]
    return [*errors, covers["fitted"], covers["envelope"], width, VERDICTS.index(result.verdict)]


def run(design, name, size):
    found = repeat(functools.partial(judge, design, name, size), SIZES[size])
    *errors, fitted, envelope, width, verdict = found.T
    biases = ", ".join(f"{error.mean():+.3f}" for error in errors)
    shares = ", ".join(f"{np.mean(verdict == code):.2f}" for code in range(3))
    label = design if isinstance(design, str) else ", ".join(design)
    target = ANY
    if design in SOUND:
        target = 0.95, 1
    elif design in BROKEN and size == 2000:
        target = 0.9, 1
    report_mean(f"{label}, n = {size}: {name}'s envelope covers", envelope, *target)
    report("    its median width", np.median(width), *((0, 2.3) if design == "paper" else ANY))
    print(f"    fitted covers {fitted.mean():.2f}; verdicts {shares}")
    print(f"    bias of PL, fitted, flexible, entry-adjusted: {biases}")
    if design in SOUND or design == "ageing":
        report_mean("    false alarms", verdict == 2, 0, 0.06)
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


def main():
    found = repeat(volunteers, 200)
    for name, (flagged, *errors) in zip(proximal(), found.transpose(1, 2, 0), strict=True):
        report_mean(f"healthy_volunteers, n = 5000: {name}'s onset check", flagged, 0.9, 1)
        report_mean("    bias with no lag", errors[0])
        report_mean("    bias with a lag of 0.2", errors[1], -0.01, 0.01)
        report_mean("    bias with the advised lag", errors[2], -0.01, 0.01)

    for size in SIZES:
        simulated = []
        for design in [*SOUND, "ageing", *BROKEN, *BEYOND_REACH]:
            simulated.append(run(design, "PEB", size))
            if design not in ("short_follow_up", "censoring_by_z"):
                simulated.append(run(design, "PQB", size))
        by_verdict(f"simulated, n = {size}", simulated)
        real = [run(design, "PEB", size) for design in real_people.DESIGNS]
        by_verdict(f"real people, n = {size}", real)


if __name__ == "__main__":
    main()
