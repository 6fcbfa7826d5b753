"""Measures of time and memory, and the tables that the benchmarks print."""

import argparse
import platform
import time
import tracemalloc
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varma._kernels import loops

Tables = Sequence[Callable[..., None]]


def seconds(*functions: Callable[[], object], budget: float = 0.6) -> list[float]:
    """The best time of each function. They take turns, so that all meet the same machine."""
    best, counts = [], []
    for function in functions:
        best.append(_batch(function, 1))
        counts.append(max(1, min(2000, int(0.01 / best[-1]))))
    for round_ in range(40):
        for i, function in enumerate(functions):
            if (round_ + 1) * counts[i] * best[i] < budget or (round_ < 1 and best[i] < 2):
                best[i] = min(best[i], _batch(function, counts[i]))
    return best


def _batch(function: Callable[[], object], count: int) -> float:
    start = time.perf_counter()
    for _ in range(count):
        function()
    return (time.perf_counter() - start) / count


def duration(value: float) -> str:
    """In the unit that suits."""
    unit, factor = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("us", 1e6)
    return f"{value * factor:.3g} {unit}"


def ratio(value: float) -> str:
    """Three digits."""
    return f"{float(f'{value:.3g}'):,g}"


def geometric_mean(values: Sequence[float]) -> float:
    """Of ratios."""
    return float(np.exp(np.mean(np.log(values))))


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    """Begin a Markdown table."""
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def machine(*packages: str) -> str:
    """The processor and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    versions = ", ".join(
        f"{package} {version(package)}" for package in ("numpy", "scipy", *packages)
    )
    return f"{name}, {loops.chosen} loops; Python {platform.python_version()}, {versions}"


def peak_bytes(function: Callable[[], object]) -> int:
    """As tracemalloc sees them, which includes NumPy's and the kernels'."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(
    name: str,
    purpose: str,
    alone: Tables,
    on_months: Tables,
    on_both: Tables,
    peers: Sequence[str] = (),
    on_vintages: Tables = (),
) -> None:
    """Print the tables that take no file, FRED-MD, both FRED files, and a folder of vintages."""
    parser = argparse.ArgumentParser(prog=name, description=purpose)
    parser.add_argument("fred", nargs="*", type=Path, help="a FRED-MD and then a FRED-QD file")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these functions")
    if on_vintages:
        parser.add_argument("--vintages", type=Path, help="the folder of the real-time files")
    options = parser.parse_args()
    print(machine(*peers))
    for files, tables in enumerate((alone, on_months, on_both)):
        for table in tables:
            if table.__name__ not in (options.only or [table.__name__]):
                continue
            if files <= len(options.fred):
                table(*(path.absolute() for path in options.fred[:files]))
            else:
                print(f"\n{table.__name__} needs the data: give make FRED_MD=... FRED_QD=...")
    for table in on_vintages:
        if table.__name__ not in (options.only or [table.__name__]):
            continue
        if options.vintages:
            table(options.vintages.absolute())
        else:
            print(f'\n{table.__name__} needs the data: give make ARGS="--vintages FOLDER"')


class Job(NamedTuple):
    """A call that users wait for, and the peer's. `scaled(rows=, draws=)` is ours, times larger."""

    name: str
    ours: Callable[[], object]
    peer_name: str
    peer: Callable[[], object] | None
    scaled: Callable[..., Callable[[], object]]
    has_draws: bool = False
