"""Whole calls against those of the first release, which runs in its own environment."""

import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from benchmarks.timing import duration, geometric_mean, header, ratio, row

FIRST_RELEASE = Path(__file__).parents[1] / ".venv-release" / "bin" / "python"


def _time(worker: subprocess.Popen, number: int) -> float:
    print(number, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def whole_calls(fred_md: Path) -> None:
    """The two take turns."""
    script = Path(__file__).with_name("calls.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-I", script, fred_md], **pipes) as now,
        subprocess.Popen([FIRST_RELEASE, "-I", script, fred_md], **pipes) as then,
    ):
        names, _ = (worker.stdout.readline().strip().split("\t") for worker in (now, then))
        times = defaultdict(list)
        for number, name in enumerate(names):
            turns = [(_time(now, number), _time(then, number))]
            while len(turns) < 7 and len(turns) * turns[0][1] < 5:
                turns.append((_time(now, number), _time(then, number)))
            times[name].append(tuple(map(min, zip(*turns, strict=True))))
    header("Whole calls", "Call", "time", "x the first release")
    for name, pairs in times.items():
        ours, theirs = map(geometric_mean, zip(*pairs, strict=True))
        row(name, duration(ours), ratio(theirs / ours))
