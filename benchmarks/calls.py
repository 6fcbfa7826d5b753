"""Whole calls that every release can run. Reads a call's number, and prints its best time."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import varma


def with_gaps(y: pd.DataFrame) -> pd.DataFrame:
    """A ragged end, and ten holes."""
    values, rng = y.to_numpy(copy=True), np.random.default_rng(0)
    values[-2:, 0] = values[-1, 1] = np.nan
    values[rng.integers(len(y) - 5, size=10), rng.integers(y.shape[1], size=10)] = np.nan
    return pd.DataFrame(values, y.index, y.columns)


def calls(fred_md: str) -> Iterator[tuple[str, Callable[[], object]]]:
    """Those of one name count by their geometric mean."""
    data = varma.read_fred(fred_md).loc["1960":"2019"].dropna(axis=1)
    y = data[["INDPRO", "CPIAUCSL", "FEDFUNDS"]]
    fit, earlier, last = varma.fit(y, order=(1, 1)), varma.fit(y[:-1], order=(1, 1)), y[-1:]
    simulated = varma.Template.echelon((2, 1, 1)).random(0).simulate(500, rng=0)
    yield "the default fit", partial(varma.fit, y, order=(1, 1))
    yield "the same with a ragged end and ten holes", partial(varma.fit, with_gaps(y), order=(1, 1))
    iterated = partial(varma.hrk, simulated, kronecker=(2, 1, 1), maxiter=10, tol=1e-12)
    yield "`hrk`, 10 iterations, 500 rows", iterated
    yield "`append` of a row, and a forecast", lambda: earlier.append(last).forecast(12)
    yield "1,000 bootstrap refits", partial(fit.irf, 24, bands="bootstrap", rng=0, draws=1000)
    for series, systems in ((3, 8), (8, 4)):
        for seed in range(systems):
            drawn = data.sample(series, axis=1, random_state=seed)
            yield f"`fit(y)`, {systems} random systems of {series}", partial(varma.fit, drawn)


def best_time(call: Callable[[], object]) -> float:
    """Of as many runs as fit into a fifth of a second."""
    times: list[float] = []
    while sum(times) < 0.2:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        names, functions = zip(*calls(sys.argv[1]), strict=True)
        print(*names, sep="\t", flush=True)
        for line in sys.stdin:
            print(best_time(functions[int(line)]), flush=True)
