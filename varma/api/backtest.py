"""Out-of-sample forecast comparisons."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, ModelError
from varma._types import Array, Mask
from varma.analysis import accuracy, runner
from varma.api.fitting import fit
from varma.data import dates
from varma.data.sample import Sample, as_sample
from varma.results.backtest import Backtest
from varma.results.result import Result

Estimator = Callable[[pd.DataFrame], Result]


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
    outcomes = runner.run(
        _Forecaster(sample, named, steps, window), windows, "Backtest", n_jobs, progress
    )
    if not outcomes.results:
        raise ModelError(f"Every window failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("windows")
    failures = [
        (windows[i][0], sample.index[windows[i][1] - 1], why)
        for i, why in outcomes.failures.items()
    ]
    return Backtest(
        _scored(
            sample, [windows[i] for i in outcomes.results], list(outcomes.results.values()), alpha
        ),
        pd.DataFrame(failures, columns=["model", "origin", "reason"]),
        sample.index[np.array(stops) - 1],
        stride,
    )


@dataclass(frozen=True)
class _Forecaster:
    sample: Sample
    models: dict[Hashable, Estimator]
    steps: int
    window: int | None

    def __call__(self, task: tuple[Any, int]) -> tuple[Array, Array, Mask]:
        """The centres and spreads of normal forecasts, and which series they give in logs."""
        name, stop = task
        sample = self.sample
        rows = slice(0 if self.window is None else stop - self.window, stop)
        if name not in self.models:
            centre, spread = accuracy.BENCHMARKS[name](sample.values[rows], self.steps)
            return centre, spread, np.zeros(len(sample.names), dtype=bool)
        fitted = self.models[name](sample.frame(sample.values[rows], sample.index[rows]))
        forecast = fitted.forecast(self.steps, levels=True)
        # A model of only some of the series leaves the others unforecast.
        known = {series: i for i, series in enumerate(forecast._centre.names)}
        if not set(known) & set(sample.names):
            known = dict(zip(sample.names, known.values(), strict=True))
        columns = np.array([known.get(series, -1) for series in sample.names])
        centre = np.where(columns < 0, np.nan, forecast._centre.values[:, columns])
        return centre, forecast._spread[:, columns], forecast._logs[columns]


def _scored(
    sample: Sample,
    windows: list[tuple[Any, int]],
    forecasts: list[tuple[Array, Array, Mask]],
    alpha: float,
) -> pd.DataFrame:
    centre, spread, logs = (np.array(part) for part in zip(*forecasts, strict=True))
    task, step, series = np.indices(centre.shape).reshape(3, -1)
    stop = np.array([stop for _, stop in windows])[task]
    actual = np.vstack([sample.values, np.full(centre.shape[1:], np.nan)])[stop + step, series]
    known = ~np.isnan(actual + centre.ravel())
    task, step, series, stop, actual = (part[known] for part in (task, step, series, stop, actual))
    centre = centre.ravel()[known]
    spread = spread.ravel()[known]
    logs = logs[task, series]
    with np.errstate(all="ignore"):
        modelled = np.where(logs, np.log(actual), actual)
        z = (modelled - centre) / spread
        width = ndtri(1 - alpha / 2) * spread
        score = -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(spread) - np.where(logs, modelled, 0)
        mean, lower, upper = (
            np.where(logs, np.exp(value), value)
            for value in (centre + logs * spread**2 / 2, centre - width, centre + width)
        )
    return pd.DataFrame(
        {
            "model": [windows[i][0] for i in task],
            "origin": sample.index[stop - 1],
            "horizon": step + 1,
            "date": sample.index[stop + step],
            "series": [sample.names[i] for i in series],
            "actual": actual,
            "mean": mean,
            "lower": lower,
            "upper": upper,
            "error": actual - mean,
            "log_score": np.nan_to_num(score, nan=-np.inf, neginf=-np.inf),
            "covered": (lower <= actual) & (actual <= upper),
        }
    )
