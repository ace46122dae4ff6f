"""What reaches each group's fit."""

import numpy as np
import sklearn
from sklearn.pipeline import make_pipeline

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, assert_close, ignore_diagnostics, make_estimator, outcome, recorded


@ignore_diagnostics
def test_the_common_start_takes_as_many_rounds_as_it_needs():
    # Waiting for b until 2 outlasts a's first entrants, and waiting for the rest of a outlasts b's.
    spells = {"a": [(0, 1), (4, 9)], "b": [(2, 3), (5, 9)]}
    rows = [(name, *spell) for name, own in spells.items() for spell in own for _ in range(20)]
    by, entry, time = map(np.array, zip(*rows, strict=True))
    y = outcome(entry, time - np.arange(80) / 200, np.arange(80) % 2)
    y["time"] -= np.arange(80) % 20 / 25 * (y["time"] > 8)
    table = pt.compare_groups(
        pt.PLEstimator(), None, y, pt.SurvivalProbability(8.3), by=by
    ).summary()
    assert table["conditional_on"].tolist() == [5, 5]


def test_a_groups_own_weights_reach_a_pipelines_transformers(cohort):
    X, y = cohort.X, cohort.y
    by = np.arange(len(y)) % 2
    weight = np.exp(X["w1"] * X["z"] / 2).to_numpy()
    with sklearn.config_context(enable_metadata_routing=True):
        residuals = pt.Residualizer(columns="z", on="w1").set_fit_request(sample_weight=True)
        pipeline = make_pipeline(residuals, pt.PEBEstimator(covariates="z"))
        groups = pt.compare_groups(pipeline, X, y, AT_ONE, by=by, sample_weight=weight)
    for label in (0, 1):
        rows = by == label
        own = pt.Residualizer(columns="z", on="w1").fit(X[rows], sample_weight=weight[rows])
        fit = pt.PEBEstimator(covariates="z").fit(own.transform(X[rows]), y[rows], weight[rows])
        assert_close(groups[str(label)].estimate, fit.estimate(AT_ONE), 1e-10)


def test_a_groups_checks_use_its_own_clusters():
    cohort = make_cohort(16_000, scenario="entry_affects_event", random_state=0)
    X, y = cohort.X, cohort.y
    by = np.arange(len(y)) % 2
    # Clusters of like outcomes change the check's p-value a good deal.
    clusters = np.argsort(np.argsort(y["time"])) // 200
    with recorded() as caught:
        pt.compare_groups(make_estimator("PEB"), X, y, AT_ONE, by=by, clusters=clusters)
    own = by == 0
    findings = [
        pt.check_assumptions(make_estimator("PEB"), X[own], y[own], clusters=labels).summary()[
            "finding"
        ][0]
        for labels in (clusters[own], None)
    ]
    assert findings[0] != findings[1]
    assert f"Group '0': {findings[0]}" in str(caught[0].message)
