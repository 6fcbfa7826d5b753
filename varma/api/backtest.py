"""Out-of-sample forecast comparisons."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, ModelError
from varma.analysis import runner
from varma.analysis.forecast import accuracy
from varma.analysis.forecast.backtest import Forecaster, Window, scored
from varma.analysis.forecast.predictive import Predictive
from varma.api.fitting import fit
from varma.data import dates
from varma.data.sample import as_sample
from varma.models.immutable import inner
from varma.results.result import Result
from varma.results.studies.backtest import Backtest

Estimator = Callable[[pd.DataFrame], Result[Any]]


@check.flags
def backtest(
    y: Any,
    models: Estimator | Mapping[Hashable, Estimator] = fit,
    *,
    start: Any,
    steps: int = 1,
    window: int | None = None,
    stride: int = 1,
    benchmarks: Sequence[str] | None = tuple(accuracy.BENCHMARKS),
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Refit at one origin after another, forecast, and score the forecasts against y.

    A model sees only the rows up to its origin. A window that fails is recorded and left out.

    Parameters
    ----------
    y
        ``(time, series)``.
    models
        A function from a DataFrame to a fit, or a dict of several by name. By default `fit`, which
        chooses an echelon form at each origin. A fit with a `transform` forecasts in levels.
    start
        The first date to be forecast, or its position if the index has dates; -10 is the tenth
        row from the end.
    steps
        The horizons are 1..steps.
    window
        The rows of a rolling window. By default the window expands.
    stride
        The rows from one origin to the next.
    benchmarks
        Any of ``"random_walk"``, ``"ar"`` and ``"var"``; the last two choose their order by BIC.
    alpha
        The share that the intervals leave out.
    n_jobs, progress
        As for `monte_carlo`.

    Examples
    --------
    >>> nile = varma.datasets.nile()
    >>> test = varma.backtest(nile, lambda y: varma.fit(y, order=(1, 1)), start=1961)
    >>> test.table["n"].tolist()
    [10, 10, 10, 10]
    """
    sample, alpha = as_sample(y), check.significance(alpha)
    first = dates.locate(sample.index, start)
    rows = len(sample.index)
    if not 0 < first < rows:
        raise DataError(
            f"start must lie after the first row of y and within it; {start!r} does not."
        )
    if window is not None and check.count("window", window, 2) > first:
        raise ArgumentError(
            f"window is {window}, but only {first} rows precede start. Start later."
        )
    steps = min(check.count("steps", steps, 1), rows - first)
    named: dict[Hashable, Estimator] = (
        dict(models) if isinstance(models, Mapping) else {"varma": models}
    )
    simple = [
        check.choice("A benchmark", name, accuracy.BENCHMARKS)
        for name in np.atleast_1d(() if benchmarks is None else benchmarks).tolist()
    ]
    if not all(map(callable, named.values())):
        raise ArgumentTypeError(
            "models must be functions that fit data, such as lambda y: varma.fit(y)."
        )
    if set(named) & set(simple) or not (named or simple):
        raise ArgumentError("There must be a model or a benchmark, and their names must differ.")

    stops = range(first, rows, check.count("stride", stride, 1))
    windows = [(name, stop) for name in (*named, *simple) for stop in stops]
    forecasters: dict[Hashable, Forecaster] = {
        name: partial(_forecast, model) for name, model in named.items()
    }
    outcomes = runner.run(
        Window(sample, forecasters, steps, window), windows, "Backtest", n_jobs, progress
    )
    if not outcomes.results:
        raise ModelError(f"Every window failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("windows")
    failures = [
        (windows[i][0], sample.index[windows[i][1] - 1], why)
        for i, why in outcomes.failures.items()
    ]
    return Backtest(
        scored(
            sample, [windows[i] for i in outcomes.results], list(outcomes.results.values()), alpha
        ),
        pd.DataFrame(failures, columns=["model", "origin", "reason"]),
        sample.index[np.array(stops) - 1],
        stride,
    )


def _forecast(model: Estimator, y: pd.DataFrame, steps: int) -> tuple[Predictive, list[Hashable]]:
    forecast = model(y).forecast(steps, levels=True)
    return inner(forecast), list(forecast.median)
