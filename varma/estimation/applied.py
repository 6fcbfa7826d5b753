"""Parameters applied to a dataset, which give residuals, forecasts and decompositions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from varma import _polynomials as polynomials
from varma._errors import DataError, ModelError
from varma._types import Array, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import counted_rows
from varma.estimation.estimation import Estimation, VarmaEstimation
from varma.estimation.log_density import DensityFunction, VarmaDensity
from varma.model.distributions import ErrorDistribution
from varma.model.likelihood import loglik_at
from varma.model.model import Model, model_of
from varma.model.observation import Observation
from varma.model.reduced_form import Reduced
from varma.model.specification import Specification
from varma.statespace import smoothing
from varma.statespace.smoothing import Innovations
from varma.statespace.system import Process


@dataclass(frozen=True, eq=False)
class AppliedModel:
    """The base of a VARMA model and of a user's state space model, applied to T rows of m series.

    The dataset is at first the sample of the `estimation`. `Fit.apply` and `Fit.append` change it,
    and leave the estimation alone. The defaults here are those of normal shocks.
    """

    estimation: Estimation  # where the parameters come from
    dataset: Dataset
    params: Array

    @classmethod
    def of(cls, estimation: Estimation) -> Self:
        """Apply an estimate to its own sample."""
        return cls(estimation, estimation.dataset, estimation.params)

    def on(self, dataset: Dataset) -> Self:
        """Apply the same parameters to other data."""
        other = replace(self, dataset=dataset)
        if not other.counted.any():
            raise DataError(
                f"None of these {len(dataset.sample.index)} rows enters the likelihood, which "
                f"needs observations after the first {other.skip}. Pass a longer sample."
            )
        return other

    def imposing(self, params: Array) -> Self:
        """Apply a user's own parameters, which have no estimation error, to the same data."""
        estimation = self.estimation.imposing(params)
        return replace(self, estimation=estimation, params=estimation.params)

    @property
    def is_on_other_data(self) -> bool:
        """Whether the parameters are applied to other data than the estimation's sample."""
        return self.dataset is not self.estimation.dataset

    @property
    def y(self) -> Array:
        """The series as the likelihood observes them, (T, m)."""
        return self.dataset.sample.values

    @property
    def label(self) -> str:
        """The kind of model, such as "VARMA(1,1)"."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """The model and its method, for a legend: such as "VARMA(1,1), penalised"."""
        return f"{self.label.partition(', ')[0]}, {self.estimation.estimator.name}"

    def process(self, params: Array, x: Array, outputs: str = "observed", /) -> Process:
        """Return the state space form at these parameters, over the rows of the regressors x.

        `outputs` chooses its last m series: as "observed" in the likelihood, as "modelled"
        (after differencing and before aggregation), or their "levels" before differencing.
        """
        raise NotImplementedError

    # The likelihood.

    @property
    def skip(self) -> int:
        """The number of first rows that the likelihood leaves out."""
        raise NotImplementedError

    @property
    def presample_rows(self) -> int:
        """The number of first rows that the model conditions on, which have no predictions."""
        return 0

    @cached_property
    def counted(self) -> Mask:
        """Which rows have a term in the log-likelihood."""
        if not self.is_on_other_data:
            return self.estimation.estimate.counted
        return self.distribution.counted(self.y, self.skip)

    @property
    def loglik(self) -> float:
        """The log-likelihood of the `counted` rows."""
        if not self.is_on_other_data:
            return float(self.estimation.estimate.loglik)
        return float(self.innovations.loglik_by_row[self.counted].sum())

    @property
    def criteria(self) -> dict[str, float]:
        """The information criteria by name; none for an estimate with a prior."""
        estimator = self.estimation.estimator
        return estimator.criteria(self.loglik, len(self.params), int(self.counted.sum()))

    def density(self) -> DensityFunction:
        """Return the log-likelihood of the data plus any log prior, as a function of params."""
        raise NotImplementedError

    # Residuals.

    def filter(self) -> Innovations:
        """Run the Kalman filter over the data."""
        raise NotImplementedError

    @cached_property
    def innovations(self) -> Innovations:
        """The one-step prediction errors and their covariances."""
        return self.filter()

    @property
    def residual_rows(self) -> Mask:
        """Which rows have a residual to test: the counted ones, and incomplete ones among them.

        Least squares and t shocks count only complete rows, but the other series of an incomplete
        row have their residuals all the same.
        """
        return self.counted | counted_rows(self.y, max(self.skip, self.presample_rows))

    @property
    def white_residuals(self) -> Array:
        """The residuals made uncorrelated and of unit variance; NaN outside the counted rows."""
        return np.where(self.counted[:, None], self.innovations.standardised_errors, np.nan)

    @property
    def standardised_residuals(self) -> Array:
        """The residuals divided by their standard deviations; NaN outside `residual_rows`."""
        sd = np.sqrt(np.einsum("tii->ti", self.innovations.error_cov))
        usable = self.residual_rows[:, None] & np.isfinite(sd)
        return self.innovations.errors / np.where(usable, sd, np.nan)

    # Changing volatility and outliers.

    @property
    def distribution(self) -> ErrorDistribution:
        """The error distribution."""
        return ErrorDistribution()

    @property
    def variance_ratios(self) -> Array:
        """Each shock's conditional variance divided by its long-run variance, (T + 1, m)."""
        return np.ones((len(self.y) + 1, self.y.shape[1]))

    @property
    def shifts(self) -> Array:
        """The excess of each outlying t shock: a one-off shift that does not propagate, (T, m)."""
        return np.zeros(self.y.shape)

    @property
    def shift_impacts(self) -> Array:
        """The impact of each row's `shifts` on the modelled series in that same row, (T, m)."""
        return self.shifts

    def with_volatility_until(self, rows: int) -> Self:
        """Return the model whose volatility is filtered from only the first `rows` rows."""
        return self

    def with_dated_volatility(self) -> Self:
        """Return the model that imputes each missing value at the volatility of its own date.

        Every fit does so, except one loaded from file format 2, which uses the last date's.
        """
        return self

    # Levels.

    def in_levels(self) -> Self:
        """Return the model whose Kalman filter observes the levels of all series."""
        return self

    @property
    def cumulated(self) -> list[int]:
        """The series that `y` has in levels, although the model describes their differences."""
        return []

    @cached_property
    def predictive_cache(self) -> WeakValueDictionary[Any, Any]:
        """A cache of predictive distributions, each kept for as long as some result uses it."""
        return WeakValueDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached results out of a pickle."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class AppliedVarma(AppliedModel):
    """A VARMA model applied to a dataset."""

    estimation: VarmaEstimation
    # The differenced series that the filter observes in levels, beyond those whose gaps call for
    # it: (True, ()) for all, or (False, their positions). See `Observation.of`.
    cumulates: tuple[bool, tuple[int, ...]] = (False, ())

    def at(self, params: Array) -> "AppliedVarma":
        """Apply other parameters, such as a draw of the posterior, to the same data."""
        return self if np.array_equal(params, self.params) else replace(self, params=params)

    def on_sample(self) -> "AppliedVarma":
        """Apply the parameters to the sample of the estimate again."""
        return replace(self, dataset=self.estimation.dataset) if self.is_on_other_data else self

    @cached_property
    def has_series_of_sample(self) -> bool:
        """Whether the data overlap the estimation sample, and are its series, perhaps revised.

        In each series the two sets of residuals must differ by less than they vary. Those of an
        unrelated series would differ by sqrt(2) times as much as they vary.
        """
        if not self.is_on_other_data:
            return True
        rows = dates.positions(self.estimation.dataset.sample.index, self.dataset.sample.index)
        old = pd.DataFrame(self.on_sample().innovations.errors[rows[rows >= 0]])
        ratios = ((self.innovations.errors[rows >= 0] - old).std() / old.std()).dropna()
        return len(ratios) > 0 and bool((ratios < 1).all())

    @cached_property
    def spec(self) -> Specification:
        """The estimate's specification, adapted to this dataset."""
        return self.estimation.spec_for(self.dataset, self._observed[0])

    @cached_property
    def _observed(self) -> tuple[Observation, Array]:
        """The map from the modelled to the observed series, and the observed values (T, m)."""
        return Observation.of(self.dataset, *self.cumulates)

    @property
    def y(self) -> Array:
        return self._observed[1]

    @property
    def cumulated(self) -> list[int]:
        return self.spec.observation.series

    def in_levels(self) -> "AppliedVarma":
        return replace(self, cumulates=(True, ()))

    @property
    def label(self) -> str:
        return self.spec.form.label

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced form, in which a0 is the identity."""
        return self.spec.form.reduced(self.params)

    def model_at(self, params: Array) -> Model:
        """Return the public `Model`, with its mean taken at zero for all but the constant."""
        spec = self.spec
        mean = spec.mean_and_intercept(params)[0]
        return model_of(spec.form.blocks(params), mean, spec.form.unit_roots)

    @cached_property
    def model(self) -> Model:
        """The public `Model` at these parameters."""
        return self.model_at(self.params)

    def process(self, params: Array, x: Array, outputs: str = "observed", /) -> Process:
        ratios = None if self.distribution.is_gaussian else self.ratios_through(len(x))
        return self.spec.process(params, self.y, x, outputs, ratios, self._shifted_path(len(x)))

    # The likelihood.

    @property
    def skip(self) -> int:
        return self.spec.presample.skip

    @property
    def presample_rows(self) -> int:
        return self.spec.presample.given

    @cached_property
    def counted(self) -> Mask:
        """Which rows have a term in the log-likelihood.

        With gaps these may be more than an estimator by equations has used: the level after a gap
        has a prediction error, although its difference is missing.
        """
        if not (self.is_on_other_data or np.isnan(self.y).any()):
            return self.estimation.estimate.counted
        return self.estimation.estimator.counted(self.spec, self.y)

    @property
    def loglik(self) -> float:
        """The log-likelihood: the estimator's value if it has one for these data and params."""
        spec, estimate = self.spec, self.estimation.estimate
        is_new = self.is_on_other_data or estimate.imposed
        if is_new and spec.presample.is_exact:
            return loglik_at(spec, self.params, self.y, self.dataset.x)
        was_filled = not self.distribution.is_gaussian and np.isnan(self.y).any()
        if not (is_new or was_filled or np.isnan(estimate.loglik)):
            return float(estimate.loglik)
        estimator = self.estimation.estimator
        at = self if estimate.imposed else self.at(estimator.likelihood_params(estimate))
        return float(spec.loglik_by_row(at.params, at.constant_sigma_errors)[self.counted].sum())

    def require_density(self) -> None:
        """Raise an error if the estimator has no joint density, or none for data with gaps."""
        self.estimation.estimator.require_density()
        rows, series = np.nonzero(np.isnan(self.y))
        if self.spec.presample.is_exact or not len(rows):
            return
        sample = self.dataset.sample
        gap = f"{sample.names[series[0]]!r} lacks {dates.label(sample.index[rows[0]])}"
        if self.distribution.is_gaussian:
            raise ModelError(
                f"{gap}, but the conditional likelihood needs complete data. Fit with "
                "method='exact'."
            )
        if self.counted[rows[0] :].any():
            raise ModelError(
                f"{gap}, and t shocks have no exact likelihood after a gap or a late start. Fit "
                "with noise='normal' and method='exact'; or take a few gaps as known, and fit to "
                "fit.impute(levels=True).median."
            )

    def density(self) -> DensityFunction:
        self.require_density()
        # A penalty belongs to the estimator, unless it is part of a prior.
        spec = self.spec if self.spec.prior else replace(self.spec, penalty=None)
        return VarmaDensity(spec, self.y, self.dataset.x, self.params)

    # Residuals.

    @cached_property
    def constant_sigma_errors(self) -> Innovations:
        """The prediction errors, with the covariances that a constant sigma gives them."""
        shifts = self._shifted_path(len(self.y))
        return self._with_shifts(self.spec.innovations(self.params, self.y, self.dataset.x, shifts))

    def filter(self) -> Innovations:
        """Rescale the prediction errors by each row's volatility, and filter anew after a gap.

        Before the first gap the volatility does not affect the predictions themselves.
        """
        errors = self.constant_sigma_errors
        if not self.distribution.is_changing:
            return errors
        factors, whitener = np.sqrt(self.variance_ratios[:-1]), np.linalg.inv(self.reduced.chol).T
        cov = errors.error_cov * (factors[:, :, None] * factors[:, None])
        white = (errors.errors / factors) @ whitener
        errors = replace(errors, error_cov=cov, standardised_errors=white)
        if not np.isnan(self.y).any():
            return errors
        process = self.with_dated_volatility().process(self.params, self.dataset.x)
        complete, system = process.skip_known_rows(len(self.y))
        later = self._with_shifts(smoothing.innovations(system, process.deviations[complete:]))
        return self.spec.without_given(smoothing.joined_innovations(errors, complete, later))

    # Changing volatility and outliers.

    @cached_property
    def distribution(self) -> ErrorDistribution:
        return self.spec.noise.at(self.params, self.y.shape[1])

    @cached_property
    def long_run_errors(self) -> Array:
        """The prediction errors, divided by their standard deviations under a constant sigma."""
        return smoothing.in_standard_deviations(self.constant_sigma_errors)

    @cached_property
    def variance_ratios(self) -> Array:
        if self.distribution.is_gaussian:
            return super().variance_ratios
        return self.distribution.ratios(self.long_run_errors)

    def ratios_through(self, rows: int) -> Array:
        """Extend the `variance_ratios` by their forecasts, to (rows + 1, m)."""
        ratios = self.variance_ratios
        ahead = self.distribution.expected(ratios[-1], rows + 1 - len(self.y))
        past = ratios[:-1] if self.distribution.dated else np.broadcast_to(ratios[-1], self.y.shape)
        return np.concatenate([past, ahead])

    @property
    def volatility(self) -> Array:
        """The standard deviation of each row's shocks, as known one row before, (T, m)."""
        mixing, sigma = self.distribution.unmixed(self.reduced.sigma)
        loadings = mixing * np.sqrt(self.variance_ratios[:-1, None])
        return np.sqrt((loadings @ sigma * loadings).sum(axis=2))

    def with_volatility_until(self, rows: int) -> "AppliedVarma":
        if self.distribution.is_gaussian:
            return self
        levels = replace(self.dataset.levels, values=self.dataset.levels.values.copy())
        levels.values[self.dataset.lost + rows :] = np.nan
        return replace(self, dataset=replace(self.dataset, levels=levels))

    def with_dated_volatility(self) -> "AppliedVarma":
        estimate = self.estimation.estimate
        if estimate.spec.noise.dated:
            return self
        spec = replace(estimate.spec, noise=replace(estimate.spec.noise, dated=True))
        estimation = replace(self.estimation, estimate=replace(estimate, spec=spec))
        return replace(self, estimation=estimation)

    @cached_property
    def shifts(self) -> Array:
        if np.isinf(self.distribution.bounds(self.y.shape[1])).all():
            return super().shifts
        w = np.where(np.array(self.dataset.spans) > 1, np.nan, self.dataset.sample.values)
        mean = self.spec.mean_path(self.params, self.dataset.x)
        return self.distribution.shifts(self.reduced, w - mean)

    @cached_property
    def shift_impacts(self) -> Array:
        if not self.shifts.any():
            return self.shifts
        return self.shifts @ self.distribution.unmixed(self.reduced.sigma)[0].T

    def _shifted_path(self, rows: int) -> Array | None:
        """Return what the shifts add to the mean path, (rows, m); None without shifts."""
        if not self.shifts.any():
            return None
        return self.distribution.spread(self.reduced, polynomials.padded(self.shifts, rows))

    def _with_shifts(self, errors: Innovations) -> Innovations:
        """Add the shifts back to the last rows' errors, which the filter took as known means."""
        if not self.shifts.any():
            return errors
        weights = np.ones(self.y.shape[1])
        for cumulator in self.spec.observation.cumulators:
            weights[cumulator.series] = cumulator.weights[0]
        first = len(self.y) - len(errors.errors)
        return smoothing.with_added_errors(errors, weights * self.shift_impacts[first:])
