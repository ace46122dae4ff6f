"""A study would sooner compute a run again than serve a stale one, on any backend."""

import importlib
import os
import sys
import tomllib
import warnings

import joblib
import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._study.fingerprint import fingerprint
from sklearn_proxtrunc._utils.parallel import run_tasks
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, ROOT, ignore_diagnostics, make_estimator, recorded

pytestmark = ignore_diagnostics
SMALL = {"sample_sizes": 200, "n_runs": 3, "n_replicates": 0, "random_state": 0}


@pytest.mark.parametrize(
    "hold",
    [
        lambda model: FrozenEstimator(make_pipeline(model)),
        lambda model: FunctionTransformer(model.predict),
        lambda model: FunctionTransformer(lambda X: model.predict(X)),
        lambda model: FunctionTransformer(np.add, kw_args={"how": [model.predict]}),
    ],
)
def test_what_a_model_has_learned_is_a_setting_wherever_cloning_keeps_it(hold):
    X = np.arange(6.0)[:, None]

    def digest(slope):
        model = LinearRegression().fit(X, slope * X[:, 0])
        return fingerprint(make_pipeline(hold(model), pt.PLEstimator()))

    assert digest(1) == digest(1) != digest(2)


def test_a_step_that_is_fitted_anew_in_each_run_is_only_its_parameters():
    fitted = StandardScaler().fit([[0], [1]])
    assert fingerprint(make_pipeline(fitted)) == fingerprint(make_pipeline(StandardScaler()))


MODULE = """
import numpy as np
from sklearn.base import BaseEstimator
class Mine(BaseEstimator):
    def fit(self, X, y):
        self.is_first_run_ = y["time"][0] == {first!r}
        return self
    def survival_function_(self, times):
        return np.exp(-times * (1 if self.is_first_run_ else {rate}))
"""


def test_an_installed_module_that_is_edited_gives_new_runs(tmp_path, monkeypatch):
    """The edit leaves the first run alone, so only the source can show it."""
    firsts = []

    def scenario(size, random_state):
        cohort = make_cohort(size, random_state=random_state)
        firsts.append(float(cohort.y["time"][0]))
        return cohort

    options = SMALL | {"scenarios": {"own": scenario}}
    pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, **options)
    folder = tmp_path / "site-packages"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for rate in (2, 3):
        (folder / "mine.py").write_text(MODULE.format(first=firsts[0], rate=rate))
        monkeypatch.delitem(sys.modules, "mine", raising=False)
        estimator = importlib.import_module("mine").Mine()
        runs = pt.run_study({"mine": estimator}, AT_ONE, cache=tmp_path, **options).runs
        assert runs["estimate"].tolist() == pytest.approx(np.exp([-1, -rate, -rate]))


def test_an_upgrade_of_any_library_that_computes_gives_new_runs(tmp_path, monkeypatch):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = {line.partition(">=")[0] for line in project["dependencies"]}
    # These read tables, whose contents are compared anyway, or touch no number.
    required -= {"narwhals", "jinja2", "joblib", "threadpoolctl", "tqdm"}
    modules = {"scikit-learn": "sklearn", "scikit-survival": "sksurv"}
    estimators = {"learned": make_estimator("PEB", bridge=pt.LearnedBridgeRegressor())}

    def run_time():
        study = pt.run_study(estimators, AT_ONE, cache=tmp_path, **SMALL | {"n_runs": 1})
        return study.runs["seconds"].item()

    first = run_time()
    for name in required:
        with monkeypatch.context() as patch:
            module = importlib.import_module(modules.get(name, name))
            patch.setattr(module, "__version__", f"{module.__version__}.post1")
            assert run_time() != first, name
    assert run_time() == first


def test_a_scenario_that_ignores_its_seed_draws_a_warning():
    scenarios = {
        "stuck": lambda size, random_state: make_cohort(size, random_state=0),
        "ok": "paper",
    }
    with pytest.warns(UserWarning, match="scenario 'stuck' gave the same cohort"):
        pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, scenarios=scenarios, **SMALL)


def process_of(_):
    return os.getpid()


@pytest.mark.parametrize(
    ("hint", "stays_here"),
    [
        ({"require": "sharedmem"}, True),
        ({"prefer": "threads"}, True),
        ({"prefer": "processes"}, False),
    ],
    ids=str,
)
def test_joblibs_hints_are_honoured(hint, stays_here):
    found = []
    with joblib.parallel_config(n_jobs=2, **hint):
        options = {"sizes": [1, 1], "label": "", "n_jobs": None}
        run_tasks(process_of, [0, 1], lambda _, pid: found.append(pid), **options)
        assert len(pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, **SMALL).runs) == 3
    assert (os.getpid() in found) == stays_here


class Grumbler(BaseEstimator):
    def fit(self, X, y):
        warnings.warn("grumble", FutureWarning, stacklevel=1)
        return self

    def survival_function_(self, times):
        return np.exp(-times)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_warning_filters_reach_the_workers_of_any_backend(backend):
    for action, n_failed in (("error", 3), ("ignore", 0)):
        with recorded(), joblib.parallel_config(backend=backend, n_jobs=2):
            warnings.simplefilter(action, FutureWarning)
            study = pt.run_study({"own": Grumbler()}, AT_ONE, **SMALL)
        assert (study.runs["error"] != "").sum() == n_failed
