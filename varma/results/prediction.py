"""Estimates of series with their uncertainty: forecasts, imputed values and states."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array
from varma.analysis.forecast.outlook import Report
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.forecast.tabulated import Tabulated
from varma.data.sample import Sample
from varma.models.immutable import Immutable
from varma.results import gridded
from varma.results.labelled import as_index, noted, noted_html
from varma.results.plots import panels
from varma.results.plots.fans import draw as draw_fan

if TYPE_CHECKING:
    import xarray as xr


class Prediction(Immutable):
    """Distributions for some series at some dates.

    With t shocks, one step ahead is t, and later intervals are quantiles of simulated paths.

    For a level that is modelled in logs, that is the law of its log. `mean` and `stderr` are then
    those of a log-normal law, also under t shocks, whose exponential has no moments.
    ``numpy.asarray`` gives the mean.
    """

    _law: Predictive | Tabulated | Report
    _labels: Sample
    _observed: Sample | None
    _units: tuple[str, ...] = ()  # in words, unless they are the series' own
    _is_levels: bool
    _note = ""  # what a reader of its table or chart must know

    def __init__(
        self,
        law: Predictive | Tabulated | Report,
        names: Sequence[Hashable],
        index: pd.Index,
        observed: Sample | None,
        is_levels: bool = True,
    ) -> None:
        labels = Sample(np.zeros((len(index), 0)), tuple(names), index)
        self._set(_law=law, _labels=labels, _observed=observed, _is_levels=is_levels)

    @property
    def _inner(self) -> Predictive | Tabulated:
        """A report's law is computed on first use, so that a chain of them costs only its last."""
        return self._law.law if isinstance(self._law, Report) else self._law

    @property
    def mean(self) -> pd.DataFrame:
        """The expected values."""
        return self._labels.frame(self._inner.mean)

    @property
    def median(self) -> pd.DataFrame:
        """The middle values. They differ from the means where logs or growth rates skew the law."""
        return self._labels.frame(self._inner.median)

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

    def quantile(self, q: float | Sequence[float]) -> pd.DataFrame:
        """The values that leave a given probability below them.

        Parameters
        ----------
        q
            One probability, or a list.

        Returns
        -------
        DataFrame
            Like `mean`. For a list, ``[q]`` is like `mean` for each.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(2).quantile([0.05, 0.95])[0.95]["unemp"].round(1).tolist()
        [10.1, 10.3]
        """
        shares = check.floats("q", q, error=ArgumentError)
        if shares.ndim > 1 or not shares.size or not ((shares > 0) & (shares < 1)).all():
            raise ArgumentError(f"q must lie between 0 and 1 (0.5 gives the median), not {q!r}.")
        frames = [self._labels.frame(self._inner.quantile(one)) for one in shares.ravel().tolist()]
        return pd.concat(frames, axis=1, keys=shares.tolist()) if shares.ndim else frames[0]

    def probability(self, *, above: Any = None, below: Any = None) -> pd.DataFrame:
        """The chance that each value lies above a level, below one, or between two.

        Parameters
        ----------
        above, below
            A number, or a dict from the series to keep to their numbers.

        Returns
        -------
        DataFrame
            Dates by series. Each date counts on its own; for events across dates, use `simulate`.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(2).probability(above=10)["unemp"].round(1).tolist()
        [0.1, 0.2]
        """
        if above is None and below is None:
            raise ArgumentError("Give a level, as in probability(above=3) or probability(below=0).")
        names, law = self._labels.names, self._inner
        lower, upper = _levels("above", above, names), _levels("below", below, names)
        if (lower >= upper).any():
            raise ArgumentError("above must be less than below: the event lies between them.")
        inside = np.where(np.isnan(upper), 1, law.cdf(np.nextafter(np.nan_to_num(upper), -np.inf)))
        inside = inside - np.where(np.isnan(lower), 0, law.cdf(np.nan_to_num(lower)))
        return self._labels.frame(inside).loc[:, ~(np.isnan(lower) & np.isnan(upper))]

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

    def to_xarray(self, alpha: float = 0.05) -> "xr.Dataset":
        """The predictions with their labels, for xarray. It needs ``pip install xarray``.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        Dataset
            ``mean``, ``median``, ``stderr``, ``lower`` and ``upper``, by ``date`` and ``series``.
            ``attrs`` has the ``coverage``, and any ``caption`` and ``units``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> forecast = fit.forecast(2).to_xarray(alpha=0.1)
        >>> forecast["upper"].sel(series="unemp").values.round(1).tolist()
        [10.1, 10.3]
        """
        law, alpha = self._inner, check.significance(alpha)
        parts = {"mean": law.mean, "median": law.median, "stderr": law.stderr}
        parts["lower"], parts["upper"] = law.interval(alpha)
        return gridded.dataset(
            {"date": self._labels.index, "series": as_index(self._labels.names)},
            parts,
            caption=self._note,
            units=", ".join(self._units),
            coverage=round(1 - alpha, 12),
        )

    def plot(
        self,
        ax: Any = None,
        *,
        alphas: Sequence[float] = (0.05, 0.2, 0.5),
        history: int | None = None,
        series: Any = None,
        against: Any = None,
    ) -> panels.Grid:
        """A fan chart for each series, around its median and with the data.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        alphas
            The probability outside each band.
        history
            How many observations to show before the first date.
        series
            The names of those to show.
        against
            Another forecast in the same units, whose median is drawn too: a scenario's
            `baseline`, or last month's. A dict gives several, with their labels.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).plot(alphas=(0.1, 0.32), history=20).shape
        (2,)
        """
        names, law = self._labels.names, self._inner
        chosen = check.positions("series", series, names)
        others = self._compared(against)
        fans = {a: law.interval(check.significance(a)) for a in sorted(np.ravel(alphas))}
        axes, x, past = panels.each(ax, len(chosen)), self._times, self._shown_data(history)
        for i, panel in zip(chosen, axes, strict=True):
            draw_fan(
                panel,
                x,
                law.median[:, i],
                {alpha: (lower[:, i], upper[:, i]) for alpha, (lower, upper) in fans.items()},
                past and (past[0], past[1][:, i]),
                {
                    label: (
                        panels.times(one.median.index),
                        one.median.reindex(columns=[names[i]]).to_numpy()[:, 0],
                    )
                    for label, one in others.items()
                },
                is_known=not self._is_estimated(i),
            )
            remark = ["history estimated"] if self._is_estimated(i) else []
            panels.title(panel, ", ".join((str(names[i]), *self._units, *remark)))
        panels.legend(axes, ax is None)
        if ax is None and self._note:
            panels.note(axes, self._note)
        return axes

    @property
    def _times(self) -> Any:
        return panels.times(self._labels.index)

    def _compared(self, against: Any) -> dict[str, "Prediction"]:
        if against is None:
            return {}
        others = against if isinstance(against, Mapping) else {None: against}
        for one in others.values():
            if not isinstance(one, Prediction):
                raise ArgumentTypeError(
                    f"against must be a forecast, or a dict of them, not {type(one).__name__}."
                )
            self._require_comparable(one)
        return {str(label or self._label_of(one)): one for label, one in others.items()}

    def _require_comparable(self, other: "Prediction") -> None:
        units, is_levels, times = other._units, other._is_levels, other._times  # noqa: SLF001
        if (units, is_levels) != (self._units, self._is_levels):
            raise ArgumentError(
                "against is in other units. Give both the same levels=, growth and average."
            )
        if times.dtype.kind != self._times.dtype.kind:
            raise ArgumentError("against has another kind of dates. Index both data alike.")

    def _label_of(self, other: Any) -> str:
        return "previous"

    def _history(self) -> Sample | None:
        return self._observed

    def _is_estimated(self, series: int) -> bool:
        """Whether its history is, as that of an aggregate in a report."""
        return isinstance(self._law, Report) and series in np.flatnonzero(self._law.outlook.latent)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def __repr__(self) -> str:
        return noted(repr(self._table()), self._note)

    def _repr_html_(self) -> str:
        return noted_html(self._table(), self._note)

    def _table(self) -> pd.DataFrame:
        return pd.concat({"mean": self.mean, "stderr": self.stderr}, axis=1)

    def _shown_data(self, history: int | None) -> tuple[Any, Array] | None:
        if (observed := self._history()) is None:
            return None
        x, own = panels.times(observed.index), self._times
        if x.dtype.kind != own.dtype.kind and "M" in (x.dtype.kind, own.dtype.kind):
            x = np.arange(len(x))  # dates without a calendar continue as row numbers
        first = np.searchsorted(x, own[0])
        last = np.searchsorted(x, own[-1], side="right")
        if history is None:
            history = max(4 * len(own), 8 if self._units else 24) if first == len(x) else 0
        rows = slice(max(0, first - check.count("history", history)), last)
        return x[rows], observed.values[rows]


def _levels(name: str, levels: Any, names: Sequence[Hashable]) -> Array:
    """One for each series; NaN where none is given."""
    found = np.full(len(names), np.nan)
    if isinstance(levels, Mapping | pd.Series):
        for series, level in levels.items():
            found[check.position("series", series, names)] = check.number(name, level)
    elif levels is not None:
        found[:] = check.number(name, levels)
    return found
