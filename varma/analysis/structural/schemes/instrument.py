"""One shock from an external instrument."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import DataError, IdentificationWarning, warn
from varma._types import Array
from varma.analysis.structural import impacts, residuals
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import AT_ESTIMATE, Scheme
from varma.data import dates
from varma.data.sample import as_sample
from varma.records.varma import VarmaRecord


@dataclass(frozen=True, eq=False)
class Instrument:
    """Identify one shock by an external series that is correlated with it and with no other.

    Parameters
    ----------
    values
        The instrument. A Series is matched by date, and may be shorter or have gaps.
    target
        The series that the shock raises on impact, and after which it is named.

    Notes
    -----
    The shock's impact is proportional to the covariance of the residuals with the instrument. Like
    the other parameters, it is estimated on the sample that the model was estimated on:
    `Fit.append` and `Fit.apply` leave it as it is, unless they refit. Only a fit that was applied
    to other values, or to dates that alone have the instrument, uses the residuals of its new data.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> proxy = varma.Instrument(varma.datasets.us_macro()["realgdp"].pct_change(), "unemp")
    >>> fit.irf(8, proxy).first_stage_f > 10
    True
    """

    values: Any
    target: Hashable


class External(Scheme):
    """The shock that an `Instrument` tracks."""

    phrase = "identified by an external instrument"
    sample: VarmaRecord

    def __init__(self, record: VarmaRecord, shocks: Instrument, order: list[int]) -> None:
        super().__init__(record, shocks, order)
        self.target = check.position("series", shocks.target, self.labels)
        self.own, self.labels = [self.target], [self.labels[self.target]]
        self.sample, self.instrument = _matched(shocks.values, record)

    def impact(self, draw: Draws) -> Array:
        sample = draw.sample
        assert sample is not None
        z = sample.matched(self.instrument) * sample.weights
        return impacts.instrumented(draw.model.sigma, sample.residuals, z, self.target)

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        if (strength := self.first_stage().robust_f) < 10:
            warn(
                f"The instrument is weak: its first-stage F statistic is {strength:.1f}, below 10. "
                "The responses and their bands are unreliable.",
                IdentificationWarning,
            )
        return super().at_estimate(rng, count, enough)

    def first_stage(self) -> impacts.FirstStage:
        pool = residuals.pool(self.sample, self.shock_size)
        return impacts.first_stage(pool, self.instrument, self.target)


def _matched(values: Any, record: VarmaRecord) -> tuple[VarmaRecord, Array]:
    """Return the data whose residuals the instrument is to explain, and its value in each row.

    The impact is estimated like any parameter, so these are the sample of the estimate. But if a
    fit was applied to other series, or to dates that alone have the instrument, they are its data.
    """
    given = as_sample(values, "the instrument", series=1)
    series, sample = given.values[:, 0], record.on_sample()
    levels = record.dataset.levels.index
    if not dates.is_positional(given.index) and not dates.is_positional(levels):
        index = given.index
        dates.require_no_finer(index[~np.isnan(series)], levels, "The instrument")
    elif _spans(series, record):
        index = levels[-len(series) :]
    elif _spans(series, sample):
        record, index = sample, sample.dataset.levels.index[-len(series) :]
    else:
        raise DataError(
            f"The instrument has {len(series)} observations, and the data have {len(record.y)}. "
            "Give it as many, or give both dates."
        )

    def in_rows_of(data: VarmaRecord) -> Array:
        rows = dates.positions(index, data.dataset.sample.index)
        return np.where(rows < 0, np.nan, series[rows])

    if record.has_series_of_sample and impacts.is_informative(in_rows_of(sample), sample.counted):
        record = sample
    return record, in_rows_of(record)


def _spans(series: Array, record: VarmaRecord) -> bool:
    """Tell whether an undated series has a value for each row, before or after differencing."""
    return len(series) in (len(record.y), len(record.dataset.levels.index))
