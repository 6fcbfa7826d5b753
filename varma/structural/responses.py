"""Impulse responses and variance shares: their computation, units, captions and result class."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._compatibility import CountedDraws
from varma._errors import ArgumentError, ArgumentTypeError, quiet
from varma._polynomials import filter_rows, padded
from varma._types import Array, Mask, MaybeNone
from varma.data import dates
from varma.data.differencing import CODES, rows_lost
from varma.model.moments import variance_shares
from varma.reporting import panels
from varma.reporting.labelled import (
    LabelledArray,
    Labels,
    NewLabels,
    as_index,
    flip_signs,
    renamed_labels,
)
from varma.structural import draws, plots
from varma.structural.bands import BandOptions, Bands, OutputWithBands
from varma.structural.draws import Draws
from varma.structural.schemes import Scheme, UnitErrors, unit_variance
from varma.structural.uncertainty import SOURCES


class Unit(NamedTuple):
    """The label of a chart's vertical axis, and the factor by which it multiplies the values."""

    label: str
    factor: float = 1.0

    def in_per_cent(self) -> "Unit":
        """Return the unit in per cent, for a series that the user had already put in logs."""
        return Unit(self.label.replace("own units", "per cent"), 100.0)


def is_relative(code: int) -> bool:
    """Tell whether a series with this transform code is modelled in logs or growth rates."""
    return CODES[code][1] != "level"


def response_unit(code: int, seasonal_differences: int, levels: bool, sums: int) -> Unit:
    """Return the unit of a series' response, which is cumulated `sums` times after `levels`."""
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
    """The `Output` of `Fit.irf`, or with `shares` of `Fit.fevd`, whose arguments it checks."""

    def __init__(
        self,
        scheme: Scheme,
        steps: int,
        impulse: Any,
        response: Any,
        cumulative: Any,
        levels: bool,
        size: str = "sd",
        shares: bool = False,
    ) -> None:
        dataset, self.spec = scheme.applied.dataset, scheme.applied.spec
        names, first = dataset.sample.names, int(shares)
        self.scheme, self.is_share = scheme, shares
        self.steps = range(first, check.count("steps", steps, first) + 1)
        check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
        self.size = check.choice("size", size, get_args(Size))
        cumulated = selected_series(cumulative, names).tolist()
        # For each series, the lag polynomial that takes its reported responses to the modelled.
        self.differences = [dataset.undone(i, levels, cumulated[i]) for i in range(len(names))]
        self.rows = check.positions("series", response, names)
        seasonal, exog = dataset.seasonal_diff[0], dataset.terms.exog
        self.units = [
            response_unit(dataset.codes[i], seasonal, levels, dataset.sums(i, levels, cumulated[i]))
            for i in self.rows
        ]
        self.is_multiplier = not shares and _names_regressors(impulse, scheme.labels, exog)
        labels = exog if self.is_multiplier else scheme.labels
        self.columns = check.positions("shock or regressor" if exog else "shock", impulse, labels)
        self.axes = {
            "horizon" if shares else "step": self.steps,
            "variable": [names[i] for i in self.rows],
            "shock": [labels[j] for j in self.columns],
        }

    @property
    def is_vectorised(self) -> bool:
        return not self.is_multiplier

    def __call__(self, draw: Draws) -> Array:
        """Return the responses or shares, (..., steps, series, shocks)."""
        model, impact, last = draw.model, draw.impact, len(self.steps) - 1
        assert impact is not None
        if self.is_multiplier:
            values = self._cumulated(self._multipliers(draw)[..., self.columns])
        elif self.is_share:
            impact = unit_variance(impact, model.sigma)[..., self.columns]
            values = variance_shares(self._cumulated(model.responses(last)), model.sigma, impact)
        else:
            impact = self.scheme.sized(impact, self.size)[..., self.columns]
            values = self._cumulated(model.responses(last, impact))
        return values.take(self.rows, -2)

    def _cumulated(self, responses: Array) -> Array:
        """Apply `levels` and `cumulative`, in place, to the responses of the modelled series."""
        for i, polynomial in enumerate(self.differences):
            if len(lags := -polynomial[1:, None, None]):
                paths = responses[..., i, :].swapaxes(-1, -2)
                sums = filter_rows(lags, lags[:0], paths.reshape(-1, len(self.steps), 1))
                paths[:] = sums.reshape(paths.shape)
        return responses

    def _multipliers(self, draw: Draws) -> Array:
        """Return the (steps, m, regressors) responses to a rise of 1 in a regressor at one date."""
        regression, ar = self.spec.regression, draw.model.ar
        coefs = self.spec.coefs(draw.params)[:, len(regression.shift) :]
        if regression.inputs:
            coefs = self.spec.form.blocks(draw.params).divided(coefs)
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
    size: str  # words the shocks' size, with a field {shocks} or {names} for their names
    horizon: str  # the name of the horizontal axis
    identification: str = ""
    bands: str | None = None
    simultaneous: bool = False
    is_set: bool = False  # whether the shocks are only set-identified
    first_stage_f: float | None = None
    volatility: str = ""  # says which volatility the shocks have, if it changes over time
    # A chart shows a unit shock to a log as one of 1 per cent, by a factor for each shock.
    shock_factors: Sequence[float] = (1.0,)


def horizon(index: pd.Index) -> str:
    """Return the label of the horizontal axis: "quarters" or the like, or else "horizon"."""
    code = (getattr(index, "freqstr", None) or "").split("-")[0]
    return _PERIODS.get(code.removesuffix("S").removesuffix("E"), "horizon")


def setting(output: ResponseOutput, options: BandOptions) -> ChartFacts:
    """Collect the facts for the chart of `Fit.irf` or `Fit.fevd`."""
    scheme = output.scheme
    common = ChartFacts(
        [Unit("")] * len(output.rows) if output.is_share else output.units,
        "a rise of {names} by 1 for one period",
        horizon(scheme.applied.dataset.sample.index),
        bands=options.kind,
        simultaneous=options.simultaneous,
    )
    if output.is_multiplier:
        return common
    size, factors = _size_phrase(output)
    stage = scheme.first_stage()
    return common._replace(
        size=size,
        identification=scheme.phrase,
        is_set=scheme.is_set,
        volatility=_volatility_sentence(scheme),
        first_stage_f=None if stage is None else stage.robust_f,
        shock_factors=factors,
    )


def _volatility_sentence(scheme: Scheme) -> str:
    if not scheme.applied.distribution.is_changing:
        return ""
    if (row := scheme.shock_size.row) is None:
        return "The volatility is the sample's average."
    return f"The volatility is that of {dates.label(scheme.applied.dataset.sample.index[row])}."


def _size_phrase(output: ResponseOutput) -> tuple[str, list[float]]:
    """Return the `size` and the `shock_factors` of a `ChartFacts`."""
    scheme, columns = output.scheme, output.columns
    if scheme.series is None or output.is_share:
        return f"{{shocks}} of {scheme.size_phrase}", [1.0]
    in_logs = [is_relative(scheme.applied.dataset.codes[scheme.series[j]]) for j in columns]
    if output.size == "unit" or isinstance(scheme, UnitErrors):
        amount = "1%" if all(in_logs) else "1 (1% if in logs)" if any(in_logs) else "1"
        moving = "moves its" if len(columns) == 1 else "move their"
        factors = [0.01 if is_log else 1.0 for is_log in in_logs]
        return f"{{shocks}} that {moving} own series by {amount} on impact", factors
    if len(columns) > 1:
        return "{shocks} of one standard deviation", [1.0]
    with quiet():  # the responses have given any warning; these schemes use no rng
        impact = scheme.at_estimate(np.random.default_rng(0))[0].impact
    assert impact is not None
    effect = impact[scheme.series[columns[0]], columns[0]]
    amount = f"{100 * effect:.3g}%" if in_logs[0] else f"{effect:.3g}"
    return f"{{shocks}} of one standard deviation ({amount} in its own series on impact)", [1.0]


def caption(
    facts: ChartFacts,
    is_share: bool,
    signs: Mapping[Hashable, float],
    levels: Sequence[float],
    draws: int,
) -> str:
    """Write the caption. `signs` is -1 for a flipped shock; `levels` are the bands' coverages."""
    names = ", ".join(map(str, signs))
    shocks = f"the {names} shock" if len(signs) == 1 else "shocks"
    if is_share:
        subject = f"Shares of the forecast error variance due to {shocks}"
    else:
        subject = f"Responses to {facts.size.format(shocks=shocks, names=names)}"
    sentences = [f"{subject}, {facts.identification}." if facts.identification else f"{subject}."]
    if facts.volatility:
        sentences.append(facts.volatility)
    if flipped := [str(name) for name, sign in signs.items() if sign < 0]:
        sentences.append(f"The sign of {', '.join(flipped)} is reversed.")
    if facts.first_stage_f is not None:
        sentences.append(f"First-stage F (robust): {facts.first_stage_f:.1f}.")
    if facts.bands:
        coverage = " and ".join(f"{100 * level:g}%" for level in sorted(levels))
        kind = "simultaneous" if facts.simultaneous else "pointwise"
        sentences.append(f"{coverage} {kind} bands {SOURCES[facts.bands].phrase.format(draws)}.")
    return " ".join(sentences)


def median_caption(facts: ChartFacts, draws: int, accepted: float | None, effective: float) -> str:
    """Write the sentences that explain the median line of set-identified responses."""
    source = "the draws" if facts.bands else f"{draws} admissible rotations at the estimate"
    text = f"The line is the pointwise median of {source}."
    if accepted is None:
        return text
    return f"{text} Rotations accepted: {100 * accepted:.3g}%. Effective sample: {effective:.0f}."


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
        return LabelledArray(draws.median(self._draws, self.weights), self._axes, "median")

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
        note = caption(self._setting, self._is_share, shocks, list(self._bands), count)
        if not self._shows_median:
            return note
        return f"{note} {median_caption(self._setting, count, self.accepted, self.effective)}"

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
            axes = plots.stacked_shares(self.values, labels, step_label, ax)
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
            axes = plots.responses(lines, bands, labels, names, step_label, self._is_share, ax)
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
