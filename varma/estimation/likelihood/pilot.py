"""The first estimates from which any form's optimisation starts: a regression and a long VAR."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from varma._polynomials import lower_inverse
from varma._types import Array
from varma.estimation import autoregression
from varma.estimation.least_squares import lagged, static_coefficients
from varma.model.specification import Regression


class LongVar(NamedTuple):
    """A long VAR of the series less their regression, and what it implies."""

    ar: Array
    residuals: Array  # NaN in the first len(ar) rows
    chol: Array  # of its sigma
    whitener: Array  # the inverse of chol
    coefs_information: Array  # the information on the free regression coefficients


class Pilot:
    """The first estimates for standardised series y (T, m) with regressors x (T, k).

    They do not depend on the form, so the candidates of a model selection share one pilot.
    """

    def __init__(self, y: Array, x: Array, regression: Regression, is_centred: bool) -> None:
        """`is_centred` says that standardising has already removed the regressors' effect."""
        self.x, self.regression = x, regression
        self.static = None if is_centred else static_coefficients(y, x)
        self.w = autoregression.filled_by_ar1(y if self.static is None else y - x @ self.static.T)
        self._by_order: dict[int, LongVar] = {}

    def long_var(self, lags: int) -> LongVar:
        """Return the long VAR for a form with p + q = `lags`."""
        order = autoregression.long_var_order(self.w, lags)
        if order not in self._by_order:
            var, m = autoregression.long_var(self.w, lags), self.w.shape[1]
            chol = dpotrf(var.sigma + 1e-13 * np.eye(m), lower=True)[0].copy()
            whitener = lower_inverse(chol)
            information = self._coefs_information(var.ar, whitener)
            self._by_order[order] = LongVar(var.ar, var.residuals, chol, whitener, information)
        return self._by_order[order]

    def _coefs_information(self, ar: Array, whitener: Array) -> Array:
        """Return the information on the free regression coefficients, under the long VAR."""
        x, k, n = self.x, self.regression.k, self.x.shape[1]
        lags, m, _ = ar.shape
        # The whitened residual is sum_l A_l (y - B x)[t - l], so the information is a sum over
        # pairs of lags, of (products of x) kron (A_l' A_l'). An input enters at lag 0 alone.
        in_mean = x * (np.arange(n) < k)
        regressors = np.hstack([x, lagged(in_mean, lags)])[lags:]
        filters = np.hstack(whitener @ np.concatenate([np.eye(m)[None], -ar]))
        of_x = (regressors.T @ regressors).reshape(lags + 1, n, lags + 1, n)
        of_filters = (filters.T @ filters).reshape(lags + 1, m, lags + 1, m)
        blocks = np.einsum("kalb,kilj->aibj", of_x, of_filters)
        # The first row adds information by the series' unconditional variance, which is 1 here.
        blocks += np.einsum("a,b,ij->aibj", x[0], x[0], np.eye(m))
        information = blocks.reshape(n * m, n * m)
        free = self.regression.free
        return information if free.all() else information[free][:, free]
