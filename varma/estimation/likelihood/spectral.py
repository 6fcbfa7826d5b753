"""Starting values and Hessians from a frequency-domain approximation to the likelihood.

The long VAR gives the data a spectral factor K(z). With the MA polynomial b(z)
fixed, the residuals b(z)^-1 a(z) K(z) are linear in the AR part, so least squares over a grid of
frequencies finds the AR part that suits any MA part. The same sums are the Gauss-Newton
information matrix there, from which BFGS starts.
"""

from functools import cached_property

import numpy as np

from varma._errors import VarmaError
from varma._kernels.spectral import Spectra
from varma._linalg import positive_inverse
from varma._types import Array
from varma.estimation.likelihood.approximation import Approximation
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression import hrk
from varma.estimation.regression.least_squares import lagged

# Frequencies in (0, pi), dense near zero, where macroeconomic spectra have their sharp peaks.
# Their number and spacing are a judgement. _SHARES are the weights of the midpoint rule.
_NODES = (np.arange(48) + 0.5) / 48
_FREQUENCIES = np.pi * (0.8 * _NODES**2 + 0.2 * _NODES)
_SHARES = (1.6 * _NODES + 0.2) / len(_NODES)


class SpectralApproximation(Approximation):
    """The approximation for affine parametrisations. Its cost does not grow with the sample."""

    def __init__(self, problem: Standardised) -> None:
        super().__init__(problem)
        form, w = self.form, self.w
        self.floats_per_start = form.size**2
        self.white_information = np.empty((form.size, form.size))
        is_ar = form.moves("ar") & ~form.moves("ma", "chol")
        entries, owners = np.asarray(form.entries, np.intp), np.asarray(form.owners, np.intp)
        template = form.p, form.q, entries, owners, form.weights, is_ar
        self.spectra = Spectra(len(w), self.chol, *template, self.white_information)
        if hrk.needs_noise(form):
            self.spectra.use_autoregression(self.long_var.ar, _FREQUENCIES, _SHARES)
        else:  # an autoregression needs no grid, which would blur the peaks of trending series
            lags = np.hstack([0 * w, lagged(w, form.p), w])[form.p :]
            self.spectra.use_moments(lags.T @ lags)

    def first_start(self) -> Array:
        """Return the parameters from one round of the Hannan-Rissanen-Kavalieris regressions."""
        form = hrk.feasible_form(self.form, range(self.form.m))[0]
        regressions = hrk.HrkStages(form, self.w, False, self.problem.spec.presample.given)
        e = self.long_var.residuals if hrk.needs_noise(form) else self.w
        try:
            valid = regressions.valid_rows(e)
            estimate = regressions.admit(*regressions.regress(e, valid)[:2], valid, None)[0]
        except VarmaError:  # too few rows, or fixed values that no inverse filter survives
            return self.params(self.fit_ar(self.base_stacks(1))[0])[0]
        return self.params(form.fill(estimate.theta)[None])[0]

    def params(self, stacks: Array) -> Array:
        problem, form = self.problem, self.form
        params = np.zeros((len(stacks), self.size))
        params[:, : form.size] = form.coordinates(stacks)
        if self.static is not None:
            # The inputs start with the long-run effect of the static regression.
            regression, coefs = problem.spec.regression, np.tile(self.static, (len(stacks), 1, 1))
            coefs[..., regression.k :] = form.split(stacks).level @ coefs[..., regression.k :]
            params[:, form.size :] = regression.pack(coefs)
        return params

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        stacks = stacks.copy()
        return stacks, self._information(stacks, regress=True)

    def inverse_information(self, params: Array, information: Array | None) -> Array:
        n = self.form.size
        if information is None:
            information = self._information(self.form.fill(params)[None], regress=False)[0]
        inverse = np.zeros((len(params), len(params)))
        inverse[:n, :n] = positive_inverse(information)
        inverse[n:, n:] = self._coefs_covariance
        return inverse

    def _information(self, stacks: Array, regress: bool) -> Array:
        """Return each stack's information matrix. With `regress`, fit its AR part in place."""
        out = np.empty((len(stacks), self.form.size, self.form.size))
        status = self.spectra.inform(stacks, out, regress)
        assert not status
        return out

    @cached_property
    def _coefs_covariance(self) -> Array:
        """The inverse information of the free regression coefficients B, under the long VAR."""
        regression, m, ar = self.problem.spec.regression, self.form.m, self.long_var.ar
        x, k = self.problem.x, regression.k
        # The whitened residuals are sum_l weights[l] B x_{t-l}, so only x's moments matter.
        weights = (self.whitener @ np.concatenate([np.eye(m)[None], -ar])).transpose(1, 0, 2)
        windows = np.hstack([x[:, :k], lagged(x[:, :k], len(ar))])[len(ar) :]
        products = (windows.T @ windows).reshape(len(ar) + 1, k, len(ar) + 1, k)
        pairs = (weights.reshape(m, -1).T @ weights.reshape(m, -1)).reshape(2 * (len(ar) + 1, m))
        information = np.zeros((x.shape[1], m, x.shape[1], m))
        information[:k, :, :k] = np.tensordot(products, pairs, ((0, 2), (0, 2))).swapaxes(1, 2)
        # The first row adds information by the series' unconditional variance, which is 1 here.
        information[:k, :, :k] += np.einsum("a,b,ij->aibj", x[0, :k], x[0, :k], np.eye(m))
        if regression.inputs:
            of_inputs = x[:, k:].T @ x[:, k:]
            information[k:, :, k:] = np.einsum("ab,ij->aibj", of_inputs, pairs[0, :, 0])
        free = regression.free
        return positive_inverse(information.reshape(2 * free.shape)[free][:, free])
