"""The estimators that take a Minnesota prior: a joint posterior mode, or equation by equation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError
from varma._parallel import estimating
from varma._progress import bars
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation import minnesota
from varma.estimation.bayes.bridge import BridgeSource, BridgeSystem, estimate_bridges
from varma.estimation.bayes.equations import Equations, estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.bayes.seasons import SeasonalMeans, SeasonalSource
from varma.estimation.covariance import CovarianceSource, DrawnErrors, EstimationErrors
from varma.estimation.estimate import Estimate
from varma.estimation.estimator import SCORE_COVARIANCES, Estimator, Feature, Refit, Request
from varma.estimation.likelihood_estimators import MaximumLikelihood, with_penalty
from varma.model import echelon
from varma.model.distributions import ErrorDistribution
from varma.model.error_correction import ErrorCorrection
from varma.model.observation import Observation, interpolate
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Prior, Specification


@estimating()
def _with_prior(
    spec: Specification, dataset: Dataset, options: dict[str, Any]
) -> tuple[Specification, Array]:
    """Return the specification with a Minnesota prior, and that prior's (own, cross) tightness.

    The tightness scales the prior sds of own and other series' lags in all AR and MA matrices. It
    is the geometric mean over the equations of a pilot fit. Of the rest, only a0 has a prior.
    """
    form, x = spec.form, dataset.x
    w = spec.observation.approximate(Observation.of(dataset)[1])
    is_high_frequency = np.array(dataset.spans) == 1
    w = np.where(is_high_frequency, dataset.sample.values, np.apply_along_axis(interpolate, 0, w))
    if isinstance(form, ErrorCorrection):  # its lag coefficients act on the differences
        w, x = np.diff(w, axis=0), x[1:]
        options = options | {"first_lag": np.zeros(form.m), "differences": [1] * form.m}

    lags = max(1, min(form.layout.get("gamma", form.layout["ar"]), len(w) // 5))
    regression = replace(spec.regression, pattern=np.full(spec.regression.pattern.shape, np.nan))
    pilot_form = echelon.diagonal_ma(form.m, lags, min(form.q, 1))
    pilot = replace(spec, form=pilot_form, regression=regression, observation=Observation())
    equations = Equations(pilot, w, x, options | {"half_life": np.inf}).run()
    own, cross = tightness = np.exp(np.log(equations.tightness).mean(axis=0))

    mean, precision = np.zeros(form.offset.shape), np.zeros(form.offset.shape)
    for name, lags in form.layout.items():
        if name in ("ar", "ma", "gamma", "sar", "sma"):
            sds = minnesota.lag_prior_sds(np.eye(form.m) == 1, lags, own, cross, options["decay"])
            precision[form.spans[name]] = sds**-2
        elif name == "a0":
            precision[0] = minnesota.FIRST_LAG_SD**-2
    scale, first_lag = minnesota.scales_and_first_lags(w, options["first_lag"])
    form.split(mean).ar[:1] = np.diag(first_lag)
    return replace(spec, prior=Prior(mean, precision * (scale / scale[:, None]) ** 2)), tightness


def _moved_means(fitted: SeasonalMeans | BridgeSystem | Equations) -> minnesota.MovedMeans:
    """Return what the steady states did to the means of an estimate's high-frequency series."""
    if isinstance(fitted, Equations):
        return fitted.moved_means
    return _moved_means(
        fitted.rest if isinstance(fitted, SeasonalMeans) else fitted.high_estimate.working
    )


class BayesianEstimator(Estimator):
    """The base of the estimators with a prior, which `Estimate.options["minnesota"]` keeps."""

    refusals: Mapping[str, tuple[str, str]] = dict(MaximumLikelihood.refusals) | dict.fromkeys(
        SCORE_COVARIANCES,
        (
            "cov={value!r} is for a fit without a prior, and this one has a posterior covariance",
            "Leave out cov and any hac_lags",
        ),
    )
    standard_errors = "posterior"

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Raise an error: the bootstrap is not valid for a shrinkage estimate."""
        raise ArgumentError(
            "A bootstrap would mistake the prior's shrinkage for a bias, and undo it. Use "
            "bands='posterior'."
        )

    def unbiased(self, estimate: Estimate, params: Array) -> tuple[Array, float]:
        """Return params as they are, and 1 to scale the standard errors: no correction is due."""
        return params, 1.0

    def dynamic_parameters(self, form: Parametrisation) -> int:
        """Return 0: with a prior, a portmanteau test subtracts no degrees of freedom."""
        return 0

    def criteria(self, loglik: float, parameters: int, rows: int) -> dict[str, float]:
        """Return no information criteria, since the estimate does not maximise the likelihood."""
        return {}

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Describe the prior of the lag coefficients, for the fit's summary."""
        choices = estimate.options["minnesota"]
        lags = minnesota.describe_lags(choices, estimate.options["tightness"])
        return [lags, *minnesota.describe_block(choices, dataset.sample.names)]

    def check_saved(self, estimate: Estimate) -> None:
        """Raise an error for a loaded estimate whose prior or tightness is invalid."""
        super().check_saved(estimate)
        minnesota.check_saved(estimate.options["minnesota"], estimate.spec.form.m)
        if (tightness := estimate.options["tightness"]) is not None and tightness.shape[1:] != (2,):
            raise ValueError("its tightness is no array of the right size")


class PosteriorMode(BayesianEstimator, MaximumLikelihood):
    """The joint posterior mode of any parametrisation, found by the likelihood's optimiser."""

    supports = (MaximumLikelihood.supports - SCORE_COVARIANCES) | {"prior"}
    is_penalised = True

    def __init__(self, likelihood: str) -> None:
        super().__init__(likelihood)
        self.label = f"posterior mode, {likelihood} likelihood"
        self.subject = f"The joint posterior mode with the {likelihood} likelihood"
        self.methods = (None, likelihood, "penalised")  # a mode always has the penalty

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """Return the diagonal MA form with the prior's lags, or a VAR for mixed frequencies.

        That VAR is expensive to fit, so by default it has at most 3 lags (a judgement).
        """
        assert request.prior is not None
        m, lags = len(dataset.spans), minnesota.lags(request.prior, dataset)
        if max(dataset.spans) > 1:
            return echelon.unrestricted(m, request.prior["lags"] or min(lags, 3), 0)
        return echelon.diagonal_ma(m, lags, int(request.prior["ma"]))

    def rows_needed(self, spec: Specification) -> int:
        """Return the minimum number of observations: lags, regressors, and a margin for sigma.

        The prior determines the lag coefficients, so they do not count. The margin is a judgement.
        """
        form, regressors = spec.form, spec.regression.pattern.shape[1]
        return max(form.p, form.q, spec.presample.given) + regressors + max(form.m + 4, 6)

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Choose the prior's tightness, and maximise the penalised likelihood times the prior."""
        assert request.prior is not None
        settings = minnesota.settings(request.prior, dataset)
        spec, tightness = _with_prior(replace(spec, prior=None), dataset, settings)
        spec = with_penalty(spec, Observation.of(dataset)[1], dataset.x)
        mode = super().estimate(spec, dataset, request)
        options = mode.options | {"minnesota": request.prior, "tightness": tightness[None]}
        return replace(mode, method=f"{self.likelihood} mode", options=options)

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """Estimate again on new data, from which the prior takes its scale and tightness."""
        self.require_estimable(old.spec, dataset)
        request = self.with_options(Request(prior=old.options["minnesota"]))
        return self.estimate(old.spec, dataset, request)


class ByEquation(BayesianEstimator):
    """The Bayesian VARMA, estimated by equations: each has all series' lags and its own MA term."""

    supports = frozenset[Feature]().union(
        ("prior", "half_life", "steady_state", "t shocks", "gaps"),
        ("ma", "restrictions", "exog in equation", "seasonal series"),
    )
    selected_by = (
        "the prior without an order, a template, method=, fixed= or exog_in='mean' (which needs a "
        "series that is not an aggregate)"
    )
    name, subject = "minnesota", "A prior without an order or a template"
    label = "Minnesota prior, by equations"
    is_joint = False
    in_equation = True

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """Return the diagonal MA form with the prior's lags."""
        assert request.prior is not None
        lags = minnesota.lags(request.prior, dataset)
        return echelon.diagonal_ma(len(dataset.spans), lags, int(request.prior["ma"]))

    def specification(
        self, form: Parametrisation, dataset: Dataset, noise: ErrorDistribution | None = None
    ) -> Specification:
        """Return the specification, with a separate error distribution for each series."""
        return super().specification(form, dataset, noise and noise.by_series(dataset))

    def rows_needed(self, spec: Specification) -> int:
        """Return the minimum number of observations: lags, regressors, and 6 (a judgement)."""
        return spec.form.p + spec.regression.pattern.shape[1] + 6

    def what_to_lower(self, form: Parametrisation) -> str:
        """Name the prior's lags, which take the place of an order and are at least 1."""
        return "the prior's lags" if form.p > 1 else ""

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Estimate the equations, and check any prior on the means against data and result."""
        assert request.prior is not None
        minnesota.require_means(request.prior, dataset)
        estimate = self._estimate(spec, dataset, minnesota.settings(request.prior, dataset))
        minnesota.require_stationary(request.prior, estimate)
        notes = *estimate.notes, *minnesota.steady_state_warnings(request.prior, dataset)
        if len(minnesota.steady_state_series(request.prior)):
            notes += (*_moved_means(estimate.working).warnings(request.prior, dataset),)
        options = {"minnesota": request.prior, "tightness": estimate.options["tightness"]}
        return replace(estimate, notes=notes, options=options)

    def _estimate(self, spec: Specification, dataset: Dataset, options: dict[str, Any]) -> Estimate:
        """Estimate the equations with the prior's settings `options`, without those checks."""
        if not dataset.terms.seasonal_series:
            return self._estimate_adjusted(
                spec, dataset, options, np.zeros_like(dataset.sample.values)
            )
        means = SeasonalMeans.of(spec, dataset, options)
        seasons = dataset.x[:, dataset.terms.seasons] @ means.coefs.T
        plain = replace(dataset, terms=replace(dataset.terms, period=0, seasonal_series=()))
        plain_spec = self.specification(spec.form, plain, spec.noise)
        adjusted = self._estimate_adjusted(plain_spec, plain, options, seasons)
        return means.joined(adjusted, spec, dataset)

    def _estimate_adjusted(
        self, spec: Specification, dataset: Dataset, options: dict[str, Any], seasons: Array
    ) -> Estimate:
        """Estimate the equations of the series less the seasonal means `seasons` (T, m)."""
        return estimate_equations(spec, dataset.sample.values - seasons, dataset.x, options)

    def _fitted_equations(self, estimate: Estimate, dataset: Dataset) -> Any:
        """Return the estimated `Equations` or `BridgeSystem`. A loaded fit is estimated again."""
        if estimate.working is not None:
            return estimate.working
        spec = self.specification(estimate.spec.form, dataset, estimate.spec.noise)
        with bars(False):
            settings = minnesota.settings(estimate.options["minnesota"], dataset)
            return self._estimate(spec, dataset, settings).working

    def require_estimable(self, spec: Specification, dataset: Dataset) -> None:
        """Make the base class' checks, and check that each series has enough values of its own."""
        super().require_estimable(spec, dataset)
        counts = (~np.isnan(dataset.sample.values[spec.form.p :])).sum(axis=0)
        needed = self.rows_needed(spec) - spec.form.p
        for name, count in zip(dataset.sample.names, counts, strict=True):
            if count < needed:
                raise DataError(
                    f"Series {name!r} has {count} values after its transform and the lags, but its "
                    f"equation needs at least {needed}. Drop it or add data."
                )

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Describe the prior and the equations, for the fit's summary."""
        settings = minnesota.settings(estimate.options["minnesota"], dataset)
        sentences = list(minnesota.describe_prior(settings, estimate.spec, dataset))
        if len(minnesota.steady_state_series(settings)) and not estimate.imposed:
            moved = _moved_means(self._fitted_equations(estimate, dataset))
            sentences += moved.description(settings, dataset)
        return [*super().description(estimate, dataset), *sentences]

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """Estimate again on new data, which set the prior's lags, scale and tightness."""
        request = Request(prior=old.options["minnesota"])
        form = minnesota.with_exogenous_block(
            self.default_form(dataset, request), old.options["minnesota"]
        )
        spec = self.specification(form, dataset, old.spec.noise)
        self.require_estimable(spec, dataset)
        return self.estimate(spec, dataset, request)

    def require_density(self) -> None:
        """Raise an error: separate equations have no joint density."""
        raise ArgumentError(
            f"{self.subject} is fitted equation by equation, and has no joint density. "
            "For a joint fit, which takes no half_life or steady_state, pass method='penalised' "
            "beside the prior, or order=(p, q) in the place of its lags and ma. This fit's own "
            "posterior is in fit.draws and bands='posterior'."
        )

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the posterior, which computes the parameters' covariance and draws them."""
        fitted, spec = self._fitted_equations(estimate, dataset), estimate.spec
        if not isinstance(fitted, SeasonalMeans):
            return self._posterior(fitted, spec.size)
        others = self._posterior(fitted.rest, spec.size - len(fitted.root))
        first = spec.form.size + spec.form.m * dataset.terms.seasons.start
        return SeasonalSource(others, fitted.root, first)

    def _posterior(self, fitted: Any, size: int) -> CovarianceSource:
        """Return the posterior of the `size` parameters that `_estimate_adjusted` has estimated."""
        return EquationsSource(fitted, size)

    def errors(
        self, cov: Callable[[], Array], source: Callable[[], Any], kind: str
    ) -> EstimationErrors:
        """Return the distribution of the estimation errors, as draws from the posterior."""
        return DrawnErrors(cov, source())


class Bridges(ByEquation):
    """The Bayesian VARMA of the high-frequency series, with a bridge equation per aggregate."""

    supports = ByEquation.supports | {"aggregates"}
    label = "Minnesota prior, bridge equations"

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """Return the VARMA form that joins the bridge equations to the high-frequency series."""
        assert request.prior is not None
        is_differenced = np.array([len(polynomial) > 1 for polynomial in dataset.differences])
        lags, has_ma = minnesota.lags(request.prior, dataset), request.prior["ma"]
        return echelon.bridged(np.array(dataset.spans) > 1, is_differenced, lags, has_ma)

    def _estimate_adjusted(
        self, spec: Specification, dataset: Dataset, options: dict[str, Any], seasons: Array
    ) -> Estimate:
        return estimate_bridges(spec, dataset, options, seasons)

    def _posterior(self, fitted: Any, size: int) -> CovarianceSource:
        return BridgeSource(fitted, size)
