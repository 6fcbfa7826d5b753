"""Move parameters into the admissible region, where the likelihood's fast kernel works."""

import numpy as np

from varma import _polynomials as polynomials
from varma._kernels.status import Status
from varma._types import Array, Mask
from varma.estimation.likelihood.approximation import Approximation
from varma.estimation.likelihood.standardised import Standardised
from varma.model import parametrisation

# The largest inverse roots of a start, and the shares of its distance from a safe point that are
# tried in turn. They are judgements: move a start little, but leave BFGS room for its first steps.
_START_MA_RADIUS, _START_AR_RADIUS = 0.97, 0.995
_SHRINK_SHARES = (1, 0.97, 0.9, 0.75, 0.5, 0.25, 0)


class AdmissibleRegion:
    """The parameters that are nearly invertible, and stationary if the likelihood is exact."""

    def __init__(self, approximation: Approximation, problem: Standardised) -> None:
        self.approximation, self.problem, self.form = approximation, problem, problem.form
        self.exact = problem.spec.presample.is_exact

    def point_near(self, params: Array) -> Array:
        """Return a copy of params, moved into the region if it lies outside."""
        objective, form, params = self.problem.loglik.objective, self.form, params.copy()
        if objective.compute(params) == Status.OK:
            return params
        theta = form.coordinates(self.damped_ar(self.damped_ma(form.fill(params)[None]))[0])
        for trial in parametrisation.shrunk(theta, self.approximation.anchor, _SHRINK_SHARES):
            params[: form.size] = trial
            if objective.compute(params) == Status.OK:
                break
        return params

    def damped_ma(self, stacks: Array) -> Array:
        """Project stacks on the template, and shrink their inverse MA roots if too large."""
        return self._damped(self._projected(stacks), "ma", -1, _START_MA_RADIUS)

    def damped_ar(self, stacks: Array) -> Array:
        """Shrink the inverse AR roots of the template's stacks if they are too large."""
        for block in sorted({"ar", "sar"} & set(self.form.layout)):
            stacks = self._damped(stacks, block, 1, _START_AR_RADIUS)
        return stacks

    def reflected(self, params: Array, exactly: bool = True) -> Array | None:
        """Reflect MA roots out of the unit circle. Return None if none can be or needs to be.

        With `exactly`, the likelihood must stay the same.
        """
        may_cross = self.exact and self.problem.spec.penalty is None
        reflection = self.form.mirrored(self.form.fill(params)) if may_cross else None
        if reflection is None or (exactly and not reflection[1]):
            return None
        return self._with_stack(reflection[0], params)

    def _with_stack(self, stack: Array, params: Array) -> Array | None:
        """Return params with the theta of this stack, or None if it breaks the restrictions."""
        theta = self.form.coordinates(stack)
        if abs(self.form.fill(theta) - stack).max() > 1e-7 * abs(stack).max():
            return None
        return np.concatenate([theta, params[len(theta) :]])

    def normalised(self, x: Array) -> Array:
        """Make x invertible and the diagonal of its chol positive, if the template allows."""
        if (reflected := self.reflected(x)) is not None:
            x = reflected
        stack = self.form.fill(x)
        chol = self.form.split(stack).chol
        if (np.diagonal(chol) >= 0).all():
            return x
        chol *= np.sign(np.diagonal(chol))
        flipped = self._with_stack(stack, x)
        return x if flipped is None else flipped

    def are_normalised(self, points: Array) -> Mask:
        """Return a mask of the points that are invertible and have a positive chol diagonal."""
        blocks = self.form.blocks(points)
        is_positive = (np.einsum("nii->ni", blocks.chol) >= 0).all(axis=1)
        return is_positive & (polynomials.radii(-blocks.divided(blocks.ma), 1) <= 1)

    def is_acceptable(self, params: Array) -> bool:
        """Return False if conditional residuals explode, which gives narrow, spurious maxima."""
        return self.exact or self.form.reduced(params).zero_radius < 1 + 1 / len(self.problem.y)

    def _projected(self, stacks: Array) -> Array:
        return self.form.fill(self.form.coordinates(stacks))

    def _damped(self, stacks: Array, block: str, sign: int, limit: float) -> Array:
        """Scale lag j of a block by c^j, so that no inverse root exceeds `limit`."""
        side = stacks[:, self.form.spans[block]]
        lags = side
        if self.form.has_a0 and block != "sar":
            lags = np.linalg.inv(self.form.split(stacks).a0)[:, None] @ side
        radii = polynomials.radii(sign * lags, limit)
        if (radii == limit).all():
            return stacks
        side[:] = polynomials.damped(side, limit / radii)
        return self._projected(stacks)
