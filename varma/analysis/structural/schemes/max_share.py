"""Identification of the shock with the largest share in a series' forecast error variance."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from varma import _checks as check
from varma._polynomials import filter_rows
from varma._types import Array
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import Scheme
from varma.estimation.applied import AppliedVarma


@dataclass(frozen=True)
class MaxShare:
    """Identify the one shock with the largest share in a series' forecast error variance.

    Parameters
    ----------
    series
        The name of the series, which the shock takes too.
    horizon
        The forecast horizon, as in `Fit.fevd`: the errors are those of the steps 0..horizon - 1.
    levels, cumulative
        Take the variance that `Fit.fevd` decomposes with these arguments. By default it is that of
        the series as it is modelled.

    Notes
    -----
    Let P be the Cholesky factor of sigma, and R the (horizon, m) responses of the series to the
    Cholesky shocks. The impact is P q, where q is the eigenvector of R'R with the largest
    eigenvalue. Its sign makes the sum of the responses R q positive.

    References
    ----------
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer. For the
      forecast error variance decomposition.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.fevd(20, varma.MaxShare("infl", 20)).sel(horizon=20, variable="infl").round(2).item()
    0.99
    """

    series: Hashable
    horizon: int
    _: KW_ONLY
    levels: bool = False
    cumulative: bool = False


class LargestShare(Scheme):
    """The scheme for `MaxShare`, after Uhlig (2003) and Francis, Owyang, Roush, DiCecio (2014)."""

    def __init__(self, applied: AppliedVarma, shocks: MaxShare, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.target = check.position("series", shocks.series, self.labels)
        self.horizon = check.count("horizon", shocks.horizon, 1)
        size = 4000 * self.horizon * len(self.labels) ** 2  # 4 arrays for the default 1000 draws
        check.affordable(f"horizon={self.horizon}", size, "Take a shorter horizon.")
        flags = check.flag("levels", shocks.levels), check.flag("cumulative", shocks.cumulative)
        self.lags = -applied.dataset.undone(self.target, *flags)[1:, None, None]
        self.series, self.labels = [self.target], [self.labels[self.target]]
        self.phrase = f"which explains most of that series' variance at horizon {self.horizon}"

    def impact(self, draw: Draws) -> Array:
        chol = draw.model.chol
        paths = draw.model.responses(self.horizon - 1, chol)[..., self.target, :].swapaxes(-1, -2)
        cumulated = filter_rows(self.lags, self.lags[:0], paths.reshape(-1, self.horizon, 1))
        paths = cumulated.reshape(paths.shape)  # R' in the notes of `MaxShare`
        column = np.linalg.eigh(paths @ paths.swapaxes(-1, -2))[1][..., -1:]
        total = (column * paths).sum(axis=(-2, -1), keepdims=True)
        return chol @ (column * np.where(total < 0, -1.0, 1.0))
