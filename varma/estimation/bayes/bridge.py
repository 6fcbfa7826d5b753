"""The Bayesian VARMA for mixed frequencies, with a bridge equation for each aggregate.

The high-frequency series w are estimated first, on their own. Then each aggregate, such as a
quarterly series among monthly ones, gets a regression for its unobserved high-frequency values:

    g_t = x_t' c + sum_l b_l' f_{t-l} + e_t

x are the model's regressors, f the principal components of w, and e is independent of w. Only
sums, means or last values of g are observed. For a differenced aggregate, e is an MA(1), so that
its level is a random walk plus noise. Otherwise e is an AR(1) (Chow and Lin, 1971).

Given e's coefficient rho, the Kalman filter whitens the aggregated g, x and f, as in GLS. That is
a conjugate regression. The estimate averages over several priors on b by marginal likelihood.

The parts are joined into one VARMA. Its innovations are I + N times those of the parts, where N has
each aggregate's contemporaneous coefficients on w in that aggregate's row.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from varma._errors import ArgumentError
from varma._linalg import square_root, symmetric
from varma._parallel import estimating
from varma._polynomials import filter_rows
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.estimation import minnesota
from varma.estimation.autoregression import filled_by_var
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.bayes.regression import NODES, Conjugate, coefficient_posterior, probabilities
from varma.estimation.estimate import Estimate
from varma.estimation.least_squares import lagged
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.specification import Specification
from varma.model.state_space_form import extended_system
from varma.statespace import kalman

# The prior variance of b' f, as a multiple of the error's. These values are equally likely. They
# are a judgement, meant to range from almost no relation to an almost exact relation.
_SIGNAL_TO_NOISE_GRID = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100, 1e4
# Only the largest principal components are used. The number is a judgement that limits the cost.
_MAX_COMPONENTS = 20
# A practically flat prior for c and unknown starting levels, in the error's standard deviations.
_FLAT_PRIOR_SD = 1e5


class BridgeEquation:
    """The posterior of one aggregate's bridge equation, which the constructor computes.

    `mean` is the posterior mean, for standardised data, of c (k,), b, rho and the standard
    deviation of e's innovation, in that order. Their covariance is root @ root.T.
    """

    def __init__(
        self, spec: Specification, y: Array, x: Array, w: Array, span: int, has_ma: bool, uses: Mask
    ) -> None:
        """Estimate the equation of the aggregate y (T, 1), which has a value every `span` rows.

        `spec` is for the aggregate alone. x (T, k) are the regressors, and w (T, series) the
        high-frequency series with their gaps filled. `has_ma` makes e an MA(1), not an AR(1).
        `uses` marks the series of w that enter the equation.
        """
        self.spec, self.has_ma, self.x, self.k = spec, has_ma, x, x.shape[1]
        self.lags = min(span, spec.form.p - (not has_ma))
        self.w_centre = w.mean(axis=0) * spec.regression.constant
        eigenvalues, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(w.T[uses])))
        # Components whose variance is zero but for rounding are dropped.
        kept = np.flatnonzero(eigenvalues > 1e-8 * eigenvalues[-1])[-_MAX_COMPONENTS:]
        self.weights = np.zeros((w.shape[1], len(kept)))
        self.weights[uses] = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.weights /= w.std(axis=0)[:, None]
        factors = (w - self.w_centre) @ self.weights  # f, (T, components), of unit variance
        padded = np.vstack([np.tile(factors[0], (self.lags, 1)), factors])
        self.factors = np.hstack([factors, lagged(padded, self.lags)[self.lags :]])
        self.priors = np.array(list(_bridge_priors(eigenvalues[kept], self.lags)))

        interpolated = spec.observation.approximate(y)
        self.y_centre = np.nanmean(interpolated) * spec.regression.constant
        self.y_scale = np.nanstd(interpolated)
        self.y = (y - spec.observation.observed(np.full(y.shape, self.y_centre))) / self.y_scale
        self.x_scale = np.sqrt((x**2).mean(axis=0))
        self.observation = spec.observation.homogeneous()
        self.aggregated_factors = self._aggregated(self.factors)

        sign = -1 if has_ma else 1  # rho's prior is uniform: on (-1, 0) for an MA, else on (0, 1)
        rho, rho_sd = coefficient_posterior(
            lambda c: scipy.special.logsumexp(self._regressions(c)[1]), np.ones_like, sign
        )
        self.mean, cov = self._posterior_given(rho)
        # The uncertainty of rho adds one column: the mean's derivative in rho, times its sd.
        low, high = np.clip([rho - rho_sd, rho + rho_sd], NODES[0], NODES[-1])
        change = self._posterior_given(high)[0] - self._posterior_given(low)[0]
        self.root = np.column_stack([square_root(cov), change / (high - low) * rho_sd])

    def _aggregated(self, columns: Array) -> Array:
        """Pass each column of a (T, n) array through the aggregate's observation equation."""
        observed = [self.observation.observed(column[:, None])[:, 0] for column in columns.T]
        return np.reshape(observed, columns.T.shape).T

    def _regressions(self, rho: float) -> tuple[list[Conjugate], Array]:
        """Return the regression under each prior, given rho, and their log marginal likelihoods."""
        observation, lag = self.observation, np.full((1, 1, 1), rho)
        ar, ma = (lag[:0], lag) if self.has_ma else (lag, lag[:0])
        system = observation.augmented(extended_system(ar, ma, np.eye(1))[0])[0]
        x, k = self.x / self.x_scale, self.spec.regression.k
        x[:, k:] = filter_rows(ar, ar[:0], x.T[k:, :, None])[..., 0].T
        columns = np.hstack([self.y, self._aggregated(x), self.aggregated_factors])
        paths = np.ascontiguousarray(np.where(np.isnan(self.y), np.nan, columns)[..., None])
        # Each unknown level before the sample is one more regressor: the filter's response to that
        # starting state, with data of zero.
        unknown = kalman.diffuse_means(system)[1:]
        starts = np.vstack([np.zeros((paths.shape[1], len(system.transition))), unknown])
        output = kalman.run_paths(system, paths, starts, ("standardised", "constant")).record
        whitened = np.roll(output["standardised"][..., 0], -1, axis=1)  # with y last
        self.residual_df = (~np.isnan(self.y)).sum() - self.k - len(unknown)
        products = whitened.T @ whitened
        prior_sds = np.full((len(self.priors), len(products) - 1), _FLAT_PRIOR_SD)
        prior_sds[:, self.k : self.k + self.factors.shape[1]] = self.priors
        fits = [Conjugate(products, prior_sd, self.residual_df) for prior_sd in prior_sds]
        return fits, output["constant"].sum() + np.array([fit.evidence for fit in fits])

    def _posterior_given(self, rho: float) -> tuple[Array, Array]:
        """Return the parameters' posterior mean and covariance given rho, averaged over priors."""
        fits, evidence = self._regressions(rho)
        weights, n = probabilities(evidence), self.k + self.factors.shape[1]
        variances = np.array([fit.sum_of_squares for fit in fits]) / max(self.residual_df - 2, 1)
        means = np.array([[*f.mean[:n], rho, v**0.5] for f, v in zip(fits, variances, strict=True)])
        mean = weights @ means
        # The variance between the priors, plus that within each, plus that of the error's sd.
        cov = (means - mean).T * weights @ (means - mean)
        for share, fit in zip(weights * variances, fits, strict=True):
            factor = fit.root[:, :n]
            cov[:n, :n] += share * (factor.T @ factor)
        cov[-1, -1] += mean[-1] ** 2 / (2 * self.residual_df)
        return mean, cov

    def in_data_units(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Convert n rows laid out as `mean` to c (n, k), b, rho (n,) and the error's sd (n,).

        b (n, lags + 1, series) is on the high-frequency series, not on their components.
        """
        n, k = len(values), self.k
        loadings = values[:, k:-2].reshape(n, self.lags + 1, -1) @ self.weights.T * self.y_scale
        terms = values[:, :k] / self.x_scale * self.y_scale
        if self.spec.regression.constant:
            terms[:, 0] += self.y_centre - loadings.sum(axis=1) @ self.w_centre
        return terms, loadings, values[:, -2], values[:, -1] * self.y_scale


def _bridge_priors(variances: Array, lags: int) -> Iterator[Array]:
    """Yield the prior standard deviations of (b_0, ..., b_lags), for each prior in the average.

    `variances` are those of the principal components, the largest last. b_0 loads either on the
    largest component, as in a factor model, or on all series alike, as in a ridge regression. The
    lags have either no effect, or each a ridge prior with the same signal-to-noise ratio as b_0,
    but at least 1: a narrower prior could not tell lags that matter from those that do not.
    """
    ridge, factor = variances / variances.sum(), np.eye(len(variances))[-1]
    for shares, has_lags in itertools.product((ridge, factor), (0, 1)):
        for signal in _SIGNAL_TO_NOISE_GRID:
            lag_variances = [has_lags * max(signal, 1) * ridge] * lags
            yield np.sqrt(np.concatenate([signal * shares, *lag_variances]))


class BridgeSystem:
    """The estimate of the high-frequency series, and a bridge equation for each aggregate.

    The constructor estimates them. `params` has their parameters, in that order.
    """

    def __init__(
        self, spec: Specification, dataset: Dataset, options: dict[str, Any], seasons: Array
    ) -> None:
        """`seasons` (T, m) are seasonal means, which are taken off the high-frequency series."""
        spans, y = np.array(dataset.spans), Observation.of(dataset)[1]
        self.high_series = high = np.flatnonzero(spans == 1)
        self.spec, self.aggregates = spec, np.flatnonzero(spans > 1)
        form = echelon.diagonal_ma(len(high), spec.form.p, int(options["ma"]))
        high_spec, high_options = (
            replace(spec.of_series(high), form=form),
            minnesota.of_series(options, high),
        )
        values, x = (dataset.sample.values - seasons)[:, high], dataset.x
        self.high_estimate = estimate = estimate_equations(high_spec, values, x, high_options)
        w = high_spec.observation.approximate(y[:, high]) - seasons[:, high]
        w = filled_by_var(w - np.nanmean(w, axis=0)) + np.nanmean(w, axis=0)
        has_ma = [count > 0 for count in options["differences"]]
        self.equations, block = [], options["exogenous"]
        for i in self.aggregates.tolist():
            if not (uses := block[high] | ~block[i]).any():
                raise ArgumentError(
                    f"The exogenous aggregate {dataset.sample.names[i]!r} has no series of the "
                    "higher frequency in its block, to which a bridge equation could tie it. Add "
                    "one, or pass order= for a joint fit."
                )
            own = spec.of_series(np.array([i]))
            self.equations.append(BridgeEquation(own, y[:, [i]], x, w, spans[i], has_ma[i], uses))
        self.params = np.concatenate([estimate.params, *(bridge.mean for bridge in self.equations)])
        regression = replace(spec.regression, reported=estimate.spec.regression.reported)
        self.spec = replace(spec, regression=regression)

    def joined(self, values: Array) -> tuple[Array, Array]:
        """Join the parts into one VARMA, for each of n rows of `values` laid out as `params`.

        Return its parameters theta (n, ...) and the coefficients (n, m, k) of its regressors.
        """
        form, regression = self.spec.form, self.spec.regression
        high_spec, high = self.high_estimate.spec, self.high_series
        sizes = [high_spec.size, *(len(equation.mean) for equation in self.equations)]
        params, *bridge_params = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        model, stacks = high_spec.form.reduced(params), np.zeros((len(values), *form.offset.shape))
        mixing, ar, ma, sigma = form.split(stacks)  # views, which end as a0, ar, ma and chol
        mixing += np.eye(form.m)
        ar[..., high[:, None], high], sigma[..., high[:, None], high] = model.ar, model.sigma
        ma[:, : high_spec.form.q, high[:, None], high] = model.ma
        coefs, k = np.zeros((len(values), *regression.pattern.shape)), len(regression.shift)
        coefs[:, high] = high_spec.coefs(params)
        for i, equation, rows in zip(self.aggregates, self.equations, bridge_params, strict=True):
            terms, loadings, rho, scale = equation.in_data_units(rows)
            (ma if equation.has_ma else ar)[:, 0, i, i] = rho
            mixing[:, i, high], sigma[:, i, i], coefs[:, i] = loadings[:, 0], scale**2, terms
            # The aggregate's equation has b(L) on the high-frequency series, times 1 - rho L if e
            # is an AR(1). Its mean gains b(L) times their deterministic terms.
            for lag, b in enumerate(loadings.swapaxes(0, 1)):
                if lag:
                    ar[:, lag - 1, i, high] += b
                if lag < form.p:
                    ar[:, lag, i, high] -= ar[:, 0, i, i, None] * b
                earlier = coefs[:, high, :k] @ np.linalg.matrix_power(regression.shift, lag)
                coefs[:, i, :k] += np.einsum("nj,njk->nk", b, earlier)
        # Solve out the contemporaneous terms, with mixing = I + N.
        coefs[..., k:] = mixing @ coefs[..., k:]
        ar[:] = mixing[:, None] @ ar
        ma[:] = (mixing @ ma[:, 0] @ (2 * np.eye(form.m) - mixing))[:, None]  # (I + N)^-1 = I - N
        sigma[:] = np.linalg.cholesky(mixing @ sigma @ mixing.swapaxes(1, 2))
        mixing[:] = np.eye(form.m)
        noise_params = params[:, high_spec.of_regression.stop :]
        return np.hstack([form.coordinates(stacks), noise_params]), coefs


@estimating()
def estimate_bridges(
    spec: Specification, dataset: Dataset, options: dict[str, Any], seasons: Array
) -> Estimate:
    """Estimate the mixed-frequency model. The form in `spec` must come from `echelon.bridged`."""
    bridges = BridgeSystem(spec, dataset, options, seasons)
    high, (theta, coefs) = bridges.high_estimate, bridges.joined(bridges.params[None])
    return replace(
        high,
        spec=bridges.spec,
        theta=theta[0],
        coefs=coefs[0],
        method="bridge",
        counted=spec.noise.counted(Observation.of(dataset)[1], spec.presample.skip),
        options=options | {"tightness": high.options["tightness"]},
        working=bridges,
    )


# Above this many parameters, a judgement of cost, standard errors are simulated instead of taken
# from the whole covariance matrix. 1000 draws give them to about 2%.
_MAX_PARAMS_FOR_EXACT_STDERR, _STDERR_DRAWS = 2500, 1000
_BATCH = 100  # models joined at once, to limit memory


class BridgeSource:
    """The posterior of a `BridgeSystem`, as a `CovarianceSource` and a `ParameterSampler`.

    The parts' estimation errors are independent, and the delta method carries them to the first
    `size` entries of the fit's `params`.
    """

    def __init__(self, bridges: BridgeSystem, size: int) -> None:
        self.bridges, self.size, high = bridges, size, bridges.high_estimate
        self.high_source = EquationsSource(high.working, high.spec.size)
        self.roots = scipy.linalg.block_diag(*(equation.root for equation in bridges.equations))

    def _delta_method(self, errors: Array) -> Array:
        """Map rows of errors in the parts' parameters to errors (n, size) in the fit's.

        The central differences step by 1e-4 times each row, which should be about a standard error.
        """
        batches, bridges = [], self.bridges
        for steps in np.array_split(1e-4 * errors, -(-len(errors) // _BATCH)):
            above = bridges.spec.report(*bridges.joined(bridges.params + steps))
            below = bridges.spec.report(*bridges.joined(bridges.params - steps))
            batches.append((above - below)[:, : self.size] / 2e-4)
        return np.vstack(batches)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` differences between the parameters and their estimate: (count, size)."""
        high_errors = self.high_source.errors(count, rng)
        bridge_errors = rng.standard_normal((count, self.roots.shape[1])) @ self.roots.T
        return self._delta_method(np.hstack([high_errors, bridge_errors]))

    @cached_property
    def _cov(self) -> Array:
        """The covariance of the joined model's parameters, by the delta method."""
        high_cov = self.high_source.covariance("hessian", 0)
        cov = scipy.linalg.block_diag(high_cov, self.roots @ self.roots.T)
        stderr = np.sqrt(cov.diagonal())
        jacobian = self._delta_method(np.diag(stderr)) / np.where(stderr > 0, stderr, 1)[:, None]
        return symmetric(jacobian.T @ cov @ jacobian)

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the posterior covariance (size, size). `kind` and `lags` have no effect."""
        return self._cov

    @cached_property
    def stderr(self) -> Array:
        """The posterior standard deviations: exact, or simulated for many parameters."""
        if self.size <= _MAX_PARAMS_FOR_EXACT_STDERR:
            return np.sqrt(np.maximum(self._cov.diagonal(), 0))
        rng = np.random.default_rng(0)
        batches = (self.errors(_BATCH, rng) for _ in range(_STDERR_DRAWS // _BATCH))
        return np.sqrt(np.mean([(batch**2).mean(axis=0) for batch in batches], axis=0))
