"""A stand-in for the likelihood that is cheap to solve: starting values and their curvature.

The pilot autoregression gives the data a spectral factor K(z). With the MA polynomial b(z) held
fixed, the residuals b(z)^-1 a(z) K(z) are linear in the AR part, so least squares over a grid of
frequencies finds the AR part that suits any MA part. The same sums are the Gauss-Newton
information matrix there, from which BFGS starts.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from varma._errors import VarmaError
from varma._types import Array, ComplexArray
from varma.estimation import hrk, pilot
from varma.estimation.problem import Problem
from varma.estimation.regression import lagged, static_coefficients
from varma.estimation.sensitivity import chol_information
from varma.models import polynomials as poly
from varma.models.restrictions import coordinates
from varma.models.template import Template

# Frequencies in (0, pi), dense near zero, where macroeconomic spectra have their sharp peaks.
_NODES = (np.arange(48) + 0.5) / 48
_Z = np.exp(-1j * np.pi * (0.8 * _NODES**2 + 0.2 * _NODES))
_WEIGHTS = (1.6 * _NODES + 0.2) / len(_NODES)


class Surrogate:
    """Built once per problem. Stacks are (a0, ar, ma, chol) in the problem's standard units."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.form = problem, problem.form
        form, m = problem.form, problem.m
        self.static = static_coefficients(problem.y, problem.x) if problem.inputs else None
        w = problem.y if self.static is None else problem.y - problem.x @ self.static.T
        self.w = pilot.bridged(w)
        self.pilot = pilot.long_autoregression(self.w, form.p + form.q)
        self.chol = np.linalg.cholesky(self.pilot.sigma + 1e-13 * np.eye(m))
        self.whitener = np.linalg.inv(self.chol)

        # The spectral factors of the regressors (e - w, lags of w, lags of e, w): one block for
        # each block of a stack. The last stands for the left-hand side.
        powers = (_Z ** np.arange(1, max(form.p, form.q) + 1)[:, None])[:, :, None, None]
        factor = np.linalg.solve(poly.evaluate(self.pilot.ar, _Z * 0.999), self.chol[None])
        blocks = [
            self.chol - factor,
            *powers[: form.p] * factor,
            *powers[: form.q] * self.chol,
            factor,
        ]
        regressors = np.concatenate(blocks, axis=1)
        self.width = regressors.shape[1]
        products = len(w) * _WEIGHTS[:, None, None] * regressors @ _adjoint(regressors)
        if form.q == 0 and not form.moves(slice(0, 1)).any():
            # An autoregression's sums need no grid, which would blur the peaks of trending series.
            lags = np.hstack([0 * self.w, lagged(self.w, form.p), self.w])[form.p :]
            products = _WEIGHTS[:, None, None] * (lags.T @ lags)
        spectra = products.reshape(len(_Z), -1)
        self.spectra = np.vstack([spectra.real, -spectra.imag])
        # A little inside the circle, so that a unit zero gets no infinite weight.
        self.ma_powers = (0.99 * _Z[:, None]) ** np.arange(form.q + 1)

        block, row, column = np.unravel_index(form.entries, form.offset.shape)
        in_chol = block == len(form.offset) - 1
        at = block * m + column
        self.gather = ((at * self.width + at[:, None]) * m + row[:, None]) * m + row
        self.keep = ~(in_chol | in_chol[:, None])
        self.is_ar = form.moves(slice(1, form.p + 1)) & ~form.moves(slice(form.p + 1, None))
        precision = self.whitener.T @ self.whitener
        self.chol_information = (
            len(w) * chol_information(self.chol, row, column) * np.outer(in_chol, in_chol)
        )
        white = np.multiply.outer(
            np.kron(np.eye(len(blocks)), len(w) * self.pilot.sigma), precision
        )
        # The information of theta if its regressors were independent white noise.
        self.white_information = self._for_theta(white[None])[0]

    def hrk(self) -> Array:
        """One round of the HRK regressions, with the pilot's residuals for the noise."""
        problem, form = self.problem, self.form
        template = Template._make(form, "")
        template = hrk.within_reach(template, range(problem.m))[0]
        steps = hrk.Regressions(template, self.w, False, problem.loglik.given)
        e = self.pilot.residuals if hrk.needs_noise(template) else self.w
        try:
            valid = steps.valid_rows(e)
            found = steps.admit(*steps.regress(e, valid)[:2], valid, None)[0]
        except VarmaError:  # too few rows, or fixed values that no inverse filter survives
            return self.params(self.given_ma(self.blank(1))[0])[0]
        return self.params(template._form.fill(found.theta)[None])[0]

    def blank(self, count: int) -> Array:
        """Stacks whose free coefficients are zero, with the pilot's sigma."""
        stacks = np.repeat(self.form.offset[None], count, axis=0)
        stacks[:, -1] = self.chol
        return stacks

    def params(self, stacks: Array) -> Array:
        """The problem's parameters nearest to each stack."""
        problem, form = self.problem, self.form
        params = np.zeros((len(stacks), problem.size))
        params[:, : form.size] = coordinates(form, stacks)
        if self.static is not None:
            for point, stack in zip(params, stacks, strict=True):
                # The inputs start with the long-run effect of the static regression.
                beta = self.static.copy()
                beta[:, problem.k :] = form.level(stack) @ beta[:, problem.k :]
                point[form.size :] = problem.flatten(beta)
        return params

    def given_ma(self, stacks: Array) -> tuple[Array, Array]:
        """Keep a0 and the MA part of stacks of the template, and find the best AR part for each.

        Returns the new stacks and the information matrices of theta there.
        """
        form, m, free = self.form, self.problem.m, self.is_ar
        sums = self._sums(stacks)
        information = self._information(sums)
        if not free.any():
            return stacks, information
        sides = np.zeros(stacks.shape)
        sides[:, 1 : form.p + 1] = -stacks[:, 1 : form.p + 1]
        sides[:, -1] = stacks[:, 0]
        columns = sides.transpose(0, 1, 3, 2).reshape(len(stacks), self.width, m)
        slopes = (
            np.einsum("nbaij,nbj->nai", sums, columns).reshape(stacks.shape).transpose(0, 1, 3, 2)
        )
        slopes = form.pull_back(slopes)[:, free, None]
        thetas = coordinates(form, stacks)
        # The slight ridge keeps nearly collinear series solvable.
        products = information[:, free][:, :, free] * (1 + 1e-13 * np.eye(free.sum()))
        thetas[:, free] += np.linalg.solve(products, slopes)[..., 0]
        return form.fill(thetas), information

    def inverse_curvature(self, params: Array, information: Array | None = None) -> Array:
        """The matrix from which BFGS starts at these parameters."""
        n = self.form.size
        if information is None:
            information = self._information(self._sums(self.form.fill(params)[None]))[0]
        inverse = np.zeros((len(params), len(params)))
        inverse[:n, :n] = _inverse(information)
        inverse[n:, n:] = self._beta_inverse
        return inverse

    def _sums(self, stacks: Array) -> Array:
        """sums[n, b, a, i, j] is the information that links the entries (i, a) and (j, b).

        It is the regressors' cross-spectrum (b, a), weighted by b(z)^-* sigma^-1 b(z)^-1.
        """
        count, m = len(stacks), self.problem.m
        b = np.concatenate([stacks[:, :1], stacks[:, self.form.p + 1 : -1]], axis=1) @ self.chol
        b = (self.ma_powers @ b.reshape(count, -1, m * m)).reshape(count, -1, m, m)
        spectrum = b @ _adjoint(b) + 1e-12 * self.pilot.sigma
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
        problem, m = self.problem, self.problem.m
        x, inputs = problem.x[:, : problem.k], problem.x[:, problem.k :]
        paths = np.einsum("ij,tk->iktj", np.eye(m), x).reshape(m * problem.k, len(x), m)
        filtered = poly.filter_rows(self.pilot.ar[:0], -self.pilot.ar, paths) @ self.whitener.T
        # A first row tells of the mean only through the series' whole spread, which is 1 here.
        filtered[:, : len(self.pilot.ar)] = 0
        filtered[:, 0] += paths[:, 0]
        flat = filtered.reshape(len(paths), len(x) * m)
        information = np.zeros((m * problem.x.shape[1],) * 2)
        information[: len(flat), : len(flat)] = flat @ flat.T
        if problem.inputs:
            precision = self.whitener.T @ self.whitener
            information[len(flat) :, len(flat) :] = np.kron(precision, inputs.T @ inputs)
        return _inverse(information)


def _adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def _inverse(information: Array) -> Array:
    """Positive definite whatever rounding has done to the matrix."""
    if not information.size:
        return information
    for share in (0, 1e-8, 1e-4, 1.0):
        ridge = share and share * np.diag(abs(np.diagonal(information)))
        factor, failed = scipy.linalg.lapack.dpotrf(information + ridge, lower=True)
        if not failed:
            root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
            return root.T @ root
    return np.eye(len(information))
