"""The part of a model that needs no data: its roots, moments and responses."""

from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, NotStationaryError
from varma._types import Array, ComplexArray, Numbers
from varma.models import moments
from varma.models import polynomials as poly
from varma.models.immutable import Facade
from varma.models.reduced import Blocks, Reduced

Triangular = Literal["cholesky", "long_run"]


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
        """The AR roots: the finite roots of ``det a(z)``. Outside the unit circle is stable.

        Returns
        -------
        complex array
            The smallest first. Their inverses are the companion matrix's nonzero eigenvalues.
        """
        return poly.roots(self._reduced.ar)

    def zeros(self) -> ComplexArray:
        """The MA roots: the finite roots of ``det b(z)``. Outside the unit circle is invertible.

        Returns
        -------
        complex array
            The smallest first.
        """
        return poly.roots(-self._reduced.ma)

    @cached_property
    def is_stationary(self) -> bool:
        """Whether all AR roots lie outside the unit circle."""
        return poly.is_stable(self._reduced.ar)

    @cached_property
    def is_invertible(self) -> bool:
        """Whether all MA roots lie outside the unit circle."""
        return poly.is_stable(-self._reduced.ma)

    def autocov(self, lags: int) -> Array:
        """The autocovariances ``E w[t+k] w[t]'``.

        Parameters
        ----------
        lags
            The highest k. The first is 0.

        Returns
        -------
        (lags + 1, m, m) array

        Examples
        --------
        >>> varma.Model(ma=0.5).autocov(2).ravel()
        array([1.25, 0.5 , 0.  ])
        """
        lags = self._steps("lags", lags)
        self._require_stationary("Autocovariances need")
        return moments.summed_autocovariances(self._reduced, lags)

    def autocorr(self, lags: int) -> Array:
        """The autocorrelations ``corr(y[t+k], y[t])``.

        Parameters
        ----------
        lags
            The highest k. The first is 0.

        Returns
        -------
        (lags + 1, m, m) array

        Examples
        --------
        >>> varma.Model(ar=0.5).autocorr(2).ravel()
        array([1.  , 0.5 , 0.25])
        """
        return moments.correlations(self.autocov(lags))

    def partial_autocorr(self, lags: int) -> Array:
        """The correlations of ``y[t+k]`` and ``y[t]`` given the observations between.

        Parameters
        ----------
        lags
            The highest k. The first is 0.

        Returns
        -------
        (lags + 1, m, m) array

        Examples
        --------
        >>> varma.Model(ma=0.5).partial_autocorr(2).ravel().round(2)
        array([ 1.  ,  0.4 , -0.19])
        """
        check.few_states(check.count("lags", lags) * self.n_series)
        return moments.partial_correlations(self.autocov(lags))

    def spectrum(self, frequencies: Any) -> ComplexArray:
        """The spectral density ``k(e^-iw) sigma k(e^-iw)* / (2 pi)``, for ``k = a^-1 b``.

        Parameters
        ----------
        frequencies
            In radians.

        Returns
        -------
        complex array
            An ``(m, m)`` matrix for each frequency.

        Examples
        --------
        >>> varma.Model(ar=0.5).spectrum(0.0).real.round(3)
        array([[0.637]])
        """
        at = check.floats("frequencies", frequencies)
        self._require_stationary("A spectral density needs")
        density = moments.spectrum(self._reduced, at.ravel())
        return density.reshape(at.shape + self.sigma.shape)

    def irf(self, steps: int, shocks: Triangular | Numbers | None = None) -> Array:
        """The impulse responses.

        Parameters
        ----------
        steps
            The last step. Step 0 is the impact.
        shocks
            None for a unit change in each prediction error, ``"cholesky"``, ``"long_run"`` (the
            summed responses are lower triangular), or a matrix of impacts.

        Returns
        -------
        array
            ``[step, variable, shock]``.

        Examples
        --------
        >>> varma.Model(ar=0.5, sigma=4).irf(2, "cholesky").ravel()
        array([2. , 1. , 0.5])
        """
        steps = self._steps("steps", steps)
        return finite(self._reduced.responses(steps, self._impact(shocks)), "responses")

    def fevd(self, steps: int, shocks: Triangular | Numbers | None = "cholesky") -> Array:
        """The forecast error variance decomposition, for horizons 1..steps.

        Parameters
        ----------
        steps
            The last horizon.
        shocks
            As for `irf`, but uncorrelated with unit variance: their impact S has ``S S' = sigma``.

        Returns
        -------
        array
            Shares ``[horizon, variable, shock]``.

        Examples
        --------
        >>> varma.Model([[0, 0], [1, 0]]).fevd(2)[-1, 1]
        array([0.5, 0.5])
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
        if check.choice("shocks", shocks, get_args(Triangular)) == "cholesky":
            return self._inner.chol
        if self._unit_roots:
            return self._reduced.permanent_impact(self._unit_roots)
        self._require_stationary("Long-run restrictions need")
        return self._reduced.long_run_impact()

    def _require_stationary(self, subject: str, otherwise: str = "") -> None:
        if self._unit_roots:
            raise NotStationaryError(
                f"{subject} a stationary model, but this cointegrated one has unit roots. Model "
                f"the differences of the series{otherwise and ', or ' + otherwise}."
            )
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
