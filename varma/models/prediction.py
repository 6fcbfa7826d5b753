"""What a reduced form implies for the future: forecasts from residuals, long-run effects."""

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.models import polynomials as poly


def from_residuals(
    phi: Array, theta: Array, sigma: Array, residuals: Array, steps: int
) -> tuple[Array, Array]:
    """Forecasts and their covariances when the residuals are the past noise."""
    noise = poly.padded(residuals, len(residuals) + steps)
    psi = poly.impulse_responses(phi, theta, steps - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        cov = np.cumsum(psi @ sigma @ psi.transpose(0, 2, 1), axis=0)
    return poly.filter_rows(phi, theta, noise)[-steps:], cov


def long_run_effect(phi: Array, theta: Array) -> Array:
    """The sum of all responses, k(1)."""
    eye = np.eye(phi.shape[1])
    return np.linalg.solve(eye - phi.sum(axis=0), eye + theta.sum(axis=0))


def long_run_impact(phi: Array, theta: Array, chol: Array) -> Array:
    """S with S S' = sigma for which k(1) S is lower triangular with a positive diagonal."""
    total = long_run_effect(phi, theta) @ chol
    rotation, triangle = np.linalg.qr(total.T)
    diagonal = np.diagonal(triangle)
    if (abs(diagonal[:-1]) <= 1e-10 * np.linalg.norm(chol, axis=1)[:-1]).any():
        raise ModelError(
            "The model has a zero at 1, so its long-run effects are singular and do not identify "
            "the shocks. A series may be over-differenced: model its level, or order it last."
        )
    return chol @ rotation * np.where(diagonal < 0, -1.0, 1.0)
