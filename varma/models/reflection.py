"""Move MA roots across the unit circle, which leaves the autocovariances as they are.

At a zero z0, a rotation makes the first column of b(z) chol divisible by (z - z0). Putting
(1 - conj(z0) z) in place of that factor leaves the modulus on the unit circle unchanged.
"""

from contextlib import suppress

import numpy as np

from varma._errors import ArgumentError, ModelError
from varma._types import Array, ComplexArray
from varma.models import polynomials as poly

# A given root is the model's if it is this near, relative to its size: three printed digits do.
_NEAR = 5e-3
# The autocorrelations of a reflected model must keep as many digits as those of a converted one.
_SAME = 1e-8


def invertible(ma: Array, chol: Array) -> tuple[Array, Array]:
    """The MA part and sigma with no zero inside the unit circle."""
    b = _whitened(ma, chol)
    inverse = poly.inverse_roots(-b[1:].real)
    for z0 in 1 / inverse[abs(inverse) > 1]:
        b = _flipped(b @ _rotation(b, z0), z0)
    return _normalised(chol @ b)


def reflected(ma: Array, chol: Array, zeros: ComplexArray) -> tuple[Array, Array]:
    """The MA part and sigma with these zeros moved. Of a complex pair, `zeros` has only one."""
    before = _autocovariances(ma, chol @ chol.T)
    with suppress(np.linalg.LinAlgError):
        found = _moved(ma, chol, zeros)
        size = np.sqrt(np.diagonal(before[0]))
        if (abs(_autocovariances(*found) - before) <= _SAME * size * size[:, None]).all():
            return found
    raise ModelError(
        f"Floating point cannot hold the reflected model: its roots would have moduli from "
        f"{1 / abs(zeros).max():.3g} to {1 / abs(zeros).min():.3g}. Leave out the roots that are "
        "farthest from the unit circle."
    )


def _autocovariances(ma: Array, sigma: Array) -> Array:
    """Those of an MA part."""
    b = np.concatenate([np.eye(len(sigma))[None], ma])
    right = sigma @ b.swapaxes(1, 2)
    return np.array([(b[k:] @ right[: len(b) - k]).sum(axis=0) for k in range(len(b))])


def _moved(ma: Array, chol: Array, zeros: ComplexArray) -> tuple[Array, Array]:
    for z0 in zeros:
        b = _whitened(ma, chol)
        rotation = _rotation(b, z0) if z0.imag else _rotation(b.real, z0.real)
        b = _flipped(b @ rotation, z0)
        if z0.imag:
            # For a real result, the conjugate's direction must be the conjugate of the first.
            direction = rotation.conj().T @ rotation[:, 0].conj()
            direction[0] *= z0.conjugate() - z0
            direction[1:] *= 1 - z0.conjugate() ** 2
            turn = np.linalg.qr(direction[:, None], mode="complete")[0]
            b = _flipped(b @ turn, z0.conjugate())
        ma, sigma = _normalised(chol @ b)
        chol = np.linalg.cholesky(sigma)
    return ma, chol @ chol.T


def matched(given: ComplexArray, zeros: ComplexArray) -> ComplexArray:
    """The model's own zeros for those that are given, with one for each complex pair."""
    # Rounding splits a repeated real root into a pair that is hardly complex.
    zeros = np.where(abs(zeros.imag) < 1e-7 * abs(zeros), zeros.real, zeros)
    is_free, chosen = np.ones(len(zeros), dtype=bool), []
    for one in given:
        distances = np.where(is_free, abs(zeros - one), np.inf)
        if not distances.min(initial=np.inf) <= _NEAR * abs(one):
            shown = ", ".join(f"{z:.4g}" if z.imag else f"{z.real:.4g}" for z in zeros) or "none"
            raise ArgumentError(
                f"{one if one.imag else one.real:.4g} is no MA root of the model, or is named too "
                f"often. Give values from model.zeros(): {shown}."
            )
        is_free[distances.argmin()] = False
        chosen.append(zeros[distances.argmin()])
    found: list[complex] = []
    unpaired: list[complex] = []
    for one in chosen:
        partners = [z for z in unpaired if abs(z - one.conjugate()) < 1e-6 * abs(one)]
        if partners:
            unpaired.remove(partners[0])
            continue
        found.append(one)
        if one.imag:
            unpaired.append(one)
    return np.array(found, dtype=complex)


def _whitened(ma: Array, chol: Array) -> ComplexArray:
    return np.concatenate([np.eye(len(chol))[None], np.linalg.solve(chol, ma @ chol)]).astype(
        complex
    )


def _rotation(b: np.ndarray, z0: complex) -> np.ndarray:
    """One whose first column b(z0) maps to zero."""
    at_zero = np.tensordot(z0 ** np.arange(len(b)), b, axes=1)
    return np.linalg.svd(at_zero)[2][::-1].conj().T


def _flipped(b: ComplexArray, z0: complex) -> ComplexArray:
    """In place. The division runs from the end at which errors die out."""
    q, quotient = len(b) - 1, np.zeros(b.shape[:2], dtype=complex)
    if abs(z0) < 1:
        for j in range(q, 0, -1):
            quotient[j - 1] = b[j, :, 0] + z0 * quotient[j]
    else:
        for j in range(q):
            quotient[j] = (quotient[j - 1] - b[j, :, 0]) / z0
    b[:, :, 0] = quotient - z0.conjugate() * np.roll(quotient, 1, axis=0)
    return b


def _normalised(b: ComplexArray) -> tuple[Array, Array]:
    return (b[1:] @ np.linalg.inv(b[0])).real, (b[0] @ b[0].conj().T).real
