"""The likelihood of t shocks in a model whose MA roots may lie on either side of the unit circle.

The model is v_t = B_0 e_t + ... + B_q e_{t-q}, where v is the series less its AR part and mean.
With a root inside the circle, e_t depends on future v. A Fourier transform solves for it in any
case, by taking the sample for a circle. The Jacobian is then the product of det B(z) over the
frequencies, so that no configuration of the roots gains by moving shocks out of the sample.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._kernels.callback import Callback
from varma._kernels.climb import Climb as Bfgs
from varma._types import Array, ComplexArray
from varma.model.distributions import t_log_density
from varma.model.reduced_form import Reduced, reflect_root

# These are judgements. A root beyond this modulus is as good as infinite: its reflection would
# only delay a shock by a period. BFGS stops when a step promises less than the tolerance.
_FAR, _MAX_ITERATIONS, _TOLERANCE = 100, 200, 1e-4


def configurations(model: Reduced) -> Iterator[Array]:
    """Yield B (q + 1, m, m) for each subset of the MA roots reflected, the empty one first.

    A complex pair moves together. But it may be the estimate of two real roots, of which only one
    belongs inside. So the real number of its modulus moves too, which is inexact, but a start.
    """
    zeros = polynomials.roots(-model.ma)
    zeros = zeros[(zeros.imag >= 0) & (abs(zeros) < _FAR)].tolist()
    choices = [[0, z, np.copysign(abs(z), z.real)] if z.imag else [0, z] for z in zeros]
    for moved in product(*choices):
        ma, chol = model.ma, model.chol
        for z in sorted(filter(None, moved), key=lambda z: not z.imag):  # the exact moves first
            ma, sigma = reflect_root(ma, chol, complex(z))
            chol = np.linalg.cholesky(sigma)
        yield np.concatenate([chol[None], ma @ chol])


def _transfer(lags: Array, length: int) -> ComplexArray:
    """Return B(z) at the non-negative Fourier frequencies of `length` rows."""
    return np.fft.rfft(lags, length, axis=0)


def _filtered(transfer: ComplexArray, paths: Array, length: int) -> Array:
    """Apply a filter to paths (..., T, m) on a circle of `length` rows, padded with zeros."""
    spectrum = np.einsum("fij,...fj->...fi", transfer, np.fft.rfft(paths, length, axis=-2))
    return np.fft.irfft(spectrum, length, axis=-2)[..., : paths.shape[-2], :]


def _circle_mean(values: Array, length: int) -> float:
    """Return the mean over all frequencies of a symmetric function of the non-negative ones."""
    return float(2 * values.sum() - values[0] - values[-1] * (length % 2 == 0)) / length


def shocks_of(v: Array, lags: Array, length: int | None = None) -> Array:
    """Solve B(L) e = v for e (T, m). On a circle much longer than T, that is the smoother."""
    length = length or len(v)
    return _filtered(np.linalg.inv(_transfer(lags, length)), v, length)


def log_jacobian(lags: Array, rows: int) -> float:
    """Return the log Jacobian, per row, of the map from v to e."""
    return -_circle_mean(np.linalg.slogdet(_transfer(lags, rows))[1], rows)


class CircularLikelihood(NamedTuple):
    """One sample's v, and the directions in which the model may move."""

    v: Array  # (T, m)
    of_coefficients: Array  # (k, T, m): the change in v along each AR or regression coefficient
    of_lags: Array  # (l, q + 1, m, m): a basis of the admissible changes in B
    chol: Array  # of the fit's sigma, for the penalty
    weights: Array  # (T,)

    def moved(self, move: Array) -> Array:
        """Return v after a move of the coefficients."""
        return self.v + np.tensordot(move, self.of_coefficients, 1)

    def refined(self, lags: Array, nu: Array) -> tuple[Array, Array]:
        """Maximise the likelihood from B = `lags`, at these degrees of freedom.

        Return B, and the move along `of_coefficients`. The Gaussian estimate is a start only: it
        has the right autocovariances, but places the roots and their directions far less well. The
        objective has the penalty of `Penalty`, which a reflection leaves unchanged.
        """
        (rows, _), k, size = self.v.shape, len(self.of_coefficients), self.weights.sum()
        back, weights = -np.arange(len(lags)), self.weights[:, None]
        earlier = (np.arange(rows) + back[:, None]) % rows  # the rows of each lag

        def model_at(x: Array) -> tuple[Array, Array]:
            return lags + np.tensordot(x[k:], self.of_lags, 1), self.moved(x[:k])

        def value_and_gradient(x: Array, wanted: bool) -> tuple[float, Array]:
            b, v = model_at(x)
            transfer = _transfer(b, rows)
            inverse = np.linalg.inv(transfer)
            e, adjoint = _filtered(inverse, v, rows), inverse.conj().swapaxes(1, 2)
            white = inverse @ self.chol
            by_frequency = size * np.linalg.slogdet(transfer)[1] + (abs(white) ** 2).sum((1, 2)) / 2
            value = (weights * t_log_density(e * e, nu, 1)).sum() - _circle_mean(by_frequency, rows)
            d_v = _filtered(adjoint, -weights * (nu + 1) * e / (nu - 2 + e * e), rows)
            d_transfer = white @ white.conj().swapaxes(1, 2) @ inverse - size * inverse
            d_b = np.fft.irfft(d_transfer, rows, axis=0)[back].swapaxes(1, 2) - d_v.T @ e[earlier]
            parts = np.tensordot(self.of_coefficients, d_v, 2), np.tensordot(self.of_lags, d_b, 3)
            return value, np.concatenate(parts)

        # BFGS starts from the Gauss-Newton matrix, with the t distribution's information.
        inverse = np.linalg.inv(_transfer(lags, rows))
        lagged = _filtered(inverse, self.v, rows)[earlier]
        paths = np.vstack(
            [self.of_coefficients, -(lagged @ self.of_lags.swapaxes(2, 3)).sum(axis=1)]
        )
        information = weights * (nu + 1) * nu / (nu + 3) / (nu - 2)
        paths = (_filtered(inverse, paths, rows) * np.sqrt(information)).reshape(len(paths), -1)
        matrix, x = paths @ paths.T, np.zeros(len(paths))
        norms = np.sqrt(np.outer(*[np.diagonal(matrix)] * 2))
        guess = np.linalg.inv(matrix / norms + np.eye(len(x)) / rows) / norms  # damped on a ridge
        Bfgs(x, guess).advance(Callback(value_and_gradient, len(x)), _MAX_ITERATIONS, _TOLERANCE)
        return model_at(x)[0], x[:k]
