"""The long VAR, whose residuals stand in for the shocks, and the filling of gaps from it.

The fillers take zero-mean series w (T, m) with NaN. They enter the definitions of the t likelihood,
of the penalty's pilot covariance and of the bridge equations, so changing them changes those fits.
"""

import numpy as np

from varma._polynomials import filter_rows
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.criteria import penalty
from varma.estimation.regression import ar
from varma.estimation.regression.least_squares import static_coefficients
from varma.model.observation import Observation

# `filled_by_var` copies the data for each missing value. This limits the copies to 80 MB.
_MAX_FILL_NUMBERS = 10_000_000
# The default limit of a VAR's order: a year of monthly lags, and one more.
MOST_LAGS = 13


def filled_by_ar1(w: Array) -> Array:
    """Fill each series' gaps with their expectations under an AR(1) fitted to that series."""
    if not np.isnan(w).any():
        return w
    out = w.copy()
    for series in out.T:
        (observed,) = np.nonzero(~np.isnan(series))
        spacing = np.diff(observed).min()
        pairs = observed[:-1][np.diff(observed) == spacing]
        covariance = np.mean(series[pairs] * series[pairs + spacing])
        correlation = covariance / np.mean(series[observed] ** 2)
        # A negative correlation has no root for a longer spacing, and 1 would give 0 / 0 below.
        rho = np.clip(correlation, 0, 0.995) ** (1 / spacing)
        ends = np.concatenate([[-np.inf], observed, [np.inf]])
        values = np.concatenate([[0], series[observed], [0]])
        (missing,) = np.nonzero(np.isnan(series))
        after = np.searchsorted(ends, missing)
        left = rho ** (missing - ends[after - 1])
        right = rho ** (ends[after] - missing)
        weighted = left * (1 - right**2) * values[after - 1] + right * (1 - left**2) * values[after]
        series[missing] = weighted / (1 - (left * right) ** 2)
    return out


def filled_by_var(w: Array) -> Array:
    """Fill gaps with their expectations given all the data, under a long VAR.

    The VAR is fitted to `filled_by_ar1(w)`, which is also the result if there are too many gaps.
    """
    initial, gaps = filled_by_ar1(w), np.argwhere(np.isnan(w))
    if not 0 < len(gaps) * w.size < _MAX_FILL_NUMBERS:
        return initial
    var = long_var(initial, 1)
    p, whitener = len(var.ar), np.linalg.inv(np.linalg.cholesky(var.sigma))
    pulses = np.zeros((len(gaps), *w.shape))
    pulses[np.arange(len(gaps)), *gaps.T] = 1
    effects = (filter_rows(var.ar[:0], -var.ar, pulses)[:, p:] @ whitener.T).reshape(len(gaps), -1)
    # A gap in the first rows hardly shows in the residuals, so its AR(1) value keeps some weight.
    weight = np.where(gaps[:, 0] < p, 1 / np.diagonal(var.sigma)[gaps[:, 1]], 0)
    gradient = effects @ (var.residuals[p:] @ whitener.T).ravel()
    initial[*gaps.T] -= np.linalg.solve(effects @ effects.T + np.diag(weight), gradient)
    return initial


def filled_by_prediction(w: Array) -> Array:
    """Fill each gap with a long VAR's one-step prediction from the earlier rows."""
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
    # The caps sqrt(T) / 2 + 1 and 12 are judgements. They are part of the penalty's definition.
    usual = min(ar.default_max_order(rows, m, False), int(np.sqrt(rows) / 2) + 1, 12)
    return min(max(usual, lags + 1), max(0, (rows - m) // (2 * m + 1)))


def long_var(w: Array, lags: int, shortest: int | None = None) -> ar.FittedVar:
    """Fit a VAR at `longest_order`, or at AIC's order if the `shortest` allowed is given.

    The order is lowered for as long as the regression is singular.
    """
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
    """Return the VAR order that the criterion `ic` chooses, after roughly filling any gaps."""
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
