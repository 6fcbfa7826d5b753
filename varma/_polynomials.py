"""Matrix lag polynomials I - c_1 z - ... - c_k z^k, given as (k, m, m) arrays of the c_i."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from varma._kernels import dynamics
from varma._kernels import factor as kernel
from varma._kernels.recursion import arma_filter
from varma._kernels.status import Status
from varma._types import Array, ComplexArray, Mask

# A root within this distance of the unit circle counts as on it: a judgement of the rounding error.
ON_CIRCLE = 1e-10
# From about this size of the companion matrix, its powers test stability faster than eigenvalues.
_MIN_STATES_FOR_POWERS = 20
# A computed coefficient below this, at unit variances, is rounding error. It is a judgement: 4,500
# times the machine epsilon, and a hundredth of the accuracy that conversions promise.
_ROUNDING_COEFFICIENT = 1e-12


def filter_rows(ar: Array, ma: Array, x: Array, state: Array | None = None) -> Array:
    """Apply an ARMA filter to x, (T, m) or (paths, T, m), with zero presample values.

        out_t = sum_i ar[i] out_{t-1-i} + x_t + sum_j ma[j] x_{t-1-j} + state_t

    `state` (paths, a few rows, m) enters the first rows, and can stand for a presample.
    """
    paths = np.ascontiguousarray(x if x.ndim == 3 else x[None])
    m = x.shape[-1]
    state = np.empty((len(paths), 0, m)) if state is None else np.ascontiguousarray(state)
    out = np.empty(paths.shape)
    work = np.empty((len(ar) + len(ma), m, m))
    ar, ma = np.ascontiguousarray(ar), np.ascontiguousarray(ma)
    status = arma_filter(ar, ma, paths, state, out, work)
    assert status == Status.OK
    return out if x.ndim == 3 else out[0]


def undifferenced(paths: Array, differences: Sequence[Array]) -> Array:
    """Divide each series of paths (..., T, m, k) by its differencing polynomial, in place."""
    for i, polynomial in enumerate(differences):
        if len(lags := -polynomial[1:, None, None]):
            series = paths[..., i, :].swapaxes(-1, -2)
            sums = filter_rows(lags, lags[:0], series.reshape(-1, series.shape[-1], 1))
            series[:] = sums.reshape(series.shape)
    return paths


def damped(lags: Array, factor: float | Array) -> Array:
    """Multiply lag i by factor^i, which multiplies every inverse root by `factor`.

    Several polynomials along leading axes may each have their own factor.
    """
    powers = np.power.outer(factor, np.arange(1, lags.shape[-3] + 1))
    return lags * powers[..., None, None]


def impulse_responses(ar: Array, ma: Array, steps: int, impact: Array | None = None) -> Array:
    """Return the impulse responses Psi_j impact for j = 0..steps, as (steps + 1, m, k).

    Psi_0 = I, and `impact` (m, k) is I by default. A leading axis of `ar` and `ma`, and optionally
    of `impact`, runs over several models.
    """
    m = ar.shape[-1]
    impact = np.eye(m) if impact is None else impact
    if ar.ndim == 3:
        return impulse_responses(ar[None], ma[None], steps, impact[None])[0]
    if impact.ndim == 2:
        impact = np.broadcast_to(impact, (len(ar), *impact.shape))
    out = np.empty((len(ar), steps + 1, *impact.shape[1:]))
    work = np.empty((ar.shape[1] + ma.shape[1]) * m * m + 1)
    status = dynamics.respond(ar, ma, impact, out, work)
    assert status == Status.OK
    return out


def padded(lags: Array, length: int) -> Array:
    """Return a copy whose first axis is cut, or padded with zeros, to `length`."""
    out = np.zeros((length, *lags.shape[1:]))
    out[: len(lags)] = lags[:length]
    return out


def without_rounding(lags: Array, errors: Array, lagged: Array) -> Array:
    """Return computed coefficients, with zeros for those that are only rounding error.

    Left in, an error of 1e-16 at lag k would add k roots of modulus 10^(16 / k). `errors` and
    `lagged` are the standard deviations of each equation's error and of each lagged variable.
    """
    return np.where(abs(lags) * lagged < _ROUNDING_COEFFICIENT * errors[:, None], 0.0, lags)


def companion(lags: Array) -> Array:
    """Return the (k m, k m) companion matrix of a polynomial, or of each along leading axes.

    The c_i run down its first block column, with identity blocks above the diagonal.
    """
    *lead, k, m, _ = lags.shape
    matrix = np.zeros((*lead, k * m, k * m)) + np.eye(k * m, k=m)
    if k:
        matrix[..., :m] = lags.reshape(*lead, k * m, m)
    return matrix


def inverse_roots(lags: Array) -> ComplexArray:
    """Return the inverse roots: all k m eigenvalues of the companion matrix, zeros included."""
    states = len(lags) * lags.shape[1]
    out, work = np.empty((2, states)), np.empty(states * (states + 4))
    if kernel.inverse_roots(np.ascontiguousarray(lags, float), out, work):
        raise np.linalg.LinAlgError("the roots could not be found")
    return out[0] + 1j * out[1]


def without_unit_roots(inverse: ComplexArray, count: int) -> ComplexArray:
    """Return the inverse roots without the `count` that are nearest to 1."""
    return inverse[np.argsort(abs(inverse - 1))[count:]] if count else inverse


def radius(lags: Array, unit_roots: int = 0) -> float:
    """Return the largest modulus of an inverse root, ignoring the `unit_roots` nearest to 1.

    The polynomial is stable if this spectral radius is below 1.
    """
    if not unit_roots or not np.isfinite(lags).all():
        return float(radii(lags[None])[0])
    return float(abs(without_unit_roots(inverse_roots(lags), unit_roots)).max(initial=0))


def radii(lags: Array, floor: float = 0) -> Array:
    """Return the spectral radius of each of n polynomials (n, k, m, m), or `floor` if larger.

    Confirming that a radius is below `floor` is much faster than computing it.
    """
    out, states = np.empty(len(lags)), lags.shape[1] * lags.shape[2]
    work = np.empty(2 * states * (states + 3))
    status = kernel.radii(np.ascontiguousarray(lags, float), out, work, floor)
    assert status == Status.OK
    return out


def is_stable(lags: Array) -> bool:
    """Return whether all roots of the determinant lie outside the unit circle."""
    return radius(lags) < 1 - ON_CIRCLE


def are_stable(lags: Array, unit_roots: int = 0) -> Mask:
    """Return which of n polynomials (n, k, m, m) are stable, apart from `unit_roots` roots at 1.

    A polynomial with a coefficient that is not finite counts as unstable.
    """
    stable: Mask = np.asarray(np.isfinite(lags).all(axis=(1, 2, 3)))
    lags = lags if stable.all() else lags[stable]
    if unit_roots:
        lags = _divide_out_unit_roots(lags, unit_roots)
    # A stable polynomial has a positive determinant at z = 1. This cheap test rules out many.
    is_positive = np.linalg.det(np.eye(lags.shape[-1]) - lags.sum(axis=1)) > 0
    stable[stable], lags = is_positive, lags[is_positive]
    _, p, m, _ = lags.shape
    if p * m < _MIN_STATES_FOR_POWERS:
        stable[stable] = radii(lags) < 1 - ON_CIRCLE
        return stable
    out = np.empty(len(lags), dtype=bool)
    status = dynamics.are_stable(lags, out, np.empty((p + 2) * p * m * m))
    assert status == Status.OK
    stable[stable] = out
    return stable


def _divide_out_unit_roots(lags: Array, unit_roots: int) -> Array:
    """Return polynomials (n, k, m, m) with the same roots, less `unit_roots` roots at 1.

    In a basis whose last vectors span the null space of the polynomial at z = 1, its last columns
    are divisible by 1 - z. The quotient's coefficients are partial sums.
    """
    m = lags.shape[-1]
    basis = np.linalg.svd(np.eye(m) - lags.sum(axis=1))[2][:, None]
    rotated = basis @ lags @ basis.swapaxes(-1, -2)
    trends = np.s_[..., m - unit_roots :]
    rotated[trends] = rotated[trends].cumsum(axis=1) - np.eye(m)[trends]
    return rotated


def roots(lags: Array) -> ComplexArray:
    """Return the finite roots of the polynomial's determinant, by increasing modulus."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    matrix = companion(lags)
    if matrix.size:
        # A one-way effect between groups of states moves no eigenvalue. Without such effects,
        # balancing removes the units of the series.
        group = connected_components(matrix != 0, connection="strong")[1]
        matrix = scipy.linalg.lapack.dgebal(matrix * (group == group[:, None]), scale=True)[0]
    # Roots at infinity are zero eigenvalues, often in Jordan blocks, where rounding would turn
    # them into roots near 1e5 or 1e8. Splitting off null spaces removes them exactly. Singular
    # values up to `floor` are taken for rounding error.
    floor = _ROUNDING_COEFFICIENT * len(matrix) * abs(matrix).max(initial=0)
    while matrix.size:
        _, singular, right = np.linalg.svd(matrix)
        if singular[-1] > floor:
            break
        basis = right[singular > floor]
        matrix = basis @ matrix @ basis.T
    values = 1 / np.linalg.eigvals(matrix).astype(complex)
    # Moduli are rounded so that those of a conjugate pair tie.
    return values[np.lexsort((values.imag, np.round(abs(values), 10)))]


def evaluate(lags: Array, z: ComplexArray) -> ComplexArray:
    """Return the polynomial's value at each point of z, as a (len(z), m, m) array."""
    powers = z[:, None] ** np.arange(1, len(lags) + 1)
    return np.eye(lags.shape[1]) - np.tensordot(powers, lags, axes=1)


def lower_inverse(triangle: Array) -> Array:
    """Invert a lower triangular matrix by substitution, which keeps zeros exact in any units."""
    return scipy.linalg.lapack.dtrtri(triangle, lower=True)[0]
