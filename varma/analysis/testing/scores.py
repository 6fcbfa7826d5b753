"""Residuals in the form in which they are tested: standard normal, if the model is right."""

import numpy as np
from scipy.special import chdtri, fdtrc

from varma._types import Array
from varma.records.base import Record


def marginal(record: Record) -> Array:
    """The standardised residuals; under t shocks, the normal quantiles that match them."""
    z = record.standardised_residuals
    return z if record.scales is None else record.scales.normal_scores(z)


def joint(record: Record) -> Array:
    """Residuals that are jointly normal under the model, with a constant covariance."""
    if record.scales is None:
        return record.white_residuals
    if record.estimate.spec.noise.chosen is not None:  # a normal copula
        return marginal(record)
    return normal_lengths(record.white_residuals, float(record.scales.nu[0]))


def normal_lengths(white: Array, nu: float) -> Array:
    """Multivariate t vectors of covariance I, stretched to the lengths of normal ones.

    Their elements share one random scale, so each one's own normal score would not do.
    """
    m, squares = white.shape[1], (white**2).sum(axis=1, keepdims=True)
    tail = np.maximum(fdtrc(m, nu, squares * nu / (nu - 2) / m), 1e-300)
    return white * np.sqrt(chdtri(m, tail) / np.maximum(squares, 1e-300))
