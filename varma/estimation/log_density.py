"""The log-likelihood or log posterior of an estimate's model, as a function of its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs

from varma._errors import ModelError
from varma._kernels.objective import Objective
from varma._kernels.posterior import Barrier
from varma._types import Array
from varma.estimation.likelihood.standardised import Standardised
from varma.model.likelihood import kernel_map
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification, mean_to_equation


class QuadraticMatrix:
    """The exact second-order expansion of a matrix J(theta) around `at`, with its gradient.

    `function` returns J for each row of thetas. It must be affine, except for products with beta or
    the seasonal AR factor, as in alpha beta'. Finite differences with a step of 1 are then exact.
    """

    def __init__(
        self, function: Callable[[Array], Array], form: Parametrisation, at: Array
    ) -> None:
        self._at, self._constant = at, function(at[None])[0]
        axes = np.eye(len(at))
        self._factors = np.flatnonzero(form.params_in(*{"beta", "sar"} & set(form.layout)))

        def jacobian(point: Array) -> Array:
            values = function(np.vstack([point, point + axes]))
            return (values[1:] - values[0]).reshape(len(at), self._constant.size)

        self._jacobian = jacobian(at)
        products = np.array([jacobian(at + axes[i]) - self._jacobian for i in self._factors])
        self._products = products.reshape(len(self._factors), self._jacobian.size)

    def __call__(self, theta: Array) -> Array:
        """Return J at a vector that begins with theta, and remember the point for `adjoint`."""
        self._step, self._local = theta[: len(self._at)] - self._at, self._jacobian
        if len(self._factors):
            change = self._step[self._factors] @ self._products
            self._local = self._jacobian + change.reshape(self._jacobian.shape)
        return self._constant + (self._step @ self._local).reshape(self._constant.shape)

    def adjoint(self, d_matrix: Array) -> Array:
        """Convert a gradient in J to the gradient in theta, at the point of the last call."""
        flat = d_matrix.ravel()
        gradient = self._local @ flat
        if len(self._factors):
            gradient[self._factors] += self._products @ np.outer(self._step, flat).ravel()
        return gradient


# If the estimate has an MA root on the unit circle, the bound on inverse roots is widened by this
# share, so that rounding cannot exclude the estimate itself. The value is a judgement.
_MA_ROOT_MARGIN = 1e-6


class DensityFunction(Protocol):
    """A log density with its gradient. It is not thread-safe."""

    def __call__(self, params: Array, gradient: Array | None, /) -> float:
        """Return the log density and fill any `gradient`; minus infinity if not admissible."""


class StandardDensity:
    """A `DensityFunction` of the parameters of `problem`, whose data are centred and scaled.

    For identification, MA roots must lie outside the unit circle, and the diagonal of sigma's
    Cholesky factor must keep its signs at `point`. Calls store its absolute value in `diagonal`.
    """

    def __init__(self, problem: Standardised, point: Array) -> None:
        form, self._problem = problem.form, problem
        signs = np.sign(np.diagonal(form.blocks(point).chol))
        cells = np.zeros((form.m, *form.offset.shape))
        cells[range(form.m), -1, range(form.m), range(form.m)] = signs
        # The absolute diagonal is offset + loadings @ point.
        self.offset = np.diagonal(form.offset[-1]) * signs
        self.loadings = np.pad(form.adjoint(cells), [(0, 0), (0, problem.size - form.size)])
        self._barrier = None
        if form.q and problem.spec.penalty is None:  # a penalty is a barrier already
            radius = max(1, form.reduced(point).zero_radius * (1 + _MA_ROOT_MARGIN))
            data = problem.y, problem.x, problem.spec.regression.inputs, form.p, form.q
            barrier = Barrier(*data, np.eye(form.m), 0, radius)
            self._barrier = Objective(barrier, *kernel_map(problem.spec, 0))

    def __call__(self, point: Array, gradient: Array | None) -> float:
        self.diagonal = self.offset + self.loadings.dot(point)
        if not min(self.diagonal.tolist()) > 0:
            return -np.inf
        if self._barrier is not None and self._barrier.compute(point[: self._barrier.size]):
            return -np.inf
        try:
            return self._problem.loglik.value(point, gradient) + self._problem.log_jacobian
        except ModelError:
            return -np.inf


class VarmaDensity:
    """A `DensityFunction` of `fit.params`, evaluated through a `StandardDensity`."""

    def __init__(self, spec: Specification, y: Array, x: Array, params: Array) -> None:
        problem, regression = Standardised(spec, y, x, None, linear=True), spec.regression
        point = problem.units.pack(spec.theta(params), spec.coefs(params))
        self._spec, self._standard = spec, StandardDensity(problem, point)
        # point = origin + factors * params, plus `mixing` @ coefs across different regressors.
        coefs, (scales, mixing) = regression.pack(spec.coefs(params)), problem.units.jacobian
        self._factors = np.concatenate([scales, np.diagonal(mixing), np.ones(spec.noise.size)])
        self._origin = np.zeros(spec.size)
        self._origin[spec.of_regression] = point[spec.of_regression] - mixing @ coefs
        mixing = mixing - np.diag(np.diagonal(mixing))
        self._mixing = mixing if mixing.any() else None
        self._to_equation = None
        if regression.reported:
            # params has intercepts C; the likelihood needs the mean B, from to_equation @ B = C.
            form, count = spec.form, len(coefs)
            terms = regression.fill(np.vstack([np.zeros(count), np.eye(count)]))
            terms[..., 0] += terms[..., regression.k :] @ regression.origin
            terms = terms[..., : regression.reported].swapaxes(1, 2).reshape(count + 1, -1)
            self._fixed_terms, self._terms_map = terms[0], terms[1:] - terms[0]
            theta = params[: form.size]
            self._to_equation = QuadraticMatrix(partial(_equation_maps, spec), form, theta)

    def __call__(self, params: Array, gradient: Array | None) -> float:
        spec, coef_part = self._spec, self._spec.of_regression
        if self._to_equation is not None:
            matrix, terms = self._to_equation(params), params[coef_part].dot(self._terms_map)
            factors, pivots, mean, is_singular = dgesv(matrix, self._fixed_terms + terms)
            if is_singular:
                return -np.inf
            params, mean_part = params.copy(), slice(coef_part.start, coef_part.start + len(mean))
            params[mean_part] = mean
        point = params * self._factors + self._origin
        if self._mixing is not None:
            point[coef_part] += self._mixing.dot(params[coef_part])
        if has_noise := coef_part.stop < spec.size:
            if not spec.noise.admits(noise := params[coef_part.stop :]):
                return -np.inf
            point[coef_part.stop :] = spec.noise.unbounded(noise)
        value = self._standard(point, gradient)
        if gradient is None or value == -np.inf:
            return value

        # Apply the chain rule to the steps above, in reverse.
        mixed = None if self._mixing is None else gradient[coef_part].dot(self._mixing)
        gradient *= self._factors
        if mixed is not None:
            gradient[coef_part] += mixed
        if self._to_equation is not None:
            multipliers = dgetrs(factors, pivots, gradient[mean_part], 1)[0]
            gradient[mean_part] = 0
            gradient[coef_part] += self._terms_map.dot(multipliers)
            gradient[: coef_part.start] -= self._to_equation.adjoint(multipliers[:, None] * mean)
        if has_noise:
            gradient[coef_part.stop :] = gradient[coef_part.stop :].dot(spec.noise.jacobian(noise))
        return value


def _equation_maps(spec: Specification, thetas: Array) -> Array:
    """Return, for each theta, the matrix that maps vec(B) of the mean to vec(C) of intercepts."""
    m, k = spec.form.m, spec.regression.reported
    order = np.arange(m * k).reshape(m, k).T.ravel()
    matrices = mean_to_equation(spec.form.blocks(thetas), spec.regression.shift[:k, :k])
    return matrices[:, order][..., order]
