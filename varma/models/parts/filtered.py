"""The exact likelihood and its gradient for the cases that no compiled kernel covers.

Both routines find the derivatives in a few matrices analytically. Those matrices are smooth
functions of the parameters, so central differences complete the chain rule. Both follow the
protocol of `Callback`: they return the value and, if wanted, the gradient, or None to decline.
"""

from collections.abc import Iterable

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ModelError
from varma._types import Array
from varma.models import clustered
from varma.models.parts.specification import Specification
from varma.models.reduced import Reduced
from varma.statespace import kalman
from varma.statespace.system import Matrices

# About the cube root of the rounding error: the usual step for central differences.
_STEP = 1e-5


@np.errstate(all="ignore")  # an overflow is declined
def by_least_squares(
    spec: Specification, y: Array, x: Array, params: Array, with_gradient: bool
) -> tuple[float, Array | None] | None:
    """Evaluate `clustered.LeastSquares`, for a stationary model without cumulated levels."""
    form, regression, k = spec.form, spec.regression, spec.regression.k
    if not all(np.isfinite(part).all() for part in form.reduced(params)):
        return None
    # Reflection has no derivative for MA roots on the unit circle, and those do not need it.
    is_invertible = form.reduced(params).zero_radius <= 1 + _STEP

    def arguments(point: Array) -> tuple[Reduced, Array, Array]:
        """Return the invertible model, its mean path and the inputs' term in its equation."""
        blocks, coefs = form.blocks(point), regression.fill(point[spec.of_regression])
        model = blocks.reduced() if is_invertible else blocks.reduced().invertible()
        return model, x[:, :k] @ coefs[:, :k].T, x[:, k:] @ blocks.divided(coefs[:, k:]).T

    try:
        model, mean, inputs = arguments(params)
        solution = clustered.LeastSquares(model, y - mean, inputs)
        if not np.isfinite(solution.loglik):
            return None
        if not with_gradient:
            return solution.loglik, None
        # The parameters may be in any units, so each step is relative to its parameter's unit.
        steps = _STEP * _units(spec, params)
        moved = [
            (model.ar, model.ma, model.chol, -mean, inputs)
            for model, mean, inputs in map(arguments, _either_side(params, steps))
        ]
    except np.linalg.LinAlgError:  # sigma is singular
        return None
    matrices = map(np.array, zip(*moved, strict=True))
    gradient = _chain_rule(zip(matrices, solution.derivatives(), strict=True), steps)
    return (solution.loglik, gradient) if np.isfinite(gradient).all() else None


def _units(spec: Specification, params: Array) -> Array:
    """Return the change in each parameter that moves some entry by 1, for shocks of variance 1."""
    form = spec.form
    scale = form.reduced(params).scale
    effects = (form.fill(np.eye(form.size)) - form.offset) * form.unit_factors(scale)
    of_regression = spec.regression.pack(scale[:, None] * np.ones(spec.regression.pattern.shape))
    return np.append(1 / abs(effects).max(axis=(1, 2, 3)), of_regression)


class GeneralFilter:
    """The Kalman filter for cumulated levels, and for missing values in a cointegrated model.

    The gradient needs standardised data. A model counts as not stationary if a state's variance
    exceeds the largest shock variance by the factor `max_variance`.
    """

    def __init__(self, spec: Specification, y: Array, x: Array, max_variance: float) -> None:
        self.spec, self.x, self.max_variance = spec, x, max_variance
        # log p(other values | given values) = log p(all values) - log p(given values)
        given = spec.given_values(y)
        rows = np.flatnonzero(given.any(axis=1)).max(initial=-1) + 1
        self.signed_samples = [(1.0, y), (-1.0, np.where(given, y, np.nan)[:rows])][
            : 1 + given.any()
        ]

    def __call__(self, params: Array, with_gradient: bool) -> tuple[float, Array | None] | None:
        try:
            return self._evaluate(params, with_gradient)
        except (ModelError, np.linalg.LinAlgError):
            return None

    def _evaluate(self, params: Array, with_gradient: bool) -> tuple[float, Array | None] | None:
        spec = self.spec
        core, diffuse = spec.presample.matrices(spec.form, params)
        system = spec.observation.augmented(core.started(diffuse))[0]
        if system.initial_cov.max() > self.max_variance * system.state_noise.max():
            return None
        path = spec.mean_path(params, self.x)
        offset = spec.observation.observed(path)
        samples = [(sign, y - offset[: len(y)]) for sign, y in self.signed_samples]
        if not with_gradient:
            return sum(sign * kalman.loglik(system, w, 0) for sign, w in samples), None
        loglik, d_system, d_offset = 0.0, [0 * part for part in system[:3]], np.zeros(offset.shape)
        for sign, w in samples:
            value, parts, d_w = kalman.derivatives(system, w)
            loglik += sign * value
            d_system = [total + sign * part for total, part in zip(d_system, parts, strict=False)]
            d_offset[: len(w)] -= sign * d_w
        d_path = spec.observation.pull_back(d_offset)
        gradient = self._gradient(params, Matrices(*d_system), d_path, path)
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def _gradient(self, params: Array, d_system: Matrices, d_path: Array, path: Array) -> Array:
        """Return the gradient, from the derivatives in the system's matrices and the mean path."""
        spec, k = self.spec, self.spec.regression.k
        points = _either_side(params, _STEP)
        matrices = spec.observation.extended(spec.presample.matrices(spec.form, points)[0])[0]
        coefs = spec.coefs(points)
        pairs = [*zip(matrices, d_system, strict=True), (coefs[..., :k], d_path.T @ self.x[:, :k])]
        if spec.regression.inputs:
            # The inputs' effect obeys a0 e_t = sum_i ar_i e_{t-i} + C x_t, for their coefs C.
            centre, blocks = spec.form.blocks(params), spec.form.blocks(points)
            effect = path - self.x[:, :k] @ spec.coefs(params)[:, :k].T
            ar = centre.divided(centre.ar).swapaxes(1, 2)
            adjoint = polynomials.filter_rows(ar, ar[:0], d_path[::-1])[::-1] @ centre.divided(
                np.eye(spec.form.m)
            )
            lags = [adjoint[lag:].T @ effect[:-lag] for lag in range(1, len(ar) + 1)]
            pairs += [(coefs[..., k:], adjoint.T @ self.x[:, k:]), (blocks.a0, -adjoint.T @ effect)]
            pairs.append((blocks.ar, np.array(lags)))
        return _chain_rule(pairs, _STEP)


def _either_side(params: Array, steps: Array | float) -> Array:
    """Return 2 n points: params with each of its n entries stepped up, and then stepped down."""
    return params + steps * np.vstack([np.eye(len(params)), -np.eye(len(params))])


def _chain_rule(pairs: Iterable[tuple[Array, Array]], steps: Array | float) -> Array:
    """Return the gradient, from pairs of a matrix at `_either_side` and the derivative in it."""
    changes = []
    for at_points, derivative in pairs:
        n = len(at_points) // 2
        change = (at_points[:n] - at_points[n:]).reshape(n, derivative.size)
        changes.append(change @ derivative.ravel())
    return np.sum(changes, axis=0) / (2 * steps)
