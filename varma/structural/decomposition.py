"""The structural shocks date by date, and the historical decomposition of the series."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Immutable
from varma._types import Array, MaybeNone
from varma.data import dates
from varma.data.sample import Sample
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits
from varma.model.reduced_form import Reduced
from varma.model.specification import require_digits
from varma.reporting import labelled, panels
from varma.reporting.labelled import LabelledArray, Labels, NewLabels, as_index, renamed_labels
from varma.structural.bands import Bands
from varma.structural.draws import Draws, smoothed_errors
from varma.structural.schemes import Scheme

if TYPE_CHECKING:
    import xarray as xr


def baseline_path(applied: AppliedVarma) -> Array:
    """Return the (T, m) data, imputed where missing, less the effect of all the sample's errors."""
    return ForecastUnits(applied).imputed()[0] - _total_effect(
        applied.reduced, smoothed_errors(applied)
    )


def _total_effect(model: Reduced, errors: Array) -> Array:
    """Return the (T, m) series that the errors u_t generate from zero presample values."""
    effect = model.driven_by(np.nan_to_num(errors))
    # If an explosive effect exceeds 1e8 standard deviations, subtracting it from the data loses
    # half the digits of a float.
    require_digits(abs(effect[-1]) <= 1e8 * model.scale, model.ar, "the sample's shocks")
    return effect


class HistoryOutput:
    """A callable that gives one draw's historical decomposition, (T, m, components).

    The components are the identified shocks, any other shocks together, and the baseline. They
    add up to the data, imputed where missing.
    """

    is_vectorised = is_share = False  # it takes one draw at a time, and gives no variance shares

    def __init__(self, scheme: Scheme) -> None:
        if scheme.is_correlated:
            raise ArgumentError(
                "Generalised shocks overlap (they are correlated), so their effects do not add up "
                "to the data. Use uncorrelated shocks, such as shocks='cholesky'."
            )
        self.scheme, self.is_partial = scheme, len(scheme.labels) < scheme.applied.spec.form.m
        others = ["other shocks"] if self.is_partial else []
        self.labels: list[Hashable] = [*scheme.labels, *others, "baseline"]

    def __call__(self, draw: Draws) -> Array:
        series, errors = self.scheme.history(draw)
        shocks = np.nan_to_num(self.scheme.shocks(draw, errors))
        errors_by_shock = shocks.T[:, :, None] * draw.impact.T[:, None]  # (shocks, T, m)
        parts = draw.model.driven_by(errors_by_shock).transpose(1, 2, 0)
        effect = _total_effect(draw.model, errors)
        others = [effect - parts.sum(axis=2)] if self.is_partial else []
        return np.dstack([parts, *others, series - effect])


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


class HistoricalDecomposition(LabelledArray):
    """The data as a sum over the last axis of ``[date, variable, component]``.

    The components are the shocks; ``"other shocks"``, if fewer are identified than there are
    series; and ``"baseline"``: the mean, the regressors and the effect of presample values.

    Attributes
    ----------
    lower, upper
        The limits of the bands, with the same labels; None without bands.
    """

    lower: LabelledArray | MaybeNone
    upper: LabelledArray | MaybeNone
    _limits: dict[str, Array]  # the values of `lower` and `upper`; empty without bands

    def __init__(
        self, parts: Array, axes: Mapping[str, Any], bands: Bands | None, note: str
    ) -> None:
        super().__init__(parts, axes, "contribution")
        limits = {} if bands is None else {"lower": bands.lower, "upper": bands.upper}
        self._set(_note=note, _limits=limits, lower=None, upper=None)
        self._set(**{name: LabelledArray(part, axes, name) for name, part in limits.items()})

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
        new = [*renamed_labels("shock", self._shocks, shocks), *components[len(self._shocks) :]]
        axes = self._axes | {
            "variable": as_index(renamed_labels("variable", names, variables)),
            "component": as_index(renamed_labels("component", components, new)),
        }
        limits = {name: LabelledArray(part, axes, name) for name, part in self._limits.items()}
        return self._with(_axes=axes, **limits)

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
        labelled.flip_signs(shocks, self._shocks)  # only to check the names
        return self

    def plot(
        self,
        ax: panels.AxesLike | None = None,
        *,
        variables: Labels = None,
        start: Hashable = None,
        end: Hashable = None,
    ) -> panels.Grid:
        """Plot each series less its baseline, over the stacked contributions of the shocks.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        variables
            The series to show; all by default.
        start, end
            The first and the last date to show.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.historical_decomposition().plot(variables="unemp", start="2000Q1").shape
        (1,)
        """
        index, names, components = self._axes.values()
        shown = check.positions("variable", variables, list(names))
        first = 0 if start is None else dates.locate(index, start)
        stop = len(index) if end is None else dates.locate(index, end, last=True) + 1
        values, index = self.values[first:stop, shown], index[first:stop]
        check.count("The number of dates from start to end", len(index), 1)
        axes, x = panels.panel_list(ax, len(shown)), panels.time_positions(index)
        colours = panels.colours(len(components) - 1)
        if components[-2] == "other shocks":
            colours[-1] = "#cccccc"
        contributions = values[..., :-1].transpose(1, 2, 0)  # the baseline is the last component
        for panel, name, parts in zip(axes, names[shown], contributions, strict=True):
            for side in (np.minimum(parts, 0), np.maximum(parts, 0)):
                handles = panel.stackplot(x, side, colors=colours, step="mid", linewidth=0)
            width = 0.7 if len(axes) <= 12 else 0.3
            (total,) = panel.plot(x, parts.sum(axis=0), color=panels.DATA, linewidth=width)
            panel.use_sticky_edges = False
            panels.set_title(panel, name)
            panels.time_axis(panel, x)
        entries = dict(zip(components[:-1], handles, strict=True))
        panels.legend(axes, ax is None, entries | {"data less baseline": total})
        if ax is None and self._note:
            panels.add_caption(axes, self._note)
        return axes

    def _parts(self) -> dict[str, Array]:
        """Return the arrays for `to_xarray`: the contributions, and the limits of any bands."""
        return self._columns() | self._limits

    @property
    def _shocks(self) -> list[Hashable]:
        return [name for name in self._axes["component"][:-1] if name != "other shocks"]
