from typing import NamedTuple

import numba
import numpy as np
import pytest

from sklearn_proxtrunc._kernels.compiler import Kernel
from sklearn_proxtrunc._kernels.views import stretch, view


class Inner(NamedTuple):
    flags: np.ndarray
    scale: float


class Outer(NamedTuple):
    values: np.ndarray
    inner: Inner


def test_a_view_is_indexed_as_its_array_is():
    @numba.njit
    def read(array):
        cube = view(array)
        middle = stretch(cube, 1, 2)
        elements = cube[1, 2, np.uint8(200)], cube[3][1][5], middle[1, 0, 7]
        return elements, (cube.shape, cube[3].shape, len(middle))

    cube = np.arange(4.0 * 3 * 250).reshape(4, 3, 250)
    elements, shapes = read(cube)
    assert elements == (cube[1, 2, 200], cube[3, 1, 5], cube[2, 0, 7])
    assert shapes == (cube.shape, cube[3].shape, 2)


def test_a_view_converts_what_is_written_to_its_elements_type():
    @numba.njit
    def write(array):
        view(array)[1] = 2**32 - 1

    indices = np.zeros(3, np.uint32)
    write(indices)
    assert indices.tolist() == [0, 2**32 - 1, 0]


def test_a_strided_array_cannot_be_viewed():
    with pytest.raises(TypeError, match="C-ordered"):
        numba.njit(lambda array: len(view(array)))(np.zeros(4)[::2])


def test_a_kernel_reads_nested_arrays_of_any_layout_with_one_compile(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def select(given, out):
        given = view(given)
        for i in range(len(out)):
            out[i] = given.inner.scale * given.values[i, 1] if given.inner.flags[i] else 0.0

    kernel = Kernel(select, announce=False)
    values, flags = np.arange(6.0).reshape(3, 2), np.array([True, False, True])
    for given in (
        Outer(values, Inner(flags, 2.0)),
        Outer(np.asfortranarray(values), Inner(flags, 2.0)),
        Outer(values, Inner(flags.repeat(2)[::2], 2.0)),
    ):
        out = np.empty(3)
        kernel(given, out)
        assert out.tolist() == [2, 0, 10]
    assert len(kernel.compiled.signatures) == 1
