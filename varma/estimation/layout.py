"""The parameter vector that a user sees, and the process that it stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from varma._errors import ModelError
from varma._types import Array
from varma.models import deterministic, filtering
from varma.models import polynomials as poly
from varma.models.admissible import reduced_form
from varma.models.extended import extended_system
from varma.models.model import Model
from varma.models.restrictions import project
from varma.models.system import System
from varma.models.template import Template


@dataclass(frozen=True, eq=False)
class Layout:
    """params is theta, and then each regressor's coefficients for all series.

    Estimators measure the inputs from `origin`, and hold the deterministic terms in the mean there.
    For the first len(shift) of these, params has their coefficients in the equation instead. The
    first `given` rows are conditioned on.
    """

    template: Template
    constant: bool
    origin: Array
    shift: Array
    given: int = 0

    @property
    def intercept(self) -> bool:
        """Whether params has an intercept in the place of the mean."""
        return self.constant and len(self.shift) > 0

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        terms = ["intercept", *regressors[1:]] if self.intercept else regressors
        return [*self.template._names(series), *(f"{t}[{s}]" for t in terms for s in series)]

    def report(self, theta: Array, beta: Array) -> Array:
        """params from an estimator's theta and beta."""
        if k := len(self.shift):
            beta = beta.copy()
            beta[:, :k] = deterministic.in_equation(*self._ar_side(theta), self.shift, beta[:, :k])
            beta[:, 0] -= self._push(beta)
        return np.concatenate([theta, beta.T.ravel()])

    def split(self, params: Array) -> tuple[Array, Array]:
        """The inverse of `report`."""
        n = self.template.n_params
        theta = params[:n]
        beta = params[n:].reshape(-1, self.template.n_series).T.copy()
        if k := len(self.shift):
            beta[:, 0] += self._push(beta)
            beta[:, :k] = deterministic.in_mean(*self._ar_side(theta), self.shift, beta[:, :k])
        return theta, beta

    def mean_and_intercept(self, params: Array) -> Array:
        """(2, m), where all other regressors are zero."""
        theta, m = params[: self.template.n_params], self.template.n_series
        first = params[len(theta) :][:m] if self.constant else np.zeros(m)
        if self.intercept:
            mean = replace(self, origin=0 * self.origin).split(params)[1][:, 0]
            return np.array([mean, first])
        return np.array([first, self._level(theta) @ first])

    def unbiased(self, params: Array, rows: int) -> tuple[Array, float]:
        """params with each variance over rows less its equation's coefficients; the mean factor."""
        form, m = self.template._form, self.template.n_series
        block, row, _ = np.unravel_index(form.entries, form.offset.shape)
        shares = (block <= form.p + form.q) / np.bincount(form.owners)[form.owners]
        spent = np.bincount(row, shares, m) + (len(params) - form.size) / m
        factors = np.sqrt(rows / np.maximum(rows - spent, 1))
        stack = form.fill(params)
        stack[-1] *= factors[:, None]
        theta = project(form, stack, np.linalg.norm(stack[-1], axis=1))[0]
        return np.append(theta, params[form.size :]), float(factors.mean())

    def model(self, params: Array) -> Model:
        """The model at these parameters."""
        theta = params[: self.template.n_params]
        return self.template._model(theta, self.mean_and_intercept(params)[0])

    def reduced(self, params: Array) -> tuple[Array, Array, Array]:
        """phi, theta and sigma, without the checks of a Model."""
        chol = self.template._form.fill(params)[-1]
        return *reduced_form(self.template._form, params), chol @ chol.T

    def system(self, params: Array, w: Array, horizon: int = 0, zero: bool = False) -> System:
        """The state space form of w, which is y less its mean path.

        It starts from the given rows, if any; from a zero presample if asked to, or if the model is
        explosive; and otherwise from the stationary distribution.
        """
        phi, theta, sigma = self.reduced(params)
        stationary = not zero and not self.given and poly.is_stable(phi)
        system = extended_system(phi, theta, sigma, horizon, 0, stationary)[0]
        if not self.given:
            return system
        first = pd.DataFrame(w).bfill().fillna(0).to_numpy() if np.isnan(w).any() else w
        pushes = poly.filter_rows(phi[:0], -phi, first[: self.given])
        pushes = poly.padded(pushes, len(system.transition) // len(sigma))
        return system._replace(initial_mean=poly.filter_rows(phi, phi[:0], pushes).ravel())

    def mean_path(self, params: Array, x: Array) -> Array:
        """The expectation of y given the regressors, (rows, m)."""
        theta, beta = self.split(params)
        k = x.shape[1] - len(self.origin)
        path = x[:, :k] @ beta[:, :k].T
        if len(self.origin):
            phi = reduced_form(self.template._form, theta)[0]
            push = poly.unit_lower_inverse(self.template._form.fill(theta)[0]) @ beta[:, k:]
            pushes = x[:, k:] @ push.T
            driven = poly.filter_rows(phi, phi[:0], pushes)
            if not (abs(driven[-1]) <= 1e10 * np.sqrt(np.diagonal(self.reduced(params)[2]))).all():
                raise ModelError(
                    f"The model is explosive, with a pole of modulus {1 / poly.radius(phi):.4f}, "
                    "so the regressors' effect swamps all digits. Give the outlying dates dummies, "
                    "or end the sample before them."
                )
            path += driven
        return path

    def innovations(self, params: Array, y: Array, x: Array, exact: bool) -> filtering.Innovations:
        """Prediction errors: the Kalman filter's, or the inverse filter's. Given rows have none."""
        w = y - self.mean_path(params, x)
        if exact or np.isnan(w).any():
            found = filtering.innovations(self.system(params, w, zero=not exact), w)
        else:
            phi, theta, sigma = self.reduced(params)
            u = poly.inverse_filter(phi, theta, w, self.given)
            chol = np.linalg.cholesky(sigma)
            white = u @ np.linalg.inv(chol).T
            by_row = -0.5 * (white**2 + np.log(2 * np.pi * np.diagonal(chol) ** 2)).sum(axis=1)
            cov = np.broadcast_to(sigma, (len(w), *sigma.shape))
            found = filtering.Innovations(w - u, u, cov, white, by_row)
        for part in (found.predictions, found.errors, found.standardised_errors):
            part[: self.given] = np.nan
        return found

    def _ar_side(self, theta: Array) -> tuple[Array, Array]:
        stack = self.template._form.fill(theta)
        return stack[0], stack[1 : self.template.order[0] + 1]

    def _level(self, theta: Array) -> Array:
        form = self.template._form
        return form.level(form.fill(theta))

    def _push(self, beta: Array) -> Array:
        return beta[:, beta.shape[1] - len(self.origin) :] @ self.origin
