"""What reaches each group's fit."""

import numpy as np
import pytest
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
    table = pt.compare_groups(
        pt.PLEstimator(), None, y, pt.SurvivalProbability(8.65), by=by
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


@pytest.mark.parametrize("clustered", [True, False])
def test_a_groups_checks_use_its_own_clusters(clustered):
    """Copies of the rows look like evidence against a sound model, unless they are clustered."""
    cohort = make_cohort(800, random_state=0)
    person = np.tile(np.arange(800), 60)
    X, y, by = cohort.X.iloc[person], cohort.y[person], person % 2
    clusters = person if clustered else None
    with recorded() as caught:
        pt.compare_groups(make_estimator("PEB"), X, y, AT_ONE, by=by, clusters=clusters)
    assert any(w.category is pt.AssumptionWarning for w in caught) != clustered
