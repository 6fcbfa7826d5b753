"""A stand-in for the likelihood that is cheap to solve: starting values and their curvature.

The long VAR gives the data a spectral factor K(z). With the MA polynomial b(z) held
fixed, the residuals b(z)^-1 a(z) K(z) are linear in the AR part, so least squares over a grid of
frequencies finds the AR part that suits any MA part. The same sums are the Gauss-Newton
information matrix there, from which BFGS starts.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from varma._errors import VarmaError
from varma._types import Array, ComplexArray
from varma.estimation.likelihood.approximation import Approximation, positive_inverse
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression import hrk
from varma.estimation.regression.derivatives import chol_information
from varma.estimation.regression.least_squares import lagged
from varma.models import polynomials as poly

# Frequencies in (0, pi), dense near zero, where macroeconomic spectra have their sharp peaks.
_NODES = (np.arange(48) + 0.5) / 48
_Z = np.exp(-1j * np.pi * (0.8 * _NODES**2 + 0.2 * _NODES))
_WEIGHTS = (1.6 * _NODES + 0.2) / len(_NODES)


class SpectralApproximation(Approximation):
    """For affine forms. Its cost does not grow with the rows."""

    def __init__(self, problem: Standardised) -> None:
        super().__init__(problem)
        form, m, w = self.form, self.form.m, self.w

        # The spectral factors of the regressors (e - w, lags of w, lags of e, w): one block for
        # each block of a stack. The last stands for the left-hand side.
        powers = (_Z ** np.arange(1, max(form.p, form.q) + 1)[:, None])[:, :, None, None]
        factor = np.linalg.solve(poly.evaluate(self.long_var.ar, _Z * 0.999), self.chol[None])
        blocks = [
            self.chol - factor,
            *powers[: form.p] * factor,
            *powers[: form.q] * self.chol,
            factor,
        ]
        regressors = np.concatenate(blocks, axis=1)
        self.width = regressors.shape[1]
        self.footprint = (self.width * m) ** 2
        products = len(w) * _WEIGHTS[:, None, None] * regressors @ _adjoint(regressors)
        if form.q == 0 and not form.moves("a0").any():
            # An autoregression's sums need no grid, which would blur the peaks of trending series.
            lags = np.hstack([0 * self.w, lagged(self.w, form.p), self.w])[form.p :]
            products = _WEIGHTS[:, None, None] * (lags.T @ lags)
        spectra = products.reshape(len(_Z), -1)
        self.spectra = np.vstack([spectra.real, -spectra.imag])
        # A little inside the circle, so that a unit zero gets no infinite weight.
        self.ma_powers = (0.99 * _Z[:, None]) ** np.arange(form.q + 1)

        block, row, column = np.unravel_index(form.entries, form.offset.shape)
        in_chol = block == form.spans["chol"].start
        at = block * m + column
        self.gather = ((at * self.width + at[:, None]) * m + row[:, None]) * m + row
        self.keep = ~(in_chol | in_chol[:, None])
        self.is_ar = form.moves("ar") & ~form.moves("ma", "chol")
        precision = self.whitener.T @ self.whitener
        self.chol_information = (
            len(w) * chol_information(self.chol, row, column) * np.outer(in_chol, in_chol)
        )
        white = np.multiply.outer(
            np.kron(np.eye(len(blocks)), len(w) * self.long_var.sigma), precision
        )
        self.white_information = self._for_theta(white[None])[0]

    def first(self) -> Array:
        """One round of the HRK regressions, with the long VAR's residuals for the noise."""
        form = hrk.within_reach(self.form, range(self.form.m))[0]
        steps = hrk.Regressions(form, self.w, False, self.problem.spec.presample.given)
        e = self.long_var.residuals if hrk.needs_noise(form) else self.w
        try:
            valid = steps.valid_rows(e)
            found = steps.admit(*steps.regress(e, valid)[:2], valid, None)[0]
        except VarmaError:  # too few rows, or fixed values that no inverse filter survives
            return self.params(self.given_ma(self.blank(1))[0])[0]
        return self.params(form.fill(found.theta)[None])[0]

    def params(self, stacks: Array) -> Array:
        problem, form = self.problem, self.form
        params = np.zeros((len(stacks), self.size))
        params[:, : form.size] = form.coordinates(stacks)
        if self.static is not None:
            # The inputs start with the long-run effect of the static regression.
            regression, beta = problem.spec.regression, np.tile(self.static, (len(stacks), 1, 1))
            beta[..., regression.k :] = form.split(stacks).level @ beta[..., regression.k :]
            params[:, form.size :] = regression.pack(beta)
        return params

    def given_ma(self, stacks: Array) -> tuple[Array, Array]:
        form, m, free = self.form, self.form.m, self.is_ar
        sums = self._sums(stacks)
        information = self._information(sums)
        if not free.any():
            return stacks, information
        sides, blocks = np.zeros(stacks.shape), form.split(stacks)
        sides[:, form.spans["ar"]] = -blocks.ar
        sides[:, -1] = blocks.a0
        columns = sides.transpose(0, 1, 3, 2).reshape(len(stacks), self.width, m)
        slopes = (
            np.einsum("nbaij,nbj->nai", sums, columns).reshape(stacks.shape).transpose(0, 1, 3, 2)
        )
        slopes = form.pull_back(slopes)[:, free, None]
        thetas = form.coordinates(stacks)
        # The slight ridge keeps nearly collinear series solvable.
        products = information[:, free][:, :, free] * (1 + 1e-13 * np.eye(free.sum()))
        thetas[:, free] += np.linalg.solve(products, slopes)[..., 0]
        return form.fill(thetas), information

    def inverse_information(self, params: Array, information: Array | None) -> Array:
        n = self.form.size
        if information is None:
            information = self._information(self._sums(self.form.fill(params)[None]))[0]
        inverse = np.zeros((len(params), len(params)))
        inverse[:n, :n] = positive_inverse(information)
        inverse[n:, n:] = self._beta_inverse
        return inverse

    def _sums(self, stacks: Array) -> Array:
        """sums[n, b, a, i, j] is the information that links the entries (i, a) and (j, b).

        It is the regressors' cross-spectrum (b, a), weighted by b(z)^-* sigma^-1 b(z)^-1.
        """
        count, m = len(stacks), self.form.m
        blocks = self.form.split(stacks)
        b = np.concatenate([blocks.a0[:, None], blocks.ma], axis=1) @ self.chol
        b = (self.ma_powers @ b.reshape(count, -1, m * m)).reshape(count, -1, m, m)
        spectrum = b @ _adjoint(b) + 1e-12 * self.long_var.sigma
        try:
            weight = np.linalg.inv(spectrum).reshape(count, -1, m * m)
        except np.linalg.LinAlgError:  # huge coefficients, far out on a ridge
            weight = np.linalg.pinv(spectrum, hermitian=True).reshape(count, -1, m * m)
        sums = self.spectra.T @ np.concatenate([weight.real, weight.imag], axis=1)
        return sums.reshape(count, self.width, self.width, m, m)

    def _information(self, sums: Array) -> Array:
        return self._for_theta(sums) + 1e-4 * self.white_information

    def _for_theta(self, sums: Array) -> Array:
        form = self.form
        entries = (
            sums.reshape(len(sums), -1).take(self.gather, axis=1) * self.keep
            + self.chol_information
        )
        if len(form.entries) == form.size:
            return entries * np.outer(form.weights, form.weights)
        weights = np.zeros((len(form.entries), form.size))
        weights[np.arange(len(weights)), form.owners] = form.weights
        return weights.T @ entries @ weights

    @cached_property
    def _beta_inverse(self) -> Array:
        regression, m = self.problem.spec.regression, self.form.m
        x, inputs = np.split(self.problem.x, [regression.k], axis=1)
        paths = np.einsum("ij,tk->kitj", np.eye(m), x).reshape(m * regression.k, len(x), m)
        filtered = (
            poly.filter_rows(self.long_var.ar[:0], -self.long_var.ar, paths) @ self.whitener.T
        )
        # A first row tells of the mean only through the series' whole spread, which is 1 here.
        filtered[:, : len(self.long_var.ar)] = 0
        filtered[:, 0] += paths[:, 0]
        flat = filtered.reshape(len(paths), len(x) * m)
        of_inputs = np.kron(inputs.T @ inputs, self.whitener.T @ self.whitener)
        information = scipy.linalg.block_diag(flat @ flat.T, of_inputs)
        return positive_inverse(information[regression.free][:, regression.free])


def _adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)
