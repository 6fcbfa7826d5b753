"""One aggregate's bridge: its unseen fine values as a regression on the fine series.

    w_t = d_t' c + sum_l b_l' f_{t-l} + e_t

f are principal components of the fine series, and d the regressors. e is an MA(1) for differences,
whose level then is a random walk with noise, and otherwise an AR(1) (Chow and Lin, 1971). Given its
coefficient, the Kalman filter whitens what is observed of both sides, and leaves a conjugate
regression.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from varma._types import Array
from varma.estimation.bayes.regression import NODES, Conjugate, probabilities, root_posterior
from varma.estimation.regression.least_squares import lagged
from varma.models.linalg import square_root
from varma.models.parts.specification import Specification
from varma.models.polynomials import filter_rows
from varma.models.statespace import passes
from varma.models.statespace.extended import extended_system

# The variance that the fine series explain, over the error's. These are equally likely.
_SIGNALS = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100, 1e4
_MOST_COMPONENTS = 20
# The prior standard deviation of what the data alone should tell, in those of the error.
_FLAT = 1e5


class Bridge(NamedTuple):
    """In natural units. It may have a leading axis."""

    terms: Array  # of the model's regressors
    slopes: Array  # (lags + 1, fine series)
    ar: Array
    ma: Array
    scale: Array


class BridgeEquation:
    """The posterior `mean` of the numbers of a `bridge`, and a `root` of their covariance."""

    def __init__(
        self, spec: Specification, y: Array, x: Array, w: Array, span: int, has_ma: bool
    ) -> None:
        """`spec` and y (rows, 1) are the aggregate's, and w are the fine series without gaps."""
        self.spec, self.has_ma, self.x, self.k = spec, has_ma, x, x.shape[1]
        self.lags = min(span, spec.form.p - (not has_ma))
        self.centre = w.mean(axis=0) * spec.regression.constant
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(w.T)))
        kept = np.flatnonzero(values > 1e-8 * values[-1])[-_MOST_COMPONENTS:]
        self.weights = vectors[:, kept] / np.sqrt(values[kept]) / w.std(axis=0)[:, None]
        factors = (w - self.centre) @ self.weights
        early = np.vstack([np.tile(factors[0], (self.lags, 1)), factors])
        self.factors = np.hstack([factors, lagged(early, self.lags)[self.lags :]])
        self.priors = np.array(list(_priors(values[kept], self.lags)))

        rough = spec.observation.approximate(y)
        self.level, self.unit = np.nanmean(rough) * spec.regression.constant, np.nanstd(rough)
        self.y = (y - spec.observation.observed(np.full(y.shape, self.level))) / self.unit
        self.x_scale = np.sqrt((x**2).mean(axis=0))
        self.observation = spec.observation.homogeneous()
        self.seen_factors = self._observed(self.factors)

        sign = -1 if has_ma else 1  # noise on a random walk, or a persistent error
        root, spread = root_posterior(lambda c: logsumexp(self._fits(c)[1]), np.ones_like, sign)
        self.mean, cov = self._given(root)
        low, high = np.clip([root - spread, root + spread], NODES[0], NODES[-1])
        along = (self._given(high)[0] - self._given(low)[0]) / (high - low) * spread
        self.root = np.column_stack([square_root(cov), along])

    def _observed(self, columns: Array) -> Array:
        """Each (rows, columns) as the aggregate would show it."""
        found = [self.observation.observed(one[:, None])[:, 0] for one in columns.T]
        return np.reshape(found, columns.T.shape).T

    def _fits(self, root: float) -> tuple[list[Conjugate], Array]:
        """At this coefficient of the error: each prior's regression and log marginal likelihood."""
        observation, lag = self.observation, np.full((1, 1, 1), root)
        ar, ma = (lag[:0], lag) if self.has_ma else (lag, lag[:0])
        system = observation.augmented(extended_system(ar, ma, np.eye(1))[0])[0]
        x, k = self.x / self.x_scale, self.spec.regression.k
        x[:, k:] = filter_rows(ar, ar[:0], x.T[k:, :, None])[..., 0].T
        columns = np.hstack([self.y, self._observed(x), self.seen_factors])
        paths = np.where(np.isnan(self.y), np.nan, columns)[..., None]
        # A level before the sample is one more regressor, which the unfed paths follow.
        unknown = passes.diffuse_means(system)[1:]
        starts = np.vstack([np.zeros((paths.shape[1], len(system.transition))), unknown])
        record = passes.run_paths(
            system, np.ascontiguousarray(paths), starts, ("standardised", "constant")
        ).record
        white = np.roll(record["standardised"][..., 0], -1, axis=1)
        self.rows = (~np.isnan(self.y)).sum() - self.k - len(unknown)
        products, spreads = white.T @ white, np.full((len(self.priors), len(white.T) - 1), _FLAT)
        spreads[:, self.k : self.k + self.factors.shape[1]] = self.priors
        fits = [Conjugate(products, spread, self.rows) for spread in spreads]
        return fits, record["constant"].sum() + np.array([one.evidence for one in fits])

    def _given(self, root: float) -> tuple[Array, Array]:
        """The mean and covariance of the coefficients, the error's coefficient and its scale."""
        fits, evidence = self._fits(root)
        mass, n = probabilities(evidence), self.k + self.factors.shape[1]
        variances = np.array([one.misfit for one in fits]) / max(self.rows - 2, 1)
        means = np.array(
            [[*one.mean[:n], root, v**0.5] for one, v in zip(fits, variances, strict=True)]
        )
        mean = mass @ means
        cov = (means - mean).T * mass @ (means - mean)
        for share, one in zip(mass * variances, fits, strict=True):
            factor = one.root[:, :n]
            cov[:n, :n] += share * (factor.T @ factor)
        cov[-1, -1] += mean[-1] ** 2 / (2 * self.rows)
        return mean, cov

    def bridge(self, values: Array) -> Bridge:
        """From the `mean`, or from rows like it."""
        lead, root, k = values.shape[:-1], values[..., -2], self.k
        slopes = values[..., k:-2].reshape(*lead, self.lags + 1, -1) @ self.weights.T * self.unit
        terms = values[..., :k] / self.x_scale * self.unit
        if self.spec.regression.constant:
            terms[..., 0] += self.level - slopes.sum(axis=-2) @ self.centre
        return Bridge(
            terms, slopes, root * (not self.has_ma), root * self.has_ma, values[..., -1] * self.unit
        )


def _priors(variances: Array, lags: int) -> Iterator[Array]:
    """The standard deviations of the b_l, for components with these variances, the largest last.

    The aggregate follows either the first component, as in a factor model, or any of the series,
    as in a ridge regression. Their lags count either not at all, or each as much, and at least as
    much as the error does: a narrower prior could not tell lags that matter from those that do not.
    """
    ridge, factor = variances / variances.sum(), np.eye(len(variances))[-1]
    for now, of_lags, signal in itertools.product((ridge, factor), (0, 1), _SIGNALS):
        yield np.sqrt(np.concatenate([signal * now, *[of_lags * max(signal, 1) * ridge] * lags]))
