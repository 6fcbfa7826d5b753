"""Estimate a VAR and choose its order, for its own sake or as the long VAR of a VARMA.

A long VAR's residuals stand in for the shocks, and its predictions fill gaps. Throughout, y
(rows, m) holds the series, w the series less their mean, and x (rows, k) the regressors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf

from varma._errors import DataError, VarmaError
from varma._kernels.autoregression import LagProducts
from varma._parallel import estimating
from varma._polynomials import filter_rows
from varma._types import Array, Indices, Mask
from varma.data.dataset import Dataset
from varma.estimation import notes
from varma.estimation.estimate import Estimate, penalty
from varma.estimation.least_squares import (
    concentrated_loglik,
    lagged,
    least_squares,
    static_coefficients,
    with_complete_lags,
)
from varma.model import moments
from varma.model.echelon import unrestricted
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.presample import Conditional
from varma.model.reduced_form import Blocks
from varma.model.specification import Specification, implied_mean, in_mean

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
    """Some combination of the series is an exact function of the last `args[0]` lags."""

    def __str__(self) -> str:
        return (
            "A series or a regressor, or a combination of them, is an exact function of the last "
            f"{self.args[0]} lags: a time trend, a dummy or a lagged copy, perhaps. Drop it. A "
            "trend or a dummy among the series can go to varma.fit as trend='ct' or as exog."
        )


def rows_needed(m: int, p: int, intercept: bool) -> int:
    """Return the minimum number of rows for a VAR(p) with a nonsingular residual covariance."""
    return p * (m + 1) + m + intercept


def default_max_order(rows: int, m: int, intercept: bool) -> int:
    """Return the largest order to try: that of the R package RLDM, if `rows_needed` allows."""
    rule = int(max(1, min(10 * math.log10(rows) / m, (rows - 1) // (m + 1))))
    return max(0, min(rule, (rows - m - intercept) // (m + 1)))


@estimating()
def estimate_ar(
    spec: Specification,
    y: Array,
    method: str,
    p_max: int,
    ic: str,
    mean: str,
    common_sample: bool = False,
) -> Estimate:
    """Fit a VAR to y (rows, m) at the order up to p_max that `ic` chooses; "max" takes p_max.

    The `mean` is the "sample" mean, "zero", or implied by an "intercept". `spec` describes that
    constant and how the series are observed; its form is replaced. Only method="ols" takes an
    intercept, missing values or `common_sample` (see `least_squares_ar`).
    """
    rows, m = y.shape
    centre = np.zeros(m) if mean == "zero" else np.nanmean(y, axis=0)
    if method == "ols":
        var = least_squares_ar(y - centre, p_max, ic, mean == "intercept", common_sample)
    else:
        var = _yule_walker_ar(y - centre, p_max, ic, method)
    p, blocks = len(var.ar), as_blocks(var.ar, var.sigma)
    regression = replace(spec.regression, reported=int(mean == "intercept"))
    spec = Specification(unrestricted(m, p, 0), regression, Conditional(p, p), spec.observation)
    counted = with_complete_lags(y, p)
    # A Yule-Walker sigma is not the residuals' mean square, so loglik needs a second term.
    white = var.residuals[counted] @ np.linalg.inv(blocks.chol).T
    loglik = concentrated_loglik(var.sigma, len(white)) + (white.size - (white**2).sum()) / 2
    # With an intercept, least squares suits series with unit roots too.
    roots = notes.explosive if mean == "intercept" else notes.persistent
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
        counted,
        notes=(*notes.left_out(counted, p), *roots(blocks.reduced(), rows), *poor_mean),
        options={"mean": mean, "p_max": p_max, "ic": ic},
        criteria=var.criteria,
    )


def as_blocks(ar: Array, sigma: Array) -> Blocks:
    """Return the `Blocks` of a VAR, or raise PredictableError if sigma is singular."""
    return Blocks(np.eye(len(sigma)), ar, ar[:0], _cholesky(sigma, len(ar)))


def _cholesky(cov: Array, lags: int) -> Array:
    """Return the lower Cholesky factor, or raise PredictableError(lags) if cov is singular."""
    factor, failed = dpotrf(cov, lower=True)
    # A squared pivot over its diagonal entry is 1 - R^2, and 1e-14 is about 50 machine epsilons.
    if failed or (factor.diagonal() ** 2 < 1e-14 * cov.diagonal()).any():
        raise PredictableError(lags)
    return factor


def ols_loglik(w: Array, p: int, intercept: bool) -> float:
    """Return the conditional log-likelihood of a least squares VAR(p), or NaN if it is singular."""
    try:
        var = _ols_at_order(w, p, intercept)
    except PredictableError:
        return np.nan
    return concentrated_loglik(var.sigma, int(with_complete_lags(w, p).sum()))


def least_squares_ar(
    w: Array, p_max: int, ic: str, intercept: bool, common_sample: bool = False
) -> FittedVar:
    """Fit a least squares VAR at the order up to p_max that the criterion `ic` chooses.

    Order p is compared on the rows from p on or, with `common_sample`, from p_max on. With missing
    values, all orders are compared on the rows that have all p_max lags.
    """
    rows, m = w.shape
    log_dets, x = np.empty(p_max + 1), np.ones((rows, int(intercept)))
    if np.isnan(w).any():
        common = with_complete_lags(w, p_max)
        fits = (_regress_each(w[None], x, p, common) for p in range(p_max + 1))
        with np.errstate(invalid="ignore"):  # a singular regression has NaN for sigma
            log_dets[:] = [np.linalg.slogdet(sigma[0])[1] for _, _, sigma in fits]
        used = np.full(p_max + 1, common.sum())
    else:
        LagProducts(m, p_max, x).log_dets(np.ascontiguousarray(w), common_sample, log_dets)
        used = rows - np.where(common_sample, p_max, np.arange(p_max + 1))
    if np.isnan(log_dets).any():
        raise PredictableError(int(np.isnan(log_dets).argmax()))
    p, criteria = _choose_order(log_dets, used, m, ic, intercept)
    return _ols_at_order(w, p, intercept)._replace(criteria=criteria)


def max_order_with_gaps(w: Array, p_max: int) -> int:
    """Lower p_max until the missing values in w leave enough rows with all their lags.

    Enough is half of the complete rows, and two for each regressor (both judgements).
    """
    m, complete = w.shape[1], with_complete_lags(w, 0).sum()
    while p_max and complete < len(w):
        if with_complete_lags(w, p_max).sum() >= max(complete / 2, 2 * m * (p_max + 1)):
            break
        p_max -= 1
    return p_max


def _ols_at_order(w: Array, p: int, intercept: bool) -> FittedVar:
    """Fit a VAR(p) to w (rows, m) by least squares, on the rows that have all values and lags."""
    if not np.count_nonzero(counted := with_complete_lags(w, p)):
        raise PredictableError(p)
    residuals, constant = np.full(w.shape, np.nan), np.ones((len(w), int(intercept)))
    (ar,), (coefs,), (sigma,) = _regress_each(w[None], constant, p, counted, residuals[None])
    if np.isnan(sigma[0, 0]):
        raise PredictableError(p)
    return FittedVar(ar, coefs.sum(axis=1), sigma, residuals, {})


def _regress_each(
    samples: Array, x: Array, p: int, counted: Mask, residuals: Array | None = None
) -> tuple[Array, Array, Array]:
    """Regress each of the samples (count, rows, m) on its p lags and on x (rows, k), where counted.

    Return the AR matrices (count, p, m, m), the coefficients of x (count, m, k) and the residual
    covariances (count, m, m), which are NaN for singular regressions. Fill the counted rows of
    `residuals` (count, rows, m), if it is given.
    """
    (count, _, m), (rows,), k = samples.shape, counted.nonzero(), x.shape[1]
    ar, coefs, sigma = np.zeros((count, p, m, m)), np.zeros((count, m, k)), np.empty((count, m, m))
    u = np.empty((count, len(rows), m)) if residuals is not None else None
    first, stop = int(rows[0]), int(rows[-1]) + 1
    if stop - first == len(rows):  # an unbroken stretch needs no matrix of lags
        products = LagProducts(m, p, np.ascontiguousarray(x[first - p : stop]))
        products.solve(np.ascontiguousarray(samples[:, first - p : stop]), ar, coefs, sigma, u)
        if residuals is not None:
            residuals[:, first:stop] = u
        return ar, coefs, sigma
    # Each sample is a static regression, with its lags among the regressors.
    design, both = np.empty((len(rows), k + p * m)), np.zeros((1, m, k + p * m))
    design[:, :k], lags = x[rows], rows[:, None] - np.arange(1, p + 1)
    for i, w in enumerate(samples):
        design[:, k:], one = w.take(lags, axis=0).reshape(len(rows), -1), slice(i, i + 1)
        own = None if u is None else u[one]
        LagProducts(m, 0, design).solve(w[rows][None], ar[one, :0], both, sigma[one], own)
        coefs[i], ar[i] = both[0, :, :k], both[0, :, k:].reshape(m, p, m).swapaxes(0, 1)
    if residuals is not None:
        residuals[:, rows] = u
    return ar, coefs, sigma


def moment_factor(autocov: Array) -> tuple[Array, Array]:
    """Return cov(w_t, ..., w_{t-p}) and its Cholesky factor, from autocovariances (p + 1, m, m)."""
    count, m, _ = autocov.shape
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    both = np.concatenate([autocov.transpose(0, 2, 1), autocov[:0:-1]])
    toeplitz = both[lags].transpose(0, 2, 1, 3).reshape(count * m, -1)
    return toeplitz, _cholesky(toeplitz, count - 1)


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
            ar = solution.reshape(k, m, m).transpose(0, 2, 1)
            fits.append((ar, autocov[0] - right.T @ solution))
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


def regress(spec: Specification, y: Array, x: Array, rows: Mask) -> tuple[Array, Array, Array]:
    """Fit the VAR on `rows`, and return its AR matrices, x's coefficients (m, k) and residuals."""
    m, p, k, constant = spec.form.m, spec.form.p, x.shape[1], spec.regression.constant
    # Centring avoids cancellation when the levels are large.
    centre = y[rows].mean(axis=0) * constant
    design = np.hstack([x, lagged(y - centre, p)])[rows]
    coefficients, collinear = least_squares(design, y[rows] - centre)
    residuals = y[rows] - centre - design @ coefficients
    # Residuals below 1e-10 of a series' scale are taken for rounding errors (a judgement).
    if collinear or (residuals.std(axis=0) < 1e-10 * y[rows].std(axis=0)).any():
        raise PredictableError(p)
    lags = coefficients[k:].reshape(p, m, m).transpose(0, 2, 1)
    coefs = coefficients[:k].T.copy()
    coefs[:, :constant] += (centre - lags.sum(axis=0) @ centre)[:, None]
    return lags, coefs, residuals


def ols_is_maximum(spec: Specification) -> bool:
    """Return whether least squares maximises this specification's likelihood."""
    form, regression = spec.form, spec.regression
    is_var = type(form) is Parametrisation and form.is_unrestricted and not form.q
    is_in_equation = regression.k == len(regression.shift) and regression.free.all()
    is_plain = not spec.presample.is_exact and spec.noise.is_gaussian and spec.prior is None
    return bool(is_var and is_in_equation and is_plain)


# A bootstrap may lose this share of the rows (a judgement), which widens its bands by 5%.
_MAX_SHARE_LEFT_OUT = 0.1


def for_least_squares(spec: Specification, y: Array) -> Specification | None:
    """Return the specification under which a bootstrap can refit y by least squares, or None.

    An exact VAR differs from least squares only in its first p rows and around its gaps. So the two
    have the same asymptotic distribution, as long as the gaps are few.
    """
    p = spec.form.p
    conditional = replace(spec, presample=Conditional(p, p)) if spec.presample.is_exact else spec
    if not ols_is_maximum(conditional):
        return None
    counted = with_complete_lags(spec.observation.modelled(y), p)
    return conditional if counted.sum() >= (1 - _MAX_SHARE_LEFT_OUT) * (len(y) - p) else None


@estimating()
def estimate_ols(spec: Specification, y: Array, x: Array) -> Estimate:
    """Fit a VAR with all regressors in the equation, and sigma corrected for degrees of freedom.

    y is observed as `spec.observation` says. Rows that lack a value or a lag are left out.
    """
    form, shift, w = spec.form, spec.regression.shift, spec.observation.modelled(y)
    counted = with_complete_lags(w, form.p, spec.presample.given)
    lags, coefs, residuals = regress(spec, w, x, counted)
    products = residuals.T @ residuals
    blocks = as_blocks(lags, products / (len(residuals) - form.p * form.m - x.shape[1]))
    coefs[:, : len(shift)] = in_mean(blocks, shift, coefs[:, : len(shift)])
    return Estimate(
        replace(spec, regression=replace(spec.regression, reported=len(shift))),
        form.coordinates(blocks.stack()),
        coefs,
        "textbook",
        concentrated_loglik(products / len(residuals), len(residuals)),
        counted,
        notes=(
            *notes.left_out(counted, spec.presample.given),
            *notes.explosive(blocks.reduced(), len(y)),
        ),
    )


@estimating()
def refit_ols(
    spec: Specification,
    x: Array,
    fallback: Callable[[Array], list[Array | VarmaError]],
    samples: Array,
    lost_df: int = 0,
    demeaned: bool = False,
) -> list[Array | VarmaError]:
    """Fit the VAR to all samples (count, rows, m) at once; return each one's parameter vector.

    The samples have the same missing values. `fallback` refits any whose regression is singular.
    sigma's divisor is the number of rows less `lost_df`. If `demeaned`, the sample mean is
    subtracted and no intercept is estimated.
    """
    form, regression = spec.form, spec.regression
    w = samples
    if spec.observation.cumulators:
        w = np.array([spec.observation.modelled(y) for y in samples])
    counted = with_complete_lags(w[0], form.p, spec.presample.given)
    rows, is_seen = counted.sum(), ~np.isnan(w[0])
    totals = np.ones(len(x)) @ (w if is_seen.all() else np.nan_to_num(w))
    centre = regression.constant * totals / is_seen.sum(axis=0)
    regressors = x[:, :0] if demeaned else x
    lags, coefs, sigma = _regress_each(w - centre[:, None], regressors, form.p, counted)
    is_singular = np.isnan(sigma[:, 0, 0])
    sigma[is_singular] = np.eye(form.m)
    stack = np.tile(form.offset, (len(samples), 1, 1, 1))
    blocks = form.split(stack)
    blocks.ar[:], blocks.chol[:] = lags, np.linalg.cholesky(sigma * (rows / (rows - lost_df)))
    if demeaned:
        coefs = centre[..., None]
    else:
        terms = np.s_[..., : len(regression.shift)]
        coefs[terms] = in_mean(blocks, regression.shift, coefs[terms])
        coefs[..., : regression.constant] += centre[..., None]
    params = spec.report(form.coordinates(stack), coefs)
    results: list[Array | VarmaError] = list(params)
    for i in np.flatnonzero(is_singular | np.isnan(params[:, 0])):
        (results[i],) = fallback(samples[i : i + 1])
    return results


def long_var_order(w: Array, lags: int) -> int:
    """Return the order of a long VAR for a VARMA with p + q = `lags`: higher, if rows allow.

    At a lower order the residuals would be a linear combination of the VARMA's own regressors.
    """
    rows, m = w.shape
    # The caps sqrt(T) / 2 + 1 and 12 are judgements. Changing them changes penalised fits.
    usual = min(default_max_order(rows, m, False), int(math.sqrt(rows) / 2) + 1, 12)
    return min(max(usual, lags + 1), max(0, (rows - m) // (2 * m + 1)))


def long_var(w: Array, lags: int, shortest: int | None = None) -> FittedVar:
    """Fit a VAR of the `long_var_order`, or as high as a nonsingular regression allows.

    With `shortest`, AIC may lower the order as far as that.
    """
    order = long_var_order(w, lags)
    while True:
        try:
            if shortest is not None:
                chosen = len(least_squares_ar(w, order, "aic", False).ar)
                order = min(order, max(chosen, shortest))
            return _ols_at_order(w, order, False)
        except PredictableError:
            if order == 0:
                raise
            order -= 1


DEFAULT_MAX_LAGS = 13  # the default limit of a VAR's order: a year of monthly lags, and one more


def var_order(dataset: Dataset, ic: str = "bic", p_max: int = DEFAULT_MAX_LAGS) -> int:
    """Return the VAR order that the criterion `ic` chooses, after roughly filling any gaps."""
    observation, y = Observation.of(dataset)
    y = observation.approximate(y)
    w = y - np.nanmean(y, axis=0)
    w = filled_by_ar1(w - dataset.x @ static_coefficients(w, dataset.x).T)
    p_max = min(p_max, default_max_order(len(w), w.shape[1], True))
    orders = least_squares_ar(w, p_max, "bic", True, True).criteria
    rows = orders["rows"][0]
    scores = rows * orders["logdet_sigma"] + penalty(ic, rows) * orders["n_coefficients"]
    return int(scores.argmin())


# These functions fill the NaN in w. Changing them changes the estimates of fits with t errors, a
# penalised likelihood or bridge equations.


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
        # rho^spacing = correlation may have no solution below 0, and 1 would give 0 / 0 below.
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
    if not 0 < len(gaps) * w.size < 10_000_000:  # `pulses` may take up to 80 MB
        return initial
    var = long_var(initial, 1)
    p, whitener = len(var.ar), np.linalg.inv(np.linalg.cholesky(var.sigma))
    # Minimise the whitened residuals' sum of squares, which is quadratic in the missing values.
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
