"""The methods of `Model` that need no data: roots, moments and impulse responses."""

from functools import cached_property
from typing import Literal, get_args

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ModelError, NotStationaryError
from varma._immutable import Facade
from varma._types import Array, ComplexArray, Numbers
from varma.models import moments
from varma.models.reduced import Blocks, Reduced

TriangularScheme = Literal["cholesky", "long_run"]


class Dynamics(Facade[Blocks]):
    """The properties of a VARMA model that follow from its coefficients alone."""

    ar: Array
    ma: Array
    sigma: Array
    mean: Array
    a0: Array
    _unit_roots: int | None = None  # the number imposed by an error-correction form, if any

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return len(self.sigma)

    def poles(self) -> ComplexArray:
        """Return the AR roots: the finite roots of ``det a(z)``.

        The model is stationary if all lie outside the unit circle.

        Returns
        -------
        complex array
            By increasing modulus. Their inverses are the companion matrix's nonzero eigenvalues.
        """
        return polynomials.roots(self._reduced.ar)

    def zeros(self) -> ComplexArray:
        """Return the MA roots: the finite roots of ``det b(z)``.

        The model is invertible if all lie outside the unit circle.

        Returns
        -------
        complex array
            By increasing modulus.
        """
        return polynomials.roots(-self._reduced.ma)

    @cached_property
    def is_stationary(self) -> bool:
        """Whether all AR roots lie outside the unit circle."""
        return polynomials.is_stable(self._reduced.ar)

    @cached_property
    def is_invertible(self) -> bool:
        """Whether all MA roots lie outside the unit circle."""
        return polynomials.is_stable(-self._reduced.ma)

    def autocov(self, lags: int) -> Array:
        """Return the autocovariances ``E w[t+k] w[t]'``, where ``w = y - mean``.

        Parameters
        ----------
        lags
            The highest lag k. The result starts at lag 0.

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
        """Return the autocorrelations ``corr(y[t+k], y[t])``.

        Parameters
        ----------
        lags
            The highest lag k. The result starts at lag 0.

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
        """Return the correlations of ``y[t+k]`` and ``y[t]``, given the observations between.

        Parameters
        ----------
        lags
            The highest lag k. The result starts at lag 0.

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

    def spectrum(self, frequencies: Numbers) -> ComplexArray:
        """Return the spectral density ``k(e^-iw) sigma k(e^-iw)* / (2 pi)``, for ``k = a^-1 b``.

        Parameters
        ----------
        frequencies
            The angular frequencies w, in radians per period.

        Returns
        -------
        complex array
            An ``(m, m)`` matrix for each frequency.

        Examples
        --------
        >>> varma.Model(ar=0.5).spectrum(0.0).real.round(3)
        array([[0.637]])
        """
        angles = check.floats("frequencies", frequencies)
        self._require_stationary("A spectral density needs")
        density = moments.spectrum(self._reduced, angles.ravel())
        return density.reshape(angles.shape + self.sigma.shape)

    def irf(self, steps: int, shocks: TriangularScheme | Numbers | None = None) -> Array:
        """Return the impulse responses.

        Parameters
        ----------
        steps
            The last step. Step 0 is the impact.
        shocks
            None for a unit change in each prediction error, ``"cholesky"``, ``"long_run"`` (the
            cumulative long-run responses are lower triangular), or an ``(m, k)`` impact matrix.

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

    def fevd(self, steps: int, shocks: TriangularScheme | Numbers | None = "cholesky") -> Array:
        """Return the forecast error variance decomposition, for horizons 1 to `steps`.

        Parameters
        ----------
        steps
            The last horizon.
        shocks
            ``"cholesky"``, ``"long_run"``, or an impact matrix S with ``S S' = sigma``, so that the
            shocks are uncorrelated and have unit variance.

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
        discrepancy = (impact @ impact.T - self.sigma) / scale / scale[:, None]
        if abs(discrepancy).max() > 1e-6:  # a judgement: six digits, on the scale of correlations
            raise ModelError(
                "Variance shares add up only for an impact matrix S with S S' = sigma. "
                "Use shocks='cholesky', 'long_run' or a rotation of those."
            )
        return moments.variance_shares(
            self.irf(check.count("steps", steps, 1) - 1), self.sigma, impact
        )

    @cached_property
    def _reduced(self) -> Reduced:
        """The reduced form, with sigma as it was given and not recomputed from its factor."""
        return self._inner.reduced()._replace(sigma=self.sigma)

    def _steps(self, name: str, value: int, low: int = 0) -> int:
        """Check a number of steps or lags, and that so many (m, m) matrices fit the size limit."""
        value = check.count(name, value, low)
        check.affordable(f"{name}={value}", 4 * value * self.n_series**2, f"Ask for fewer {name}.")
        return value

    def _impact(self, shocks: TriangularScheme | Numbers | None) -> Array:
        """Return the (m, k) impact matrix that the argument `shocks` stands for."""
        m = self.n_series
        if not isinstance(shocks, str):
            impact = np.eye(m) if shocks is None else np.atleast_1d(check.floats("shocks", shocks))
            if impact.ndim > 2 or len(impact) != m:
                raise ModelError(f"shocks has the shape {impact.shape}, but must have {m} rows.")
            return impact.reshape(m, -1)
        if check.choice("shocks", shocks, get_args(TriangularScheme)) == "cholesky":
            return self._inner.chol
        if self._unit_roots:
            return self._reduced.permanent_impact(self._unit_roots)
        self._require_stationary("Long-run restrictions need")
        return self._reduced.long_run_impact()

    def _require_stationary(self, subject: str, otherwise: str = "") -> None:
        """Raise an error unless the model is stationary.

        The message starts with `subject`, such as "Autocovariances need". `otherwise` is a further
        remedy to offer.
        """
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
    """Return the values, or raise an error that calls them `what` if they have overflowed."""
    if not np.isfinite(values).all():
        raise ModelError(
            f"The {what} overflow, because the model has a root inside the unit circle. "
            "Use fewer observations or steps, or model.invertible() if an MA root is the cause."
        )
    return values
