"""What the schemes share that identify all shocks by a likelihood, with no economic restriction."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from varma import _parallel as parallel
from varma._errors import DataError, IdentificationWarning, warn
from varma._types import Array, Indices
from varma.estimation.applied import AppliedVarma
from varma.model.reduced_form import Reduced
from varma.structural.bands import chunks
from varma.structural.conditional_residuals import ConditionalResiduals
from varma.structural.draws import Draws
from varma.structural.schemes import AT_ESTIMATE, Scheme

TEST_LEVEL = 0.05  # the conventional level, at which a test of identification must reject


class StructuralEstimates(NamedTuple):
    """Structural estimates of n samples. The first axis of every array runs over those."""

    params: Array  # (n, parameters), which a scheme may revise
    ma: Array  # (n, q, m, m): takes the place of the MA part of params, and need not be invertible
    impact: Array  # (n, m, m)
    of_shocks: Array  # (n, m): a parameter of each shock's distribution
    loglik: Array  # (n,)

    def permuted(self, order: Indices, signs: Array) -> "StructuralEstimates":
        """Take each sample's shocks in its `order` (n, m), and then multiply them by `signs`."""
        return self._replace(
            impact=np.take_along_axis(self.impact, order[:, None], 2) * signs[:, None],
            of_shocks=np.take_along_axis(self.of_shocks, order, 1),
        )


def _assigned(scores: Array) -> Indices:
    """Give each row of the matrices (n, m, m) its own column, so that their sum is highest."""
    return np.array([scipy.optimize.linear_sum_assignment(-matrix)[1] for matrix in scores])


class ByData(Scheme):
    """The base class of the schemes that maximise a likelihood over the impact matrix.

    The likelihood leaves the order and the signs of the shocks open. At the estimate, the order is
    that with the largest product of the impacts on the diagonal, which are made positive, so each
    shock has the name of a series. A draw's shocks are matched to the estimate's.
    """

    has_own_errors = True
    sample: AppliedVarma
    parameter: str  # the name of `StructuralEstimates.of_shocks`
    resampling: tuple[str, ...] = ("residual",)  # the bootstraps that keep what identifies

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        self.sample, self.subject = applied.on_sample(), type(shocks).__name__
        self.residuals = ConditionalResiduals(self.sample, self.subject)
        self.counted = self.residuals.counted
        if (rows := self.counted.sum()) <= (needed := self.per_equation + 2 * len(self.labels)):
            raise DataError(
                f"{self.subject} needs more than {needed} rows that have all values and lags, and "
                f"there are {rows}. Use fewer lags or series."
            )

    @property
    def per_equation(self) -> int:
        """The degrees of freedom that each equation loses; none under a prior."""
        if self.applied.estimation.estimator.has_prior:
            return 0
        return round(len(self.residuals.steps) / len(self.labels))

    # What a subclass defines.

    def maximise(
        self, params: Array, series: Array, weights: Array, is_draw: bool
    ) -> StructuralEstimates:
        """Estimate the structure of samples (n, T, m), from their reduced forms' params.

        `weights` (n, T) multiply the rows' log-likelihoods. A draw may start from `found`.
        """
        raise NotImplementedError

    def resampled(self, count: int, method: str, rng: np.random.Generator) -> Array:
        """Draw (count, T, m) shocks from `found_shocks`, in a way that keeps what identifies."""
        raise NotImplementedError

    def tests(self) -> pd.DataFrame:
        """Test the hypotheses under which the shocks would not be identified."""
        raise NotImplementedError

    def doubts(self) -> list[str]:
        """Return the warnings that follow from the `tests`."""
        raise NotImplementedError

    # The estimate.

    @cached_property
    def found(self) -> StructuralEstimates:
        """The structure of the data, as a batch of one."""
        data = self.sample.params[None], self.residuals.series[None], self.counted[None] * 1.0
        with parallel.one_blas_thread:
            found = self.maximise(*data, is_draw=False)
        order = _assigned(np.log(abs(found.impact) + 1e-300))
        return found.permuted(order, np.sign(found.impact[0, range(len(order.T)), order]))

    @cached_property
    def found_shocks(self) -> Array:
        """The structural shocks of the estimate's sample, (T, m); zero in the first p rows."""
        errors = self._errors(self.residuals, self.found.params[0], self.found.ma[0])
        return np.linalg.solve(self.found.impact[0], errors.T).T

    def as_draws(self, structure: StructuralEstimates) -> Draws:
        """Return the structural models, whose sigma is the covariance of the impacts."""
        params, ma, impact = structure[:3]
        ar = self.applied.spec.form.reduced(params).ar
        model = Reduced(ar, ma, impact @ impact.swapaxes(1, 2))
        return Draws(model, params, np.ones(len(params)), impact)

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        for text in self.doubts():
            warn(text, IdentificationWarning)
        draws = self.as_draws(self.found)
        return draws.part(0), draws

    def errors(self, applied: AppliedVarma, draw: Draws) -> Array:
        errors = self._errors(self._on_data, draw.params, draw.model.ma)
        errors[: applied.spec.form.p] = np.nan
        return errors

    @cached_property
    def _on_data(self) -> ConditionalResiduals:
        """The residuals of the fit's own data, which `append` or `apply` may have changed."""
        if self.applied is self.sample:
            return self.residuals
        return ConditionalResiduals(self.applied, self.subject)

    def _errors(self, residuals: ConditionalResiduals, params: Array, ma: Array) -> Array:
        """Return the (T, m) errors of the structural model that has these MA coefficients."""
        return residuals(params[None], residuals.series)[0]

    # Draws.

    def of_samples(self, params: Array, series: Array, weights: Array | float = 1) -> Draws:
        """Identify the shocks of samples (n, T, m) anew, and match them to the estimate's."""
        weights = np.broadcast_to(weights * self.counted, series.shape[:2])
        structure = self.maximise(params, series, weights, is_draw=True)
        own, drawn = (self._signature(one) for one in (self.found, structure))
        # The whitener makes the estimate's columns orthonormal, if only impacts are compared.
        whitener = np.linalg.inv(np.linalg.cholesky((own @ own.swapaxes(2, 3)).sum(axis=(0, 1))))
        own, drawn = ((whitener @ one).reshape(len(one), -1, len(whitener)) for one in (own, drawn))
        own, drawn = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (own, drawn))
        cosines = own.swapaxes(1, 2) @ drawn
        order = _assigned(abs(cosines))
        signs = np.sign(np.take_along_axis(cosines, order[..., None], 2)[..., 0])
        return self.as_draws(structure.permuted(order, signs))

    def _signature(self, structure: StructuralEstimates) -> Array:
        """Return the responses (n, steps, m, m) by which shocks are matched.

        A shock that people foresee may hardly show on impact, so later steps then count too.
        """
        model = self.as_draws(structure).model
        return model.responses(model.ma.shape[1] * self.may_reflect, structure.impact)

    def with_samples(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return draws

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Identify posterior draws on the data, under exponential weights on the rows.

        That is Newton and Raftery's weighted likelihood bootstrap. A bootstrap's draws have been
        identified on their own samples.
        """
        if draws.impact.shape[-1] or not draws.n:
            return draws
        series, batches = self.residuals.series, []
        for chunk in chunks(draws.n, series.size):
            params = draws.params[chunk]
            weights = rng.exponential(size=(len(params), len(series)))
            copies = np.broadcast_to(series, (len(params), *series.shape))
            batches.append(self.of_samples(params, copies, weights))
        return Draws.joined(batches)
