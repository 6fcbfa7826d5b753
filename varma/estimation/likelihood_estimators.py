"""The maximum likelihood and penalised estimators, and their refits of bootstrap samples.

With several series, the likelihood's global maximum usually has MA roots on the unit circle. It
fits a narrow dip of the sample's spectrum, and its forecasts can diverge on new data. The `Penalty`
removes such maxima, and leaves the asymptotic distribution unchanged, as it does not grow with T.
y (T, m) is the data and x the regressors. A "ridge" is a direction that y does not identify.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import IdentificationWarning, ModelError, VarmaError
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage, advance_all
from varma._parallel import estimating
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation import autoregression, estimator, johansen, optimisation
from varma.estimation.covariance import CovarianceSource
from varma.estimation.estimate import Estimate
from varma.estimation.estimator import SCORE_COVARIANCES, Estimator, Option, Refit, Request
from varma.estimation.least_squares import static_coefficients
from varma.estimation.likelihood.maximise import Starts, estimate_ml, likelihood_source
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.likelihood.starts import SCALAR_MA_STARTS, AdmissibleRegion, approximate
from varma.estimation.notes import DF_MEDIAN, is_near
from varma.estimation.optimisation import INTERRUPT_INTERVAL, MAXITER, REFIT_GAIN
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.presample import Conditional, FirstRow, Presample
from varma.model.specification import Penalty, Specification


@estimating()
def with_penalty(spec: Specification, y: Array, x: Array) -> Specification:
    """Return the specification with the penalty for these data, or none if it has no MA part.

    The pilot covariance is that of a long VAR's residuals. It does not depend on the form, so all
    models of the same data have the same penalty.
    """
    if not spec.form.q:
        return replace(spec, penalty=None)
    w = spec.observation.approximate(y)
    w = autoregression.filled_by_var(w - x @ static_coefficients(w, x).T)
    return replace(spec, penalty=Penalty(autoregression.long_var(w, 0).sigma))


def estimate_penalised(
    spec: Specification, y: Array, x: Array, starts: Starts = "auto", **options: Any
) -> Estimate:
    """Maximise the penalised likelihood, with the arguments of `estimate_ml`.

    "auto" is one start, the Hannan-Rissanen-Kavalieris estimate. More can find higher maxima,
    but on real data those forecast no better. With cointegration that start has only a rough beta
    and can end far below the maximum, so starts with ma[0] = c I, for several c, are added.
    """
    spec = with_penalty(spec, y, x)
    if spec.penalty is not None and starts == "auto":
        starts = "hrk" if spec.form.rank is None else 1 + len(SCALAR_MA_STARTS)
    estimate = estimate_ml(spec, y, x, starts, **options)
    return replace(estimate, method=f"{estimate.method} penalised")


def _without_penalty(penalised: Estimate, y: Array, x: Array, **options: Any) -> Estimate:
    """Maximise the likelihood alone, by `estimate_ml` from a penalised estimate."""
    if penalised.spec.penalty is None:
        return replace(penalised, method=penalised.method.removesuffix(" penalised"))
    spec, start = replace(penalised.spec, penalty=None), (penalised.theta, penalised.coefs)
    estimate = estimate_ml(spec, y, x, start, **options)
    return replace(estimate, iterations=penalised.iterations + estimate.iterations)


def unpenalised_if_interior(penalised: Estimate, y: Array, x: Array, **options: Any) -> Estimate:
    """Return the unpenalised maximum if it is interior and on no ridge, and else `penalised`.

    Either is marked as "guarded", so that a refit on other data makes the same choice anew.
    """
    chosen = penalised
    with suppress(VarmaError):
        unpenalised = _without_penalty(penalised, y, x, **options)
        on_ridge = any(note.category is IdentificationWarning for note in unpenalised.notes)
        if penalised.spec.penalty is None or (is_interior(unpenalised) and not on_ridge):
            chosen = unpenalised
    return replace(chosen, options=penalised.options | {"guarded": True})


def is_interior(estimate: Estimate, quantile: float = DF_MEDIAN) -> bool:
    """Return whether the estimate is a verified maximum with MA roots clear of the unit circle.

    Clear means at least about quantile / T away, for a `quantile` of the Dickey-Fuller T (1 - rho).
    """
    distance = 1 - estimate.spec.form.reduced(estimate.theta).zero_radius
    return estimate.converged and not is_near(distance, len(estimate.counted), quantile)


# Both are judgements. A refit expected to take longer than this gets its own initial Hessian.
_EXPENSIVE_MICROSECONDS = 20_000
_BATCHED_ITERATIONS = 50  # run for all samples in one call without the GIL; enough for most


class Refitter:
    """Refits an estimate to bootstrap samples, reusing its scaling and initial Hessian for speed.

    A refit counts even if it stops on a ridge or at the edge of the parameter space: leaving such
    samples out would truncate the estimator's distribution.
    """

    @estimating()
    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate, self.y, self.x = estimate, y, x
        problem = Standardised(estimate.spec, y, x)
        approximation = approximate(problem)
        self.region, self.cost = AdmissibleRegion(approximation, problem), problem.cost()
        self.start = problem.units.pack(estimate.theta, estimate.coefs)
        self.inverse_hessian = approximation.inverse_hessian(self.start)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.estimate, self.y, self.x)

    @estimating()
    def __call__(self, samples: Array) -> list[Array | VarmaError]:
        """Return the params for each of the samples (n, T, m), or the error that prevents them."""
        if not len(self.start):
            return [self.estimate.params] * len(samples)
        region, spec = self.region, self.estimate.spec
        points = np.tile(self.start, (len(samples), 1))
        problems = list(region.problem.resampled(samples))
        runs = tuple(map(self._new_bfgs, problems, points))
        objectives = tuple(problem.loglik.objective for problem in problems)
        iterations = min(int(INTERRUPT_INTERVAL / self.cost / len(runs)), _BATCHED_ITERATIONS)
        advance_all(runs, objectives, iterations, REFIT_GAIN)
        for bfgs, objective in zip(runs, objectives, strict=True):
            optimisation.run_bfgs(bfgs, objective, MAXITER, self.cost, REFIT_GAIN)
        has_failed = np.array([bfgs.loglik == -np.inf for bfgs in runs])
        for i in np.flatnonzero(~region.are_normalised(points)).tolist():
            has_failed[i] |= not region.is_acceptable(points[i])
            points[i] = self.start if has_failed[i] else region.normalised(points[i])
        thetas, coefs = region.problem.units.unpack(points)
        results: list[Array | VarmaError] = list(spec.report(thetas, coefs))
        for i, bfgs in enumerate(runs):
            has_ended = bfgs.stage in (Stage.SETTLED, Stage.CLIMBING) and bfgs.iterations < MAXITER
            if has_failed[i] or not has_ended:
                results[i] = self._full_fit(thetas[i], coefs[i], samples[i])
        return results

    def _new_bfgs(self, problem: Standardised, point: Array) -> Bfgs:
        """Return a BFGS run that updates `point` in place. A large VAR first gets a new start."""
        inverse = self.inverse_hessian.copy()
        if self.cost * problem.size > _EXPENSIVE_MICROSECONDS and problem.spec.noise.is_gaussian:
            with suppress(np.linalg.LinAlgError, VarmaError):  # keep the shared start
                approximation = approximate(problem)
                if not problem.form.q:
                    region = AdmissibleRegion(self.region.approximation, problem)
                    point[:] = region.point_near(approximation.first_start())
                inverse = approximation.inverse_hessian(point)
        return Bfgs(point, inverse)

    def _full_fit(self, theta: Array, coefs: Array, y: Array) -> Array | VarmaError:
        """Refit by `estimate_ml` from (theta, coefs), for a sample on which BFGS alone failed."""
        try:
            refit = estimate_ml(self.estimate.spec, y, self.x, (theta, coefs))
        except VarmaError as error:
            return error
        if not refit.converged and refit.iterations >= MAXITER:
            return ModelError("The refit was still rising at the iteration limit.")
        return refit.params


class MaximumLikelihood(Estimator):
    """Numerical maximisation of the "exact" or the "conditional" likelihood."""

    supports = SCORE_COVARIANCES.union(
        ("form selection", "ma", "restrictions", "cointegration", "seasonal factors"),
        ("exog in mean", "exog in equation", "starts", "multi-start"),
        ("fixed", "seasonal series", "fixed regression"),
    )
    options: Mapping[str, Option] = {
        "maxiter": Option(MAXITER, partial(check.count, low=1), remembered=False)
    }
    refusals: Mapping[str, tuple[str, str]] = {
        "t shocks": (
            "noise={value!r} has no exact likelihood: it conditions on the first observations",
            "Leave out method",
        )
    }
    standard_errors = "Hessian"

    def __init__(self, likelihood: str) -> None:
        self.name = self.likelihood = likelihood
        self.label, self.subject = f"{likelihood} maximum likelihood", f"method={likelihood!r}"
        self.methods = (None, likelihood)
        self.supports |= {"gaps", "aggregates"} if likelihood == "exact" else {"t shocks"}

    def presample(self, form: Parametrisation, dataset: Dataset | None = None) -> Presample:
        """Condition on p rows, or for the exact likelihood on none (one, if cointegrated)."""
        if self.likelihood == "conditional":
            return Conditional(form.p, form.p)
        return Presample() if form.rank is None else FirstRow()

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Maximise the likelihood, in closed form where Johansen's method applies."""
        if johansen.johansen_applies(spec):
            return johansen.estimate_johansen(spec, Observation.of(dataset)[1], dataset.x)
        return _run_with_request(estimate_ml, spec, dataset, request)

    def estimate_chosen(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Estimate an automatically selected form: first with the penalty, then without it.

        If the user named no method, the penalised estimate is kept unless the maximum is interior
        and on no ridge.
        """
        try:
            penalised = _run_with_request(estimate_penalised, spec, dataset, request)
        except ModelError:  # fixed values put an MA root where the penalty is infinite
            return self.estimate(spec, dataset, request)
        y, maxiter = Observation.of(dataset)[1], request.options["maxiter"]
        finish = unpenalised_if_interior if request.may_penalise else _without_penalty
        return finish(penalised, y, dataset.x, maxiter=maxiter, names=dataset.sample.names)

    def reestimate(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Estimate on other y and x, starting from the old estimate."""
        return self._repeat(old, y, x, (old.theta, old.coefs))

    def reestimate_cold(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Estimate on other y and x, with the rule for starts that the old estimation used."""
        return self._repeat(old, y, x, old.options.get("search") or "auto")

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """Check a user's new dataset, and estimate on it from the old estimate.

        A penalised fit uses its original rule for starts instead. That costs no more, and gives the
        same result as a fresh fit.
        """
        self.require_estimable(old.spec, dataset)
        is_fresh = self._is_penalised(old) and old.options.get("search")
        starts = old.options["search"] if is_fresh else (old.theta, old.coefs)
        return self._repeat(old, y, dataset.x, starts, names=dataset.sample.names)

    def _repeat(
        self, old: Estimate, y: Array, x: Array, starts: Starts, **options: Any
    ) -> Estimate:
        """Maximise again from these starts, with the penalty if the old estimate had it."""
        spec = replace(old.spec, presample=self.presample(old.spec.form))
        if not self._is_penalised(old):
            return estimate_ml(spec, y, x, starts, **options)
        new = estimate_penalised(spec, y, x, starts, **options)
        return unpenalised_if_interior(new, y, x, **options) if old.options.get("guarded") else new

    def _is_penalised(self, estimate: Estimate) -> bool:
        """Return whether the estimation began with the penalty, even if it then dropped it."""
        return self.is_penalised or bool(estimate.options.get("guarded"))

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator: least squares for a plain VAR, and else BFGS."""
        if spec := autoregression.for_least_squares(estimate.spec, y):
            return partial(autoregression.refit_ols, spec, x, super().refitter(estimate, y, x))
        return Refitter(estimate, y, x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the Hessian and scores from which an estimate's covariances follow."""
        return likelihood_source(estimate, y, dataset.x)


class PenalisedLikelihood(MaximumLikelihood):
    """Maximisation of the likelihood less a penalty that keeps MA roots off the unit circle."""

    is_penalised = True

    def __init__(self, likelihood: str) -> None:
        super().__init__(likelihood)
        self.name, self.label = "penalised", f"penalised {likelihood} likelihood"
        self.methods, self.subject = ("penalised",), "method='penalised'"

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Maximise the penalised likelihood, with no later step that drops the penalty."""
        return _run_with_request(estimate_penalised, spec, dataset, request)

    estimate_chosen = estimate

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Return the summary's lines on the penalty."""
        if estimate.imposed:
            return []
        if (penalty := estimate.spec.penalty) is None:
            return ["Without an MA part there is no penalty: this is maximum likelihood."]
        return [
            "A penalty keeps the MA roots off the unit circle. Here it is "
            f"{penalty.value(estimate.spec.form.reduced(estimate.theta).ma):.3f}, which the "
            "log-likelihood and the criteria leave out."
        ]


class Johansen(Estimator):
    """Reduced-rank regression, which maximises a cointegrated VAR's conditional likelihood.

    No method= selects it: `MaximumLikelihood.estimate` uses it where `johansen.johansen_applies`.
    """

    supports = SCORE_COVARIANCES | {"cointegration"}
    name = likelihood = "conditional"
    subject = "method='conditional'"
    label = "Johansen's maximum likelihood"
    standard_errors = "Hessian"

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        """Estimate by Johansen's reduced-rank regression."""
        return johansen.estimate_johansen(spec, y, x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator. It skips the warnings, whose roots take most time."""
        fit = partial(johansen.reduced_rank_estimate, estimate.spec)
        return partial(estimator.refit_each, fit, x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return covariances that treat the relations and the short run as independent."""
        return johansen.JohansenSource(likelihood_source(estimate, y, dataset.x), estimate.spec)


def _run_with_request(
    maximise: Callable[..., Estimate], spec: Specification, dataset: Dataset, request: Request
) -> Estimate:
    """Call `estimate_ml` or `estimate_penalised` with the options that a user has asked for."""
    y, starts = Observation.of(dataset)[1], request.start.for_search(spec, dataset)
    options = {"maxiter": request.options["maxiter"], "threads": request.threads}
    return maximise(spec, y, dataset.x, starts, names=dataset.sample.names, **options)
