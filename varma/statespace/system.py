"""The matrices of a state space model, its initial state, and the model joined with data."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._linalg import stationary_cov
from varma._types import Array, Mask

Start = Literal["stationary", "diffuse", "approximate_diffuse"]
_LARGE_VARIANCE = 1e6  # of "approximate_diffuse"; a judgement, as a larger one loses more digits


class Matrices(NamedTuple):
    """The transition, design and state noise covariance, possibly with leading batch axes."""

    transition: Array
    design: Array
    noise: Array

    def started(self, diffuse: int) -> "System":
        """Return a `System` whose last `diffuse` states start diffuse, and the rest stationary."""
        m, n = self.design.shape
        kinds = ["stationary"] * (n - diffuse) + ["diffuse"] * diffuse
        start = initial_state(kinds, self.transition, self.noise, np.zeros(n))
        return System._make([*self, np.zeros((m, m)), np.zeros(n), np.zeros(m), *start, None])


class Volatility(NamedTuple):
    """Time-varying state noise: loadings @ (scales[t] * shock), for shocks N(0, sigma)."""

    loadings: Array  # (states, shocks)
    sigma: Array
    scales: Array  # (rows + 1, shocks); the first row's noise is part of the initial covariance

    def after(self, rows: int) -> "Volatility":
        """Return the volatility without its first `rows` rows."""
        return self._replace(scales=self.scales[rows:])

    @property
    def first_noise(self) -> Array:
        """The covariance of the state noise in the first row."""
        loadings = self.loadings * self.scales[0]
        return loadings @ self.sigma @ loadings.T


class System(NamedTuple):
    """The arrays of a `StateSpace` with states x (n) and observations y (m).

    x[t] = state_intercept + transition x[t-1] + N(0, state_noise)
    y[t] = obs_intercept + design x[t] + N(0, obs_cov)
    """

    transition: Array
    design: Array
    state_noise: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    initial_mean: Array
    initial_cov: Array  # zero for the diffuse states
    diffuse: Mask
    stationary: Mask  # the states whose initial moments follow from the matrices
    volatility: Volatility | None = None  # in the place of state_noise


# Maps a number of leading rows to how many of them need no Kalman filter, because they determine
# the state, and to the state's mean after those rows (None to keep the initial mean).
Shortcut = Callable[[int], tuple[int, Array | None]]


class Process(NamedTuple):
    """Data y (T, m) = offset + a system's observations. `offset` may have future rows too."""

    system: System
    offset: Array
    y: Array
    shortcut: Shortcut | None = None

    def skip_known_rows(self, rows: int) -> tuple[int, System]:
        """Return how many of the first `rows` rows `shortcut` skips, and the system after them."""
        system = self.system
        done, mean = self.shortcut(rows) if self.shortcut else (0, None)
        if mean is not None:
            system = system._replace(initial_mean=mean)
        if done and system.volatility is not None:  # only the next shock is uncertain
            later = system.volatility.after(done)
            system = system._replace(initial_cov=later.first_noise, volatility=later)
        return done, system

    @property
    def deviations(self) -> Array:
        """The data less the offset, which is what the system observes."""
        return self.y - self.offset[: len(self.y)]

    def with_unobserved(self, design: Array, offset: Array) -> "Process":
        """Append series that are never observed, given their rows of the design and offsets."""
        m, total = self.y.shape[1], self.y.shape[1] + len(design)
        obs_cov, y = np.zeros((total, total)), np.full((len(self.y), total), np.nan)
        obs_cov[:m, :m], y[:, :m] = self.system.obs_cov, self.y
        system = self.system._replace(
            design=np.vstack([self.system.design, design]),
            obs_cov=obs_cov,
            obs_intercept=np.append(self.system.obs_intercept, np.zeros(len(design))),
        )
        return self._replace(system=system, offset=np.hstack([self.offset, offset]), y=y)


def initial_state(
    kinds: Sequence[str], transition: Array, noise: Array, intercept: Array
) -> tuple[Array, Array, Mask, Mask]:
    """Return the first state's mean and covariance, and masks of diffuse and stationary states.

    `kinds` has a `Start` for each state.
    """
    starts = np.array(kinds)
    stationary, mean = starts == "stationary", np.zeros(len(starts))
    cov = np.diag(np.where(starts == "approximate_diffuse", _LARGE_VARIANCE, 0.0))
    if stationary.any():
        is_all = stationary.all()
        block: Any = slice(None) if is_all else np.ix_(stationary, stationary)
        if not is_all and transition[stationary][:, ~stationary].any():
            raise ModelError(
                "A state with a stationary start depends on one with a diffuse start. "
                "Make it diffuse too."
            )
        try:
            cov[block] = stationary_cov(transition[block], noise[block])
        except NotStationaryError:
            raise NotStationaryError(
                "The transition has an eigenvalue of modulus "
                f"{abs(np.linalg.eigvals(transition[block])).max():.10g}, so there is no "
                "stationary start. Pass init='diffuse', a list of starts, or init=(mean, cov)."
            ) from None
        if intercept.any():
            ar_at_one = np.eye(stationary.sum()) - transition[block]
            mean[stationary] = np.linalg.solve(ar_at_one, intercept[stationary])
    return mean, cov, starts == "diffuse", stationary
