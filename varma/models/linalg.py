"""Covariance matrices and the Lyapunov equation."""

from typing import Any

import numpy as np

from varma._checks import few_states, floats
from varma._errors import ModelError, NotStationaryError
from varma._kernels.lyapunov import Lyapunov
from varma._kernels.status import Status
from varma._types import Array
from varma.models.polynomials import ON_CIRCLE


def solve_lyapunov(a: Any, q: Any) -> Array:
    """Solve the discrete Lyapunov equation ``X = a X a' + q``.

    Parameters
    ----------
    a : (n, n) array
        Its eigenvalues must lie inside the unit circle.
    q : (n, n) array
        It may be singular, and need not be symmetric.

    Examples
    --------
    >>> varma.solve_lyapunov([[0.5]], [[3.0]])
    array([[4.]])
    """
    a, q = np.atleast_2d(floats("a", a, finite=False), floats("q", q, finite=False))
    n = len(a)
    if a.shape != (n, n) or q.shape != (n, n) or n == 0:
        raise ModelError(f"a and q must be square and of one size, not {a.shape} and {q.shape}.")
    few_states(n)
    x = np.empty((n, n))
    status = Lyapunov(n).solve_refined(a, q, x, np.empty((2, n, n)))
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


def symmetric(matrix: Array) -> Array:
    """The symmetric part of a matrix, or of a stack of them."""
    return 0.5 * (matrix + np.swapaxes(matrix, -1, -2))


def unit_scale(cov: Array) -> Array:
    """Standard deviations from a covariance matrix, with 1 in the place of 0."""
    scale = np.sqrt(abs(np.diagonal(cov)))
    return np.where(scale > 0, scale, 1.0)


def covariance(name: str, cov: Array) -> Array:
    """Check that a square matrix is symmetric and positive semi-definite, in any units."""
    scale = unit_scale(cov)
    correlation = cov / scale / scale[:, None]
    if abs(correlation - correlation.T).max() > 1e-8:
        raise ModelError(f"{name} is not symmetric. Give a covariance matrix, not its factor.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise ModelError(
            f"{name} is not positive definite or semi-definite, so it is no covariance matrix. "
            "Check that variances are positive and correlations lie between -1 and 1."
        )
    return symmetric(cov)


def square_root(cov: Array) -> Array:
    """A factor R with R R' = cov, which may be singular. It varies continuously with cov."""
    scale = unit_scale(cov)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def lower_root(cov: Array) -> Array:
    """The Cholesky factor, with a zero column where a variable is a function of those before."""
    root = np.zeros(cov.shape)
    for j in range(len(cov)):
        column = cov[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > 1e-14 * cov[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def upper_triangle(matrix: Array) -> Array:
    """R with R' R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
