"""The discrete Lyapunov equation."""

import numpy as np

from varma._checks import few_states, floats
from varma._errors import ModelError, NotStationaryError
from varma._kernels.lyapunov import Lyapunov
from varma._kernels.status import Status
from varma._types import Array, Numbers
from varma.models.linalg import symmetric
from varma.models.polynomials import ON_CIRCLE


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
    a, q = np.atleast_2d(floats("a", a, finite=False), floats("q", q, finite=False))
    n = len(a)
    if a.shape != (n, n) or q.shape != (n, n) or n == 0:
        raise ModelError(f"a and q must be square and of one size, not {a.shape} and {q.shape}.")
    few_states(n)
    # Up to this order, the last digits of an ill-conditioned solution cost next to nothing.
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
