"""`Prediction`: estimates of series with their uncertainty, and their fan chart."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._immutable import Immutable
from varma._types import Array, Shaped
from varma.data.sample import Sample
from varma.forecasting.growth import MeasuredForecast
from varma.forecasting.marginals import Marginals, Tabulated
from varma.reporting import labelled, panels

if TYPE_CHECKING:
    import xarray as xr


# One threshold for all series, or a dict or Series of them by name.
Thresholds: TypeAlias = float | Mapping[Any, float] | Shaped
# A value is certain if its quartiles agree to this share of its size. A judgement: a hundred times
# the precision to which paths meet a scenario, and beyond the digits of any economic data.
_ROUNDING = 1e-10


class Prediction(Immutable):
    """Predictive distributions of some series at some dates.

    With t shocks, the error one step ahead has a t distribution, and later intervals are quantiles
    of simulated paths. A level that is modelled in logs has the `mean` and `stderr` of a log-normal
    distribution, even with t shocks, since their exponential has no moments.

    ``numpy.asarray`` gives the mean.
    """

    _distribution: Marginals | Tabulated
    _labels: Sample  # the dates and names, without values
    _observed: Sample | None  # the data that the chart draws beside the predictions
    _units: tuple[str, ...] = ()  # as in "% on a year earlier"; empty for the series' own units
    _is_levels: bool  # whether the series are as the user gave them, and not transformed
    _note = ""  # a caveat that is shown under the table and the chart

    def __init__(
        self,
        distribution: Marginals | Tabulated,
        names: Sequence[Hashable],
        index: pd.Index,
        observed: Sample | None,
        is_levels: bool = True,
    ) -> None:
        labels = Sample(np.zeros((len(index), 0)), tuple(names), index)
        self._set(_distribution=distribution, _labels=labels)
        self._set(_observed=observed, _is_levels=is_levels)

    @property
    def mean(self) -> pd.DataFrame:
        """The expected values."""
        return self._labels.frame(self._distribution.mean)

    @property
    def median(self) -> pd.DataFrame:
        """The medians. They differ from the means where logs or growth rates cause skewness."""
        return self._labels.frame(self._distribution.median)

    @property
    def stderr(self) -> pd.DataFrame:
        """The standard deviations of the prediction errors."""
        return self._labels.frame(self._distribution.stderr)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed prediction intervals.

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
        limits = map(self._labels.frame, self._distribution.interval(check.significance(alpha)))
        return pd.concat(limits, axis=1, keys=["lower", "upper"])

    def quantile(self, q: float | Sequence[float]) -> pd.DataFrame:
        """Return quantiles: the values that leave a given probability below them.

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
        probabilities = check.floats("q", q, error=ArgumentError)
        is_valid = (probabilities > 0) & (probabilities < 1)
        if probabilities.ndim > 1 or not probabilities.size or not is_valid.all():
            raise ArgumentError(f"q must lie between 0 and 1 (0.5 gives the median), not {q!r}.")
        if not probabilities.ndim:
            return self._labels.frame(self._distribution.quantile(float(probabilities)))
        size = 2 * probabilities.size * len(self._labels.index) * len(self._labels.names)
        check.affordable("These quantiles", size, "Ask for fewer.")
        keys = probabilities.tolist()
        return pd.concat([self.quantile(p) for p in keys], axis=1, keys=keys)

    def probability(
        self, *, above: Thresholds | None = None, below: Thresholds | None = None
    ) -> pd.DataFrame:
        """Return the probability that each value lies above, below or between thresholds.

        Parameters
        ----------
        above, below
            One threshold for all series, or a dict of them for the series that are wanted.

        Returns
        -------
        DataFrame
            Dates by series. Each refers to one date; for events across dates, use `simulate`. A
            value that is observed, or fixed by a scenario, is neither above nor below itself.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(2).probability(above=10)["unemp"].round(1).tolist()
        [0.1, 0.2]
        """
        if above is None and below is None:
            raise ArgumentError("Give a level, as in probability(above=3) or probability(below=0).")
        names, distribution = self._labels.names, self._distribution
        lower, upper = _thresholds("above", above, names), _thresholds("below", below, names)
        if (lower >= upper).any():
            raise ArgumentError("above must be less than below: the event lies between them.")
        inside = np.where(np.isnan(upper), 1, distribution.cdf(np.nan_to_num(upper)))
        inside = inside - np.where(np.isnan(lower), 0, distribution.cdf(np.nan_to_num(lower)))
        median, rounding = distribution.median, self._rounding_errors()
        is_certain = np.subtract(*distribution.interval(0.5)[::-1]) <= rounding
        is_outside = (median <= lower + rounding) | (median >= upper - rounding)
        inside = np.where(is_certain, ~is_outside, inside)
        return self._labels.frame(inside).loc[:, ~(np.isnan(lower) & np.isnan(upper))]

    def _rounding_errors(self) -> Array:
        """Return bounds (rows, m) on the values' rounding errors, from the size of their terms."""
        distribution, size = self._distribution, 0.0
        if isinstance(distribution, MeasuredForecast) and distribution.measure.is_ratio:
            size = 100.0  # a growth rate is 100 times a ratio, less 100
        elif self._observed is not None:
            size = pd.DataFrame(self._observed.values).abs().mean().fillna(0).to_numpy()
        return _ROUNDING * (abs(distribution.median) + size)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions as a long table.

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
        columns = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
        parts = {"mean": self._distribution.mean, "stderr": self._distribution.stderr}
        parts["lower"], parts["upper"] = self._distribution.interval(check.significance(alpha))
        return pd.DataFrame(columns | {name: part.ravel() for name, part in parts.items()})

    def to_xarray(self, alpha: float = 0.05) -> "xr.Dataset":
        """Return the predictions as an xarray Dataset. This needs ``pip install xarray``.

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
        distribution, alpha = self._distribution, check.significance(alpha)
        parts = {name: getattr(distribution, name) for name in ("mean", "median", "stderr")}
        parts["lower"], parts["upper"] = distribution.interval(alpha)
        return labelled.xarray_dataset(
            {"date": self._labels.index, "series": labelled.as_index(self._labels.names)},
            parts,
            caption=self._note,
            units=", ".join(self._units),
            coverage=round(1 - alpha, 12),
        )

    def plot(
        self,
        ax: panels.AxesLike | None = None,
        *,
        alphas: Sequence[float] = (0.05, 0.2, 0.5),
        history: int | None = None,
        series: Hashable | Iterable[Hashable] = None,
        against: Union["Prediction", Mapping[Any, Any], None] = None,
    ) -> panels.Grid:
        """Draw a fan chart for each series, around its median and with the data.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        alphas
            The probability outside each band.
        history
            How many observations to show before the first date.
        series
            The names of the series to show.
        against
            Another forecast in the same units, whose median is drawn too: a scenario's
            `baseline`, or an earlier forecast. A dict gives several, with their labels.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).plot(alphas=(0.1, 0.32), history=20).shape
        (2,)
        """
        names, distribution = self._labels.names, self._distribution
        chosen = check.positions("series", series, names)
        medians = {label: other.median for label, other in self._compared(against).items()}
        shown = [names[i] for i in chosen]
        if any(not median.columns.isin(shown).any() for median in medians.values()):
            raise ArgumentError(
                f"against has none of the series {check.listing(shown)}. Give both datasets the "
                "same names."
            )
        fans = {a: distribution.interval(check.significance(a)) for a in sorted(np.ravel(alphas))}
        axes, x, past = panels.panel_list(ax, len(chosen)), self._times, self._shown_data(history)
        # An aggregate's growth rates and means have a history that is estimated, not observed.
        latent = isinstance(distribution, MeasuredForecast) and distribution.predictive.latent
        for i, panel in zip(chosen, axes, strict=True):
            is_estimated = i in np.flatnonzero(latent)
            last_date, last_value = x[:0], distribution.median[:0, i]
            if past is not None:
                times, values = past
                _draw_data(panel, times, values[:, i])
                # A fan opens from the last observation, if that comes before it.
                if not is_estimated and len(x) > 1 and len(times) and times[-1] < x[0]:
                    last_date, last_value = times[-1:], values[-1:, i]
            for rank, (alpha, limits) in enumerate(fans.items()):
                lower, upper = (np.append(last_value, limit[:, i]) for limit in limits)
                opacity, label = 0.13 + 0.06 * rank, f"{100 * (1 - alpha):g}%"
                panels.shade_band(panel, np.append(last_date, x), lower, upper, opacity, label)
            median, style = distribution.median[:, i], "o" if len(x) == 1 else "-"
            panel.plot(x, median, style, color=panels.MODEL, linewidth=1.4, label="median")
            _draw_others(panel, medians, names[i])
            panels.time_axis(panel, x)
            remark = ["history estimated"] if is_estimated else []
            units = (
                distribution.by_series[i].words
                if isinstance(distribution, MeasuredForecast)
                else ()
            )
            panels.set_title(panel, ", ".join((str(names[i]), *units, *remark)))
        panels.legend(axes, ax is None)
        if ax is None and self._note:
            panels.add_caption(axes, self._note)
        return axes

    @property
    def _times(self) -> Any:
        """The dates as coordinates for a chart."""
        return panels.time_positions(self._labels.index)

    def _compared(self, against: Any) -> dict[str, "Prediction"]:
        """Check the argument `against` of `plot`, and return its predictions by legend label."""
        if against is None:
            return {}
        others = against if isinstance(against, Mapping) else {None: against}
        for other in others.values():
            if not isinstance(other, Prediction):
                raise ArgumentTypeError(
                    f"against must be a forecast, or a dict of them, not {type(other).__name__}."
                )
            if (other._units, other._is_levels) != (self._units, self._is_levels):  # noqa: SLF001
                raise ArgumentError(
                    "against is in other units. Give both the same levels=, growth and average."
                )
            if other._times.dtype.kind != self._times.dtype.kind:  # noqa: SLF001
                raise ArgumentError(
                    "against has another kind of dates. Give both datasets the same kind of index."
                )
        return {str(label or self._label_of(other)): other for label, other in others.items()}

    def _label_of(self, other: "Prediction") -> str:
        """Return the default legend label of a prediction that is drawn for comparison."""
        return "previous"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def __repr__(self) -> str:
        return labelled.with_note(repr(self._table()), self._caption)

    def _repr_html_(self) -> str:
        return labelled.html_with_note(self._table(), self._caption)

    @property
    def _caption(self) -> str:
        """The words under the table: any units of a growth rate or mean, and any caveat."""
        units = f"Units: {', '.join(self._units)}." if self._units else ""
        return f"{units} {self._note}".strip()

    def _table(self) -> pd.DataFrame:
        """Return the means and standard errors side by side, for display."""
        return pd.concat({"mean": self.mean, "stderr": self.stderr}, axis=1)

    def _shown_data(self, history: int | None) -> tuple[Any, Array] | None:
        """Return the chart's times and data, from `history` rows before the first prediction on.

        By default, predictions after the sample get four times their length, and at least 24 rows
        (8 for growth rates and means). In-sample predictions get no earlier rows.
        """
        observed = self._observed
        if isinstance(self._distribution, MeasuredForecast):
            observed = self._distribution.history
        if observed is None:
            return None
        x, predicted = panels.time_positions(observed.index), self._times
        if x.dtype.kind != predicted.dtype.kind and "M" in (x.dtype.kind, predicted.dtype.kind):
            x = np.arange(len(x))  # dates without a calendar continue as row numbers
        first = np.searchsorted(x, predicted[0])
        last = np.searchsorted(x, predicted[-1], side="right")
        if history is None:
            history = max(4 * len(predicted), 8 if self._units else 24) if first == len(x) else 0
        rows = slice(max(0, first - check.count("history", history)), last)
        return x[rows], observed.values[rows]


def _draw_data(panel: Any, x: Any, values: Array) -> None:
    """Draw the data as a line, with a dot for each value that has no neighbour to join."""
    seen = np.pad(~np.isnan(values), 1)
    alone = np.flatnonzero(seen[1:-1] & ~seen[:-2] & ~seen[2:]).tolist()
    marker = "." if alone else ""
    style = {"color": panels.DATA, "linewidth": 0.9, "zorder": 2.5}  # above a median that equals it
    panel.plot(x, values, marker=marker, markevery=alone, label="data", **style)


def _draw_others(panel: Any, medians: Mapping[str, pd.DataFrame], series: Hashable) -> None:
    """Draw a series' median in each of the other forecasts, which are given by legend label."""
    colours = cycle(("#c4541c", "#2e7d4f", "#7b4fa3", "#8c6d1f"))
    for label, median in medians.items():
        x, values = panels.time_positions(median.index), median.reindex(columns=[series]).to_numpy()
        style = "x" if len(x) == 1 else "--"
        panel.plot(x, values[:, 0], style, color=next(colours), linewidth=1.3, label=label)


def _thresholds(name: str, given: Thresholds | None, names: Sequence[Hashable]) -> Array:
    """Return the argument `above` or `below` as a threshold for each series, NaN if none."""
    by_series = np.full(len(names), np.nan)
    if isinstance(given, Mapping | pd.Series):
        for series, value in given.items():
            by_series[check.position("series", series, names)] = check.number(name, value)
    elif given is not None:
        by_series[:] = check.number(name, given)
    return by_series
