"""The function `backtest`, which compares the out-of-sample forecasts of several models."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    DataError,
    ModelError,
    warn,
)
from varma._immutable import inner
from varma._types import Indices, TableLike
from varma.analysis.forecast import accuracy
from varma.analysis.forecast.backtest import WindowForecaster, scored
from varma.data import dates
from varma.data.regressors import align_exog
from varma.data.sample import Sample, as_sample
from varma.estimation.applied import AppliedModel
from varma.fitting.fit_varma import fit
from varma.fitting.result import Result
from varma.results.studies.backtest import Backtest

Benchmark = Literal[accuracy.Benchmark, "minnesota"]
Estimator = Callable[..., Result[Any]]


@check.flags
def backtest(
    y: TableLike,
    models: Estimator | Mapping[Any, Estimator] = fit,
    *,
    start: Hashable,
    steps: int = 1,
    window: int | None = None,
    stride: int = 1,
    refit_every: int = 1,
    exog: TableLike | None = None,
    publication_lags: Mapping[Any, int] | None = None,
    benchmarks: Benchmark | Sequence[Benchmark] | None = tuple(accuracy.BENCHMARKS),
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Refit at one origin after another, forecast, and score the forecasts against y.

    A model sees only the data up to its origin. A window that fails is recorded, and its dates
    are left out of every model's scores.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    models
        A function from a DataFrame to a fit, or a dict of several by name. By default `fit`, which
        chooses a form at each origin. A fit with a `transform` forecasts in levels.
    start
        The first date to be forecast, or its position if the index has dates; -10 is the tenth
        date from the end.
    steps
        The horizons are 1..steps.
    window
        The length of a rolling window. By default the window expands.
    stride
        The number of periods from one origin to the next.
    refit_every
        The number of origins from one fit to the next. In between, the parameters are unchanged.
    exog
        Regressors. A function that takes a second argument gets them up to the origin, and its
        forecasts then take their future values as known. A regressor that is still zero, such as a
        dummy for a later date, is left out of the fit.
    publication_lags
        By series, how many of the last values at an origin are not yet known. Those are
        forecast too, at the horizons 0, -1, ...
    benchmarks
        Any of ``"random_walk"``, ``"ar"`` and ``"var"``; the last two choose their order by BIC.
        Also ``"minnesota"``, which is ``fit(y, prior="minnesota", noise="t-garch")``.
    alpha
        The probability outside each interval: 0.05 for 95%.
    n_jobs, progress
        As for `monte_carlo`.

    Returns
    -------
    Backtest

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
            f"start must lie after the first date of y and within it; {start!r} does not."
        )
    if window is not None and check.count("window", window, 2) > first:
        raise ArgumentError(
            f"window is {window}, but only {first} observations precede start. Start later."
        )
    steps = min(check.count("steps", steps, 0 if publication_lags else 1), rows - first)
    named: dict[Hashable, Estimator] = (
        dict(models) if isinstance(models, Mapping) else {"varma": models}
    )
    simple = [
        check.choice("A benchmark", name, get_args(Benchmark))
        for name in np.atleast_1d(() if benchmarks is None else benchmarks).tolist()
    ]
    if not all(map(callable, named.values())):
        raise ArgumentTypeError(
            "models must be functions that fit data, such as lambda y: varma.fit(y)."
        )
    if set(named) & set(simple) or not (named or simple):
        raise ArgumentError("There must be a model or a benchmark, and their names must differ.")

    if "minnesota" in simple:
        simple.remove("minnesota")
        named["minnesota"] = _minnesota_benchmark
    regressors = None
    if exog is not None:
        regressors = Sample(*align_exog(exog, sample, None, "the backtest"), sample.index)
    delays = _publication_lags(publication_lags, sample, first)
    fitters = {
        name: partial(_fit_window, model, _takes_exog(model)) for name, model in named.items()
    }
    if exog is not None and not any(map(_takes_exog, named.values())):
        raise ArgumentError(
            "exog needs a model that takes it, such as lambda y, x: varma.fit(y, exog=x)."
        )

    # An origin is given by its `stop`, the number of rows up to it. A block shares one fit.
    stops = list(range(first, rows + bool(delays.any()), check.count("stride", stride, 1)))
    every = check.count("refit_every", refit_every, 1)
    blocks = [(name, stops[i : i + every]) for name in named for i in range(0, len(stops), every)]
    blocks += [(name, [stop]) for name in simple for stop in stops]
    task = WindowForecaster(sample, regressors, dict(fitters), steps, window, delays, alpha)
    outcomes = parallel.run(task, blocks, "Backtest", n_jobs, progress)
    if not outcomes.results:
        raise ModelError(f"Every window failed. The commonest reason: {outcomes.reason()}")
    outcomes.report("windows")
    failures = [
        (blocks[i][0], sample.index[stop - 1], why)
        for i, why in outcomes.failures.items()
        for stop in blocks[i][1]
    ]
    windows, forecasts, unconverged = [], [], []
    for i, (scores, converged) in outcomes.results.items():
        name, block = blocks[i]
        windows += [(name, stop) for stop in block]
        forecasts += scores
        unconverged += [(name, sample.index[stop - 1]) for stop in block if not converged]
    if unconverged:
        warn(
            f"{len(unconverged)} of {len(windows)} windows have a fit that did not converge. They "
            "are scored as they are, and listed in the result's `unconverged`.",
            ConvergenceWarning,
        )
    return Backtest(
        scored(sample, windows, forecasts, delays),
        pd.DataFrame(failures, columns=["model", "origin", "reason"]),
        pd.DataFrame(unconverged, columns=["model", "origin"]),
        sample.index[np.array(stops) - 1],
        stride,
        () if regressors is None else regressors.names,
    )


def _minnesota_benchmark(y: pd.DataFrame) -> Result[Any]:
    return fit(y, prior="minnesota", noise="t-garch")


def _publication_lags(lags: Any, sample: Sample, first: int) -> Indices:
    """Check `publication_lags`, and return each series' lag. `first` rows precede `start`."""
    if lags is not None and not isinstance(lags, Mapping):
        raise ArgumentTypeError(f"publication_lags must be a dict of lags by series, not {lags!r}.")
    delays = np.zeros(len(sample.names), dtype=np.intp)
    for name, rows in (lags or {}).items():
        if check.count(f"The publication lag of {name!r}", rows) >= first:
            raise ArgumentError(
                f"At the first origin, nothing of {name!r} is published. Start later."
            )
        delays[check.position("series", name, sample.names)] = rows
    return delays


def _takes_exog(model: Estimator) -> str:
    """Return how a user's function takes regressors: by "keyword", by "position", or "" if not."""
    parameters = inspect.signature(model).parameters
    required = sum(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters.values()
    )
    return "keyword" if "exog" in parameters else "position" if required > 1 else ""


def _fit_window(
    model: Estimator, takes: str, y: pd.DataFrame, x: pd.DataFrame | None
) -> AppliedModel:
    """Fit a window with a user's function, and pass it the regressors x as `takes` says."""
    if x is None or not takes:
        result = model(y)
    else:
        result = model(y, exog=x) if takes == "keyword" else model(y, x)
    if not isinstance(result, Result):
        raise ArgumentTypeError(f"A model must return a fit, not {type(result).__name__}.")
    return inner(result)
