"""Labelled impulse responses and variance shares, with their bands."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from varma import _checks as check
from varma._compatibility import CountedDraws
from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array, MaybeNone
from varma.analysis import quantiles
from varma.analysis.structural.responses import selected_series
from varma.analysis.structural.units import Unit
from varma.analysis.uncertainty.bands import Bands
from varma.analysis.uncertainty.source import OutputWithBands
from varma.reporting import panels
from varma.reporting.labelled import (
    LabelledArray,
    Labels,
    NewLabels,
    as_index,
    flip_signs,
    renamed_labels,
)
from varma.results.plots import captions, structural
from varma.results.plots.captions import ChartFacts


class Responses(LabelledArray):
    """Responses ``[step, variable, shock]``, or variance shares ``[horizon, variable, shock]``.

    The values are in the units of the modelled series: 0.01 in a log is 1 per cent.

    Where `Restrictions` only set-identify the shocks, the values come from the admissible rotation
    that is nearest to the pointwise median, so the shares add up. A chart shows the `median`.

    Attributes
    ----------
    weights
        The weights of the `samples`. They sum to 1, and differ only under restrictions.
    effective
        The effective sample size: how many independent, equally weighted draws they are worth.
    accepted
        The share of random rotations that met the restrictions; None if there was no search.
    failed
        The number of draws that failed.
    bias_corrected
        Whether a bootstrap's draws were corrected for the estimator's bias.
    """

    weights: Array
    effective: float
    accepted: float | MaybeNone
    failed: int
    bias_corrected: bool
    _bands: dict[float, Bands]  # by coverage, the widest first
    _draws: Array
    _setting: ChartFacts  # the units, shock size and identification, for charts and captions
    _signs: Array  # -1 for each shock that `flip` has reversed, else 1

    def __init__(
        self, result: OutputWithBands, axes: Mapping[str, Any], quantity: str, setting: ChartFacts
    ) -> None:
        super().__init__(result.point, axes, quantity)
        self._set(
            _bands={round(1 - alpha, 12): band for alpha, band in (result.bands or {}).items()},
            _setting=setting,
            _signs=np.ones(self.shape[2]),
            _draws=np.zeros((0, *self.shape)) if result.draws is None else result.draws,
            weights=np.zeros(0) if result.weights is None else result.weights,
            effective=result.effective,
            accepted=result.accepted,
            failed=result.failed,
            bias_corrected=result.bias_corrected,
        )

    @property
    def samples(self) -> Array:
        """The draws ``[draw, step, variable, shock]`` behind the percentiles; see `weights`.

        Without draws the first axis is empty. ``len(samples)`` is their number.
        """
        return self._draws

    @property
    def draws(self) -> Array:
        """The `samples` as an array that also acts as their number, for older programs."""
        return CountedDraws.of(self._draws, len(self._draws))

    @property
    def median(self) -> LabelledArray | MaybeNone:
        """The weighted median of the `samples`, value by value; None without draws."""
        if not len(self._draws):
            return None
        return LabelledArray(quantiles.median(self._draws, self.weights), self._axes, "median")

    @property
    def lower(self) -> LabelledArray | MaybeNone:
        """The lower limit of the widest band; None without bands."""
        return self._widest("lower")

    @property
    def upper(self) -> LabelledArray | MaybeNone:
        """The upper limit of the widest band; None without bands."""
        return self._widest("upper")

    @property
    def stderr(self) -> LabelledArray | MaybeNone:
        """The standard errors; None without bands."""
        return self._widest("stderr")

    @property
    def bands(self) -> dict[float, tuple[LabelledArray, LabelledArray]]:
        """Each band's lower and upper limit, by its coverage: ``bands[0.68]``."""
        return {
            level: (self._labelled(band, "lower"), self._labelled(band, "upper"))
            for level, band in self._bands.items()
        }

    @property
    def first_stage_f(self) -> float | MaybeNone:
        """The robust first-stage F statistic of an `Instrument`; None for other shocks."""
        return self._setting.first_stage_f

    @property
    def caption(self) -> str:
        """The note under the chart: the shocks' size and identification, and the bands."""
        shocks = dict(zip(self._axes["shock"], self._signs, strict=True))
        count = len(self._draws)
        note = captions.caption(self._setting, self._is_share, shocks, list(self._bands), count)
        if not self._shows_median:
            return note
        return (
            f"{note} {captions.median_caption(self._setting, count, self.accepted, self.effective)}"
        )

    def rename(
        self, shocks: NewLabels | None = None, *, variables: NewLabels | None = None
    ) -> Self:
        """Return the same responses with other names for the shocks or variables.

        Parameters
        ----------
        shocks, variables
            Each a dict from old names to new ones, or a list of all new names.

        Returns
        -------
        Responses

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.irf(4).rename({"unemp": "demand"}).labels["shock"])
        ['infl', 'demand']
        """
        names = {
            axis: as_index(renamed_labels(axis, list(self._axes[axis]), new))
            for axis, new in (("variable", variables), ("shock", shocks))
        }
        return self._with(_axes=self._axes | names)

    def flip(self, shocks: Labels | None = None) -> Self:
        """Reverse the sign of shocks, for example to turn a rise in a rate into a cut.

        The bands are reversed too. Variance shares do not depend on the sign.

        Parameters
        ----------
        shocks
            A name or a list of names; all shocks by default.

        Returns
        -------
        Responses

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.irf(0).flip("unemp").sel(shock="unemp", step=0).round(2).tolist()
        [0.0, -0.24]
        """
        sign = flip_signs(shocks, list(self._axes["shock"]))
        if self._is_share:
            return self
        return self._with(
            values=self.values * sign + 0.0,  # adding 0.0 turns -0.0 into 0.0
            _bands={level: band.signed(sign) for level, band in self._bands.items()},
            _draws=self._draws * sign + 0.0,
            _signs=self._signs * sign,
        )

    @check.flags
    def plot(
        self,
        ax: panels.AxesLike | None = None,
        *,
        stacked: bool | None = None,
        percent: bool | Labels | None = None,
        units: Mapping[Any, str] | None = None,
        caption: bool = True,
    ) -> panels.Grid:
        """Plot a panel for each variable and shock, or stack each variable's variance shares.

        A single shock's panels fill a grid. Series that the fit's `transform` put in logs are
        shown in per cent.

        Parameters
        ----------
        ax
            Axes of the shape ``(variables, shocks)``, or one for each variable to stack shares. By
            default a new figure.
        stacked
            Whether to stack variance shares. By default they are stacked if they have no bands and
            sum to at most 1.
        percent
            Further series to show in per cent, because you took their logs yourself; True for all.
        units
            Labels for the vertical axes by variable, such as ``{"rate": "percentage points"}``.
        caption
            Whether a new figure has `caption` at its foot.

        Returns
        -------
        array of Axes
            ``[variable, shock]``, however the panels are laid out. Stacked shares have the same
            axes for all shocks.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.irf(12, impulse="unemp").plot(units={"infl": "percentage points"}).shape
        (2, 1)
        """
        labels, (_, m, k) = list(self._axes.values()), self.shape
        step_label = self._setting.horizon
        # Shares of correlated shocks can sum to more than 1. The 1e-6 allows for rounding.
        adds_up = self._is_share and bool((self.values.sum(axis=2) <= 1 + 1e-6).all())
        if stacked is None:
            has_all_panels = ax is not None and np.asarray(ax, dtype=object).size == m * k
            stacked = adds_up and not self._bands and k > 1 and not has_all_panels
        if stacked and not adds_up:
            raise ArgumentError(
                "Only the variance shares of uncorrelated shocks can be stacked. Leave out stacked."
            )
        if stacked:
            axes = structural.stacked_shares(self.values, labels, step_label, ax)
            axes = axes[:, None].repeat(k, axis=1)
        else:
            chart_units = self._chart_units(percent, units)
            scale = np.outer([unit.factor for unit in chart_units], self._setting.shock_factors)
            lines = scale * np.asarray(self.median if self._shows_median else self)
            bands = {
                level: (scale * band.lower, scale * band.upper)
                for level, band in self._bands.items()
            }
            names = [unit.label for unit in chart_units]
            axes = structural.responses(lines, bands, labels, names, step_label, self._is_share, ax)
        if caption and ax is None:
            panels.add_caption(axes, self._stacked_caption() if stacked else self.caption)
        return axes

    @property
    def _is_share(self) -> bool:
        return self._quantity == "share"

    def _chart_units(self, percent: Labels | None, labels: Mapping[Any, str] | None) -> list[Unit]:
        """Return each variable's unit, after the `percent` and `units` arguments of `plot`."""
        units, names = list(self._setting.units), list(self._axes["variable"])
        if percent is not None and not self._is_share:
            for i in np.flatnonzero(selected_series(percent, names)).tolist():
                units[i] = units[i].in_per_cent()
        if labels is not None and not isinstance(labels, Mapping):
            raise ArgumentTypeError("units must be a dict such as {'rate': 'percentage points'}.")
        for name, label in (labels or {}).items():
            i = check.position("variable", name, names)
            units[i] = units[i]._replace(label=str(label))
        return units

    @property
    def _shows_median(self) -> bool:
        """Whether a chart shows the median of the draws, as for set-identified shocks."""
        return self._setting.is_set and len(self._draws) > 0

    def _stacked_caption(self) -> str:
        """Return the caption of stacked shares, which show `values`: medians need not add up."""
        setting = self._setting._replace(bands=None, is_set=False)
        note = self._with(_bands={}, _setting=setting).caption
        if self._setting.is_set:
            note += " They are those of the rotation nearest to the median."
        return note

    def _labelled(self, band: Bands, part: str) -> LabelledArray:
        return LabelledArray(getattr(band, part), self._axes, part)

    def _widest(self, part: str) -> LabelledArray | None:
        return self._labelled(self._bands[max(self._bands)], part) if self._bands else None

    def _columns(self) -> dict[str, Array]:
        columns = super()._columns()
        for i, (level, band) in enumerate(self._bands.items()):
            if i == 0:
                columns["stderr"] = band.stderr
            suffix = f"_{100 * level:g}" if i else ""
            columns |= {f"lower{suffix}": band.lower, f"upper{suffix}": band.upper}
        if self._shows_median:
            columns["median"] = np.asarray(self.median)
        return columns

    def _parts(self) -> dict[str, Array]:
        parts = self._columns()
        if len(self._draws) and "median" not in parts:
            parts["median"] = np.asarray(self.median)
        return parts

    def _attrs(self) -> dict[str, Any]:
        # The caption describes the chart, which shows logs in per cent. The values are unscaled.
        units = "those of the series, or of their logs where those are modelled"
        if any(factor != 1 for factor in self._setting.shock_factors):
            units += "; a unit shock to a log is 1, which is 100 times the caption's"
        return {
            "caption": self.caption,
            "units": "share" if self._is_share else units,
            "coverage": max(self._bands, default=None),
        }
