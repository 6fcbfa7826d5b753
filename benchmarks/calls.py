"""Whole calls for which no peer has the like."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import duration, geometric_mean, header, ratio, row, seconds


def with_gaps(y: pd.DataFrame) -> pd.DataFrame:
    """A ragged end, and ten holes."""
    values, rng = y.to_numpy(copy=True), np.random.default_rng(0)
    values[-2:, 0] = values[-1, 1] = np.nan
    values[rng.integers(len(y) - 5, size=10), rng.integers(y.shape[1], size=10)] = np.nan
    return pd.DataFrame(values, y.index, y.columns)


def calls(fred_md: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Those of one name count by their geometric mean."""
    data = varma.read_fred(fred_md).loc["1960":"2019"].dropna(axis=1)
    y = data[["INDPRO", "CPIAUCSL", "FEDFUNDS"]]
    earlier, last = varma.fit(y[:-1], order=(1, 1)), y[-1:]
    simulated = varma.Template.echelon((2, 1, 1)).random(0).simulate(500, rng=0)
    yield "the default fit", partial(varma.fit, y, order=(1, 1))
    yield "the same with a ragged end and ten holes", partial(varma.fit, with_gaps(y), order=(1, 1))
    iterated = partial(varma.hrk, simulated, kronecker=(2, 1, 1), maxiter=10, tol=1e-12)
    yield "`hrk`, 10 iterations, 500 rows", iterated
    yield "`append` of a row, and a forecast", lambda: earlier.append(last).forecast(12)
    for series, systems in ((3, 8), (8, 4)):
        for seed in range(systems):
            drawn = data.sample(series, axis=1, random_state=seed)
            yield f"`fit(y)`, {systems} random systems of {series}", partial(varma.fit, drawn)


def whole_calls(fred_md: Path) -> None:
    """Each against the first, the default fit."""
    times = defaultdict(list)
    for name, call in calls(fred_md):
        times[name] += seconds(call)
    header("Whole calls", "Call", "time", "over the default fit's")
    for name, taken in times.items():
        mean = geometric_mean(taken)
        row(name, duration(mean), ratio(mean / times["the default fit"][0]))
