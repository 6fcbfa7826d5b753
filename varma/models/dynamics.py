"""The part of a model that needs no data: its roots, moments and responses."""

from functools import cached_property
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, NotStationaryError
from varma._types import Array, ComplexArray
from varma.models import moments
from varma.models import polynomials as poly
from varma.models.immutable import Facade
from varma.models.reduced import Blocks, Reduced


class Dynamics(Facade[Blocks]):
    """What follows from a model's coefficients alone."""

    ar: Array
    ma: Array
    sigma: Array
    mean: Array
    a0: Array
    _unit_roots: int | None = None  # of a model that was given in error-correction form

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return len(self.sigma)

    def poles(self) -> ComplexArray:
        """The finite roots of ``det a(z)``, smallest first. Outside the unit circle is stable."""
        return poly.roots(self._reduced.ar)

    def zeros(self) -> ComplexArray:
        """The finite roots of ``det b(z)``, smallest first."""
        return poly.roots(-self._reduced.ma)

    @cached_property
    def is_stationary(self) -> bool:
        """Whether all poles lie outside the unit circle."""
        return poly.is_stable(self._reduced.ar)

    @cached_property
    def is_invertible(self) -> bool:
        """Whether all zeros lie outside the unit circle."""
        return poly.is_stable(-self._reduced.ma)

    def autocov(self, lags: int) -> Array:
        """``E w[t+k] w[t]'`` for k = 0..lags."""
        lags = self._steps("lags", lags)
        self._require_stationary("Autocovariances need")
        return moments.autocovariances(*self._reduced, lags)

    def autocorr(self, lags: int) -> Array:
        """``corr(y[t+k], y[t])`` for k = 0..lags."""
        return moments.correlations(self.autocov(lags))

    def partial_autocorr(self, lags: int) -> Array:
        """``corr(y[t+k], y[t])`` given the rows between, for k = 0..lags."""
        check.few_states(check.count("lags", lags) * self.n_series)
        return moments.partial_correlations(self.autocov(lags))

    def spectrum(self, frequencies: Any) -> ComplexArray:
        """The spectral density ``k(e^-iw) sigma k(e^-iw)* / (2 pi)`` at frequencies in radians."""
        at = check.floats("frequencies", frequencies)
        self._require_stationary("A spectral density needs")
        density = moments.spectrum(self._reduced, at.ravel())
        return density.reshape(at.shape + self.sigma.shape)

    def irf(self, steps: int, shocks: Any = None) -> Array:
        """Responses ``[step, variable, shock]`` for steps 0..steps.

        `shocks` is None for a unit change in each prediction error, ``"cholesky"``,
        ``"long_run"`` (the summed responses are lower triangular), or a matrix of impacts.
        """
        psi = self._reduced.responses(self._steps("steps", steps))
        return finite(psi if shocks is None else psi @ self._impact(shocks), "responses")

    def fevd(self, steps: int, shocks: Any = "cholesky") -> Array:
        """Shares ``[horizon, variable, shock]`` of the forecast error variance, horizons 1..steps.

        The shocks must be uncorrelated with unit variance: their impact S has ``S S' = sigma``.
        """
        impact, scale = self._impact(shocks), self._reduced.scale
        gap = (impact @ impact.T - self.sigma) / scale / scale[:, None]
        if abs(gap).max() > 1e-6:
            raise ModelError(
                "Variance shares add up only for an impact matrix S with S S' = sigma. "
                "Use shocks='cholesky', 'long_run' or a rotation of those."
            )
        return moments.variance_shares(
            self.irf(check.count("steps", steps, 1) - 1), self.sigma, impact
        )

    @cached_property
    def _reduced(self) -> Reduced:
        return self._inner.reduced()._replace(sigma=self.sigma)

    def _steps(self, name: str, value: int, low: int = 0) -> int:
        value = check.count(name, value, low)
        check.affordable(f"{name}={value}", 4 * value * self.n_series**2, f"Ask for fewer {name}.")
        return value

    def _impact(self, shocks: Any) -> Array:
        m = self.n_series
        if not isinstance(shocks, str):
            impact = np.eye(m) if shocks is None else np.atleast_1d(check.floats("shocks", shocks))
            if impact.ndim > 2 or len(impact) != m:
                raise ModelError(f"shocks has the shape {impact.shape}, but must have {m} rows.")
            return impact.reshape(m, -1)
        if check.choice("shocks", shocks, ("cholesky", "long_run")) == "cholesky":
            return self._inner.chol
        if self._unit_roots:
            return self._reduced.permanent_impact(self._unit_roots)
        self._require_stationary("Long-run restrictions need")
        return self._reduced.long_run_impact()

    def _require_stationary(self, subject: str, otherwise: str = "") -> None:
        if not self.is_stationary:
            raise NotStationaryError(
                f"{subject} a stationary model, but this one has an AR root of modulus "
                f"{1 / self._reduced.pole_radius:.6g}, not outside the unit circle. "
                "Model the differences of the series, or fit their levels with rank="
                f"{otherwise and ', or ' + otherwise}."
            )


def finite(values: Array, what: str) -> Array:
    """The values, unless they have overflowed."""
    if not np.isfinite(values).all():
        raise ModelError(
            f"The {what} overflow, because the model has a root inside the unit circle. "
            "Use fewer observations or steps, or model.invertible() if an MA root is the cause."
        )
    return values
