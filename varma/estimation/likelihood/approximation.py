"""What the search needs of a cheap stand-in for the likelihood: starts, and their curvature."""

from functools import cached_property

import numpy as np
import scipy.linalg

from varma._types import Array
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression import long_var
from varma.estimation.regression.least_squares import static_coefficients
from varma.models.linalg import positive_inverse
from varma.models.parametrisation import admissible
from varma.models.polynomials import lower_inverse


class Approximation:
    """Built once per problem, on a long VAR. Stacks are the form's, in standard units."""

    #: The information of theta if its regressors were independent white noise.
    white_information: Array
    #: The numbers that preparing one start takes.
    footprint: int

    def __init__(self, problem: Standardised) -> None:
        self.problem, self.form = problem, problem.form
        # The noise's parameters, which come last, start alike everywhere.
        self.size = problem.spec.of_regression.stop
        form, y = problem.form, problem.rough
        # Otherwise the data are clear of their regressors already.
        has_rest = problem.spec.regression.inputs or form.rank is not None
        self.static = static_coefficients(y, problem.x) if has_rest else None
        self.w = long_var.filled_by_ar1(y if self.static is None else y - problem.x @ self.static.T)
        self.long_var = long_var.long_var(self.w, form.p + form.q)
        self.chol = np.linalg.cholesky(self.long_var.sigma + 1e-13 * np.eye(form.m))
        self.whitener = lower_inverse(self.chol)

    def first(self) -> Array:
        """Parameters from regressions that take the long VAR's residuals for the shocks."""
        raise NotImplementedError

    def given_ma(self, stacks: Array) -> tuple[Array, Array]:
        """Keep a0 and the MA part of each stack, and find the best AR part; and the information."""
        raise NotImplementedError

    def params(self, stacks: Array) -> Array:
        """The problem's parameters nearest to each stack."""
        raise NotImplementedError

    def inverse_information(self, params: Array, information: Array | None) -> Array:
        """That of the normal likelihood."""
        raise NotImplementedError

    def completed(self, params: Array) -> Array:
        """With the noise's parameters, if it lacks them."""
        noise = self.problem.spec.noise
        return (
            params
            if len(params) == self.problem.size
            else np.append(params, noise.unbounded(noise.start))
        )

    def inverse_curvature(self, params: Array, information: Array | None = None) -> Array:
        """The matrix from which BFGS starts at these parameters."""
        spec, n = self.problem.spec, self.form.size
        inverse = self.inverse_information(params[: self.size], information)
        if not spec.is_likelihood_alone:
            information = positive_inverse(inverse)
            information[:n, :n] += self._added_information
            inverse = positive_inverse(information)
        if spec.noise.size:
            inverse = scipy.linalg.block_diag(inverse, 30 / self.w.size * np.eye(spec.noise.size))
        return inverse

    @cached_property
    def _added_information(self) -> Array | float:
        """What the prior and the penalty add to the information on theta."""
        prior, penalty = self.problem.spec.prior, self.problem.spec.penalty
        of_prior = 0.0 if prior is None else prior.quadratic(self.form)[0]
        return of_prior if penalty is None else of_prior + penalty.hessian_at_zero(self.form)

    def blank(self, count: int) -> Array:
        """Stacks whose free coefficients are zero, with the long VAR's sigma."""
        stacks = np.repeat(self.form.offset[None], count, axis=0)
        self.form.split(stacks).chol[:] = self.chol
        return stacks

    @cached_property
    def anchor(self) -> Array:
        """A theta well inside the admissible region."""
        stack = self.form.fill(admissible.anchor(self.form, self.problem.spec.presample.is_exact))
        self.form.split(stack).chol[:] = self.chol
        return self.form.coordinates(stack)
