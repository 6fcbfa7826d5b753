"""What a VARMA process implies: roots, moments, responses, simulations and residuals."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._checks import floats
from varma._errors import DataError, ModelError, NotStationaryError
from varma._immutable import Facade
from varma._kernels import recursion
from varma._linalg import square_root
from varma._types import Array, ComplexArray, Numbers, Seed
from varma.data.sample import as_sample, default_names
from varma.model import moments, state_space_form
from varma.model.likelihood import LikelihoodKind, Loglik
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Blocks, Reduced
from varma.model.state_space_form import state_names
from varma.statespace.state_space import StateSpace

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


class Simulator:
    """A generator of sample paths of a stationary model.

    The presample's contribution to the first rows is drawn from its stationary distribution, so no
    burn-in is needed.
    """

    def __init__(self, model: Reduced, mean: Array) -> None:
        ar, ma, chol = model.ar, model.ma, model.chol
        self.ar, self.ma, self.mean = ar, ma, mean
        # root' root is the covariance of the presample's contribution. If the AR roots cluster,
        # that covariance is inaccurate, so its square root is computed directly.
        if state_space_form.growth(model) > state_space_form.CLUSTERED:
            root = state_space_form.presample_root(model)
            self.root = polynomials.padded(root.T, len(root))
        else:
            self.root = square_root(moments.presample_cov(*model)).T
        lags = np.concatenate([ar[::-1], ma[::-1] @ chol, chol[None]])
        self.coef = np.ascontiguousarray(np.vstack(list(lags.transpose(0, 2, 1))))

    def draw(self, rng: np.random.Generator, paths: int, n: int, noise: Array | None) -> Array:
        """Return a (paths, n, m) array of samples, driven by `noise` or else by normal errors."""
        m, p = len(self.mean), len(self.ar)
        state = rng.standard_normal((paths, len(self.root))).dot(self.root)
        if noise is not None:
            return (
                polynomials.filter_rows(self.ar, self.ma, noise, state.reshape(paths, -1, m))
                + self.mean
            )
        y = rng.standard_normal((paths, n, m))
        work = np.empty((p + len(self.ma) + 2 * recursion.CHUNK_ROWS) * m)
        status = recursion.simulate(self.coef, p, self.mean, state, y, work)
        assert not status
        return y


def as_noise(noise: Numbers, n: int, m: int, paths: int | None) -> tuple[Array, int | None]:
    """Check the user's errors, and return them as (paths, n, m) with the number of paths.

    That number is None if neither `paths` nor the shape of `noise` asks for an axis of paths.
    """
    errors = floats("noise", noise, error=DataError)
    if paths is None and errors.ndim == 3:
        paths = len(errors)
    expected_shape = (n, m) if paths is None else (paths, n, m)
    if errors.shape != expected_shape and not (m == 1 and errors.shape == expected_shape[:-1]):
        raise DataError(f"noise has the shape {errors.shape}, but must be {expected_shape}.")
    return errors.reshape(1 if paths is None else paths, n, m), paths


ForecastMethod = Literal["exact", "conditional"]


class Samples(Dynamics):
    """The methods of `Model` that draw a sample or take one."""

    def simulate(
        self, n: int, rng: Seed = None, paths: int | None = None, noise: Numbers | None = None
    ) -> Array:
        """Draw a sample that starts in the stationary distribution.

        A cointegrated model starts at its mean.

        Parameters
        ----------
        n
            The number of observations.
        rng
            A seed or a ``numpy.random.Generator``.
        paths
            How many independent draws, along a first axis. By default one, without that axis.
        noise
            The ``u[t]`` themselves, shaped like the result. The presample is then zero, so that
            `residuals` returns the noise, unless `rng` is given to draw a stationary one.

        Returns
        -------
        (n, m) or (paths, n, m) array

        Examples
        --------
        >>> varma.Model(ar=0.5).simulate(3, noise=[1, 0, 0]).ravel()
        array([1.  , 0.5 , 0.25])
        """
        n, m = check.count("n", n), self.n_series
        if noise is not None:
            noise, paths = as_noise(noise, n, m, paths)
        count = 1 if paths is None else check.count("paths", paths, 1)
        check.affordable("This simulation", count * n * m, "Draw it in parts.")
        if self._unit_roots and noise is None:
            noise = check.generator(rng).standard_normal((count, n, m)) @ self._inner.chol.T
        if noise is not None and (rng is None or self._unit_roots):
            y = finite(self._reduced.driven_by(noise) + self.mean, "simulated values")
        else:
            self._require_stationary("A stationary start needs", "pass noise= without rng=")
            y = self._simulator.draw(check.generator(rng), count, n, noise)
        return y[0] if paths is None else y

    def residuals(self, y: Numbers) -> Array:
        """Recover the shocks ``u[t]`` from ``y - mean``, taking the presample as zero.

        Parameters
        ----------
        y
            Complete data, ``(time, series)``.

        Returns
        -------
        (time, m) array

        Examples
        --------
        >>> varma.Model(ar=0.5).residuals([1, 1, 1]).ravel()
        array([1. , 0.5, 0.5])
        """
        sample = as_sample(y, series=self.n_series)
        sample.require_complete("The inverse filter")
        return finite(self._reduced.residuals(sample.values - self.mean), "residuals")

    def loglik(self, y: Numbers, method: LikelihoodKind = "exact", skip: int = 0) -> float:
        """Return the Gaussian log-likelihood, constants included.

        Parameters
        ----------
        y
            The data, ``(time, series)``.
        method
            ``"exact"`` takes NaN as missing. ``"conditional"`` starts from a zero presample, and
            ``"concentrated"`` also replaces sigma by the residuals' second moment.
        skip
            The number of initial observations on which the likelihood is conditional.

        Returns
        -------
        float

        Examples
        --------
        >>> round(varma.Model(ar=0.5).loglik([1.0, 0.5]), 3)
        -2.357
        """
        loglik = Loglik.of(Parametrisation.of_pattern(self._inner), y, method, skip, self.mean)
        if loglik.spec.presample.is_exact:
            self._require_stationary("The exact likelihood needs", "use method='conditional'")
        return loglik.value(np.zeros(0))

    def forecast(
        self, y: Numbers, steps: int, method: ForecastMethod = "exact"
    ) -> tuple[Array, Array]:
        """Forecast the periods after the data.

        Parameters
        ----------
        y
            The data, ``(time, series)``.
        steps
            How many periods.
        method
            ``"exact"`` conditions on the values observed; ``"conditional"`` on a zero presample.

        Returns
        -------
        mean : (steps, m) array
        cov : (steps, m, m) array
            The covariances of the errors.

        Examples
        --------
        >>> varma.Model(ar=0.5).forecast([1.0, 2.0], 2)[0].ravel()
        array([1. , 0.5])
        """
        steps = self._steps("steps", steps, 1)
        if check.choice("method", method, get_args(ForecastMethod)) == "exact":
            self._require_stationary("An exact forecast needs", "use method='conditional'")
            if not self._is_clustered:
                return self.state_space().forecast(y, steps)
            m = self.n_series
            w = as_sample(y, series=m).values - self.mean
            w = np.pad(w, [(0, steps), (0, 0)], constant_values=np.nan)
            mean, cov = state_space_form.LeastSquaresLikelihood(
                self._reduced.invertible(), w
            ).missing_values()
            last = slice(-steps * m, None)
            cov = np.einsum("titj->tij", cov[last, last].reshape(steps, m, steps, m))
            return mean[last].reshape(steps, m) + self.mean, cov.copy()
        mean, cov = self._reduced.forecast(self.residuals(y), steps)
        return finite(mean + self.mean, "forecasts"), finite(cov, "forecast variances")

    def state_space(
        self, horizon: int = 0, lags: int = 0, *, names: Sequence[Hashable] | None = None
    ) -> StateSpace:
        """Return the form with the state ``(w[t-lags], ..., w[t], w[t+1|t], ..., w[t+horizon|t])``.

        Parameters
        ----------
        horizon
            How many forecasts the state holds. It holds more if the orders need them.
        lags
            How many past values it holds.
        names
            Labels for the series, and so for the states.

        Returns
        -------
        StateSpace
            Its state is in deviations from the mean.

        Examples
        --------
        >>> varma.Model(ar=0.5).state_space(horizon=1, lags=1).transition.shape
        (3, 3)
        """
        horizon = check.count("horizon", horizon)
        lags = check.count("lags", lags)
        names = default_names(self.n_series) if names is None else list(names)
        if len(names) != self.n_series:
            raise ModelError(f"names must have {self.n_series} entries, not {len(names)}.")
        self._require_stationary("The stationary state space form needs")
        system, selection = state_space_form.stationary_system(self._reduced, horizon, lags)
        if self._is_clustered:
            state_space_form.warn_if_unfilterable(
                self._reduced, "Use the model's own loglik, forecast and simulate."
            )
        return StateSpace(
            system.transition,
            system.design,
            self.sigma,
            selection,
            init=(0.0, system.initial_cov),
            obs_intercept=self.mean,
            state_names=state_names(names, len(selection), lags),
            shock_names=names,
        )

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._reduced, self.mean)

    @cached_property
    def _is_clustered(self) -> bool:
        """Whether the AR roots cluster so that the usual stationary start loses its digits."""
        return state_space_form.growth(self._reduced) > state_space_form.CLUSTERED
