"""A model to be estimated, put together from parts, and the process that its parameters mean."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, NotStationaryError
from varma._types import Array, Indices, Mask
from varma.data.dataset import Dataset
from varma.models import clustered
from varma.models import polynomials as poly
from varma.models.parametrisation import restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.parts.noise.normal import Noise
from varma.models.parts.observation import Observation
from varma.models.parts.penalty import Penalty
from varma.models.parts.presample import FirstRow, Presample
from varma.models.parts.prior import Prior
from varma.models.parts.regression import Regression, in_equation
from varma.models.reduced import Reduced
from varma.models.statespace import filtering, passes
from varma.models.statespace.system import Process, System, Volatility


@dataclass(frozen=True, eq=False)
class Specification:
    """Its `params` are those of the form, the regression and the noise.

    Estimators hold the regression apart, as a matrix coefs. Their theta has the other two.
    """

    form: Parametrisation
    regression: Regression
    presample: Presample
    observation: Observation = field(default_factory=Observation)
    noise: Noise = field(default_factory=Noise)
    prior: Prior | None = None
    penalty: Penalty | None = None  # only with an MA part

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
        return self.of_regression.stop + self.noise.size

    @cached_property
    def of_regression(self) -> slice:
        """Where its coefficients lie in params."""
        return slice(self.form.size, self.form.size + int(self.regression.free.sum()))

    @property
    def is_likelihood_alone(self) -> bool:
        """Whether the objective has neither a prior nor a penalty."""
        return self.prior is None and self.penalty is None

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

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        return [
            *self.form.names(series),
            *self.regression.names(series, regressors),
            *self.noise.names(series),
        ]

    def fixing(self, values: Mapping[str, float], names: Sequence[str]) -> "Specification":
        """The specification in which some of the parameters, which have these names, are known."""
        form, regression = self.form, self.regression
        known = np.full(self.size, np.nan)
        for name, value in values.items():
            known[check.position("parameter", name, names)] = check.number(str(name), value)
        theta, pattern = known[: form.size], regression.fill(known[self.of_regression])
        if not np.isnan(known[self.of_regression.stop :]).all():
            listed = check.listing(names[self.of_regression.stop :], 6)
            raise ArgumentError(f"{listed} cannot be fixed. Leave them out.")
        if (fixed := ~np.isnan(theta)).any():
            form = restrictions.restricted_form(form, np.eye(form.size)[fixed], theta[fixed])
        if not np.isnan(pattern[:, : regression.reported]).all():
            raise ArgumentError(
                "An intercept cannot be fixed. Use trend='n', and pass a column of ones in exog."
            )
        return replace(self, form=form, regression=replace(regression, pattern=pattern))

    def require_model(self, params: Array) -> None:
        """Raise an error if params have no likelihood, and warn if filtering loses digits."""
        form, of_noise = self.form, params[self.of_regression.stop :]
        if not np.diagonal(form.blocks(params).chol).all():
            raise ModelError("sigma is singular. Keep the diagonal of its factor away from zero.")
        if not self.noise.admits(of_noise):
            raise ModelError(
                "The shocks' parameters are out of range. They need nu above 2.1, and 0 <= garch_a "
                "<= garch_b <= 0.999; by maximum likelihood, nu is at most 200."
            )
        ar = form.reduced(params).ar[None]
        if self.presample.is_exact and not poly.are_stable(ar, form.unit_roots or 0)[0]:
            raise NotStationaryError(
                "These parameters put an AR root on or inside the unit circle, where the exact "
                "likelihood is not defined. Use a fit with method='conditional'."
            )
        if self.presample.is_exact and form.rank is None:
            clustered.warn_if_unfilterable(
                form.reduced(params),
                "Residuals and forecasts rest on it: take forecasts from fit.model instead.",
            )

    def report(self, theta: Array, coefs: Array) -> Array:
        """params from an estimator's theta and coefs, or from several."""
        n, blocks = self.form.size, self.form.blocks(theta) if self.regression.reported else None
        return np.concatenate(
            [theta[..., :n], self.regression.report(blocks, coefs), theta[..., n:]], -1
        )

    def theta(self, params: Array) -> Array:
        """The inverse of `report`, with `coefs`."""
        return np.delete(params, self.of_regression)

    def coefs(self, params: Array) -> Array:
        """The regression's coefficients from params, or from each row of it."""
        blocks = self.form.blocks(params) if self.regression.reported else None
        return self.completed(
            params, self.regression.coefs(blocks, params[..., self.of_regression])
        )

    def completed(self, theta: Array, coefs: Array) -> Array:
        """Under "drift", the anchors' trends are those that leave none in the relations."""
        if self.regression.trend == "drift" and isinstance(self.form, ErrorCorrection):
            coefs[..., 1] = self.form.on_common_trends(self.form.fill(theta), coefs[..., 1])
        return coefs

    def in_order(self, order: Indices) -> "Specification":
        """With series i taken from place order[i], if the form and a free regression allow it."""
        if order.tolist() == list(range(len(order))):
            return self
        form, regression = self.form.in_order(order), self.regression
        if form is self.form and self.is_likelihood_alone:
            return self
        if isinstance(form, ErrorCorrection):
            free = np.full(regression.pattern.shape, np.nan)
            regression = replace(regression, pattern=free).of_relations(form.anchors)
        prior = self.prior and self.prior.reordered(order)
        penalty = self.penalty and self.penalty.reordered(order)
        return replace(self, form=form, regression=regression, prior=prior, penalty=penalty)

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """A model, or several, as the specification `in_order` has it."""
        if order.tolist() == list(range(len(order))):
            return theta, coefs
        of_form, coefs = self.form.reordered(order, theta, coefs)
        theta = np.concatenate([of_form, theta[..., self.form.size :]], axis=-1)
        if isinstance(self.form, ErrorCorrection) and self.regression.constant:
            form = self.form.in_order(order)
            coefs[..., 0] -= form.on_common_trends(form.fill(theta), coefs[..., 0])
        return theta, coefs

    def mean_and_intercept(self, params: Array) -> Array:
        """(2, m), where all other regressors are zero; or that for each row of params."""
        form, regression = self.form, self.regression
        blocks = form.blocks(params)
        found = regression.mean_and_intercept(blocks, params[..., self.of_regression])
        if form.rank is not None and regression.constant:  # the drift is part of the intercept
            terms = self.coefs(params)[..., : len(regression.shift)]
            found[..., 1, :] = in_equation(blocks, regression.shift, terms)[..., 0]
        return found

    def unbiased(self, params: Array, rows: int) -> tuple[Array, float]:
        """params with each variance over rows less its equation's coefficients; the mean factor."""
        form = self.form
        lags = form.per_row(*set(form.layout) - {"chol", "beta"})
        spent = lags + np.isnan(self.regression.pattern).sum(axis=1)
        factors = np.sqrt(rows / np.maximum(rows - spent, 1))
        stack = form.fill(params)
        stack[form.spans["chol"]] *= factors[:, None]
        theta = restrictions.project(form, stack)[0]
        return np.append(theta, params[form.size :]), float(factors.mean())

    def mean_path(self, params: Array, x: Array) -> Array:
        """The expectation of y given the regressors, (rows, m)."""
        coefs, k = self.coefs(params), self.regression.k
        path = x[:, :k] @ coefs[:, :k].T
        if not self.regression.inputs:
            return path
        blocks = self.form.blocks(params)
        model = blocks.reduced()
        driven = poly.filter_rows(model.ar, model.ar[:0], x[:, k:] @ blocks.divided(coefs[:, k:]).T)
        require_digits(abs(driven[-1]) <= 1e10 * model.scale, model.ar, "the regressors")
        return path + driven

    def given_values(self, y: Array) -> Mask:
        """The observed values on which the likelihood is conditional."""
        return self.presample.given_values(y) | self.observation.given(y)

    def process(
        self,
        params: Array,
        y: Array,
        x: Array,
        view: str = "observed",
        ratios: Array | None = None,
        shifts: Array | None = None,
    ) -> Process:
        """The last m series of the process are those "observed", "modelled", or in "levels".

        `ratios` are the shocks' variances over sigma's, for each row of x and the next. `shifts`
        add to the mean path.
        """
        path, observation = self.mean_path(params, x), self.observation
        path = path if shifts is None else path + shifts
        offset = observation.observed(path)
        w = observation.approximate(y) - path[: len(y)]
        model = self.form.reduced(params)
        core = self.presample.system(self.form, params, model, w)
        system, levels = observation.augmented(core)
        if ratios is not None:
            gain = poly.padded(_gain(model, core), len(system.transition))
            mixing, sigma = self.noise.unmixed(model.sigma)
            volatility = Volatility(gain @ mixing, sigma, np.sqrt(ratios))
            start = system.initial_cov - system.state_noise + volatility.first_noise
            system = system._replace(initial_cov=start, volatility=volatility)
        shortcut = self.presample.shortcut(model, w)
        if shortcut and observation.cumulators:
            shortcut = partial(observation.after, shortcut, y - offset[: len(y)])
        process = Process(system, offset, y, shortcut)
        if view == "observed" or not observation.cumulators:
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

    def innovations(
        self, params: Array, y: Array, x: Array, shifts: Array | None = None
    ) -> filtering.Innovations:
        """The one-step prediction errors of what is observed, under a constant sigma.

        The given rows have none. Any shifts count as known in advance.
        """
        w = self.observation.approximate(y) - (0 if shifts is None else shifts)
        w = w - self.mean_path(params, x)
        if not self.observation.cumulators:
            return self.without_given(self.presample.innovations(self.form, params, w))
        process = self.process(params, y, x, shifts=shifts)
        done, system = process.past_known(len(y) - 1)
        found = filtering.innovations(system, process.deviations[done:])
        if done:  # until the first gap, a level has the errors of its differences
            head = self.presample.innovations(self.form, params, w[:done])
            head = replace(head, predictions=process.deviations[:done] - head.errors)
            found = filtering.continued(head, done, found)
        return self.without_given(found)

    def without_given(self, found: filtering.Innovations) -> filtering.Innovations:
        """With NaN, in place, for the values that nothing before them predicts."""
        unknown = np.isinf(np.einsum("tii->ti", found.error_cov))
        unknown[: self.presample.given] = True
        for part in (found.predictions, found.errors, found.standardised_errors):
            part[unknown] = np.nan
        return found

    def loglik_by_row(self, params: Array, found: filtering.Innovations) -> Array:
        """From the `innovations`."""
        distribution = self.noise.at(params, self.form.m)
        return distribution.loglik_by_row(found, self.form.reduced(params).sigma)


def _gain(model: Reduced, core: System) -> Array:
    """How the shocks move the state of the modelled series."""
    return np.linalg.solve(model.sigma, core.design @ core.state_noise).T


def require_digits(is_small: np.ndarray, ar: Array, cause: str) -> None:
    """Refuse effects that an explosive model has blown up."""
    if not is_small.all():
        raise ModelError(
            f"The model is explosive, with an AR root of modulus {1 / poly.radius(ar):.4f}, so "
            f"the effects of {cause} lose all precision. Give the outliers dummies, or end the "
            "sample before them."
        )
