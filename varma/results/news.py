"""The change in a forecast between two vintages, split among new releases and revisions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._immutable import Facade
from varma.analysis.forecast.measures import Average, Growth, Measure, Period
from varma.analysis.forecast.nowcast import NewsDecomposition
from varma.analysis.forecast.update import NewsInputs
from varma.data import dates
from varma.reporting import labelled, panels
from varma.results.plots.fans import AxesLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MAX_BARS = 30  # a judgement of how many labels stay legible on a page
_PARTS = ("previous", "revisions", "releases", "volatility", "updated")


class News(Facade[NewsDecomposition]):
    """The result of `Fit.news`: how new and revised data changed the forecasts.

    ``previous + revisions + releases + volatility`` equals `updated`. All five are frames of the
    forecasts' dates by series.
    """

    _targets: pd.DataFrame  # True where there is a forecast
    _index: pd.Index  # the dates to which the releases' rows refer
    _focus: Hashable  # the series that `plot` shows by default
    _update: NewsInputs
    _recipe: tuple[Callable[[Measure], Measure], ...] = ()  # the changes of units so far
    _units: Mapping[Hashable, tuple[str, ...]] = MappingProxyType({})

    def __init__(
        self,
        parts: NewsDecomposition,
        targets: pd.DataFrame,
        index: pd.Index,
        focus: Hashable,
        update: NewsInputs,
    ) -> None:
        self._set(_inner=parts, _targets=targets, _index=index, _focus=focus, _update=update)

    @property
    def previous(self) -> pd.DataFrame:
        """The forecasts from the data that the fit already had."""
        return self._frame(self._inner.previous)

    @property
    def revisions(self) -> pd.DataFrame:
        """The change in the forecasts that is due to revisions of earlier values."""
        return self._frame(self._inner.revisions.sum(axis=0))

    @property
    def releases(self) -> pd.DataFrame:
        """The change that is due to new values differing from their expectations."""
        parts = self._inner
        return self._frame(np.tensordot(parts.observed - parts.expected, parts.weights, axes=1))

    @property
    def volatility(self) -> pd.DataFrame:
        """The further change from new values that move the volatility or count as outliers.

        Such outliers do not propagate through the lags. With normal shocks this part is zero.
        """
        return self._frame(self._inner.volatility)

    @property
    def updated(self) -> pd.DataFrame:
        """The forecasts from the newer data."""
        return self.previous + self.revisions + self.releases + self.volatility

    @check.flags
    def growth(self, periods: int = 1, *, annualised: bool = False) -> "News":
        """Return the same decomposition for per cent changes of the levels' central path.

        Parameters
        ----------
        periods, annualised
            As in `Forecast.growth`. An aggregate counts its own periods, as in `Fit.nowcast`.

        Returns
        -------
        News
            A release's own value stays in levels, or in their logs where those are modelled.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> fit = varma.fit(y[:"2007Q3"], order=(2, 0), transform="log-diff")
        >>> fit.news(y[:"2007Q4"]).growth(4).updated.round().to_numpy().tolist()
        [[3.0, 4.0]]
        """
        return self._reported(partial(Growth, periods=periods, annualised=annualised))

    def average(self, period: Period) -> "News":
        """Return the same decomposition for calendar means of the levels.

        It covers the periods that contain the forecasts' dates.

        Parameters
        ----------
        period
            As in `Forecast.average`.

        Returns
        -------
        News

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> fit = varma.fit(y[:"2007Q3"], order=(2, 0), transform="log-diff")
        >>> fit.news(y[:"2007Q4"]).average("Y").growth(1).updated.index.year.tolist()
        [2008]
        """
        return self._reported(partial(Average, period=period))

    def _reported(self, step: Callable[[Measure], Measure]) -> "News":
        """Return the decomposition after one more change of units, such as growth or averaging."""
        recipe = (*self._recipe, step)
        parts, targets, units = self._update.measured(recipe)
        news = News(parts, targets, self._index, self._focus, self._update)
        news._set(_recipe=recipe, _units=units)
        return news

    def to_frame(self) -> pd.DataFrame:
        """Return the causes of each forecast's change as a long table.

        Returns
        -------
        DataFrame
            A row for each forecast and each cause: a release, a series' revisions, or the
            volatility. A release's ``impact`` is its ``weight`` times ``observed - expected``.
        """
        parts, names = self._inner, self._targets.columns
        causes = [
            *(("revision", names[i], None, np.nan, np.nan) for i in parts.revised),
            *(
                ("release", names[i], self._index[row], *values)
                for (row, i), *values in zip(
                    parts.releases, parts.observed, parts.expected, strict=True
                )
            ),
        ]
        weights = np.concatenate([np.nan * parts.revisions, parts.weights])
        surprises = (parts.observed - parts.expected)[:, None, None]
        impacts = np.concatenate([parts.revisions, surprises * parts.weights])
        if parts.volatility.any():
            causes.append(("volatility", None, None, np.nan, np.nan))
            weights = np.concatenate([weights, np.nan * parts.volatility[None]])
            impacts = np.concatenate([impacts, parts.volatility[None]])
        rows = [
            (self._targets.index[t], names[i], *cause, weights[n, t, i], impacts[n, t, i])
            for t, i in np.argwhere(self._targets.to_numpy())
            for n, cause in enumerate(causes)
        ]
        columns = "date series kind source source_date observed expected weight impact"
        return pd.DataFrame(rows, columns=columns.split())

    def to_xarray(self) -> "xr.Dataset":
        """Return the five frames as an xarray Dataset. This needs ``pip install xarray``.

        Returns
        -------
        Dataset
            ``previous``, ``revisions``, ``releases``, ``volatility`` and ``updated``, by ``date``
            and ``series``. `to_frame` has the single releases. For growth rates and means,
            ``attrs`` has the ``units``, by series where they differ.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["infl", "unemp"]]
        >>> news = varma.fit_ar(y[:"2007Q3"], p_max=2).news(y[:"2007Q4"])
        >>> news.to_xarray()["releases"].dims
        ('date', 'series')
        """
        words = {name: ", ".join(units) for name, units in self._units.items()}
        kinds = list(words.values())[:1]
        if len(set(words.values())) > 1:
            kinds = [f"{name}: {units}" for name, units in words.items()]
        return labelled.xarray_dataset(
            {"date": self._targets.index, "series": self._targets.columns},
            {name: getattr(self, name) for name in _PARTS},
            units="; ".join(kinds),
        )

    def plot(
        self, ax: AxesLike | None = None, *, series: Hashable = None, date: Hashable = None
    ) -> "Axes":
        """Draw a bar for each cause of the change in one forecast.

        If there are more than 30 causes, the smallest share one bar.

        Parameters
        ----------
        ax
            One axes. By default a new figure.
        series, date
            The forecast: by default the last one of the first aggregate, or of the first series.

        Returns
        -------
        Axes

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["infl", "unemp"]]
        >>> news = varma.fit_ar(y[:"2007Q3"], p_max=2).news(y[:"2007Q4"])
        >>> panel = news.plot(series="unemp")
        """
        names: Sequence[Hashable] = list(self._targets.columns)
        series = self._focus if series is None else names[check.position("series", series, names)]
        target_dates = self._targets.index[self._targets[series]]
        row = len(target_dates) if date is None else dates.locate(target_dates, date, last=True)
        date = target_dates[min(row, len(target_dates) - 1)]
        table = self.to_frame()
        table = table[(table["series"] == series) & (table["date"] == date)]
        labels, impacts, is_revision = _bars(table)
        panel = panels.grid(ax, 1, 1, (6.5, 0.6 + 0.25 * len(labels)))[0, 0]
        colours = [panels.GUIDE if flag else panels.MODEL for flag in is_revision]
        panel.barh(range(len(labels)), impacts, color=colours)
        panel.use_sticky_edges = False
        panel.set_yticks(range(len(labels)), map(panels.escape_label, labels))
        panel.invert_yaxis()
        panel.axvline(0, color=panels.DATA, linewidth=0.7)
        panel.set_xlabel(
            ", ".join(("impact on the forecast", *self._units.get(series, ()))), fontsize=9
        )
        before, after = (frame.loc[date, series] for frame in (self.previous, self.updated))
        panels.set_title(
            panel, f"{series} at {dates.label(date)}: from {before:.4g} to {after:.4g}"
        )
        return panel

    def __repr__(self) -> str:
        parts = {
            name: getattr(self, name).stack()
            for name in _PARTS
            if name != "volatility" or self._inner.volatility.any()
        }
        return repr(pd.DataFrame(parts).dropna())

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        """Label values by date and series, with NaN where there is no forecast."""
        index, columns = (axis.copy() for axis in self._targets.axes)
        return pd.DataFrame(values, index, columns).where(self._targets)


def _bars(table: pd.DataFrame) -> tuple[list[str], list[float], list[bool]]:
    """Return the bars' labels and impacts, and whether each is a revision or the volatility.

    If there are too many causes, the smallest share the last bar.
    """
    small = abs(table["impact"]).rank(ascending=False, method="first") >= _MAX_BARS
    small &= len(table) > _MAX_BARS
    shown = table[~small]
    is_revision = list(shown["kind"] != "release")
    labels = [
        _label(*cause) for cause in shown[["kind", "source", "source_date"]].itertuples(index=False)
    ]
    if not small.any():
        return labels, list(shown["impact"]), is_revision
    rest = table["impact"][small].sum()
    return [*labels, f"{small.sum()} others"], [*shown["impact"], rest], [*is_revision, False]


def _label(kind: str, source: Hashable, when: Any) -> str:
    """Return the label of one cause's bar."""
    if kind == "volatility":
        return kind
    return f"{source}, {'revised' if kind == 'revision' else dates.label(when)}"
