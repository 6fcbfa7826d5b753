"""A model's matrices as named blocks, and its reduced form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.models import polynomials as poly
from varma.models import reflection


class Reduced(NamedTuple):
    """w_t = sum ar[i] w_{t-1-i} + u_t + sum ma[j] u_{t-1-j}, where u_t has the covariance sigma.

    The factors, responses and long-run effects may be those of several models, along a first axis.
    """

    ar: Array
    ma: Array
    sigma: Array

    @property
    def chol(self) -> Array:
        """The lower Cholesky factor of sigma."""
        return np.linalg.cholesky(self.sigma)

    @property
    def scale(self) -> Array:
        """The shocks' standard deviations."""
        return np.sqrt(np.diagonal(self.sigma, 0, -2, -1))

    @property
    def pole_radius(self) -> float:
        """The largest modulus of an inverse pole: below 1 is stationary."""
        return poly.radius(self.ar)

    @property
    def zero_radius(self) -> float:
        """The largest modulus of an inverse zero: below 1 is invertible."""
        return poly.radius(-self.ma)

    def responses(self, steps: int, impact: Array | None = None) -> Array:
        """To shocks with this impact; by default, to a unit change in each prediction error."""
        return poly.impulse_responses(self.ar, self.ma, steps, impact)

    def driven_by(self, noise: Array) -> Array:
        """The series that these shocks (..., rows, m) make from a zero presample."""
        return poly.filter_rows(self.ar, self.ma, noise)

    def residuals(self, w: Array, given: int = 0) -> Array:
        """The shocks of w (..., rows, m), with none before it or in its first `given` rows."""
        ar, ma = self.ar, self.ma
        if not given:
            return poly.filter_rows(-ma, -ar, w)
        pushes = poly.filter_rows(ar[:0], -ar, w)
        pushes[..., :given, :] = 0
        return poly.filter_rows(-ma, ma[:0], pushes)

    def forecast(self, residuals: Array, steps: int) -> tuple[Array, Array]:
        """Forecasts and their covariances when the residuals are the past noise."""
        psi = self.responses(steps - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            cov = np.cumsum(psi @ self.sigma @ psi.transpose(0, 2, 1), axis=0)
        return self.driven_by(poly.padded(residuals, len(residuals) + steps))[-steps:], cov

    def continued(self, w: Array, u: Array, steps: int) -> Array:
        """The expectations of the rows after w, whose shocks were u."""
        lags, m = max(len(self.ar), len(self.ma)), len(self.sigma)
        pushes = np.zeros((steps + lags, m))
        for side, past in ((self.ar, w), (self.ma, u)):
            recent = poly.padded(past[::-1][: len(side)], len(side))[::-1]
            known = poly.filter_rows(side[:0], side, poly.padded(recent, 2 * len(side)))
            pushes[: len(side)] += known[len(side) :]
        return poly.filter_rows(self.ar, self.ar[:0], pushes[:steps])

    def invertible(self) -> "Reduced":
        """The same autocovariances, with no zero inside the unit circle."""
        return Reduced(self.ar, *reflection.invertible(self.ma, self.chol))

    def reordered(self, order: Sequence[int]) -> "Reduced":
        """The same process, with series i taken from place order[i]."""
        return Reduced(*(part.take(order, -2).take(order, -1) for part in self))

    def long_run_impact(self) -> Array:
        """S with S S' = sigma for which k(1) S is lower triangular with a positive diagonal."""
        chol = self.chol
        rotation, triangle = np.linalg.qr(_transposed(self.long_run_effect(0) @ chol))
        diagonal = np.diagonal(triangle, 0, -2, -1)
        if (abs(diagonal) <= 1e-10 * self.scale)[..., :-1].any():
            raise ModelError(
                "The model has an MA root at 1, so its long-run effects are singular and do not "
                "identify the shocks. A series may be over-differenced: model its level, or order "
                "it last."
            )
        return chol @ rotation * np.where(diagonal < 0, -1.0, 1.0)[..., None, :]

    def long_run_effect(self, unit_roots: int) -> Array:
        """The responses' limit: beta_perp (alpha_perp' Gamma beta_perp)^-1 alpha_perp' b(1).

        Without unit roots, their sum: a(1)^-1 b(1).
        """
        m, units = self.sigma.shape[-1], self.scale[..., None, :] / self.scale[..., None]
        ar, ma = self.ar * units[..., None, :, :], self.ma * units[..., None, :, :]
        level, moving = np.eye(m) - ar.sum(axis=-3), np.eye(m) + ma.sum(axis=-3)
        if not unit_roots:
            return np.linalg.solve(level, moving) / units
        left, _, right = np.linalg.svd(level)
        alpha_perp = _transposed(left[..., m - unit_roots :])
        beta_perp = _transposed(right[..., m - unit_roots :, :])
        gamma = np.einsum("l,...lij->...ij", np.arange(1, ar.shape[-3] + 1), ar)
        trends = np.linalg.solve(alpha_perp @ gamma @ beta_perp, alpha_perp)
        return beta_perp @ trends @ moving / units

    def permanent_impact(self, unit_roots: int) -> Array:
        """S with S S' = sigma, whose first `unit_roots` shocks alone have lasting effects.

        Those effects are lower triangular, and so are the others' impacts on the last series.
        """
        chol, n = self.chol, unit_roots
        total = self.long_run_effect(n) @ chol / self.scale[..., None]
        rotation, triangle = np.linalg.qr(_transposed(total[..., :n, :]), mode="complete")
        lasting = np.diagonal(triangle, 0, -2, -1)
        if (abs(lasting) <= 1e-8 * abs(total).max(axis=(-2, -1))[..., None]).any():
            raise ModelError(
                f"The first {n} series do not carry {n} independent trends, so they do not "
                "identify the permanent shocks. Put a stationary series last, with ordering=."
            )
        impact = chol @ rotation
        impact[..., :n] *= np.sign(lasting)[..., None, :]
        if n < chol.shape[-1]:
            turn, triangle = np.linalg.qr(_transposed(impact[..., n:, n:]))
            signs = np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1.0, 1.0)
            impact[..., n:] = impact[..., n:] @ turn * signs[..., None, :]
        return impact


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class Blocks(NamedTuple):
    """The matrices of `Model`, with a factor of sigma. They may have leading axes."""

    a0: Array
    ar: Array
    ma: Array
    chol: Array

    @property
    def level(self) -> Array:
        """a(1) = a0 - sum(ar), which turns the mean into the intercept."""
        return self.a0 - self.ar.sum(axis=-3)

    def stack(self) -> Array:
        """All in one array, (p + q + 2, m, m)."""
        return np.concatenate([self.a0[None], self.ar, self.ma, self.chol[None]])

    def divided(self, matrices: Array) -> Array:
        """a0^-1 times these. Several models each take a set of lags."""
        if np.count_nonzero(self.a0) * self.a0.shape[-1] == self.a0.size:
            return matrices
        if self.a0.ndim > 2:
            return np.linalg.inv(self.a0)[:, None] @ matrices
        return poly.lower_inverse(self.a0) @ matrices

    def reduced(self) -> Reduced:
        """The same process with a0 = I."""
        sigma = self.chol @ self.chol.swapaxes(-1, -2)
        return Reduced(self.divided(self.ar), self.divided(self.ma), sigma)
