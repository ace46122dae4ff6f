"""Signs of life during long work, and stopping that work on Ctrl-C."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tqdm import tqdm

_QUIET_SECONDS = 1.0  # work that ends sooner shows no bar


@dataclass
class Run:
    """What a set of tasks shares with the thread that waits for them."""

    cancelled: bool = False
    threads: set[int] = field(default_factory=set)


current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)  # inside a task


def check_cancelled() -> None:
    """Stop a worker thread whose run was interrupted; signals reach only the main thread."""
    run = current_run.get()
    if run is not None and run.cancelled:
        raise KeyboardInterrupt


def someone_is_watching() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    in_notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", object)(), "kernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished work, and show a bar if the work takes long."""
    # A run's own bar covers its tasks, so they show none.
    if current_run.get() is not None or not someone_is_watching():
        yield lambda amount: check_cancelled()
        return
    # Nested bars share one line, as a notebook cannot move its cursor up.
    with tqdm(total=total, desc=label, delay=_QUIET_SECONDS, leave=False, position=0) as bar:
        yield bar.update
