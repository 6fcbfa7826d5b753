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
from varma.data.dataset import Dataset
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

    def __init__(self, record: VarmaRecord, shocks: Instrument, order: list[int]) -> None:
        super().__init__(record, shocks, order)
        self.target = check.position("series", shocks.target, self.labels)
        self.own, self.labels = [self.target], [self.labels[self.target]]
        self.instrument = _aligned(shocks.values, record.dataset)

    def impact(self, draw: Draws) -> Array:
        assert draw.residuals is not None
        assert draw.instrument is not None
        return impacts.instrumented(draw.model.sigma, draw.residuals, draw.instrument, self.target)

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
        assert self.instrument is not None
        pool = residuals.pool(self.record, self.shock_size)
        return impacts.first_stage(pool, self.instrument, self.target)


def _aligned(values: Any, dataset: Dataset) -> Array:
    index = dataset.sample.index
    given = as_sample(values, "the instrument", series=1)
    series = given.values[:, 0]
    if not dates.is_positional(given.index) and not dates.is_positional(dataset.levels.index):
        dates.require_no_finer(given.index[~np.isnan(series)], index, "The instrument")
        rows = dates.positions(given.index, index)
        return np.where(rows < 0, np.nan, series[rows])
    if len(series) not in (len(index), len(dataset.levels.index)):
        raise DataError(
            f"The instrument has {len(series)} observations, and the data have {len(index)}. "
            "Give it as many, or give both dates."
        )
    return series[-len(index) :]
