"""A progress bar for long computations."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from varma._errors import is_quiet

# A computation that ends sooner than this shows no progress bar.
_PATIENCE_SECONDS = 2.0
_TICK_SECONDS = 0.5
_wanted = ContextVar("wanted", default=True)


class Progress:
    """A bar on a terminal or in a notebook, which appears once the work has proved long.

    A thread of its own shows it and keeps its clock going during steps that report nothing.
    """

    def __init__(self, label: str, total: int | None, unit: str, wanted: bool) -> None:
        self._options = {"desc": label, "total": total, "unit": unit, "leave": False}
        watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        self._due = time.monotonic() + _PATIENCE_SECONDS
        self._done = 0
        self._bar: Any = None
        self._ticker: threading.Thread | None = None
        if wanted and watched:
            self._lock, self._closed = threading.Lock(), threading.Event()
            self._ticker = threading.Thread(target=self._tick, name="varma-progress", daemon=True)
            self._ticker.start()

    def advance(self, done: int, remark: str = "") -> None:
        """Count `done` more units."""
        if self._ticker is None:
            return
        with self._lock:
            self._done += done
            if self._bar is not None:
                if remark:
                    self._bar.set_postfix_str(remark, refresh=False)
                self._bar.update(done)
            elif time.monotonic() > self._due:
                from tqdm import tqdm

                self._bar = tqdm(initial=self._done, miniters=0, **self._options)

    def close(self) -> None:
        """Remove the bar."""
        if self._ticker is not None:
            self._closed.set()
            self._ticker.join()
        if self._bar is not None:
            self._bar.close()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            self.advance(0)


@contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Progress]:
    """A `Progress` that is closed on the way out."""
    bar = Progress(label, total, unit, _wanted.get() and not is_quiet.get())
    try:
        yield bar
    finally:
        bar.close()


@contextmanager
def bars(wanted: bool) -> Iterator[None]:
    """Apply a user's `progress=` to all the work inside."""
    token = _wanted.set(bool(wanted))
    try:
        yield
    finally:
        _wanted.reset(token)
