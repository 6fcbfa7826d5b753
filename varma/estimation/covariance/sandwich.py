"""Covariances of estimates: Hessian, outer product, sandwich and Newey-West."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array
from varma.estimation.optimise.convergence import Curvature
from varma.models.linalg import symmetric

CovarianceKind = Literal["hessian", "opg", "robust", "hac"]
KINDS = get_args(CovarianceKind)
# Along an axis that should be a standard error long, less information than this is none.
FLAT = 1e-5
STEP = 1e-4  # of central differences, as a share of such an axis


class CovarianceOptions(NamedTuple):
    """One of KINDS, and for "hac" its lags if the user chose them."""

    kind: str = "hessian"
    lags: int | None = None

    @classmethod
    def of(cls, cov: str, hac_lags: int | None) -> "CovarianceOptions":
        """Check the keywords that choose a covariance."""
        if check.choice("cov", cov, KINDS) != "hac" and hac_lags is not None:
            raise ArgumentError(f"hac_lags goes with cov='hac', not with cov={cov!r}.")
        return cls(cov, None if hac_lags is None else check.count("hac_lags", hac_lags))


class Source(Protocol):
    """Whatever can give an estimate's covariance."""

    def covariance(self, kind: str, lags: int) -> Array:
        """NaN in the rows and columns of parameters that the data do not determine."""


def default_lags(rows: int) -> int:
    """Newey and West's rule."""
    return int(4 * (rows / 100) ** (2 / 9))


def long_run_products(scores: Array, lags: int) -> Array:
    """sum_t s_t s_t', plus the products at each lag and their transposes, with Bartlett weights."""
    if not lags:
        return scores.T @ scores
    weighted = scores.astype(float)  # each row with its neighbours, so that one product serves all
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        neighbours = (1 - lag / (lags + 1)) * scores
        weighted[lag:] += neighbours[:-lag]
        weighted[:-lag] += neighbours[lag:]
    return symmetric(scores.T @ weighted)


def differences(function: Callable[[Array], Array], x: Array, axes: Array) -> Array:
    """Central differences along each column of `axes`, on a new last axis."""
    slopes = [
        (function(x + STEP * axis) - function(x - STEP * axis)) / (2 * STEP) for axis in axes.T
    ]
    return np.stack(slopes, axis=-1) if slopes else np.zeros((*function(x).shape, 0))


class LikelihoodSource:
    """A likelihood at its maximum x. All is computed along the axes of its curvature.

    `report` maps x to the user's parameters, and `scores` maps x and axes to (rows, axes).
    """

    def __init__(
        self,
        x: Array,
        shape: Curvature | None,
        report: Callable[[Array], Array],
        scores: Callable[[Array, Array], Array],
    ) -> None:
        self.x, self.shape, self.report, self.scores = x, shape, report, scores

    def covariance(self, kind: str, lags: int) -> Array:
        """See `Source`."""
        if self.shape is None or (kind != "hessian" and not np.isfinite(self._scores).all()):
            return np.full((len(self.report(self.x)),) * 2, np.nan)
        values, slopes = self.shape.values, self._slopes
        if kind == "opg":
            values, turn = np.linalg.eigh(self._scores.T @ self._scores)
            slopes = slopes @ turn
        flat = values < FLAT
        bread = slopes[:, ~flat] / values[~flat]
        if kind in ("hessian", "opg"):
            cov = bread @ slopes[:, ~flat].T
        else:
            cov = (
                bread @ long_run_products(self._scores[:, ~flat], lags * (kind == "hac")) @ bread.T
            )
        lost = (slopes[:, flat] ** 2).sum(axis=1) > 1e-4 * (slopes**2).sum(axis=1)
        cov[lost], cov[:, lost] = np.nan, np.nan
        return symmetric(cov)

    @cached_property
    def _slopes(self) -> Array:
        assert self.shape is not None
        return differences(self.report, self.x, self.shape.axes)

    @cached_property
    def _scores(self) -> Array:
        assert self.shape is not None
        try:
            return self.scores(self.x, self.shape.axes)
        except ModelError:  # the estimate lies on the very edge of the models that can be filtered
            return np.full((1, len(self.x)), np.nan)
