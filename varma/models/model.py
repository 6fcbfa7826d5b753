"""A VARMA model with known coefficients."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, NotStationaryError
from varma._types import Array, ComplexArray, Seed
from varma.data.sample import as_sample, default_names
from varma.models import echelon, moments, simulation
from varma.models import polynomials as poly
from varma.models.coefficients import as_lags, as_square, count_series, require_unit_lower
from varma.models.immutable import Facade, inner
from varma.models.linalg import covariance
from varma.models.parametrisation import restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.likelihood import Loglik
from varma.models.reduced import Blocks, Reduced
from varma.models.statespace.extended import extended_system, state_names
from varma.models.statespace.model import StateSpace


class Model(Facade[Blocks]):
    """A VARMA model. With ``w[t] = y[t] - mean`` and ``u[t] ~ N(0, sigma)``::

        a0 w[t] = ar[0] w[t-1] + ... + a0 u[t] + ma[0] u[t-1] + ...

    Parameters
    ----------
    ar, ma : (lags, m, m) arrays
        One matrix serves for one lag, and numbers serve for one series.
    sigma : (m, m) array
        Positive definite; the identity by default.
    mean : (m,) array
        Zero by default.
    a0 : (m, m) array
        Unit lower triangular; the identity by default.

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
    _unit_roots: int | None = None  # of a model that was given in error-correction form

    def __init__(
        self, ar: Any = (), ma: Any = (), sigma: Any = None, mean: Any = None, a0: Any = None
    ) -> None:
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
        if not (np.diagonal(chol) ** 2 > 1e-15 * np.diagonal(sigma)).all():
            raise ModelError(
                "sigma is singular, but must be positive definite. Give every series a shock of "
                "its own, or use a StateSpace."
            )
        ar, ma = (np.zeros((0, m, m)) if lags is None else lags for lags in (ar, ma))
        a0 = np.eye(m) if a0 is None else a0
        self._set(ar=ar, ma=ma, sigma=sigma, mean=mean + np.zeros(m), a0=a0)
        self._set(_inner=Blocks(a0, ar, ma, check.frozen(chol)))

    @classmethod
    def from_polynomials(cls, a: Any, b: Any, sigma: Any = None, mean: Any = None) -> "Model":
        """The model ``a(z) w = b(z) u``, from the coefficients of lags 0, 1, ... (RLDM's signs).

        Unless ``a[0]`` and ``b[0]`` are the same unit lower triangular matrix, the result is the
        reduced form of the same process, with sigma rescaled to its prediction errors.
        """
        a = as_lags("a", a)
        b = as_lags("b", b)
        sigma = as_square("sigma", sigma)
        if a is None or b is None or not (len(a) and len(b)):
            raise ModelError("a and b must each hold their coefficient of lag 0, at least.")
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
        alpha: Any,
        beta: Any,
        gamma: Any = (),
        ma: Any = (),
        sigma: Any = None,
        mean: Any = None,
    ) -> "Model":
        """The cointegrated model ``diff(w)[t] = alpha beta' w[t-1] + gamma[0] diff(w)[t-1] + ...``

        `alpha` and `beta` are ``(series, relations)``, or vectors for one relation. The result is
        the model in levels.

        Examples
        --------
        >>> varma.Model.from_error_correction([-0.5, 0], [1, -1]).ar[0]
        array([[0.5, 0.5],
               [0. , 1. ]])
        """
        alpha, beta = (check.floats(*one) for one in (("alpha", alpha), ("beta", beta)))
        alpha, beta = (one[:, None] if one.ndim == 1 else one for one in (alpha, beta))
        if alpha.shape != beta.shape or alpha.ndim != 2 or alpha.shape[1] > len(alpha):
            raise ModelError(
                f"alpha and beta must both be (series, relations), not {alpha.shape} and "
                f"{beta.shape}."
            )
        m, gamma = len(alpha), as_lags("gamma", gamma)
        count_series(alpha=alpha.T, gamma=gamma)
        lags = [-np.eye(m) - alpha @ beta.T, *(() if gamma is None else gamma), np.zeros((m, m))]
        levels = cls(np.diff(lags, axis=0), ma, sigma, mean)
        return model_of(inner(levels), levels.mean, m - alpha.shape[1])

    def polynomials(self) -> tuple[Array, Array]:
        """``(a, b)`` of ``a(z) w = b(z) u``: ``a = (a0, -ar...)`` and ``b = (a0, ma...)``."""
        lead = self.a0[None]
        return np.concatenate([lead, 0.0 - self.ar]), np.concatenate([lead, self.ma])

    def __repr__(self) -> str:
        form = "" if np.count_nonzero(self.a0) == self.n_series else ", with a0"
        return (
            f"<varma.Model: VARMA({len(self.ar)},{len(self.ma)}) in {self.n_series} series{form}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Model,
            (self.ar, self.ma, self.sigma, self.mean, self.a0),
            {"_unit_roots": self._unit_roots},
        )

    @property
    def n_series(self) -> int:
        """The number of series, m."""
        return len(self.sigma)

    @property
    def order(self) -> tuple[int, int]:
        """``(p, q)``."""
        return len(self.ar), len(self.ma)

    @property
    def intercept(self) -> Array:
        """The constant of the equation written in y: ``(a0 - sum(ar)) mean``."""
        return self._inner.level @ self.mean

    def reduced(self) -> "Model":
        """The same process with ``a0 = I``."""
        return Model(*self._reduced, self.mean)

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

    def invertible(self) -> "Model":
        """The model with the same autocovariances and its zeros on or outside the unit circle."""
        if self.is_invertible:
            return self
        _, ma, sigma = self._reduced.invertible()
        return Model(self.ar, self.a0 @ ma, sigma, self.mean, self.a0)

    def kronecker_indices(self, tol: float = 1e-9) -> tuple[int, ...]:
        """The Kronecker indices; `tol` is the relative size below which a Hankel row is not new."""
        tol = check.number("tol", tol, 0, 1)
        return echelon.kronecker_indices(self._reduced, tol)

    def echelon(self, tol: float = 1e-9) -> "Model":
        """The same process in its echelon form."""
        a0, ar, ma = echelon.echelon_form(self._reduced, self.kronecker_indices(tol))
        return Model(ar, ma, self.sigma, self.mean, a0)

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
        return _finite(psi if shocks is None else psi @ self._impact(shocks), "responses")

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

    def simulate(
        self, n: int, rng: Seed = None, paths: int | None = None, noise: Any = None
    ) -> Array:
        """Draw ``(n, m)`` rows, or ``(paths, n, m)``, starting in the stationary distribution.

        `noise`, of the same shape, gives the ``u[t]`` themselves. The presample is then zero, so
        that `residuals` returns the noise, unless `rng` is given to draw a stationary one. A
        cointegrated model always starts at its mean.
        """
        n, m = check.count("n", n), self.n_series
        if noise is not None:
            noise, paths = simulation.as_noise(noise, n, m, paths)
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

    def residuals(self, y: Any) -> Array:
        """The inverse filter of ``y - mean``, from a zero presample."""
        sample = as_sample(y, series=self.n_series)
        sample.require_complete("The inverse filter")
        return _finite(self._reduced.residuals(sample.values - self.mean), "residuals")

    def loglik(self, y: Any, method: str = "exact", skip: int = 0) -> float:
        """The Gaussian log-likelihood of y, constants included.

        ``"exact"`` takes NaN as missing. ``"conditional"`` starts from a zero presample, and
        ``"concentrated"`` also replaces sigma by the residuals' second moment. `skip` leaves out
        the terms of the first rows, which are then only conditioned on.
        """
        loglik = Loglik.of(Parametrisation.of_pattern(self._inner), y, method, skip, self.mean)
        if loglik.spec.presample.is_exact:
            self._require_stationary("The exact likelihood needs", "use method='conditional'")
        return loglik.value(np.zeros(0))

    def forecast(self, y: Any, steps: int, method: str = "exact") -> tuple[Array, Array]:
        """Means ``(steps, m)`` and error covariances ``(steps, m, m)`` of the rows after y.

        ``"exact"`` conditions on the values observed; ``"conditional"`` on a zero presample.
        """
        steps = self._steps("steps", steps, 1)
        if check.choice("method", method, ("exact", "conditional")) == "exact":
            self._require_stationary("An exact forecast needs", "use method='conditional'")
            return self.state_space().forecast(y, steps)
        mean, cov = self._reduced.forecast(self.residuals(y), steps)
        return _finite(mean + self.mean, "forecasts"), _finite(cov, "forecast variances")

    def state_space(
        self, horizon: int = 0, lags: int = 0, *, names: Sequence[Hashable] | None = None
    ) -> StateSpace:
        """The model on the state ``(w[t-lags], ..., w[t], w[t+1|t], ..., w[t+horizon|t])``.

        The state reaches further ahead where the orders need it, and is in deviations from the
        mean. `names` label the series, and so the states.
        """
        horizon = check.count("horizon", horizon)
        lags = check.count("lags", lags)
        names = default_names(self.n_series) if names is None else list(names)
        if len(names) != self.n_series:
            raise ModelError(f"names must have {self.n_series} entries, not {len(names)}.")
        self._require_stationary("The stationary state space form needs")
        system, selection = extended_system(*self._reduced, horizon, lags)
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
    def _reduced(self) -> Reduced:
        return self._inner.reduced()._replace(sigma=self.sigma)

    @cached_property
    def _simulator(self) -> simulation.Simulator:
        return simulation.Simulator(self._reduced, self.mean)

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


def model_of(blocks: Blocks, mean: Array | None = None, unit_roots: int | None = None) -> Model:
    """The public model with these matrices."""
    model = Model(blocks.ar, blocks.ma, blocks.chol @ blocks.chol.T, mean, blocks.a0)
    model.__setstate__({"_unit_roots": unit_roots})
    return model


def reordered(model: Model, order: Sequence[int]) -> Model:
    """The same process, with series i taken from place order[i]."""
    if list(order) == list(range(model.n_series)):
        return model
    return Model(*inner(model).reduced().reordered(order), model.mean[list(order)])


def locate(form: Parametrisation, model: Model) -> Array | None:
    """The theta of the model's process, in whichever of its forms the family holds."""
    for written in (lambda model: model, Model.reduced, Model.echelon):
        theta, misfit = restrictions.nearest(form, inner(written(model)))
        if not misfit:
            return theta
    return None


def _finite(values: Array, what: str) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(
            f"The {what} overflow, because the model has a root inside the unit circle. "
            "Use fewer observations or steps, or model.invertible() if an MA root is the cause."
        )
    return values
