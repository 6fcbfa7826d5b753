"""The base of the approximate likelihoods that supply starting values and Hessians to BFGS."""

from functools import cached_property

import numpy as np
import scipy.linalg

from varma._linalg import positive_inverse
from varma._polynomials import lower_inverse
from varma._types import Array
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression import long_var
from varma.estimation.regression.least_squares import static_coefficients
from varma.model import parametrisation


class Approximation:
    """A least-squares approximation to a problem's likelihood, based on a long VAR.

    All is in standard units. A stack is an array of the form's matrices, such as (a0, ar, ma,
    chol).
    """

    white_information: Array  # that of theta if its regressors were independent white noise
    floats_per_start: int  # the memory that `fit_ar` takes

    def __init__(self, problem: Standardised) -> None:
        self.problem, self.form = problem, problem.form
        self.size = problem.spec.of_regression.stop  # without the error distribution's parameters
        form, y = problem.form, problem.rough
        # In other models, standardising has already removed the regressors' effect.
        needs_regression = problem.spec.regression.inputs or form.rank is not None
        self.static = static_coefficients(y, problem.x) if needs_regression else None
        self.w = long_var.filled_by_ar1(y if self.static is None else y - problem.x @ self.static.T)
        self.long_var = long_var.long_var(self.w, form.p + form.q)
        self.chol = np.linalg.cholesky(self.long_var.sigma + 1e-13 * np.eye(form.m))
        self.whitener = lower_inverse(self.chol)

    def first_start(self) -> Array:
        """Return parameters from regressions that use the long VAR's residuals as the shocks."""
        raise NotImplementedError

    def fit_ar(self, stacks: Array) -> tuple[Array, Array]:
        """Return the stacks with the best AR parts for their a0 and ma, and their information."""
        raise NotImplementedError

    def params(self, stacks: Array) -> Array:
        """Return the parameters nearest to each stack, (count, size)."""
        raise NotImplementedError

    def inverse_information(self, params: Array, information: Array | None) -> Array:
        """Return the inverse Gaussian information at params, reusing any that `fit_ar` gave."""
        raise NotImplementedError

    def with_distribution(self, params: Array) -> Array:
        """Append starting values of the error distribution's parameters, if params lacks them."""
        noise = self.problem.spec.noise
        is_complete = len(params) == self.problem.size
        return params if is_complete else np.append(params, noise.unbounded(noise.start))

    def inverse_curvature(self, params: Array, information: Array | None = None) -> Array:
        """Return the inverse Hessian with which BFGS starts at params."""
        spec, n = self.problem.spec, self.form.size
        inverse = self.inverse_information(params[: self.size], information)
        if not spec.is_likelihood_alone:
            information = positive_inverse(inverse)
            information[:n, :n] += self._added_information
            inverse = positive_inverse(information)
        if spec.noise.size:  # a guess at their variances, which BFGS corrects
            inverse = scipy.linalg.block_diag(inverse, 30 / self.w.size * np.eye(spec.noise.size))
        return inverse

    @cached_property
    def _added_information(self) -> Array | float:
        """What the prior and the penalty add to the information on theta."""
        prior, penalty = self.problem.spec.prior, self.problem.spec.penalty
        of_prior = 0.0 if prior is None else prior.quadratic(self.form)[0]
        return of_prior if penalty is None else of_prior + penalty.hessian_at_zero(self.form)

    def base_stacks(self, count: int) -> Array:
        """Return `count` stacks whose free coefficients are zero, with the long VAR's sigma."""
        stacks = np.repeat(self.form.offset[None], count, axis=0)
        self.form.split(stacks).chol[:] = self.chol
        return stacks

    @cached_property
    def anchor(self) -> Array:
        """A theta well inside the admissible region."""
        stack = self.form.fill(
            parametrisation.anchor(self.form, self.problem.spec.presample.is_exact)
        )
        self.form.split(stack).chol[:] = self.chol
        return self.form.coordinates(stack)
