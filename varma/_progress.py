"""A progress bar for long computations."""

import sys
import threading
import time
from contextlib import AbstractContextManager, closing
from contextvars import ContextVar, copy_context
from html import escape
from typing import Any

from varma._errors import is_quiet, switched

# The delay before a bar appears, and the time between redraws. Both are judgements: quick calls
# should print nothing, and slow calls should not look stuck.
_PATIENCE_SECONDS = 1.0
_TICK_SECONDS = 0.25
_EMPTY_OUTPUT = {"text/plain": "", "text/html": ""}
_bars_wanted = ContextVar("wanted", default=True)


class Progress:
    """A progress bar on a terminal or in a notebook, which appears only after a delay.

    It counts to `total` (None if unknown) in steps called `unit`, and is hidden unless `wanted`.
    A background thread draws the bar, so that its clock runs during steps that report nothing.
    """

    def __init__(self, label: str, total: int | None, unit: str, wanted: bool) -> None:
        self._options = label, total, unit
        self._kind = _kind_of_bar() if wanted else None
        self._due = time.monotonic() + _PATIENCE_SECONDS
        self._done, self._remark = 0, ""
        self._bar: _TerminalBar | _NotebookBar | None = None
        if self._kind is not None:
            self._lock, self._closed = threading.Lock(), threading.Event()
            # Jupyter finds the cell that owns an output through the caller's context variables.
            self._ticker = threading.Thread(
                target=copy_context().run, args=(self._tick,), name="varma-progress", daemon=True
            )
            self._ticker.start()

    def advance(self, done: int, remark: str = "") -> None:
        """Add `done` units of finished work, and show the remark beside the bar."""
        if self._kind is None:
            return
        with self._lock:
            self._done += done
            self._remark = remark or self._remark
            is_ticker = threading.current_thread() is self._ticker
            may_draw = is_ticker or self._kind.draws_from_any_thread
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
    """A progress bar as one line on stderr."""

    draws_from_any_thread = True

    def __init__(self, label: str, total: int | None, unit: str, done: int) -> None:
        from tqdm import tqdm

        self._line = tqdm(desc=label, total=total, unit=unit, initial=done, miniters=0, leave=False)

    def show(self, done: int, remark: str) -> None:
        self._line.set_postfix_str(remark, refresh=False)
        self._line.update(done - self._line.n)

    def close(self) -> None:
        self._line.close()


class _NotebookBar:
    """A progress bar in a cell's output: a widget if ipywidgets is installed, or else plain HTML.

    tqdm's own widget would stay in the saved notebook, and in red if the work ends early.
    """

    # Each drawing is a message, which must come from a thread that knows the cell.
    draws_from_any_thread = False

    def __init__(self, label: str, total: int | None, unit: str, done: int) -> None:
        from IPython.display import display

        self._label, self._total, self._unit = label, total, unit
        self._first, self._began = done, time.monotonic()
        try:
            import ipywidgets
        except ImportError:
            self._widget: Any = None
            self._output = display(_EMPTY_OUTPUT, raw=True, display_id=True)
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
        self._output.update(_EMPTY_OUTPUT, raw=True)
        if self._widget is not None:
            for part in (self._widget.layout, self._widget.style, self._widget):
                part.close()


def _kind_of_bar() -> type[_TerminalBar | _NotebookBar] | None:
    """Return the class of bar that suits where Python runs, or None if output is redirected."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        # Spyder's console has a kernel, but is no notebook: it rewrites lines, and not outputs.
        return _TerminalBar if "spyder_kernels" in sys.modules else _NotebookBar
    return _TerminalBar if getattr(sys.stderr, "isatty", bool)() else None


HIDDEN = Progress("", None, "", wanted=False)  # for work that is part of another bar's step


def progress(label: str, total: int | None, unit: str) -> AbstractContextManager[Progress]:
    """Return a context that yields a `Progress` bar, and closes it on exit."""
    return closing(Progress(label, total, unit, _bars_wanted.get() and not is_quiet.get()))


def bars(wanted: bool) -> AbstractContextManager[None]:
    """Return a context that turns progress bars on or off, as the user's `progress=` asks."""
    return switched(_bars_wanted, bool(wanted))
