"""Pickles written by released versions keep working."""

import gzip
import pickle

import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from .helpers import ROOT, TIMES, assert_close, ignore_diagnostics

STORED = sorted((ROOT / "tests" / "stored").glob("*.pickle.gz"))


@ignore_diagnostics
@pytest.mark.parametrize("path", STORED, ids=[path.name for path in STORED])
def test_stored_objects_open_whole(path):
    """Each file holds a simulated cohort, estimators fitted to it, and their comparison."""
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    X, y, estimators = pd.DataFrame(stored["X"]), stored["y"], stored["estimators"]
    for name, estimator in estimators.items():
        assert_close(estimator.estimate(TIMES), stored["estimates"][name], 1e-9)
        # The curves had not been computed when they were stored.
        assert_close(estimator.survival_function_(1), estimator.estimate(TIMES)[1], 0.01)
        assert estimator.diagnostics_.n_subjects == len(y)
        if hasattr(estimator, "score"):
            assert estimator.score(X, y) < 0
    fresh = pt.compare(estimators, X, y, TIMES, n_replicates=4, random_state=0)
    pd.testing.assert_frame_equal(stored["comparison"].summary(), fresh.summary(), atol=1e-7)
    assert_close(stored["comparison"].replicate_weights(3), fresh.replicate_weights(3), 1e-12)
