"""Maximum likelihood for errors that are a mix of independent t shocks, for many samples at once.

The shocks e = W z have standard t distributions with nu degrees of freedom. Newton's method moves
1 / nu, in which the likelihood is smooth near the normal limit, and E in W -> (I + E) W.
"""

from typing import NamedTuple

import numpy as np
import scipy

from varma._kernels.student import FEWEST, MOST
from varma._types import Array

# These are judgements. A run stops when a step promises less log-likelihood than the tolerance.
# The likelihood is flat in a rotation of normal shocks, so curvatures and steps are bounded.
_TOLERANCE, _MAX_STEPS, _MIN_CURVATURE, _MAX_MOVE, _START_NU = 1e-7, 200, 1e-4, 0.5, 6.0


class Mixture(NamedTuple):
    """The estimates for n samples."""

    impact: Array  # (n, m, m), for shocks of unit variance
    nu: Array  # (n, m)
    loglik: Array  # (n,)


def _log_constant(nu: Array) -> Array:
    gammaln = scipy.special.gammaln
    return gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu) / 2


def _evaluated(z: Array, shares: Array, unmixing: Array, nu: Array) -> tuple[Array, Array, Array]:
    """Return the mean log-likelihood (n,), e (n, m, T) and the means of log(1 + e^2 / nu)."""
    e = unmixing @ z
    logs = (np.log(1 + e * e / nu[..., None]) @ shares[..., None])[..., 0]
    value = np.linalg.slogdet(unmixing)[1] + (_log_constant(nu) - (nu + 1) / 2 * logs).sum(axis=1)
    return value, e, logs


def _derivatives(e: Array, logs: Array, shares: Array, nu: Array) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian of the mean log-likelihood, in (E, 1 / nu)."""
    (n, m, _), v, special = e.shape, nu[..., None], scipy.special
    inverse = 1 / (v + e * e)
    ratio, weighted = e * inverse, (e * shares[:, None]).swapaxes(1, 2)
    over_square = ratio * inverse  # e / (nu + e^2)^2
    first, second = ratio @ weighted, over_square @ weighted
    r, r_over = np.einsum("nii->ni", first), np.einsum("nii->ni", second)
    d_nu = (
        special.digamma((nu + 1) / 2) - special.digamma(nu / 2) - 1 / nu - logs + (1 + 1 / nu) * r
    ) / 2
    d2_nu = (special.zeta(2, (nu + 1) / 2) - special.zeta(2, nu / 2)) / 4
    d2_nu += (1 / nu**2 + (1 / nu - 1 / nu**2) * r - (1 + 1 / nu) * r_over) / 2
    gradient = np.hstack([(np.eye(m) - (v + 1) * first).reshape(n, -1), -(nu**2) * d_nu])

    curvature = np.zeros((n, m * m + m, m * m + m))
    entries = np.arange(m * m).reshape(m, m)
    curvature[:, entries, entries.T] = 1  # from log det W
    slope = (v + 1) * (inverse - 2 * ratio * ratio)  # minus the log density's second derivative
    mixed = -(v**2) * (first - (v + 1) * second)
    for i in range(m):
        row, own = slice(i * m, (i + 1) * m), m * m + i
        curvature[:, row, row] += (e * slope[:, i, None]) @ weighted
        curvature[:, row, own] = curvature[:, own, row] = mixed[:, i]
        curvature[:, own, own] = -(nu**4 * d2_nu + 2 * nu**3 * d_nu)[:, i]
    return gradient, curvature


def _newton_step(gradient: Array, curvature: Array, nu: Array) -> Array:
    """Return an ascent step. It holds any nu that lies on its bound and would pass it."""
    pull, is_free = gradient[:, -nu.shape[1] :], np.ones(gradient.shape)
    is_free[:, -nu.shape[1] :] = ~np.where(pull > 0, nu <= FEWEST, nu >= MOST)
    values, vectors = np.linalg.eigh(curvature * is_free[:, None] * is_free[..., None])
    along = ((gradient * is_free)[:, None] @ vectors)[:, 0] / np.maximum(
        abs(values), _MIN_CURVATURE
    )
    step = (vectors @ along[..., None])[..., 0] * is_free
    return step / np.maximum(abs(step).max(axis=1, keepdims=True) / _MAX_MOVE, 1)


def fit_mixture(errors: Array, weights: Array, impact: Array, nu: Array | None = None) -> Mixture:
    """Find a local maximum for each of n samples of errors (n, T, m), with weights (n, T).

    The runs start from `impact` (n, m, m) and `nu`, (m,) or (n, m).
    """
    (n, _, m), sizes = errors.shape, weights.sum(axis=1)
    z, shares = np.ascontiguousarray(errors.swapaxes(1, 2)), weights / sizes[:, None]
    nu = np.full((n, m), _START_NU if nu is None else nu)
    unmixing = np.linalg.inv(impact) * np.sqrt(nu / (nu - 2))[..., None]
    value, e, logs = _evaluated(z, shares, unmixing, nu)
    active = np.arange(n)
    for _ in range(_MAX_STEPS):
        gradient, curvature = _derivatives(e[active], logs[active], shares[active], nu[active])
        step = _newton_step(gradient, curvature, nu[active])
        promise, moved, trying = (gradient * step).sum(axis=1) * sizes[active], [], active
        while (is_promising := promise > _TOLERANCE).any():  # halve each step until it gains
            trying, step, promise = trying[is_promising], step[is_promising], promise[is_promising]
            new_unmixing = (np.eye(m) + step[:, :-m].reshape(-1, m, m)) @ unmixing[trying]
            new_nu = (1 / np.maximum(1 / nu[trying] + step[:, -m:], 1e-9)).clip(FEWEST, MOST)
            trial = (
                *_evaluated(z[trying], shares[trying], new_unmixing, new_nu),
                new_unmixing,
                new_nu,
            )
            has_gained = trial[0] > value[trying]
            moved.append(trying[has_gained])
            for whole, part in zip((value, e, logs, unmixing, nu), trial, strict=True):
                whole[moved[-1]] = part[has_gained]
            step, promise = step / 2, np.where(has_gained, 0, promise / 2)
        if not len(active := np.concatenate([active[:0], *moved])):
            break
    return Mixture(np.linalg.inv(unmixing) * np.sqrt(nu / (nu - 2))[:, None], nu, value * sizes)
