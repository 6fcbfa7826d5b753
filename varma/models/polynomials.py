"""Matrix polynomials I - c_1 z - ... - c_k z^k, given as (k, m, m) arrays of the c_i."""

from typing import Any

import numpy as np
import scipy.linalg

from varma._kernels import dynamics
from varma._kernels import factor as kernel
from varma._kernels.recursion import arma_filter
from varma._kernels.status import Status
from varma._types import Array, ComplexArray, Mask

# A root counts as on the unit circle within this distance: rounding cannot tell the difference.
ON_CIRCLE = 1e-10
# From so many on, a matrix's powers are cheaper than its eigenvalues.
_MANY_STATES = 20


def filter_rows(ar: Array, ma: Array, x: Array, state: Array | None = None) -> Array:
    """out_t = sum ar[i] out_{t-1-i} + x_t + sum ma[j] x_{t-1-j} + state_t, from a zero presample.

    x is (rows, m) or (paths, rows, m); state is (paths, a few rows, m).
    """
    paths = np.ascontiguousarray(x if x.ndim == 3 else x[None])
    m = x.shape[-1]
    state = np.empty((len(paths), 0, m)) if state is None else np.ascontiguousarray(state)
    out = np.empty(paths.shape)
    work = np.empty((len(ar) + len(ma), m, m))
    status = arma_filter(
        np.ascontiguousarray(ar), np.ascontiguousarray(ma), paths, state, out, work
    )
    assert status == Status.OK
    return out if x.ndim == 3 else out[0]


def damped(lags: Array, factor: Any) -> Array:
    """Lag i times factor^i, which multiplies every inverse root by the factor; per leading axis."""
    powers = np.power.outer(factor, np.arange(1, lags.shape[-3] + 1))
    return lags * powers[..., None, None]


def impulse_responses(ar: Array, ma: Array, steps: int, impact: Array | None = None) -> Array:
    """Psi_0 = I, ..., Psi_steps, times any impact (m, k), of one model or several."""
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
    """Extend with zero lags, or cut, to `length`."""
    out = np.zeros((length, *lags.shape[1:]))
    out[: len(lags)] = lags[:length]
    return out


def companion(lags: Array) -> Array:
    """The c_i down the first block column, and identities above the diagonal; per leading axis."""
    *lead, k, m, _ = lags.shape
    matrix = np.zeros((*lead, k * m, k * m)) + np.eye(k * m, k=m)
    if k:
        matrix[..., :m] = lags.reshape(*lead, k * m, m)
    return matrix


def inverse_roots(lags: Array) -> ComplexArray:
    """The eigenvalues of the companion matrix, zeros included."""
    states = len(lags) * lags.shape[1]
    out, work = np.empty((2, states)), np.empty(states * (states + 4))
    if kernel.inverse_roots(np.ascontiguousarray(lags, float), out, work):
        raise np.linalg.LinAlgError("the roots could not be found")
    return out[0] + 1j * out[1]


def without_unit_roots(inverse: ComplexArray, count: int) -> ComplexArray:
    """Inverse roots, less the `count` that are nearest to 1."""
    return inverse[np.argsort(abs(inverse - 1))[count:]] if count else inverse


def radius(lags: Array, unit_roots: int = 0) -> float:
    """The largest modulus of an inverse root, imposed unit roots aside: below 1 is stable."""
    if not unit_roots or not np.isfinite(lags).all():
        return float(radii(lags[None])[0])
    return float(abs(without_unit_roots(inverse_roots(lags), unit_roots)).max(initial=0))


def radii(lags: Array, floor: float = 0) -> Array:
    """`radius` for each of several polynomials, or the `floor`, which is far quicker to confirm."""
    out, states = np.empty(len(lags)), lags.shape[1] * lags.shape[2]
    work = np.empty(2 * states * (states + 3))
    status = kernel.radii(np.ascontiguousarray(lags, float), out, work, floor)
    assert status == Status.OK
    return out


def is_stable(lags: Array) -> bool:
    """Do all roots lie outside the unit circle?"""
    return radius(lags) < 1 - ON_CIRCLE


def are_stable(lags: Array, unit_roots: int = 0) -> Mask:
    """`is_stable` for each of several polynomials, imposed unit roots aside."""
    found: Mask = np.asarray(np.isfinite(lags).all(axis=(1, 2, 3)))
    lags = lags if found.all() else lags[found]
    if unit_roots:
        lags = _without_trends(lags, unit_roots)
    # A stable determinant is positive from 0 to 1, which spares many the rest.
    is_positive = np.linalg.det(np.eye(lags.shape[-1]) - lags.sum(axis=1)) > 0
    found[found], lags = is_positive, lags[is_positive]
    _, p, m, _ = lags.shape
    if p * m < _MANY_STATES:
        found[found] = radii(lags) < 1 - ON_CIRCLE
        return found
    out = np.empty(len(lags), dtype=bool)
    status = dynamics.are_stable(lags, out, np.empty((p + 2) * p * m * m))
    assert status == Status.OK
    found[found] = out
    return found


def _without_trends(lags: Array, unit_roots: int) -> Array:
    """Polynomials with the same roots, less so many at 1.

    In a basis whose last vectors span the null space of a(1), those columns of a(z) are divisible
    by 1 - z. The quotient's coefficients are partial sums.
    """
    m = lags.shape[-1]
    axes = np.linalg.svd(np.eye(m) - lags.sum(axis=1))[2][:, None]
    turned = axes @ lags @ axes.swapaxes(-1, -2)
    trends = np.s_[..., m - unit_roots :]
    turned[trends] = turned[trends].cumsum(axis=1) - np.eye(m)[trends]
    return turned


def roots(lags: Array) -> ComplexArray:
    """The finite roots of the determinant, nearest to the origin first."""
    matrix = companion(lags)
    if matrix.size:
        matrix = scipy.linalg.matrix_balance(matrix, permute=False)[0]
    # Roots at infinity are zero eigenvalues, often in Jordan blocks, where rounding would turn
    # them into roots near 1e5 or 1e8. Splitting off null spaces removes them exactly.
    floor = 1e-14 * len(matrix) * abs(matrix).max(initial=0)
    while matrix.size:
        _, singular, right = np.linalg.svd(matrix)
        if singular[-1] > floor:
            break
        basis = right[singular > floor]
        matrix = basis @ matrix @ basis.T
    found = 1 / np.linalg.eigvals(matrix).astype(complex)
    return found[np.lexsort((found.imag, np.round(abs(found), 10)))]


def evaluate(lags: Array, z: ComplexArray) -> ComplexArray:
    """The polynomial at each point of z: (len(z), m, m)."""
    powers = z[:, None] ** np.arange(1, len(lags) + 1)
    return np.eye(lags.shape[1]) - np.tensordot(powers, lags, axes=1)


def lower_inverse(triangle: Array) -> Array:
    """By substitution, which keeps zeros exact and is indifferent to the units."""
    return scipy.linalg.lapack.dtrtri(triangle, lower=True)[0]
