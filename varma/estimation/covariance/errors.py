"""The distribution of the estimation error: standard errors, draws and the delta method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from varma import _checks as check
from varma._errors import ModelError
from varma._linalg import square_root
from varma._types import Array
from varma.estimation.covariance.sandwich import STEP, central_differences

Function = Callable[[Array], Array]
# A standard deviation from n draws has the relative error 1 / sqrt(2 n), here 5%.
_RANDOM_DIRECTIONS = 200
_POINTS_PER_CALL = 64  # a judgement: enough to outweigh the overhead of a call
_NO_UNCERTAINTY = (
    "The parameters of this fit were given to fit.at, so they have no uncertainty. Ask the "
    "estimated fit for that."
)


class EstimationErrors:
    """Normal estimation errors. `cov()` returns their covariance, with NaN where undetermined."""

    def __init__(self, cov: Callable[[], Array]) -> None:
        self._cov = cov

    @property
    def stderr(self) -> Array:
        """The standard error of each parameter."""
        return np.sqrt(np.maximum(np.diagonal(self._cov()), 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw estimation errors, (count, parameters)."""
        return rng.standard_normal((count, len(self._root))) @ self._root.T

    @cached_property
    def _root(self) -> Array:
        require_known_covariance(cov := self._cov())
        return square_root(cov)

    def slopes(self, function: Function, params: Array, size: int) -> Array:
        """Differentiate `function` along each column of `axes`, which becomes the last axis.

        The sum of squares over that axis is the delta method's variance.
        """
        return central_differences(function, params, self.axes(function, params, size))

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """Return a square root (parameters, directions) of the covariance, for the delta method.

        Parameters without a standard error get zero rows, and `function` must not depend on them.
        `size` is the number of the function's values, for the check of memory.
        """
        check.affordable("The delta method", 4 * size * len(params), "Ask for fewer steps.")
        known, cov = ~np.isnan(self.stderr), self._cov()
        if not known.all():
            # Any small step shows dependence. It is upwards, as this may be a variance at zero.
            steps, value = np.diag(1e-4 * abs(params) + 1e-7)[~known], function(params)
            if not known.any() or any((function(params + step) != value).any() for step in steps):
                require_known_covariance(cov)
        axes = np.zeros((len(params), known.sum()))
        try:
            axes[known] = np.linalg.cholesky(cov[known][:, known])
        except np.linalg.LinAlgError:
            axes[known] = square_root(cov[known][:, known])
        return axes

    def of(self, function: Function, params: Array) -> Array:
        """Return the standard errors of `function`, which takes a vector or rows of vectors.

        A value that depends on a parameter without a standard error gets NaN.
        """
        known = ~np.isnan(self.stderr)
        steps = np.where(known, self.stderr, abs(params) + 1e-3)  # any nonzero step if unknown
        batches = np.array_split(STEP * np.diag(steps), 1 + len(params) // _POINTS_PER_CALL)
        changes = [function(params + moves) - function(params - moves) for moves in batches]
        jacobian = np.moveaxis(np.concatenate(changes), 0, -1) / (2 * STEP)
        scale, used = steps[known] + 1e-300, jacobian[..., known]
        correlation = self._cov()[np.ix_(known, known)] / scale / scale[:, None]
        stderr = np.sqrt(abs((used @ correlation * used).sum(axis=-1)))
        return np.where(jacobian[..., ~known].any(axis=-1), np.nan, stderr)


class ConjugateErrors(EstimationErrors):
    """Errors drawn from the exact posterior of `source()`. The delta method still uses `cov`."""

    def __init__(self, cov: Callable[[], Array], source: Callable[[], Any]) -> None:
        super().__init__(cov)
        self._source = source

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._source().errors(count, rng)


class SampledErrors(EstimationErrors):
    """Errors given by MCMC: the draws (draws, parameters) less the estimate."""

    def __init__(self, cov: Callable[[], Array], errors: Array) -> None:
        super().__init__(cov)
        self._errors = errors

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw without replacement, and start again once all draws are used."""
        return self._errors[np.resize(rng.permutation(len(self._errors)), count)]

    def of(self, function: Function, params: Array) -> Array:
        return function(params + self._errors).std(axis=0, ddof=1)


class NoErrors(EstimationErrors):
    """Stands in for parameters set by `fit.at`, and refuses draws and the delta method."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        raise ModelError(_NO_UNCERTAINTY)

    def axes(self, function: Function, params: Array, size: int) -> Array:
        raise ModelError(_NO_UNCERTAINTY)


class ParameterSampler(Protocol):
    """Gives standard errors and draws without forming the whole covariance matrix."""

    @property
    def stderr(self) -> Array:
        """The standard error of each parameter."""

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw estimation errors, (count, parameters)."""


class DrawnErrors(EstimationErrors):
    """Errors from a `ErrorSampler`, for models whose covariance matrix may be too large to form."""

    def __init__(self, cov: Callable[[], Array], sampler: ParameterSampler) -> None:
        super().__init__(cov)
        self._sampler = sampler

    @property
    def stderr(self) -> Array:
        return self._sampler.stderr

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._sampler.errors(count, rng)

    def slopes(self, function: Function, params: Array, size: int) -> Array:
        """Use one-sided differences along random directions, whose sampling error dominates."""
        if len(params) <= _RANDOM_DIRECTIONS:
            return super().slopes(function, params, size)
        value, steps = function(params), STEP * self.axes(function, params, size).T
        return np.stack([(function(params + step) - value) / STEP for step in steps], axis=-1)

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """Return random directions if they are fewer than the parameters."""
        if len(params) <= _RANDOM_DIRECTIONS:
            return super().axes(function, params, size)
        errors = self.draw(_RANDOM_DIRECTIONS, np.random.default_rng(0))
        return errors.T / np.sqrt(_RANDOM_DIRECTIONS)

    def of(self, function: Function, params: Array) -> Array:
        return np.sqrt((self.slopes(function, params, 1) ** 2).sum(axis=-1))


def require_known_covariance(cov: Array) -> None:
    """Raise a ModelError if the covariance has NaN."""
    if np.isnan(cov).any():
        raise ModelError(
            "This needs the covariance of parameters that the data do not determine, or that were "
            "given to fit.at (see the NaN in fit.stderr). Fix them, fit a smaller model, or use a "
            "VARMA fit's bootstrap."
        )
