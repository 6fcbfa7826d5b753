"""Bring starting values into the region where the likelihood's fast kernel works."""

import copy
from functools import cached_property

import numpy as np

from varma._kernels.status import Status
from varma._types import Array
from varma.estimation.estimate import Peak
from varma.estimation.problem import Problem
from varma.estimation.surrogate import Surrogate
from varma.models import admissible
from varma.models import polynomials as poly
from varma.models.linalg import lower_root
from varma.models.restrictions import coordinates


class Feasible:
    """The region of one problem: stationary if the likelihood is exact, and about invertible."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self.problem, self.form = surrogate, surrogate.problem, surrogate.form
        self.exact = self.problem.loglik.method == "exact"

    def on(self, problem: Problem) -> "Feasible":
        """The same region, for a problem in the same units."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def near(self, params: Array) -> Array:
        """A feasible point near `params`: that itself if it is one."""
        objective, form, n = self.problem.loglik.objective, self.form, self.form.size
        params = params.copy()
        if objective.compute(params) != Status.OK:
            stacks = self.damped_ar(self.damped_ma(form.fill(params)[None]))
            params[:n] = theta = coordinates(form, stacks[0])
            for share in (0.97, 0.9, 0.75, 0.5, 0.25, 0.0):
                if objective.compute(params) == Status.OK:
                    break
                params[:n] = self._anchor + share * (theta - self._anchor)
        return params

    def damped_ma(self, stacks: Array) -> Array:
        """The template's nearest stacks, with their inverse zeros pulled within 0.97."""
        return self._damped(self._nearest(stacks), slice(self.form.p + 1, -1), -1, 0.97)

    def damped_ar(self, stacks: Array) -> Array:
        """Stacks of the template, with their inverse poles pulled within 0.995."""
        return self._damped(stacks, slice(1, self.form.p + 1), 1, 0.995)

    def reflected(self, params: Array) -> Array | None:
        """The invertible twin of a point, if it is not invertible and the template holds one."""
        form = self.form
        stack = form.fill(params)
        ma = admissible.reduced_form(form, params)[1]
        if not self.exact or poly.radius(-ma) <= 1:
            return None
        ma, sigma = poly.reflect_zeros(ma, stack[-1])
        stack[form.p + 1 : -1] = stack[0] @ ma
        stack[-1] = lower_root(sigma)
        return self.member(stack, params)

    def member(self, stack: Array, params: Array) -> Array | None:
        """`params` with the theta of this stack; None if the template does not hold it."""
        form = self.form
        theta = coordinates(form, stack)
        if abs(form.fill(theta) - stack).max() > 1e-7 * abs(stack).max():
            return None
        return np.concatenate([theta, params[form.size :]])

    def peak(self, x: Array, arrivals: int) -> Peak:
        """In natural units; invertible if the template allows, with a positive chol diagonal."""
        mirrored = self.reflected(x)
        x = x if mirrored is None else mirrored
        stack = self.form.fill(x)
        if (np.diagonal(stack[-1]) < 0).any():
            stack[-1] *= np.sign(np.diagonal(stack[-1]))
            turned = self.member(stack, x)
            x = x if turned is None else turned
        return Peak(self.problem.value(x), *self.problem.unpack(x), arrivals)

    def acceptable(self, params: Array) -> bool:
        """The conditional likelihood has narrow, meaningless peaks where its filter explodes."""
        return self.exact or admissible.radii(self.form, params)[1] < 1 + 1 / len(self.problem.y)

    @cached_property
    def _anchor(self) -> Array:
        stack = self.form.fill(admissible.anchor(self.form, poles=self.exact))
        stack[-1] = self.surrogate.chol
        return coordinates(self.form, stack)

    def _nearest(self, stacks: Array) -> Array:
        return self.form.fill(coordinates(self.form, stacks))

    def _damped(self, stacks: Array, side: slice, sign: int, limit: float) -> Array:
        lags = np.linalg.inv(stacks[:, :1]) @ stacks[:, side]
        radii = abs(np.linalg.eigvals(poly.companion(sign * lags))).max(axis=1, initial=limit)
        if (radii == limit).all():
            return stacks
        stacks[:, side] = poly.damped(stacks[:, side], limit / radii)
        return self._nearest(stacks)
