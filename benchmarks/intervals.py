"""The coverage of intervals from one fit, the size of the test of groups, and competing events."""

import functools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ANY, AT_ONE, ROLES, followed_briefly, proximal, repeat, report_mean

ESTIMATORS = proximal() | {"IPQW": pt.IPQWEstimator(covariates=["z", "u"])}
CURVE = pt.SurvivalProbability(np.linspace(0.25, 2, 8))


def covers(scenario, size, names, estimand, seed):
    cohort = make_cohort(size, scenario=scenario, random_state=seed)
    X, truth, found = cohort.X.assign(u=cohort.latent), cohort.truth(estimand), []
    for name in names:
        try:
            result = pt.bootstrap(ESTIMATORS[name], X, cohort.y, estimand, refit=False)
        except ValueError:
            found.append(np.nan)
            continue
        lower, upper = result.conf_int(simultaneous=True).T
        found.append(np.all((lower <= truth) & (truth <= upper)))
    return found


def rejects(seed):
    cohort = make_cohort(2000, random_state=seed)
    by = np.random.default_rng([seed, 1]).integers(2, size=2000)
    at = pt.SurvivalProbability([0.5, 1, 1.5])
    return [
        pt.compare_groups(estimator, cohort.X, cohort.y, at, by=by).test_equal().pvalue < 0.05
        for estimator in [*proximal().values(), pt.PLEstimator()]
    ]


def incidences(name, limit, seed):
    """Return each cause's error, and whether its 95% Wald interval covers."""
    cohort = make_cohort(5000, scenario="competing_risks", random_state=seed)
    options = {} if name == "PL" else ROLES
    fit = getattr(pt, f"{name}Estimator")(**options).fit(
        cohort.X, followed_briefly(cohort.y, limit)
    )
    causes = [pt.CumulativeIncidence(1, cause) for cause in (1, 2)]
    first = fit.influence(causes[0])
    # The two incidences and survival add up to 1, which saves the slowest step.
    std_errors = np.linalg.norm([first, first + fit.influence(AT_ONE)], axis=1)
    errors = np.array([fit.estimate(at) - cohort.truth(at) for at in causes])
    return errors, np.abs(errors) <= 1.96 * std_errors


def main():
    for scenario, names in {"paper": list(ESTIMATORS), "short_follow_up": ["PEB"]}.items():
        for size, estimand in (500, AT_ONE), (1000, AT_ONE), (2000, CURVE):
            found = repeat(functools.partial(covers, scenario, size, names, estimand), 600)
            for name, own in zip(names, found.T, strict=True):
                kind = "band" if estimand is CURVE else "interval"
                report_mean(
                    f"{scenario}, n = {size}: {name}'s {kind} covers",
                    own[~np.isnan(own)],
                    0.93,
                    0.98,
                )
    for name, own in zip(["PQB", "PEB", "PL"], repeat(rejects, 500).T, strict=True):
        report_mean(f"two random groups of 1,000: {name}'s test rejects", own, 0.03, 0.07)
    for name, limit in ("PL", np.inf), ("PQB", np.inf), ("PEB", 0.5), ("PEB", np.inf):
        found = repeat(functools.partial(incidences, name, limit), 150)
        bias, coverage = (ANY, ANY) if name == "PL" else ((-0.01, 0.01), (0.92, 0.98))
        for cause, (error, covered) in enumerate(found.transpose(2, 1, 0), 1):
            label = f"competing_risks, follow-up {limit}: {name}, cause {cause}"
            report_mean(f"{label}, bias", error, *bias)
            report_mean(f"{label}, covers", covered, *coverage)


if __name__ == "__main__":
    main()
