"""Autoregressions of every order up to a limit, and the choice among them."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf

from varma._errors import DataError
from varma._kernels.autoregression import LagProducts
from varma._running import estimating
from varma._types import Array, Mask
from varma.estimation import notes
from varma.estimation.criteria import penalty
from varma.estimation.estimate import Estimate
from varma.estimation.regression.least_squares import concentrated_loglik, lagged, least_squares
from varma.models import moments
from varma.models.parametrisation.forms import unrestricted
from varma.models.parts.presample import Conditional
from varma.models.parts.regression import Regression, implied_mean
from varma.models.parts.specification import Specification
from varma.models.polynomials import filter_rows
from varma.models.reduced import Blocks

Method = Literal["ols", "yule-walker", "whittle"]
METHODS = get_args(Method)
Criterion = Literal["aic", "bic", "max"]
CRITERIA = get_args(Criterion)
Mean = Literal["sample", "intercept", "zero"]
MEANS = get_args(Mean)


class Autoregression(NamedTuple):
    """w_t = intercept + sum ar[i] w_{t-1-i} + residual_t, and the scores of all orders tried."""

    ar: Array
    intercept: Array
    sigma: Array
    residuals: Array  # NaN in the first len(ar) rows
    criteria: dict[str, Array]


class PredictableError(DataError):
    """Some combination of the series is an exact function of their past."""

    def __init__(self, order: int = 0) -> None:
        super().__init__(order)
        self.order = order

    def __str__(self) -> str:
        return (
            f"A series, or a combination of them, is an exact function of the last {self.order} "
            "lags: a time trend, a dummy or a lagged copy, perhaps. Drop it, or pass it as exog."
        )


def rows_needed(m: int, p: int, intercept: bool) -> int:
    """The fewest rows at which the residuals of order p can have a full covariance."""
    return p * (m + 1) + m + intercept


def default_max_order(rows: int, m: int, intercept: bool) -> int:
    """RLDM's rule, lowered where it would leave a singular covariance."""
    rule = int(max(1, min(10 * np.log10(rows) / m, (rows - 1) // (m + 1))))
    return max(0, min(rule, (rows - m - intercept) // (m + 1)))


@estimating()
def estimate_ar(
    regression: Regression,
    y: Array,
    method: str,
    p_max: int,
    ic: str,
    mean: str,
    common_sample: bool = False,
) -> Estimate:
    """Choose the order and fit it."""
    rows, m = y.shape
    centre = np.zeros(m) if mean == "zero" else y.mean(axis=0)
    if method == "ols":
        found = least_squares_ar(y - centre, p_max, ic, mean == "intercept", common_sample)
    else:
        found = _moment_ar(y - centre, p_max, ic, method)
    p, blocks = len(found.ar), as_blocks(found.ar, found.sigma)
    regression = replace(regression, reported=int(mean == "intercept"))
    spec = Specification(unrestricted(m, p, 0), regression, Conditional(p, p))
    white = found.residuals[p:] @ np.linalg.inv(blocks.chol).T
    loglik = concentrated_loglik(found.sigma, rows - p) + (white.size - (white**2).sum()) / 2
    poor_mean = notes.poor_mean(
        intercept_loglik(y, p) - loglik if mean == "sample" else 0,
        "mean='intercept'" if method == "ols" else "method='ols' with mean='intercept'",
    )
    return Estimate(
        spec,
        spec.form.coordinates(blocks.stack()),
        (centre + implied_mean(blocks, found.intercept))[:, None][:, : mean != "zero"],
        method,
        loglik,
        np.arange(rows) >= p,
        notes=(*notes.persistent(blocks.reduced(), rows), *poor_mean),
        options={"mean": mean, "p_max": p_max, "ic": ic},
        criteria=found.criteria,
    )


def as_blocks(ar: Array, sigma: Array) -> Blocks:
    """Refuses a singular covariance."""
    if (chol := cholesky(sigma)) is None:
        raise PredictableError(len(ar))
    return Blocks(np.eye(len(sigma)), ar, ar[:0], chol)


def intercept_loglik(y: Array, p: int) -> float:
    """The log-likelihood of least squares with an intercept; NaN if the rows are too few."""
    try:
        return concentrated_loglik(fixed_order(y - y.mean(axis=0), p, True).sigma, len(y) - p)
    except PredictableError:
        return np.nan


def least_squares_ar(
    w: Array, p_max: int, ic: str, intercept: bool, common_sample: bool = False
) -> Autoregression:
    """Score every order up to p_max, each on the rows from that order on, and fit the best.

    With a `common_sample`, all are scored on the rows from p_max on. A gap costs the rows that
    need it as a lag, and p_max falls until at least half of the complete rows remain.
    """
    rows, m = w.shape
    if np.isnan(w).any():
        return _with_gaps(w, p_max, ic, intercept)
    log_dets = np.empty(p_max + 1)
    products = LagProducts(m, p_max, np.ones((rows, int(intercept))))
    products.log_dets(np.ascontiguousarray(w), common_sample, log_dets)
    used = rows - np.where(common_sample, p_max, np.arange(p_max + 1))
    if np.isnan(log_dets).any():
        raise PredictableError(int(np.isnan(log_dets).argmax()))
    p, criteria = _choose(log_dets, used, m, ic, intercept)
    return fixed_order(w, p, intercept)._replace(criteria=criteria)


def _with_gaps(w: Array, p_max: int, ic: str, intercept: bool) -> Autoregression:
    m, complete = w.shape[1], ~np.isnan(w).any(axis=1)

    def usable(p: int) -> Mask:
        return np.convolve(complete, np.ones(p + 1))[: len(w)] > p

    def fitted(p: int, rows: Mask) -> Autoregression:
        design = np.hstack([np.ones((len(w), int(intercept))), lagged(w, p)])
        coefficients = least_squares(design[rows], w[rows])[0]
        residuals = np.where(rows[:, None], w - design @ coefficients, np.nan)
        sigma = residuals[rows].T @ residuals[rows] / rows.sum()
        constant, lags = np.split(coefficients, [int(intercept)])
        lags = lags.reshape(p, m, m).transpose(0, 2, 1)
        return Autoregression(lags, constant.sum(axis=0), sigma, residuals, {})

    while p_max and usable(p_max).sum() < max(complete.sum() / 2, 2 * m * (p_max + 1)):
        p_max -= 1
    common = usable(p_max)
    log_dets = np.linalg.slogdet([fitted(p, common).sigma for p in range(p_max + 1)])[1]
    p, criteria = _choose(log_dets, np.full(p_max + 1, common.sum()), m, ic, intercept)
    return fitted(p, usable(p))._replace(criteria=criteria)


def fixed_order(w: Array, p: int, intercept: bool) -> Autoregression:
    """Least squares at one order."""
    if p >= len(w):
        raise PredictableError(p)
    residuals = np.full(w.shape, np.nan)
    (ar,), (coefs,), (sigma,) = regress_each(
        w[None], np.ones((len(w), int(intercept))), p, residuals[None, p:]
    )
    if np.isnan(sigma[0, 0]):
        raise PredictableError(p)
    return Autoregression(ar, coefs.sum(axis=1), sigma, residuals, {})


def regress_each(
    samples: Array, x: Array, p: int, residuals: Array | None = None
) -> tuple[Array, Array, Array]:
    """For each sample (rows, m): its lags, its coefficients of x, and its residuals' moments.

    Those are NaN where the products of the lags are singular.
    """
    count, _, m = samples.shape
    ar, coefs = np.zeros((count, p, m, m)), np.zeros((count, m, x.shape[1]))
    sigma = np.empty((count, m, m))
    products = LagProducts(m, p, np.ascontiguousarray(x))
    products.solve(np.ascontiguousarray(samples), ar, coefs, sigma, residuals)
    return ar, coefs, sigma


def cholesky(gram: Array) -> Array | None:
    """The lower factor, or None if a column is a combination of those before it."""
    factor, failed = dpotrf(gram, lower=True)
    return None if failed or (factor.diagonal() ** 2 < 1e-14 * gram.diagonal()).any() else factor


def moment_factor(autocov: Array) -> tuple[Array, Array]:
    """The covariance of (w_t, w_{t-1}, ...) and its Cholesky factor."""
    count, m, _ = autocov.shape
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    both = np.concatenate([autocov.transpose(0, 2, 1), autocov[:0:-1]])
    toeplitz = both[lags].transpose(0, 2, 1, 3).reshape(count * m, -1)
    if (factor := cholesky(toeplitz)) is None:
        raise PredictableError(count - 1)
    return toeplitz, factor


def _moment_ar(w: Array, p_max: int, ic: str, method: str) -> Autoregression:
    rows, m = w.shape
    autocov = moments.sample_autocovariances(w, p_max)
    toeplitz, factor = moment_factor(autocov)
    if method == "whittle":
        fits = [(step.ar, step.sigma) for step in moments.whittle(autocov)]
    else:
        fits = [(autocov[:0], autocov[0])]
        for k in range(1, p_max + 1):
            right = toeplitz[m : (k + 1) * m, :m]
            solution = scipy.linalg.cho_solve((factor[: k * m, : k * m], True), right)
            fits.append(
                (solution.reshape(k, m, m).transpose(0, 2, 1), autocov[0] - right.T @ solution)
            )
    log_dets = np.linalg.slogdet(np.array([sigma for _, sigma in fits]))[1]
    p, criteria = _choose(log_dets, np.full(p_max + 1, rows), m, ic, False)
    ar, sigma = fits[p]
    residuals = filter_rows(ar[:0], -ar, w)
    residuals[:p] = np.nan
    return Autoregression(ar, np.zeros(m), sigma, residuals, criteria)


def _choose(
    log_dets: Array, used: Any, m: int, ic: str, intercept: bool
) -> tuple[int, dict[str, Array]]:
    rows = used[0]
    counts = m * m * np.arange(len(log_dets)) + m * intercept
    criteria = {
        "n_coefficients": counts,
        "logdet_sigma": log_dets,
        "aic": log_dets + counts * penalty("aic", rows) / rows,
        "bic": log_dets + counts * penalty("bic", rows) / rows,
        "rows": used,
    }
    return len(log_dets) - 1 if ic == "max" else int(criteria[ic].argmin()), criteria
