"""`BandedArray`: what responses and decompositions share, which is their bands and their draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from varma._types import Array, MaybeNone
from varma.reporting.labelled import LabelledArray
from varma.structural.bands import Bands, OutputWithBands, percentile_bands
from varma.structural.draws import median


def named_limits(bands: Mapping[float, Bands]) -> dict[str, Array]:
    """Name the limits for a table: the first band has "lower", and later ones "lower_68"."""
    limits: dict[str, Array] = {}
    for i, (level, band) in enumerate(bands.items()):
        suffix = f"_{100 * level:g}" if i else ""
        limits |= {f"lower{suffix}": band.lower, f"upper{suffix}": band.upper}
    return limits


class BandedArray(LabelledArray):
    """Estimates on three labelled axes, with any bands and the weighted draws behind them."""

    weights: Array
    effective: float
    accepted: float | MaybeNone
    failed: int
    _bands: dict[float, Bands]  # by coverage, the widest first
    _draws: Array

    def __init__(self, result: OutputWithBands, axes: Mapping[str, Any], quantity: str) -> None:
        super().__init__(result.point, axes, quantity)
        self._set(
            _bands={round(1 - alpha, 12): band for alpha, band in (result.bands or {}).items()},
            _draws=np.zeros((0, *self.shape)) if result.draws is None else result.draws,
            weights=np.zeros(0) if result.weights is None else result.weights,
            effective=result.effective,
            accepted=result.accepted,
            failed=result.failed,
        )

    @property
    def samples(self) -> Array:
        """The draws behind the percentiles, with the draw as a further, first axis; see `weights`.

        Without draws that axis is empty. ``len(samples)`` is their number.
        """
        return self._draws

    @property
    def median(self) -> LabelledArray | MaybeNone:
        """The weighted median of the `samples`, value by value; None without draws."""
        if not len(self._draws):
            return None
        return LabelledArray(median(self._draws, self.weights), self._axes, "median")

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
    def _shows_median(self) -> bool:
        """Whether charts and tables show the median of the draws."""
        return len(self._draws) > 0

    @property
    def _coverage(self) -> str:
        """The bands' coverage in words, such as "68% and 90%"."""
        return " and ".join(f"{100 * level:g}%" for level in sorted(self._bands))

    def _bands_of(self, draws: Array) -> dict[float, Bands]:
        """Return bands with the same coverages and weights, for a function of the `samples`."""
        alphas = [1 - level for level in self._bands]
        bands = percentile_bands(draws, alphas, weights=self.weights) if alphas else {}
        return dict(zip(self._bands, bands.values(), strict=True))

    def _labelled(self, band: Bands, part: str) -> LabelledArray:
        return LabelledArray(getattr(band, part), self._axes, part)

    def _widest(self, part: str) -> LabelledArray | None:
        """Return a part of the widest band, such as its lower limit; None without bands."""
        return self._labelled(self._bands[max(self._bands)], part) if self._bands else None

    def _columns(self) -> dict[str, Array]:
        """Return the columns of the long table: the values and their bands."""
        columns = super()._columns()
        if self._bands:
            columns["stderr"] = self.stderr.values  # the same for all bands
        columns |= named_limits(self._bands)
        return (columns | {"median": self.median.values}) if self._shows_median else columns

    def _parts(self) -> dict[str, Array]:
        """Return the variables of the xarray dataset."""
        return self._columns() | ({"median": self.median.values} if len(self._draws) else {})
