"""A VARMA model's matrices, its reduced form, and the reflection of its MA roots."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError
from varma._kernels import shifts as kernel
from varma._types import Array, ComplexArray


class Reduced(NamedTuple):
    """A VARMA model in reduced form (a0 = I) with zero mean, where cov(u_t) = sigma:

        w_t = sum_i ar[i] w_{t-1-i} + u_t + sum_j ma[j] u_{t-1-j}

    or a(L) w_t = b(L) u_t. `ar` is (p, m, m) and `ma` is (q, m, m). For Cholesky factors, impulse
    responses and long-run effects, a leading axis may run over several models.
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
        """Return the (steps + 1, m, k) responses to k shocks of impact (m, k), by default I."""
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

    def forecast(self, w: Array, u: Array, steps: int) -> Array:
        """Return forecasts (steps, m) of the rows after w, given w and its errors u.

        Only the last p rows of w and the last q of u are used; any that are lacking count as zero.
        """
        lags, m = max(len(self.ar), len(self.ma)), len(self.sigma)
        from_past = np.zeros((steps + lags, m))
        for coefs, past in ((self.ar, w), (self.ma, u)):
            n = len(coefs)
            recent = polynomials.padded(polynomials.padded(past[::-1], n)[::-1], 2 * n)
            from_past[:n] += polynomials.filter_rows(coefs[:0], coefs, recent)[n:]
        return polynomials.filter_rows(self.ar, self.ar[:0], from_past[:steps])

    def invertible(self) -> "Reduced":
        """Return the model with the same autocovariances and no MA root inside the unit circle."""
        return Reduced(self.ar, *invertible(self.ma, self.chol))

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
                "identify the permanent shocks. Put last any series that is stationary, or "
                "cointegrated with those before it. A fit's methods take ordering= for that."
            )
        impact = chol @ rotation
        impact[..., :n] *= np.sign(diagonal)[..., None, :]
        if n < chol.shape[-1]:
            transitory_rotation, triangle = np.linalg.qr(_transposed(impact[..., n:, n:]))
            signs = np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1.0, 1.0)
            impact[..., n:] = impact[..., n:] @ transitory_rotation * signs[..., None, :]
        return impact


class Blocks(NamedTuple):
    """The matrices of a VARMA model with zero mean, where cov(u_t) = chol chol':

        a0 w_t = sum_i ar[i] w_{t-1-i} + a0 u_t + sum_j ma[j] u_{t-1-j}

    a0 is unit lower triangular in some order of the series. A leading axis may run over models.
    """

    a0: Array
    ar: Array
    ma: Array
    chol: Array

    @property
    def ar_at_one(self) -> Array:
        """The matrix a(1) = a0 - sum(ar), which maps the mean to the intercept."""
        return self.a0 - self.ar.sum(axis=-3)

    def stack(self) -> Array:
        """Return a0, ar, ma and chol of one model in a single (p + q + 2, m, m) array."""
        return np.concatenate([self.a0[None], self.ar, self.ma, self.chol[None]])

    def over_a0(self, matrices: Array) -> Array:
        """Return a0^-1 times each matrix. For n models, `matrices` is (n, lags, m, m)."""
        if np.count_nonzero(self.a0) * self.a0.shape[-1] == self.a0.size:  # a0 = I
            return matrices
        # With a0 = I - N and N^m = 0, the inverse is I + N + N^2 + ... Its zeros are exact.
        inverse, power = np.eye(self.a0.shape[-1]), np.eye(self.a0.shape[-1]) - self.a0
        for _ in range((len(inverse) - 1).bit_length()):
            inverse, power = inverse + inverse @ power, power @ power
        return (inverse[:, None] if inverse.ndim > 2 else inverse) @ matrices

    def reduced(self) -> Reduced:
        """Return the reduced form: the same process with a0 = I."""
        sigma = self.chol @ self.chol.swapaxes(-1, -2)
        return Reduced(self.over_a0(self.ar), self.over_a0(self.ma), sigma)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class Cleaned(NamedTuple):
    """A sample without its outliers. Each field is (T, m)."""

    series: Array  # the data less `shifts`, with predictions in place of missing values
    shocks: Array  # the prediction errors, clipped at their bounds
    shifts: Array  # the outliers: the part of each error beyond its bound


def cleaned(model: Reduced, w: Array, forcing: Array, scales: Array, bounds: Array) -> Cleaned:
    """Run the model's recursion over w (T, m), clipping each prediction error at its bound.

    `forcing` (T, m) is the regressors' contribution to each equation. `scales` (4, m) has the t
    errors' long-run squared scale, its reaction and persistence, and their degrees of freedom.
    `bounds` (m) is in conditional standard deviations. The recursion conditions on the first p
    rows, where a missing value is replaced by the first observed value of its series.
    """
    z, presample, columns = w.copy("C"), w[: len(model.ar)], np.arange(w.shape[1])
    if np.isnan(presample).any():
        first_observed = np.nan_to_num(w[(~np.isnan(w)).argmax(axis=0), columns])
        z[: len(presample)] = np.where(np.isnan(presample), first_observed, presample)
    u, d = np.zeros(w.shape), np.zeros(w.shape)
    ar, ma, forcing, scales = map(np.ascontiguousarray, (model.ar, model.ma, forcing, scales))
    # A t variable's standard deviation is its scale over sqrt(1 - 2 / nu).
    bounds_in_scales, work = bounds / np.sqrt(1 - 2 / scales[3]), np.empty(len(columns))
    status = kernel.clean(ar, ma, forcing, scales, bounds_in_scales, z, u, d, work)
    assert not status
    return Cleaned(z, u, d)


# A user's root matches the model's within this relative distance, so three printed digits suffice.
_ROOT_MATCH_TOL = 5e-3
# The largest change in the MA autocorrelations from a reflection, as in `from_state_space`.
_REFLECTION_TOL = 1e-8


def invertible(ma: Array, chol: Array) -> tuple[Array, Array]:
    """Return (ma, sigma) with every MA root inside the unit circle reflected to the outside.

    At a root z0, a unitary rotation makes the first column of b(z) chol divisible by (z - z0).
    Replacing that factor by (1 - conj(z0) z) moves the root to 1 / conj(z0). Their ratio, a
    Blaschke factor, has modulus 1 on the unit circle, so the autocovariances are unchanged.
    """
    b = _whitened_ma(ma, chol)
    inverse = polynomials.inverse_roots(-b[1:].real)
    for z0 in 1 / inverse[abs(inverse) > 1]:
        b = _reflect_first_column(b @ _null_rotation(b, z0), z0)
    return _ma_and_sigma(chol @ b)


def reflected(ma: Array, chol: Array, zeros: ComplexArray) -> tuple[Array, Array]:
    """Return (ma, sigma) with these MA roots moved to 1 / conj(z); raise if that is inaccurate.

    `zeros` lists one root of each complex pair. Its conjugate is reflected too.
    """
    before = _ma_autocovariances(ma, chol @ chol.T)
    with suppress(np.linalg.LinAlgError):
        for z0 in zeros:
            ma, sigma = reflect_root(ma, chol, z0)
            chol = np.linalg.cholesky(sigma)
        sigma, scale = chol @ chol.T, np.sqrt(np.diagonal(before[0]))
        change = abs(_ma_autocovariances(ma, sigma) - before)
        if (change <= _REFLECTION_TOL * scale * scale[:, None]).all():
            return ma, sigma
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


def reflect_root(ma: Array, chol: Array, z0: complex) -> tuple[Array, Array]:
    """Return (ma, sigma) after reflecting the MA root z0, and its conjugate if it is complex."""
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
    return _ma_and_sigma(chol @ b)


def matched(given: ComplexArray, zeros: ComplexArray) -> ComplexArray:
    """Return the model's MA roots that the user's approximate values refer to.

    Each of the model's `zeros` can be matched once. Of a complex pair, only one root is returned.
    """
    # Rounding splits a double real root into a complex pair, by about sqrt(eps) = 1.5e-8.
    zeros = np.where(abs(zeros.imag) < 1e-7 * abs(zeros), zeros.real, zeros)
    is_unmatched, chosen = np.ones(len(zeros), dtype=bool), []
    unpaired: list[complex] = []
    for root in given:
        distances = np.where(is_unmatched, abs(zeros - root), np.inf)
        if not distances.min(initial=np.inf) <= _ROOT_MATCH_TOL * abs(root) < np.inf:
            shown = ", ".join(f"{z:.4g}" if z.imag else f"{z.real:.4g}" for z in zeros) or "none"
            raise ArgumentError(
                f"{root if root.imag else root.real:.4g} is not an MA root of the model, or is "
                f"listed too often. Give values from model.zeros(): {shown}."
            )
        is_unmatched[distances.argmin()] = False
        z0 = zeros[distances.argmin()]
        # Drop a root whose conjugate, to six digits, is listed already.
        if partners := [z for z in unpaired if abs(z - z0.conjugate()) < 1e-6 * abs(z0)]:
            unpaired.remove(partners[0])
        else:
            chosen.append(z0)
            unpaired += [z0] if z0.imag else []
    return np.array(chosen, dtype=complex)


def _whitened_ma(ma: Array, chol: Array) -> ComplexArray:
    """Return the coefficients of chol^-1 b(z) chol for lags 0..q, as a complex array."""
    return np.array([np.eye(len(chol)), *np.linalg.solve(chol, ma @ chol)], dtype=complex)


def _null_rotation(b: np.ndarray, z0: complex) -> np.ndarray:
    """Return a unitary matrix whose first column is a null vector of b(z0)."""
    at_root = np.tensordot(z0 ** np.arange(len(b)), b, axes=1)
    return np.linalg.svd(at_root)[2][::-1].conj().T


def _reflect_first_column(b: ComplexArray, z0: complex) -> ComplexArray:
    """Replace the factor (z - z0) of b's first column by (1 - conj(z0) z), in place; return b."""
    # The polynomial division starts from the end at which rounding errors die out.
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
