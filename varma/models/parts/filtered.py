"""The exact likelihood of any specification by the general Kalman filter, and its gradient.

It serves where no kernel has the model's form: for cumulated levels, and for gaps in a cointegrated
model. The smoother gives the derivatives in the system's matrices. Those matrices are polynomials
in the parameters, and are differenced for all parameters at once.
"""

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.models import polynomials as poly
from varma.models.parts.specification import Specification
from varma.models.statespace import passes
from varma.models.statespace.system import Matrices

_STEP = 1e-5


class GeneralFilter:
    """For a specification in standard units. Variances beyond `largest` count as not stationary."""

    def __init__(self, spec: Specification, y: Array, x: Array, largest: float) -> None:
        self.spec, self.x, self.largest = spec, x, largest
        # The likelihood given some values is that of all, less that of those alone.
        given = spec.given_values(y)
        head = np.where(given, y, np.nan)[: np.flatnonzero(given.any(axis=1)).max(initial=-1) + 1]
        self.parts = [(1.0, y), (-1.0, head)][: 1 + given.any()]

    def __call__(self, params: Array, wanted: bool) -> tuple[float, Array | None] | None:
        """As `Callback` takes it."""
        try:
            return self._evaluate(params, wanted)
        except (ModelError, np.linalg.LinAlgError):
            return None

    def _evaluate(self, params: Array, wanted: bool) -> tuple[float, Array | None] | None:
        spec = self.spec
        core, diffuse = spec.presample.matrices(spec.form, params)
        system = spec.observation.augmented(core.started(diffuse))[0]
        if system.initial_cov.max() > self.largest * system.state_noise.max():
            return None
        path = spec.mean_path(params, self.x)
        offset = spec.observation.observed(path)
        if not wanted:
            values = (
                sign * passes.loglik(system, y - offset[: len(y)], 0) for sign, y in self.parts
            )
            return sum(values), None
        loglik, pulls, d_offset = 0.0, [0 * part for part in system[:3]], np.zeros(offset.shape)
        for sign, y in self.parts:
            value, parts, d_y = passes.derivatives(system, y - offset[: len(y)])
            loglik += sign * value
            pulls = [total + sign * part for total, part in zip(pulls, parts, strict=False)]
            d_offset[: len(y)] -= sign * d_y
        gradient = self._chain(params, Matrices(*pulls), spec.observation.pull_back(d_offset), path)
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def _chain(self, params: Array, pulls: Matrices, d_path: Array, path: Array) -> Array:
        """Difference the part of the likelihood that is linear in the matrices and the path."""
        spec, k, n = self.spec, self.spec.regression.k, len(params)
        points = params + _STEP * np.vstack([np.eye(n), -np.eye(n)])
        matrices = spec.observation.extended(spec.presample.matrices(spec.form, points)[0])[0]
        coefs = spec.coefs(points)
        pairs = [*zip(matrices, pulls, strict=True), (coefs[..., :k], d_path.T @ self.x[:, :k])]
        if spec.regression.inputs:
            # The inputs' effect obeys a0 e_t = sum_i ar_i e_{t-i} + push x_t.
            centre, blocks = spec.form.blocks(params), spec.form.blocks(points)
            effect = path - self.x[:, :k] @ spec.coefs(params)[:, :k].T
            ar = centre.divided(centre.ar).swapaxes(1, 2)
            adjoint = poly.filter_rows(ar, ar[:0], d_path[::-1])[::-1] @ centre.divided(
                np.eye(spec.form.m)
            )
            lags = [adjoint[lag:].T @ effect[:-lag] for lag in range(1, len(ar) + 1)]
            pairs += [(coefs[..., k:], adjoint.T @ self.x[:, k:]), (blocks.a0, -adjoint.T @ effect)]
            pairs.append((blocks.ar, np.array(lags)))
        changes = [(at[:n] - at[n:]).reshape(n, pull.size) @ pull.ravel() for at, pull in pairs]
        return np.sum(changes, axis=0) / (2 * _STEP)
