"""A model to be estimated, put together from parts, and the process that its parameters mean."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._types import Array
from varma.data.dataset import Dataset
from varma.models import polynomials as poly
from varma.models.parametrisation import restrictions
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.presample import Presample
from varma.models.parts.regression import Regression
from varma.models.statespace.filtering import Innovations


@dataclass(frozen=True, eq=False)
class Specification:
    """Its `params` are the theta of `form`, and then the free coefficients of the regression."""

    form: Parametrisation
    regression: Regression
    presample: Presample

    @classmethod
    def of(
        cls, form: Parametrisation, dataset: Dataset, presample: Presample | None = None
    ) -> "Specification":
        """With the dataset's regressors; by default, for the exact likelihood."""
        regression = Regression.of(dataset.terms, len(dataset.sample.names), dataset.origin)
        return cls(form, regression, presample or Presample())

    @property
    def size(self) -> int:
        """The length of params."""
        return self.form.size + int(self.regression.free.sum())

    @property
    def rows_needed(self) -> int:
        """With fewer rows, some equation could fit exactly."""
        form = self.form
        first = max(form.p, form.q, self.presample.given)
        return first + form.widest_equation + self.regression.pattern.shape[1] + form.m

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        return [*self.form.names(series), *self.regression.names(series, regressors)]

    def fixing(self, values: Mapping[str, float], names: Sequence[str]) -> "Specification":
        """The specification in which some of the parameters, which have these names, are known."""
        form, regression = self.form, self.regression
        known = np.full(self.size, np.nan)
        for name, value in values.items():
            known[check.position("parameter", name, names)] = check.number(str(name), value)
        theta, pattern = known[: form.size], regression.fill(known[form.size :])
        if (fixed := ~np.isnan(theta)).any():
            form = restrictions.restricted_form(form, np.eye(form.size)[fixed], theta[fixed])
        if not np.isnan(pattern[:, : regression.reported]).all():
            raise ArgumentError(
                "An intercept cannot be fixed. Use trend='n', and pass a column of ones in exog."
            )
        return replace(self, form=form, regression=replace(regression, pattern=pattern))

    def report(self, theta: Array, beta: Array) -> Array:
        """params from an estimator's theta and beta, or from several."""
        return np.concatenate([theta, self.regression.report(self.form.blocks(theta), beta)], -1)

    def mean_and_intercept(self, params: Array) -> Array:
        """(2, m), where all other regressors are zero."""
        form = self.form
        return self.regression.mean_and_intercept(form.blocks(params), params[form.size :])

    def unbiased(self, params: Array, rows: int) -> tuple[Array, float]:
        """params with each variance over rows less its equation's coefficients; the mean factor."""
        form = self.form
        block, row, _ = np.unravel_index(form.entries, form.offset.shape)
        shares = (block < form.spans["chol"].start) / np.bincount(form.owners)[form.owners]
        spent = np.bincount(row, shares, form.m) + np.isnan(self.regression.pattern).sum(axis=1)
        factors = np.sqrt(rows / np.maximum(rows - spent, 1))
        stack = form.fill(params)
        stack[form.spans["chol"]] *= factors[:, None]
        theta = restrictions.project(form, stack)[0]
        return np.append(theta, params[form.size :]), float(factors.mean())

    def mean_path(self, params: Array, x: Array) -> Array:
        """The expectation of y given the regressors, (rows, m)."""
        blocks, k = self.form.blocks(params), self.regression.k
        beta = self.regression.beta(blocks, params[self.form.size :])
        path = x[:, :k] @ beta[:, :k].T
        if not self.regression.inputs:
            return path
        model = blocks.reduced()
        driven = poly.filter_rows(model.ar, model.ar[:0], x[:, k:] @ blocks.divided(beta[:, k:]).T)
        require_digits(abs(driven[-1]) <= 1e10 * model.scale, model.ar, "the regressors")
        return path + driven

    def innovations(self, params: Array, y: Array, x: Array) -> Innovations:
        """The one-step prediction errors."""
        return self.presample.innovations(self.form.reduced(params), y - self.mean_path(params, x))


def require_digits(is_small: np.ndarray, ar: Array, cause: str) -> None:
    """Refuse effects that an explosive model has blown up."""
    if not is_small.all():
        raise ModelError(
            f"The model is explosive, with a pole of modulus {1 / poly.radius(ar):.4f}, so the "
            f"effects of {cause} swamp all digits. Give the outlying dates dummies, or end the "
            "sample before them."
        )
