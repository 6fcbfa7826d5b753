"""The part of a model that concerns data: simulation, residuals, likelihood and forecasts."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ModelError
from varma._types import Array, Numbers, Seed
from varma.data.sample import as_sample, default_names
from varma.models import clustered, simulation
from varma.models.dynamics import Dynamics, finite
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.likelihood import LikelihoodKind, Loglik
from varma.models.statespace.extended import state_names
from varma.statespace.state_space import StateSpace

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
            noise, paths = simulation.as_noise(noise, n, m, paths)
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
            mean, cov = clustered.LeastSquares(self._reduced.invertible(), w).missing_values()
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
        system, selection = clustered.stationary_system(self._reduced, horizon, lags)
        if self._is_clustered:
            clustered.warn_if_unfilterable(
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
    def _simulator(self) -> simulation.Simulator:
        return simulation.Simulator(self._reduced, self.mean)

    @cached_property
    def _is_clustered(self) -> bool:
        """Whether the AR roots cluster so that the usual stationary start loses its digits."""
        return clustered.growth(self._reduced) > clustered.CLUSTERED
