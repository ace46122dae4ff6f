"""The compiler settings that every kernel shares."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

Compiled = Callable[..., Any]

# `_nrt` and the two wrapper options are private to numba, and a test fails if it drops them.
# Kernels allocate nothing, so they need no reference counting (`_nrt`), which would cost
# atomic operations on every call between them. Python never calls a helper, so compiling
# the wrappers that would let it do so only lengthens the first fit.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls, cached on disk where that is possible."""
    # numba watches only the function's own file. With the digest in its name, a
    # change to a helper in another file cannot leave stale code in the cache.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**_OPTIONS)(function)


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return numba.njit(**_OPTIONS, **_INTERNAL)(function)


def inlined(function: Compiled) -> Compiled:
    """Compile a helper into its callers, for use in inner loops."""
    return numba.njit(forceinline=True, **_OPTIONS, **_INTERNAL)(function)
