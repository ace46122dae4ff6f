"""How often `test_equal` rejects a true null without a warning, where evidence is scarce."""

import functools
import warnings

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import AT_ONE, repeat, report, report_mean

N_COHORTS = 2000


def verdict(y, estimand=AT_ONE, **options):
    """Return whether the test rejects in silence, whether it rejects, and whether it warns."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        test = pt.compare_groups(pt.PLEstimator(), None, y, estimand, **options).test_equal()
    return test.pvalue < 0.05 and not caught, test.pvalue < 0.05, bool(caught)


def with_few_events(expected, seed):
    """Compare 300 people with 40, among whom so many events are expected by time 1."""
    time = np.random.default_rng(seed).exponential(-1 / np.log(1 - expected / 40), 340)
    y = pt.make_outcome(entry=0, time=np.minimum(time, 2), event=time < 2)
    return verdict(y, by=np.arange(340) < 40)


def clustered(n_clusters, seed):
    """Give each cluster of 40 its own pace of time."""
    y, clusters = (
        make_cohort(40 * n_clusters, random_state=seed).y,
        np.arange(40 * n_clusters) // 40,
    )
    pace = np.random.default_rng([seed, 1]).lognormal(0, 0.3, n_clusters)[clusters]
    return pt.make_outcome(
        entry=y["entry"] * pace, time=y["time"] * pace, event=y["event"]
    ), clusters


def in_few_clusters(n_own, seed):
    y, clusters = clustered(40, seed)
    return verdict(y, by=clusters < n_own, clusters=clusters)


def in_a_small_design(layout, n_clusters, seed):
    y, clusters = clustered(n_clusters, seed)
    if layout == "groups of whole clusters":
        return verdict(y, by=clusters % 2, clusters=clusters)
    by = np.arange(len(y)) % 2
    if layout == "two clusters to a stratum":
        return verdict(y, by=by, clusters=clusters, strata=clusters // 2)
    if layout == "two times":
        return verdict(y, pt.SurvivalProbability([0.5, 1]), by=by, clusters=clusters)
    return verdict(y, by=by, clusters=clusters)


def measure(label, function, *arguments):
    silent, rejects, warns = repeat(functools.partial(function, *arguments), N_COHORTS).T
    report_mean(f"{label}: rejects in silence", silent, 0, 0.08)
    report("    rejects", rejects.mean(), note=f"warns in {warns.mean():.1%}")


def main():
    for expected in (0.5, 1, 2, 3, 5, 8, 12):
        measure(f"{expected} events expected", with_few_events, expected)
    for n_own in (1, 2, 3, 5, 10, 11, 15):
        measure(f"a group in {n_own} of 40 clusters", in_few_clusters, n_own)
    for layout in (
        "shared clusters",
        "two times",
        "groups of whole clusters",
        "two clusters to a stratum",
    ):
        for n_clusters in (6, 12, 22, 30):
            measure(f"{n_clusters} clusters, {layout}", in_a_small_design, layout, n_clusters)


if __name__ == "__main__":
    main()
