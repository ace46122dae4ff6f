"""The compiler settings that every kernel shares."""

import gc
import hashlib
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

_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
# With numba's version in the digest, no half-written cache can point to another version's code.
_DIGEST = hashlib.sha256(b"".join([*_SOURCES, numba.__version__.encode()])).hexdigest()[:8]

_NOT_CACHED = (
    "It cannot save the result, so this happens in every new process. To end that, set "
    "NUMBA_CACHE_DIR to a folder that has room and can be written."
)


def _tell(message: str) -> None:
    if someone_is_watching():
        print(message, file=sys.stderr)


class _CompileNotice(event.Listener):
    """Says, to a terminal or notebook, why a kernel's first call is slow."""

    def __init__(self, dispatcher: Any, cached: bool) -> None:
        self._dispatcher = dispatcher
        self._cached = cached

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._dispatcher:
            ending = "It saves the result for later runs." if self._cached else _NOT_CACHED
            _tell(f"sklearn-proxtrunc is compiling its numerical code. {ending}")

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
            self._prepare(cached=True)
        except (RuntimeError, OSError):  # no cache folder is writable
            self._prepare(cached=False)

    def _prepare(self, *, cached: bool) -> None:
        compile_lazily = numba.njit(cache=cached, pipeline_class=KernelCompiler, **_OPTIONS)
        self.compiled = compile_lazily(self._function)
        self._cached = cached

    def __call__(self, *arguments: Any) -> None:
        """Run the kernel."""
        if self.compiled is self._function:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but this package's kernels use vector instructions "
                "that exist only once compiled. Unset NUMBA_DISABLE_JIT."
            )
        arguments = _writable(arguments)
        n_compiled = len(self.compiled.overloads)
        try:
            self._run(arguments)
        except Exception:
            # A kernel raises nothing once it runs. So this came from compiling it for new types of
            # argument, and the cache may be to blame.
            if not self._cached:
                raise
            self._run_despite_cache(arguments, len(self.compiled.overloads) > n_compiled)

    def _run(self, arguments: tuple[Any, ...]) -> None:
        if self.compiled.overloads:
            self.compiled(*arguments)
            return
        notice = _CompileNotice(self.compiled if self._announce else None, self._cached)
        with event.install_listener("numba:compile", notice), _collector_paused():
            self.compiled(*arguments)

    def _run_despite_cache(self, arguments: tuple[Any, ...], was_compiled: bool) -> None:
        """Get past a cache file that cannot be written, or that cannot be loaded."""
        if was_compiled:  # so only the saving failed
            if self._announce:
                _tell(f"sklearn-proxtrunc has compiled its numerical code. {_NOT_CACHED}")
            self._run(arguments)
            return
        # A damaged file can fail to load in any way. A new dispatcher has nothing to compile
        # again, so `recompile` only empties the cache's index, and leaves other threads running.
        with suppress(Exception):
            self._prepare(cached=True)
            self.compiled.recompile()
            self._run(arguments)
            return
        if not self.compiled.overloads:
            self._prepare(cached=False)
        self._run(arguments)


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
    if isinstance(value, tuple) and _holds_read_only(value):
        return tuple.__new__(type(value), map(_writable, value))
    return value


def _holds_read_only(values: tuple[Any, ...]) -> bool:
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.writeable:
                return True
        elif isinstance(value, tuple) and _holds_read_only(value):
            return True
    return False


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
