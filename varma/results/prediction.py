"""Estimates of series with their uncertainty: forecasts, imputed values and states."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from varma import _checks as check
from varma._types import Array, Mask, Seed
from varma.analysis.joint import Joint
from varma.data.sample import Sample
from varma.models.immutable import Immutable
from varma.results import canvas
from varma.results.cube import Cube
from varma.results.summary import without_maths


class Prediction(Immutable):
    """Normal distributions for some series at some dates; log-normal for levels modelled in logs.

    ``numpy.asarray`` gives the mean.
    """

    _centre: Sample
    _spread: Array
    _logs: Mask
    _observed: Sample | None

    def __init__(
        self, centre: Sample, variance: Array, observed: Sample | None, logs: Mask | None = None
    ) -> None:
        logs = np.zeros(len(centre.names), dtype=bool) if logs is None else logs
        spread = np.sqrt(np.maximum(variance, 0))
        self._set(_centre=centre, _spread=spread, _logs=logs, _observed=observed)

    @property
    def mean(self) -> pd.DataFrame:
        """The expected values."""
        return self._natural(self._centre.values + np.where(self._logs, self._spread**2 / 2, 0))

    @property
    def median(self) -> pd.DataFrame:
        """The mean, except for levels modelled in logs, where it is the exponential of theirs."""
        return self._natural(self._centre.values)

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard deviations of the errors."""
        spread, logs = self._spread.copy(), self._logs
        spread[:, logs] = self.mean.to_numpy()[:, logs] * np.sqrt(np.expm1(spread[:, logs] ** 2))
        return self._centre.frame(spread)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that leave out `alpha`: ``["lower"]`` and ``["upper"]`` are like `mean`."""
        width = ndtri(1 - check.significance(alpha) / 2) * self._spread
        centre = self._centre.values
        limits = {"lower": self._natural(centre - width), "upper": self._natural(centre + width)}
        return pd.concat(limits, axis=1)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each date and series."""
        index, names = self._centre.index, self._centre.names
        limits = np.split(self.conf_int(alpha).to_numpy(), 2, axis=1)
        values = [self.mean.to_numpy(), self.stderr.to_numpy(), *limits]
        columns = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
        numbers = zip(("mean", "stderr", "lower", "upper"), map(np.ravel, values), strict=True)
        return pd.DataFrame(columns | dict(numbers))

    def plot(
        self,
        ax: Any = None,
        *,
        alphas: Sequence[float] = (0.05, 0.2, 0.5),
        history: int | None = None,
    ) -> canvas.Grid:
        """A fan chart for each series, with the data. Returns an array of the axes.

        Parameters
        ----------
        ax
            Axes to draw on, one for each series.
        alphas
            One band for each.
        history
            How many rows of data to show before the first date.
        """
        index, names = self._centre.index, self._centre.names
        axes = canvas.grid(ax, len(names), 1, (7.5, 2.0), sharex=True)[:, 0]
        x, mean = canvas.times(index), self.mean.to_numpy()
        fans = {
            a: np.split(self.conf_int(a).to_numpy(), 2, axis=1) for a in sorted(np.ravel(alphas))
        }
        past = self._shown_data(history)
        for i, panel in enumerate(axes):
            if past is not None:
                _draw_data(panel, past[0], past[1][:, i])
            for rank, (alpha, (lower, upper)) in enumerate(fans.items()):
                label = f"{100 * (1 - alpha):g}%"
                canvas.band(panel, x, lower[:, i], upper[:, i], 0.13 + 0.06 * rank, label)
            style = "o" if len(x) == 1 else "-"
            panel.plot(x, mean[:, i], style, color=canvas.MODEL, linewidth=1.4, label="mean")
            canvas.title(panel, names[i])
            canvas.time_axis(panel, x)
        canvas.legend(axes[0])
        return axes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return without_maths(self._table().to_html(max_rows=40))

    def _table(self) -> pd.DataFrame:
        return pd.concat({"mean": self.mean, "stderr": self.stderr}, axis=1)

    def _natural(self, values: Array) -> pd.DataFrame:
        values = values.copy()
        values[:, self._logs] = np.exp(values[:, self._logs])
        return self._centre.frame(values)

    def _shown_data(self, history: int | None) -> tuple[Any, Array] | None:
        if self._observed is None:
            return None
        x = canvas.times(self._observed.index)
        own = canvas.times(self._centre.index)
        if x.dtype.kind != own.dtype.kind and "M" in (x.dtype.kind, own.dtype.kind):
            x = np.arange(len(x))  # dates without a calendar continue as row numbers
        first = np.searchsorted(x, own[0])
        last = np.searchsorted(x, own[-1], side="right")
        if history is None:
            history = max(4 * len(own), 24) if first == len(x) else 0
        rows = slice(max(0, first - check.count("history", history)), last)
        return x[rows], self._observed.values[rows]


def _draw_data(panel: Any, x: Any, values: Array) -> None:
    """A line, with dots where a value has no neighbour to join."""
    seen = np.pad(~np.isnan(values), 1)
    alone = np.flatnonzero(seen[1:-1] & ~seen[:-2] & ~seen[2:]).tolist()
    marker = "." if alone else ""
    panel.plot(
        x, values, marker=marker, markevery=alone, color=canvas.DATA, linewidth=0.9, label="data"
    )


class Forecast(Prediction):
    """The distribution of the rows after the sample. All of `Prediction`, and joint draws."""

    _joint: Callable[[], Joint]
    #: The covariance of each step's errors, (steps, m, m); of the logs where those are modelled.
    cov: Array

    def __init__(
        self,
        centre: Sample,
        cov: Array,
        observed: Sample,
        logs: Mask | None,
        joint: Callable[[], Joint],
    ) -> None:
        super().__init__(centre, np.einsum("tii->ti", cov), observed, logs)
        self._set(cov=cov, _joint=joint)

    def simulate(self, paths: int, rng: Seed = None) -> "Paths":
        """Draw whole future paths, with the errors' covariance across series and horizons."""
        draws = self._joint().draw(check.count("paths", paths, 1), check.generator(rng))
        draws[..., self._logs] = np.exp(draws[..., self._logs])
        axes = {
            "path": pd.RangeIndex(paths),
            "date": self._centre.index,
            "series": self._centre.names,
        }
        return Paths(draws, axes, "value")


class Paths(Cube):
    """Simulated futures, ``[path, date, series]``."""

    def plot(self, ax: Any = None, *, most: int = 100) -> canvas.Grid:
        """The first `most` paths of each series, and the median of all. Returns the axes."""
        _, index, names = self._axes.values()
        axes = canvas.grid(ax, len(names), 1, (7.5, 2.0), sharex=True)[:, 0]
        x = canvas.times(index)
        for panel, name, paths in zip(axes, names, self.values.T, strict=True):
            panel.plot(x, paths[:, :most], color=canvas.MODEL, alpha=0.12, linewidth=0.7)
            panel.plot(x, np.median(paths, axis=1), color=canvas.DATA)
            canvas.title(panel, name)
            canvas.time_axis(panel, x)
        return axes
