"""The record of a VARMA fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varma._errors import ModelError, quiet
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.estimation.chains import Chains
from varma.estimation.covariance import sandwich
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.estimation.restart import restarted
from varma.estimation.sampling.density import DensityFunction, VarmaDensity
from varma.estimation.selection import pruning
from varma.models import polynomials as poly
from varma.models.model import Model, model_of
from varma.models.parts.likelihood import loglik_at
from varma.models.parts.noise import Noise
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification
from varma.models.reduced import Reduced
from varma.models.statespace import filtering, passes
from varma.models.statespace.ending import RECENT, Ending
from varma.models.statespace.filtering import Innovations
from varma.models.statespace.system import Process
from varma.records.resuming import Resuming


@dataclass(frozen=True, eq=False, kw_only=True)
class VarmaRecord(Resuming):
    """See `Record` for the members that it defines."""

    estimate: Estimate
    # The arguments of `Observation.of`.
    cumulates: tuple[bool, tuple[int, ...]] = (False, ())

    @classmethod
    def of(cls, estimate: Estimate, dataset: Dataset, cov: CovarianceOptions) -> "VarmaRecord":
        """An estimate with the data that it was made on."""
        return cls(estimate=estimate, estimated_on=dataset, dataset=dataset, cov_options=cov)

    @cached_property
    def spec(self) -> Specification:
        """The estimate's, with the inputs measured and the series observed as in `dataset`."""
        spec = self.estimate.spec
        if not (
            spec.regression.inputs or spec.observation.cumulators or self._observed[0].cumulators
        ):
            return spec
        regression = replace(spec.regression, origin=self.dataset.origin)
        return replace(spec, regression=regression, observation=self._observed[0])

    @cached_property
    def _observed(self) -> tuple[Observation, Array]:
        return Observation.of(self.dataset, *self.cumulates)

    @property
    def y(self) -> Array:
        return self._observed[1]

    @property
    def cumulated(self) -> list[int]:
        return self.spec.observation.series

    def in_levels(self) -> "VarmaRecord":
        return replace(self, cumulates=(True, ()))

    @property
    def loglik(self) -> float:
        spec = self.spec
        is_new = self.is_moved or self.estimate.imposed
        if is_new and spec.presample.is_exact:
            return loglik_at(spec, self.params, self.y, self.dataset.x)
        was_filled = not self.law.is_gaussian and np.isnan(self.y).any()
        if is_new or was_filled or np.isnan(self.estimate.loglik):
            at = self
            if not self.estimate.imposed:
                at = self.at(self.estimator.likelihood_params(self.estimate))
            return float(spec.loglik_by_row(at.params, at.unscaled)[self.counted].sum())
        return float(self.estimate.loglik)

    @cached_property
    def law(self) -> Noise:
        return self.estimate.spec.noise.at(self.params, self.y.shape[1])

    @cached_property
    def long_run_errors(self) -> Array:
        """The prediction errors in the standard deviations that a constant sigma gives them."""
        return filtering.in_standard_deviations(self.unscaled)

    @cached_property
    def ratios(self) -> Array:
        return super().ratios if self.law.is_gaussian else self.law.ratios(self.long_run_errors)

    def ratios_through(self, rows: int) -> Array:
        """`ratios`, and their expectations as far as the row after these."""
        ratios = self.ratios
        ahead = self.law.expected(ratios[-1], rows + 1 - len(self.y))
        past = ratios[:-1] if self.law.dated else np.broadcast_to(ratios[-1], self.y.shape)
        return np.concatenate([past, ahead])

    @cached_property
    def shifts(self) -> Array:
        if np.isinf(self.law.bounds(self.y.shape[1])).all():
            return super().shifts
        w = np.where(np.array(self.dataset.spans) > 1, np.nan, self.dataset.sample.values)
        return self.law.shifts(self.reduced, w - self.spec.mean_path(self.params, self.dataset.x))

    def _shifted_path(self, rows: int) -> Array | None:
        return (
            self.law.spread(self.reduced, poly.padded(self.shifts, rows))
            if self.shifts.any()
            else None
        )

    @cached_property
    def surprises(self) -> Array:
        if not self.shifts.any():
            return self.shifts
        return self.shifts @ self.law.unmixed(self.reduced.sigma)[0].T

    def _with_shifts(self, found: Innovations) -> Innovations:
        """From the last rows' errors around the shifted path, their whole errors."""
        if not self.shifts.any():
            return found
        weights = np.ones(self.y.shape[1])
        for one in self.spec.observation.cumulators:
            weights[one.series] = one.weights[0]
        return filtering.widened(found, weights * self.surprises[len(self.y) - len(found.errors) :])

    def until(self, rows: int) -> "VarmaRecord":
        if self.law.is_gaussian:
            return self
        dataset = self.dataset
        values = dataset.levels.values.copy()
        values[dataset.lost + rows :] = np.nan
        return replace(
            self, dataset=replace(dataset, levels=replace(dataset.levels, values=values))
        )

    def dated(self) -> "VarmaRecord":
        spec = self.estimate.spec
        if spec.noise.dated:
            return self
        spec = replace(spec, noise=replace(spec.noise, dated=True))
        return replace(self, estimate=replace(self.estimate, spec=spec))

    def at(self, params: Array) -> "VarmaRecord":
        """The record of other parameters."""
        if np.array_equal(params, self.params):
            return self
        spec = self.estimate.spec
        return replace(
            self,
            estimate=replace(self.estimate, theta=spec.theta(params), coefs=spec.coefs(params)),
        )

    def imposing(self, params: Array) -> "VarmaRecord":
        if np.array_equal(params, self.params):
            return self.with_chains(None)
        self.spec.require_model(params)
        return replace(self, estimate=self.estimate.imposing(params), covariances={})

    def require_density(self) -> None:
        """Refuse an estimator that has none, and gaps that its likelihood only fills."""
        self.estimator.require_density()
        rows, series = np.nonzero(np.isnan(self.y))
        if self.spec.presample.is_exact or not len(rows):
            return
        sample = self.dataset.sample
        gap = f"{sample.names[series[0]]!r} lacks {dates.label(sample.index[rows[0]])}"
        if self.law.is_gaussian:
            raise ModelError(
                f"{gap}, but the conditional likelihood needs complete data. Fit with "
                "method='exact'."
            )
        if self.counted[rows[0] :].any():
            raise ModelError(
                f"{gap}, and t shocks have no exact likelihood after a gap or a late start. Fit "
                "with noise='normal'; or take a few gaps as known, and fit to "
                "fit.impute(levels=True).median."
            )

    def density(self) -> DensityFunction:
        self.require_density()
        # A penalty belongs to the estimator, unless it is part of a prior.
        spec = self.spec if self.spec.prior else replace(self.spec, penalty=None)
        return VarmaDensity(spec, self.y, self.dataset.x, self.params)

    def admits(self, params: Array) -> Mask:
        """Invertible, with the estimate's signs in chol; stationary if the likelihood is exact.

        No prior excludes explosive lags, and a conditional likelihood is defined for them.
        """
        blocks, own = self.spec.form.blocks(params), self.spec.form.blocks(self.params).chol
        model = blocks.reduced()
        found = poly.radii(-model.ma) <= max(1, self.reduced.zero_radius)
        found &= (np.einsum("nii,ii->ni", blocks.chol, own) > 0).all(axis=1)
        if self.spec.presample.is_exact:
            found &= poly.are_stable(model.ar, self.spec.form.unit_roots or 0)
        return found

    def displaced(self, errors: Array) -> Array:
        params, of_noise = self.params + errors, slice(self.spec.of_regression.stop, None)
        if self.law.size and not self.chains:
            params[:, of_noise] = self.law.displaced(self.params[of_noise], errors[:, of_noise])
        return params

    @property
    def chains(self) -> Chains | None:
        return self.estimate.chains

    def with_chains(self, chains: Chains | None) -> "VarmaRecord":
        """The same estimate, whose errors are those of these chains, or else its estimator's."""
        if chains is self.chains:
            return self
        estimate = replace(self.estimate, chains=chains)
        return replace(self, estimate=estimate, cov_options=CovarianceOptions(), covariances={})

    @cached_property
    def reduced(self) -> Reduced:
        """The reduced form at the estimate."""
        return self.spec.form.reduced(self.params)

    def model_at(self, params: Array) -> Model:
        """Its mean is that at which all other regressors are zero."""
        spec = self.spec
        mean = spec.mean_and_intercept(params)[0]
        return model_of(spec.form.blocks(params), mean, spec.form.unit_roots)

    @cached_property
    def model(self) -> Model:
        """That of the estimate."""
        return self.model_at(self.params)

    @property
    def volatility(self) -> Array:
        """The standard deviation of each row's shocks, as known a row before."""
        mixing, sigma = self.law.unmixed(self.reduced.sigma)
        loadings = mixing * np.sqrt(self.ratios[:-1, None])
        return np.sqrt((loadings @ sigma * loadings).sum(axis=2))

    def refitted(self, dataset: Dataset) -> "VarmaRecord":
        fresh = replace(dataset, clock=None)
        moved = replace(self, dataset=fresh)
        start = restarted(replace(self.estimate, spec=moved.spec), self.estimated_on, dataset)
        return self.of(self.estimator.refit(start, fresh, moved.y), fresh, self.cov_options)

    def refitted_loglik(self, y: Array) -> float:
        return self.estimator.afresh(self.estimate, y, self.dataset.x).loglik

    def pruned(self, ic: str) -> "VarmaRecord":
        """Return the fit without its insignificant lag coefficients. See `Fit.prune`."""
        dataset, y = self.dataset, self.y
        start = self.estimator.restrictable(self.estimate, dataset, y)
        estimator = ESTIMATORS[start.method]
        with progress("Pruning", None, " fits") as bar, quiet(), estimating():
            found = pruning.pruned(
                start,
                ic,
                lambda one: estimator.refit(one, dataset, y),
                lambda one: estimator.source(one, dataset, y).covariance("hessian", 0),
                bar,
            )
        return (
            self.with_chains(None) if found is start else self.of(found, dataset, self.cov_options)
        )

    def constants(self) -> tuple[Array, Array]:
        """The means and intercepts, (2, m), and their standard errors."""
        function = self.spec.mean_and_intercept
        return function(self.params), self.errors.of(function, self.params)

    def process(self, params: Array, x: Array, view: str = "observed") -> Process:
        ratios = None if self.law.is_gaussian else self.ratios_through(len(x))
        found = self.spec.process(params, self.y, x, view, ratios, self._shifted_path(len(x)))
        if params is not self.params:
            return found
        return found._replace(waypoint=self._waypoint)

    @property
    def recent_errors(self) -> Array:
        if self._recent is None:
            return super().recent_errors
        system = passes.restarted(self._scaled.system, *self._recent)
        found = filtering.innovations(system, self._scaled.deviations[-RECENT:])
        return filtering.in_standard_deviations(self._with_shifts(found))

    def mean_path(self, x: Array, first: int) -> Array:
        if self.spec.regression.inputs:  # whose effects build up from the first row
            return self.spec.mean_path(self.params, x)[first:]
        return x[first:] @ self._coefs.T

    @cached_property
    def _coefs(self) -> Array:
        return self.spec.coefs(self.params)

    @cached_property
    def ending(self) -> Ending | None:
        if not self.cumulated and self.law.is_gaussian and len(self.y) > RECENT + self.given:
            with suppress(ModelError):  # a common trend that only the last rows determine
                return Ending.of(self.process(self.params, self.dataset.x))
        return None

    def on(self, dataset: Dataset) -> "VarmaRecord":
        """The filters go on from the `ending`, or else from an earlier row; see `following`."""
        other, rows = replace(self, dataset=dataset), len(self.y)
        is_extension = (
            len(other.y) > rows
            and not other.cumulated
            and other.y[:rows].tobytes() == self.y.tobytes()
            and dataset.x[:rows].tobytes() == self.dataset.x.tobytes()
            and dataset.origin.tobytes() == self.dataset.origin.tobytes()
        )
        if not is_extension or self.ending is None:
            return super().on(dataset).following(self)
        deviations = other.y[rows:] - self.mean_path(dataset.x, rows)
        vars(other).update(
            params=self.params, _coefs=self._coefs, ending=self.ending.continued(deviations)
        )
        return other

    @cached_property
    def unscaled(self) -> Innovations:
        """The prediction errors under a constant sigma."""
        if leg := self._recent_leg:
            return self._with_shifts(leg.continued(self._unscaled, len(self.y)).innovations)
        shifts = self._shifted_path(len(self.y))
        return self._with_shifts(self.spec.innovations(self.params, self.y, self.dataset.x, shifts))

    def filter(self) -> Innovations:
        """Until the first gap the volatility only scales the errors, and then it needs a filter."""
        found = self.unscaled
        if not self.law.is_changing:
            return found
        factors, whitener = np.sqrt(self.ratios[:-1]), np.linalg.inv(self.reduced.chol).T
        found = replace(
            found,
            error_cov=found.error_cov * (factors[:, :, None] * factors[:, None]),
            standardised_errors=(found.errors / factors) @ whitener,
        )
        if not np.isnan(self.y).any():
            return found
        process = self.dated().process(self.params, self.dataset.x)
        done, system = process.past_known(len(self.y))
        rest = filtering.innovations(system, process.deviations[done:])
        return self.spec.without_given(filtering.continued(found, done, self._with_shifts(rest)))

    def source(self) -> sandwich.Source:
        original = self.estimated_on
        return self.estimator.source(self.estimate, original, Observation.of(original)[1])

    @cached_property
    def names(self) -> list[str]:
        return self.spec.names(self.dataset.sample.names, self.dataset.terms.names)

    @property
    def label(self) -> str:
        return self.spec.form.label

    @property
    def dynamic_parameters(self) -> int:
        return self.estimator.dynamic_parameters(self.spec.form)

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
        return self.estimator.unbiased(self.estimate, self.params)
