"""The normal law of an estimate's errors: standard errors, draws and the delta method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from varma import _checks as check
from varma._errors import ModelError
from varma._types import Array
from varma.estimation.covariance.sandwich import STEP, differences
from varma.models.linalg import square_root

Function = Callable[[Array], Array]
# So many random directions give a standard deviation to within 5%.
_DIRECTIONS = 200
_STEP = 1e-4
_BATCH = 64  # points at a time: enough to outweigh the cost of a call


class Errors:
    """From the whole covariance matrix, which has NaN where the data say nothing."""

    def __init__(self, cov: Callable[[], Array]) -> None:
        self._cov = cov

    @property
    def stderr(self) -> Array:
        """Of each parameter."""
        return np.sqrt(np.maximum(np.diagonal(self._cov()), 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, parameters)."""
        return rng.standard_normal((count, len(self._root))) @ self._root.T

    @cached_property
    def _root(self) -> Array:
        require_known(cov := self._cov())
        return square_root(cov)

    def slopes(self, function: Function, params: Array, size: int) -> Array:
        """A function's change along each of the `axes`, on a new last axis."""
        return differences(function, params, self.axes(function, params, size))

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """Independent standard errors, by column, for a function of this size.

        It may leave out parameters that have none, but not depend on them.
        """
        check.affordable("The delta method", 4 * size * len(params), "Ask for fewer steps.")
        known, cov = ~np.isnan(self.stderr), self._cov()
        if not known.all():
            # Upwards only: such a parameter may be a variance at zero.
            steps, here = np.diag(1e-4 * abs(params) + 1e-7)[~known], function(params)
            if not known.any() or any((function(params + step) != here).any() for step in steps):
                require_known(cov)
        axes = np.zeros((len(params), known.sum()))
        try:
            axes[known] = np.linalg.cholesky(cov[known][:, known])
        except np.linalg.LinAlgError:
            axes[known] = square_root(cov[known][:, known])
        return axes

    def of(self, function: Function, params: Array) -> Array:
        """The standard errors of a small function; NaN where it moves with one that has none.

        The function takes one point, or several as rows.
        """
        known = ~np.isnan(self.stderr)
        steps = np.where(known, self.stderr, abs(params) + 1e-3)
        batches = np.array_split(STEP * np.diag(steps), 1 + len(params) // _BATCH)
        changes = [function(params + moves) - function(params - moves) for moves in batches]
        slopes = np.moveaxis(np.concatenate(changes), 0, -1) / (2 * STEP)
        scale, used = steps[known] + 1e-300, slopes[..., known]
        correlation = self._cov()[np.ix_(known, known)] / scale / scale[:, None]
        stderr = np.sqrt(abs((used @ correlation * used).sum(axis=-1)))
        return np.where(slopes[..., ~known].any(axis=-1), np.nan, stderr)


class ConjugateErrors(Errors):
    """Those whose source has an exact posterior, which only the draws use."""

    def __init__(self, cov: Callable[[], Array], source: Callable[[], Any]) -> None:
        super().__init__(cov)
        self._source = source

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._source().errors(count, rng)


class SampledErrors(Errors):
    """Those of a posterior's chains, (draws, parameters), from the estimate."""

    def __init__(self, cov: Callable[[], Array], errors: Array) -> None:
        super().__init__(cov)
        self._errors = errors

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """None is taken twice before all have been taken."""
        return self._errors[np.resize(rng.permutation(len(self._errors)), count)]

    def of(self, function: Function, params: Array) -> Array:
        return function(params + self._errors).std(axis=0, ddof=1)


class NoErrors(Errors):
    """For parameters that a user has set."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        raise self._refusal()

    def axes(self, function: Function, params: Array, size: int) -> Array:
        raise self._refusal()

    @staticmethod
    def _refusal() -> ModelError:
        return ModelError(
            "The parameters of this fit were given to fit.at, so they have no uncertainty. Ask "
            "the estimated fit for that."
        )


class Sampler(Protocol):
    """A source that needs no whole covariance matrix."""

    @property
    def stderr(self) -> Array:
        """Of each parameter."""

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """(count, parameters)."""


class DrawnErrors(Errors):
    """For estimates that may have too many parameters for such a matrix."""

    def __init__(self, cov: Callable[[], Array], sampler: Sampler) -> None:
        super().__init__(cov)
        self._sampler = sampler

    @property
    def stderr(self) -> Array:
        return self._sampler.stderr

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._sampler.errors(count, rng)

    def slopes(self, function: Function, params: Array, size: int) -> Array:
        """Beside the error of random directions, that of one-sided differences is nothing."""
        if len(params) <= _DIRECTIONS:
            return super().slopes(function, params, size)
        here, steps = function(params), _STEP * self.axes(function, params, size).T
        return np.stack([(function(params + step) - here) / _STEP for step in steps], axis=-1)

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """With very many parameters, random directions."""
        if len(params) <= _DIRECTIONS:
            return super().axes(function, params, size)
        errors = self.draw(_DIRECTIONS, np.random.default_rng(0))
        return errors.T / np.sqrt(_DIRECTIONS)

    def of(self, function: Function, params: Array) -> Array:
        return np.sqrt((self.slopes(function, params, 1) ** 2).sum(axis=-1))


def require_known(cov: Array) -> None:
    """Refuse to go on from a covariance with NaN."""
    if np.isnan(cov).any():
        raise ModelError(
            "This needs the covariance of parameters that the data do not determine, or that were "
            "given to fit.at (see the NaN in fit.stderr). Fix them, fit a smaller model, or use a "
            "VARMA fit's bootstrap."
        )
