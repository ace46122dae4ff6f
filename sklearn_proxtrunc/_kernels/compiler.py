"""The compiler settings that every kernel shares.

numba optimises each function and turns it into machine code, and does so again inside every caller.
So the wait at the first fit grows with each layer of helpers, and `pasted` exists to save layers.
"""

import gc
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted, register_jitable

Compiled = Callable[..., Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
# With numba's version in the digest, no half-written cache can point to another version's code.
_DIGEST = hashlib.sha256(b"".join([*_SOURCES, numba.__version__.encode()])).hexdigest()[:8]

_CACHED = "It saves the result for later runs."
_NOT_CACHED = (
    "It cannot save the result, so this happens in every new process. To end that, set "
    "NUMBA_CACHE_DIR to a folder that can be written."
)


class _CompileNotice(event.Listener):
    """Says, to a terminal, why a kernel's first call is slow."""

    def __init__(self, dispatcher: Any, ending: str) -> None:
        self._dispatcher = dispatcher
        self._ending = ending

    def on_start(self, compilation: Any) -> None:
        at_terminal = getattr(sys.stderr, "isatty", bool)()  # stderr may be None, or a logger
        if at_terminal and compilation.data["dispatcher"] is self._dispatcher:
            message = f"sklearn-proxtrunc is compiling its numerical code. {self._ending}"
            print(message, file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


class Kernel:
    """A function that Python calls, compiled at its first call and cached on disk if possible.

    The arrays that it writes to must be C-ordered. Those that it only reads may have any layout.
    """

    def __init__(self, function: Compiled, announce: bool) -> None:
        # numba watches only the function's own file. With the digest in its name, a
        # change to a helper in another file cannot leave stale code in the cache.
        function.__qualname__ += f"_{_DIGEST}"
        try:
            self.compiled = numba.njit(cache=True, **_OPTIONS)(function)
            ending = _CACHED
        except RuntimeError:  # none of numba's cache folders is writable
            self.compiled = numba.njit(**_OPTIONS)(function)
            ending = _NOT_CACHED
        self._notice = _CompileNotice(self.compiled if announce else None, ending)

    def __call__(self, *arguments: Any) -> None:
        """Run the kernel."""
        if not is_jitted(self.compiled):
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but this package's kernels use vector instructions "
                "that exist only once compiled. Unset NUMBA_DISABLE_JIT."
            )
        arguments = _plain(arguments)
        if self.compiled.signatures:
            self.compiled(*arguments)
            return
        with event.install_listener("numba:compile", self._notice), _collector_paused():
            self.compiled(*arguments)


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


def _plain(value: Any) -> Any:
    """Copy any array that is read-only or not C-ordered, so that one compiled kernel serves all."""
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else np.array(value, order="C")
    if isinstance(value, tuple) and not _all_plain(value):
        return tuple.__new__(type(value), map(_plain, value))
    return value


def _all_plain(values: tuple[Any, ...]) -> bool:
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.carray:
                return False
        elif isinstance(value, tuple) and not _all_plain(value):
            return False
    return True


def kernel(function: Compiled) -> Kernel:
    """Compile a small function that Python calls."""
    return Kernel(function, announce=False)


def large_kernel(function: Compiled) -> Kernel:
    """Compile a function that Python calls, and that takes seconds to compile."""
    return Kernel(function, announce=True)


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call, and so needs no wrapper for Python."""
    # An option that is left out is inherited from the caller.
    return register_jitable(forceinline=False, **_OPTIONS)(function)


def inlined(function: Compiled) -> Compiled:
    """Compile a helper into its callers, for use in inner loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def pasted(function: Compiled) -> Compiled:
    """Compile a helper only as part of its caller, which is quicker if it has few callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)
