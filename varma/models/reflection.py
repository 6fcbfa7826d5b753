"""Reflect MA roots across the unit circle, which leaves the autocovariances unchanged.

At a root z0, a unitary rotation makes the first column of b(z) chol divisible by (z - z0).
Replacing that factor by (1 - conj(z0) z), which has the same modulus on the unit circle, moves the
root to 1 / conj(z0). This multiplies b(z) by a Blaschke factor.
"""

from contextlib import suppress

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError
from varma._types import Array, ComplexArray

# A user's root matches the model's within this relative distance, so three printed digits suffice.
_ROOT_MATCH_TOL = 5e-3
# Reflection may change the MA part's autocorrelations by this much, as `from_state_space` may.
_REFLECTION_TOL = 1e-8


def invertible(ma: Array, chol: Array) -> tuple[Array, Array]:
    """Return (ma, sigma) with every MA root inside the unit circle reflected to the outside."""
    b = _whitened_ma(ma, chol)
    inverse = polynomials.inverse_roots(-b[1:].real)
    for z0 in 1 / inverse[abs(inverse) > 1]:
        b = _reflect_first_column(b @ _null_rotation(b, z0), z0)
    return _ma_and_sigma(chol @ b)


def reflected(ma: Array, chol: Array, zeros: ComplexArray) -> tuple[Array, Array]:
    """Return (ma, sigma) with these MA roots reflected, or raise an error if that is inaccurate.

    `zeros` lists one root of each complex pair. Its conjugate is reflected too.
    """
    before = _ma_autocovariances(ma, chol @ chol.T)
    with suppress(np.linalg.LinAlgError):
        ma_and_sigma = _reflect_roots(ma, chol, zeros)
        scale = np.sqrt(np.diagonal(before[0]))
        if (
            abs(_ma_autocovariances(*ma_and_sigma) - before)
            <= _REFLECTION_TOL * scale * scale[:, None]
        ).all():
            return ma_and_sigma
    raise ModelError(
        "The reflected model is inaccurate in floating point: its roots would have moduli from "
        f"{1 / abs(zeros).max():.3g} to {1 / abs(zeros).min():.3g}. Leave out the roots that are "
        "farthest from the unit circle."
    )


def _ma_autocovariances(ma: Array, sigma: Array) -> Array:
    """Return the (q + 1, m, m) autocovariances of the pure MA process with these coefficients."""
    b = np.concatenate([np.eye(len(sigma))[None], ma])
    right = sigma @ b.swapaxes(1, 2)
    return np.array([(b[k:] @ right[: len(b) - k]).sum(axis=0) for k in range(len(b))])


def _reflect_roots(ma: Array, chol: Array, zeros: ComplexArray) -> tuple[Array, Array]:
    """Return (ma, sigma) after reflecting each root, and its conjugate, in turn."""
    for z0 in zeros:
        b = _whitened_ma(ma, chol)
        rotation = _null_rotation(b, z0) if z0.imag else _null_rotation(b.real, z0.real)
        b = _reflect_first_column(b @ rotation, z0)
        if z0.imag:
            # For a real result, the conjugate's direction must be the conjugate of the first.
            direction = rotation.conj().T @ rotation[:, 0].conj()
            direction[0] *= z0.conjugate() - z0
            direction[1:] *= 1 - z0.conjugate() ** 2
            conjugate_rotation = np.linalg.qr(direction[:, None], mode="complete")[0]
            b = _reflect_first_column(b @ conjugate_rotation, z0.conjugate())
        ma, sigma = _ma_and_sigma(chol @ b)
        chol = np.linalg.cholesky(sigma)
    return ma, chol @ chol.T


def matched(given: ComplexArray, zeros: ComplexArray) -> ComplexArray:
    """Return the model's MA roots that the user's approximate values refer to.

    Each of the model's `zeros` can be matched once. Of a complex pair, only one root is returned.
    """
    # Rounding splits a double real root into a complex pair, by about sqrt(eps) = 1.5e-8.
    zeros = np.where(abs(zeros.imag) < 1e-7 * abs(zeros), zeros.real, zeros)
    is_unmatched, chosen = np.ones(len(zeros), dtype=bool), []
    for root in given:
        distances = np.where(is_unmatched, abs(zeros - root), np.inf)
        if not distances.min(initial=np.inf) <= _ROOT_MATCH_TOL * abs(root):
            shown = ", ".join(f"{z:.4g}" if z.imag else f"{z.real:.4g}" for z in zeros) or "none"
            raise ArgumentError(
                f"{root if root.imag else root.real:.4g} is not an MA root of the model, or is "
                f"listed too often. Give values from model.zeros(): {shown}."
            )
        is_unmatched[distances.argmin()] = False
        chosen.append(zeros[distances.argmin()])
    # Drop a root whose conjugate, to six digits, is listed already.
    one_per_pair: list[complex] = []
    unpaired: list[complex] = []
    for root in chosen:
        partners = [z for z in unpaired if abs(z - root.conjugate()) < 1e-6 * abs(root)]
        if partners:
            unpaired.remove(partners[0])
            continue
        one_per_pair.append(root)
        if root.imag:
            unpaired.append(root)
    return np.array(one_per_pair, dtype=complex)


def _whitened_ma(ma: Array, chol: Array) -> ComplexArray:
    """Return the coefficients of chol^-1 b(z) chol for lags 0..q, as a complex array."""
    return np.concatenate([np.eye(len(chol))[None], np.linalg.solve(chol, ma @ chol)]).astype(
        complex
    )


def _null_rotation(b: np.ndarray, z0: complex) -> np.ndarray:
    """Return a unitary matrix whose first column is a null vector of b(z0)."""
    at_root = np.tensordot(z0 ** np.arange(len(b)), b, axes=1)
    return np.linalg.svd(at_root)[2][::-1].conj().T


def _reflect_first_column(b: ComplexArray, z0: complex) -> ComplexArray:
    """Replace the factor (z - z0) of b's first column by (1 - conj(z0) z), in place; return b.

    The polynomial division starts from the end at which rounding errors die out.
    """
    q, quotient = len(b) - 1, np.zeros(b.shape[:2], dtype=complex)
    if abs(z0) < 1:
        for j in range(q, 0, -1):
            quotient[j - 1] = b[j, :, 0] + z0 * quotient[j]
    else:
        for j in range(q):
            quotient[j] = (quotient[j - 1] - b[j, :, 0]) / z0
    b[:, :, 0] = quotient - z0.conjugate() * np.roll(quotient, 1, axis=0)
    return b


def _ma_and_sigma(b: ComplexArray) -> tuple[Array, Array]:
    """Return (ma, sigma) of the process b(L) e_t with cov(e_t) = I, normalised to b(0) = I."""
    return (b[1:] @ np.linalg.inv(b[0])).real, (b[0] @ b[0].conj().T).real
