"""The errors u_t of the reduced form, at a fit's estimate and at other draws of its parameters."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from varma._errors import ModelError
from varma._linalg import unit_scale
from varma._polynomials import filter_rows
from varma._types import Array, Indices
from varma.estimation.applied import AppliedVarma
from varma.model.specification import Specification
from varma.records.shock_size import ShockSize
from varma.statespace import smoothing


def smoothed_errors(applied: AppliedVarma) -> Array:
    """Return the (T, m) expectations of u_t given the whole sample; NaN in the presample rows.

    u_t is the one-step prediction error, less any level shift that the fit has detected.
    """
    form, is_complete = applied.spec.form, not np.isnan(applied.y).any()
    if is_complete and not applied.spec.presample.is_exact:
        return applied.innovations.errors - applied.shifts
    process = applied.dated().process(applied.params, applied.dataset.x, "modelled")
    w, given = process.deviations, applied.given
    # In a VAR without missing values, only the first rows need the smoother: later errors follow
    # exactly from their lags, and tell nothing of the first p.
    is_markov = is_complete and not form.q and not applied.cumulated
    stop = min(form.p + 1, len(w)) if is_markov else len(w)
    system, design = process.system, process.system.design[-form.m :]
    states = smoothing.smoothed_means(system, w[:stop])
    errors = (states[1:] - states[:-1] @ system.transition.T) @ design.T
    if is_markov:
        errors = np.vstack([errors, applied.reduced.residuals(w[:, -form.m :])[stop:]])
    if given:
        return np.vstack([np.full((given, form.m), np.nan), errors[given - 1 :]])
    # The data tell of u_1 only through the first state s: E(u_1) = cov(u_1, s) cov(s)^-1 E(s).
    # cov(s) may be singular. The cut-off of 1e-12 is a judgement of its rounding error.
    scale = unit_scale(system.initial_cov)
    correlations = system.initial_cov / scale / scale[:, None]
    solved = np.linalg.lstsq(correlations, states[0] / scale, 1e-12)[0] / scale
    return np.vstack([design @ system.state_noise @ solved, errors])


def smoothed_errors_of_draws(applied: AppliedVarma, params: Array, rows: Indices) -> Array:
    """Return these rows of `smoothed_errors` for each row of params: (draws, rows, m)."""
    # In a VAR, the errors of these rows depend on no data but the rows and their lags.
    spec, stop = applied.spec, rows.max() + 1
    first = 0 if spec.form.q else rows.min() - applied.given
    if has_conditional_residuals(applied, slice(first, stop)):
        y, x = applied.y[first:stop], applied.dataset.x[first:stop]
        return inverse_filter(spec, params, y, x)[:, rows - first]
    return _draw_by_draw(applied, params, len(rows), lambda draw: smoothed_errors(draw)[rows])


def rescaled_residuals(applied: AppliedVarma, size: ShockSize) -> Array:
    """Return (T, m) residuals that all have the covariance of `size`; NaN in uncounted rows."""
    sigma = applied.distribution.covariance(applied.reduced.sigma, size.ratios)
    return applied.white_residuals @ np.linalg.cholesky(sigma).T


def rescaled_residuals_of_draws(applied: AppliedVarma, params: Array, size: ShockSize) -> Array:
    """Return `rescaled_residuals` for each row of params: (draws, T, m)."""
    if not has_conditional_residuals(applied):
        return _draw_by_draw(applied, params, len(applied.y), lambda d: rescaled_residuals(d, size))
    errors = inverse_filter(applied.spec, params, applied.y, applied.dataset.x)
    errors[:, ~applied.counted] = np.nan
    return errors


def _draw_by_draw(
    applied: AppliedVarma, params: Array, rows: int, errors_of: Callable[[AppliedVarma], Array]
) -> Array:
    """Stack the (rows, m) errors at each row of params; NaN where the model cannot be filtered."""
    errors = np.full((len(params), rows, applied.y.shape[1]), np.nan)
    for i, draw in enumerate(params):
        with suppress(ModelError):
            errors[i] = errors_of(applied.at(draw))
    return errors


def has_conditional_residuals(applied: AppliedVarma, rows: slice = slice(None)) -> bool:
    """Tell whether `inverse_filter` gives the errors of these rows, with no Kalman filter."""
    is_plain = applied.distribution.is_gaussian and not applied.spec.presample.is_exact
    return is_plain and not applied.cumulated and not np.isnan(applied.y[rows]).any()


def inverse_filter(spec: Specification, params: Array, y: Array, x: Array) -> Array:
    """Return the conditional residuals (draws, T, m) for each row of params; NaN in the presample.

    y is one (T, m) sample for all draws, or (draws, T, m). x has the regressors.
    """
    blocks, coefs, k = spec.form.blocks(params), spec.coefs(params), spec.regression.k
    errors = y - x[:, :k] @ coefs[..., :k].swapaxes(1, 2)
    inputs = blocks.divided(coefs[:, None, :, k:])[:, 0].swapaxes(1, 2)
    (ar, ma, _), given = blocks.reduced(), spec.presample.given
    for i, w in enumerate(errors):
        w[:] = filter_rows(ar[i, :0], -ar[i], w)
        if spec.regression.inputs:
            w -= x[:, k:] @ inputs[i]
        if spec.form.q:
            w[given:] = filter_rows(-ma[i], ma[i, :0], w[given:])
    errors[:, :given] = np.nan
    return errors
