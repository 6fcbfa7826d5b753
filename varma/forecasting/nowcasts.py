"""Nowcasts of series at their own frequency, and the news that moves them between vintages.

An aggregate is a series that is published once in `span` rows, such as quarterly GDP among monthly
data. x holds the regressors of all rows up to the last that is forecast. `units` is a fitted model
with its data, and the choice between levels and transformed series.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Facade
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting import growth, mixtures
from varma.forecasting.growth import Measure, PathDistribution, Period
from varma.forecasting.joint_distribution import JointForecast, require_affordable_covariance
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.reporting import labelled, panels
from varma.reporting.labelled import Labels
from varma.statespace import kalman

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


_TOO_EARLY = "These dates lie too near the start of the data. Choose later ones."


class OpenPeriods(NamedTuple):
    """The periods for which aggregates are not yet published."""

    rows: Indices  # the last row of each period
    series: list[int]  # the positions of the aggregates
    is_end: Mask  # (rows, series): whether a period of that aggregate ends at that row


def open_periods(dataset: Dataset, periods: int | None) -> OpenPeriods:
    """Find each aggregate's next `periods` unpublished periods; by default up to the data's end."""
    series = [i for i, span in enumerate(dataset.spans) if span > 1]
    if not series:
        raise ArgumentError("nowcast is for a fit with aggregate=. For other series, use impute.")
    values, ends = dataset.levels.values, []
    for i in series:
        last, span = np.flatnonzero(~np.isnan(values[:, i]))[-1], dataset.spans[i]
        count = periods or max(1, -((last + 1 - len(values)) // span))
        require_affordable_covariance(int(span) * count, len(dataset.spans))
        ends.append(last - dataset.lost + span * np.arange(1, count + 1))
    rows = np.unique(np.concatenate(ends))
    return OpenPeriods(rows, series, np.transpose([np.isin(rows, end) for end in ends]))


def path_distribution(
    units: ForecastUnits, x: Array, index: pd.Index, periods: OpenPeriods
) -> PathDistribution:
    """Return the predictive distribution of the aggregates' paths, at their own frequency."""
    (rows, series, _), applied, past = periods, units.applied, units.past
    step, lost = min(applied.dataset.spans[i] for i in series), len(past.index) - len(applied.y)
    earlier = np.arange(rows[0] + lost - step, -1, -step)[::-1]
    if (np.diff(rows) != step).any():  # the aggregates share no calendar
        earlier = earlier[:0]
    names = tuple(past.names[i] for i in series)
    history = Sample(past.values[earlier][:, series], names, past.index[earlier])
    depth = max(len(units.aggregation_weights(i)) for i in range(applied.y.shape[1]))
    max_back = int((earlier - lost + 1 - depth >= applied.presample_rows).sum())
    joint, logs = partial(_periods_joint, units, x, step, periods), units.logs[series]
    return PathDistribution(history, index[rows], logs, joint, max_back, units.is_levels, span=step)


def _periods_joint(
    units: ForecastUnits, x: Array, step: int, periods: OpenPeriods, back: int
) -> JointForecast:
    """Return `_periods_at_params`, or for a sampled fit its mixture over the posterior draws."""
    component = partial(_periods_at_params, x, step, periods, back)
    return mixtures.joint(units, component) if units.applied.estimation.chains else component(units)


def _periods_at_params(
    x: Array, step: int, periods: OpenPeriods, back: int, units: ForecastUnits
) -> JointForecast:
    """Return the aggregates' joint distribution in the open periods and `back` earlier ones.

    Earlier periods are `step` rows apart. A mean is NaN where no period of that series ends.
    """
    rows, series, is_end = periods
    all_rows = np.append(rows[0] - step * np.arange(back, 0, -1), rows)
    joint = as_published(units, x, all_rows, units.applied).of_series(series)
    spans = np.array(units.applied.dataset.spans)[series]
    has_value = (all_rows[:, None] - rows[is_end.argmax(axis=0)]) % spans == 0
    has_value[back:] = is_end
    return joint._replace(mean=np.where(has_value, joint.mean, np.nan))


def as_published(
    units: ForecastUnits, x: Array, rows: Indices, observer: AppliedModel | None = None
) -> JointForecast:
    """Return the joint distribution of these rows as they would be published, given all data.

    The filter runs on `units.observer`, or on `observer` if only the aggregates will be used.
    """
    applied, (first, maps) = observer or units.observer, _publication_maps(units, rows, len(x))
    return JointForecast.smoothed(applied, applied.process(applied.params, x), first).mapped(maps)


def _publication_maps(
    units: ForecastUnits, rows: Indices, end: int, first: int | None = None
) -> tuple[int, Array]:
    """Return a start row, and matrices (m, rows, end - start) from the path to published values.

    They apply each series' differences. The start covers all their lags, and is at most `first`.
    """
    applied = units.applied
    polynomials = [units.aggregation_weights(i) for i in range(applied.y.shape[1])]
    needed = int(rows.min()) + 1 - max(map(len, polynomials))
    if needed < applied.presample_rows:
        raise ArgumentError(_TOO_EARLY)
    first = min(needed, len(applied.y), end if first is None else first)
    require_affordable_covariance(end - first, len(polynomials))
    maps = np.zeros((len(polynomials), len(rows), end - first))
    targets = np.arange(len(rows))[:, None]
    for i, polynomial in enumerate(polynomials):
        maps[i, targets, rows[:, None] - first - np.arange(len(polynomial))] = polynomial
    return first, maps


class NewsDecomposition(NamedTuple):
    """The change in the forecasts (targets, m) between two vintages, split by its causes."""

    previous: Array  # the forecasts from the older vintage
    revisions: Array  # (revised series, targets, m)
    revised: Indices  # the positions of the revised series
    releases: Indices  # (releases, 2): the row and the series of each new value
    observed: Array  # (releases,): the new values
    expected: Array  # (releases,): from the revised older vintage
    weights: Array  # (releases, targets, m): the effect of a unit of observed - expected
    volatility: Array  # (targets, m): the releases' effect through variances or level shifts


def _published_means(units: ForecastUnits, x: Array, rows: Indices) -> Array:
    """Return the mean (rows, m) of `as_published`, without computing its covariance."""
    applied, (first, maps) = units.observer, _publication_maps(units, rows, len(x))
    return np.einsum("ist,ti->si", maps, kalman.expected(applied.process(applied.params, x), first))


def news(units: ForecastUnits, moved: AppliedModel, x: Array, rows: Indices) -> NewsDecomposition:
    """Decompose the change in the forecasts of `rows` that a newer vintage of data causes.

    `moved` is the same model on that vintage, with at least the same rows. Revisions apply first,
    one series at a time. The releases' weights are then the coefficients in the regression of the
    forecasts on the releases' prediction errors.
    """
    applied, newer = units.applied, moved.dataset
    assert isinstance(applied, AppliedVarma)
    new, old = newer.levels.values, applied.dataset.levels.values
    old = np.pad(old, [(0, len(new) - len(old)), (0, 0)], constant_values=np.nan)
    cumulated = tuple({*applied.cumulated, *moved.cumulated})

    def with_data(values: Array) -> ForecastUnits:
        dataset = replace(newer, levels=replace(newer.levels, values=values))
        return units.on(replace(applied, dataset=dataset, cumulates=(False, cumulated)))

    revised = np.flatnonzero((abs(new - old) > 0).any(axis=0))
    vintages = [old]
    for series in revised:
        is_revised = ~np.isnan(old) & (np.arange(old.shape[1]) == series)
        vintages.append(np.where(is_revised, new, vintages[-1]))
    outdated = [_published_means(with_data(values), x, rows) for values in vintages[:-1]]

    earlier = with_data(vintages[-1])
    later = units.on(moved) if len(cumulated) == len(moved.cumulated) else with_data(new)
    before, after = earlier.observer, later.observer
    releases = np.argwhere(np.isnan(before.y) & ~np.isnan(after.y))
    first, maps = _publication_maps(earlier, rows, len(x), int(releases[:, 0].min(initial=len(x))))
    if first < before.presample_rows:
        raise ArgumentError("The newer data fill the very first date. Refit on them instead.")
    joint = JointForecast.smoothed(before, before.process(before.params, x), first)
    means = np.array([*outdated, np.einsum("ist,ti->si", maps, joint.mean)])
    at = releases[:, 0] - first, releases[:, 1]
    cross_cov = np.einsum("ist,nti->nsi", maps, joint.cov[at])
    cov = joint.cov[at][:, *at]
    scale = np.sqrt(np.diagonal(cov))[:, None]
    right_side = cross_cov.reshape(len(scale), means[0].size) / scale
    weights = (np.linalg.solve(cov / scale / scale.T, right_side) / scale).reshape(cross_cov.shape)
    observed, expected, rest = after.y[*releases.T], joint.mean[at], np.zeros(means[0].shape)
    if not applied.distribution.is_gaussian:
        linear = means[-1] + np.tensordot(observed - expected, weights, axes=1)
        rest = _published_means(later, x, rows) - linear
        rest[abs(rest) < 1e-8 * applied.reduced.scale] = 0  # judged to be rounding error
    revisions = np.diff(means, axis=0)
    return NewsDecomposition(
        means[0], revisions, revised, releases, observed, expected, weights, rest
    )


_YEAR = 366  # enough further rows to finish any calendar period, even of daily data
_NODES = 12  # of the Gauss-Legendre rule in `_measured`; judged ample for so smooth an integrand


@dataclass(frozen=True, eq=False)
class NewsInputs:
    """A fit, a newer vintage of its data, and the rows whose forecasts are decomposed."""

    applied: AppliedModel
    newer: Dataset
    exog: Any  # the user's future regressors
    rows: Indices
    phases: Indices  # (m,): a row at which each series has a value

    def measured(
        self, recipe: Sequence[Callable[[Measure], Measure]]
    ) -> tuple[NewsDecomposition, pd.DataFrame, dict[Hashable, tuple[str, ...]]]:
        """Decompose the news in growth rates or averages, which `recipe`'s steps make of levels.

        Return the decomposition, a mask (dates by series) of the values that have a forecast, and
        each series' units in words. Each series is measured at its own frequency, in the periods
        that contain the target rows.
        """
        index, names = self.newer.sample.index, self.newer.sample.names
        if 7 in self.newer.codes:
            raise ArgumentError(
                f"The level of {names[self.newer.codes.index(7)]!r} compounds its growth rates "
                "(transform 7), so its news do not add up. Use transform 5 or 6, or drop it."
            )
        calendar = dates.joined(index, dates.following(index, self._steps(self.rows[-1]) + _YEAR))
        # For each frequency and phase: the measure, its series, its target rows, and the rows of
        # the path that the targets need.
        groups = []
        spans = np.array(self.newer.spans)
        for span, phase in sorted({*zip(spans, self.phases % spans, strict=True)}):
            period_ends = np.arange(phase, len(calendar), span)
            measure = Measure(calendar[period_ends])
            for step in recipe:
                measure = step(measure)
            # Keep the measure's rows whose periods contain one of `self.rows`.
            up_to_end = np.searchsorted(self.rows, period_ends[measure.last], "right")
            before_start = np.searchsorted(self.rows, period_ends[measure.first] - span, "right")
            targets = np.flatnonzero(up_to_end > before_start)
            if len(targets):
                series = np.flatnonzero((spans == span) & (self.phases % spans == phase))
                needed = period_ends[slice(*measure.needs(targets[0], targets[-1] + 1))]
                measures = {i: measure.of_series(names[i]) for i in series}
                for own in {one.words: one for one in measures.values()}.values():
                    alike = series[[measures[i].words == own.words for i in series]]
                    groups.append((own, alike, targets, needed))
                    growth.warn_of_longer_span(own, span, [names[i] for i in alike])
        if not groups:
            raise ArgumentError(
                "These growth rates or means reach back beyond the start of the data. Choose later "
                "dates, or take growth over fewer periods."
            )
        rows = np.unique(np.concatenate([group[3] for group in groups]))
        # `_measured` keeps a Jacobian for each node twice, and makes each from complex arrays.
        size = 3 * _NODES * len(rows) ** 2 * len(names)
        check.affordable(f"The news in {len(rows):,} periods", size, "Ask for fewer dates.")
        units = forecast_units(self.applied, levels=True)
        steps = self._steps(rows[-1])
        x = self.newer.through(steps, self.exog if steps else None)[1]
        levels = news(units, self.applied.on(self.newer), x, rows)

        target_dates = groups[0][0].index[groups[0][2]]
        for measure, _, targets, _ in groups[1:]:
            target_dates = target_dates.union(measure.index[targets])
        fields = "previous", "revisions", "weights", "volatility"
        combined = {
            name: np.zeros((*getattr(levels, name).shape[:-2], len(target_dates), len(names)))
            for name in fields
        }
        is_target = np.zeros((len(target_dates), len(names)), dtype=bool)
        for measure, series, targets, needed in groups:
            source = np.ix_(np.searchsorted(rows, needed), series)
            of_group = levels._replace(**{k: getattr(levels, k)[..., *source] for k in fields})
            parts = _measured(of_group, measure, targets, units.logs[series])
            place = np.ix_(target_dates.get_indexer(measure.index[targets]), series)
            is_target[place] = np.isfinite(parts.previous)
            for name in fields:
                combined[name][..., place[0], place[1]] = np.nan_to_num(getattr(parts, name))
        words = {names[i]: measure.words for measure, series, *_ in groups for i in series}
        has_forecast = pd.DataFrame(is_target, target_dates, list(names))
        return levels._replace(**combined), has_forecast, words

    def _steps(self, row: int) -> int:
        """Return how many steps after the newer data this row lies, or 0 if it is within them."""
        return max(0, int(row) + 1 - len(self.newer.sample.index))


def _measured(
    parts: NewsDecomposition, measure: Measure, targets: Indices, logs: Mask
) -> NewsDecomposition:
    """Convert the decomposition of the mean path into that of a measure's rows `targets`.

    A release's weight is the measure's derivative, averaged along the straight line on which all
    releases together move the path. So the impacts add up, and do not depend on the order of the
    releases (Aumann and Shapley, 1974).
    """

    def measure_of(paths: Array) -> Array:
        natural = paths.copy()
        natural[:, logs] = np.exp(paths[:, logs])
        return measure(natural, targets[0], targets[-1] + 1, strict=True)[targets - targets[0]]

    vintages = np.cumsum([parts.previous, *parts.revisions], axis=0)
    move = np.tensordot(parts.observed - parts.expected, parts.weights, axes=1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    line = [vintages[-1] + (1 + node) / 2 * move for node in nodes]
    jacobians = [growth.with_jacobian(measure_of, point)[1] for point in line]
    values, released = np.array([measure_of(path) for path in vintages]), vintages[-1] + move
    volatility = measure_of(released + parts.volatility) - measure_of(released)
    return parts._replace(
        previous=values[0] + 0 * (values[-1] + volatility),  # the 0 * passes on any NaN
        revisions=np.diff(values, axis=0),
        weights=np.einsum("oit,nti->noi", np.tensordot(weights / 2, jacobians, 1), parts.weights),
        volatility=volatility,
    )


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
    _update: NewsInputs  # to decompose again, in other units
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
    def growth(
        self, periods: int = 1, *, annualised: bool = False, series: Labels = None
    ) -> "News":
        """Return the same decomposition for per cent changes of the levels' central path.

        Parameters
        ----------
        periods, annualised, series
            As in `Forecast.growth`. An aggregate counts its own periods, as in `Fit.nowcast`: among
            months, ``growth(12)`` of quarterly GDP spans three years, and warns of that.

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
        chosen = growth.chosen_series(series, list(self._targets.columns))
        step = partial(growth.Growth, periods=periods, annualised=annualised, series=chosen)
        return self._in_units(step)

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
        return self._in_units(partial(growth.Average, period=period))

    def _in_units(self, step: Callable[[Measure], Measure]) -> "News":
        """Return the decomposition after a further change of units, such as growth or averaging."""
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
        causes: list[Any] = [("revision", names[i], None, np.nan, np.nan) for i in parts.revised]
        for (row, i), *values in zip(parts.releases, parts.observed, parts.expected, strict=True):
            causes.append(("release", names[i], self._index[row], *values))
        # A row of Python objects takes about as much memory as 60 numbers.
        size = 60 * len(causes) * int(self._targets.to_numpy().sum())
        check.affordable("This table", size, "Ask news for fewer dates.")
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
        return labelled.xarray_dataset(
            {"date": self._targets.index, "series": self._targets.columns},
            {name: getattr(self, name) for name in _PARTS},
            units=self._units_in_words,
        )

    @property
    def _units_in_words(self) -> str:
        """The units of growth rates and means, by series where they differ; else empty."""
        words = {name: ", ".join(units) for name, units in self._units.items()}
        if len(set(words.values())) > 1:
            return "; ".join(f"{name}: {units}" for name, units in words.items())
        return next(iter(words.values()), "")

    def plot(
        self, ax: panels.AxesLike | None = None, *, series: Hashable = None, date: Hashable = None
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
        if target_dates.empty:
            raise ArgumentError(
                f"These news have no forecast of {series!r}. Choose another series, or give news "
                "a date at which a period of this one ends."
            )
        row = -1 if date is None else dates.locate(target_dates, date, last=True)
        if row >= len(target_dates):
            raise ArgumentError(
                f"These news have no forecast of {series!r} for {date!r}. Choose a date from "
                f"{dates.span(target_dates)}."
            )
        date = target_dates[row]
        table = self.to_frame()
        table = table[(table["series"] == series) & (table["date"] == date)]
        labels, impacts, colours = _bars(table)
        panel = panels.grid(ax, 1, 1, (6.5, 0.6 + 0.25 * len(labels)))[0, 0]
        panel.barh(range(len(labels)), impacts, color=colours)
        panel.use_sticky_edges = False
        panel.set_yticks(range(len(labels)), map(panels.escape_label, labels))
        panel.invert_yaxis()
        panel.axvline(0, color=panels.DATA, linewidth=0.7)
        units = self._units.get(series, ())
        panel.set_xlabel(", ".join(("impact on the forecast", *units)), fontsize=9)
        before, after = (frame.loc[date, series] for frame in (self.previous, self.updated))
        title = f"{series} at {dates.label(date)}: from {before:.4g} to {after:.4g}"
        panels.set_title(panel, title)
        return panel

    def __repr__(self) -> str:
        parts = {name: getattr(self, name).stack() for name in _PARTS}
        if not self._inner.volatility.any():
            del parts["volatility"]
        note = f"Units: {self._units_in_words}." if self._units else ""
        return labelled.with_note(repr(pd.DataFrame(parts).dropna()), note)

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        """Label values by date and series, with NaN where there is no forecast."""
        index, columns = (axis.copy() for axis in self._targets.axes)
        return pd.DataFrame(values, index, columns).where(self._targets)


def _bars(table: pd.DataFrame) -> tuple[list[str], list[float], list[str]]:
    """Return the label, impact and colour of a bar for each cause in rows of `News.to_frame`."""
    small = abs(table["impact"]).rank(ascending=False, method="first") >= _MAX_BARS
    small &= len(table) > _MAX_BARS
    shown, labels = table[~small], []
    for kind, source, date in shown[["kind", "source", "source_date"]].itertuples(index=False):
        detail = dates.label(date) if kind == "release" else "revised"
        labels.append(kind if kind == "volatility" else f"{source}, {detail}")
    colours = [panels.MODEL if kind == "release" else panels.GUIDE for kind in shown["kind"]]
    if not small.any():
        return labels, list(shown["impact"]), colours
    rest = table["impact"][small].sum()
    return [*labels, f"{small.sum()} others"], [*shown["impact"], rest], [*colours, panels.MODEL]
