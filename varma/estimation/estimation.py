"""An estimate together with the sample that it came from.

Standard errors, the bootstrap and the posterior are computed from this object, so they see no other
data. Residuals and forecasts come from an `AppliedModel`: the parameters on any dataset.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, IdentificationWarning, warn
from varma._parallel import estimating
from varma._progress import progress
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation import covariance, pruning
from varma.estimation.covariance import CovarianceOptions, EstimationErrors, NoErrors, SampledErrors
from varma.estimation.estimate import Chains, Estimate, Note
from varma.estimation.estimator import Estimator
from varma.estimation.registry import ESTIMATORS
from varma.model.observation import Observation
from varma.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Estimation:
    """An estimate with its data and covariance: the base for VARMA and state space models."""

    estimate: Any  # has params, loglik, counted, converged, iterations, notes and imposed
    dataset: Dataset
    cov_options: CovarianceOptions
    # The covariance matrices computed so far, by `cov_key`, and under "source" the Hessian and
    # scores behind them. Copies with other `cov_options` share it.
    covariances: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def params(self) -> Array:
        """The estimated parameters, as users see them."""
        return self.estimate.params

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        raise NotImplementedError

    @property
    def estimator(self) -> Estimator:
        """The estimator that made the estimate."""
        raise NotImplementedError

    @property
    def dynamic_parameters(self) -> int:
        """The number of parameters that a portmanteau test takes off its degrees of freedom."""
        raise NotImplementedError

    @property
    def observations(self) -> int:
        """The number of rows in the log-likelihood."""
        return int(self.estimate.counted.sum())

    @property
    def chains(self) -> Chains | None:
        """The Markov chains from the posterior, if it was sampled."""
        return None

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings about the estimate and about any chains."""
        return (*self.estimate.notes, *(self.chains.notes(self.names) if self.chains else []))

    def refitted(self, dataset: Dataset) -> Self:
        """Repeat the estimation on a user's other data."""
        raise NotImplementedError

    def refitted_loglik(self, y: Array) -> float:
        """Return the log-likelihood that the same estimation reaches on a simulated sample."""
        raise NotImplementedError

    def imposing(self, params: Array) -> Self:
        """Replace the estimate by a user's parameters; raise an error if they are invalid."""
        raise NotImplementedError

    def unbiased(self) -> tuple[Array, float]:
        """Return params with sigma corrected for degrees of freedom, and the factor on stderr."""
        return self.params, 1.0

    # The covariance of the estimate.

    def source(self) -> covariance.CovarianceSource:
        """Return the object that computes each kind of covariance, as from a Hessian and scores."""
        raise NotImplementedError

    def _cached_source(self) -> Any:
        if "source" not in self.covariances:
            with estimating():
                self.covariances["source"] = self.source()
        return self.covariances["source"]

    @property
    def cov_key(self) -> tuple[str, int]:
        """The kind of covariance, and the HAC lags: by default Newey and West's rule of thumb."""
        kind, lags = self.cov_options
        default = int(4 * (self.observations / 100) ** (2 / 9)) if kind == "hac" else 0
        return kind, default if lags is None else lags

    @property
    def cov(self) -> Array:
        """The covariance matrix of the parameters, computed on first use."""
        key, cache = self.cov_key, self.covariances
        if self.estimate.imposed:
            return np.full((len(self.params),) * 2, np.nan)
        self.require_covariance()
        if key not in cache and self.chains:
            cache[key] = np.atleast_2d(np.cov(self.chains.pooled.T))
        if key not in cache:
            with estimating(), progress("Standard errors", None, ""):
                cache[key] = self._cached_source().covariance(*key)
            if text := self.singular_note():
                warn(text, IdentificationWarning)
        return cache[key]

    @property
    def errors(self) -> EstimationErrors:
        """The distribution of the estimation errors."""
        self.require_covariance()
        if self.estimate.imposed:
            return NoErrors(lambda: self.cov)
        if self.chains:
            return SampledErrors(lambda: self.cov, self.chains.pooled - self.params)
        return self.estimator.errors(lambda: self.cov, self._cached_source, self.cov_options.kind)

    @property
    def stderr(self) -> Array:
        """The standard errors of the parameters."""
        return self.errors.stderr

    def require_covariance(self) -> None:
        """Raise an error if the estimate has no covariance of the kind in `cov_options`."""
        self.estimator.require_covariance(kind := self.cov_options.kind)
        if self.chains and kind != "hessian":
            raise ArgumentError(
                f"A sampled fit has its chains' covariance, and no cov={kind!r}. Use the fit "
                "before sample()."
            )

    def singular_note(self) -> str:
        """Return a warning that names the parameters without a standard error, or ""."""
        undetermined = [self.names[i] for i in np.flatnonzero(~np.isfinite(self.stderr))]
        if not undetermined or self.estimate.imposed:
            return ""
        return (
            "The information matrix is singular: the data do not determine "
            f"{check.listing(undetermined, 12)}, or these lie on the boundary of their range. "
            "Their standard errors are NaN. Fix or drop some of them."
        )

    # Draws from the posterior.

    def drawn_errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw deviations of the parameters from the estimate, (count, parameters).

        Without chains they are centred on the `unbiased` parameters, since the marginal posterior
        of sigma allows for its degrees of freedom, and the mode of the likelihood does not.
        """
        centre, factor = (self.params, 1.0) if self.chains else self.unbiased()
        return centre - self.params + factor * self.errors.draw(count, rng)

    def displaced(self, errors: Array) -> Array:
        """Add each row of `drawn_errors` to the estimate."""
        return self.params + errors

    def admits(self, params: Array) -> Mask:
        """Tell for each row of params whether it lies in the support of the posterior."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle what is large and can be computed again."""
        matrices = {key: cov for key, cov in self.covariances.items() if key != "source"}
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {"covariances": matrices}


@dataclass(frozen=True, eq=False)
class VarmaEstimation(Estimation):
    """The estimation of a VARMA model."""

    estimate: Estimate

    @property
    def spec(self) -> Specification:
        """The specification that was estimated."""
        return self.estimate.spec

    @cached_property
    def y(self) -> Array:
        """The sample as the likelihood observes it, (T, m)."""
        return Observation.of(self.dataset)[1]

    @cached_property
    def names(self) -> list[str]:
        return self.spec.names(self.dataset.sample.names, self.dataset.terms.names)

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.estimate.method]

    @property
    def dynamic_parameters(self) -> int:
        return self.estimator.dynamic_parameters(self.spec.form)

    @property
    def chains(self) -> Chains | None:
        return self.estimate.chains

    def with_chains(self, chains: Chains | None) -> "VarmaEstimation":
        """Return the estimation with these Markov chains as its posterior, or with none."""
        if chains is self.chains:
            return self
        estimate = replace(self.estimate, chains=chains)
        return VarmaEstimation(estimate, self.dataset, CovarianceOptions())

    def spec_for(self, dataset: Dataset, observation: Observation) -> Specification:
        """Adapt the specification to other data, and to the way in which those are observed."""
        spec = self.spec
        if not (spec.regression.inputs or spec.observation.cumulators or observation.cumulators):
            return spec
        regression = replace(spec.regression, origin=dataset.origin)
        return replace(spec, regression=regression, observation=observation)

    def refitted(self, dataset: Dataset) -> "VarmaEstimation":
        fresh = replace(dataset, clock=None)  # its trend and seasons count from its own first row
        observation, y = Observation.of(fresh)
        start = replace(self.estimate, spec=self.spec_for(fresh, observation))
        # The old regression coefficients are no start if the trend's origin or the units change.
        if not np.array_equal(fresh.x, dataset.x):
            start = replace(start, coefs=start.spec.regression.pattern)
        if ((units := _change_of_units(self.dataset, dataset)) != 1).any():
            form, theta = start.spec.form, start.theta.copy()
            theta[: form.size] *= form.in_units(1 / units)[1]
            start = replace(start, theta=theta, coefs=start.spec.regression.pattern)
        return VarmaEstimation(self.estimator.refit(start, fresh, y), fresh, self.cov_options)

    def refitted_loglik(self, y: Array) -> float:
        return self.estimator.reestimate_cold(self.estimate, y, self.dataset.x).loglik

    def pruned(self, ic: str) -> "VarmaEstimation":
        """Estimate again without the insignificant lag coefficients, as `Fit.prune` describes."""
        if (estimate := pruning.pruned(self.estimate, self.dataset, self.y, ic)) is None:
            return self.with_chains(None)
        return VarmaEstimation(estimate, self.dataset, self.cov_options)

    def imposing(self, params: Array) -> "VarmaEstimation":
        if np.array_equal(params, self.params):
            return self.with_chains(None)
        spec, old = self.spec, self.estimate
        spec.require_model(params)
        # The method and its options are kept for a later refit.
        fields = spec.theta(params), spec.coefs(params), old.method, np.nan, old.counted
        estimate = Estimate(spec, *fields, converged=False, options=old.options, imposed=True)
        return VarmaEstimation(estimate, self.dataset, self.cov_options)

    def unbiased(self) -> tuple[Array, float]:
        return self.estimator.unbiased(self.estimate, self.params)

    def source(self) -> covariance.CovarianceSource:
        return self.estimator.source(self.estimate, self.dataset, self.y)

    def constants(self) -> tuple[Array, Array]:
        """Return the means and intercepts, (2, m), and their standard errors."""
        function = self.spec.mean_and_intercept
        return function(self.params), self.errors.stderr_of(function, self.params)

    def displaced(self, errors: Array) -> Array:
        """Add the errors, on a scale that keeps the error distribution's parameters in range."""
        params, tail = self.params + errors, slice(self.spec.of_regression.stop, None)
        distribution = self.spec.noise.at(self.params, self.spec.form.m)
        if distribution.size and not self.chains:
            params[:, tail] = distribution.displaced(self.params[tail], errors[:, tail])
        return params

    def admits(self, params: Array) -> Mask:
        """Admit invertible models whose Cholesky factor has the estimate's signs on its diagonal.

        Only the exact likelihood also needs stationarity: no prior excludes explosive models, and
        the conditional likelihood is defined for them.
        """
        form = self.spec.form
        blocks, estimate = form.blocks(params), form.blocks(self.params)
        models = blocks.reduced()
        is_admitted = polynomials.radii(-models.ma) <= max(1, estimate.reduced().zero_radius)
        is_admitted &= (np.einsum("nii,ii->ni", blocks.chol, estimate.chol) > 0).all(axis=1)
        if self.spec.presample.is_exact:
            is_admitted &= polynomials.are_stable(models.ar, form.unit_roots or 0)
        return is_admitted


def _change_of_units(old: Dataset, new: Dataset) -> Array:
    """Return each series' new scale over its old, rounded to a power of 4 to ignore noise."""
    before, after = (
        np.array([abs(np.diff(w[~np.isnan(w)])).sum() / len(w) for w in dataset.sample.values.T])
        for dataset in (old, new)
    )
    if not (before.all() and after.all()):
        return np.ones(1)
    return 4.0 ** np.round(np.log2(after / before) / 2)
