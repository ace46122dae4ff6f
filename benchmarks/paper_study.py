"""The simulation study of Wang, Ying and Xu at full size, with the stable PQB and PEB added."""

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import parallel_config

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import TrueBridge

from .common import AT_ONE, PUBLISHED, ROLES, print_machine, report

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "table1.csv"
REFERENCE_RUNS = 500


def with_latent(n_samples, random_state):
    cohort = make_cohort(n_samples, random_state=random_state)
    return dataclasses.replace(cohort, X=cohort.X.assign(u=cohort.latent))


def uncensored(n_samples, random_state):
    cohort = with_latent(n_samples, random_state)
    y = pt.make_outcome(entry=cohort.y["entry"], time=cohort.event_time, event=np.ones(n_samples))
    return dataclasses.replace(cohort, y=y)


def simulate(**options):
    options |= {"refit": True}  # as the authors' standard errors are the bootstrap's
    estimators = {}
    for suffix, ipcw in (("", "time-varying"), ("-cw", "case")):
        published = {"bridge": PUBLISHED, "ipcw": ipcw}
        estimators[f"PQB{suffix}"] = pt.PQBEstimator(**ROLES, **published)
        estimators[f"IPQW{suffix}"] = pt.IPQWEstimator(covariates=["w1", "w2", "z"], **published)
        estimators[f"IPQW-U{suffix}"] = pt.IPQWEstimator(covariates=["z", "u"], **published)
    estimators |= {"PL": pt.PLEstimator(), "KM": pt.KMEstimator(), "naive": pt.NaiveEstimator()}
    estimators |= {"PQB, stable": pt.PQBEstimator(**ROLES), "PEB": pt.PEBEstimator(**ROLES)}
    # The authors' program gives the oracle the same cohorts before censoring.
    oracle = {"IPQW-o": pt.IPQWEstimator(covariates=["z", "u"], bridge=TrueBridge())}
    with parallel_config(backend="loky", n_jobs=-1):
        return pd.concat(
            pt.run_study(
                named, AT_ONE, scenarios={"paper": scenario}, sample_sizes=[500, 1000], **options
            ).summary()
            for named, scenario in ((estimators, with_latent), (oracle, uncensored))
        )


def compare(ours):
    paper = pd.read_csv(REFERENCE).set_index(["n", "method"]).add_prefix("paper_")
    ours = ours.set_index(["n_samples", "estimator"])
    order = [*paper.index, *(key for key in ours.index if key not in paper.index)]
    table = pd.concat([ours.reindex(order), paper.reindex(order)], axis=1)
    table = table.iloc[np.argsort(table.index.get_level_values(0), kind="stable")]

    print("| n | Method | Bias | SD | Mean SE | Coverage |\n|" + " --- |" * 6)
    pairs = [
        ("bias", "bias", 4),
        ("sd", "sd", 4),
        ("mean_std_error", "bootstrap_se", 4),
        ("coverage", "coverage", 3),
    ]
    for (size, method), row in table.iterrows():
        cells = [
            f"{row[mine]:.{digits}f} ({row['paper_' + theirs]:.{digits}f})".removesuffix(" (nan)")
            for mine, theirs, digits in pairs
        ]
        print(f"| {size} | {method} | {' | '.join(cells)} |")

    covered = table["paper_coverage"]
    their_variance = {"bias": table["paper_sd"] ** 2, "coverage": covered * (1 - covered)}
    for name, variance in their_variance.items():
        error = np.sqrt(table[f"{name}_mcse"] ** 2 + variance / REFERENCE_RUNS)
        gaps = (table[name] - table[f"paper_{name}"]).abs() / error
        report(
            f"Largest gap in {name}, in combined MC errors",
            gaps.max(),
            0,
            3,
            "at n = {}, {}".format(*gaps.idxmax()),
        )
    for mine, theirs, limit in (("mean_std_error", "bootstrap_se", 0.1), ("sd", "sd", 0.25)):
        gaps = (table[mine] / table[f"paper_{theirs}"] - 1).abs()
        report(
            f"Largest relative gap in {mine}",
            gaps.max(),
            0,
            limit,
            "at n = {}, {}".format(*gaps.idxmax()),
        )
    report("Failed runs", table["n_failed"].sum(), 0, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=REFERENCE_RUNS, help="cohorts for each size")
    parser.add_argument("--cache", help="a folder from which a stopped run can resume")
    arguments = parser.parse_args()
    print_machine()
    started = time.perf_counter()
    compare(simulate(n_runs=arguments.runs, cache=arguments.cache))
    print(f"Run time: {(time.perf_counter() - started) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
