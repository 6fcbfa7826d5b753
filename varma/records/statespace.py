"""The estimation of a user's state space model, and its parameters applied to a dataset."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from varma._errors import ModelError
from varma._immutable import inner
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation.covariance.sandwich import CovarianceSource
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.sampling.density import DensityFunction
from varma.estimation.statespace.ml import (
    StateSpaceEstimate,
    StateSpaceLikelihood,
    estimate_state_space,
    state_space_source,
)
from varma.estimation.statespace.parameters import Builder, Untransformed
from varma.records.base import AppliedModel
from varma.records.estimation import Estimation
from varma.statespace import kalman, smoothing
from varma.statespace.state_space import StateSpace
from varma.statespace.system import Process


@dataclass(frozen=True, eq=False)
class StateSpaceEstimation(Estimation):
    """The maximum likelihood estimate of a user's state space model, with its sample."""

    estimate: StateSpaceEstimate
    builder: Builder | None = None  # the user's function, which a loaded fit lacks

    @property
    def y(self) -> Array:
        """The sample, (T, m)."""
        return self.dataset.sample.values

    @property
    def names(self) -> list[str]:
        return self.estimate.names

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS["exact"]

    @property
    def dynamic_parameters(self) -> int:
        """The number of parameters, less one for each series' variance and each non-zero mean."""
        means = int(np.count_nonzero(self.estimate.model.obs_intercept))
        return max(0, len(self.params) - self.y.shape[1] - means)

    def require_builder(self) -> Builder:
        """Return the function that builds the model, or raise an error for a loaded fit."""
        if self.builder is None:
            raise ModelError(
                "This needs the function that builds the model, and a file holds no code. Call "
                "varma.fit_state_space again, with start=fit.values."
            )
        return self.builder

    def model_at(self, params: Array) -> StateSpace:
        """Build the user's model at these parameters."""
        if params is self.params:
            return self.estimate.model
        builder = self.require_builder()
        return builder.build(**builder.values_of(params))

    def refitted(self, dataset: Dataset) -> "StateSpaceEstimation":
        """Repeat the estimation on another dataset."""
        estimate = self._reestimate(dataset.sample.values)
        return replace(self, estimate=estimate, dataset=dataset, covariances={})

    def refitted_loglik(self, y: Array) -> float:
        """Return the maximised log-likelihood of a simulated sample, (T, m)."""
        return self._reestimate(y).loglik

    def _reestimate(self, y: Array) -> StateSpaceEstimate:
        """Maximise the likelihood of other data, (T, m), starting at this estimate."""
        builder = copy.copy(self.require_builder())
        builder.start = self.estimate.x
        return estimate_state_space(StateSpaceLikelihood(builder, y, self.estimate.burn), MAXITER)

    def simulate(self, rng: np.random.Generator) -> Array:
        """Draw a sample from the fitted model, with missing values where the data have them."""
        return np.where(np.isnan(self.y), np.nan, self.estimate.model.simulate(len(self.y), rng))

    def imposing(self, params: Array) -> "StateSpaceEstimation":
        """Replace the estimate by parameters that the user gives, as in `fit.at`."""
        if np.array_equal(params, self.params):
            return self
        builder = Untransformed(self.require_builder(), params)
        model = builder.model(params)
        estimate = self.estimate._replace(
            model=model,
            params=params,
            values=builder.values(params),
            loglik=kalman.loglik(inner(model), self.y, self.estimate.burn),
            converged=False,
            iterations=0,
            notes=(),
            imposed=True,
        )
        return replace(self, estimate=estimate, covariances={})

    def admits(self, params: Array) -> Mask:
        """Tell for each row of params whether the user's function builds a valid model."""
        builder = Untransformed(self.require_builder(), self.params)
        return np.array([builder.try_model(row) is not None for row in params])

    def source(self) -> CovarianceSource:
        """Return the Hessian and scores, from which the covariance of the estimate is computed."""
        likelihood = StateSpaceLikelihood(self.require_builder(), self.y, self.estimate.burn)
        return state_space_source(likelihood, self.estimate.x)


@dataclass(frozen=True, eq=False)
class AppliedStateSpace(AppliedModel):
    """A user's state space model applied to a dataset."""

    estimation: StateSpaceEstimation

    @property
    def model(self) -> StateSpace:
        """The user's model at these parameters."""
        return self.estimation.model_at(self.params)

    @property
    def label(self) -> str:
        return "state space"

    @property
    def skip(self) -> int:
        """The number of first rows that the likelihood leaves out."""
        return self.estimation.estimate.burn

    def process(self, params: Array, x: Array, view: str = "observed") -> Process:
        """Return the system at these parameters with the data, and a zero mean for x's rows."""
        system = inner(self.estimation.model_at(params))
        return Process(system, np.zeros((len(x), self.y.shape[1])), self.y)

    def filter(self) -> smoothing.Innovations:
        """Run the Kalman filter over the data."""
        return smoothing.innovations(inner(self.model), self.y)

    def density(self) -> DensityFunction:
        """Return the log-likelihood of the data as a function of the parameters."""
        builder = Untransformed(self.estimation.require_builder(), self.params)
        return StateSpaceLikelihood(builder, self.y, self.skip)
