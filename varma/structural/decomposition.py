"""The structural shocks date by date, and the historical decomposition of the series."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Immutable
from varma._types import Array, Mask
from varma.data import dates
from varma.data.differencing import is_relative, rows_lost
from varma.data.sample import Sample
from varma.reporting import labelled, panels
from varma.reporting.labelled import Labels, NewLabels, as_index, renamed_labels
from varma.structural.banded import BandedArray, named_limits
from varma.structural.bands import Bands, OutputWithBands
from varma.structural.contributions import HistoryOutput
from varma.structural.draws import median
from varma.structural.uncertainty import SOURCES

if TYPE_CHECKING:
    import xarray as xr


class Shocks(Immutable):
    """Structural shocks date by date. ``numpy.asarray`` gives ``(dates, shocks)``."""

    _sample: Sample
    _note: str  # any caveat on the identification

    def __init__(self, sample: Sample, note: str) -> None:
        self._set(_sample=sample, _note=note)

    def to_frame(self) -> pd.DataFrame:
        """The shocks as a table.

        Returns
        -------
        DataFrame
            Dates by shocks.
        """
        return self._sample.frame(self._sample.values)

    def to_xarray(self) -> "xr.DataArray":
        """The shocks with their labels, for xarray. It needs ``pip install xarray``.

        Returns
        -------
        DataArray
            By ``date`` and ``shock``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.structural_shocks().to_xarray().dims
        ('date', 'shock')
        """
        axes = {"date": self._sample.index, "shock": as_index(self._sample.names)}
        return labelled.xarray_data_array(axes, {"value": self._sample.values}, caption=self._note)

    def rename(self, shocks: NewLabels) -> Self:
        """Rename the shocks.

        Parameters
        ----------
        shocks
            A dict from old names to new ones, or a name for each shock.

        Returns
        -------
        Shocks

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.structural_shocks().rename(["supply", "demand"]).to_frame())
        ['supply', 'demand']
        """
        names = tuple(renamed_labels("shock", self._sample.names, shocks))
        return type(self)(replace(self._sample, names=names), self._note)

    def flip(self, shocks: Labels = None) -> Self:
        """Reverse the sign of shocks.

        Parameters
        ----------
        shocks
            A name or a list of names; all shocks by default.

        Returns
        -------
        Shocks

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.structural_shocks().flip("unemp").to_frame().iloc[-1].round(1).tolist()
        [0.5, 0.5]
        """
        values = self._sample.values * labelled.flip_signs(shocks, self._sample.names)
        return type(self)(replace(self._sample, values=values), self._note)

    def plot(self, ax: panels.AxesLike | None = None) -> panels.Grid:
        """Plot each shock over time, in a panel of its own.

        Parameters
        ----------
        ax
            One axes for each shock. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.structural_shocks().plot().shape
        (2,)
        """
        sample, x = self._sample, panels.time_positions(self._sample.index)
        axes = panels.panel_list(ax, len(sample.names))
        width = 1 if len(axes) < 5 else 0.5
        for panel, name, values in zip(axes, sample.names, sample.values.T, strict=True):
            panel.vlines(x, 0, np.nan_to_num(values), color=panels.MODEL, linewidth=width)
            panels.zero_line(panel)
            panels.set_title(panel, f"{name} shock")
            panels.time_axis(panel, x)
        if ax is None and self._note:
            panels.add_caption(axes, self._note)
        return axes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._sample.values, dtype=dtype)

    def __repr__(self) -> str:
        return labelled.with_note(repr(self.to_frame()), self._note)


class _Units(NamedTuple):
    """The units of a decomposition's m series."""

    is_log: Mask  # (m,): whether a series is a log, or a difference of logs
    is_level: Mask  # (m,): whether it is not differenced, nor a growth rate
    undoes_logs: bool  # whether a counterfactual takes the exponential of a log level
    labels: list[str]  # for each series, the words for a growth rate, or ""


class HistoricalDecomposition(BandedArray):
    """The data as a sum over the last axis of ``[date, variable, component]``.

    The components are the shocks; ``"other shocks"``, if fewer are identified than there are
    series; any regressors that have a part of their own; and the ``"baseline"``, which is the path
    without all those. Where restrictions only set-identify the shocks, the values are those of the
    rotation whose responses are nearest to the median. The values add up, and so does each of the
    `samples`, but medians and the limits of bands do not.

    Attributes
    ----------
    weights, effective, accepted, failed
        As for `Responses`.
    """

    _shock_count: int  # the identified shocks, which are the first components
    _earlier: Array  # (rows, m): the data before the first date, which are all baseline
    _units: _Units
    _band_phrase: str

    def __init__(self, result: OutputWithBands, output: HistoryOutput, bands: str | None) -> None:
        scheme, dataset = output.scheme, output.applied.dataset
        index, names = dataset.sample.index[output.first :], dataset.sample.names
        axes = {"date": index, "variable": names, "component": output.labels}
        super().__init__(result, axes, "contribution")
        is_differenced = [rows_lost(code) + dataset.seasonal_diff[0] > 0 for code in dataset.codes]
        is_log = np.array([is_relative(code) for code in dataset.codes])
        is_level = output.levels | ~np.array(is_differenced)
        earlier = output.data[: -output.rows]
        unknown = np.flatnonzero(np.isnan(earlier).any(axis=1))  # an aggregate's first levels
        advice = " To see how widely, pass bands='posterior' or 'rotations'." * (not bands)
        phrase = f"{self._coverage} bands {SOURCES[bands].phrase}" if bands else ""
        self._set(
            _shock_count=len(scheme.labels),
            _earlier=earlier[unknown.max(initial=-1) + 1 :],
            _units=_Units(is_log, is_level, output.levels, [""] * len(names)),
            _band_phrase=phrase.format(len(self._draws)),
            _note=scheme.caveat and scheme.caveat + advice,
        )

    def growth(self, periods: int = 1, *, series: Labels = None) -> Self:
        """Decompose the changes over so many periods, such as inflation over twelve months.

        For a series in logs that is 100 times the change of the log, so that the parts add up. It
        is a little below the per cent change: 6.8 for 7%. Other series change in their own units.

        Parameters
        ----------
        periods
            The number of periods over which the change is taken.
        series
            The series whose changes to take; all by default. The others stay as they are.

        Returns
        -------
        HistoricalDecomposition
            With the bands of the changes. It keeps the dates that have data so long before them.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> fit = varma.fit(y, order=(2, 0), transform="log-diff")
        >>> fit.historical_decomposition(start="2008Q1", levels=True).growth(4).shape
        (7, 2, 3)
        """
        index, names, _ = self._axes.values()
        lag, chosen = check.count("periods", periods, 1), check.positions("series", series, names)
        units, is_chosen = self._units, np.isin(range(len(names)), chosen)
        if not units.is_level[chosen].all():
            raise ArgumentError(
                "Growth rates are those of the levels, and these series are differenced. Call "
                "historical_decomposition with levels=True, and take growth once."
            )
        earlier = self._earlier[-lag:]
        if (lost := lag - len(earlier)) >= len(index):
            raise ArgumentError(
                f"growth({lag}) reaches back beyond the first date of the data. Take it over "
                "fewer periods."
            )
        factors = np.where(units.is_log & is_chosen, 100.0, 1.0)[:, None]

        def changes(parts: Array) -> Array:
            """Difference parts (..., rows, m, components). Before them, all is baseline."""
            count = len(index) - lost
            bases: Array = np.zeros((*parts.shape[:-3], count, *self.shape[1:]))
            head = min(len(earlier), count)
            bases[..., :head, :, -1] = earlier[:head]
            bases[..., head:, :, :] = parts[..., : count - head, :, :]
            bases *= is_chosen[:, None]
            return factors * (parts[..., lost:, :, :] - bases)

        draws = changes(self._draws)
        labels, span = list(units.labels), dates.span_of_periods(index, lag)
        for i in chosen:
            labels[i] = f"% over {span} (log change)" if units.is_log[i] else f"change over {span}"
        return self._with(
            values=changes(self.values),
            _axes=self._axes | {"date": index[lost:]},
            _draws=draws,
            _bands=self._bands_of(draws),
            _earlier=self._earlier[: 0 if lost else None],
            _units=units._replace(is_level=units.is_level & ~is_chosen, labels=labels),
        )

    def counterfactual(self, without: Labels) -> pd.DataFrame:
        """Return the path that the data would have taken without some shocks or regressors.

        They are zero from the decomposition's `start` on, and all other shocks are as they were.

        Parameters
        ----------
        without
            A component's name, or a list of names.

        Returns
        -------
        DataFrame
            Dates by series. With ``levels=True`` it is in the units of the data, and not in logs.
            After `growth` it has growth rates, and otherwise the series as they are modelled.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> fit = varma.fit(y, order=(2, 0), transform="log-diff")
        >>> history = fit.historical_decomposition(start="2008Q1", levels=True)
        >>> print(history.counterfactual(without="cpi")["cpi"].iloc[-1].round(), y["cpi"].iloc[-1])
        227.0 216.385
        """
        return self._frame(self._path(self.values, without))

    def counterfactual_bands(self, without: Labels) -> pd.DataFrame:
        """Return the median and the bands of a `counterfactual`, from the `samples`.

        Parameters
        ----------
        without
            A component's name, or a list of names.

        Returns
        -------
        DataFrame
            ``["median"]``, ``["lower"]`` and ``["upper"]`` are each like the `counterfactual`. Any
            inner band has names such as ``"lower_68"``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> history = fit.historical_decomposition(start="2008Q1", bands="posterior", rng=0)
        >>> history.counterfactual_bands("infl")["upper"].shape
        (7, 2)
        """
        if not self._bands:
            raise ArgumentError(
                "This decomposition has no draws. Call historical_decomposition with "
                "bands='posterior'."
            )
        middle, bands = self._path_bands(without)
        parts = {"median": middle} | named_limits(bands)
        return pd.concat({name: self._frame(part) for name, part in parts.items()}, axis=1)

    def rename(self, shocks: NewLabels = None, *, variables: NewLabels = None) -> Self:
        """Rename shocks or variables.

        Parameters
        ----------
        shocks, variables
            Each a dict from old names to new ones, or a list of all new names.

        Returns
        -------
        HistoricalDecomposition

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.historical_decomposition().rename(["supply", "demand"]).labels["component"])
        ['supply', 'demand', 'baseline']
        """
        _, names, components = map(list, self._axes.values())
        count = self._shock_count
        new = [*renamed_labels("shock", components[:count], shocks), *components[count:]]
        axes = self._axes | {
            "variable": as_index(renamed_labels("variable", names, variables)),
            "component": as_index(renamed_labels("component", components, new)),
        }
        return self._with(_axes=axes)

    def flip(self, shocks: Labels = None) -> Self:
        """Return this decomposition: reversing a shock and its responses changes no contribution.

        Parameters
        ----------
        shocks
            A name or a list of names; all shocks by default.

        Returns
        -------
        HistoricalDecomposition

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> history = fit.historical_decomposition()
        >>> bool((history.flip("unemp") == history).all())
        True
        """
        names = list(self._axes["component"][: self._shock_count])
        labelled.flip_signs(shocks, names)  # only to check the names
        return self

    def plot(
        self,
        ax: panels.AxesLike | None = None,
        *,
        variables: Labels = None,
        start: Hashable = None,
        end: Hashable = None,
    ) -> panels.Grid:
        """Plot each series less its baseline, over the stacked contributions that add up to that.

        With bands, a further panel for each component shows its median and its bands.

        Parameters
        ----------
        ax
            One axes for each series; or, to show the bands too, a row for each series with as many
            axes as there are components. By default a new figure.
        variables
            The series to show; all by default.
        start, end
            The first and the last date to show.

        Returns
        -------
        array of Axes
            Each series' panel of stacked contributions.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.historical_decomposition().plot(variables="unemp", start="2000Q1").shape
        (1,)
        """
        index, names, (*components, _) = self._axes.values()
        shown = check.positions("variable", variables, list(names))
        first = 0 if start is None else dates.locate(index, start)
        rows = slice(first, None if end is None else dates.locate(index, end, last=True) + 1)
        check.count("The number of dates from start to end", len(index[rows]), 1)
        has_bands = bool(self._bands) and (ax is None or np.size(ax) != len(shown))  # type: ignore[arg-type]
        columns = 1 + len(components) * has_bands
        if columns == 1 or len(shown) == 1:
            grid = panels.panel_list(ax, len(shown) * columns, not has_bands).reshape(-1, columns)
        else:
            grid = panels.packed_grid(ax, len(shown), columns, (2.7, 1.7), sharex=True)
        x, colours = panels.time_positions(index[rows]), panels.colours(len(components))
        if "other shocks" in components:
            colours[components.index("other shocks")] = "#aaaaaa"
        for (panel, *others), i in zip(grid, shown, strict=True):
            parts = self.values[rows, i, :-1].T
            for side in (np.minimum(parts, 0), np.maximum(parts, 0)):
                handles = panel.stackplot(x, side, colors=colours, step="mid", linewidth=0)
            width = 0.7 if len(shown) <= 12 else 0.3
            (total,) = panel.plot(x, parts.sum(axis=0), color=panels.DATA, linewidth=width)
            panel.use_sticky_edges = False
            panels.set_title(panel, self._title(i, in_logs=True))
            for j, other in enumerate(others):
                for band in self._bands.values():
                    limits = band.lower[rows, i, j], band.upper[rows, i, j]
                    panels.shade_band(other, x, *limits, 0.22, colour=colours[j])
                other.plot(x, median(self._draws[:, rows, i, j], self.weights), color=colours[j])
                panels.zero_line(other)
                panels.set_title(other, f"{components[j]} \N{RIGHTWARDS ARROW} {names[i]}")
            heights = [one.get_ylim() for one in (panel, *others)]
            for one in (panel, *others):
                one.set_ylim(np.min(heights), np.max(heights))
                panels.time_axis(one, x)
        entries = dict(zip(components, handles, strict=True))
        panels.legend(grid, ax is None, entries | {"data less baseline": total})
        if ax is None and (has_bands or self._note):
            bands = f"Each component's own panel has its median and {self._band_phrase}."
            stack = " The stacked parts are those of the rotation nearest to the median responses."
            panels.add_caption(grid, bands + stack * bool(self._note) if has_bands else self._note)
        return grid[:, 0]

    def plot_counterfactual(
        self, without: Labels, ax: panels.AxesLike | None = None, *, variables: Labels = None
    ) -> panels.Grid:
        """Plot the data and a `counterfactual`, with its bands if the decomposition has draws.

        Parameters
        ----------
        without
            A component's name, or a list of names.
        ax
            One axes for each series. By default a new figure.
        variables
            The series to show; all by default.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.historical_decomposition(start="2000Q1").plot_counterfactual("infl").shape
        (2,)
        """
        path, bands = self._path_bands(without)
        index, _, labels = self._axes.values()
        name = "without " + ", ".join(map(str, labels[self._removed(without)]))
        x, data = panels.time_positions(index), self._in_data_units(self.values.sum(axis=2))
        shown = check.positions("variable", variables, list(self._axes["variable"]))
        axes = panels.panel_list(ax, len(shown))
        for panel, i in zip(axes, shown, strict=True):
            for level, (lower, upper, _) in bands.items():
                panels.shade_band(
                    panel, x, lower[:, i], upper[:, i], 0.17, f"{100 * level:g}% band"
                )
            panel.plot(x, path[:, i], color=panels.MODEL, linewidth=1.5, label=name)
            panel.plot(x, data[:, i], color=panels.DATA, linewidth=0.9, label="data")
            panels.set_title(panel, self._title(i, in_logs=False))
            panels.time_axis(panel, x)
        panels.legend(axes, ax is None)
        if ax is None and (bands or self._note):
            panels.add_caption(
                axes, f"The median and {self._band_phrase}." if bands else self._note
            )
        return axes

    def _removed(self, without: Labels) -> list[int]:
        """Return the positions of the components that a counterfactual leaves out."""
        if without is None:
            raise ArgumentError("without is None. Name the shocks or regressors to leave out.")
        return check.positions("shock or regressor", without, self._axes["component"][:-1])

    def _path(self, parts: Array, without: Labels) -> Array:
        """Sum parts (..., rows, m, components) but for some components, in the data's units."""
        is_kept = ~np.isin(range(parts.shape[-1]), self._removed(without))
        return self._in_data_units(parts @ is_kept.astype(float))

    def _in_data_units(self, paths: Array) -> Array:
        """Take the exponential, in place, of those series of paths (..., m) that are log levels."""
        logs = self._units.is_log & self._units.is_level & self._units.undoes_logs
        paths[..., logs] = np.exp(paths[..., logs])
        return paths

    def _path_bands(self, without: Labels) -> tuple[Array, dict[float, Bands]]:
        """Return a counterfactual's median and its limits by coverage; without draws, its value."""
        if not self._bands:
            return self._path(self.values, without), {}
        paths = self._path(self._draws, without)
        return median(paths, self.weights), self._bands_of(paths)

    def _frame(self, path: Array) -> pd.DataFrame:
        return pd.DataFrame(path, self._axes["date"].copy(), self._axes["variable"].copy())

    def _title(self, i: int, in_logs: bool) -> str:
        """Return series i's name, with its units unless they are those of the data."""
        name, units = self._axes["variable"][i], self._units
        is_log = in_logs and units.is_log[i] and units.is_level[i]
        unit = "log" if is_log else units.labels[i]
        return f"{name}, {unit}" if unit else str(name)
