"""The score of each row: the gradient of its log density given the earlier rows.

Finite differences work for any model, at two runs of the filter for each parameter. A VAR has a
cheaper way. For a complete row after p complete rows, the prediction error is the shock u_t, and

    d l_t = z_t' (sum_i d ar_i w_{t-i} + ar(L) d path_t) + tr((z_t z_t' - sigma^-1) d sigma) / 2

for z_t = sigma^-1 u_t and w = y - path, where path is the mean. Any other row's score is the
gradient of the log-likelihood up to it less that of the rows before it, and the filter for both can
start at the last p complete rows. Only the map from parameters to matrices is differenced.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ModelError
from varma._types import Array, Indices, Mask
from varma.estimation.covariance.sandwich import STEP, central_differences
from varma.estimation.regression.least_squares import lagged
from varma.model.specification import Specification
from varma.statespace import kalman

# Both are judgements that affect only speed. A batch of differenced matrices (2 MB) should stay in
# the processor's cache, and a gradient costs about three runs of the filter.
_BATCH_NUMBERS = 2**18
_GRADIENT_COST = 3


def row_scores(
    spec: Specification, y: Array, x: Array, counted: Mask, params: Array, axes: Array
) -> Array:
    """Return the scores (rows, axes) along the columns of `axes`; zero where not `counted`."""
    has_aggregates = any(len(part.weights) > 1 for part in spec.observation.cumulators)
    is_autoregression = not spec.form.q and not has_aggregates
    if is_autoregression and spec.presample.is_exact and spec.noise.is_gaussian:
        rows, starts = _rows_needing_filter(spec, y)
        if _GRADIENT_COST * (rows + 1 - starts).sum() < 2 * axes.shape[1] * len(y):
            with suppress(ModelError):  # collinear shocks fail here, but not in the differences
                return _var_scores(spec, y, x, params, axes) * counted[:, None]

    def by_row(point: Array) -> Array:
        return spec.loglik_by_row(point, spec.innovations(point, y, x)) * counted

    return central_differences(by_row, params, axes)


def _rows_needing_filter(spec: Specification, y: Array) -> tuple[Indices, Indices]:
    """Return the rows whose scores need the Kalman filter, and the row where it starts for each."""
    places, p = np.arange(len(y)), spec.form.p
    has_gap = np.isnan(spec.observation.modelled(y)).any(axis=1)
    last_gap = np.maximum.accumulate(np.where(has_gap, places, -1))
    complete = places - last_gap  # the number of consecutive complete rows up to each row
    starts = np.maximum.accumulate(np.where(complete >= p, places + 1 - p, 0))
    rows = np.flatnonzero(complete <= p)
    if spec.observation.cumulators:  # their states depend on the levels before the first row
        return rows, np.zeros_like(rows)
    return rows, np.append(0, starts)[rows]


def _var_scores(spec: Specification, y: Array, x: Array, params: Array, axes: Array) -> Array:
    """Return a VAR's scores (rows, axes) by the formulas at the top of this module."""
    form, observation, mean = spec.form, spec.observation, spec.mean_path(params, x)
    model, known = form.reduced(params), np.nan_to_num(observation.modelled(y) - mean)
    precision = np.linalg.inv(model.chol).T @ np.linalg.inv(model.chol)
    z = model.residuals(known) @ precision
    past = lagged(known, form.p).reshape(len(y), form.p, 1, form.m)
    d_ar, d_sigma = z[:, None, :, None] * past, (z[:, :, None] * z[:, None] - precision) / 2
    rows, starts = _rows_needing_filter(spec, y)
    d_system = _filtered_derivatives(spec, params, y - observation.observed(mean), rows, starts)

    def reduced(points: Array) -> list[Array]:
        ar, _, sigma = form.reduced(points)
        return [ar, sigma]

    def system(points: Array) -> list[Array]:
        return list(observation.extended(spec.presample.matrices(form, points)[0])[0])

    def path(points: Array) -> list[Array]:
        return [np.array([spec.mean_path(point, x) for point in points])]

    scores = np.empty((len(y), axes.shape[1]))
    count = max(1, _BATCH_NUMBERS // (d_system[0][0].size + y.size)) if len(rows) else len(axes.T)
    for first in range(0, axes.shape[1], count):
        chunk = axes[:, first : first + count]
        (d_path,) = _differenced(path, params, chunk)
        batch = _chain_rule([d_ar, d_sigma], _differenced(reduced, params, chunk))
        batch += np.einsum(
            "ti,nti->tn", z, polynomials.filter_rows(model.ar[:0], -model.ar, d_path)
        )
        if len(rows):
            batch[rows] = _chain_rule(d_system, [*_differenced(system, params, chunk), d_path])
        scores[:, first : first + count] = batch
    return scores


def _filtered_derivatives(
    spec: Specification, params: Array, w: Array, rows: Indices, starts: Indices
) -> list[Array]:
    """Differentiate the log densities of `rows` in the transition, design, noise and mean path."""
    core, diffuse = spec.presample.matrices(spec.form, params)
    system = spec.observation.augmented(core.started(diffuse))[0]
    matrices = system[:3]

    def up_to(start: int, stop: int) -> list[Array]:
        d_mean = np.zeros(w.shape)
        if start == stop:
            return [*(np.zeros(part.shape) for part in matrices), d_mean]
        _, parts, d_w = kalman.derivatives(system, w[start:stop])
        d_mean[start:stop] = -d_w
        return [*parts[:3], spec.observation.pull_back(d_mean)]

    derivatives: list[Array] = [np.empty((len(rows), *part.shape)) for part in (*matrices, w)]
    span, after = (0, 0), up_to(0, 0)
    for i, (start, row) in enumerate(zip(starts, rows, strict=True)):
        before = after if span == (start, row) else up_to(start, row)
        span, after = (start, row + 1), up_to(start, row + 1)
        for part, new, old in zip(derivatives, after, before, strict=True):
            part[i] = new - old
    return derivatives


def _differenced(
    function: Callable[[Array], list[Array]], params: Array, axes: Array
) -> list[Array]:
    """Return central differences, axes first, of a function that takes rows of parameters."""
    pairs = zip(function(params + STEP * axes.T), function(params - STEP * axes.T), strict=True)
    return [(up - down) / (2 * STEP) for up, down in pairs]


def _chain_rule(derivatives: list[Array], changes: list[Array]) -> Array:
    """Apply the chain rule to d row / d matrices and d matrices / d axis, giving (rows, axes)."""
    products = [
        of_rows.reshape(len(of_rows), -1) @ of_axes.reshape(len(of_axes), -1).T
        for of_rows, of_axes in zip(derivatives, changes, strict=True)
    ]
    return np.sum(products, axis=0)
