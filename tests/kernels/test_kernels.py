import os
import subprocess
import sys

import joblib
import numba
import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._kernels import compiler, linking
from sklearn_proxtrunc._kernels.lanes import WIDTH, aligned_zeros, exp2, get, put
from sklearn_proxtrunc._kernels.linalg import pseudo_solve
from sklearn_proxtrunc._kernels.sweep import sweep

from ..helpers import assert_close


@numba.njit
def exponentiate(values):
    for i in range(len(values)):
        put(values, (i,), exp2(get(values, (i,))))


@numba.njit
def solve(system, n_rows, n_columns, out):
    pseudo_solve(system, n_rows, n_columns, 1e-3, out)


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


def run(code, prelude=""):
    fit = (
        "import sklearn_proxtrunc as pt; from sklearn_proxtrunc._kernels import counting, sweep;"
        "y = pt.make_outcome(entry=[0, 0, 2.5], time=[2, 3, 4], event=[1, 1, 1]);"
    )
    subprocess.run([sys.executable, "-c", prelude + fit + code], check=True)


def test_a_later_process_does_not_compile(cohort):
    pt.IPQWEstimator().fit(cohort.X, cohort.y)
    run(
        "pt.IPQWEstimator(covariates=[]).fit(None, y);"
        "kernels = sweep.sweep, sweep.read_path, counting.tally_risk_sets;"
        "stats = [kernel.compiled.stats for kernel in kernels]\n"
        "assert all(one.cache_hits and not one.cache_misses for one in stats)"
    )


def test_import_and_fit_where_no_cache_can_be_written():
    # Refusing every folder works for root too, whom file permissions do not stop.
    refuse = (
        "import numba.core.caching as c\n"
        "def deny(self): raise PermissionError\n"
        "c._CacheLocator.ensure_cache_path = deny\n"
    )
    check = (
        "assert pt.PLEstimator().fit(None, y).predict(None) == 2.75;"
        "assert not counting.tally_risk_sets.compiled.stats.cache_path"
    )
    run(check, refuse)


@pytest.mark.parametrize("option", [*compiler._OPTIONS, "no_cpython_wrapper", "forceinline"])
def test_numba_still_has_the_options_that_the_kernels_use(option):
    assert hasattr(numba.core.cpu.CPUTargetOptions, option), (
        f"numba no longer has the option {option!r}. Remove it from _kernels/compiler.py, and run "
        "benchmarks.speed to see what that costs."
    )


FIT_PL = "assert pt.PLEstimator().fit(None, y).predict(None) == 2.75;"


def test_emptied_cache_files_are_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    run(FIT_PL)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"")
    run(FIT_PL)
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nb?"))


@pytest.fixture
def start_afresh(tmp_path, monkeypatch):
    """Give a function that runs a tiny kernel as a new process would, with only its cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def start():
        def count(out):
            out[0] += 1

        kernel = compiler.large_kernel(count)
        # The kernel is compiled for a second type of argument once the first has run.
        for kind in (np.float64, np.float32):
            out = np.zeros(1, kind)
            kernel(out)
            assert out[0] == 1
        return kernel.compiled.stats

    return start


@pytest.mark.parametrize(
    "damage", [b"", b"cno_such_module\nname\n.", b"\x80\x04K\x01."], ids=["empty", "old", "other"]
)
@pytest.mark.parametrize("signature", [1, 2])
def test_any_failure_to_load_compiles_again(signature, damage, tmp_path, start_afresh):
    start_afresh()
    assert not start_afresh().cache_misses
    (path,) = tmp_path.rglob(f"*.{signature}.nbc")
    path.write_bytes(damage)
    assert start_afresh().cache_misses


@pytest.mark.parametrize(
    "step",
    [
        "IndexDataCacheFile._open_for_write",
        "IndexDataCacheFile._save_data",
        "_CacheLocator.ensure_cache_path",
    ],
)
def test_a_full_disk_is_survived_and_the_notice_tells_the_truth(
    step, start_afresh, monkeypatch, capsys
):
    def deny(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(compiler, "someone_is_watching", lambda: True)
    with monkeypatch.context() as full_disk:
        full_disk.setattr(f"numba.core.caching.{step}", deny)
        start_afresh()
    assert "this happens in every new process" in capsys.readouterr().err

    start_afresh()
    notice = capsys.readouterr().err
    assert "saves the result" in notice
    assert "every new process" not in notice


@pytest.mark.parametrize(("hook", "n_parameters"), [("_renamed", 1), ("_optimize_functions", 3)])
def test_a_numba_with_other_hooks_is_noticed(hook, n_parameters, monkeypatch):
    monkeypatch.setitem(linking._HOOKS, hook, n_parameters)
    assert not linking.short_linking_works.__wrapped__()


def test_a_numba_whose_hooks_fail_takes_its_own_pipeline(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = f"from sklearn_proxtrunc._kernels import linking\nlinking.llvm = None\n{FIT_PL}"
    run(f"{code}\nassert not linking.short_linking_works()")


def test_this_numba_allows_the_short_way_to_link():
    assert linking.short_linking_works() != ("SKLEARN_PROXTRUNC_PLAIN_NUMBA" in os.environ)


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
