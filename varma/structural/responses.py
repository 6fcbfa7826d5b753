"""Impulse responses and variance shares: their computation, units, captions and result class."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._compatibility import CountedDraws
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    IdentificationWarning,
    ModelError,
    quiet,
    warn,
)
from varma._labels import matching_order
from varma._polynomials import filter_rows, padded, undifferenced
from varma._types import Array, Mask, MaybeNone, Numbers
from varma.data.differencing import CODES, is_relative, rows_lost
from varma.model.moments import variance_shares
from varma.reporting import labelled, panels
from varma.reporting.labelled import Labels, NewLabels, as_index, renamed_labels
from varma.structural.banded import BandedArray
from varma.structural.bands import BandOptions, OutputWithBands
from varma.structural.draws import Draws
from varma.structural.instrument import External
from varma.structural.schemes import Scheme, UnitErrors, unit_variance
from varma.structural.uncertainty import SOURCES


class Unit(NamedTuple):
    """The label of a chart's vertical axis, and the factor by which it multiplies the values."""

    label: str
    factor: float = 1.0


def _axis_unit(code: int, seasonal_differences: int, levels: bool, sums: int) -> Unit:
    """Return the unit of a response that is undifferenced if `levels`, and summed `sums` times."""
    differences = rows_lost(code) - (CODES[code][2] if levels else 0) - sums
    if is_relative(code):
        labels = ["per cent", "growth, % points", "change in growth, % points"]
    else:
        labels = ["own units", "change, own units", "second difference, own units"]
    label = labels[differences] if differences >= 0 else f"cumulated, {labels[0]}"
    if seasonal_differences and not levels:
        label = f"seasonal change in {label}"
    return Unit(label, 100.0 if is_relative(code) else 1.0)


Size = Literal["sd", "unit"]


class ResponseOutput:
    """A function from draws to the values of `Fit.irf`, or with `shares` of `Fit.fevd`.

    `impulse` selects the shocks or regressors (`columns`), and `response` the series (`rows`).
    `levels` undoes differencing, and `cumulative` selects the series to sum over the steps.
    """

    def __init__(
        self,
        scheme: Scheme,
        steps: int,
        impulse: Any,
        response: Any,
        cumulative: Any,
        levels: bool,
        size: Any = "sd",
        shares: bool = False,
    ) -> None:
        dataset, self.spec = scheme.applied.dataset, scheme.applied.spec
        names, first = dataset.sample.names, int(shares)
        self.scheme, self.is_share = scheme, shares
        self.steps = range(first, check.count("steps", steps, first) + 1)
        check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
        cumulated = selected_series(cumulative, names).tolist()
        # For each series, d(L) with modelled responses = d(L) reported responses.
        self.differences = [
            dataset.response_polynomial(i, levels, cumulated[i]) for i in range(len(names))
        ]
        self.rows = check.positions("series", response, names)
        seasonal, exog = dataset.seasonal_diff[0], dataset.terms.exog
        self.units = [
            _axis_unit(dataset.codes[i], seasonal, levels, dataset.sums(i, levels, cumulated[i]))
            for i in self.rows
        ]
        self.is_multiplier = not shares and _names_regressors(impulse, scheme.labels, exog)
        self.is_vectorised = not self.is_multiplier  # takes a batch of draws
        labels = exog if self.is_multiplier else scheme.labels
        self.columns = check.positions("shock or regressor" if exog else "shock", impulse, labels)
        # Each chosen shock moves its entry of `sized_series` by `amount`. Without any, it keeps its
        # standard deviation.
        self.is_stated = isinstance(size, Mapping)
        self.sized_series, self.amount = self._sizes(size, [labels[j] for j in self.columns])
        self.impact_signs: list[Array] = []  # on those series: the estimate's first
        self.axes = {
            "horizon" if shares else "step": self.steps,
            "variable": [names[i] for i in self.rows],
            "shock": [labels[j] for j in self.columns],
        }

    def _sizes(self, size: Any, impulses: list[Hashable]) -> tuple[list[int], float]:
        """Check the argument `size`, and return the series that it fixes and their impact."""
        names, own = self.scheme.applied.dataset.sample.names, self.scheme.series
        if not self.is_stated:
            kind = check.choice(
                "size, unless it is a dict such as {'rate': 0.25},", size, get_args(Size)
            )
            if kind == "sd" or self.is_multiplier:
                return [], 1.0
            if own is None:
                raise ArgumentError(
                    "size='unit' needs shocks that each belong to a series. Name the series that "
                    f"the shock moves, as in size={{{names[0]!r}: 1}}."
                )
            return [own[j] for j in self.columns], 1.0
        if len(size) != 1:
            raise ArgumentError(
                f"size has {len(size)} entries, but a shock's scale can fix only one impact. Name "
                "one series, as in size={'rate': 0.25}."
            )
        ((name, value),) = size.items()
        if not (amount := check.number("size", value)):
            raise ArgumentError("A size of 0 leaves no response. Give the impact, such as 0.25.")
        if not self.is_multiplier:
            return [check.position("series", name, names)] * len(impulses), amount
        if impulses != [name]:
            raise ArgumentError(
                "The size of a regressor is its own rise. Pass one regressor as impulse, and name "
                f"it again, as in size={{{impulses[0]!r}: {amount:g}}}."
            )
        return [], amount

    def __call__(self, draw: Draws) -> Array:
        """Return the responses or shares, (..., steps, series, shocks)."""
        model, impact, last = draw.model, draw.impact, len(self.steps) - 1
        if self.is_multiplier:
            values = undifferenced(
                self.amount * self._multipliers(draw)[..., self.columns], self.differences
            )
        elif self.is_share:
            impact = unit_variance(impact, model.sigma)[..., self.columns]
            responses = undifferenced(model.responses(last), self.differences)
            values = variance_shares(responses, model.sigma, impact)
        else:
            impact = impact[..., self.columns]
            if self.sized_series:
                impact = impact / self._unit_of(draw, impact)[..., None, :]
            values = undifferenced(model.responses(last, impact), self.differences)
        return values.take(self.rows, -2)

    def _unit_of(self, draw: Draws, impact: Array) -> Array:
        """Return the divisors (..., shocks) that give the chosen shocks' impacts their `size`."""
        moved = impact[..., self.sized_series, range(impact.shape[-1])]
        # An impact that restrictions make zero is computed to about 1e-15 of the error's size.
        errors = np.linalg.norm(impact / draw.model.scale[..., None], axis=-2)
        if (abs(moved) <= 1e-10 * errors * draw.model.scale[..., self.sized_series]).any():
            names = self.scheme.applied.dataset.sample.names
            raise ModelError(
                f"size scales each shock by its impact on {names[self.sized_series[0]]!r}, but "
                "some shock has none. Choose one that has with impulse=, or name another series."
            )
        self.impact_signs.append(np.sign(moved).reshape(-1, moved.shape[-1]))
        return moved / self.amount

    def warn_of_reversed_draws(self, alpha: float) -> None:
        """Warn if enough draws to set a band's limit had to be reversed to give them `size`."""
        if not self.is_stated or len(self.impact_signs) < 2:
            return
        estimate, *batches = self.impact_signs
        if (share := (np.vstack(batches) != estimate).mean(axis=0).max()) > alpha / 2:
            name = self.scheme.applied.dataset.sample.names[self.sized_series[0]]
            warn(
                f"In {100 * share:.0f}% of the draws the shock's impact on {name!r} has the other "
                "sign than at the estimate. size reverses those draws, and magnifies the ones near "
                "zero. Restrict the sign of that impact, or name a series that the shock clearly "
                "moves.",
                IdentificationWarning,
            )

    def _multipliers(self, draw: Draws) -> Array:
        """Return the dynamic multipliers (steps, m, regressors) of a one-period rise by 1."""
        regression, ar = self.spec.regression, draw.model.ar
        coefs = self.spec.coefs(draw.params)[:, len(regression.shift) :]
        if regression.inputs:
            coefs = self.spec.form.blocks(draw.params).over_a0(coefs)
        count = len(self.scheme.applied.dataset.terms.exog)
        effects = padded(coefs.reshape(len(coefs), -1, count).swapaxes(0, 1), len(self.steps))
        if not regression.inputs:
            return effects
        return filter_rows(ar, ar[:0], effects.transpose(2, 0, 1)).transpose(1, 2, 0)


def _names_regressors(
    impulse: Any, shocks: Sequence[Hashable], regressors: Sequence[Hashable]
) -> bool:
    """Tell whether `impulse` names regressors. A name that a shock also has means the shock."""
    names = impulse if isinstance(impulse, list | tuple) else [impulse]
    is_regressor = [isinstance(n, Hashable) and n in regressors and n not in shocks for n in names]
    if any(is_regressor) and not all(is_regressor):
        raise ArgumentError("impulse names both shocks and regressors. Ask for them in two calls.")
    return any(is_regressor)


def selected_series(cumulative: Any, names: Sequence[Hashable]) -> Mask:
    """Mark the series that an option selects: all for True, none for False, or the named ones."""
    if check.is_flag(cumulative) or (isinstance(cumulative, list | tuple) and not cumulative):
        return np.full(len(names), bool(cumulative))
    return np.isin(np.arange(len(names)), check.positions("series", cumulative, names))


_PERIODS = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}


class ChartFacts(NamedTuple):
    """The facts about responses or variance shares that their chart and caption report."""

    units: Sequence[Unit]  # of each variable
    size: str  # describes the shocks' size, with a field {shocks} or {names} for their names
    horizon: str  # the name of the horizontal axis
    bands: str | None = None  # their method, a key of SOURCES
    simultaneous: bool = False
    resample: str = "residual"  # the kind of any bootstrap
    identification: str = ""  # the caption's phrase for how the shocks are identified
    is_set: bool = False  # whether the shocks are only set-identified
    first_stage_f: float | None = None
    volatility: str = ""  # says which volatility the shocks have, if it changes over time
    # A chart shows a unit shock to a log as one of 1 per cent, by a factor for each shock.
    shock_factors: Sequence[float] = (1.0,)
    usage: str = ""  # says how many of an instrument's values were used
    band_caveat: str = ""
    model: str = "state space"  # the name in a legend


def horizon(index: pd.Index) -> str:
    """Return the label of the horizontal axis: "quarters" or the like, or else "horizon"."""
    code = (getattr(index, "freqstr", None) or "").split("-")[0]
    return _PERIODS.get(code.removesuffix("S").removesuffix("E"), "horizon")


def chart_facts(output: ResponseOutput, options: BandOptions) -> ChartFacts:
    """Collect the facts for the chart of `Fit.irf` or `Fit.fevd`."""
    scheme = output.scheme
    index = scheme.applied.dataset.sample.index
    units = [Unit("")] * len(output.rows) if output.is_share else output.units
    size = f"a rise of {{names}} by {output.amount:g} for one period"
    facts = ChartFacts(units, size, horizon(index), options.kind, options.simultaneous)
    facts = facts._replace(model=scheme.applied.name, resample=options.resample)
    if output.is_multiplier:
        return facts
    facts = facts._replace(volatility=scheme.volatility_phrase, band_caveat=scheme.band_caveat)
    size, factors = _size_phrase(output)
    if isinstance(scheme, External):
        facts = facts._replace(first_stage_f=scheme.first_stage().robust_f, usage=scheme.usage())
    return facts._replace(
        size=size, identification=scheme.phrase, is_set=scheme.is_set, shock_factors=factors
    )


def _size_phrase(output: ResponseOutput) -> tuple[str, list[float]]:
    """Return the caption's phrase for the shocks' size, and the chart's factor for each shock."""
    scheme, columns = output.scheme, output.columns
    if output.is_stated:
        dataset, i = scheme.applied.dataset, output.sized_series[0]
        is_log, name = is_relative(dataset.codes[i]), str(dataset.sample.names[i])
        amount = f"{100 * output.amount:g}%" if is_log else f"{output.amount:g}"
        name = name.replace("{", "{{").replace("}", "}}")  # the phrase is a format string
        return f"{{shocks}} that move{'s' * (len(columns) == 1)} {name} by {amount} on impact", [
            1.0
        ]
    if scheme.series is None or output.is_share:
        return f"{{shocks}} of {scheme.size_phrase}", [1.0]
    in_logs = [is_relative(scheme.applied.dataset.codes[scheme.series[j]]) for j in columns]
    if output.sized_series or isinstance(scheme, UnitErrors):
        amount = "1%" if all(in_logs) else "1 (1% if in logs)" if any(in_logs) else "1"
        moving = "moves its" if len(columns) == 1 else "move their"
        factors = [0.01 if is_log else 1.0 for is_log in in_logs]
        return f"{{shocks}} that {moving} own series by {amount} on impact", factors
    if len(columns) > 1:
        return "{shocks} of one standard deviation", [1.0]
    with quiet():  # the responses already warned; these schemes draw no random numbers
        impact = scheme.at_estimate(np.random.default_rng(0))[0].impact
    effect = impact[scheme.series[columns[0]], columns[0]]
    amount = f"{100 * effect:.3g}%" if in_logs[0] else f"{effect:.3g}"
    return f"{{shocks}} of one standard deviation ({amount} in its own series on impact)", [1.0]


class _Curves(NamedTuple):
    """One model's lines in a chart, and their lower and upper limits by coverage."""

    label: Any
    lines: Array
    bands: dict[float, tuple[Array, Array]]


class Responses(BandedArray):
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

    bias_corrected: bool
    _facts: ChartFacts
    _signs: Array  # -1 for each shock that `flip` has reversed, else 1

    def __init__(
        self, result: OutputWithBands, axes: Mapping[str, Any], quantity: str, facts: ChartFacts
    ) -> None:
        super().__init__(result, axes, quantity)
        self._set(_facts=facts, _signs=np.ones(self.shape[2]), bias_corrected=result.bias_corrected)

    @property
    def draws(self) -> Array:
        """The `samples` as an array that also acts as their number, for older programs."""
        return CountedDraws.of(self._draws, len(self._draws))

    @property
    def first_stage_f(self) -> float | MaybeNone:
        """The robust first-stage F statistic of an `Instrument`; None for other shocks."""
        return self._facts.first_stage_f

    @property
    def caption(self) -> str:
        """The note under the chart: the shocks' size and identification, and the bands."""
        return self._caption(stacked=False)

    def rename(self, shocks: NewLabels = None, *, variables: NewLabels = None) -> Self:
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
        axes = dict(self._axes)
        for axis, new in (("variable", variables), ("shock", shocks)):
            axes[axis] = as_index(renamed_labels(axis, list(axes[axis]), new))
        return self._with(_axes=axes)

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
        sign = labelled.flip_signs(shocks, list(self._axes["shock"]))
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
        label: str | None = None,
        against: "Responses | Numbers | Mapping[Any, Responses | Numbers] | None" = None,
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
        label, against
            A name for the legend, and other responses to draw beside these, or a dict of several by
            label. `Responses` are matched by their names, and keep their bands. An array, such as
            a true model's `Model.irf`, must have the same shape and units. Drawing on the axes of
            an earlier chart also adds to it.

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
        _, m, k = self.shape
        # Shares of correlated shocks can sum to more than 1. The 1e-6 allows for rounding.
        adds_up = self._is_share and bool((self.values.sum(axis=2) <= 1 + 1e-6).all())
        others = [self._comparable(*entry) for entry in panels.by_label(against).items()]
        if stacked is None:
            has_all_panels = ax is not None and np.asarray(ax, dtype=object).size == m * k
            stacked = adds_up and not self._bands and k > 1 and not has_all_panels and not others
        if stacked and (others or not adds_up):
            raise ArgumentError(
                "Only the variance shares of one model's uncorrelated shocks can be stacked. Leave "
                "out stacked."
            )
        if stacked:
            axes = self._plot_stacked(ax)[:, None].repeat(k, axis=1)
        else:
            curves = [self._curves(label), *others]
            axes = self._plot_lines(ax, self._chart_units(percent, units), curves)
        if caption and ax is None:
            panels.add_caption(axes, self._caption(stacked))
        return axes

    def _comparable(self, label: Any, other: Any) -> _Curves:
        """Return what a chart draws of an entry of `against`, in the order of these responses."""
        if hasattr(other, "irf"):
            raise ArgumentTypeError("against takes responses, not a model. Pass its irf(steps).")
        if not isinstance(other, Responses):
            values = check.floats("against", other, error=ArgumentError)
            curves = _Curves("given model" if label is None else label, values, {})
        elif list(other.labels) != list(self.labels):
            raise ArgumentError("against mixes responses and variance shares. Plot them apart.")
        else:
            places: list[Any] = [range(len(other.values))]
            for axis in "variable", "shock":
                own, theirs = list(self.labels[axis]), list(other.labels[axis])
                if set(own) <= set(theirs):
                    places.append([theirs.index(name) for name in own])
                else:
                    places.append(matching_order("against", theirs, own))
            curves = other._curves(label, np.ix_(*places))  # noqa: SLF001
        if curves.lines.shape != self.shape:
            raise ArgumentError(
                f"against has the shape {curves.lines.shape}, but must be {self.shape}: the same "
                "steps, variables and shocks."
            )
        return curves

    def _curves(self, label: Any, part: Any = ...) -> _Curves:
        """Return what a chart draws of these responses, or of a part of them."""
        lines = np.asarray(self.median if self._shows_median else self)[part]
        bands = {level: (band.lower[part], band.upper[part]) for level, band in self._bands.items()}
        return _Curves(self._facts.model if label is None else label, lines, bands)

    def _plot_lines(
        self, ax: panels.AxesLike | None, units: list[Unit], models: list[_Curves]
    ) -> panels.Grid:
        """Plot each model's line and bands in a panel for each variable and shock."""
        steps, variables, shocks = self._axes.values()
        (_, m, k), x = self.shape, steps.to_numpy()
        scale = np.outer([unit.factor for unit in units], np.ones(k) * self._facts.shock_factors)
        is_dense = min(m, k) > 1 and panels.is_dense(m, k)
        if min(m, k) == 1:
            axes = panels.panel_list(ax, m * k, wide=False).reshape(m, k)
        else:
            axes = panels.packed_grid(ax, m, k, (2.7, 1.7), sharex=True)
        for curves in models:
            layer = panels.new_layer(axes, curves.label, [*variables, *shocks])
            for (i, j), panel in np.ndenumerate(axes):
                panel.set_autoscaley_on(True)
                for rank, (level, limits) in enumerate(curves.bands.items()):
                    lower, upper = (scale[i, j] * limit[:, i, j] for limit in limits)
                    name = f"{100 * level:g}% band" * (not layer.number)
                    panels.shade_band(panel, x, lower, upper, 0.17 + 0.1 * rank, name, layer.colour)
                style = {
                    "color": layer.colour,
                    "linewidth": 0.9 if is_dense else 1.5,
                    "label": layer.label,
                }
                panel.plot(
                    x,
                    scale[i, j] * curves.lines[:, i, j],
                    layer.line if len(x) > 1 else "o",
                    **style,
                )
        is_first = layer.number < len(models)
        for (i, j), panel in np.ndenumerate(axes):
            if self._is_share:
                panel.set_ylim(0, 1.02)
                panel.yaxis.set_major_formatter(_per_cent_tick)
            elif is_first:
                panels.zero_line(panel)
            panels.time_axis(panel, x)
            if is_first and not is_dense:
                # In a new figure with a single shock, the caption names the shock.
                cause = "" if ax is None and k == 1 else f"{shocks[j]} \N{RIGHTWARDS ARROW} "
                panels.set_title(panel, f"{cause}{variables[i]}")
                if not j or m == 1:
                    panel.set_ylabel(units[i].label, fontsize=8)
        if is_dense:
            rows = [f"{name}\n{units[i].label}".strip() for i, name in enumerate(variables)]
            panels.label_edges(axes, rows, [f"{name} shock" for name in shocks], same_y=True)
        if k < 8 or not is_dense:
            panels.x_label(axes, self._facts.horizon)
        entries = dict(zip(*axes[0, 0].get_legend_handles_labels()[::-1], strict=True))
        if not layer.number:  # a single line needs no key
            entries.pop(layer.label, None)
        if entries:
            panels.legend(axes, ax is None, entries)
        return axes

    def _plot_stacked(self, ax: panels.AxesLike | None) -> panels.Grid:
        """Stack the variance shares in a panel for each variable."""
        horizons, variables, shocks = self._axes.values()
        axes, x = panels.panel_list(ax, len(variables), wide=False), horizons.to_numpy()
        edges, colours = np.append(x, x[-1] + 1) - 0.5, panels.colours(len(shocks))
        heights = np.vstack([self.values, self.values[-1:]])  # a row for each edge
        for panel, name, shares in zip(axes, variables, heights.transpose(1, 2, 0), strict=True):
            handles = panel.stackplot(edges, shares, colors=colours, step="post", linewidth=0)
            panels.time_axis(panel, x)
            panel.set(xlim=edges[[0, -1]], ylim=(0, 1))
            panel.yaxis.set_major_formatter(_per_cent_tick)
            panels.set_title(panel, name)
        panels.x_label(axes, self._facts.horizon)
        panels.legend(axes, ax is None, dict(zip(shocks, handles, strict=True)))
        return axes

    @property
    def _is_share(self) -> bool:
        return self._quantity == "share"

    def _chart_units(self, percent: Labels | None, labels: Mapping[Any, str] | None) -> list[Unit]:
        """Return each variable's unit, after the `percent` and `units` arguments of `plot`."""
        units, names = list(self._facts.units), list(self._axes["variable"])
        if percent is not None and not self._is_share:  # the user took these logs
            for i in np.flatnonzero(selected_series(percent, names)).tolist():
                units[i] = Unit(units[i].label.replace("own units", "per cent"), 100.0)
        if labels is not None and not isinstance(labels, Mapping):
            raise ArgumentTypeError("units must be a dict such as {'rate': 'percentage points'}.")
        for name, label in (labels or {}).items():
            i = check.position("variable", name, names)
            units[i] = units[i]._replace(label=str(label))
        return units

    @property
    def _shows_median(self) -> bool:
        """Whether a chart shows the median of the draws, as for set-identified shocks."""
        return self._facts.is_set and len(self._draws) > 0

    def _caption(self, stacked: bool) -> str:
        """Write the caption of the lines, or of stacked shares, which have no bands or medians."""
        facts, count, labels = self._facts, len(self._draws), self._axes["shock"]
        names = ", ".join(map(str, labels))
        shocks = f"the {names} shock" if len(labels) == 1 else "shocks"
        if self._is_share:
            subject = f"Shares of the forecast error variance due to {shocks}"
        else:
            subject = f"Responses to {facts.size.format(shocks=shocks, names=names)}"
        text = f"{subject}, {facts.identification}." if facts.identification else f"{subject}."
        if facts.volatility:
            text += f" {facts.volatility}"
        if len(flipped := labels[self._signs < 0]):
            text += f" The sign of {', '.join(map(str, flipped))} is reversed."
        if facts.first_stage_f is not None:
            text += f" First-stage F (robust): {facts.first_stage_f:.1f}. {facts.usage}"
        if stacked:
            return text + " They are those of the rotation nearest to the median." * facts.is_set
        if facts.bands:
            kind = "simultaneous" if facts.simultaneous else "pointwise"
            is_named = facts.bands == "bootstrap" and facts.resample != "residual"
            source = SOURCES[facts.bands].phrase.format(
                f"{count} {facts.resample}" if is_named else count
            )
            text += f" {self._coverage} {kind} bands {source}."
            if facts.band_caveat:
                text += f" {facts.band_caveat}"
            if any(np.isinf(band.upper).any() for band in self._bands.values()):
                text += " A band that fills its panel is unbounded."
        if self._shows_median:
            source = "the draws" if facts.bands else f"{count} admissible rotations at the estimate"
            text += f" The line is the pointwise median of {source}."
            if self.accepted is not None:
                text += f" Rotations accepted: {100 * self.accepted:.3g}%."
                text += f" Effective sample: {self.effective:.0f}."
        return text

    def _attrs(self) -> dict[str, Any]:
        """Return the attributes of the xarray dataset."""
        # The caption describes the chart, which shows logs in per cent. The values are unscaled.
        units = "those of the series, or of their logs where those are modelled"
        if any(factor != 1 for factor in self._facts.shock_factors):
            units += "; a unit shock to a log is 1, which is 100 times the caption's"
        return {
            "caption": self.caption,
            "units": "share" if self._is_share else units,
            "coverage": max(self._bands, default=None),
        }


def _per_cent_tick(share: float, _position: int) -> str:
    return f"{100 * share:g}%"
