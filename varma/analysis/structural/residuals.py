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
from varma.records.varma import VarmaRecord


def smoothed(record: VarmaRecord) -> Array:
    """The best estimate of u_t, which is w_t - w_{t|t-1} less any shift, given the whole sample."""
    form, is_complete = record.spec.form, not np.isnan(record.y).any()
    if is_complete and not record.spec.presample.is_exact:
        return record.innovations.errors - record.shifts
    process = record.dated().process(record.params, record.dataset.x, "modelled")
    w, given = process.deviations, record.given
    # In an autoregression that is seen in full, later rows tell nothing of the first p shocks.
    is_markov = is_complete and not form.q and not record.cumulated
    unsure = min(form.p + 1, len(w)) if is_markov else len(w)
    system, design = process.system, process.system.design[-form.m :]
    states = smoothing.smoothed_means(system, w[:unsure])
    noise = (states[1:] - states[:-1] @ system.transition.T) @ design.T
    if is_markov:
        noise = np.vstack([noise, record.reduced.residuals(w[:, -form.m :])[unsure:]])
    if given:
        return np.vstack([np.full((given, form.m), np.nan), noise[given - 1 :]])
    # The data tell of the first shock only through the first state, of which it is a part.
    scale = unit_scale(system.initial_cov)
    pull = np.linalg.lstsq(system.initial_cov / scale / scale[:, None], states[0] / scale, 1e-12)[0]
    return np.vstack([design @ system.state_noise @ (pull / scale), noise])


def of_draws(record: VarmaRecord, params: Array, rows: Indices) -> Array:
    """These rows of `smoothed` for each row of params; NaN for a draw that has none."""
    # An autoregression forgets what lies before its lags, and later rows add nothing.
    spec, stop = record.spec, rows.max() + 1
    first = 0 if spec.form.q else rows.min() - record.given
    if are_direct(record, slice(first, stop)):
        y, x = record.y[first:stop], record.dataset.x[first:stop]
        return inverse_filter(spec, params, y, x)[:, rows - first]
    found = np.full((len(params), len(rows), record.y.shape[1]), np.nan)
    for i, one in enumerate(params):
        with suppress(ModelError):
            found[i] = smoothed(record.at(one))[rows]
    return found


def pool(record: VarmaRecord, size: ShockSize) -> Array:
    """The residuals of the counted rows, all brought to the covariance of this size."""
    sigma = record.law.covariance(record.reduced.sigma, size.ratios)
    return record.white_residuals @ np.linalg.cholesky(sigma).T


def pools(record: VarmaRecord, params: Array, size: ShockSize) -> Array:
    """`pool` for each row of params; NaN for a draw so explosive that it has none."""
    if are_direct(record):
        found = inverse_filter(record.spec, params, record.y, record.dataset.x)
        found[:, ~record.counted] = np.nan
        return found
    found = np.full((len(params), *record.y.shape), np.nan)
    for i, one in enumerate(params):
        with suppress(ModelError):
            found[i] = pool(record.at(one), size)
    return found


def are_direct(record: VarmaRecord, rows: slice = slice(None)) -> bool:
    """Whether its shocks are those of the `inverse_filter` of these rows."""
    is_plain = record.law.is_gaussian and not record.spec.presample.is_exact
    return is_plain and not record.cumulated and not np.isnan(record.y[rows]).any()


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
