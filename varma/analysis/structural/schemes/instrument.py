"""Identification of one shock by an external instrument (a proxy SVAR)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import DataError, IdentificationWarning, warn
from varma._types import Array, Numbers
from varma.analysis.structural import impacts, residuals
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import AT_ESTIMATE, Scheme
from varma.data import dates
from varma.data.sample import as_sample
from varma.estimation.applied import AppliedVarma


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

    The instrument counts as weak, with a warning, if its robust first-stage F statistic is below
    the conventional 10. Bands come from the bootstrap or the posterior, not the delta method.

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
        self.sample, self.instrument = _aligned_instrument(shocks.values, applied)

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
        errors = residuals.rescaled_residuals(self.sample, self.shock_size)
        return impacts.first_stage(errors, self.instrument, self.target)


def _aligned_instrument(values: Any, applied: AppliedVarma) -> tuple[AppliedVarma, Array]:
    """Return the data whose residuals the instrument is to explain, and its value in each row.

    Those data are normally the estimation sample. `Instrument` lists the exceptions.
    """
    given = as_sample(values, "the instrument", series=1)
    series, sample = given.values[:, 0], applied.on_sample()
    levels = applied.dataset.levels.index
    if not dates.is_positional(given.index) and not dates.is_positional(levels):
        index = given.index
        dates.require_no_finer(index[~np.isnan(series)], levels, "The instrument")
    elif _spans(series, applied):
        index = levels[-len(series) :]
    elif _spans(series, sample):
        applied, index = sample, sample.dataset.levels.index[-len(series) :]
    else:
        raise DataError(
            f"The instrument has {len(series)} observations, and the data have {len(applied.y)}. "
            "Give it as many, or give both dates."
        )

    def in_rows_of(data: AppliedVarma) -> Array:
        rows = dates.positions(index, data.dataset.sample.index)
        return np.where(rows < 0, np.nan, series[rows])

    if applied.has_series_of_sample and impacts.is_informative(in_rows_of(sample), sample.counted):
        applied = sample
    return applied, in_rows_of(applied)


def _spans(series: Array, applied: AppliedVarma) -> bool:
    """Tell whether an undated series has a value for each row, before or after differencing."""
    return len(series) in (len(applied.y), len(applied.dataset.levels.index))
