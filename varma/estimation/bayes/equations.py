"""Estimation of the Bayesian VARMA with a Minnesota prior, equation by equation.

The model is a VARMA(p, 1) with a diagonal MA matrix (see docs/theory.md). Its equation i is

    w_it = x_t' c_i + sum_l A_l[i, :] z_{t-l} + v_it + ma_i u_{i,t-1},

with the transformed series w, the regressors x and the prediction error v. With normal errors,
u = v and z = w. With t errors, the part of an outlying v beyond a bound is a one-off shift d, which
does not propagate to later dates: u = v - d and z = w - d.

The A_l have independent normal priors. Their "tightness" is the pair (own, cross) that scales the
prior standard deviations of a series' own lags and of the other series' lags.

The method is iteratively reweighted least squares with a prior, in a fixed number of rounds:

1. The current estimate gives z, u, the missing lags and a weight for each row.
2. Given those and ma_i, each equation is a regression with a conjugate prior. Its marginal
   likelihood gives the posterior of ma_i and of the tightness.
3. The residuals give the posterior of each series' error distribution, and so the next weights.

After the last round come the errors' correlations, and the priors on the series' means.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from varma._errors import DataError
from varma._linalg import lower_root
from varma._parallel import estimating
from varma._progress import progress
from varma._types import Array, Indices, Mask
from varma.estimation import minnesota, notes
from varma.estimation.bayes import regression, volatility
from varma.estimation.bayes.regression import NODES, Conjugate, ma_filtered
from varma.estimation.estimate import Estimate
from varma.model.distributions import CopulaT
from varma.model.reduced_form import Blocks, Reduced, cleaned
from varma.model.specification import Specification, in_mean

# Prior standard deviations, as multiples of the error's. Both are judgements: practically flat for
# a standardised regressor's coefficient, and wide enough for an outlying presample error.
_REGRESSOR_PRIOR_SD, _PRESAMPLE_ERROR_PRIOR_SD = 100.0, 3.0
# How many lags of the other series are estimated again at each trial MA coefficient. Later lags are
# kept fixed to save time, since the prior leaves them little room to move.
_CROSS_LAGS_IN_MA_SEARCH = 2
# What each round estimates, besides the coefficients of the regressors and the own lags. The first
# two use only each series' own past, which is cheap and finds its outliers. Each round cuts the
# error in the weights to about a third, so five are enough.
_ROUNDS: tuple[set[str], ...] = (
    {"ma"},
    set(),
    {"cross lags", "tightness"},
    {"cross lags", "ma"},
    {"cross lags", "tightness"},
)


class Equations:
    """The m equations of the Bayesian VARMA, and the current state of their estimation.

    `run` does the estimation. Everything is in standardised units: each series is divided by the
    residual standard deviation of its AR(4), each regressor by its root mean square, and both are
    centred if there is a constant.

    `coefficients` (m, columns) has one row for each equation. Its k + m p + 1 columns belong to the
    regressors, the lags 1 to p of all series, and the error before the first modelled row. The
    first p rows of the data are conditioned on, so errors and weights have the shape (m, T - p).
    """

    unanchored: "Equations"  # if the user gave steady states, the estimate without them

    def __init__(self, spec: Specification, w: Array, x: Array, options: dict[str, Any]) -> None:
        """Start at the prior mean, for the series w (T, m) and the regressors x (T, k).

        NaN in w is a missing value. `options` is the result of `minnesota.settings`.
        """
        self.spec, self.options, self.k = spec, options, x.shape[1]
        m, p, constant = spec.form.m, spec.form.p, spec.regression.constant
        self.scale, first_lag = minnesota.scales_and_first_lags(w, options["first_lag"])
        self.centre = np.nanmean(w, axis=0) * constant
        self.w = (w - self.centre) / self.scale
        self.x_centre = x[p:].mean(axis=0) * constant * (np.arange(self.k) > 0)
        self.x_scale = np.sqrt(((x[p:] - self.x_centre) ** 2).mean(axis=0)) + 1e-300
        self.x = (x - self.x_centre) / self.x_scale
        self.observed = ~np.isnan(w[p:].T)
        changes = np.where(options["differences"], w, np.diff(w, axis=0, prepend=np.nan))
        changes = np.ascontiguousarray((changes / self.scale)[p:].T)
        self.rounding = volatility.rounding_variances(changes)  # (m, T - p), for tied values
        # The discounts r fall with a row's age, and sum to Kish's sample size (sum r)^2 / sum r^2.
        by_age = 0.5 ** (np.arange(len(w) - p)[::-1] / options["half_life"]) * self.observed
        self.discounts = by_age * (by_age.sum(axis=1) / (by_age**2).sum(axis=1))[:, None]

        self.prior_mean = np.zeros((m, self.k + m * p + 1))
        self.prior_mean[np.arange(m), self.k + np.arange(m)] = first_lag
        self.coefficients, self.ma, self.ma_sd = self.prior_mean.copy(), np.zeros(m), np.zeros(m)
        self.grid = np.array([(own, cross) for own in options["own"] for cross in options["cross"]])
        # (m, 2): each equation's posterior geometric mean of (own, cross), and the root mean square
        # that standard errors use.
        self.tightness = np.tile(np.exp(np.log(self.grid).mean(axis=0)), (m, 1))
        self.rms_tightness, self.effective_df = self.tightness.copy(), np.zeros(m)
        self.intercept_cov: Array = np.zeros((m, m))  # given the other coefficients
        # `steady_regressors` has each column's value in the steady state. To keep the user's means,
        # a change e (m, columns) of the coefficients moves the intercepts by
        # -intercept_gain @ e @ steady_regressors.
        self.steady_regressors = np.zeros(self.prior_mean.shape[1])
        self.intercept_gain = np.zeros((m, m))
        self.correlation: Array = np.eye(m)
        self.bounds: Array = np.full(m, np.inf)  # for shifts, in sds; none until those are known
        self.error_posterior = volatility.ErrorPosterior(np.zeros((m, 1)), np.zeros((m, 1, 1)))
        self._rebuild_design(use_kalman=False)
        self.errors = np.where(self.observed, self.targets, np.nan)  # the prediction errors v
        self.errors -= np.nanmedian(self.errors, axis=1, keepdims=True)
        self._estimate_error_distributions()
        self.bounds = spec.noise.bounds(m)

    def run(self) -> "Equations":
        """Estimate the model in place, and return self."""
        m = self.spec.form.m
        are_weights_known = self.spec.noise.is_gaussian and self.observed[:, :-1].all()
        rounds = _ROUNDS[1:] if are_weights_known else _ROUNDS
        with progress("varma.fit", len(rounds) * m, " regressions") as bar:
            for step, updates in enumerate(rounds):
                self._rebuild_design(use_kalman=step > 0 and "cross lags" in rounds[step - 1])
                filtered = cache(partial(ma_filtered, self.design.regressors))
                cross_lags = _CROSS_LAGS_IN_MA_SEARCH if "cross lags" in updates else 0
                for i in range(m):
                    if "ma" in updates and self.spec.form.q:
                        self._estimate_ma(i, self._columns(i, cross_lags), filtered)
                    used = slice(None) if "cross lags" in updates else self._columns(i, 0)
                    grid = self.grid if "tightness" in updates else self.tightness[[i]]
                    self._estimate_coefficients(i, used, grid)
                    bar.advance(1)
                self._estimate_error_distributions()
        self._estimate_correlations()
        if len(minnesota.steady_state_series(self.options)):
            self.unanchored = copy(self)
            self.unanchored.coefficients = self.coefficients.copy()
            self.unanchored.options = self.options | {"steady_state": np.full((m, 2), np.nan)}
            self.unanchored._apply_mean_priors()  # noqa: SLF001
        self._apply_mean_priors()
        return self

    @property
    def moved_means(self) -> minnesota.MovedMeans:
        """The means without and with the user's steady states, which there must be."""
        to_means = np.linalg.inv(np.eye(len(self.ma)) - self.model.ar.sum(axis=0))
        to_means, regressors = self.scale[:, None] * to_means, self.steady_regressors[: self.k]
        before, after = (
            self.centre + to_means @ fit.coefficients[:, : self.k] @ regressors
            for fit in (self.unanchored, self)
        )
        variances = np.diagonal(to_means @ self.unanchored.intercept_cov @ to_means.T)
        return minnesota.MovedMeans(before, after, np.sqrt(variances))

    @property
    def model(self) -> Reduced:
        """The current estimate in standardised units, with the errors' long-run covariance."""
        (m, p), sd = (len(self.ma), self.spec.form.p), np.exp(self.error_posterior.points[:, 0])
        ar = self.coefficients[:, self.k : -1].reshape(m, p, m).swapaxes(0, 1)
        ma = np.diag(self.ma)[None][: self.spec.form.q]
        return Reduced(ar, ma, self.correlation * sd * sd[:, None])

    def prior_sd(self, i: int, own: float, cross: float) -> Array:
        """Return the prior standard deviations of equation i's coefficients at this tightness."""
        form = self.spec.form
        is_own = np.arange(form.m) == i
        lags = minnesota.lag_prior_sds(is_own, form.p, own, cross, self.options["decay"])
        if (block := self.options["exogenous"])[i]:
            lags[:, ~block] = 0
        regressors = np.full(self.k, _REGRESSOR_PRIOR_SD)
        return np.concatenate([regressors, lags.ravel(), [_PRESAMPLE_ERROR_PRIOR_SD * form.q]])

    def _rebuild_design(self, use_kalman: bool) -> None:
        """Rebuild the regressions from the current estimate.

        With `use_kalman`, missing lags come from the Kalman filter. The prior mean's fit is
        subtracted from the targets, so that the regressions have priors centred on zero.
        """
        if use_kalman and not self.observed[:, :-1].all():
            self._estimate_correlations()
        model, forcing = self.model, self.x @ self.coefficients[:, : self.k].T
        split = cleaned(model, self.w, forcing, self.error_posterior.scales, self.bounds)
        self.design = regression.regression_design(
            model, self.x, forcing, self.w, split, use_kalman
        )
        self.targets = self.design.targets - self.prior_mean @ self.design.regressors

    def _columns(self, i: int, cross_lags: int) -> Indices:
        """Return the columns of equation i, without the other series' lags beyond `cross_lags`."""
        m, p = self.spec.form.m, self.spec.form.p
        shared = self.k + m * min(cross_lags, p)
        return np.r_[:shared, shared + i : self.k + m * p : m, self.k + m * p]

    def _estimate_ma(self, i: int, used: Indices, filtered: Callable[[float], Array]) -> None:
        """Update the posterior mean and sd of equation i's MA coefficient, by quadrature.

        The coefficients of the columns `used` are integrated out, and the others are kept fixed.
        `filtered(ma)` gives all regressors filtered by 1 / (1 + ma L), from a cache that the
        equations share at the quadrature's first nodes.
        """
        fixed = self.coefficients[i] - self.prior_mean[i]
        fixed[used] = 0
        target = self.targets[i] - fixed @ self.design.regressors
        prior_sd, rows = self.prior_sd(i, *self.tightness[i])[used], self.discounts[i].sum()
        used_regressors = self.design.regressors[used]

        def log_marginal_likelihood(ma: float) -> float:
            regressors = filtered(ma)[used] if ma in NODES else ma_filtered(used_regressors, ma)
            table = self._regression_table(i, regressors, target, ma)
            return Conjugate(self._weighted_products(i, table), prior_sd, rows).evidence

        posterior = regression.coefficient_posterior(log_marginal_likelihood, minnesota.ma_prior)
        self.ma[i], self.ma_sd[i] = posterior

    def _regression_table(self, i: int, regressors: Array, target: Array, ma: float) -> Array:
        """Stack the filtered regressors above target / (1 + ma L) plus equation i's shifts."""
        return np.vstack([regressors, ma_filtered(target[None], ma) + self.design.shifts[i]])

    def _weighted_products(self, i: int, table: Array) -> Array:
        """Return table W table', with equation i's row weights W. This overwrites `table`."""
        table *= np.sqrt(self.weights[i])
        return table @ table.T

    def _estimate_coefficients(self, i: int, used: Indices | slice, grid: Array) -> None:
        """Update equation i's coefficients, tightness and errors, given its MA coefficient.

        The coefficients of the columns `used` become their posterior mean, averaged over the pairs
        (own, cross) in `grid` by marginal likelihood. The others return to their prior mean.
        """
        regressors = ma_filtered(self.design.regressors[used], self.ma[i])
        table = self._regression_table(i, regressors, self.targets[i], self.ma[i])
        products, rows = self._weighted_products(i, table.copy()), self.discounts[i].sum()
        fits = [Conjugate(products, self.prior_sd(i, *pair)[used], rows) for pair in grid]
        weights = regression.probabilities(np.array([fit.evidence for fit in fits]))
        mean = weights @ np.array([fit.mean for fit in fits])
        self.coefficients[i] = self.prior_mean[i]
        self.coefficients[i, used] += mean
        self.tightness[i] = np.exp(weights @ np.log(grid))
        self.rms_tightness[i] = np.sqrt(weights @ grid**2)
        if len(fits) == 1:  # only in rounds that keep the tightness fixed
            self.effective_df[i] = fits[0].effective_df
        self.errors[i] = (table[-1] - mean @ table[:-1]) * np.sqrt(self.design.variance_ratio[i])

    def _estimate_error_distributions(self) -> None:
        """Update the posterior of each series' error distribution, and from it the row weights.

        Residuals understate the errors, so their variance is divided by 1 - df / T, where df is the
        regression's effective degrees of freedom. As a safeguard, the divisor is at least 0.1.
        """
        rows = self.observed.sum(axis=1)
        errors = self.errors / np.sqrt(np.maximum(1 - self.effective_df / rows, 0.1))[:, None]
        if not (np.nanmean(errors**2, axis=1) > 1e-14).all():  # zero but for rounding
            raise DataError(
                "A series is an exact function of the past. Drop it, or pass it as exog."
            )
        n_params, modes = 1 + len(self.spec.noise.parameters), self.error_posterior.points
        start = modes if modes.shape[1] == n_params else None
        self.error_posterior = volatility.error_posterior(errors, self.rounding, n_params, start)
        weights = volatility.student_weights(errors, self.rounding, self.error_posterior.scales)
        self.weights, self.adjusted_errors = self.discounts * weights, errors

    def _estimate_correlations(self) -> None:
        """Update the correlations of the errors, each transformed to a standard normal variable."""
        scales, errors = self.error_posterior.scales, self.adjusted_errors  # (variance, a, b, nu)
        z = (errors / np.sqrt(volatility.squared_scales(errors, scales))).T
        if not self.spec.noise.is_gaussian:
            z = CopulaT(values=scales[[3, 1, 2]]).normal_scores(z * np.sqrt(1 - 2 / scales[3]))
        self.correlation = volatility.copula_correlations(z)

    @property
    def information_weights(self) -> Array:
        """The row weights W (m, T - p) with which X' W X is an equation's Fisher information.

        For t errors, that is (nu + 1) / (nu + 3) times the weights of the estimation.
        """
        nu = self.error_posterior.scales[3, :, None]
        return self.weights * (1 + 1 / nu) / (1 + 3 / nu)

    def _apply_mean_priors(self) -> None:
        """Update the intercepts and their covariance by the priors on the means, given the A_l.

        An exogenous block's priors come first. Those of the others leave its intercepts alone.
        """
        if not self.spec.regression.constant:
            return
        # The intercepts' posterior given the other coefficients, from the MA-filtered constant.
        ones = np.array([ma_filtered(self.design.regressors[:1], ma)[0] for ma in self.ma])
        sd = ((self.information_weights * ones**2).sum(axis=1) + _REGRESSOR_PRIOR_SD**-2) ** -0.5
        self.intercept_cov = self.correlation * sd * sd[:, None]
        ar_at_one = np.eye(len(sd)) - self.model.ar.sum(axis=0)
        block, steady = self.options["exogenous"], minnesota.steady_state_series(self.options)
        has_drift_prior = minnesota.has_drift_prior(self.options, self.spec)
        if len(steady):
            # In the steady state, exogenous regressors are at their sample means, and seasonal
            # dummies at their mean over a year, which is zero.
            seasons = slice(1, len(self.spec.regression.shift))
            self.steady_regressors[0] = 1
            self.steady_regressors[seasons] = (-self.x_centre / self.x_scale)[seasons]
        for members, fixed in (block, np.zeros_like(block)), (~block, block):
            if len(series := steady[members[steady]]):
                self._apply_steady_states(series, ar_at_one, fixed)
            # The prior of a drift: 0 or N(0, rms^2), equally likely. `zero` is 0, standardised.
            priors = {}
            for i in np.flatnonzero(has_drift_prior & members).tolist():
                zero = -self.centre[i] / self.scale[i]
                rms = np.sqrt(np.nanmean((self.w[:, i] - zero) ** 2))
                priors[i] = regression.NormalMixture(np.full(2, zero), np.array([0, rms]))
            self.coefficients[:, 0], self.intercept_cov = regression.intercepts_under_mixtures(
                self.coefficients[:, 0], self.intercept_cov, ar_at_one, priors, fixed
            )
        if len(steady):
            means = np.linalg.solve(ar_at_one, self.coefficients @ self.steady_regressors)
            self.steady_regressors[self.k : -1] = np.tile(means, self.spec.form.p)

    def _apply_steady_states(self, series: Indices, ar_at_one: Array, fixed: Mask) -> None:
        """Condition the intercepts but the `fixed` ones on the steady states of `series`.

        `ar_at_one` is I - sum A_l.
        """
        values, sds = self.options["steady_state"][series].T
        centre, scale = self.centre[series], self.scale[series]
        before, to_means = (
            self.coefficients @ self.steady_regressors,
            np.linalg.inv(ar_at_one)[series],
        )
        prior = (values - centre) / scale, (sds / scale) ** 2
        after, self.intercept_cov, gain = regression.condition_intercepts(
            before, self.intercept_cov, to_means, *prior, fixed
        )
        self.coefficients[:, 0] += after - before
        self.intercept_gain += gain @ to_means @ (np.eye(len(before)) - self.intercept_gain)

    def in_data_units(self, coefficients: Array) -> tuple[Array, Array]:
        """Convert standardised coefficients (..., m, columns) to the units of the data.

        Return the AR matrices (..., p, m, m) and the regressors' coefficients (..., m, k). `centre`
        is not added to the intercepts, so the map is linear and also converts estimation errors.
        """
        m, p, lead = self.spec.form.m, self.spec.form.p, coefficients.shape[:-2]
        ar = coefficients[..., self.k : self.k + p * m].reshape(*lead, m, p, m).swapaxes(-2, -3)
        ar = ar * self.scale[:, None] / self.scale
        terms = coefficients[..., : self.k] * self.scale[:, None] / self.x_scale
        if self.spec.regression.constant:
            terms[..., 0] -= terms @ self.x_centre + ar.sum(axis=-3) @ self.centre
        return ar, terms


@estimating()
def estimate_equations(
    spec: Specification, w: Array, x: Array, options: dict[str, Any]
) -> Estimate:
    """Estimate the Bayesian VARMA of the series w (T, m) on the regressors x (T, k).

    The form in `spec` must have a diagonal MA part of order 0 or 1. `options` is the result of
    `minnesota.settings`.
    """
    fitted = Equations(spec, w, x, options).run()
    form, regression, model = spec.form, spec.regression, fitted.model
    ar, coefs = fitted.in_data_units(fitted.coefficients)
    coefs[:, : regression.constant] += fitted.centre[:, None]
    sigma = model.sigma * fitted.scale * fitted.scale[:, None]
    blocks, k = Blocks(np.eye(form.m), ar, model.ma, lower_root(sigma)), len(regression.shift)
    coefs[:, :k] = in_mean(blocks, regression.shift, coefs[:, :k])
    # Each series' degrees of freedom nu and volatility coefficients a and b, if the model has them.
    noise_params = fitted.error_posterior.scales[[3, 1, 2]][: len(spec.noise.parameters)]
    converged = fitted.error_posterior.converged
    estimate_notes = (
        *notes.explosive(blocks.reduced(), len(w)),
        *notes.heavy_tails(np.sort(noise_params[:1].ravel())),
        *notes.unfinished(converged, False, 0, "Try noise='t', or leave out noise."),
    )
    return Estimate(
        replace(spec, regression=replace(regression, reported=k)),
        np.append(form.coordinates(blocks.stack()), noise_params),
        coefs,
        "minnesota",
        np.nan,
        spec.noise.counted(w, form.p),
        converged,
        notes=estimate_notes,
        options=options | {"tightness": fitted.tightness},
        working=fitted,
    )
