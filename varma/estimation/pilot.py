"""The pilot fit behind all starting values: a long autoregression, with any gaps bridged."""

import numpy as np

from varma._types import Array
from varma.estimation import ar


def bridged(w: Array) -> Array:
    """Fill each series' gaps with the expectation of an AR(1) fitted to it. For starts only."""
    if not np.isnan(w).any():
        return w
    out = w.copy()
    for series in out.T:
        (seen,) = np.nonzero(~np.isnan(series))
        gaps = np.diff(seen)
        pairs = seen[:-1][gaps == gaps.min()]
        covariance = np.mean(series[pairs] * series[pairs + gaps.min()])
        correlation = covariance / np.mean(series[seen] ** 2)
        rho = np.clip(correlation, 0, 0.995) ** (1 / gaps.min())
        ends = np.concatenate([[-np.inf], seen, [np.inf]])
        values = np.concatenate([[0], series[seen], [0]])
        (missing,) = np.nonzero(np.isnan(series))
        after = np.searchsorted(ends, missing)
        left = rho ** (missing - ends[after - 1])
        right = rho ** (ends[after] - missing)
        weighted = left * (1 - right**2) * values[after - 1] + right * (1 - left**2) * values[after]
        series[missing] = weighted / (1 - (left * right) ** 2)
    return out


def long_autoregression(w: Array, least: int) -> ar.Autoregression:
    """Long enough that its residuals are no combination of the model's own lags, if rows allow."""
    rows, m = w.shape
    order = max(
        min(ar.default_max_order(rows, m, False), int(np.sqrt(rows) / 2) + 1, 12), least + 1
    )
    order = min(order, max(0, (rows - m) // (2 * m + 1)))
    while True:
        try:
            return ar.fixed_order(w, order, False)
        except ar.PredictableError:
            if order == 0:
                raise
            order -= 1
