"""Identification of one shock by an external instrument, and the instrument's first stage."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError, DateWarning, IdentificationWarning, quiet, warn
from varma._types import Array, Indices, Mask, Numbers
from varma.data import dates
from varma.data.sample import as_frame, as_sample, plain_index
from varma.estimation.applied import AppliedVarma
from varma.structural.draws import Draws
from varma.structural.schemes import Scheme, unit_variance

# In simulations, pure noise has a robust F above 10 in 10% of samples of 7, and 1% of those of 15.
_FEW_PERIODS = 15


class FirstStage(NamedTuple):
    """The regression of one series' residuals on a constant and the instrument."""

    f: float  # the F statistic of the instrument's coefficient
    robust_f: float  # the same with White's (HC0) variance
    r_squared: float
    n: int  # the number of dates that have both residuals and the instrument


@dataclass(frozen=True, eq=False)
class Instrument:
    """Identify one shock by an external series that is correlated with it and with no other.

    Parameters
    ----------
    values
        The instrument. A Series is matched by date, and may be shorter or have gaps. It may be
        dated by the days of announcements: each value goes to the row of the data whose period
        contains it, and the values of one period are summed. A period without a value is left
        out; to count it as zero, pass for example ``values.resample("MS").sum()``. A series of
        lower frequency than the data is refused.
    target
        The series that the shock raises on impact, and after which it is named.

    Notes
    -----
    The shock's impact is proportional to the covariance of the residuals with the instrument. Like
    the other parameters, it is estimated on the sample that the model was estimated on:
    `Fit.append` and `Fit.apply` leave it as it is, unless they refit, also where the new data are
    revised. The new data's residuals are used only if they belong to other series or dates, or if
    the instrument does not vary in that sample.

    The instrument counts as weak, with a warning, if its robust first-stage F statistic is below
    the conventional 10. The responses' caption says how many of its values were used. Bands come
    from the bootstrap or the posterior, or for a weak instrument from ``bands="anderson-rubin"``.

    References
    ----------
    - Gertler, M. and P. Karadi (2015). Monetary policy surprises, credit costs, and economic
      activity. *American Economic Journal: Macroeconomics* 7(1), 44-76.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> proxy = varma.Instrument(varma.datasets.us_macro()["realgdp"].pct_change(), "unemp")
    >>> fit.irf(8, proxy).first_stage_f > 10
    True
    """

    values: Numbers
    target: Hashable


class External(Scheme):
    """The scheme for an `Instrument`."""

    phrase = "identified by an external instrument"
    sample: AppliedVarma

    def __init__(self, applied: AppliedVarma, shocks: Instrument, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.target = check.position("series", shocks.target, self.labels)
        self.series, self.labels = [self.target], [self.labels[self.target]]
        self.values, self.sample = _dated_values(shocks.values, applied)
        if self.sample.has_series_of_sample:
            on_sample = self.sample.on_sample()
            if _is_informative(self._by_row(on_sample)[0], on_sample.counted):
                self.sample = on_sample
        self.instrument, self.values_by_row = self._by_row(self.sample)
        _report_unmatched(self.values.index, self.sample.dataset.sample.index)

    def _by_row(self, data: AppliedVarma) -> tuple[Array, Indices]:
        """Return the sum (NaN for none) and the number of the values in each row of these data."""
        index = data.dataset.sample.index
        rows = dates.rows_covering(index, self.values.index)
        rows, values = rows[rows >= 0], self.values.to_numpy()[rows >= 0]
        counts = np.bincount(rows, minlength=len(index))
        return np.where(counts > 0, np.bincount(rows, values, len(index)), np.nan), counts

    def usage(self) -> str:
        """Return a sentence on how many of the instrument's values are used."""
        usable = _usable_dates(self.shock_size.residuals(self.sample), self.instrument)
        used, rows = self.values_by_row[usable].sum(), usable.sum()
        summed = f", summed to {rows} periods" if rows < used else ""
        return f"It uses {used} of the instrument's {len(self.values)} values{summed}."

    def impact(self, draw: Draws) -> Array:
        """Scale the instrument's covariance with the residuals, and sign it to raise the target."""
        assert draw.sample is not None
        u, z = draw.sample.residuals, draw.sample.matched(self.instrument) * draw.sample.weights
        usable = _usable_dates(u, z, _TOO_SPARSE)
        centred = np.where(usable, z - z.mean(axis=-1, where=usable, keepdims=True), 0)
        cross = np.where(usable[..., None], u, 0).swapaxes(-1, -2) @ centred[..., None]
        return unit_variance(cross * np.sign(cross[..., [self.target], :]), draw.model.sigma)

    def estimate(self) -> Draws:
        """Return the estimate as one draw. Warn if the first stage is weak or very short."""
        _, strength, _, rows = self.first_stage()
        if strength >= 10 and rows < _FEW_PERIODS:
            warn(
                f"The instrument has values in only {rows} periods, where an F statistic of "
                f"{strength:.1f} can arise by chance. The responses and their bands are "
                "unreliable.",
                IdentificationWarning,
            )
        if strength < 10:  # the conventional limit
            warn(
                f"The instrument is weak: its first-stage F statistic is {strength:.1f}, below 10. "
                "The responses are unreliable, and so are all bands but 'anderson-rubin'.",
                IdentificationWarning,
            )
        return super().estimate()

    def first_stage(self) -> FirstStage:
        """Regress the target's residuals on the instrument. The robust F is White's (HC0)."""
        residuals, z = self.shock_size.residuals(self.sample), self.instrument
        usable = _usable_dates(residuals, z)
        u, z = (series[usable] - series[usable].mean() for series in (residuals[:, self.target], z))
        cross = u @ z
        errors, explained = u - z * cross / (z @ z), cross**2 / (z @ z)
        tiny = 1e-300  # in place of zero, for an instrument that fits exactly
        f = (len(z) - 2) * explained / max(float(errors @ errors), tiny)
        robust_f = cross**2 / max(float((z * errors) @ (z * errors)), tiny)
        return FirstStage(float(f), float(robust_f), float(explained / (u @ u)), len(z))


def _is_informative(z: Array, has_residuals: Mask) -> bool:
    """Tell whether an instrument varies, and has the three values that a first stage needs."""
    usable = has_residuals & ~np.isnan(z)
    varies = z.max(-1, where=usable, initial=-np.inf) > z.min(-1, where=usable, initial=np.inf)
    return bool((varies & (usable.sum(axis=-1) >= 3)).all())


_CONSTANT = (
    "The instrument is constant or missing at the dates that have residuals. Give one that varies "
    "over at least three of those dates."
)
_TOO_SPARSE = (
    "The instrument has so few values that a resampled history can lack them. Use resample='wild', "
    "which keeps every date, or bands='posterior'."
)


def _usable_dates(residuals: Array, z: Array, refusal: str = _CONSTANT) -> Mask:
    """Mark the dates that have both residuals and the instrument, and refuse too few."""
    has_residuals = ~np.isnan(residuals @ np.ones(residuals.shape[-1]))
    if not _is_informative(z, has_residuals):
        raise DataError(refusal)
    return has_residuals & ~np.isnan(z)


def _dated_values(values: Any, applied: AppliedVarma) -> tuple[pd.Series, AppliedVarma]:
    """Return the instrument's known values by date, which may repeat, and the data of those dates.

    Unless both have dates, the instrument must be as long as the fit's data or as the sample of its
    estimate, before or after differencing, and takes their dates.
    """
    frame, levels = as_frame(values), applied.dataset.levels.index
    index = pd.RangeIndex(0) if frame is None else plain_index(frame.index, "the instrument")
    if frame is not None and not (dates.is_positional(index) or dates.is_positional(levels)):
        series = _only_series(frame.reset_index(drop=True))
        _require_dates_of_rows(index, ~np.isnan(series), levels)
        return pd.Series(series, index)[~np.isnan(series)], applied
    series = _only_series(values)
    for data in (applied, applied.on_sample()):
        if len(series) in (len(data.y), len(levels := data.dataset.levels.index)):
            return pd.Series(series, levels[-len(series) :]).dropna(), data
    raise DataError(
        f"The instrument has {len(series)} observations, and the data have {len(applied.y)}. "
        "Give it as many, or give both dates."
    )


def _only_series(values: Any) -> Array:
    """Check that the instrument is one series of numbers, and return them."""
    with quiet():  # dates that are matched by position need no regular calendar
        columns = as_sample(values, "the instrument").values
    if columns.shape[1] > 1:
        raise DataError(
            f"The instrument has the shape {columns.shape}, but must be one series. Pass a single "
            "column: several instruments at once are not supported."
        )
    return columns[:, 0]


def _require_dates_of_rows(given: pd.Index, is_known: Mask, index: pd.Index) -> None:
    """Refuse a value without a date, or one that stands for several rows of the data."""
    if isinstance(given, pd.MultiIndex):
        return
    if (undated := given.isna() & is_known).any():
        raise DataError(
            f"Row {undated.argmax()} of the instrument has no date. Give it one, or drop the row."
        )
    if dates.is_coarser(given := given.dropna(), index):
        first, second = map(dates.label, given.unique().sort_values()[:2])
        raise DataError(
            f"The instrument has a lower frequency than the data: {second} follows {first}, so its "
            "values cannot be matched to single rows. Fit the model at that frequency. If each "
            "value belongs to one row, give the instrument the data's index, with NaN elsewhere."
        )


def _report_unmatched(given: pd.Index, index: pd.Index) -> None:
    """Refuse an instrument that matches no row, and warn of values that fall between the rows."""
    is_unmatched = dates.rows_covering(index, given) < 0
    if isinstance(given, dates.DATED) and isinstance(index, dates.DATED):
        days, (first, last) = dates.periods_of(given, "D"), dates.periods_of(index[[0, -1]], "D")
        if len(between := given[is_unmatched & (first <= days) & (days <= last)]):
            warn(
                f"{len(between)} of the instrument's values fall into no row of the data, the "
                f"first at {dates.label(between.min())}, and are left out. Move each to the date "
                "of its row. If the data are weekly or coarser, you can instead give them a "
                "PeriodIndex, whose rows cover all days.",
                DateWarning,
            )
    if len(given) and is_unmatched.all():
        raise DataError(
            f"No date of the instrument ({dates.label(given.min())} to {dates.label(given.max())}) "
            f"is a date of the data ({dates.span(index)}). Date both alike, and let them overlap."
        )
