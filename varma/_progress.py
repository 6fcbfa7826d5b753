"""A progress bar for long computations."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from html import escape
from typing import Any

from varma._errors import is_quiet

# A computation that ends sooner than this shows no progress bar.
_PATIENCE_SECONDS = 2.0
_TICK_SECONDS = 0.5
_NOTHING = {"text/plain": "", "text/html": ""}
_wanted = ContextVar("wanted", default=True)


class Progress:
    """A bar on a terminal or in a notebook, which appears once the work has proved long.

    A thread of its own shows it and keeps its clock going during steps that report nothing.
    """

    def __init__(self, label: str, total: int | None, unit: str, wanted: bool) -> None:
        self._options = label, total, unit
        self._kind = _kind_of_bar() if wanted else None
        self._due = time.monotonic() + _PATIENCE_SECONDS
        self._done, self._remark = 0, ""
        self._bar: _TerminalBar | _NotebookBar | None = None
        if self._kind is not None:
            self._lock, self._closed = threading.Lock(), threading.Event()
            # A kernel finds the cell to which output belongs in the caller's context.
            self._ticker = threading.Thread(
                target=copy_context().run, args=(self._tick,), name="varma-progress", daemon=True
            )
            self._ticker.start()

    def advance(self, done: int, remark: str = "") -> None:
        """Count `done` more units."""
        if self._kind is None:
            return
        with self._lock:
            self._done += done
            self._remark = remark or self._remark
            may_draw = self._kind.follows_every_step or threading.current_thread() is self._ticker
            if may_draw and time.monotonic() > self._due:
                if self._bar is None:
                    self._bar = self._kind(*self._options, self._done)
                self._bar.show(self._done, self._remark)

    def close(self) -> None:
        """Remove the bar."""
        if self._kind is not None:
            self._closed.set()
            self._ticker.join()
        if self._bar is not None:
            self._bar.close()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            self.advance(0)


class _TerminalBar:
    """A line on stderr."""

    follows_every_step = True

    def __init__(self, label: str, total: int | None, unit: str, done: int) -> None:
        from tqdm import tqdm

        self._line = tqdm(desc=label, total=total, unit=unit, initial=done, miniters=0, leave=False)

    def show(self, done: int, remark: str) -> None:
        self._line.set_postfix_str(remark, refresh=False)
        self._line.update(done - self._line.n)

    def close(self) -> None:
        self._line.close()


class _NotebookBar:
    """An output of the cell, emptied at the end: a widget with ipywidgets, and else plain HTML.

    tqdm's own widget would stay in the saved notebook, and in red if the work ends early.
    """

    # Each drawing is a message, which must come from a thread that knows the cell.
    follows_every_step = False

    def __init__(self, label: str, total: int | None, unit: str, done: int) -> None:
        from IPython.display import display

        self._label, self._total, self._unit = label, total, unit
        self._first, self._began = done, time.monotonic()
        try:
            import ipywidgets
        except ImportError:
            self._widget: Any = None
            self._output = display(_NOTHING, raw=True, display_id=True)
        else:
            self._widget = ipywidgets.HTML()
            self._output = display(self._widget, display_id=True)

    def show(self, done: int, remark: str) -> None:
        from tqdm import tqdm

        text = tqdm.format_meter(
            done,
            self._total,
            time.monotonic() - self._began,
            ncols=0,  # the figures without a bar
            prefix=self._label,
            unit=self._unit,
            postfix=remark,
            initial=self._first,
        )
        share = f' value="{done}" max="{self._total}"' if self._total else ""
        html = f"<progress{share}></progress> {escape(text)}"
        if self._widget is None:
            self._output.update({"text/plain": text, "text/html": html}, raw=True)
        else:
            self._widget.value = html

    def close(self) -> None:
        self._output.update(_NOTHING, raw=True)
        if self._widget is not None:
            for part in (self._widget.layout, self._widget.style, self._widget):
                part.close()


def _kind_of_bar() -> type[_TerminalBar | _NotebookBar] | None:
    """The bar that suits where Python runs; None if nobody is watching."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        # Spyder's console has a kernel, but is no notebook: it rewrites lines, and not outputs.
        return _TerminalBar if "spyder_kernels" in sys.modules else _NotebookBar
    return _TerminalBar if getattr(sys.stderr, "isatty", bool)() else None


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
