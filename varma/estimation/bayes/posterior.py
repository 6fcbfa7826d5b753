"""The normal approximation to the posterior of a Bayesian VARMA fitted equation by equation.

An "error" here is the difference between a posterior draw and the estimate. For one equation's
coefficients it is

    P^-1 (D^-1/2 n + X' W^1/2 e),    P = D^-1 + X' W X,

with the prior covariance D, the MA-filtered regressors X, the row weights W, and standard normal
vectors n and e. The n are independent across equations, and the e are correlated as the model's
innovations are.

Three things are added. The MA coefficient has an error, with which the other coefficients move.
Given the lags, the intercepts have a joint posterior, which steady states tie to the lags of all
equations. And the parameters of the innovations' distribution have errors, which are taken to be
independent of the rest.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._checks import affordable
from varma._linalg import square_root, symmetric
from varma._types import Array
from varma.estimation.bayes import volatility
from varma.estimation.bayes.equations import Equations
from varma.estimation.bayes.regression import Conjugate, without_ma

# The exact variances of sigma's m (m + 1) / 2 parameters take memory of the order m^4. Above this
# many series, a judgement of cost, they are simulated. 1000 draws give a standard error to 2%.
_MAX_SERIES_FOR_EXACT_STDERR, _SIGMA_STDERR_DRAWS = 30, 1000


class _EquationLoadings(NamedTuple):
    """The matrices that turn standard normal numbers into one equation's errors.

    The columns are those of `Equations.coefficients`, in standardised units, but the last one
    stands for the MA coefficient. The presample error that it replaces is not reported.
    """

    inverse_precision: Array  # (columns, columns): P^-1
    prior_root: Array  # (columns,): the diagonal of D^-1/2
    ma_loading: (
        Array  # (columns,): the errors when the MA coefficient is off by one standard deviation
    )


class EquationsSource:
    """The posterior covariance, standard errors and draws of an estimated `Equations`.

    Results are for the first `size` entries of the fit's `params`. The class implements the
    protocols `sandwich.Source` and `errors.Sampler`.
    """

    def __init__(self, system: Equations, size: int) -> None:
        self.system, self.spec, self.size = system, system.spec, size
        self.regression = self.spec.regression

    def _weighted_regressors(self, i: int) -> Array:
        """Return X' W^1/2 for equation i, of shape (columns, T - p)."""
        system = self.system
        return without_ma(system.design.regressors, system.ma[i]) * np.sqrt(
            system.information_weights[i]
        )

    def _loadings(self, i: int) -> _EquationLoadings:
        """Compute the loadings of equation i's errors."""
        system, x = self.system, self._weighted_regressors(i)
        prior_sd, products = system.prior_sd(i, *system.rms_tightness[i]), np.eye(len(x) + 1)
        products[:-1, :-1] = x @ x.T
        root = Conjugate(products, prior_sd, 0).root
        inverse_precision, prior_root = root.T @ root, 1 / np.where(prior_sd > 0, prior_sd, np.inf)
        shocks = np.nan_to_num(system.errors[i] - system.design.shifts[i])
        ma_regressor = without_ma(np.append(0, shocks[:-1])[None], system.ma[i])[0]
        ma_loading = -inverse_precision @ (
            x @ (ma_regressor * np.sqrt(system.information_weights[i]))
        )
        ma_loading[-1], inverse_precision[-1] = 1, 0
        if self.regression.constant:  # intercept_cov has its variance given the other coefficients
            inverse_precision[0, 0] -= 1 / (products[0, 0] + prior_root[0] ** 2)
        return _EquationLoadings(inverse_precision, prior_root, ma_loading * system.ma_sd[i])

    @cached_property
    def _all_loadings(self) -> list[_EquationLoadings]:
        return [self._loadings(i) for i in range(self.spec.form.m)]

    def _with_steady_states(self, coefficients: Array) -> Array:
        """Add to errors (n, m, columns), in place, the intercepts' response to steady states."""
        coefficients[..., 0] -= (
            coefficients @ self.system.steady_regressors @ self.system.intercept_gain.T
        )
        return coefficients

    def _coefficient_errors(self, coefficients: Array) -> Array:
        """Convert standardised errors (n, m, columns) of the equations to errors (n, size)."""
        form, regression = self.spec.form, self.regression
        stacks = np.zeros((len(coefficients), *form.offset.shape))
        blocks = form.split(stacks)
        blocks.ar[:], terms = self.system.in_data_units(coefficients)
        blocks.ma[:] = (coefficients[..., -1:] * np.eye(form.m))[:, None]
        terms[..., : regression.constant] -= (terms[..., regression.k :] @ regression.origin)[
            ..., None
        ]
        noise_errors = np.zeros((len(stacks), self.spec.noise.size))
        return np.hstack([form.pull_back(stacks), regression.pack(terms), noise_errors])[
            :, : self.size
        ]

    @cached_property
    def _distribution_roots(self) -> Array:
        """Square roots (m, coordinates, coordinates) of the covariances in `error_posterior`.

        Each is rotated so that, to first order, only its first column changes the series' average
        variance over the sample. That column can then be correlated across the series.
        """
        system, posterior = self.system, self.system.error_posterior

        def log_mean_variance(points: Array) -> Array:
            scales = volatility.scales_at(points)
            h = volatility.squared_scales(system.adjusted_errors, scales)
            return np.log(h.mean(axis=1, where=system.observed) / (1 - 2 / scales[3]))

        roots = np.linalg.cholesky(posterior.cov)
        gradient = [
            log_mean_variance(posterior.points + 1e-5 * axis) - log_mean_variance(posterior.points)
            for axis in roots.transpose(2, 0, 1)
        ]
        rotation, triangle = np.linalg.qr(np.transpose(gradient)[..., None], mode="complete")
        return roots @ rotation * np.sign(triangle[:, :1])

    def _noise_errors(self, normal: Array) -> Array:
        """Return errors (n, size) in sigma, nu, a and b, from standard normal numbers.

        `normal` has the shape (n, m, m + coordinates). Its first m columns give the asymptotic
        error of a Wishart matrix, and so the errors of the correlations. That matrix's diagonal
        also drives each series' average variance, and the last columns drive the other coordinates
        of its distribution.
        """
        system, form, m = self.system, self.spec.form, self.spec.form.m
        correlation, points, observed = (
            system.correlation,
            system.error_posterior.points,
            system.observed * 1.0,
        )
        root = square_root(correlation)
        wishart = root @ symmetric(normal[..., :m]) @ root * 2**0.5
        variance_errors = np.einsum("nii->ni", wishart)
        cov_errors = (
            wishart - correlation * (variance_errors[:, :, None] + variance_errors[:, None]) / 2
        )
        cov_errors /= np.sqrt(np.maximum(observed @ observed.T, 1))
        normals = np.concatenate(
            [variance_errors[..., None] / 2**0.5, normal[..., m + 1 :]], axis=2
        )
        errors = np.einsum("ijk,nik->nij", self._distribution_roots, normals)
        cov_errors += correlation * (errors[:, :, None, 0] + errors[:, None, :, 0])

        # To first order, L L' + E has the Cholesky factor L + L tril(L^-1 E L^-T), with the
        # diagonal of that triangle halved.
        chol = np.linalg.cholesky(correlation)
        whitener, stacks = np.linalg.inv(chol), np.zeros((len(normal), *form.offset.shape))
        lower = whitener @ cov_errors @ whitener.T * (np.tri(m) - np.eye(m) / 2)
        form.split(stacks).chol[:] = (system.scale * np.exp(points[:, 0]))[:, None] * chol @ lower
        param_errors = np.zeros((len(normal), self.spec.size))
        param_errors[:, : form.size] = form.pull_back(stacks)
        if count := len(self.spec.noise.parameters):
            high, low = (
                volatility.scales_at(points + step * errors)[[3, 1, 2]] for step in (1e-5, -1e-5)
            )
            changes = (high - low)[:count].swapaxes(0, 1) / 2e-5
            param_errors[:, self.spec.of_regression.stop :] = changes.reshape(len(normal), -1)
        return param_errors[:, : self.size]

    @property
    def _noise_input_shape(self) -> tuple[int, int]:
        """The shape of the normal numbers that `_noise_errors` takes for one draw."""
        m, coordinates = self.system.error_posterior.points.shape
        return m, m + coordinates

    def _noise_loadings(self) -> Array:
        """Return a matrix F such that F' F is the covariance of `_noise_errors`."""
        return self._noise_errors(
            np.eye(math.prod(self._noise_input_shape)).reshape(-1, *self._noise_input_shape)
        )

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` differences between the parameters and their estimate: (count, size)."""
        system, (m, rows) = self.system, self.system.observed.shape
        e = np.tensordot(square_root(system.correlation), rng.standard_normal((m, count, rows)), 1)
        errors = np.empty((count, *system.coefficients.shape))
        for i, equation in enumerate(self._all_loadings):
            normal = rng.standard_normal((count, len(equation.ma_loading) + 1))
            scores = e[i] @ self._weighted_regressors(i).T + normal[:, 1:] * equation.prior_root
            errors[:, i] = (
                scores @ equation.inverse_precision.T + normal[:, :1] * equation.ma_loading
            )
        errors = self._with_steady_states(errors)
        errors[..., 0] += rng.standard_normal((count, m)) @ square_root(system.intercept_cov).T
        return self._coefficient_errors(errors) + self._noise_errors(
            rng.standard_normal((count, *self._noise_input_shape))
        )

    @staticmethod
    def _independent_covariance(equation: _EquationLoadings) -> Array:
        """Return the covariance that an equation's prior and MA coefficient contribute."""
        prior_loadings = equation.inverse_precision * equation.prior_root
        return prior_loadings @ prior_loadings.T + np.outer(
            equation.ma_loading, equation.ma_loading
        )

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the posterior covariance (size, size). `kind` and `lags` have no effect."""
        system, n = self.system, self.spec.size
        affordable(
            "The covariance of all parameters", 8 * n * n, "Use stderr, or bands='posterior'."
        )
        m, columns = system.coefficients.shape
        data_loadings = np.vstack(
            [
                equation.inverse_precision @ self._weighted_regressors(i)
                for i, equation in enumerate(self._all_loadings)
            ]
        )
        cov = (
            data_loadings
            @ data_loadings.T
            * np.kron(system.correlation, np.ones((columns, columns)))
        )
        cov += scipy.linalg.block_diag(*map(self._independent_covariance, self._all_loadings))
        if system.intercept_gain.any():
            for _ in range(2):
                cov = self._with_steady_states(cov.reshape(-1, m, columns)).reshape(cov.shape).T
        cov[::columns, ::columns] += system.intercept_cov
        for _ in range(2):  # J cov J', one side at a time
            cov = self._coefficient_errors(cov.reshape(-1, m, columns)).T
        noise_loadings = self._noise_loadings()
        return symmetric(cov) + noise_loadings.T @ noise_loadings

    @cached_property
    def stderr(self) -> Array:
        """The posterior standard deviations, computed without the whole covariance matrix."""
        form, regression, system = self.spec.form, self.regression, self.system
        m, p, k = form.m, form.p, system.k
        variances, terms = np.zeros(form.offset.shape), np.zeros((m, k))
        blocks = form.split(variances)
        # The intercept in the data's units is this linear combination of standardised coefficients.
        origin = np.append(np.zeros(regression.k), regression.origin)
        x_weights = (np.eye(1, k)[0] - system.x_centre - origin) / system.x_scale
        constant = np.concatenate([x_weights, -np.tile(system.centre / system.scale, p), [0]])
        loadings = []
        for i, scale in enumerate(system.scale):
            equation = self._loadings(i)
            factor = np.column_stack(
                [
                    equation.inverse_precision @ self._weighted_regressors(i),
                    equation.inverse_precision * equation.prior_root,
                    equation.ma_loading,
                ]
            )
            coefficient_variances = np.einsum("ij,ij->i", factor, factor)
            blocks.ar[:, i] = (
                coefficient_variances[k:-1].reshape(p, m) * (scale / system.scale) ** 2
            )
            blocks.ma[:, i, i] = coefficient_variances[-1]
            terms[i] = coefficient_variances[:k] * (scale / system.x_scale) ** 2
            loadings.append([constant @ factor, system.steady_regressors @ factor])
        if regression.constant:
            terms[:, 0] = self._intercept_variances(*np.swapaxes(loadings, 0, 1)) * system.scale**2
        param_variances = np.concatenate(
            [form.pull_back(variances), regression.pack(terms), np.zeros(self.spec.noise.size)]
        )
        return np.sqrt(param_variances[: self.size] + self._noise_variances())

    def _intercept_variances(self, constants: Array, steady: Array) -> Array:
        """Return the posterior variances (m,) of the intercepts, for standardised series.

        Their errors are constants - intercept_gain @ steady, plus an independent error with the
        covariance `intercept_cov`. Both arguments have a row of loadings for each equation: first
        on its e, which are correlated across equations, then on its independent normal numbers.
        """
        system, rows = self.system, self.system.observed.shape[1]

        def cov(a: Array, b: Array) -> Array:
            from_data = a[:, :rows] @ b[:, :rows].T * system.correlation
            return from_data + np.diag((a[:, rows:] * b[:, rows:]).sum(axis=1))

        from_steady_states = (
            system.intercept_gain @ cov(steady, steady) - 2 * cov(constants, steady)
        ) @ system.intercept_gain.T
        return np.maximum(
            (cov(constants, constants) + from_steady_states + system.intercept_cov).diagonal(), 0
        )

    def _noise_variances(self) -> Array:
        """Return the variances (size,) of `_noise_errors`: exact, or simulated for many series."""
        if self.spec.form.m <= _MAX_SERIES_FOR_EXACT_STDERR:
            return (self._noise_loadings() ** 2).sum(axis=0)
        rng = np.random.default_rng(0)
        batches = (
            rng.standard_normal((50, *self._noise_input_shape))
            for _ in range(_SIGMA_STDERR_DRAWS // 50)
        )
        return (
            np.sum([(self._noise_errors(batch) ** 2).sum(axis=0) for batch in batches], axis=0)
            / _SIGMA_STDERR_DRAWS
        )
