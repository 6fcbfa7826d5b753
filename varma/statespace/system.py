"""The matrices of a state space model, its initial state, and the model joined with data."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._linalg import stationary_cov
from varma._polynomials import filter_rows
from varma._types import Array, Indices, Mask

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


# The fields of a `System` that may vary by date, with the number of axes that each has at one date.
DATED_FIELDS = {
    "transition": 2,
    "design": 2,
    "state_noise": 2,
    "obs_cov": 2,
    "state_intercept": 1,
    "obs_intercept": 1,
}


def times(matrix: Array, vectors: Array) -> Array:
    """Multiply each of the vectors (..., T, n) by a matrix (m, n), or by its date's (T, m, n)."""
    return (
        vectors @ matrix.T if matrix.ndim == 2 else np.einsum("tij,...tj->...ti", matrix, vectors)
    )


class System(NamedTuple):
    """The arrays of a `StateSpace` with states x (n) and observations y (m).

    x[t+1] = state_intercept + transition x[t] + N(0, state_noise)
    y[t] = obs_intercept + design x[t] + N(0, obs_cov)

    Any of these six may have the dates t as a first axis. Those of a VARMA model never do.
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

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of series and states."""
        return self.design.shape[-2], self.design.shape[-1]

    @property
    def dated(self) -> dict[str, Array]:
        """The fields that vary by date."""
        pairs = zip(DATED_FIELDS.items(), self[:6], strict=True)
        return {name: values for (name, axes), values in pairs if values.ndim > axes}

    def at(self, rows: int | slice | Indices) -> "System":
        """Return the constant matrices of one row, or those of several. The start stays."""
        dated: Any = {name: values[rows] for name, values in self.dated.items()}
        return self._replace(**dated) if dated else self

    def observed(self, states: Array) -> Array:
        """Return the means of y given the states (..., rows, n) of the first rows."""
        system = self.at(slice(states.shape[-2]))
        return times(system.design, states) + system.obs_intercept

    def driven_by(self, inputs: Array) -> Array:
        """Return the states x[t] = transition x[t-1] + inputs[t] for inputs (paths, rows, n)."""
        if self.transition.ndim == 2:
            return filter_rows(self.transition[None], self.transition[None][:0], inputs)
        states = inputs.copy()
        for t in range(1, states.shape[1]):
            states[:, t] += states[:, t - 1] @ self.transition[t - 1].T
        return states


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
        system, more = self.system, len(design)

        def extended(values: Array, axes: int) -> Array:
            """Append zeros for the new series along the last `axes` axes."""
            return np.pad(values, [(0, 0)] * (values.ndim - axes) + [(0, more)] * axes)

        design = np.broadcast_to(design, (*system.design.shape[:-2], *design.shape))
        system = system._replace(
            design=np.concatenate([system.design, design], axis=-2),
            obs_cov=extended(system.obs_cov, 2),
            obs_intercept=extended(system.obs_intercept, 1),
        )
        y = np.hstack([self.y, np.full((len(self.y), more), np.nan)])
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
