"""The normal approximation to the posterior of a Bayesian VARMA fitted equation by equation.

An "error" here is the difference between a posterior draw and the estimate. For one equation's
coefficients it is

    P^-1 (D^-1/2 n + X' W^1/2 e),    P = D^-1 + X' W X,

with the prior covariance D, the MA-filtered regressors X, the row weights W, and standard normal
vectors n and e. The n are independent across equations, and the e are correlated as the model's
innovations are.

Three more errors are added:

- that of the MA coefficient, which also moves the other coefficients of its equation;
- those of the intercepts given the lags, which a prior on the means ties to all equations' lags;
- those of sigma and the t distributions' parameters, taken to be independent of the rest.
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
from varma.estimation.bayes.regression import Conjugate, ma_filtered

# The exact variances of sigma's m (m + 1) / 2 parameters take memory of the order m^4. Above this
# many series, a judgement of cost, they are simulated. 1000 draws give a standard error to 2%.
_MAX_SERIES_FOR_EXACT_STDERR, _SIGMA_STDERR_DRAWS = 30, 1000


class _EquationLoadings(NamedTuple):
    """The matrices that turn standard normal numbers into one equation's errors.

    The columns are the regressors, the lags of all series and the MA coefficient, in standardised
    units. `Equations.coefficients` has the presample error, not reported, in the last of them.
    """

    inverse_precision: Array  # (columns, columns): P^-1
    prior_root: Array  # (columns,): the diagonal of D^-1/2
    ma_loading: Array  # (columns,): the errors if the MA coefficient is off by one sd


class EquationsSource:
    """The posterior covariance, standard errors and draws of an estimated `Equations`.

    It is a `CovarianceSource` and a `ParameterSampler` for the first `size` of the fit's `params`.
    """

    def __init__(self, system: Equations, size: int) -> None:
        self.system, self.spec, self.size = system, system.spec, size
        self.regression, self._root_weights = self.spec.regression, system.information_weights**0.5
        m, coordinates = system.error_posterior.points.shape
        self._noise_shape = m, m + coordinates  # of one draw's input to `_noise_errors`

    def _weighted_regressors(self, i: int) -> Array:
        """Return X' W^1/2 for equation i, of shape (columns, T - p)."""
        return ma_filtered(self.system.design.regressors, self.system.ma[i]) * self._root_weights[i]

    def _loadings(self, i: int) -> _EquationLoadings:
        """Compute P^-1, D^-1/2 and the effect of the MA coefficient's error, for equation i."""
        system, x = self.system, self._weighted_regressors(i)
        prior_sd, products = system.prior_sd(i, *system.rms_tightness[i]), np.eye(len(x) + 1)
        products[:-1, :-1] = x @ x.T
        root = Conjugate(products, prior_sd, 0).root
        inverse_precision, prior_root = root.T @ root, 1 / np.where(prior_sd > 0, prior_sd, np.inf)
        shocks = np.nan_to_num(system.errors[i] - system.design.shifts[i])
        ma_regressor = ma_filtered(np.append(0, shocks[:-1])[None], system.ma[i])[0]
        ma_loading = -inverse_precision @ (x @ (ma_regressor * self._root_weights[i]))
        ma_loading[-1], inverse_precision[-1] = 1, 0
        if self.regression.constant:  # intercept_cov has its variance given the other coefficients
            inverse_precision[0, 0] -= 1 / (products[0, 0] + prior_root[0] ** 2)
        return _EquationLoadings(inverse_precision, prior_root, ma_loading * system.ma_sd[i])

    @cached_property
    def _all_loadings(self) -> list[_EquationLoadings]:
        return [self._loadings(i) for i in range(self.spec.form.m)]

    def _with_steady_states(self, coefficients: Array) -> Array:
        """Adjust the intercepts in errors (n, m, columns), in place, to keep the user's means."""
        system = self.system
        coefficients[..., 0] -= coefficients @ system.steady_regressors @ system.intercept_gain.T
        return coefficients

    def _coefficient_errors(self, coefficients: Array) -> Array:
        """Convert standardised errors (n, m, columns) of the equations to errors (n, size)."""
        form, regression = self.spec.form, self.regression
        stacks = np.zeros((len(coefficients), *form.offset.shape))
        blocks = form.split(stacks)
        blocks.ar[:], terms = self.system.in_data_units(coefficients)
        blocks.ma[:] = (coefficients[..., -1:] * np.eye(form.m))[:, None]
        if regression.constant:
            terms[..., 0] -= terms[..., regression.k :] @ regression.origin
        noise_errors = np.zeros((len(stacks), self.spec.noise.size))
        errors = np.hstack([form.adjoint(stacks), regression.pack(terms), noise_errors])
        return errors[:, : self.size]

    @cached_property
    def _distribution_roots(self) -> Array:
        """Roots (m, c, c) of the posterior covariance of each error distribution's c coordinates.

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

        nu is the t distributions' degrees of freedom, and a and b drive the `volatility` recursion.
        `normal` has the shape (n, m, m + coordinates). Its first m columns give the asymptotic
        error of a Wishart matrix, and so of the correlations. That matrix's diagonal also drives
        each series' average variance, and the last columns drive its other coordinates.
        """
        system, form, m = self.system, self.spec.form, self.spec.form.m
        correlation, points = system.correlation, system.error_posterior.points
        root, observed = square_root(correlation), system.observed * 1.0
        wishart = root @ symmetric(normal[..., :m]) @ root * 2**0.5
        diagonal = np.einsum("nii->ni", wishart)
        cov_errors = wishart - correlation * (diagonal[:, :, None] + diagonal[:, None]) / 2
        cov_errors /= np.sqrt(np.maximum(observed @ observed.T, 1))
        normals = np.concatenate([diagonal[..., None] / 2**0.5, normal[..., m + 1 :]], axis=2)
        errors = np.einsum("ijk,nik->nij", self._distribution_roots, normals)
        cov_errors += correlation * (errors[:, :, None, 0] + errors[:, None, :, 0])

        # To first order, L L' + E has the Cholesky factor L + L tril(L^-1 E L^-T), with the
        # diagonal of that triangle halved.
        chol = np.linalg.cholesky(correlation)
        whitener, stacks = np.linalg.inv(chol), np.zeros((len(normal), *form.offset.shape))
        lower = whitener @ cov_errors @ whitener.T * (np.tri(m) - np.eye(m) / 2)
        form.split(stacks).chol[:] = (system.scale * np.exp(points[:, 0]))[:, None] * chol @ lower
        param_errors = np.zeros((len(normal), self.spec.size))
        param_errors[:, : form.size] = form.adjoint(stacks)
        if count := len(self.spec.noise.parameters):
            high, low = (volatility.scales_at(points + step * errors) for step in (1e-5, -1e-5))
            changes = (high - low)[[3, 1, 2][:count]].swapaxes(0, 1) / 2e-5  # of (nu, a, b)
            param_errors[:, self.spec.of_regression.stop :] = changes.reshape(len(normal), -1)
        return param_errors[:, : self.size]

    def _noise_loadings(self) -> Array:
        """Return a matrix F such that F' F is the covariance of `_noise_errors`."""
        shape = self._noise_shape
        return self._noise_errors(np.eye(math.prod(shape)).reshape(-1, *shape))

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` differences between the parameters and their estimate: (count, size)."""
        system, (m, rows) = self.system, self.system.observed.shape
        e = np.tensordot(square_root(system.correlation), rng.standard_normal((m, count, rows)), 1)
        errors = np.empty((count, *system.coefficients.shape))
        for i, (inverse_precision, prior_root, ma_loading) in enumerate(self._all_loadings):
            normal = rng.standard_normal((count, len(ma_loading) + 1))
            scores = e[i] @ self._weighted_regressors(i).T + normal[:, 1:] * prior_root
            errors[:, i] = scores @ inverse_precision.T + normal[:, :1] * ma_loading
        errors = self._with_steady_states(errors)
        errors[..., 0] += rng.standard_normal((count, m)) @ square_root(system.intercept_cov).T
        noise_errors = self._noise_errors(rng.standard_normal((count, *self._noise_shape)))
        return self._coefficient_errors(errors) + noise_errors

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the posterior covariance (size, size). `kind` and `lags` have no effect."""
        system, remedy = self.system, "Use stderr, or bands='posterior'."
        affordable("The covariance of all parameters", 8 * self.spec.size**2, remedy)
        m, columns = system.coefficients.shape
        on_e, independent_covs = [], []  # the loadings on e; the covariances from n and the MA
        for i, (inverse_precision, prior_root, ma_loading) in enumerate(self._all_loadings):
            on_e.append(inverse_precision @ self._weighted_regressors(i))
            on_n = inverse_precision * prior_root
            independent_covs.append(on_n @ on_n.T + np.outer(ma_loading, ma_loading))
        loadings = np.vstack(on_e)
        cov = loadings @ loadings.T * np.kron(system.correlation, np.ones((columns, columns)))
        cov += scipy.linalg.block_diag(*independent_covs)
        if system.intercept_gain.any():
            for _ in range(2):
                cov = self._with_steady_states(cov.reshape(-1, m, columns)).reshape(cov.shape).T
        cov[::columns, ::columns] += system.intercept_cov
        for _ in range(2):  # convert to the reported parameters: first the rows, then the columns
            cov = self._coefficient_errors(cov.reshape(-1, m, columns)).T
        noise_loadings = self._noise_loadings()
        return symmetric(cov) + noise_loadings.T @ noise_loadings

    @cached_property
    def stderr(self) -> Array:
        """The posterior standard deviations, computed without the whole covariance matrix."""
        form, regression, system = self.spec.form, self.regression, self.system
        m, p, k = form.m, form.p, system.k
        stack, terms = np.zeros(form.offset.shape), np.zeros((m, k))  # of variances
        blocks = form.split(stack)
        # The intercept in the data's units is this linear combination of standardised coefficients.
        origin = np.append(np.zeros(regression.k), regression.origin)
        x_weights = (np.eye(1, k)[0] - system.x_centre - origin) / system.x_scale
        constant = np.concatenate([x_weights, -np.tile(system.centre / system.scale, p), [0]])
        loadings = []
        for i, scale in enumerate(system.scale):
            inverse_precision, prior_root, ma_loading = self._loadings(i)
            on_e = inverse_precision @ self._weighted_regressors(i)
            factor = np.column_stack([on_e, inverse_precision * prior_root, ma_loading])
            variances = np.einsum("ij,ij->i", factor, factor)
            blocks.ar[:, i] = variances[k:-1].reshape(p, m) * (scale / system.scale) ** 2
            blocks.ma[:, i, i] = variances[-1]
            terms[i] = variances[:k] * (scale / system.x_scale) ** 2
            loadings.append([constant @ factor, system.steady_regressors @ factor])
        if regression.constant:
            terms[:, 0] = self._intercept_variances(*np.swapaxes(loadings, 0, 1)) * system.scale**2
        parts = form.adjoint(stack), regression.pack(terms), np.zeros(self.spec.noise.size)
        return np.sqrt(np.concatenate(parts)[: self.size] + self._noise_variances())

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

        gain = system.intercept_gain
        from_steady_states = (gain @ cov(steady, steady) - 2 * cov(constants, steady)) @ gain.T
        total = cov(constants, constants) + from_steady_states + system.intercept_cov
        return np.maximum(total.diagonal(), 0)

    def _noise_variances(self) -> Array:
        """Return the variances (size,) of `_noise_errors`: exact, or simulated for many series."""
        if self.spec.form.m <= _MAX_SERIES_FOR_EXACT_STDERR:
            return (self._noise_loadings() ** 2).sum(axis=0)
        rng, shape = np.random.default_rng(0), (50, *self._noise_shape)  # in batches of 50 draws
        batches = (rng.standard_normal(shape) for _ in range(_SIGMA_STDERR_DRAWS // 50))
        squares = [(self._noise_errors(batch) ** 2).sum(axis=0) for batch in batches]
        return np.sum(squares, axis=0) / _SIGMA_STDERR_DRAWS
