"""Bring starting values into the region where the likelihood's fast kernel works."""

import copy
from functools import cached_property

import numpy as np

from varma._kernels.status import Status
from varma._types import Array
from varma.estimation.estimate import Maximum
from varma.estimation.likelihood.spectral import SpectralApproximation
from varma.estimation.likelihood.standardised import Standardised
from varma.models import polynomials as poly
from varma.models.linalg import lower_root
from varma.models.parametrisation import admissible


class Region:
    """The admissible region: stationary if the likelihood is exact, and about invertible."""

    def __init__(self, approximation: SpectralApproximation) -> None:
        self.chol, self.problem, self.form = (
            approximation.chol,
            approximation.problem,
            approximation.form,
        )
        self.exact = self.problem.spec.presample.is_exact

    def on(self, problem: Standardised) -> "Region":
        """The same region, for a problem in the same units."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def near(self, params: Array) -> Array:
        """An admissible point near `params`: that itself if it is one."""
        objective, form, params = self.problem.loglik.objective, self.form, params.copy()
        if objective.compute(params) == Status.OK:
            return params
        theta = form.coordinates(self.damped_ar(self.damped_ma(form.fill(params)[None]))[0])
        for trial in admissible.shrunk(theta, self._anchor, (1, 0.97, 0.9, 0.75, 0.5, 0.25, 0)):
            params[: form.size] = trial
            if objective.compute(params) == Status.OK:
                break
        return params

    def damped_ma(self, stacks: Array) -> Array:
        """The template's nearest stacks, with their inverse zeros pulled within 0.97."""
        return self._damped(self._nearest(stacks), "ma", -1, 0.97)

    def damped_ar(self, stacks: Array) -> Array:
        """Stacks of the template, with their inverse poles pulled within 0.995."""
        return self._damped(stacks, "ar", 1, 0.995)

    def reflected(self, params: Array) -> Array | None:
        """The invertible model with the same likelihood, if that is another one of the template."""
        stack = self.form.fill(params)
        blocks = self.form.split(stack)
        ma = blocks.divided(blocks.ma)
        if not self.exact or poly.radius(-ma) <= 1:
            return None
        ma, sigma = poly.reflect_zeros(ma, blocks.chol)
        blocks.ma[:], blocks.chol[:] = blocks.a0 @ ma, lower_root(sigma)
        return self.member(stack, params)

    def member(self, stack: Array, params: Array) -> Array | None:
        """`params` with the theta of this stack; None if the template does not hold it."""
        theta = self.form.coordinates(stack)
        if abs(self.form.fill(theta) - stack).max() > 1e-7 * abs(stack).max():
            return None
        return np.concatenate([theta, params[len(theta) :]])

    def normalised(self, x: Array) -> Array:
        """Invertible and with a positive chol diagonal, as far as the template allows."""
        mirrored = self.reflected(x)
        x = x if mirrored is None else mirrored
        stack = self.form.fill(x)
        chol = self.form.split(stack).chol
        if (np.diagonal(chol) >= 0).all():
            return x
        chol *= np.sign(np.diagonal(chol))
        turned = self.member(stack, x)
        return x if turned is None else turned

    def maximum(self, x: Array, arrivals: int) -> Maximum:
        """`normalised`, in natural units."""
        x = self.normalised(x)
        return Maximum(self.problem.value(x), *self.problem.unpack(x), arrivals)

    def acceptable(self, params: Array) -> bool:
        """The conditional likelihood has narrow, meaningless maxima where its filter explodes."""
        return self.exact or self.form.reduced(params).zero_radius < 1 + 1 / len(self.problem.y)

    @cached_property
    def _anchor(self) -> Array:
        stack = self.form.fill(admissible.anchor(self.form, poles=self.exact))
        self.form.split(stack).chol[:] = self.chol
        return self.form.coordinates(stack)

    def _nearest(self, stacks: Array) -> Array:
        return self.form.fill(self.form.coordinates(stacks))

    def _damped(self, stacks: Array, block: str, sign: int, limit: float) -> Array:
        side = stacks[:, self.form.spans[block]]
        lags = np.linalg.inv(self.form.split(stacks).a0)[:, None] @ side
        radii = abs(np.linalg.eigvals(poly.companion(sign * lags))).max(axis=1, initial=limit)
        if (radii == limit).all():
            return stacks
        side[:] = poly.damped(side, limit / radii)
        return self._nearest(stacks)
