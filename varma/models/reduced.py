"""A VARMA model as plain matrices: with a0 (`Blocks`), and in reduced form (`Reduced`)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ModelError
from varma._types import Array
from varma.models import reflection


class Reduced(NamedTuple):
    """A VARMA model in reduced form (a0 = I) with zero mean, where cov(u_t) = sigma:

        w_t = sum_i ar[i] w_{t-1-i} + u_t + sum_j ma[j] u_{t-1-j}

    `ar` is (p, m, m) and `ma` is (q, m, m). For Cholesky factors, impulse responses and long-run
    effects, a leading axis may run over several models.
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
        """The standard deviations of the errors u_t."""
        return np.sqrt(np.diagonal(self.sigma, 0, -2, -1))

    @property
    def pole_radius(self) -> float:
        """The largest modulus of an inverse AR root. The model is stationary if it is below 1."""
        return polynomials.radius(self.ar)

    @property
    def zero_radius(self) -> float:
        """The largest modulus of an inverse MA root. The model is invertible if it is below 1."""
        return polynomials.radius(-self.ma)

    def responses(self, steps: int, impact: Array | None = None) -> Array:
        """Return the (steps + 1, m, k) responses to shocks with this impact, by default I."""
        return polynomials.impulse_responses(self.ar, self.ma, steps, impact)

    def driven_by(self, noise: Array) -> Array:
        """Return the series that the errors (..., T, m) generate from zero presample values."""
        return polynomials.filter_rows(self.ar, self.ma, noise)

    def residuals(self, w: Array, given: int = 0) -> Array:
        """Return the conditional residuals of w (..., T, m), with zero presample values.

        The first `given` rows are conditioned on: they serve as lags, and have zero residuals.
        """
        ar, ma = self.ar, self.ma
        if not given:
            return polynomials.filter_rows(-ma, -ar, w)
        ar_residuals = polynomials.filter_rows(ar[:0], -ar, w)
        ar_residuals[..., :given, :] = 0
        return polynomials.filter_rows(-ma, ma[:0], ar_residuals)

    def forecast(self, residuals: Array, steps: int) -> tuple[Array, Array]:
        """Return forecasts (steps, m) and their error covariances (steps, m, m).

        The residuals (T, m) are taken for the true past errors, with zero presample values.
        """
        psi = self.responses(steps - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            cov = np.cumsum(psi @ self.sigma @ psi.transpose(0, 2, 1), axis=0)
        return self.driven_by(polynomials.padded(residuals, len(residuals) + steps))[-steps:], cov

    def continued(self, w: Array, u: Array, steps: int) -> Array:
        """Return forecasts (steps, m) of the rows after w, given w and its errors u.

        Only the last p rows of w and the last q of u are used; any that are lacking count as zero.
        """
        lags, m = max(len(self.ar), len(self.ma)), len(self.sigma)
        from_past = np.zeros((steps + lags, m))
        for coefs, past in ((self.ar, w), (self.ma, u)):
            recent = polynomials.padded(past[::-1][: len(coefs)], len(coefs))[::-1]
            known = polynomials.filter_rows(
                coefs[:0], coefs, polynomials.padded(recent, 2 * len(coefs))
            )
            from_past[: len(coefs)] += known[len(coefs) :]
        return polynomials.filter_rows(self.ar, self.ar[:0], from_past[:steps])

    def invertible(self) -> "Reduced":
        """Return the model with the same autocovariances and no MA root inside the unit circle."""
        return Reduced(self.ar, *reflection.invertible(self.ma, self.chol))

    def reordered(self, order: Sequence[int]) -> "Reduced":
        """Return the same process with the series permuted: new series i is old order[i]."""
        return Reduced(*(part.take(order, -2).take(order, -1) for part in self))

    def long_run_impact(self) -> Array:
        """Return the Blanchard-Quah impact matrix S of a stationary model.

        S S' = sigma, and the long-run effects a(1)^-1 b(1) S are lower triangular with a positive
        diagonal.
        """
        chol = self.chol
        rotation, triangle = np.linalg.qr(_transposed(self.long_run_effect(0) @ chol))
        diagonal = np.diagonal(triangle, 0, -2, -1)
        # 1e-10 is a judgement of rounding error. A zero in the last place still identifies S.
        if (abs(diagonal) <= 1e-10 * self.scale)[..., :-1].any():
            raise ModelError(
                "The model has an MA root at 1, so its long-run effects are singular and do not "
                "identify the shocks. A series may be over-differenced: model its level, or order "
                "it last."
            )
        return chol @ rotation * np.where(diagonal < 0, -1.0, 1.0)[..., None, :]

    def long_run_effect(self, unit_roots: int) -> Array:
        """Return the (m, m) long-run effects of unit prediction errors.

        Without unit roots, these are the summed impulse responses a(1)^-1 b(1). With them, they are
        the limit of the responses, from Granger's representation theorem:

            beta_perp (alpha_perp' Gamma beta_perp)^-1 alpha_perp' b(1)
        """
        m, units = self.sigma.shape[-1], self.scale[..., None, :] / self.scale[..., None]
        ar, ma = self.ar * units[..., None, :, :], self.ma * units[..., None, :, :]
        a_at_one, b_at_one = np.eye(m) - ar.sum(axis=-3), np.eye(m) + ma.sum(axis=-3)
        if not unit_roots:
            return np.linalg.solve(a_at_one, b_at_one) / units
        left, _, right = np.linalg.svd(a_at_one)
        alpha_perp = _transposed(left[..., m - unit_roots :])
        beta_perp = _transposed(right[..., m - unit_roots :, :])
        gamma = np.einsum("l,...lij->...ij", np.arange(1, ar.shape[-3] + 1), ar)
        trends = np.linalg.solve(alpha_perp @ gamma @ beta_perp, alpha_perp)
        return beta_perp @ trends @ b_at_one / units

    def permanent_impact(self, unit_roots: int) -> Array:
        """Return an impact matrix S that separates permanent from transitory shocks.

        S S' = sigma, and only the first `unit_roots` shocks have long-run effects. Those effects
        are lower triangular, and so are the impacts of the transitory shocks on the last series.
        """
        chol, n = self.chol, unit_roots
        long_run = self.long_run_effect(n) @ chol / self.scale[..., None]
        rotation, triangle = np.linalg.qr(_transposed(long_run[..., :n, :]), mode="complete")
        diagonal = np.diagonal(triangle, 0, -2, -1)
        # The conventional half of the digits of a float decides whether an effect is zero.
        if (abs(diagonal) <= 1e-8 * abs(long_run).max(axis=(-2, -1))[..., None]).any():
            raise ModelError(
                f"The first {n} series do not carry {n} independent trends, so they do not "
                "identify the permanent shocks. Put a stationary series last, with ordering=."
            )
        impact = chol @ rotation
        impact[..., :n] *= np.sign(diagonal)[..., None, :]
        if n < chol.shape[-1]:
            transitory_rotation, triangle = np.linalg.qr(_transposed(impact[..., n:, n:]))
            signs = np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1.0, 1.0)
            impact[..., n:] = impact[..., n:] @ transitory_rotation * signs[..., None, :]
        return impact


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class Blocks(NamedTuple):
    """The matrices of a VARMA model with zero mean, where cov(u_t) = chol chol':

        a0 w_t = sum_i ar[i] w_{t-1-i} + a0 u_t + sum_j ma[j] u_{t-1-j}

    A leading axis may run over several models.
    """

    a0: Array
    ar: Array
    ma: Array
    chol: Array

    @property
    def level(self) -> Array:
        """The matrix a(1) = a0 - sum(ar), which maps the mean to the intercept."""
        return self.a0 - self.ar.sum(axis=-3)

    def stack(self) -> Array:
        """Return a0, ar, ma and chol of one model in a single (p + q + 2, m, m) array."""
        return np.concatenate([self.a0[None], self.ar, self.ma, self.chol[None]])

    def divided(self, matrices: Array) -> Array:
        """Return a0^-1 times each matrix. For n models, `matrices` is (n, lags, m, m)."""
        if np.count_nonzero(self.a0) * self.a0.shape[-1] == self.a0.size:  # a0 = I
            return matrices
        if self.a0.ndim > 2:
            return np.linalg.inv(self.a0)[:, None] @ matrices
        return polynomials.lower_inverse(self.a0) @ matrices

    def reduced(self) -> Reduced:
        """Return the reduced form: the same process with a0 = I."""
        sigma = self.chol @ self.chol.swapaxes(-1, -2)
        return Reduced(self.divided(self.ar), self.divided(self.ma), sigma)
