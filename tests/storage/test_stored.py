"""Pickles written by released versions keep working, and new ones do not freeze the layout."""

import gzip
import pickle
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.fixes import parse_version

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import ROOT, TIMES, assert_close, ignore_diagnostics, make_estimator
from .write_fixture import make_objects, numbers

pytestmark = [
    ignore_diagnostics,
    pytest.mark.filterwarnings("ignore:Trying to unpickle", "ignore:There are only 8 clusters"),
    pytest.mark.filterwarnings("ignore:A stored result knows only"),
]

STORED = ROOT / "tests" / "storage" / "files"
# The fixtures were written with these versions, whose frames and splines earlier ones cannot open.
LIBRARIES = {"pandas": (3, 1), "scipy": (1, 17)}
TOO_OLD = [
    library
    for library, written_with in LIBRARIES.items()
    if parse_version(version(library)).release[:2] < written_with
]
COHORT = make_cohort(200, random_state=0)


def load(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


KINDS = {path.name: load(path) for path in sorted(STORED.glob("*-kinds.pickle.gz"))}


# A stored result has no fits, and these tipping points are not among its factors.
INTERPOLATED = ("sensitivity", "sensitivity of a difference")
# These files' scores had rows that pass today's limit on a residual.
WITH_EXTREME_ROWS = {
    "0.4.0-kinds.pickle.gz": ["learned"],
    "0.5.0-24b040c-kinds.pickle.gz": [
        "PEBEstimator in censoring_before_entry",
        "PQBEstimator in censoring_before_entry",
        "PEBEstimator in censoring_by_z",
        "PQBEstimator in censoring_by_z",
        "short follow-up",
    ],
}


def assert_same_numbers(name, stored, expected):
    found = numbers(name, stored, COHORT)
    if name in INTERPOLATED:
        *found, tipping_point = found
        *expected, exact = expected
        assert_close(tipping_point, exact, 0.03)
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-9)


def test_estimators_and_their_comparison_open_whole():
    stored = load(STORED / "0.1.0.pickle.gz")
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


@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file, kinds in KINDS.items() for name in kinds["pickles"]]
)
def test_each_kind_of_object_keeps_its_numbers(file, name):
    for library in TOO_OLD:
        if f"{library}.".encode() in KINDS[file]["pickles"][name]:
            pytest.skip(f"it holds an object of a later {library}")
    opened = pickle.loads(KINDS[file]["pickles"][name])
    stored_again = pickle.loads(pickle.dumps(opened))
    for one in (opened, stored_again):
        if name == "tipping of two ratios":
            # Two factors give its value, and the stored table shows only the first.
            estimates, _ = KINDS[file]["expected"][name]
            assert_same_numbers(name, one, [estimates, [0.5]])
            continue
        if name == "scorer" and file.startswith("0.5"):
            # It holds only settings, and scores by today's shares.
            assert_close(numbers(name, one, COHORT), KINDS[file]["expected"][name], 0.01)
            continue
        if name == "middling PQB" and file.startswith("0.2"):
            # Its estimates are its own, and its influence is found on today's coarser grid.
            *estimates, influence, horizon = KINDS[file]["expected"][name]
            todays = one.influence(pt.SurvivalProbability(1))[:20]
            assert_close(todays, influence, 0.01 * np.abs(influence).max())
            assert_same_numbers(name, one, [*estimates, todays, horizon])
            continue
        if name in WITH_EXTREME_ROWS.get(file, ()):
            *estimates, _ = KINDS[file]["expected"][name]
            assert_same_numbers(name, one, [*estimates, [opened.score(COHORT.X, COHORT.y)]])
            continue
        assert_same_numbers(name, one, KINDS[file]["expected"][name])


def test_new_pickles_name_no_private_module():
    objects = make_objects(COHORT)
    del objects["cohort"]  # a simulated cohort holds its simulator's functions
    del objects["tipping of two ratios"]  # two factors give its value, and it stores only one
    for name, value in objects.items():
        data = pickle.dumps(value)
        assert b"sklearn_proxtrunc._" not in data, name
        assert_same_numbers(name, pickle.loads(data), numbers(name, value, COHORT))


def test_a_pickle_is_at_most_four_times_the_data():
    cohort = make_cohort(2000, random_state=0)
    fit = make_estimator("PQB").fit(cohort.X, cohort.y)
    fit.survival_function_(1)
    assert len(pickle.dumps(fit)) <= 4 * (cohort.X.to_numpy().nbytes + cohort.y.nbytes)


def test_settings_changed_after_fitting_do_not_change_what_is_stored(estimator, cohort):
    expected = estimator.fit(cohort.X, cohort.y).estimate(TIMES)
    restored = pickle.loads(pickle.dumps(estimator.set_params(start_time=1)))
    assert_close(restored.estimate(TIMES), expected, 1e-12)


def test_a_file_from_a_newer_version_is_refused(monkeypatch, cohort):
    with monkeypatch.context() as patch:
        patch.setattr("sklearn_proxtrunc._storage.stored.FORMAT", 99)
        data = pickle.dumps(pt.PLEstimator().fit(None, cohort.y))
    with pytest.raises(ValueError, match="PLEstimator was stored by a newer version.*Upgrade"):
        pickle.loads(data)


@pytest.mark.parametrize(
    ("name", "life_table"), [("regression", "influence"), ("regression with no bridge", None)]
)
def test_an_older_regressor_gains_the_new_settings_and_can_be_fitted_again(name, life_table):
    stored = pickle.loads(KINDS["0.3.0-fb279d1-kinds.pickle.gz"]["pickles"][name])
    assert (stored.life_table_, stored.n_refits_) == (life_table, 0)
    estimator = None
    if life_table:
        old = {"bridge": pt.BridgeProcessRegressor(), "cap_weights": False}
        estimator = make_estimator("PEB", **old, censoring=pt.CensoringWeighter())
    today = pt.PopulationCoxRegressor(estimator).fit(COHORT.X, COHORT.y)
    assert_close(clone(stored).fit(COHORT.X, COHORT.y).coef_, today.coef_, 1e-12)


def test_every_name_that_a_release_wrote_in_a_pickle_leads_to_todays_object():
    for line in (STORED / "names.txt").read_text().splitlines():
        module, name = line.split()
        found = pickle.loads(f"c{module}\n{name}\n.".encode())
        assert found is getattr(pt.datasets if "datasets" in module else pt, name)
    assert b"sklearn_proxtrunc._" not in pickle.dumps(pt.bootstrap)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_fit_keeps_the_rule_that_its_grid_was_solved_by(monkeypatch, is_old):
    bridge = pt.BridgeProcessRegressor(max_steps=8)
    peb = make_estimator("PEB", bridge=bridge, censoring=pt.CensoringWeighter(), cap_weights=False)
    today = clone(peb).fit(COHORT.X, COHORT.y).estimate(TIMES)
    with monkeypatch.context() as patch:
        patch.setattr("sklearn_proxtrunc._bridges.equations._MIN_TIED_ON_GRID", 5)
        stored = pickle.loads(pickle.dumps(peb.fit(COHORT.X, COHORT.y).__getstate__()))
        expected = peb.estimate(TIMES)
    if is_old:  # as release 0.5.0 stored a fit from 0.2.0
        stored["sklearn_proxtrunc_format"] = 5
        stored["state"] |= {"shrinkage": 4, "max_steps": "auto"}
        fit = stored["state"]["_fitted"]["fit"]
        fit.update(rule=None, solves_sparingly=False)
        fit["learner"]._fine = True
    opened = pt.PEBEstimator.__new__(pt.PEBEstimator)
    opened.__setstate__(stored)
    assert_close(opened.estimate(TIMES), expected, 1e-12)
    assert np.abs(expected - today).max() > 1e-6
