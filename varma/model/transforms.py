"""Maps from unconstrained numbers onto valid parameters, which `varma.transforms` exports."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from varma import _checks as check
from varma import _linalg as linalg
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError
from varma._types import Array, Mask, Numbers
from varma.model import moments
from varma.model.restrictions import as_lags, as_square


class Transform(ABC):
    """A smooth one-to-one map from unconstrained numbers onto a set. Subclass it for your own."""

    @abstractmethod
    def constrain(self, free: Numbers) -> Array:
        """Map unconstrained numbers to a parameter value in the set.

        Parameters
        ----------
        free
            Any real numbers.

        Returns
        -------
        array
            The parameter.

        Examples
        --------
        >>> float(varma.transforms.positive.constrain(0.0))
        1.0
        """

    @abstractmethod
    def unconstrain(self, value: Numbers) -> Array:
        """Map a parameter value to unconstrained numbers. Raise a ValueError outside the set.

        Parameters
        ----------
        value
            The parameter.

        Returns
        -------
        array
            The unconstrained numbers.

        Examples
        --------
        >>> float(varma.transforms.positive.unconstrain(1.0))
        0.0
        """


@dataclass(frozen=True)
class _Interval(Transform):
    """The map onto an open interval: logistic if both bounds are finite, otherwise exponential."""

    low: float
    high: float

    def constrain(self, free: Numbers) -> Array:
        free = check.floats("free", free)
        if self.high == np.inf:
            return self.low + np.exp(free)
        if self.low == -np.inf:
            return self.high - np.exp(-free)
        return self.low + (self.high - self.low) * scipy.special.expit(free)

    def unconstrain(self, value: Numbers) -> Array:
        value = check.floats("value", value)
        if not ((self.low < value) & (value < self.high)).all():
            raise ModelError(f"{value} must lie strictly between {self.low:g} and {self.high:g}.")
        if self.high == np.inf:
            return np.log(value - self.low)
        if self.low == -np.inf:
            return -np.log(self.high - value)
        return scipy.special.logit((value - self.low) / (self.high - self.low))


def interval(low: float, high: float) -> Transform:
    """Return the transform onto the numbers strictly between two bounds.

    Parameters
    ----------
    low, high
        The bounds, of which one may be infinite.

    Returns
    -------
    Transform

    Examples
    --------
    >>> float(varma.transforms.interval(0, 1).constrain(0.0))
    0.5
    """
    low, high = check.floats("The bounds", [low, high], finite=False, error=ArgumentError).tolist()
    if not low < high or np.isinf([low, high]).all():
        raise ArgumentError(
            f"An interval needs low < high and a finite bound, not ({low}, {high})."
        )
    return _Interval(low, high)


@dataclass(frozen=True)
class _Covariance(Transform):
    """The map onto positive definite matrices diag(s) L L' diag(s), with L unit lower triangular.

    The unconstrained numbers are the lower triangle of L by rows, with log(s^2) in place of its
    diagonal. Those below the diagonal do not depend on the variables' units.
    """

    def constrain(self, free: Numbers) -> Array:
        free = check.floats("free", free).ravel()
        n = int(np.sqrt(2 * len(free)))
        if n * (n + 1) != 2 * len(free):
            raise ModelError(f"An (n, n) covariance takes n (n + 1) / 2 numbers, not {len(free)}.")
        lower = np.zeros((n, n))
        lower[np.tril_indices(n)] = free
        root = np.exp(np.diagonal(lower) / 2)[:, None] * (np.tril(lower, -1) + np.eye(n))
        return root @ root.T

    def unconstrain(self, value: Numbers) -> Array:
        matrix = as_square("The covariance", value)
        assert matrix is not None
        root = linalg.lower_root(linalg.covariance("The covariance", matrix))
        scale = np.diagonal(root)
        if not scale.all():
            raise ModelError("The covariance is singular, but must be positive definite.")
        lower = np.tril(root / scale[:, None], -1) + np.diag(2 * np.log(scale))
        return lower[np.tril_indices(len(root))]


def listed_entries(transform: Transform, shape: tuple[int, ...]) -> Mask:
    """Mark a parameter's entries to list in tables: a covariance's lower triangle, or else all."""
    is_symmetric = isinstance(transform, _Covariance) and len(shape) == 2
    return np.tri(shape[0], dtype=bool) if is_symmetric else np.ones(shape, dtype=bool)


@dataclass(frozen=True)
class _Stable(Transform):
    """The map onto stable lag polynomials, through partial autocorrelations.

    It is Monahan's map for one series, and Ansley and Kohn's for several. An unconstrained matrix A
    becomes P = chol(I + A A')^-1 A, whose singular values are below 1. Whittle's recursion turns
    the P of all lags into a stationary VAR whose variance is I. A similarity transformation then
    makes its error variance I instead, so that every stationary VAR is reached.
    """

    sign: float  # 1 for AR coefficients, -1 for MA coefficients

    def constrain(self, free: Numbers) -> Array:
        lags = as_lags("The coefficients", free)
        eye = np.eye(lags.shape[1])
        forward = backward = lags[:0]
        forward_root = backward_root = eye
        for free_matrix in lags:
            shrink = np.linalg.inv(np.linalg.cholesky(eye + free_matrix @ free_matrix.T))
            partial = shrink @ free_matrix
            new_forward = forward_root @ partial @ np.linalg.inv(backward_root)
            new_backward = backward_root @ partial.T @ np.linalg.inv(forward_root)
            forward, backward = moments.extend(forward, backward, new_forward, new_backward)
            # I - P P' = shrink shrink' and I - P'P = (I + A'A)^-1 avoid subtracting from I.
            forward_root = forward_root @ shrink
            complement = np.linalg.inv(eye + free_matrix.T @ free_matrix)
            backward_root = backward_root @ np.linalg.cholesky(complement)
        coefs = np.linalg.solve(forward_root, forward @ forward_root)
        return self.sign * coefs.reshape(np.shape(free))

    def unconstrain(self, value: Numbers) -> Array:
        lags = self.sign * as_lags("The coefficients", value)
        if not len(lags):
            return np.zeros(np.shape(value))
        if not polynomials.is_stable(lags):
            raise ModelError(
                f"The coefficients have a root of modulus {1 / polynomials.radius(lags):.6g}, but "
                "all must lie outside the unit circle."
            )
        free, eye = np.empty(lags.shape), np.eye(lags.shape[1])
        predictors = moments.whittle(moments.autocovariances(lags, lags[:0], eye, len(lags)))
        for k, (previous, predictor) in enumerate(itertools.pairwise(predictors)):
            root, backward_root = np.linalg.cholesky([predictor.sigma, previous.backward_cov])
            free[k] = np.linalg.solve(root, predictor.ar[-1] @ backward_root)
        return free.reshape(np.shape(value))


#: The transform onto the positive numbers, by the exponential.
positive: Transform = _Interval(0.0, np.inf)
#: The transform from n (n + 1) / 2 numbers onto the positive definite (n, n) matrices.
covariance: Transform = _Covariance()
#: The transform onto stationary AR coefficients: a number, (p,), (m, m) or (p, m, m).
stationary: Transform = _Stable(1.0)
#: The transform onto invertible MA coefficients: a number, (q,), (m, m) or (q, m, m).
invertible: Transform = _Stable(-1.0)
