"""The progress bar during steps that report nothing, and in a notebook."""

import io
import queue
import sys
import threading
from contextvars import ContextVar
from types import SimpleNamespace

import pytest

import varma
from varma._progress import progress
from varma.estimation.likelihood import maximise, starts


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_bar = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "varma.fit" in text:
            self.has_bar.set()
        return super().write(text)


def test_the_bar_appears_while_the_first_start_is_still_being_prepared(y, monkeypatch):
    terminal, approximate, seen = Terminal(), starts.approximate, []

    def slow(problem):
        seen.append(terminal.has_bar.wait(10))
        return approximate(problem)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(maximise, "approximate", slow)
    varma.fit(y, order=(1, 0))
    assert seen[0]
    assert "varma-progress" not in [thread.name for thread in threading.enumerate()]


class Notebook:
    """A kernel's one output, and the cell in which each change to it lands."""

    def __init__(self):
        self.cell = ContextVar("cell", default=None)
        self.cells, self.output, self.drawn = set(), None, queue.Queue()

    def display(self, output, raw=False, display_id=None):
        assert self.output is None
        self.update(output, raw)
        return self

    def update(self, output, raw=False):
        self.cells.add(self.cell.get())
        self.output = output
        if raw and output["text/html"]:
            self.drawn.put(output["text/html"])

    def html_with(self, text):
        while text not in (html := self.drawn.get(timeout=10)):
            pass
        return html


@pytest.fixture
def notebook(monkeypatch):
    found, shell = Notebook(), SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", found)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", -1)
    monkeypatch.setattr(varma._progress, "_TICK_SECONDS", 0.01)
    return found


@pytest.mark.parametrize("total", [10, None])
def test_a_notebook_gets_a_bar_in_the_calling_cell_and_keeps_nothing(notebook, capsys, total):
    notebook.cell.set("mine")
    with progress("Posterior", total, " draws") as bar:
        worker = threading.Thread(target=bar.advance, args=(3, "a < b"))
        worker.start()
        worker.join()
        html = notebook.html_with("a &lt; b")
    assert html.startswith('<progress value="3" max="10">' if total else "<progress>")
    assert "Posterior" in html
    assert notebook.cells == {"mine"}
    assert not any(notebook.output.values())
    assert capsys.readouterr() == ("", "")


def test_with_ipywidgets_the_bar_is_a_widget_that_is_closed_after_early_ends(notebook, monkeypatch):
    closed = []

    class Widget:
        value = property(fset=lambda self, html: notebook.drawn.put(html))
        layout = SimpleNamespace(close=lambda: closed.append("layout"))
        style = SimpleNamespace(close=lambda: closed.append("style"))

        def close(self):
            closed.append("widget")

    monkeypatch.setitem(sys.modules, "ipywidgets", SimpleNamespace(HTML=Widget))
    with progress("Posterior", 10, "") as bar:
        bar.advance(3)
        notebook.html_with("3/10")
        assert isinstance(notebook.output, Widget)
    assert sorted(closed) == ["layout", "style", "widget"]
    assert not any(notebook.output.values())


def test_short_work_leaves_no_output_in_a_notebook(notebook, monkeypatch):
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", 3600)
    with progress("Posterior", 10, "") as bar:
        bar.advance(10)
    assert notebook.output is None


def test_the_console_of_spyder_gets_a_line(notebook, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "spyder_kernels", SimpleNamespace())
    with progress("Posterior", 10, "") as bar:
        bar.advance(3)
    assert "Posterior" in capsys.readouterr().err
    assert notebook.output is None


def test_the_bar_stays_while_the_maximum_is_verified(y, monkeypatch):
    terminal, final_estimate, seen = Terminal(), maximise._final_estimate, []

    def slow(*arguments):
        terminal.has_bar.clear()
        seen.append(terminal.has_bar.wait(10))
        return final_estimate(*arguments)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(maximise, "_final_estimate", slow)
    varma.fit(y, order=(1, 0))
    assert seen == [True]
