"""Each row's score: the slopes of its log-density given the rows before, along some axes.

Differences serve any model, at two runs of the filter for each parameter. An autoregression needs
less. After p complete rows, a complete row is *settled*: its prediction error is the shock u_t, and

    d l_t = z_t' (sum_i d ar_i w_{t-i} + ar(L) d path_t) + tr((z_t z_t' - sigma^-1) d sigma) / 2

for z_t = sigma^-1 u_t and w = y - path. Any other row's score is the gradient of the likelihood up
to it less that of the rows before it, and both can begin at the last p complete rows. So all rows
have derivatives in a few matrices, and only those are differenced.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from varma._errors import ModelError
from varma._types import Array, Indices, Mask
from varma.estimation.covariance.sandwich import STEP, differences
from varma.estimation.regression.least_squares import lagged
from varma.models import polynomials as poly
from varma.models.parts.specification import Specification
from varma.models.statespace import passes

# The numbers in a batch of differenced matrices: few enough to stay in the processor's cache.
_BATCH = 2**18
# The filter with its adjoint costs about as much as this many runs of it alone.
_GRADIENT = 3


def row_scores(
    spec: Specification, y: Array, x: Array, counted: Mask, params: Array, axes: Array
) -> Array:
    """(rows, axes), and zero in the rows that are not counted."""
    has_aggregates = any(len(one.weights) > 1 for one in spec.observation.cumulators)
    is_autoregression = not spec.form.q and not has_aggregates
    if is_autoregression and spec.presample.is_exact and spec.noise.is_gaussian:
        rows, starts = _unsettled(spec, y)
        if _GRADIENT * (rows + 1 - starts).sum() < 2 * axes.shape[1] * len(y):
            with suppress(ModelError):  # the filter of `innovations` also takes collinear shocks
                return _of_autoregression(spec, y, x, params, axes) * counted[:, None]

    def by_row(point: Array) -> Array:
        return spec.loglik_by_row(point, spec.innovations(point, y, x)) * counted

    return differences(by_row, params, axes)


def _unsettled(spec: Specification, y: Array) -> tuple[Indices, Indices]:
    """Those rows, and for each the first row that bears on it."""
    places, p = np.arange(len(y)), spec.form.p
    has_gap = np.isnan(spec.observation.modelled(y)).any(axis=1)
    last_gap = np.maximum.accumulate(np.where(has_gap, places, -1))
    complete = places - last_gap  # the run of complete rows that ends at each
    starts = np.maximum.accumulate(np.where(complete >= p, places + 1 - p, 0))
    rows = np.flatnonzero(complete <= p)
    if spec.observation.cumulators:  # whose states start from the levels before the first row
        return rows, np.zeros_like(rows)
    return rows, np.append(0, starts)[rows]


def _of_autoregression(
    spec: Specification, y: Array, x: Array, params: Array, axes: Array
) -> Array:
    form, observation, mean = spec.form, spec.observation, spec.mean_path(params, x)
    model, known = form.reduced(params), np.nan_to_num(observation.modelled(y) - mean)
    precision = np.linalg.inv(model.chol).T @ np.linalg.inv(model.chol)
    z = model.residuals(known) @ precision
    past = lagged(known, form.p).reshape(len(y), form.p, 1, form.m)
    in_ar, in_sigma = z[:, None, :, None] * past, (z[:, :, None] * z[:, None] - precision) / 2
    rows, starts = _unsettled(spec, y)
    in_system = _filtered_derivatives(spec, params, y - observation.observed(mean), rows, starts)

    def reduced(points: Array) -> list[Array]:
        ar, _, sigma = form.reduced(points)
        return [ar, sigma]

    def system(points: Array) -> list[Array]:
        return list(observation.extended(spec.presample.matrices(form, points)[0])[0])

    def path(points: Array) -> list[Array]:
        return [np.array([spec.mean_path(point, x) for point in points])]

    scores = np.empty((len(y), axes.shape[1]))
    count = max(1, _BATCH // (in_system[0][0].size + y.size)) if len(rows) else len(axes.T)
    for first in range(0, axes.shape[1], count):
        some = axes[:, first : first + count]
        (d_path,) = _changes(path, params, some)
        found = _chained([in_ar, in_sigma], _changes(reduced, params, some))
        found += np.einsum("ti,nti->tn", z, poly.filter_rows(model.ar[:0], -model.ar, d_path))
        if len(rows):
            found[rows] = _chained(in_system, [*_changes(system, params, some), d_path])
        scores[:, first : first + count] = found
    return scores


def _filtered_derivatives(
    spec: Specification, params: Array, w: Array, rows: Indices, starts: Indices
) -> list[Array]:
    """Of these rows' log-densities: in the transition, the design, the noise and the mean path."""
    core, diffuse = spec.presample.matrices(spec.form, params)
    system = spec.observation.augmented(core.started(diffuse))[0]
    matrices = system[:3]

    def up_to(start: int, stop: int) -> list[Array]:
        in_path = np.zeros(w.shape)
        if start == stop:
            return [*(np.zeros(part.shape) for part in matrices), in_path]
        _, parts, in_w = passes.derivatives(system, w[start:stop])
        in_path[start:stop] = -in_w
        return [*parts[:3], spec.observation.pull_back(in_path)]

    found: list[Array] = [np.empty((len(rows), *part.shape)) for part in (*matrices, w)]
    span, after = (0, 0), up_to(0, 0)
    for i, (start, row) in enumerate(zip(starts, rows, strict=True)):
        before = after if span == (start, row) else up_to(start, row)
        span, after = (start, row + 1), up_to(start, row + 1)
        for part, new, old in zip(found, after, before, strict=True):
            part[i] = new - old
    return found


def _changes(function: Callable[[Array], list[Array]], params: Array, axes: Array) -> list[Array]:
    """Central differences of a function of several points, with the axes first."""
    pairs = zip(function(params + STEP * axes.T), function(params - STEP * axes.T), strict=True)
    return [(up - down) / (2 * STEP) for up, down in pairs]


def _chained(derivatives: list[Array], changes: list[Array]) -> Array:
    """(rows, axes), from each row's derivatives in some matrices and their changes by axis."""
    products = [
        of_rows.reshape(len(of_rows), -1) @ of_axes.reshape(len(of_axes), -1).T
        for of_rows, of_axes in zip(derivatives, changes, strict=True)
    ]
    return np.sum(products, axis=0)
