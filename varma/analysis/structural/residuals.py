"""The shocks u_t of the reduced form, at a fit's estimate and at other draws of its parameters."""

from contextlib import suppress

import numpy as np

from varma._errors import ModelError
from varma._types import Array, Indices
from varma.models.linalg import unit_scale
from varma.models.parts.specification import Specification
from varma.models.polynomials import filter_rows
from varma.models.statespace import smoothing
from varma.records.shock_size import ShockSize
from varma.records.varma import AppliedVarma


def smoothed(applied: AppliedVarma) -> Array:
    """The best estimate of u_t, which is w_t - w_{t|t-1} less any shift, given the whole sample."""
    form, is_complete = applied.spec.form, not np.isnan(applied.y).any()
    if is_complete and not applied.spec.presample.is_exact:
        return applied.innovations.errors - applied.shifts
    process = applied.dated().process(applied.params, applied.dataset.x, "modelled")
    w, given = process.deviations, applied.given
    # In an autoregression that is seen in full, later rows tell nothing of the first p shocks.
    is_markov = is_complete and not form.q and not applied.cumulated
    unsure = min(form.p + 1, len(w)) if is_markov else len(w)
    system, design = process.system, process.system.design[-form.m :]
    states = smoothing.smoothed_means(system, w[:unsure])
    noise = (states[1:] - states[:-1] @ system.transition.T) @ design.T
    if is_markov:
        noise = np.vstack([noise, applied.reduced.residuals(w[:, -form.m :])[unsure:]])
    if given:
        return np.vstack([np.full((given, form.m), np.nan), noise[given - 1 :]])
    # The data tell of the first shock only through the first state, of which it is a part.
    scale = unit_scale(system.initial_cov)
    pull = np.linalg.lstsq(system.initial_cov / scale / scale[:, None], states[0] / scale, 1e-12)[0]
    return np.vstack([design @ system.state_noise @ (pull / scale), noise])


def of_draws(applied: AppliedVarma, params: Array, rows: Indices) -> Array:
    """These rows of `smoothed` for each row of params; NaN for a draw that has none."""
    # An autoregression forgets what lies before its lags, and later rows add nothing.
    spec, stop = applied.spec, rows.max() + 1
    first = 0 if spec.form.q else rows.min() - applied.given
    if are_direct(applied, slice(first, stop)):
        y, x = applied.y[first:stop], applied.dataset.x[first:stop]
        return inverse_filter(spec, params, y, x)[:, rows - first]
    found = np.full((len(params), len(rows), applied.y.shape[1]), np.nan)
    for i, one in enumerate(params):
        with suppress(ModelError):
            found[i] = smoothed(applied.at(one))[rows]
    return found


def pool(applied: AppliedVarma, size: ShockSize) -> Array:
    """The residuals of the counted rows, all brought to the covariance of this size."""
    sigma = applied.distribution.covariance(applied.reduced.sigma, size.ratios)
    return applied.white_residuals @ np.linalg.cholesky(sigma).T


def pools(applied: AppliedVarma, params: Array, size: ShockSize) -> Array:
    """`pool` for each row of params; NaN for a draw so explosive that it has none."""
    if are_direct(applied):
        found = inverse_filter(applied.spec, params, applied.y, applied.dataset.x)
        found[:, ~applied.counted] = np.nan
        return found
    found = np.full((len(params), *applied.y.shape), np.nan)
    for i, one in enumerate(params):
        with suppress(ModelError):
            found[i] = pool(applied.at(one), size)
    return found


def are_direct(applied: AppliedVarma, rows: slice = slice(None)) -> bool:
    """Whether its shocks are those of the `inverse_filter` of these rows."""
    is_plain = applied.distribution.is_gaussian and not applied.spec.presample.is_exact
    return is_plain and not applied.cumulated and not np.isnan(applied.y[rows]).any()


def inverse_filter(spec: Specification, params: Array, y: Array, x: Array) -> Array:
    """For each row of params, the shocks of y, or of its own sample of y; NaN in the given rows."""
    blocks, coefs, k = spec.form.blocks(params), spec.coefs(params), spec.regression.k
    found = y - x[:, :k] @ coefs[..., :k].swapaxes(1, 2)
    inputs = blocks.divided(coefs[:, None, :, k:])[:, 0].swapaxes(1, 2)
    (ar, ma, _), given = blocks.reduced(), spec.presample.given
    for i, w in enumerate(found):
        w[:] = filter_rows(ar[i, :0], -ar[i], w)
        if spec.regression.inputs:
            w -= x[:, k:] @ inputs[i]
        if spec.form.q:
            w[given:] = filter_rows(-ma[i], ma[i, :0], w[given:])
    found[:, :given] = np.nan
    return found
