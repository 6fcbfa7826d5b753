"""The matrices of a state space model, its initial state and its labels."""

from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ModelError, NotStationaryError
from varma._linalg import covariance, stationary_cov
from varma._types import Array, Mask
from varma.data.sample import default_names

Start = Literal["stationary", "diffuse", "approximate_diffuse"]
STARTS = get_args(Start)
_LARGE_VARIANCE = 1e6  # of "approximate_diffuse"; a judgement, as a larger one loses more digits


class Matrices(NamedTuple):
    """The transition, design and state noise covariance, possibly with leading batch axes."""

    transition: Array
    design: Array
    noise: Array

    def started(self, diffuse: int) -> "System":
        """Return a `System` whose last `diffuse` states are diffuse, and the rest stationary.

        It has no intercepts and no measurement error.
        """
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
    """The arrays of a `StateSpace`, with state_noise = selection @ state_cov @ selection'."""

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
    """A system with data: y = offset + its observations. `offset` may extend beyond y."""

    system: System
    offset: Array
    y: Array
    shortcut: Shortcut | None = None

    def past_known(self, rows: int) -> tuple[int, System]:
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

    def with_unseen(self, design: Array, offset: Array) -> "Process":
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


def matrix(name: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """Check a matrix argument, where None allows any size. A vector is one row or column."""
    given = check.floats(name, value)
    array = given
    if given.ndim < 2:
        one_row = rows == 1 or (rows is None and given.size == columns)
        array = given.reshape((1, -1) if one_row else (-1, 1))
    wanted = zip((rows, columns), array.shape, strict=False)
    if array.ndim > 2 or not array.size or any(size not in (None, got) for size, got in wanted):
        shape = f"({rows or 'any'}, {columns or 'any'})"
        raise ModelError(f"{name} has the shape {given.shape}, but must be {shape}.")
    return array


def vector(name: str, value: Any, size: int) -> Array:
    """Check a vector argument. None means zeros, and a scalar is repeated."""
    array = check.floats(name, 0.0 if value is None else value)
    if array.shape not in ((), (size,), (size, 1)):
        raise ModelError(f"{name} has the shape {array.shape}, but must be ({size},).")
    return array.ravel() + np.zeros(size)


def variance(name: str, value: Any, size: int) -> Array:
    """Check a covariance argument. A vector or scalar gives the diagonal."""
    array = check.floats(name, value)
    if array.ndim < 2:
        array = np.diag(vector(name, array, size))
    return covariance(name, matrix(name, array, size, size))


def initial_state(
    init: Any, transition: Array, noise: Array, intercept: Array
) -> tuple[Array, Array, Mask, Mask]:
    """Return the first state's mean and covariance, and masks of diffuse and stationary states."""
    n = len(transition)
    kinds = [init] * n if isinstance(init, str) else init
    if not isinstance(kinds, list | tuple) or not all(isinstance(kind, str) for kind in kinds):
        if not isinstance(init, list | tuple) or len(init) != 2:
            raise ModelError(
                f"init must be one of {check.listing(STARTS)}, a list of those for the states, "
                f"or (mean, cov), not {init!r}."
            )
        none = np.zeros(n, dtype=bool)
        mean = vector("The mean of init", init[0], n)
        cov = variance("The cov of init", init[1], n)
        return mean, cov, none, none
    if len(kinds) != n:
        raise ModelError(f"init lists {len(kinds)} starts, but there are {n} states.")
    for kind in dict.fromkeys(kinds):
        check.choice("init", kind, STARTS)
    starts = np.array(kinds)
    stationary = starts == "stationary"
    mean = np.zeros(n)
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
            level = np.eye(stationary.sum()) - transition[block]
            mean[stationary] = np.linalg.solve(level, intercept[stationary])
    return mean, cov, starts == "diffuse", stationary


def labels(
    name: str, given: Sequence[Hashable] | None, size: int, stem: str
) -> tuple[Hashable, ...]:
    """Return the argument `name` as `size` distinct labels; by default stem1, stem2, ..."""
    if given is None:
        return default_names(size, stem)
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(set(names)) != size or len(names) != size:
        raise ModelError(f"{name} must be {size} different labels, not {names!r}.")
    return names


def shared_labels(
    kind: str, given: Sequence[Hashable] | None, by_rows: list[Any], by_columns: list[Any]
) -> Sequence[Hashable] | None:
    """Return the `given` labels, or else the first that a pandas argument has, or else None.

    The labels are sought in the index of each of `by_rows` and the columns of each of `by_columns`.
    The same labels in two orders are an error. Different labels are allowed, since Dynare calls a
    state x in rows and x(-1) in columns.
    """
    axes = [matrix.index for matrix in by_rows if isinstance(matrix, pd.DataFrame | pd.Series)]
    axes += [matrix.columns for matrix in by_columns if isinstance(matrix, pd.DataFrame)]
    candidates = [list(axis) for axis in axes if not isinstance(axis, pd.RangeIndex)]
    if given is not None:
        candidates.insert(0, list(given))
    for first, second in combinations(candidates, 2):
        if first != second and set(first) == set(second):
            raise ModelError(
                f"The {kind} come in two orders: {check.listing(first)}, and "
                f"{check.listing(second)}. Put all matrices into one order."
            )
    return candidates[0] if given is None and candidates else given
