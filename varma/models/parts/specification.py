"""A model to be estimated, put together from parts, and the process that its parameters mean."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array, Indices, Mask
from varma.data.dataset import Dataset
from varma.models import polynomials as poly
from varma.models.parametrisation import restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parts.noise import Noise
from varma.models.parts.observation import Observation
from varma.models.parts.presample import FirstRow, Presample
from varma.models.parts.prior import Prior
from varma.models.parts.regression import Regression, in_equation
from varma.models.statespace import filtering, passes
from varma.models.statespace.system import Process


@dataclass(frozen=True, eq=False)
class Specification:
    """Its `params` are those of the form, the regression and the noise.

    Estimators hold the regression apart, as a matrix beta. Their theta has the other two.
    """

    form: Parametrisation
    regression: Regression
    presample: Presample
    observation: Observation = field(default_factory=Observation)
    noise: Noise = field(default_factory=Noise)
    prior: Prior | None = None

    @classmethod
    def of(
        cls, form: Parametrisation, dataset: Dataset, presample: Presample | None = None
    ) -> "Specification":
        """With the dataset's regressors; by default, for the exact likelihood."""
        regression = Regression.of(dataset.terms, len(dataset.sample.names), dataset.origin)
        if isinstance(form, ErrorCorrection):
            regression = regression.of_relations(form.anchors)
        return cls(
            form,
            regression,
            presample or (Presample() if form.rank is None else FirstRow()),
            Observation.of(dataset)[0],
        )

    @cached_property
    def size(self) -> int:
        """The length of params."""
        return self.of_regression.stop + len(self.noise.names)

    @cached_property
    def of_regression(self) -> slice:
        """Where its coefficients lie in params."""
        return slice(self.form.size, self.form.size + int(self.regression.free.sum()))

    @property
    def is_regression_free(self) -> bool:
        """Whether the user has fixed none of its coefficients."""
        regression = self.regression
        if regression.free.all():
            return True
        plain = replace(regression, pattern=np.full(regression.pattern.shape, np.nan))
        if isinstance(self.form, ErrorCorrection):
            plain = plain.of_relations(self.form.anchors)
        return bool((plain.free == regression.free).all())

    @property
    def rows_needed(self) -> int:
        """With fewer rows, some equation could fit exactly."""
        form = self.form
        first = max(form.p, form.q, self.presample.given)
        if self.prior is not None:  # which pins the lags down
            return first + self.regression.pattern.shape[1] + form.m + 4
        return first + form.widest_equation + self.regression.pattern.shape[1] + form.m

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        return [
            *self.form.names(series),
            *self.regression.names(series, regressors),
            *self.noise.names,
        ]

    def fixing(self, values: Mapping[str, float], names: Sequence[str]) -> "Specification":
        """The specification in which some of the parameters, which have these names, are known."""
        form, regression = self.form, self.regression
        known = np.full(self.size, np.nan)
        for name, value in values.items():
            known[check.position("parameter", name, names)] = check.number(str(name), value)
        theta, pattern = known[: form.size], regression.fill(known[self.of_regression])
        if not np.isnan(known[self.of_regression.stop :]).all():
            raise ArgumentError(
                f"{check.listing(self.noise.names)} cannot be fixed. Leave them out."
            )
        if (fixed := ~np.isnan(theta)).any():
            form = restrictions.restricted_form(form, np.eye(form.size)[fixed], theta[fixed])
        if not np.isnan(pattern[:, : regression.reported]).all():
            raise ArgumentError(
                "An intercept cannot be fixed. Use trend='n', and pass a column of ones in exog."
            )
        return replace(self, form=form, regression=replace(regression, pattern=pattern))

    def report(self, theta: Array, beta: Array) -> Array:
        """params from an estimator's theta and beta, or from several."""
        n, blocks = self.form.size, self.form.blocks(theta) if self.regression.reported else None
        return np.concatenate(
            [theta[..., :n], self.regression.report(blocks, beta), theta[..., n:]], -1
        )

    def theta(self, params: Array) -> Array:
        """The inverse of `report`, with `beta`."""
        return np.delete(params, self.of_regression)

    def beta(self, params: Array) -> Array:
        """The regression's coefficients from params, or from each row of it."""
        blocks = self.form.blocks(params) if self.regression.reported else None
        return self.completed(params, self.regression.beta(blocks, params[..., self.of_regression]))

    def completed(self, theta: Array, beta: Array) -> Array:
        """Under "drift", the anchors' trends are those that leave none in the relations."""
        if self.regression.trend == "drift" and isinstance(self.form, ErrorCorrection):
            beta[..., 1] = self.form.on_common_trends(self.form.fill(theta), beta[..., 1])
        return beta

    def reordered(self, order: Indices, theta: Array, beta: Array) -> tuple[Array, Array]:
        """An unrestricted model, or several, with series i taken from place order[i]."""
        if order.tolist() == list(range(len(order))):
            return theta, beta
        of_form, beta = self.form.reordered(order, theta, beta)
        theta = np.concatenate([of_form, theta[..., self.form.size :]], axis=-1)
        if isinstance(self.form, ErrorCorrection) and self.regression.constant:
            beta[..., 0] -= self.form.on_common_trends(self.form.fill(theta), beta[..., 0])
        return theta, beta

    def mean_and_intercept(self, params: Array) -> Array:
        """(2, m), where all other regressors are zero."""
        form, regression = self.form, self.regression
        blocks = form.blocks(params)
        found = regression.mean_and_intercept(blocks, params[self.of_regression])
        if form.rank is not None and regression.constant:  # the drift is part of the intercept
            terms = self.beta(params)[:, : len(regression.shift)]
            found[1] = in_equation(blocks, regression.shift, terms)[:, 0]
        return found

    def unbiased(self, params: Array, rows: int) -> tuple[Array, float]:
        """params with each variance over rows less its equation's coefficients; the mean factor."""
        form = self.form
        _, row, _ = np.unravel_index(form.entries, form.offset.shape)
        shares = (
            form.moves(*set(form.layout) - {"chol", "beta"})[form.owners]
            / np.bincount(form.owners)[form.owners]
        )
        spent = np.bincount(row, shares, form.m) + np.isnan(self.regression.pattern).sum(axis=1)
        factors = np.sqrt(rows / np.maximum(rows - spent, 1))
        stack = form.fill(params)
        stack[form.spans["chol"]] *= factors[:, None]
        theta = restrictions.project(form, stack)[0]
        return np.append(theta, params[form.size :]), float(factors.mean())

    def mean_path(self, params: Array, x: Array) -> Array:
        """The expectation of y given the regressors, (rows, m)."""
        beta, k = self.beta(params), self.regression.k
        path = x[:, :k] @ beta[:, :k].T
        if not self.regression.inputs:
            return path
        blocks = self.form.blocks(params)
        model = blocks.reduced()
        driven = poly.filter_rows(model.ar, model.ar[:0], x[:, k:] @ blocks.divided(beta[:, k:]).T)
        require_digits(abs(driven[-1]) <= 1e10 * model.scale, model.ar, "the regressors")
        return path + driven

    def given_values(self, y: Array) -> Mask:
        """The observed values on which the likelihood is conditional."""
        return self.presample.given_values(y) | self.observation.given(y)

    def process(
        self, params: Array, y: Array, x: Array, view: str = "observed", ratios: Array | None = None
    ) -> Process:
        """The last m series of the process are those "observed", "modelled", or in "levels".

        `ratios` are the shocks' variances over sigma's, for the rows after y. The first holds for
        the sample too, where it matters only in gaps.
        """
        path, observation = self.mean_path(params, x), self.observation
        offset = observation.observed(path)
        w = observation.approximate(y) - path[: len(y)]
        model = self.form.reduced(params)
        if ratios is not None:
            model = model._replace(sigma=_scaled(model.sigma, ratios[0]))
        core = self.presample.system(self.form, params, model, w)
        system, levels = observation.carrying(core)
        process = Process(system, offset, y)
        if not observation.carried:
            process = process._replace(shortcut=self.presample.shortcut(model, core, w))
        if ratios is not None:
            gain = np.linalg.solve(model.sigma, core.design @ core.state_noise).T
            extra = _scaled(model.sigma, ratios / ratios[0]) - model.sigma
            process = process._replace(later=(poly.padded(gain, len(system.transition)), extra))
        if view == "observed" or not observation.carried:
            return process
        if view == "levels":
            return process.with_unseen(levels, observation.levels(path))
        return process.with_unseen(poly.padded(core.design.T, len(system.transition)).T, path)

    def filtered_loglik(self, params: Array, y: Array, x: Array) -> float:
        """The log-likelihood by the Kalman filter, on which residuals and forecasts rest."""
        process, given = self.process(params, y, x), self.given_values(y)
        rows = np.flatnonzero(given.any(axis=1)).max(initial=-1) + 1
        head = np.where(given, process.deviations, np.nan)[:rows]
        whole = passes.loglik(process.system, process.deviations, 0)
        return whole - passes.loglik(process.system, head, 0) if rows else whole

    def innovations(self, params: Array, y: Array, x: Array) -> filtering.Innovations:
        """The one-step prediction errors of what is observed, under a constant sigma.

        The given rows have none.
        """
        if self.observation.carried:
            process = self.process(params, y, x)
            found = filtering.innovations(process.system, process.deviations)
        else:
            found = self.presample.innovations(self.form, params, y - self.mean_path(params, x))
        unknown = np.isinf(np.einsum("tii->ti", found.error_cov))
        unknown[: self.presample.given] = True
        for part in (found.predictions, found.errors, found.standardised_errors):
            part[unknown] = np.nan
        return found

    def loglik_by_row(self, params: Array, found: filtering.Innovations) -> Array:
        """From the `innovations`. Under t shocks, only complete rows have a density."""
        if self.noise.is_normal:
            return found.loglik_by_row
        scales, model = self.noise.scales(params, self.form.m), self.form.reduced(params)
        spread = np.sqrt(
            np.einsum("tii->ti", found.error_cov) * self.noise.ratios(found, scales)[:-1]
        )
        z, correlation = found.errors / spread, _scaled(model.sigma, model.scale**-2)
        rows, by_row = ~np.isnan(z).any(axis=1), np.zeros(len(z))
        by_row[rows] = self.noise.density(z[rows], correlation, scales) - np.log(spread[rows]).sum(
            axis=1
        )
        return by_row


def _scaled(sigma: Array, ratios: Array) -> Array:
    """sigma with its variances times these ratios, or times each row of them."""
    return sigma * np.sqrt(ratios[..., None] * ratios[..., None, :])


def require_digits(is_small: np.ndarray, ar: Array, cause: str) -> None:
    """Refuse effects that an explosive model has blown up."""
    if not is_small.all():
        raise ModelError(
            f"The model is explosive, with an AR root of modulus {1 / poly.radius(ar):.4f}, so "
            f"the effects of {cause} lose all precision. Give the outliers dummies, or end the "
            "sample before them."
        )
