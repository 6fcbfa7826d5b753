"""Covariances of estimates: Hessian, outer product, sandwich and Newey-West."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._linalg import symmetric
from varma._types import Array
from varma.estimation.optimise.convergence import Hessian

CovarianceKind = Literal["hessian", "opg", "robust", "hac"]
COVARIANCE_KINDS = get_args(CovarianceKind)
# Both are judgements, for axes about one standard error long. The information along such an axis
# should be near 1, and below FLAT it counts as zero. STEP balances truncation against rounding.
FLAT = 1e-5
STEP = 1e-4  # of finite differences, as a share of the axis


class CovarianceOptions(NamedTuple):
    """The kind of covariance, and for "hac" the lags if the user chose them."""

    kind: str = "hessian"
    lags: int | None = None

    @classmethod
    def of(cls, cov: str, hac_lags: int | None) -> "CovarianceOptions":
        """Check the keywords that choose a covariance."""
        if check.choice("cov", cov, COVARIANCE_KINDS) != "hac" and hac_lags is not None:
            raise ArgumentError(f"hac_lags goes with cov='hac', not with cov={cov!r}.")
        return cls(cov, None if hac_lags is None else check.count("hac_lags", hac_lags))


class CovarianceSource(Protocol):
    """Computes the covariance of an estimate's parameters."""

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the covariance of this `CovarianceKind`, with NaN for undetermined parameters."""


def default_hac_lags(rows: int) -> int:
    """Return Newey and West's rule of thumb for the number of lags in a HAC covariance."""
    return int(4 * (rows / 100) ** (2 / 9))


def long_run_products(scores: Array, lags: int) -> Array:
    """Return the Newey-West sum: sum_t s_t s_t' plus Bartlett-weighted products at each lag."""
    if not lags:
        return scores.T @ scores
    weighted = scores.astype(float)  # add each row's neighbours, so one product covers all lags
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        neighbours = (1 - lag / (lags + 1)) * scores
        weighted[lag:] += neighbours[:-lag]
        weighted[:-lag] += neighbours[lag:]
    return symmetric(scores.T @ weighted)


def central_differences(function: Callable[[Array], Array], x: Array, axes: Array) -> Array:
    """Return central differences along each column of `axes`, stacked on a new last axis."""
    columns = [
        (function(x + STEP * axis) - function(x - STEP * axis)) / (2 * STEP) for axis in axes.T
    ]
    return np.stack(columns, axis=-1) if columns else np.zeros((*function(x).shape, 0))


class LikelihoodSource:
    """A `CovarianceSource` for the maximum x of a likelihood.

    Derivatives are taken along the Hessian's eigenvectors, scaled to about one standard error.
    `report` maps x to the user's parameters, and `scores` maps x and such axes to (rows, axes).
    """

    def __init__(
        self,
        x: Array,
        hessian: Hessian | None,
        report: Callable[[Array], Array],
        scores: Callable[[Array, Array], Array],
    ) -> None:
        self.x, self.hessian, self.report, self.scores = x, hessian, report, scores

    def covariance(self, kind: str, lags: int) -> Array:
        if self.hessian is None or (kind != "hessian" and not np.isfinite(self._scores).all()):
            return np.full((len(self.report(self.x)),) * 2, np.nan)
        values, jacobian = self.hessian.values, self._jacobian
        if kind == "opg":
            values, rotation = np.linalg.eigh(self._scores.T @ self._scores)
            jacobian = jacobian @ rotation
        flat = values < FLAT
        bread = jacobian[:, ~flat] / values[~flat]
        if kind in ("hessian", "opg"):
            cov = bread @ jacobian[:, ~flat].T
        else:
            meat = long_run_products(self._scores[:, ~flat], lags * (kind == "hac"))
            cov = bread @ meat @ bread.T
        # A parameter is undetermined if over 1% of its gradient's length (a judgement) is flat.
        unknown = (jacobian[:, flat] ** 2).sum(axis=1) > 1e-4 * (jacobian**2).sum(axis=1)
        cov[unknown], cov[:, unknown] = np.nan, np.nan
        return symmetric(cov)

    @cached_property
    def _jacobian(self) -> Array:
        assert self.hessian is not None
        return central_differences(self.report, self.x, self.hessian.axes)

    @cached_property
    def _scores(self) -> Array:
        assert self.hessian is not None
        try:
            return self.scores(self.x, self.hessian.axes)
        except ModelError:  # the estimate lies on the very edge of the models that can be filtered
            return np.full((1, len(self.x)), np.nan)
