"""The paper's analysis on a real cohort, and on a simulated one whose truth is known.

Usage: python demo.py [folder for the figures]
"""

import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import load_flchain, make_ageing_cohort


def make_estimators(roles):
    return {
        "PQB": pt.PQBEstimator(**roles),
        "PEB": pt.PEBEstimator(**roles),
        "IPQW": pt.IPQWEstimator(covariates=[name for role in roles.values() for name in role]),
        "PL": pt.PLEstimator(),
        "KM": pt.KMEstimator(),
        "naive": pt.NaiveEstimator(),
    }


def by_age(summary, column):
    return summary.pivot_table(column, index="time", columns="estimator", sort=False).round(3)


def analyse(title, X, y, roles, ages, figure, truth=None):
    print(f"\n=== {title} ({len(y):,} people) ===\n")
    test = pt.conditional_kendall_tau(y)
    print(f"Conditional Kendall's tau: {test.statistic:.3f} (p = {test.pvalue:.2g})\n")

    estimators = make_estimators(roles)
    at = pt.SurvivalProbability(ages)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pt.compare(estimators, X, y, at, n_jobs=-1, random_state=0)
    print(result, result.difference("PQB", "IPQW"), sep="\n\n")
    for warning in caught:
        print(f"\n{warning.category.__name__}:")
        for line in str(warning.message).splitlines():
            print(textwrap.fill(line, 96, initial_indent="  ", subsequent_indent="    "))

    display = result.plot()
    if truth is not None:
        print("\nEstimates beside the truth:")
        print(by_age(result.summary(), "estimate").assign(truth=truth(at).round(3)).to_string())
        places = np.arange(len(ages))
        display.ax_.hlines(truth(at), places - 0.4, places + 0.4, "black", ":", label="truth")
        display.ax_.legend(frameon=False)
    display.ax_.set_xlabel("Age")
    display.figure_.suptitle(title)
    display.figure_.savefig(figure, dpi=130)
    print(f"\nFigure saved as {figure}")


def flchain(min_age, max_age):
    X, y = load_flchain(min_age=min_age, max_age=max_age)
    chains = ["kappa", "lambda"]
    X[chains] = np.log(X[chains])
    # The chains rise with age, and an event proxy may not depend directly on the entry age.
    return pt.Residualizer(columns=chains, on="age").fit_transform(X), y


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    print("The first run compiles the numerical code, which takes some seconds.")
    print("The roles given to flchain's columns are an illustration, not a validated choice.")
    roles = {
        "truncation_proxies": ["sample_year"],
        "event_proxies": ["kappa", "lambda"],
        "covariates": ["sex"],
    }
    for first, last, ages in [(70, 79, [74, 76, 78, 80]), (50, 80, [60, 70, 80, 85])]:
        title, figure = (
            f"flchain, entry at {first} to {last}",
            folder / f"flchain_{first}_{last}.png",
        )
        analyse(title, *flchain(first, last), roles, ages, figure)

    cohort = make_ageing_cohort(random_state=0)
    roles = {
        "truncation_proxies": ["grip"],
        "event_proxies": ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"],
        "covariates": ["apoe", "sbp", "heart_rate"],
    }
    ages, figure = [80, 85, 90, 95], folder / "simulated_ageing.png"
    analyse("Simulated ageing cohort", cohort.X, cohort.y, roles, ages, figure, cohort.truth)

    print("\nOne cohort can be lucky or unlucky. Bias over 100 such simulated cohorts:")
    study = pt.run_study(
        make_estimators(roles),
        pt.SurvivalProbability(ages),
        scenarios={"ageing": make_ageing_cohort},
        sample_sizes=len(cohort.y),
        n_replicates=0,
        n_jobs=-1,
    )
    print(by_age(study.summary(), "bias").to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
