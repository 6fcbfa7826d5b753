"""Shared linear algebra: checks and factors of covariances, and the Lyapunov equation."""

import numpy as np

from varma._checks import floats, require_few_states
from varma._errors import ModelError, NotStationaryError
from varma._kernels import factor
from varma._kernels.lyapunov import Lyapunov
from varma._kernels.status import Status
from varma._labels import require_one_order
from varma._polynomials import ON_CIRCLE
from varma._types import Array, Numbers


def symmetric(matrix: Array) -> Array:
    """Return the symmetric part of a matrix, or of each in a stack of matrices."""
    return 0.5 * (matrix + matrix.swapaxes(-1, -2))


def nonzero_sds(cov: Array) -> Array:
    """Return the standard deviations of covariances (..., n, n), with any zero replaced by 1."""
    scale = np.sqrt(abs(np.diagonal(cov, 0, -2, -1)))
    return np.where(scale > 0, scale, 1.0)


def covariance(name: str, cov: Array) -> Array:
    """Return the argument `name` symmetrised, or raise an error if it is no covariance matrix.

    Each of a stack must be symmetric and positive semi-definite. The test is on the correlations,
    so units do not matter. Its tolerance, 1e-8, is the conventional half of the digits of a float.
    """
    if np.count_nonzero(cov) == np.count_nonzero(np.diagonal(cov, 0, -2, -1) > 0):  # all variances
        return symmetric(cov)
    scale = nonzero_sds(cov)
    correlation = cov / scale[..., None] / scale[..., None, :]
    if abs(correlation - correlation.swapaxes(-1, -2)).max() > 1e-8:
        raise ModelError(f"{name} is not symmetric. Give a covariance matrix, not its factor.")
    if np.linalg.eigvalsh(correlation).min() < -1e-8:
        raise ModelError(
            f"{name} is not positive definite or semi-definite, as a covariance matrix must be. "
            "Check that variances are positive and correlations lie between -1 and 1."
        )
    return symmetric(cov)


def square_root(cov: Array) -> Array:
    """Return R with R R' = cov, which may be singular, or a stack of matrices.

    R is the symmetric square root of the correlation matrix, with its rows rescaled. So it varies
    continuously with cov.
    """
    scale = nonzero_sds(cov)
    values, vectors = np.linalg.eigh(cov / scale[..., None, :] / scale[..., None])
    roots = np.sqrt(np.maximum(values, 0))[..., None, :]
    return scale[..., None] * (vectors * roots) @ vectors.swapaxes(-1, -2)


def lower_root(cov: Array) -> Array:
    """Return the lower Cholesky factor of a covariance matrix that may be singular.

    A variable that is a linear function of those before it gets a zero column. It counts as one if
    its variance given them is at most 1e-14 of its own, which is about the rounding error.
    """
    root = np.zeros(cov.shape)
    for j in range(len(cov)):
        column = cov[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > 1e-14 * cov[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def upper_triangle(matrix: Array) -> Array:
    """Return the triangular R of the QR decomposition, for which R' R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def positive_inverse(matrix: Array) -> Array:
    """Return a positive definite inverse of an information or covariance matrix.

    If rounding has left the matrix singular or indefinite, a ridge is added first.
    """
    out = np.empty(matrix.shape)
    factor.positive_inverse(np.ascontiguousarray(matrix), out)
    return out


def column_echelon(matrix: Array) -> Array:
    """Return the reduced column echelon form of a matrix, without its zero columns.

    This is the basis of the column space whose first linearly independent rows form I. An entry is
    set to zero if its terms cancel to ten digits, a test that depends on the units of neither the
    rows nor the columns.
    """
    basis, rank = matrix.astype(float), 0
    for row in basis:
        if not row[rank:].any():
            continue
        largest = abs(basis[:, rank:]).max(axis=0)
        pivot = rank + int(np.argmax(abs(row[rank:]) / np.where(largest > 0, largest, 1)))
        basis[:, [rank, pivot]] = basis[:, [pivot, rank]]
        column = basis[:, rank] / row[rank]
        removed = np.outer(column, row)
        basis -= removed
        basis[abs(basis) <= 1e-10 * abs(removed)] = 0
        basis[:, rank] = column + 0.0  # adding 0.0 turns -0.0 into 0.0
        rank += 1
    return basis[:, :rank]


def solve_lyapunov(a: Numbers, q: Numbers) -> Array:
    """Solve the discrete Lyapunov equation ``X = a X a' + q``.

    Parameters
    ----------
    a : (n, n) array
        Its eigenvalues must lie inside the unit circle.
    q : (n, n) array
        It may be singular, and need not be symmetric.

    Returns
    -------
    (n, n) array
        X.

    Examples
    --------
    >>> varma.solve_lyapunov([[0.5]], [[3.0]])
    array([[4.]])
    """
    require_one_order("states", a, q)
    a, q = np.atleast_2d(floats("a", a, finite=False), floats("q", q, finite=False))
    n = len(a)
    if a.shape != (n, n) or q.shape != (n, n) or n == 0:
        raise ModelError(f"a and q must be square and of one size, not {a.shape} and {q.shape}.")
    require_few_states(n)
    # Up to n = 12, refining the last digits of an ill-conditioned solution costs next to nothing.
    return _solve(Lyapunov(n, polish_limit=12), a, q)


def stationary_cov(transition: Array, noise: Array) -> Array:
    """Solve P = transition P transition' + noise, for a symmetric noise."""
    transition, noise = np.ascontiguousarray(transition), np.ascontiguousarray(noise)
    return symmetric(_solve(Lyapunov(len(noise)), transition, noise))


def _solve(kernel: Lyapunov, a: Array, q: Array) -> Array:
    """Run the kernel, and raise an error if there is no finite stationary solution."""
    x = np.empty(a.shape)
    status = kernel.solve_refined(a, q, x, np.empty((2, *a.shape)))
    # At a repeated unit root, rounding can make the powers of a die out after they have grown huge.
    if status == Status.OK and (
        abs(x).max() <= 1e10 * abs(q).max() or abs(np.linalg.eigvals(a)).max() < 1 - ON_CIRCLE
    ):
        return x
    if not np.isfinite(a).all() or status == Status.NOT_FINITE:
        raise ModelError("a, q or the solution holds NaN or infinity. Check and rescale them.")
    raise NotStationaryError(
        f"a has an eigenvalue of modulus {abs(np.linalg.eigvals(a)).max():.10g}, so there is no "
        "stationary solution that floats can hold. All moduli must be clearly below 1."
    )
