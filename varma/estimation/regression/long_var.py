"""The long VAR, whose residuals stand in for the shocks, and the filling of gaps from it.

The fillers take zero-mean series w (T, m) with NaN. They enter the definitions of the t likelihood,
of the penalty's pilot covariance and of the bridge equations, so changing them changes those fits.
"""

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.criteria import penalty
from varma.estimation.regression import ar
from varma.estimation.regression.least_squares import static_coefficients
from varma.models.parts.observation import Observation
from varma.models.polynomials import filter_rows

# `filled` needs a copy of the data for each missing value. This allows those 80 MB.
_MAX_NUMBERS = 10_000_000
# A year of months, and one more.
MOST_LAGS = 13


def filled_by_ar1(w: Array) -> Array:
    """Fill each series' gaps with their expectations under an AR(1) fitted to that series alone."""
    if not np.isnan(w).any():
        return w
    out = w.copy()
    for series in out.T:
        (seen,) = np.nonzero(~np.isnan(series))
        gaps = np.diff(seen)
        pairs = seen[:-1][gaps == gaps.min()]
        covariance = np.mean(series[pairs] * series[pairs + gaps.min()])
        correlation = covariance / np.mean(series[seen] ** 2)
        # A negative correlation has no root for a longer spacing, and 1 would give 0 / 0 below.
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


def filled(w: Array) -> Array:
    """Fill gaps with their expectations given all the data, under a long VAR.

    The VAR is fitted to `filled_by_ar1(w)`, which is also the result if there are too many gaps.
    """
    initial, holes = filled_by_ar1(w), np.argwhere(np.isnan(w))
    if not 0 < len(holes) * w.size < _MAX_NUMBERS:
        return initial
    var = long_var(initial, 1)
    p, whitener = len(var.ar), np.linalg.inv(np.linalg.cholesky(var.sigma))
    pulses = np.zeros((len(holes), *w.shape))
    pulses[np.arange(len(holes)), *holes.T] = 1
    effects = (filter_rows(var.ar[:0], -var.ar, pulses)[:, p:] @ whitener.T).reshape(len(holes), -1)
    # A hole in the first rows hardly shows in the residuals, so its AR(1) value keeps some weight.
    weight = np.where(holes[:, 0] < p, 1 / np.diagonal(var.sigma)[holes[:, 1]], 0)
    gradient = effects @ (var.residuals[p:] @ whitener.T).ravel()
    initial[*holes.T] -= np.linalg.solve(effects @ effects.T + np.diag(weight), gradient)
    return initial


def predicted(w: Array) -> Array:
    """Fill each gap with a long VAR's prediction from earlier rows, so not from later errors."""
    initial, out = filled_by_ar1(w), w.copy()
    lags = long_var(initial, 1).ar
    for row in np.flatnonzero(np.isnan(w).any(axis=1)).tolist():
        guess = initial[row]
        if row >= len(lags):
            guess = np.einsum("lij,lj->i", lags, out[row - len(lags) : row][::-1])
        out[row] = np.where(np.isnan(w[row]), guess, w[row])
    return out


def longest_order(rows: int, m: int, lags: int) -> int:
    """Return the long VAR's order: above the model's `lags`, if the rows allow.

    At a lower order the residuals would be a linear combination of the model's own regressors.
    """
    usual = min(ar.default_max_order(rows, m, False), int(np.sqrt(rows) / 2) + 1, 12)
    return min(max(usual, lags + 1), max(0, (rows - m) // (2 * m + 1)))


def long_var(w: Array, lags: int, shortest: int | None = None) -> ar.Autoregression:
    """Fit a VAR at `longest_order`; or, given the `shortest` order allowed, at AIC's choice."""
    order = longest_order(len(w), w.shape[1], lags)
    while True:
        try:
            if shortest is not None:
                chosen = len(ar.least_squares_ar(w, order, "aic", False).ar)
                order = min(order, max(chosen, shortest))
            return ar.fixed_order(w, order, False)
        except ar.PredictableError:
            if order == 0:
                raise
            order -= 1


def var_order(dataset: Dataset, ic: str = "bic", p_max: int = MOST_LAGS) -> int:
    """Return the VAR order that a criterion chooses."""
    observation, y = Observation.of(dataset)
    y = observation.approximate(y)
    w = y - np.nanmean(y, axis=0)
    w = filled_by_ar1(w - dataset.x @ static_coefficients(w, dataset.x).T)
    p_max = min(p_max, ar.default_max_order(len(w), w.shape[1], True))
    orders = ar.least_squares_ar(w, p_max, "bic", True, True).criteria
    rows = orders["rows"][0]
    return int(
        np.argmin(rows * orders["logdet_sigma"] + penalty(ic, rows) * orders["n_coefficients"])
    )
