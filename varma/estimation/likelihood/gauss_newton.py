"""Starting values and Hessians by Gauss-Newton steps, for seasonal and cointegrated models.

They work in the time domain, since no grid of frequencies resolves unit roots or seasonal roots.
"""

from functools import cached_property

import numpy as np

from varma import _polynomials as polynomials
from varma._linalg import positive_inverse
from varma._types import Array, Mask
from varma.estimation.likelihood.approximation import Approximation
from varma.estimation.likelihood.spectral import SpectralApproximation
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression import johansen
from varma.estimation.regression.least_squares import equation_regressors, static_coefficients
from varma.model.error_correction import ErrorCorrection
from varma.model.parametrisation import Bilinear

# The largest inverse MA root of the first start: a judgement, which keeps its residuals stable.
_FIRST_MA_RADIUS = 0.9


def approximate(problem: Standardised) -> Approximation:
    """Return the approximation that suits the problem's parametrisation."""
    return (GaussNewton if isinstance(problem.form, Bilinear) else SpectralApproximation)(problem)


class GaussNewton(Approximation):
    """An approximation whose starts share beta, seasonal factors and coefs with a `pilot` fit."""

    def __init__(self, problem: Standardised) -> None:
        super().__init__(problem)
        form, spec = self.form, problem.spec
        self.y = self.w if self.static is None else self.w + problem.x @ self.static.T
        self.given = form.p if form.rank is not None else spec.presample.given
        self.floats_per_start = self.size * self.y.size
        short_run = [name for name in form.layout if name not in ("alpha", "beta", "chol")]
        is_short_run = form.moves(*short_run)[:, None, None, None]
        tangent = (form.fill(np.eye(form.size)) - form.offset) * is_short_run
        white = (self.whitener @ tangent @ self.chol).reshape(form.size, form.offset.size)
        self.white_information = len(self.y) * white @ white.T
        self.is_ar = self._mask(*{"ar", "sar", "alpha", "gamma"} & set(form.layout)) & ~self._mask(
            "ma"
        )

        self.pilot: Array = np.zeros(self.size)
        self.pilot[: form.size] = form.coordinates(super().base_stacks(1)[0])
        if isinstance(form, ErrorCorrection):
            self._start_cointegration(form)
        self.pilot = self._step(self.pilot, self.is_ar)[0]

    def first_start(self) -> Array:
        return self._hrk_params.copy()

    def base_stacks(self, count: int) -> Array:
        stack = self.form.fill(self._hrk_params)
        for name in ("ar", "ma"):
            stack[self.form.spans[name]] = self.form.offset[self.form.spans[name]]
        return np.repeat(stack[None], count, axis=0)

    def params(self, stacks: Array) -> Array:
        params = np.tile(self.pilot, (len(stacks), 1))
        params[:, : self.form.size] = self.form.coordinates(stacks)
        return params

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        steps = (self._step(x, self.is_ar) for x in self.params(stacks))
        points, information = zip(*steps, strict=True)
        return self.form.fill(np.array(points)), np.array(information)

    def inverse_information(self, params: Array, information: Array | None) -> Array:
        # The information on beta depends on the AR part, which `fit_ar` has since changed.
        if information is None or self.form.rank is not None:
            information = self._linearised(params, np.ones(self.size, dtype=bool))[1]
        return positive_inverse(information)

    def information(self, params: Array) -> Array:
        """Return the Gauss-Newton matrix at params, which is singular if they are unidentified."""
        everything = np.ones(self.size, dtype=bool)
        return self._linearised(params[: self.size], everything)[1] - self._regulariser

    @cached_property
    def anchor(self) -> Array:
        form = self.form
        if not isinstance(form, ErrorCorrection):
            return super().anchor
        stack = super().base_stacks(1)[0]
        form.beta(stack)[:] = beta = form.beta(form.fill(self.pilot))
        form.alpha(stack)[:] = -0.2 * np.linalg.pinv(beta).T  # beta' y then has inverse roots 0.8
        return form.coordinates(stack)

    @cached_property
    def _hrk_params(self) -> Array:
        """The parameters from a Hannan-Rissanen regression, with the MA factors made invertible."""
        form, noise = self.form, np.nan_to_num(self.long_var.residuals)
        moving = self._mask(*set(form.layout) - {"beta", "chol"})
        stack = form.fill(self._step(self.pilot, moving, noise)[0] if form.q else self.pilot)
        for name in {"ma", "sma"} & set(form.layout):
            lags = stack[form.spans[name]]
            lags[:] = polynomials.damped(
                lags, _FIRST_MA_RADIUS / max(polynomials.radius(-lags), _FIRST_MA_RADIUS)
            )
        return self._step(self.params(stack[None])[0], self.is_ar)[0]

    def _mask(self, *blocks: str) -> Mask:
        """Return a mask of the parameters that enter the named blocks of the stack."""
        return np.pad(self.form.moves(*blocks), (0, self.size - self.form.size))

    def _start_cointegration(self, form: ErrorCorrection) -> None:
        """Set the pilot's beta by Johansen's method, and its coefs from the differences."""
        spec, x, stack = self.problem.spec, self.problem.x, form.fill(self.pilot)
        lags = max(form.p, min(form.p + 2 * form.q, len(self.long_var.ar)))
        canonical = johansen.canonical_correlations(self.y, x, spec.regression, lags, form.span)
        vectors = canonical.vectors[: form.m, : form.rank]
        form.beta(stack)[:] = vectors @ np.linalg.pinv(form.selector.T @ vectors)
        self.pilot[: form.size] = theta = form.coordinates(stack)

        first, k = int(spec.regression.constant), spec.regression.k
        coefs, changes = np.nan_to_num(spec.regression.pattern), np.diff(x[:, first:k], axis=0)
        coefs[:, first:k] = static_coefficients(np.diff(self.y, axis=0), changes)
        coefs = spec.completed(theta, coefs)
        if first:
            level = (self.y - x[:, 1:k] @ coefs[:, 1:k].T).mean(axis=0) / x[0, 0]
            coefs[:, 0] = level - form.on_common_trends(form.fill(theta), level)
        self.pilot[form.size :] = spec.regression.pack(coefs)

    def _step(self, params: Array, moving: Mask, noise: Array | None = None) -> tuple[Array, Array]:
        """Return params after a Gauss-Newton step in those `moving`, and the information."""
        wanted = moving | (self.form.rank is None)  # see `inverse_information`
        gradient, information = self._linearised(params, wanted, noise)
        params, is_moving = params.copy(), moving[wanted]
        params[moving] += (
            positive_inverse(information[is_moving][:, is_moving]) @ gradient[is_moving]
        )
        return params, information

    def _linearised(
        self, params: Array, wanted: Mask, noise: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the gradient and information of the wanted parameters, at the long VAR's sigma.

        Differentiating a(L) (y - B x) = D x + b(L) u gives b(L) du = -dC X - a(L) dB x - dD x for C
        = (a0 - I, ar, ma). Any `noise` replaces u among the regressors X.
        """
        spec, form, x, m = self.problem.spec, self.form, self.problem.x, self.form.m
        # Along any one parameter the matrices are linear, so a unit step gives their derivatives.
        points = np.vstack([params, params + np.eye(self.size)[wanted]])
        (a0, ar, ma, chol), coefs, k = form.blocks(points), spec.coefs(points), spec.regression.k
        lags = np.concatenate([a0[:, None], ar, ma], axis=1).swapaxes(1, 2)
        lags = np.concatenate([lags.reshape(len(points), m, -1), coefs[..., k:]], axis=2)
        d_lags, d_coefs, d_chol = (at[1:] - at[0] for at in (lags, coefs[..., :k], chol))
        a0_inverse = polynomials.lower_inverse(a0[0])
        ar, ma = a0_inverse @ ar[0], a0_inverse @ ma[0]

        w = self.y - x[:, :k] @ coefs[0, :, :k].T
        ma_side = (
            polynomials.filter_rows(ar[:0], -ar, w) - x[:, k:] @ (a0_inverse @ coefs[0, :, k:]).T
        )
        ma_side[: self.given] = 0
        u = polynomials.filter_rows(-ma, ma[:0], ma_side)
        regressors = equation_regressors(w, u if noise is None else noise, form.p, form.q)

        # From here on the shocks are whitened, and sigma's parameters, which move none, stay out.
        white_ar, white_ma = (self.whitener @ side @ self.chol for side in (ar, ma))
        in_mean = d_coefs.any(axis=(1, 2))
        acting = d_lags.any(axis=(1, 2)) | in_mean
        d_lags = np.ascontiguousarray((self.whitener @ a0_inverse @ d_lags[acting]).swapaxes(1, 2))
        effects = np.hstack([regressors, x[:, k:]]) @ d_lags
        if in_mean.any():
            shifts = x[:, :k] @ (self.whitener @ d_coefs[in_mean]).swapaxes(1, 2)
            effects[in_mean[acting]] += polynomials.filter_rows(ar[:0], -white_ar, shifts)
        effects[:, : self.given] = 0
        jacobian = polynomials.filter_rows(-white_ma, ma[:0], effects).reshape(len(effects), u.size)

        white_d_chol, n = self.whitener @ d_chol, len(d_chol)
        d_sigma = (white_d_chol + white_d_chol.swapaxes(1, 2)).reshape(n, m * m)
        information = (
            len(u) * white_d_chol.reshape(n, m * m) @ d_sigma.T
            + self._regulariser[wanted][:, wanted]
        )
        information[np.ix_(acting, acting)] += jacobian @ jacobian.T
        gradient = np.zeros(n)
        gradient[acting] = jacobian @ (u @ self.whitener.T).ravel()
        return gradient, information

    @cached_property
    def _regulariser(self) -> Array:
        """A small addition to the information, which is singular in beta where alpha is zero."""
        floor = 1e-8 * np.eye(self.size)
        floor[: self.form.size, : self.form.size] += 1e-4 * self.white_information
        return floor
