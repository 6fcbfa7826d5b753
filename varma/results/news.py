"""The change in a forecast, split among new releases and revisions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma.analysis.forecast.measures import Average, Growth, Measure, Period
from varma.analysis.forecast.nowcast import Decomposition
from varma.analysis.forecast.update import Update
from varma.data import dates
from varma.models.immutable import Facade
from varma.results import gridded
from varma.results.plots import panels

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_BARS = 30
_PARTS = ("previous", "revisions", "releases", "volatility", "updated")


class News(Facade[Decomposition]):
    """The result of `Fit.news`. ``previous + revisions + releases + volatility`` is `updated`.

    Those five are frames of the forecasts' dates by series.
    """

    _targets: pd.DataFrame  # True where there is a forecast
    _index: pd.Index
    _focus: Hashable
    _update: Update
    _recipe: tuple[Callable[[Measure], Measure], ...] = ()
    _units: Mapping[Hashable, tuple[str, ...]] = MappingProxyType({})

    def __init__(
        self,
        found: Decomposition,
        targets: pd.DataFrame,
        index: pd.Index,
        focus: Hashable,
        update: Update,
    ) -> None:
        self._set(_inner=found, _targets=targets, _index=index, _focus=focus, _update=update)

    @property
    def previous(self) -> pd.DataFrame:
        """The forecasts from the fit's own data."""
        return self._frame(self._inner.previous)

    @property
    def revisions(self) -> pd.DataFrame:
        """What the changes to values that were known add."""
        return self._frame(self._inner.revisions.sum(axis=0))

    @property
    def releases(self) -> pd.DataFrame:
        """What the new values add, by differing from their expectations."""
        found = self._inner
        return self._frame(np.tensordot(found.observed - found.expected, found.weights, axes=1))

    @property
    def volatility(self) -> pd.DataFrame:
        """What the new values add by moving the scales, and as outliers that do not propagate.

        It is zero for normal shocks.
        """
        return self._frame(self._inner.volatility)

    @property
    def updated(self) -> pd.DataFrame:
        """The forecasts from the newer data."""
        return self.previous + self.revisions + self.releases + self.volatility

    @check.flags
    def growth(self, periods: int = 1, *, annualised: bool = False) -> "News":
        """The same news for the per cent changes of the levels, on their central path.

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
        """The same news for the calendar means of the levels, in the periods that hold its dates.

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
        recipe = (*self._recipe, step)
        found, targets, units = self._update.measured(recipe)
        news = News(found, targets, self._index, self._focus, self._update)
        news._set(_recipe=recipe, _units=units)
        return news

    def to_frame(self) -> pd.DataFrame:
        """The causes of each forecast's change.

        Returns
        -------
        DataFrame
            A row for each forecast and each cause: a release, a series' revisions, or the
            volatility. A release's ``impact`` is its ``weight`` times ``observed - expected``.
        """
        found, names = self._inner, self._targets.columns
        causes = [
            *(("revision", names[i], None, np.nan, np.nan) for i in found.revised),
            *(
                ("release", names[i], self._index[row], *values)
                for (row, i), *values in zip(
                    found.releases, found.observed, found.expected, strict=True
                )
            ),
        ]
        weights = np.concatenate([np.nan * found.revisions, found.weights])
        surprises = (found.observed - found.expected)[:, None, None]
        impacts = np.concatenate([found.revisions, surprises * found.weights])
        if found.volatility.any():
            causes.append(("volatility", None, None, np.nan, np.nan))
            weights = np.concatenate([weights, np.nan * found.volatility[None]])
            impacts = np.concatenate([impacts, found.volatility[None]])
        rows = [
            (self._targets.index[t], names[i], *cause, weights[n, t, i], impacts[n, t, i])
            for t, i in np.argwhere(self._targets.to_numpy())
            for n, cause in enumerate(causes)
        ]
        columns = "date series kind source source_date observed expected weight impact"
        return pd.DataFrame(rows, columns=columns.split())

    def to_xarray(self) -> "xr.Dataset":
        """The five frames with their labels, for xarray. It needs ``pip install xarray``.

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
        return gridded.dataset(
            {"date": self._targets.index, "series": self._targets.columns},
            {name: getattr(self, name) for name in _PARTS},
            units="; ".join(kinds),
        )

    def plot(self, ax: Any = None, *, series: Any = None, date: Any = None) -> "Axes":
        """A bar for each cause of the change in one forecast. Of over 30, the least share a bar.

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
        own = self._targets.index[self._targets[series]]
        date = (
            own[-1] if date is None else own[min(dates.locate(own, date, last=True), len(own) - 1)]
        )
        table = self.to_frame()
        table = table[(table["series"] == series) & (table["date"] == date)]
        labels, impacts, is_revision = _bars(table)
        panel = panels.grid(ax, 1, 1, (6.5, 0.6 + 0.25 * len(labels)))[0, 0]
        colours = [panels.GUIDE if one else panels.MODEL for one in is_revision]
        panel.barh(range(len(labels)), impacts, color=colours)
        panel.use_sticky_edges = False
        panel.set_yticks(range(len(labels)), map(panels.text, labels))
        panel.invert_yaxis()
        panel.axvline(0, color=panels.DATA, linewidth=0.7)
        panel.set_xlabel(
            ", ".join(("impact on the forecast", *self._units.get(series, ()))), fontsize=9
        )
        before, after = (frame.loc[date, series] for frame in (self.previous, self.updated))
        panels.title(panel, f"{series} at {dates.label(date)}: from {before:.4g} to {after:.4g}")
        return panel

    def __repr__(self) -> str:
        parts = {
            name: getattr(self, name).stack()
            for name in _PARTS
            if name != "volatility" or self._inner.volatility.any()
        }
        return repr(pd.DataFrame(parts).dropna())

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        index, columns = (axis.copy() for axis in self._targets.axes)
        return pd.DataFrame(values, index, columns).where(self._targets)


def _bars(table: pd.DataFrame) -> tuple[list[str], list[float], list[bool]]:
    """Each cause's label, impact and whether it is no release. The least of many share a bar."""
    small = abs(table["impact"]).rank(ascending=False, method="first") >= _MOST_BARS
    small &= len(table) > _MOST_BARS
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
    if kind == "volatility":
        return kind
    return f"{source}, {'revised' if kind == 'revision' else dates.label(when)}"
