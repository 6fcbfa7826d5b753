"""`Model`: a VARMA model with known coefficients, and all that follows from them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    ModelError,
    NotStationaryError,
)
from varma._immutable import Facade, inner
from varma._labels import require_one_order, shared_labels
from varma._linalg import covariance
from varma._types import Array, ComplexArray, Numbers, Seed
from varma.data.aggregates import AggregateKind
from varma.data.sample import as_sample, default_names
from varma.model import echelon, moments, reduced_form, restrictions, state_space_form
from varma.model.likelihood import LikelihoodKind, Loglik
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Blocks, Reduced
from varma.model.restrictions import as_lags, as_square, count_series, require_unit_lower
from varma.statespace.state_space import StateSpace, abcd, limiting_mean, with_series_names

TriangularScheme = Literal["cholesky", "long_run"]
ForecastMethod = Literal["exact", "conditional"]


class Model(Facade[Blocks]):
    """A VARMA model. With ``w[t] = y[t] - mean`` and ``u[t] ~ N(0, sigma)``::

        a0 w[t] = ar[0] w[t-1] + ... + a0 u[t] + ma[0] u[t-1] + ...

    Parameters
    ----------
    ar, ma : (lags, m, m) arrays
        The AR and MA coefficients. For one lag you may give a matrix, and for one series numbers.
    sigma : (m, m) array
        The covariance of the errors u, which must be positive definite; the identity by default.
    mean : (m,) array
        The mean of y; zero by default.
    a0 : (m, m) array
        The coefficient of lag 0, which must be unit lower triangular; the identity by default.

    Examples
    --------
    >>> model = varma.Model(ar=0.5, ma=0.4)
    >>> model.irf(2).ravel()
    array([1.  , 0.9 , 0.45])
    """

    ar: Array
    ma: Array
    sigma: Array
    mean: Array
    a0: Array
    _unit_roots: int | None = None  # the number imposed by an error-correction form, if any

    def __init__(
        self,
        ar: Numbers | None = (),
        ma: Numbers | None = (),
        sigma: Numbers | None = None,
        mean: Numbers | None = None,
        a0: Numbers | None = None,
    ) -> None:
        require_one_order("series", ar, ma, sigma, mean, a0)
        ar, ma = as_lags("ar", ar), as_lags("ma", ma)
        sigma, a0 = as_square("sigma", sigma), as_square("a0", a0)
        mean = check.floats("mean", 0.0 if mean is None else mean)
        if mean.ndim > 1 or mean.size == 0:
            raise ModelError(f"mean has the shape {mean.shape}, but must be (series,).")
        m = count_series(ar=ar, ma=ma, sigma=sigma, a0=a0, mean=mean if mean.ndim else None)
        if a0 is not None:
            require_unit_lower(a0)
        sigma = np.eye(m) if sigma is None else covariance("sigma", sigma)
        try:
            chol = np.linalg.cholesky(sigma)
        except np.linalg.LinAlgError:
            chol = np.zeros((m, m))
        # A conditional variance below 1e-15 of the variance is rounding error.
        if not (np.diagonal(chol) ** 2 > 1e-15 * np.diagonal(sigma)).all():
            raise ModelError(
                "sigma is singular, but must be positive definite. Give every series a shock of "
                "its own, or use a StateSpace."
            )
        ar, ma = ar.reshape(-1, m, m), ma.reshape(-1, m, m)
        a0 = np.eye(m) if a0 is None else a0
        self._set(ar=ar, ma=ma, sigma=sigma, mean=mean + np.zeros(m), a0=a0)
        self._set(_inner=Blocks(a0, ar, ma, check.frozen(chol)))

    @classmethod
    def from_polynomials(
        cls, a: Numbers, b: Numbers, sigma: Numbers | None = None, mean: Numbers | None = None
    ) -> "Model":
        """Make the model ``a(z) w = b(z) u`` from ``a(z) = a[0] + a[1] z + ...`` and ``b(z)``.

        Unless ``a[0]`` and ``b[0]`` are the same unit lower triangular matrix, the result is the
        reduced form of the same process, with sigma rescaled to its prediction errors.

        Parameters
        ----------
        a, b
            The coefficients of lags 0, 1, ..., each ``(lags + 1, m, m)``.
        sigma, mean
            The covariance of u, and the mean of y.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model.from_polynomials([1, -0.5], [1, 0.4]).ar.ravel()
        array([0.5])
        """
        require_one_order("series", a, b, sigma, mean)
        a, b, sigma = as_lags("a", a), as_lags("b", b), as_square("sigma", sigma)
        if not (a.size and b.size):
            raise ModelError("a and b must each include at least the coefficient of lag 0.")
        m = count_series(a=a, b=b, sigma=sigma)
        if np.array_equal(a[0], b[0]) and np.array_equal(np.triu(a[0]), np.eye(m)):
            return cls(0.0 - a[1:], b[1:], sigma, mean, a[0])
        if min(np.linalg.matrix_rank(a[0]), np.linalg.matrix_rank(b[0])) < m:
            raise ModelError("a[0] and b[0], the coefficients of lag 0, must be invertible.")
        a, b = np.linalg.solve(a[0], a), np.linalg.solve(a[0], b)
        sigma = b[0] @ (np.eye(m) if sigma is None else sigma) @ b[0].T
        return cls(-a[1:], b[1:] @ np.linalg.inv(b[0]), sigma, mean)

    @classmethod
    def from_error_correction(
        cls,
        alpha: Numbers,
        beta: Numbers,
        gamma: Numbers | None = (),
        ma: Numbers | None = (),
        sigma: Numbers | None = None,
        mean: Numbers | None = None,
    ) -> "Model":
        """Make a cointegrated model from its error-correction form::

            diff(w)[t] = alpha beta' w[t-1] + gamma[0] diff(w)[t-1] + ... + u[t] + ma[0] u[t-1] ...

        Parameters
        ----------
        alpha, beta
            The loadings and the cointegrating vectors: ``(series, relations)``, or vectors for one
            relation.
        gamma
            The coefficients of the lagged differences, ``(lags, m, m)``.
        ma, sigma, mean
            The MA coefficients, the covariance of u, and the mean in ``w = y - mean``.

        Returns
        -------
        Model
            The model written in levels.

        Examples
        --------
        >>> varma.Model.from_error_correction([-0.5, 0], [1, -1]).ar[0]
        array([[0.5, 0.5],
               [0. , 1. ]])
        """
        shared_labels("series", None, [alpha, beta, gamma, ma, sigma, mean], [gamma, ma, sigma])
        shared_labels("relations", None, [], [alpha, beta])
        alpha, beta = check.floats("alpha", alpha), check.floats("beta", beta)
        alpha, beta = (factor[:, None] if factor.ndim == 1 else factor for factor in (alpha, beta))
        if alpha.shape != beta.shape or alpha.ndim != 2 or alpha.shape[1] > len(alpha):
            raise ModelError(
                f"alpha and beta must both be (series, relations), not {alpha.shape} and "
                f"{beta.shape}."
            )
        m, gamma = len(alpha), as_lags("gamma", gamma)
        count_series(alpha=alpha.T, gamma=gamma)
        lags = [-np.eye(m) - alpha @ beta.T, *gamma, np.zeros((m, m))]
        levels = cls(np.diff(lags, axis=0), ma, sigma, mean)
        return model_of(inner(levels), levels.mean, m - alpha.shape[1])

    @classmethod
    def from_state_space(cls, state_space: StateSpace) -> "Model":
        """Find an invertible VARMA of low order with a state space model's first two moments.

        Its shocks are the prediction errors. They are the state space model's own shocks only if
        those are fundamental: see `StateSpace.fundamentalness`. The result is checked: its
        autocorrelations agree to 1e-10, or to 1e-8 where floating point allows no better.

        Parameters
        ----------
        state_space
            A stationary model, with at least as many shocks and measurement errors as series.

        Returns
        -------
        Model
            It has the lowest ``max(p, q)`` that passes the check, and then a low ``p + q``. Of the
            models of that order, it has the smallest AR coefficients. `echelon` makes it unique.

        Examples
        --------
        >>> varma.Model.from_state_space(varma.StateSpace(0.5, 1, 1, obs_cov=1)).order
        (1, 1)
        """
        if not isinstance(state_space, StateSpace):
            raise ArgumentTypeError(
                f"from_state_space takes a StateSpace, not {type(state_space).__name__}."
            )
        return cls(*moments.varma_of(abcd(state_space)), limiting_mean(state_space))

    def __repr__(self) -> str:
        form = "" if np.count_nonzero(self.a0) == self.n_series else ", with a0"
        p, q = self.order
        return f"<varma.Model: VARMA({p},{q}) in {self.n_series} series{form}>"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.ar, self.ma, self.sigma, self.mean, self.a0
        return Model, arguments, {"_unit_roots": self._unit_roots}

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return len(self.sigma)

    @property
    def order(self) -> tuple[int, int]:
        """The AR and MA orders ``(p, q)``."""
        return len(self.ar), len(self.ma)

    @property
    def intercept(self) -> Array:
        """The constant of the equation written in y: ``(a0 - sum(ar)) mean``."""
        return self._inner.ar_at_one @ self.mean

    def polynomials(self) -> tuple[Array, Array]:
        """Return the coefficients of the lag polynomials in ``a(z) w = b(z) u``.

        Returns
        -------
        a, b : arrays
            ``(a0, -ar...)`` and ``(a0, ma...)``.
        """
        lead = self.a0[None]
        return np.concatenate([lead, 0.0 - self.ar]), np.concatenate([lead, self.ma])

    # Roots, moments and responses.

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
        check.require_few_states(check.count("lags", lags) * self.n_series)
        return moments.partial_correlations(self.autocov(lags))

    def spectrum(self, frequencies: Numbers) -> ComplexArray:
        """Return the spectral density ``k(e^-if) sigma k(e^-if)* / (2 pi)``, for ``k = a^-1 b``.

        Parameters
        ----------
        frequencies
            The angular frequencies f, in radians per period.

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
        # For each frequency, five complex (m, m) matrices and the powers of z.
        size = 2 * angles.size * (5 * self.n_series**2 + max(self.order))
        check.affordable("This spectral density", size, "Ask for fewer frequencies at a time.")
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
        return _finite(self._reduced.responses(steps, self._impact(shocks)), "responses")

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
        psi = self.irf(check.count("steps", steps, 1) - 1)
        return moments.variance_shares(psi, self.sigma, impact)

    # Methods that draw a sample or take one.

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
            noise = check.floats("noise", noise, error=DataError)
            paths = len(noise) if paths is None and noise.ndim == 3 else paths
            shape = (n, m) if paths is None else (paths, n, m)
            if noise.shape != shape and not (m == 1 and noise.shape == shape[:-1]):
                raise DataError(f"noise has the shape {noise.shape}, but must be {shape}.")
            noise = noise.reshape(1 if paths is None else paths, n, m)
        count = 1 if paths is None else check.count("paths", paths, 1)
        check.affordable("This simulation", count * n * m, "Draw it in parts.")
        if self._unit_roots and noise is None:
            noise = check.generator(rng).standard_normal((count, n, m)) @ self._inner.chol.T
        if noise is not None and (rng is None or self._unit_roots):
            y = _finite(self._reduced.driven_by(noise) + self.mean, "simulated values")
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
        return _finite(self._reduced.residuals(sample.values - self.mean), "residuals")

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
            The number of periods to forecast.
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
        model, m = self._reduced, self.n_series
        if check.choice("method", method, get_args(ForecastMethod)) == "conditional":
            residuals = self.residuals(y)
            future = model.driven_by(polynomials.padded(residuals, len(residuals) + steps))[-steps:]
            psi = model.responses(steps - 1)
            with np.errstate(over="ignore", invalid="ignore"):
                mse = np.cumsum(psi @ self.sigma @ psi.transpose(0, 2, 1), axis=0)
            return _finite(future + self.mean, "forecasts"), _finite(mse, "forecast variances")
        self._require_stationary("An exact forecast needs", "use method='conditional'")
        if not state_space_form.is_clustered(model):
            return self.state_space().forecast(y, steps)
        # Clustered roots make the Kalman filter inaccurate, so treat the future as missing values.
        w = np.vstack([as_sample(y, series=m).values - self.mean, np.full((steps, m), np.nan)])
        mean, cov = state_space_form.LeastSquaresLikelihood(model.invertible(), w).missing_values()
        last = slice(-steps * m, None)
        cov = np.einsum("titj->tij", cov[last, last].reshape(steps, m, steps, m))
        return mean[last].reshape(steps, m) + self.mean, cov.copy()

    # Other forms of this process, and the models derived from it.

    def state_space(
        self, horizon: int = 0, lags: int = 0, *, names: Sequence[Hashable] | None = None
    ) -> StateSpace:
        """Return the state space form, with the state ``(w[t-lags], ..., w[t+horizon|t])``.

        Parameters
        ----------
        horizon
            The least number of forecasts ``w[t+1|t], ...`` in the state; the orders may need more.
        lags
            The number of past values in the state.
        names
            Labels for the series, and so for the states. The columns of data are matched by them.

        Returns
        -------
        StateSpace
            Its state is in deviations from the mean.

        Examples
        --------
        >>> varma.Model(ar=0.5).state_space(horizon=1, lags=1).transition.shape
        (3, 3)
        """
        horizon, lags = check.count("horizon", horizon), check.count("lags", lags)
        is_named = names is not None
        names = default_names(self.n_series) if names is None else list(names)
        if len(names) != self.n_series:
            raise ModelError(f"names must have {self.n_series} entries, not {len(names)}.")
        self._require_stationary("The stationary state space form needs")
        system, selection = state_space_form.stationary_system(self._reduced, horizon, lags)
        remedy = "Use the model's own loglik, forecast and simulate."
        state_space_form.warn_if_unfilterable(self._reduced, remedy)
        leads = range(-lags, len(selection) // len(names) - lags)
        dates = [f"t+{k}|t" if k > 0 else f"t{k}" if k else "t" for k in leads]
        form = StateSpace(
            system.transition,
            system.design,
            self.sigma,
            selection,
            init=(0.0, system.initial_cov),
            obs_intercept=self.mean,
            state_names=[f"{name}[{date}]" for date in dates for name in names],
            shock_names=names,
        )
        return with_series_names(form, names) if is_named else form

    def innovation_form(self, tol: float = 1e-9) -> tuple[Array, Array, Array]:
        """Return a minimal state space form in the model's own shocks::

            x[t+1] = A x[t] + K u[t],    w[t] = C x[t] + u[t]

        The number of states is the McMillan degree, the sum of the Kronecker indices. The response
        at step j is ``C A^(j-1) K``. For an invertible model, u are the prediction errors, and K is
        the Kalman gain. Any change of the state's basis gives another such form.

        Parameters
        ----------
        tol
            A combination of states is dropped if the shocks reach it, or the series show it, only
            by this relative amount.

        Returns
        -------
        A, K, C : arrays
            ``(n, n)``, ``(n, m)`` and ``(m, n)``, for the degree n.

        Examples
        --------
        >>> A, K, C = varma.Model([[0.5, 0], [0, 0]]).innovation_form()
        >>> A, C @ K
        (array([[0.5]]), array([[0.5, 0. ],
               [0. , 0. ]]))
        """
        return moments.minimal_form(self._reduced, check.number("tol", tol, 0, 1))

    def kl_divergence(self, model: "Model") -> float:
        """Return the Kullback-Leibler divergence of another model from this one, per observation.

        It is the expected loss of log-likelihood, in a long sample from this model, from taking the
        other one for true. It is zero only if both have the same mean and autocovariances. In a
        Monte Carlo study, an efficient estimate of k parameters loses about ``k / (2 T)``.

        Parameters
        ----------
        model
            A `Model` of the same series in the same order, such as ``fit.model``.

        Returns
        -------
        float
            Infinite if the other model's prediction errors would have no finite variance, because
            it lacks a unit AR root of this one, or has an MA root on the unit circle.

        Examples
        --------
        >>> round(varma.Model(ar=0.5).kl_divergence(varma.Model()), 4)
        0.1667
        """
        if not isinstance(model, Model):
            raise ArgumentTypeError(
                f"kl_divergence takes a Model, such as fit.model, not {type(model).__name__}."
            )
        if model.n_series != self.n_series:
            raise ModelError(f"model has {model.n_series} series, but this has {self.n_series}.")
        truth, other = (inner(one.invertible()).reduced() for one in (self, model))
        return moments.kl_divergence(truth, other, self.mean - model.mean)

    def reduced(self) -> "Model":
        """Return the reduced form: the same process with ``a0 = I``.

        Returns
        -------
        Model
        """
        return _with_unit_roots(Model(*self._reduced, self.mean), self._unit_roots)

    def invertible(self) -> "Model":
        """Return the model with the same autocovariances and no MA root inside the unit circle.

        Returns
        -------
        Model
        """
        if self.is_invertible:
            return self
        _, ma, sigma = self._reduced.invertible()
        return self._with_ma(ma, sigma)

    def reflect(self, zeros: complex | Numbers) -> "Model":
        """Return the model with these MA roots reflected across the unit circle.

        Both models have the same autocovariances, so Gaussian data cannot tell them apart, but
        their impulse responses differ (Lippi and Reichlin).

        Parameters
        ----------
        zeros
            One or more values from `zeros`. A complex root is reflected with its conjugate, so that
            the coefficients stay real. A root on the unit circle stays where it is.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ma=0.5).reflect(-2).ma.ravel()
        array([2.])
        """
        try:
            given = np.ravel(np.asarray(zeros, dtype=complex))
        except (TypeError, ValueError):
            message = f"zeros must be values from model.zeros(), not {zeros!r}."
            raise ArgumentTypeError(message) from None
        roots = reduced_form.matched(given, self.zeros())
        return self._with_ma(*reduced_form.reflected(self._reduced.ma, self._reduced.chol, roots))

    def kronecker_indices(self, tol: float = 1e-9) -> tuple[int, ...]:
        """Return the Kronecker indices: the lag order of each equation in the echelon form.

        Parameters
        ----------
        tol
            The relative size below which a row of the Hankel matrix counts as linearly dependent.

        Returns
        -------
        tuple of int
            The index of each series.

        Examples
        --------
        >>> varma.Model([[0.7, 0.2], [0, 0]]).kronecker_indices()
        (1, 0)
        """
        return echelon.kronecker_indices(self._reduced, check.number("tol", tol, 0, 1))

    def echelon(self, tol: float = 1e-9) -> "Model":
        """Return the same process in its echelon form.

        Parameters
        ----------
        tol
            The relative size below which a row of the Hankel matrix counts as linearly dependent.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ar=[0.9, -0.2], ma=-0.4).echelon().order
        (1, 1)
        """
        parts = echelon.echelon_form(self._reduced, self.kronecker_indices(tol))
        scale = self._reduced.scale
        a0, ar, ma = (polynomials.without_rounding(part, scale, scale) for part in parts)
        return _with_unit_roots(Model(ar, ma, self.sigma, self.mean, a0), self._unit_roots)

    def marginal(self, series: int | Iterable[int] | None) -> "Model":
        """Return the VARMA model that a subset of the series follows.

        Parameters
        ----------
        series
            The positions of the series to keep, in the order that the result should have.

        Returns
        -------
        Model
            An invertible model of low order, found and checked as in `from_state_space`.

        Examples
        --------
        >>> varma.Model([[0.5, 0.3], [0.2, 0.4]]).marginal([0]).order
        (2, 1)
        """
        kept = check.positions("series position", series, range(self.n_series))
        reduced = moments.varma_of(moments.abcd_of(self._reduced).of_series(kept))
        return Model(*reduced, self.mean[kept])

    def aggregate(
        self, periods: int, how: AggregateKind | Sequence[AggregateKind] = "mean"
    ) -> "Model":
        """Return the VARMA model of the series at a lower frequency, such as months to quarters.

        Parameters
        ----------
        periods
            The number of the model's periods in one period of the result.
        how
            ``"mean"``, ``"sum"`` or ``"last"``; or one of those for each series.

        Returns
        -------
        Model
            An invertible model of low order, found and checked as in `from_state_space`.

        Examples
        --------
        >>> varma.Model(ar=0.5).aggregate(3, "last").ar.ravel()
        array([0.125])
        """
        periods, m = check.count("periods", periods, 1), self.n_series
        if periods * m > check.MAX_STATES:
            raise ArgumentError(
                f"periods times the number of series is {periods * m:,}, and the limit is "
                f"{check.MAX_STATES:,}. Aggregate in two steps, or keep fewer series."
            )
        if isinstance(how, Mapping):
            raise ArgumentTypeError("A model's series have no names. Give how as a list.")
        kinds = list(how) if isinstance(how, list | tuple) else [how] * m
        if len(kinds) != m:
            raise ArgumentError(
                f"how has {len(kinds)} entries. Give one, or one for each of {m} series."
            )
        ones = np.ones(periods)
        by_kind = {"mean": ones / periods, "sum": ones, "last": np.eye(periods)[-1]}
        weights = np.column_stack([by_kind[check.choice("how", kind, by_kind)] for kind in kinds])
        reduced = moments.varma_of(moments.abcd_of(self._reduced).aggregated(weights))
        return Model(*reduced, self.mean * weights.sum(axis=0))

    def var_approximation(self, p: int) -> "Model":
        """Return the VAR(p) to which least squares converges on data from this model.

        Parameters
        ----------
        p
            The order of the VAR, whose autocovariances equal the model's up to lag p.

        Returns
        -------
        Model

        Examples
        --------
        >>> varma.Model(ma=0.5).var_approximation(1).ar.ravel()
        array([0.4])
        """
        check.require_few_states(check.count("p", p) * self.n_series)
        *_, predictor = moments.whittle(autocov := self.autocov(p))
        errors, series = (np.sqrt(np.diagonal(cov)) for cov in (predictor.sigma, autocov[0]))
        ar = polynomials.without_rounding(predictor.ar, errors, series)
        return Model(ar, (), predictor.sigma, self.mean)

    @cached_property
    def _reduced(self) -> Reduced:
        """The reduced form, with sigma as it was given and not recomputed from its factor."""
        return self._inner.reduced()._replace(sigma=self.sigma)

    @cached_property
    def _simulator(self) -> state_space_form.Simulator:
        return state_space_form.Simulator(self._reduced, self.mean)

    def _with_ma(self, ma: Array, sigma: Array) -> "Model":
        """Return the model with this reduced-form MA part and sigma, from reflecting MA roots."""
        # No equation gains a lag in theory. Rounding errors at such lags would add spurious roots.
        has_lag = abs(self.ma[::-1]).sum(axis=2, keepdims=True).cumsum(axis=0)[::-1] > 0
        scale = np.sqrt(np.diagonal(sigma))
        ma = polynomials.without_rounding(self.a0 @ ma * has_lag, scale, scale)
        return _with_unit_roots(Model(self.ar, ma, sigma, self.mean, self.a0), self._unit_roots)

    def _steps(self, name: str, value: int, low: int = 0) -> int:
        """Check a number of steps or lags, and that an (m, m) matrix for each fits in memory."""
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
        self._require_stationary("Long-run restrictions need", "fit their levels with rank=")
        return self._reduced.long_run_impact()

    def _require_stationary(self, subject: str, otherwise: str = "") -> None:
        """Raise an error unless the model is stationary.

        The message starts with `subject`, such as "Autocovariances need". `otherwise` is a further
        remedy to offer.
        """
        alternative = f", or {otherwise}" if otherwise else ""
        if self._unit_roots:
            raise NotStationaryError(
                f"{subject} a stationary model, but this cointegrated one has unit roots. Model "
                f"the differences of the series{alternative}."
            )
        if not self.is_stationary:
            raise NotStationaryError(
                f"{subject} a stationary model, but this one has an AR root of modulus "
                f"{1 / self._reduced.pole_radius:.6g}, not outside the unit circle. Model the "
                f"differences of the series{alternative}."
            )


def model_of(blocks: Blocks, mean: Array | None = None, unit_roots: int | None = None) -> Model:
    """Return the `Model` with these matrices, and this number of imposed unit roots.

    If a0 is triangular only in another order of the series, return the reduced form.
    """
    if np.triu(blocks.a0, 1).any():
        blocks = Blocks(np.eye(len(blocks.a0)), *blocks.reduced()[:2], blocks.chol)
    model = Model(blocks.ar, blocks.ma, blocks.chol @ blocks.chol.T, mean, blocks.a0)
    return _with_unit_roots(model, unit_roots)


def _with_unit_roots(model: Model, unit_roots: int | None) -> Model:
    """Mark a new model as having so many imposed unit roots, and return it."""
    model.__setstate__({"_unit_roots": unit_roots})
    return model


def reordered(model: Model, order: Sequence[int]) -> Model:
    """Return the same process with the series permuted: new series i is old order[i]."""
    if list(order) == list(range(model.n_series)):
        return model
    permuted = Model(*inner(model).reduced().reordered(order), model.mean[list(order)])
    return _with_unit_roots(permuted, model._unit_roots)  # noqa: SLF001


def locate(form: Parametrisation, model: Model) -> Array | None:
    """Return the free parameters theta at which `form` gives the model's process, or None.

    The model is tried as it is written, in reduced form and in echelon form.
    """
    for rewrite in (lambda model: model, Model.reduced, Model.echelon):
        theta, violation = restrictions.nearest(form, inner(rewrite(model)))
        if not violation:
            return theta
    # An echelon form also contains, though not uniquely, every process with lower indices.
    degrees, blocks = echelon.row_degrees(form), inner(model)
    is_echelon = form.title.startswith("echelon") or form.has_degree
    order = (
        np.argsort(np.negative(degrees), kind="stable") if form.has_degree else np.arange(form.m)
    )
    if (
        is_echelon
        and (np.take(degrees, order) >= reordered(model, order.tolist()).kronecker_indices()).all()
    ):
        a0, ar, ma = echelon.echelon_form(blocks.reduced(), degrees, form.has_degree)
        return form.coordinates(blocks._replace(a0=a0, ar=ar, ma=ma).stack())
    return None


def _finite(values: Array, what: str) -> Array:
    """Return the values, or raise an error that calls them `what` if they have overflowed."""
    if not np.isfinite(values).all():
        raise ModelError(
            f"The {what} overflow, because the model has a root inside the unit circle. "
            "Use fewer observations or steps, or model.invertible() if an MA root is the cause."
        )
    return values
