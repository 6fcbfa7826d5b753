"""Estimate a VAR by least squares or Yule-Walker, and choose its order by AIC or BIC."""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf

from varma._errors import DataError
from varma._kernels.autoregression import LagProducts
from varma._parallel import estimating
from varma._polynomials import filter_rows
from varma._types import Array, Indices, Mask
from varma.estimation import notes
from varma.estimation.criteria import penalty
from varma.estimation.estimate import Estimate
from varma.estimation.regression.least_squares import concentrated_loglik, lagged, least_squares
from varma.model import moments
from varma.model.echelon import unrestricted
from varma.model.presample import Conditional
from varma.model.reduced_form import Blocks
from varma.model.specification import Regression, Specification, implied_mean

Method = Literal["ols", "yule-walker", "whittle"]
METHODS = get_args(Method)
Criterion = Literal["aic", "bic", "max"]
CRITERIA = get_args(Criterion)
Mean = Literal["sample", "intercept", "zero"]
MEANS = get_args(Mean)


class FittedVar(NamedTuple):
    """A fitted VAR: w_t = intercept + sum_i ar[i] w_{t-1-i} + residual_t."""

    ar: Array
    intercept: Array
    sigma: Array
    residuals: Array  # NaN in the first len(ar) rows
    criteria: dict[str, Array]  # columns with an entry for each order tried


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
    """Return the minimum number of rows for a VAR(p) with a nonsingular residual covariance."""
    return p * (m + 1) + m + intercept


def default_max_order(rows: int, m: int, intercept: bool) -> int:
    """Return the largest order to try: RLDM's default, lowered until `rows_needed` is met."""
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
    """Fit a VAR to y (rows, m) at the order up to p_max that the criterion `ic` chooses."""
    rows, m = y.shape
    centre = np.zeros(m) if mean == "zero" else y.mean(axis=0)
    if method == "ols":
        var = least_squares_ar(y - centre, p_max, ic, mean == "intercept", common_sample)
    else:
        var = _yule_walker_ar(y - centre, p_max, ic, method)
    p, blocks = len(var.ar), as_blocks(var.ar, var.sigma)
    regression = replace(regression, reported=int(mean == "intercept"))
    spec = Specification(unrestricted(m, p, 0), regression, Conditional(p, p))
    white = var.residuals[p:] @ np.linalg.inv(blocks.chol).T
    loglik = concentrated_loglik(var.sigma, rows - p) + (white.size - (white**2).sum()) / 2
    poor_mean = notes.poor_mean(
        ols_loglik(y - centre, p, True) - loglik if mean == "sample" else 0,
        "mean='intercept'" if method == "ols" else "method='ols' with mean='intercept'",
    )
    return Estimate(
        spec,
        spec.form.coordinates(blocks.stack()),
        (centre + implied_mean(blocks, var.intercept))[:, None][:, : mean != "zero"],
        method,
        loglik,
        np.arange(rows) >= p,
        notes=(*notes.persistent(blocks.reduced(), rows), *poor_mean),
        options={"mean": mean, "p_max": p_max, "ic": ic},
        criteria=var.criteria,
    )


def as_blocks(ar: Array, sigma: Array) -> Blocks:
    """Return the `Blocks` of a VAR, or raise PredictableError if sigma is singular."""
    if (chol := cholesky_or_none(sigma)) is None:
        raise PredictableError(len(ar))
    return Blocks(np.eye(len(sigma)), ar, ar[:0], chol)


def ols_loglik(w: Array, p: int, intercept: bool) -> float:
    """Return the conditional log-likelihood of a least squares VAR(p), or NaN if it is singular."""
    try:
        return concentrated_loglik(fixed_order(w, p, intercept).sigma, len(w) - p)
    except PredictableError:
        return np.nan


def least_squares_ar(
    w: Array, p_max: int, ic: str, intercept: bool, common_sample: bool = False
) -> FittedVar:
    """Fit a least squares VAR at the order up to p_max that the criterion `ic` chooses.

    Order p is compared on the rows from p on or, with `common_sample`, from p_max on.
    """
    rows, m = w.shape
    if np.isnan(w).any():
        return _least_squares_ar_with_gaps(w, p_max, ic, intercept)
    log_dets = np.empty(p_max + 1)
    products = LagProducts(m, p_max, np.ones((rows, int(intercept))))
    products.log_dets(np.ascontiguousarray(w), common_sample, log_dets)
    used = rows - np.where(common_sample, p_max, np.arange(p_max + 1))
    if np.isnan(log_dets).any():
        raise PredictableError(int(np.isnan(log_dets).argmax()))
    p, criteria = _choose_order(log_dets, used, m, ic, intercept)
    return fixed_order(w, p, intercept)._replace(criteria=criteria)


def _least_squares_ar_with_gaps(w: Array, p_max: int, ic: str, intercept: bool) -> FittedVar:
    """Do the work of `least_squares_ar` for data with NaN, on the rows with complete lags.

    p_max is lowered until half of the complete rows remain, and about two for each coefficient of
    an equation. Both limits are judgements, which trade lags against sample size.
    """
    m, complete = w.shape[1], ~np.isnan(w).any(axis=1)

    def usable(p: int) -> Mask:
        return np.convolve(complete, np.ones(p + 1))[: len(w)] > p

    def fitted(p: int, rows: Mask) -> FittedVar:
        design = np.hstack([np.ones((len(w), int(intercept))), lagged(w, p)])
        coefficients = least_squares(design[rows], w[rows])[0]
        residuals = np.where(rows[:, None], w - design @ coefficients, np.nan)
        sigma = residuals[rows].T @ residuals[rows] / rows.sum()
        constant, lags = np.split(coefficients, [int(intercept)])
        lags = lags.reshape(p, m, m).transpose(0, 2, 1)
        return FittedVar(lags, constant.sum(axis=0), sigma, residuals, {})

    while p_max and usable(p_max).sum() < max(complete.sum() / 2, 2 * m * (p_max + 1)):
        p_max -= 1
    common = usable(p_max)
    log_dets = np.linalg.slogdet([fitted(p, common).sigma for p in range(p_max + 1)])[1]
    p, criteria = _choose_order(log_dets, np.full(p_max + 1, common.sum()), m, ic, intercept)
    return fitted(p, usable(p))._replace(criteria=criteria)


def fixed_order(w: Array, p: int, intercept: bool) -> FittedVar:
    """Fit a VAR(p) to complete data w (rows, m) by least squares."""
    if p >= len(w):
        raise PredictableError(p)
    residuals = np.full(w.shape, np.nan)
    (ar,), (coefs,), (sigma,) = regress_each(
        w[None], np.ones((len(w), int(intercept))), p, residuals[None, p:]
    )
    if np.isnan(sigma[0, 0]):
        raise PredictableError(p)
    return FittedVar(ar, coefs.sum(axis=1), sigma, residuals, {})


def regress_each(
    samples: Array, x: Array, p: int, residuals: Array | None = None
) -> tuple[Array, Array, Array]:
    """Regress each of the samples (count, rows, m) on its p lags and on x (rows, k).

    Return the AR matrices (count, p, m, m), the coefficients of x (count, m, k) and the residual
    covariances (count, m, m), which are NaN for singular regressions. Fill `residuals` if given.
    """
    count, _, m = samples.shape
    ar, coefs = np.zeros((count, p, m, m)), np.zeros((count, m, x.shape[1]))
    sigma = np.empty((count, m, m))
    products = LagProducts(m, p, np.ascontiguousarray(x))
    products.solve(np.ascontiguousarray(samples), ar, coefs, sigma, residuals)
    return ar, coefs, sigma


def cholesky_or_none(gram: Array) -> Array | None:
    """Return the lower Cholesky factor, or None if the matrix is singular up to rounding."""
    factor, failed = dpotrf(gram, lower=True)
    # A squared pivot over its diagonal entry is 1 - R^2, and 1e-14 is about 50 machine epsilons.
    return None if failed or (factor.diagonal() ** 2 < 1e-14 * gram.diagonal()).any() else factor


def moment_factor(autocov: Array) -> tuple[Array, Array]:
    """Return the block Toeplitz covariance of (w_t, w_{t-1}, ...) and its Cholesky factor."""
    count, m, _ = autocov.shape
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    both = np.concatenate([autocov.transpose(0, 2, 1), autocov[:0:-1]])
    toeplitz = both[lags].transpose(0, 2, 1, 3).reshape(count * m, -1)
    if (factor := cholesky_or_none(toeplitz)) is None:
        raise PredictableError(count - 1)
    return toeplitz, factor


def _yule_walker_ar(w: Array, p_max: int, ic: str, method: str) -> FittedVar:
    """Solve the Yule-Walker equations, directly or by Whittle's recursion, at the best order."""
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
    p, criteria = _choose_order(log_dets, np.full(p_max + 1, rows), m, ic, False)
    ar, sigma = fits[p]
    residuals = filter_rows(ar[:0], -ar, w)
    residuals[:p] = np.nan
    return FittedVar(ar, np.zeros(m), sigma, residuals, criteria)


def _choose_order(
    log_dets: Array, used: Indices, m: int, ic: str, intercept: bool
) -> tuple[int, dict[str, Array]]:
    """Return the best order and the table of criteria, from each order's log det sigma and rows."""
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
