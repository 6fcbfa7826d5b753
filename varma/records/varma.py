"""The record of a VARMA fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varma._errors import ModelError
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.covariance import sandwich
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.models.parts.noise import Scales, complete_rows
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification
from varma.models.reduced import Reduced
from varma.models.statespace.ending import RECENT, Ending
from varma.models.statespace.filtering import Innovations
from varma.models.statespace.system import Process
from varma.records.base import Record

# So many give a standard deviation to within 5%.
_DIRECTIONS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class VarmaRecord(Record):
    """See `Record` for the members that it defines."""

    estimate: Estimate
    # The arguments of `Observation.of`.
    carries: tuple[bool, tuple[int, ...]] = (False, ())
    origin: int = -1  # the row whose volatility is that of today

    @classmethod
    def of(cls, estimate: Estimate, dataset: Dataset, cov: CovarianceOptions) -> "VarmaRecord":
        """An estimate with the data that it was made on."""
        return cls(estimate=estimate, estimated_on=dataset, dataset=dataset, cov_options=cov)

    @cached_property
    def spec(self) -> Specification:
        """The estimate's, with the inputs measured and the series observed as in `dataset`."""
        spec = self.estimate.spec
        if not (spec.regression.inputs or spec.observation.carried or self._observed[0].carried):
            return spec
        regression = replace(spec.regression, origin=self.dataset.origin)
        return replace(spec, regression=regression, observation=self._observed[0])

    @cached_property
    def _observed(self) -> tuple[Observation, Array]:
        return Observation.of(self.dataset, *self.carries)

    @property
    def y(self) -> Array:
        return self._observed[1]

    @property
    def carried(self) -> list[int]:
        return self.spec.observation.series

    def in_levels(self) -> "VarmaRecord":
        return replace(self, carries=(True, ()))

    @property
    def loglik(self) -> float:
        spec = self.spec
        if self.is_moved and spec.presample.is_exact and (self.carried or self.given):
            return spec.filtered_loglik(self.params, self.y, self.dataset.x)
        was_filled = self.scales is not None and np.isnan(self.y).any()
        if self.is_moved or was_filled or np.isnan(self.estimate.loglik):
            return float(spec.loglik_by_row(self.params, self._constant)[self.counted].sum())
        return float(self.estimate.loglik)

    @cached_property
    def counted(self) -> Mask:
        if self.is_moved and self.scales is not None:
            return complete_rows(self.y, self.skip)
        return super().counted

    @property
    def has_prior(self) -> bool:
        return self.estimator.has_prior or self.estimate.spec.prior is not None

    @cached_property
    def scales(self) -> Scales | None:
        noise = self.estimate.spec.noise
        return None if noise.is_normal else noise.scales(self.params, self.y.shape[1])

    @cached_property
    def ratios(self) -> Array:
        if self.scales is None:
            return super().ratios
        return self.spec.noise.ratios(self._constant, self.scales)

    def until(self, rows: int) -> "VarmaRecord":
        return self if self.scales is None else replace(self, origin=rows)

    @property
    def _is_by_equation(self) -> bool:
        return self.estimator.has_prior and self.cov_options.kind == "hessian"

    @property
    def stderr(self) -> Array:
        return self._source.stderr if self._is_by_equation else super().stderr

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        return self._source.draws(count, rng) if self._is_by_equation else super().draws(count, rng)

    def slopes(self, function: Callable[[Array], Array], params: Array, size: int) -> Array:
        """With very many parameters, along random directions of their posterior."""
        if not self._is_by_equation or len(params) <= _DIRECTIONS:
            return super().slopes(function, params, size)
        errors = self.draws(_DIRECTIONS, np.random.default_rng(0)) - self.params
        return sandwich.differences(function, params, errors.T / np.sqrt(_DIRECTIONS))

    def at(self, params: Array) -> "VarmaRecord":
        """The record of other parameters."""
        spec = self.estimate.spec
        return replace(
            self, estimate=replace(self.estimate, theta=spec.theta(params), beta=spec.beta(params))
        )

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced form at the estimate."""
        return self.spec.form.reduced(self.params)

    def refitted(self, dataset: Dataset) -> "VarmaRecord":
        fresh = replace(dataset, clock=None)
        moved = replace(self, dataset=fresh)
        start = replace(self.estimate, spec=moved.spec)
        if not np.array_equal(fresh.x, dataset.x):  # the trend and the seasons begin anew
            start = replace(start, beta=start.spec.regression.pattern)
        self.estimator.require_estimable(start.spec, fresh)
        estimate = self.estimator.refit(start, moved.y, fresh.x)
        return self.of(estimate, fresh, self.cov_options)

    def constants(self) -> tuple[Array, Array]:
        """The means and intercepts, (2, m), and their standard errors."""
        function, known = self.spec.mean_and_intercept, ~np.isnan(self.stderr)
        if self._is_by_equation:
            slopes = self.slopes(function, self.params, 2 * self.y.shape[1])
            return function(self.params), np.sqrt((slopes**2).sum(axis=-1))
        steps = np.where(known, self.stderr, abs(self.params) + 1e-3)
        slopes = sandwich.differences(function, self.params, np.diag(steps))
        scale, used = steps[known] + 1e-300, slopes[..., known]
        correlation = self.cov[known][:, known] / scale / scale[:, None]
        stderr = np.sqrt(abs((used @ correlation * used).sum(axis=-1)))
        return function(self.params), np.where(slopes[..., ~known].any(axis=-1), np.nan, stderr)

    def process(self, params: Array, x: Array, view: str = "observed") -> Process:
        if self.scales is None:
            return self.spec.process(params, self.y, x, view)
        y = self.y if self.origin < 0 else self.y[: self.origin]
        ratios = self.scales.expected(self.ratios[self.origin], max(len(x) - len(y), 1))
        return self.spec.process(params, y, x, view, ratios)

    def mean_path(self, x: Array, first: int) -> Array:
        if self.spec.regression.inputs:  # whose effects build up from the first row
            return self.spec.mean_path(self.params, x)[first:]
        return x[first:] @ self._beta.T

    @cached_property
    def _beta(self) -> Array:
        return self.spec.beta(self.params)

    @cached_property
    def ending(self) -> Ending | None:
        if not self.carried and self.scales is None and len(self.y) > RECENT + self.given:
            with suppress(ModelError):  # a common trend that only the last rows determine
                return Ending.of(self.process(self.params, self.dataset.x))
        return None

    def on(self, dataset: Dataset) -> "VarmaRecord":
        """If the data only add rows to these, the filter goes on from where it stands."""
        other, rows = replace(self, dataset=dataset), len(self.y)
        is_extension = (
            len(other.y) > rows
            and not other.carried
            and other.y[:rows].tobytes() == self.y.tobytes()
            and dataset.x[:rows].tobytes() == self.dataset.x.tobytes()
            and dataset.origin.tobytes() == self.dataset.origin.tobytes()
        )
        if not is_extension or self.ending is None:
            return super().on(dataset)
        deviations = other.y[rows:] - self.mean_path(dataset.x, rows)
        vars(other).update(
            params=self.params, _beta=self._beta, ending=self.ending.continued(deviations)
        )
        return other

    @cached_property
    def _constant(self) -> Innovations:
        return self.spec.innovations(self.params, self.y, self.dataset.x)

    def filter(self) -> Innovations:
        found = self._constant
        if self.scales is None:
            return found
        factors = np.sqrt(self.ratios[:-1])
        white = (found.errors / factors) @ np.linalg.inv(self.reduced.chol).T
        white = np.where(np.isnan(white), found.standardised_errors / factors, white)
        cov = found.error_cov * (factors[:, :, None] * factors[:, None])
        return replace(found, error_cov=cov, standardised_errors=white)

    def source(self) -> sandwich.Source:
        original = self.estimated_on
        return self.estimator.source(self.estimate, Observation.of(original)[1], original.x)

    @cached_property
    def names(self) -> list[str]:
        return self.spec.names(self.dataset.sample.names, self.dataset.terms.names)

    @property
    def label(self) -> str:
        return self.spec.form.label

    @property
    def dynamic_parameters(self) -> int:
        form = self.spec.form  # relations converge too fast to take any
        return 0 if self.has_prior else int(form.moves(*set(form.layout) - {"chol", "beta"}).sum())

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.estimate.method]

    @property
    def skip(self) -> int:
        return self.spec.presample.skip

    @property
    def given(self) -> int:
        return self.spec.presample.given

    def unbiased(self) -> tuple[Array, float]:
        if self.estimator.is_sigma_unbiased or self.has_prior:
            return self.params, 1.0
        return self.spec.unbiased(self.params, int(self.estimate.counted.sum()))
