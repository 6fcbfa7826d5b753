"""The parameter vector that a user sees, and the process that it stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from varma._types import Array
from varma.estimation.ar import implied_mean
from varma.models import filtering
from varma.models import polynomials as poly
from varma.models.admissible import reduced_form
from varma.models.extended import extended_system
from varma.models.model import Model
from varma.models.system import System
from varma.models.template import Template


@dataclass(frozen=True, eq=False)
class Layout:
    """params is theta, and then each regressor's coefficients for all series.

    Estimators measure the inputs from `origin`, and hold the mean there. If `intercept`, params has
    the constant of the equation in its place.
    """

    template: Template
    constant: bool
    origin: Array
    intercept: bool

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        terms = ["intercept", *regressors[1:]] if self.intercept else regressors
        return [*self.template._names(series), *(f"{t}[{s}]" for t in terms for s in series)]

    def report(self, theta: Array, beta: Array) -> Array:
        """params from an estimator's theta and beta."""
        if self.intercept:
            beta = np.column_stack(
                [self._level(theta) @ beta[:, 0] - self._push(beta), beta[:, 1:]]
            )
        return np.concatenate([theta, beta.T.ravel()])

    def split(self, params: Array) -> tuple[Array, Array]:
        """The inverse of `report`."""
        n = self.template.n_params
        theta = params[:n]
        beta = params[n:].reshape(-1, self.template.n_series).T.copy()
        if self.intercept:
            beta[:, 0] = implied_mean(self._level(theta), beta[:, 0] + self._push(beta))
        return theta, beta

    def mean_and_intercept(self, params: Array) -> Array:
        """(2, m), where all other regressors are zero."""
        theta, m = params[: self.template.n_params], self.template.n_series
        first = params[len(theta) :][:m] if self.constant else np.zeros(m)
        if self.intercept:
            return np.array([implied_mean(self._level(theta), first), first])
        return np.array([first, self._level(theta) @ first])

    def model(self, params: Array) -> Model:
        """The model at these parameters."""
        theta = params[: self.template.n_params]
        return self.template._model(theta, self.mean_and_intercept(params)[0])

    def reduced(self, params: Array) -> tuple[Array, Array, Array]:
        """phi, theta and sigma, without the checks of a Model."""
        chol = self.template._form.fill(params)[-1]
        return *reduced_form(self.template._form, params), chol @ chol.T

    def system(self, params: Array, horizon: int = 0, zero_presample: bool = False) -> System:
        """The state space form of y less its mean path. An explosive model starts from zero."""
        phi, theta, sigma = self.reduced(params)
        stationary = not zero_presample and poly.is_stable(phi)
        return extended_system(phi, theta, sigma, horizon, 0, stationary)[0]

    def mean_path(self, params: Array, x: Array) -> Array:
        """The expectation of y given the regressors, (rows, m)."""
        theta, beta = self.split(params)
        k = x.shape[1] - len(self.origin)
        path = x[:, :k] @ beta[:, :k].T
        if len(self.origin):
            phi = reduced_form(self.template._form, theta)[0]
            push = poly.unit_lower_inverse(self.template._form.fill(theta)[0]) @ beta[:, k:]
            path += poly.filter_rows(phi, phi[:0], x[:, k:] @ push.T)
        return path

    def innovations(self, params: Array, y: Array, x: Array, exact: bool) -> filtering.Innovations:
        """Prediction errors: the Kalman filter's, or those from a zero presample."""
        w = y - self.mean_path(params, x)
        if exact or np.isnan(w).any():
            return filtering.innovations(self.system(params, zero_presample=not exact), w)
        phi, theta, sigma = self.reduced(params)
        u = poly.filter_rows(-theta, -phi, w)
        chol = np.linalg.cholesky(sigma)
        white = u @ np.linalg.inv(chol).T
        by_row = -0.5 * (white**2 + np.log(2 * np.pi * np.diagonal(chol) ** 2)).sum(axis=1)
        return filtering.Innovations(
            w - u, u, np.broadcast_to(sigma, (len(w), *sigma.shape)), white, by_row
        )

    def _level(self, theta: Array) -> Array:
        form = self.template._form
        return form.level(form.fill(theta))

    def _push(self, beta: Array) -> Array:
        return beta[:, beta.shape[1] - len(self.origin) :] @ self.origin
