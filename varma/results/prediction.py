"""Estimates of series with their uncertainty: forecasts, imputed values and states."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._types import Array, Seed
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.predictive import Predictive
from varma.data.sample import Sample
from varma.models.immutable import Facade
from varma.results.labelled import LabelledArray
from varma.results.plots import panels
from varma.results.summary.render import without_maths


class Prediction(Facade[Predictive]):
    """Distributions for some series at some dates.

    With t shocks, one step ahead is t, and later intervals are quantiles of simulated paths.

    For a level that is modelled in logs, that is the law of its log. `mean` and `stderr` are then
    those of a log-normal law, also under t shocks, whose exponential has no moments.
    ``numpy.asarray`` gives the mean.
    """

    _labels: Sample
    _observed: Sample | None

    def __init__(
        self, law: Predictive, names: Sequence[Hashable], index: pd.Index, observed: Sample | None
    ) -> None:
        self._set(_inner=law, _labels=Sample(law.centre, tuple(names), index), _observed=observed)

    @property
    def mean(self) -> pd.DataFrame:
        """The expected values."""
        return self._labels.frame(self._inner.mean)

    @property
    def median(self) -> pd.DataFrame:
        """The mean, except for levels modelled in logs, where it is the exponential of theirs."""
        return self._labels.frame(self._inner.natural(self._inner.centre))

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard deviations of the errors."""
        return self._labels.frame(self._inner.stderr)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            ``["lower"]`` and ``["upper"]`` are each like `mean`.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(2).conf_int(0.1)["upper"]["unemp"].round(1).tolist()
        [10.1, 10.3]
        """
        limits = map(self._labels.frame, self._inner.interval(check.significance(alpha)))
        return pd.concat(limits, axis=1, keys=["lower", "upper"])

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a long table.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            One row for each date and series.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.forecast(4).to_frame())
        ['date', 'series', 'mean', 'stderr', 'lower', 'upper']
        """
        index, names = self._labels.index, self._labels.names
        law = self._inner
        values = [law.mean, law.stderr, *law.interval(check.significance(alpha))]
        columns = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
        numbers = zip(("mean", "stderr", "lower", "upper"), map(np.ravel, values), strict=True)
        return pd.DataFrame(columns | dict(numbers))

    def plot(
        self,
        ax: Any = None,
        *,
        alphas: Sequence[float] = (0.05, 0.2, 0.5),
        history: int | None = None,
    ) -> panels.Grid:
        """A fan chart for each series, with the data.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        alphas
            The probability outside each band.
        history
            How many observations to show before the first date.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).plot(alphas=(0.1, 0.32), history=20).shape
        (2,)
        """
        index, names = self._labels.index, self._labels.names
        axes = panels.each(ax, len(names))
        x, mean = panels.times(index), self.mean.to_numpy()
        fans = {a: self._inner.interval(check.significance(a)) for a in sorted(np.ravel(alphas))}
        past = self._shown_data(history)
        for i, panel in enumerate(axes):
            if past is not None:
                _draw_data(panel, past[0], past[1][:, i])
            # A fan opens from the last observation, if that comes before it.
            when, last = x[:0], mean[:0, i]
            if past is not None and len(x) > 1 and len(past[0]) and past[0][-1] < x[0]:
                when, last = past[0][-1:], past[1][-1:, i]
            for rank, (alpha, limits) in enumerate(fans.items()):
                lower, upper = (np.append(last, limit[:, i]) for limit in limits)
                label = f"{100 * (1 - alpha):g}%"
                panels.band(panel, np.append(when, x), lower, upper, 0.13 + 0.06 * rank, label)
            style = "o" if len(x) == 1 else "-"
            panel.plot(x, mean[:, i], style, color=panels.MODEL, linewidth=1.4, label="mean")
            panels.title(panel, names[i])
            panels.time_axis(panel, x)
        panels.legend(axes, ax is None)
        return axes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return without_maths(self._table().to_html(max_rows=40))

    def _table(self) -> pd.DataFrame:
        return pd.concat({"mean": self.mean, "stderr": self.stderr}, axis=1)

    def _shown_data(self, history: int | None) -> tuple[Any, Array] | None:
        if self._observed is None:
            return None
        x = panels.times(self._observed.index)
        own = panels.times(self._labels.index)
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
        x, values, marker=marker, markevery=alone, color=panels.DATA, linewidth=0.9, label="data"
    )


class Forecast(Prediction):
    """The distribution of the periods after the sample. All of `Prediction`, and joint draws."""

    _joint: Callable[[], Joint]
    #: The covariance of each step's errors, (steps, m, m); of the logs where those are modelled.
    cov: Array

    def __init__(
        self,
        law: Predictive,
        index: pd.Index,
        observed: Sample,
        cov: Array,
        joint: Callable[[], Joint],
    ) -> None:
        super().__init__(law, observed.names, index, observed)
        self._set(cov=cov, _joint=joint)

    def simulate(self, paths: int, rng: Seed = None) -> "Paths":
        """Draw whole future paths, with the errors' covariance across series and horizons.

        Parameters
        ----------
        paths
            How many.
        rng
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        Paths

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).shape
        (100, 8, 2)
        """
        draws = self._joint().draw(check.count("paths", paths, 1), check.generator(rng))
        axes = {"path": range(paths), "date": self._labels.index, "series": self._labels.names}
        return Paths(self._inner.natural(draws), axes, "value")


class Paths(LabelledArray):
    """Simulated futures, ``[path, date, series]``."""

    def plot(self, ax: Any = None, *, most: int = 100) -> panels.Grid:
        """Some paths of each series, and the median of all.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        most
            How many paths to draw.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).plot(most=20).shape
        (2,)
        """
        _, index, names = self._axes.values()
        axes = panels.each(ax, len(names))
        x = panels.times(index)
        for panel, name, paths in zip(axes, names, self.values.T, strict=True):
            panel.plot(x, paths[:, :most], color=panels.MODEL, alpha=0.12, linewidth=0.7)
            panel.plot(x, np.median(paths, axis=1), color=panels.DATA, label="median of all paths")
            panels.title(panel, name)
            panels.time_axis(panel, x)
        panels.legend(axes, ax is None)
        return axes
