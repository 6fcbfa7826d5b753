"""The progress bar during steps that report nothing."""

import io
import sys
import threading

import varma
from varma.estimation.likelihood import ml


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
    terminal, approximate, seen = Terminal(), ml.approximate, []

    def slow(problem):
        seen.append(terminal.has_bar.wait(10))
        return approximate(problem)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(ml, "approximate", slow)
    varma.fit(y, order=(1, 0))
    assert seen[0]
    assert "varma-progress" not in [thread.name for thread in threading.enumerate()]
