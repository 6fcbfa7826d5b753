"""Seasonal dummies for chosen series of the Bayesian VARMA, which is fitted equation by equation.

The dummies belong to those series' means. In the equations alone they would not do, since the other
series would inherit the seasonal pattern through the lags. So each chosen series first gets an ARMA
model of its own, with dummies and with the same prior, discounts and error distribution. The VARMA
is then fitted to the data less those seasonal means. In large samples the estimates of a mean and
of the ARMA coefficients are independent, and the posterior treats them so.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from varma._linalg import square_root
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation import minnesota
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.estimate import Estimate
from varma.model import echelon
from varma.model.specification import Specification

_STEP = 1e-4  # of the central differences, in standard errors


class SeasonalMeans(NamedTuple):
    """The dummies' coefficients (m, seasons - 1), zero for the series without dummies."""

    coefs: Array
    root: Array  # of the free coefficients' covariance, in the order of the fit's `params`
    rest: Any = None  # the `Estimate.working` of the fit to the seasonally adjusted series

    @classmethod
    def of(cls, spec: Specification, dataset: Dataset, options: dict[str, Any]) -> "SeasonalMeans":
        """Estimate each chosen series' seasonal means, from its own ARMA model."""
        terms, form = dataset.terms, echelon.diagonal_ma(1, spec.form.p, int(options["ma"]))
        coefs, roots = np.zeros((spec.form.m, terms.period - 1)), []
        for i in terms.seasonal_series:
            one = np.array([i])
            own = replace(spec.of_series(one), form=form)
            values, settings = dataset.sample.values[:, one], minnesota.of_series(options, one)
            estimate = estimate_equations(own, values, dataset.x, settings)
            own, coefs[i] = estimate.spec, estimate.coefs[0, terms.seasons]
            cov = EquationsSource(estimate.working, own.size).covariance("hessian", 0)
            steps = _STEP * square_root(cov).T
            change = own.coefs(estimate.params + steps) - own.coefs(estimate.params - steps)
            roots.append(change[:, 0, terms.seasons].T / (2 * _STEP))
        by_season = np.arange(len(roots) * coefs.shape[1]).reshape(len(roots), -1).T.ravel()
        return cls(coefs, scipy.linalg.block_diag(*roots)[by_season])

    def joined(self, adjusted: Estimate, spec: Specification, dataset: Dataset) -> Estimate:
        """Add these means to the estimate for the seasonally adjusted series."""
        regression = replace(spec.regression, reported=adjusted.spec.regression.reported)
        before, after = np.split(adjusted.coefs, [dataset.terms.seasons.start], axis=1)
        return replace(
            adjusted,
            spec=replace(spec, regression=regression),
            coefs=np.hstack([before, self.coefs, after]),
            working=self._replace(rest=adjusted.working),
        )


class SeasonalSource:
    """A posterior with `SeasonalMeans`, as a `CovarianceSource` and a `ParameterSampler`."""

    def __init__(self, others: Any, root: Array, first: int) -> None:
        """`others` is the other parameters' posterior, and `first` the first dummy's position."""
        self.others, self.root, self.places = others, root, np.full(len(root), first)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` differences between the parameters and their estimate: (count, size)."""
        seasonal = rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        return np.insert(self.others.errors(count, rng), self.places, seasonal, axis=1)

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the posterior covariance (size, size). `kind` and `lags` have no effect."""
        cov = self.others.covariance(kind, lags)
        cov = np.insert(np.insert(cov, self.places, 0, axis=0), self.places, 0, axis=1)
        seasons = slice(self.places[0], self.places[0] + len(self.places))
        cov[seasons, seasons] = self.root @ self.root.T
        return np.asarray(cov)

    @property
    def stderr(self) -> Array:
        """The posterior standard deviations."""
        return np.insert(self.others.stderr, self.places, np.linalg.norm(self.root, axis=1))
