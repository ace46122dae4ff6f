import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._kernels import compiler
from sklearn_proxtrunc._kernels.lanes import WIDTH, aligned_zeros, exp2, get, put
from sklearn_proxtrunc._kernels.linalg import pseudo_solve
from sklearn_proxtrunc._kernels.sweep import sweep
from sklearn_proxtrunc._kernels.views import view

from ..helpers import assert_close


@numba.njit
def exponentiate(values):
    values = view(values)
    for i in range(len(values)):
        put(values, (i,), exp2(get(values, (i,))))


@numba.njit
def solve(system, n_rows, n_columns, out):
    pseudo_solve(view(system), n_rows, n_columns, 1e-3, view(out))


def test_exp_is_accurate_and_saturates():
    x = np.linspace(-30, 30, 1000 * WIDTH).reshape(-1, WIDTH)
    values, extreme = x.copy(), np.array([[-np.inf, -1e9, -200, -150, 150, 200, 1e9, np.inf]])
    exponentiate(values)
    exponentiate(extreme)
    np.testing.assert_allclose(values, np.exp2(x), rtol=1e-14)
    np.testing.assert_allclose(extreme[0], np.exp2(np.repeat([-120, 120], 4)), rtol=1e-13)


@pytest.mark.parametrize(("n_rows", "n_columns"), [(1, 1), (3, 3), (6, 3), (2, 5)])
def test_pseudo_inverse_matches_numpy_on_every_lane(n_rows, n_columns):
    rng, rank = np.random.default_rng(0), min(n_rows, n_columns)
    system, out, expected = (
        aligned_zeros(n_rows, n_columns + 1, WIDTH),
        aligned_zeros(n_columns, WIDTH),
        [],
    )
    for lane in range(WIDTH):
        u, _, vt = np.linalg.svd(rng.normal(size=(n_rows, n_columns)), full_matrices=False)
        values, right = rng.choice([0, 9e-4, 1.1e-3, 1, 50], rank), rng.normal(size=n_rows)
        system[:, :, lane] = np.column_stack([u * values @ vt, right])
        expected.append(vt.T @ np.where(values > 1e-3, u.T @ right / np.maximum(values, 1e-3), 0))
    solve(system, n_rows, n_columns, out)
    assert_close(out.T, expected, 1e-6)


def run(code, **options):
    fit = (
        "import sklearn_proxtrunc as pt; from sklearn_proxtrunc._kernels import counting, sweep;"
        "y = pt.make_outcome(entry=[0, 0, 2.5], time=[2, 3, 4], event=[1, 1, 1]);"
    )
    subprocess.run([sys.executable, "-c", fit + code], check=True, **options)


def test_a_later_process_does_not_compile(cohort):
    pt.IPQWEstimator().fit(cohort.X, cohort.y)
    run(
        "pt.IPQWEstimator(covariates=[]).fit(None, y);"
        "kernels = sweep.sweep, sweep.read_path, counting.tally_risk_sets;"
        "stats = [kernel.compiled.stats for kernel in kernels]\n"
        "assert all(one.cache_hits and not one.cache_misses for one in stats)"
    )


@pytest.fixture
def run_copy(tmp_path):
    """Give a function that runs code on a copy of the package, for a user with a new home."""
    source = Path(pt.__file__).parent
    shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    hidden = {"NUMBA_CACHE_DIR", "XDG_CACHE_HOME"}
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment["HOME"] = str(tmp_path / "home")
    return lambda code: run(code, cwd=tmp_path, env=environment)


@pytest.mark.skipif(sys.platform == "win32", reason="HOME does not decide where the cache is")
@pytest.mark.parametrize("has_home", [True, False])
def test_import_and_fit_where_the_install_cannot_be_written(has_home, run_copy, tmp_path):
    # A file in a folder's place stops root too, whom permissions do not.
    (tmp_path / "sklearn_proxtrunc" / "_kernels" / "__pycache__").touch()
    if not has_home:
        (tmp_path / "home").touch()
    run_copy("assert pt.PLEstimator().fit(None, y).predict(None) == 2.75")
    assert any(tmp_path.rglob("*.nbc")) == has_home


def test_a_change_to_a_helper_in_another_file_is_compiled(run_copy, tmp_path):
    folder = tmp_path / "sklearn_proxtrunc" / "_kernels"
    (folder / "outer.py").write_text(
        "from .compiler import kernel\nfrom .inner import answer\n"
        "@kernel\ndef ask(out): out[0] = answer()"
    )
    for answer in (1, 22):
        (folder / "inner.py").write_text(
            f"from .compiler import helper\n@helper\ndef answer(): return {answer}"
        )
        run_copy(
            "import numpy as np; from sklearn_proxtrunc._kernels.outer import ask;"
            f"out = np.zeros(1); ask(out); assert out[0] == {answer}"
        )
        assert any(folder.rglob("outer.*.nbc"))


@pytest.fixture
def start_afresh(tmp_path, monkeypatch):
    """Give a function that runs a tiny kernel as a new process would, with only its cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def start():
        def count(out):
            out[0] += 1

        out = np.zeros(1)
        compiler.large_kernel(count)(out)
        assert out[0] == 1

    return start


@pytest.mark.parametrize("at_terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(
    at_terminal, start_afresh, monkeypatch, capsys
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: at_terminal)
    start_afresh()
    start_afresh()
    assert capsys.readouterr().err.count("is compiling") == at_terminal


def test_disabling_the_compiler_is_explained(monkeypatch, start_afresh):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        start_afresh()


def test_read_only_arrays_cause_no_second_compile(cohort, tmp_path):
    fit = pt.IPQWEstimator().fit(cohort.X, cohort.y)
    compiled = list(sweep.compiled.signatures)
    joblib.dump(fit._fitted.fit.problem, tmp_path / "problem")
    joblib.load(tmp_path / "problem", mmap_mode="r").solve(np.ones((len(cohort.y), 1)))
    assert sweep.compiled.signatures == compiled
