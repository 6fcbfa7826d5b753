"""The penalty that keeps the MA roots of an estimate away from the unit circle."""

from dataclasses import dataclass, replace

import numpy as np

from varma import _polynomials as polynomials
from varma._linalg import solve_lyapunov
from varma._types import Array, Indices
from varma.models.parametrisation.affine import Parametrisation


@dataclass(frozen=True, eq=False)
class Penalty:
    """(strength / 2) times the sum over j >= 1 of trace(S^-1 P_j S P_j').

    The P_j are the coefficients of the inverse MA filter, (a0^-1 b(z))^-1. So the sum measures how
    long the residuals remember an error, and it is infinite for an MA root on the unit circle.
    S is `sigma`, a pilot estimate of the shocks' covariance, which makes the penalty the same for
    any units and any linear recombination of the series. The kernel `Barrier` computes it.
    """

    sigma: Array
    # A compromise: at 2, real forecasts are slightly better, but where a true MA root is near the
    # circle the bias takes the coverage of 95% intervals below 0.88.
    strength: float = 1.0

    @property
    def root(self) -> Array:
        """The lower Cholesky factor of `sigma`."""
        return np.linalg.cholesky(self.sigma)

    def value(self, ma: Array) -> float:
        """Return the penalty on these reduced-form MA matrices, (q, m, m)."""
        m, root = len(self.sigma), self.root
        companion = polynomials.companion(-polynomials.lower_inverse(root) @ ma @ root)
        first = np.eye(len(companion), m)
        total = solve_lyapunov(companion, first @ first.T)[:m, :m]
        return self.strength / 2 * (np.trace(total) - m)

    def in_units(self, scale: Array) -> "Penalty":
        """Return the same penalty for the series y / scale."""
        return replace(self, sigma=self.sigma / scale / scale[:, None])

    def reordered(self, order: Indices) -> "Penalty":
        """Return the same penalty with series i taken from place order[i]."""
        return replace(self, sigma=self.sigma[np.ix_(order, order)])

    def hessian_at_zero(self, form: Parametrisation) -> Array:
        """Return the Hessian in theta where the MA part is zero, and so P_j = -ma[j - 1]."""
        lags = [form.spans[name] for name in ("ma", "sma") if name in form.spans]
        tangent = form.fill(np.eye(form.size)) - form.offset
        ma = np.concatenate([tangent[:, span] for span in lags], axis=1)
        whitened = (polynomials.lower_inverse(self.root) @ ma @ self.root).reshape(form.size, -1)
        return self.strength * whitened @ whitened.T
