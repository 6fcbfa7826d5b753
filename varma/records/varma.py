"""The record of a VARMA fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.covariance import sandwich
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification
from varma.models.reduced import Reduced
from varma.models.statespace.filtering import Innovations
from varma.models.statespace.system import Process
from varma.records.base import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class VarmaRecord(Record):
    """See `Record` for the members that it defines."""

    estimate: Estimate
    # The arguments of `Observation.of`.
    carries: tuple[bool, tuple[int, ...]] = (False, ())

    @classmethod
    def of(cls, estimate: Estimate, dataset: Dataset, cov: CovarianceOptions) -> "VarmaRecord":
        """An estimate with the data that it was made on."""
        return cls(estimate=estimate, estimated_on=dataset, dataset=dataset, cov_options=cov)

    @cached_property
    def spec(self) -> Specification:
        """The estimate's, with the inputs measured and the series observed as in `dataset`."""
        spec = self.estimate.spec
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
        if self.is_moved and self.spec.presample.is_exact and (self.carried or self.given):
            return self.spec.filtered_loglik(self.params, self.y, self.dataset.x)
        return super().loglik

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
        steps = np.where(known, self.stderr, abs(self.params) + 1e-3)
        slopes = sandwich.differences(function, self.params, np.diag(steps))
        scale, used = steps[known] + 1e-300, slopes[..., known]
        correlation = self.cov[known][:, known] / scale / scale[:, None]
        stderr = np.sqrt(abs((used @ correlation * used).sum(axis=-1)))
        return function(self.params), np.where(slopes[..., ~known].any(axis=-1), np.nan, stderr)

    def process(self, params: Array, x: Array, view: str = "observed") -> Process:
        return self.spec.process(params, self.y, x, view)

    def filter(self) -> Innovations:
        return self.spec.innovations(self.params, self.y, self.dataset.x)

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
        return int(self.spec.form.moves().sum())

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
        if self.estimator.is_sigma_unbiased:
            return self.params, 1.0
        return self.spec.unbiased(self.params, int(self.estimate.counted.sum()))
