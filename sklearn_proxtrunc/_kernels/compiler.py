"""The compiler settings that every kernel shares."""

import gc
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from .._utils.progress import someone_is_watching
from .linking import HelperCompiler, KernelCompiler

Compiled = Callable[..., Any]

# `_nrt` and the two wrapper options are private to numba, and a test fails if it drops them.
# Kernels allocate nothing, so they need no reference counting (`_nrt`), which would cost
# atomic operations on every call between them. Python never calls a helper, so compiling
# the wrappers that would let it do so only lengthens the first fit.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}

_CACHE_ERRORS = (EOFError, OSError, pickle.UnpicklingError)
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


class _CompileNotice(event.Listener):
    """Says once, to a terminal or notebook, why a kernel's first call is slow."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._dispatcher and someone_is_watching():
            print(
                "sklearn-proxtrunc is compiling its numerical code; this happens once.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        pass


class Kernel:
    """A function that Python calls, compiled at its first call and cached on disk if possible."""

    def __init__(self, function: Compiled, announce: bool) -> None:
        # numba watches only the function's own file. With the digest in its name, a
        # change to a helper in another file cannot leave stale code in the cache.
        function.__qualname__ += f"_{_DIGEST}"
        self._function = function
        self._announce = announce
        try:
            self.compiled = numba.njit(cache=True, pipeline_class=KernelCompiler, **_OPTIONS)(
                function
            )
        except RuntimeError:  # no cache folder is writable
            self.compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> None:
        """Run the kernel."""
        if self.compiled is self._function:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but this package's kernels use vector instructions "
                "that exist only once compiled. Unset NUMBA_DISABLE_JIT."
            )
        arguments = _writable(arguments)
        if self.compiled.signatures:
            return self.compiled(*arguments)
        notice = _CompileNotice(self._announce and self.compiled)
        with event.install_listener("numba:compile", notice), _collector_paused():
            return self._first_call(arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> None:
        """Get past a cache file that is damaged, or that cannot be written."""
        with suppress(*_CACHE_ERRORS):
            return self.compiled(*arguments)
        with suppress(*_CACHE_ERRORS):
            if not self.compiled.signatures:
                self.compiled.recompile()  # this starts the cache afresh
            return self.compiled(*arguments)
        self.compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(self._function)
        return self.compiled(*arguments)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Spare the compiler, which makes millions of objects, the garbage collector's searches."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def _writable(value: Any) -> Any:
    """Copy any read-only array, for which numba would compile the whole kernel a second time."""
    if isinstance(value, np.ndarray):
        return value if value.flags.writeable else np.array(value)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_writable, value))
    return value


def kernel(function: Compiled) -> Kernel:
    """Compile a small function that Python calls."""
    return Kernel(function, announce=False)


def large_kernel(function: Compiled) -> Kernel:
    """Compile a function that Python calls, and that takes seconds to compile."""
    return Kernel(function, announce=True)


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return numba.njit(**_OPTIONS, **_INTERNAL)(function)


def inlined(function: Compiled) -> Compiled:
    """Compile a helper into its callers, for use in inner loops."""
    return numba.njit(forceinline=True, **_OPTIONS, **_INTERNAL)(function)
