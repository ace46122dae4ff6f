"""Signs of life during long work, and stopping that work on Ctrl-C."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.0  # work that ends sooner shows no bar
_REFRESH_SECONDS = 1.0

abandoned_jobs: set[str] = set()
worker = threading.local()  # its `job` names the job whose task this thread is running


def check_cancelled() -> None:
    """Stop a worker thread whose job was interrupted; signals reach only the main thread."""
    if getattr(worker, "job", None) in abandoned_jobs:
        raise KeyboardInterrupt


def someone_is_watching() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    in_notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", object)(), "kernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


class _Bar:
    """A bar that opens late, and that a thread keeps alive while one piece of work drags on."""

    def __init__(self, total: int, label: str) -> None:
        self._total = total
        self._label = label
        self._done = 0
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._bar: Any = None
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def _tick(self) -> None:
        while not self._closed.wait(_REFRESH_SECONDS):
            self.advance(0)

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            if self._bar is not None:
                if not self._bar.update(amount) and not amount:
                    self._bar.refresh()
            elif time.monotonic() - self._started >= _QUIET_SECONDS:
                from tqdm.auto import tqdm  # slow to import, as it probes for notebook widgets

                self._bar = tqdm(
                    total=self._total, initial=self._done, desc=self._label, leave=False
                )

    def close(self) -> None:
        self._closed.set()
        self._ticker.join()
        if self._bar is not None:
            self._bar.close()


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished work, and show a bar if the work takes long."""
    # A job's own bar covers its tasks, so they show none.
    shown = getattr(worker, "job", None) is None and someone_is_watching()
    bar = _Bar(total, label) if shown else None

    def advance(amount: int) -> None:
        check_cancelled()
        if bar is not None:
            bar.advance(amount)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
