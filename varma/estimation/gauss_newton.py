"""The Jacobian of a VARMA's residuals, and the Gauss-Newton matrix and step that follow from it.

Differentiating a(L) w = b(L) u gives b(L) du = -dC X_t, where X_t has the regressors of the
coefficients C = (a0 - I, ar, ma). A "tangent" (n, regressors, m) has dC' for n parameters.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from varma._checks import affordable
from varma._linalg import nonzero_sds
from varma._polynomials import filter_rows, lower_inverse
from varma._types import Array, Mask
from varma.estimation.least_squares import lagged
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Blocks

_BATCH_NUMBERS = 2**18  # a judgement: a batch of columns (2 MB) stays in the processor's cache
_RIDGE = 1e-13  # on a unit diagonal, just above the rounding errors of the matrix
# A step is refined to within 1e-7 standard errors. Each eigenvalue below the ridge takes a round.
_NEGLIGIBLE_GAIN, _REFINEMENTS = 1e-14, 30


def lag_tangent(form: Parametrisation) -> Array:
    """Return the tangent of the parameters of a0, ar and ma, for `equation_regressors`."""
    affordable("These derivatives", 3 * form.size * form.offset.size, "Use fewer parameters.")
    d_stack = (form.fill(np.eye(form.size)[form.params_in()]) - form.offset)[:, :-1]
    return d_stack.swapaxes(2, 3).reshape(len(d_stack), (1 + form.p + form.q) * form.m, form.m)


def mean_effects(blocks: Blocks, x: Array, d_coefs: Array) -> tuple[Array, Array]:
    """Return the regressors and tangent of a(L) dB x_t, for a mean B x_t and its dB (n, m, k)."""
    d_lags = np.concatenate([blocks.a0[None], -blocks.ar]) @ d_coefs[:, None]
    regressors = np.hstack([x, lagged(x, len(blocks.ar))])
    return regressors, d_lags.swapaxes(2, 3).reshape(
        len(d_coefs), regressors.shape[1], len(blocks.a0)
    )


def joined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Join the (regressors, tangent) of two groups of parameters that share no regressor."""
    (n, width, m), (more, wider, _) = first[1].shape, second[1].shape
    tangent = np.zeros((n + more, width + wider, m))
    tangent[:n, :width], tangent[n:, width:] = first[1], second[1]
    return np.hstack([first[0], second[0]]), tangent


class ResidualJacobian:
    """J = -chol^-1 du / d parameters, on the `valid` rows, and zero on the others.

    Each column is a path (T, m): a combination of the `regressors`, passed through b(L)^-1. J' is
    the same filter run backwards in time. So a column of J'J takes two passes over the data,
    however many parameters there are, and J itself is never held in memory.
    """

    def __init__(self, blocks: Blocks, regressors: Array, tangent: Array, valid: Mask) -> None:
        self.regressors, self.valid, self.whitener = regressors, valid, lower_inverse(blocks.chol)
        whitened = self.whitener @ blocks.over_a0(np.eye(len(blocks.a0)))
        self.tangent, self.ma = tangent @ whitened.T, whitened @ blocks.ma @ blocks.chol
        self._flat = self.tangent.reshape(len(tangent), tangent.shape[1] * tangent.shape[2])

    def columns(self) -> Iterator[Array]:
        """Yield the columns of J in batches, each (count, T, m)."""
        count = max(1, _BATCH_NUMBERS // (len(self.valid) * len(self.whitener)))
        for first in range(0, max(len(self.tangent), 1), count):
            yield self._filtered(self.tangent[first : first + count])

    def times(self, step: Array) -> Array:
        """Return J step, as a path (T, m)."""
        return self._filtered(np.tensordot(step, self.tangent, 1)[None])[0]

    def _filtered(self, tangent: Array) -> Array:
        paths = filter_rows(-self.ma, self.ma[:0], self.regressors @ tangent)
        paths[:, ~self.valid] = 0
        return paths

    def transposed_times(self, paths: Array) -> Array:
        """Return J' path, (count, n), for each of the paths (count, T, m)."""
        ma, backwards = self.ma.swapaxes(1, 2), paths[:, ::-1].copy()
        backwards[:, ~self.valid[::-1]] = 0
        products = self.regressors[::-1].copy().T @ filter_rows(-ma, ma[:0], backwards)
        return products.reshape(len(paths), self._flat.shape[1]) @ self._flat.T

    def matrix(self) -> Array:
        """Return the Gauss-Newton matrix J'J."""
        if len(self.tangent) * len(self.valid) * len(self.whitener) <= _BATCH_NUMBERS:
            (whole,) = self.columns()  # for so few columns, the product is the quicker way
            flat = whole.reshape(len(whole), len(self.valid) * len(self.whitener))
            return flat @ flat.T
        return np.vstack([self.transposed_times(batch) for batch in self.columns()])

    def step(self, residuals: Array) -> Array:
        """Return the coefficients of the regression of the whitened residuals (T, m) on J.

        The normal equations lose twice the digits of a regression. Conjugate gradients on the
        residuals, with those equations as the preconditioner, regain them.
        """
        step = direction = np.zeros(len(self.tangent))
        if not len(step):
            return step
        matrix = self.matrix()
        scale = nonzero_sds(matrix)
        factor = scipy.linalg.lu_factor(
            matrix / scale / scale[:, None] + _RIDGE * np.eye(len(step))
        )
        left, last_gain = residuals @ self.whitener.T, np.inf
        for _ in range(_REFINEMENTS):
            (gradient,) = self.transposed_times(left[None])
            newton = scipy.linalg.lu_solve(factor, gradient / scale) / scale
            if not (gain := gradient @ newton) > _NEGLIGIBLE_GAIN:
                break
            direction, last_gain = newton + gain / last_gain * direction, gain
            change = self.times(direction)
            length = gain / np.vdot(change, change)
            step, left = step + length * direction, left - length * change
        return step
