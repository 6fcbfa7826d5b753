"""Bootstrap bands, by Kilian's (1998) bootstrap after the bootstrap.

The estimate is off by its bias, and each refit is off from the estimate by as much again, so plain
percentiles are centred twice the bias from the truth. A first set of refits therefore estimates the
bias. A second set is simulated from the corrected estimate, and each is corrected by the same bias.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Literal, get_args

import numpy as np

from varma import _checks as check
from varma import _parallel as parallel
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError, ResamplingWarning, VarmaError, warn
from varma._linalg import lower_root
from varma._polynomials import filter_rows
from varma._types import Array, Indices, Mask
from varma.estimation.applied import AppliedVarma
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.least_squares import least_squares
from varma.forecasting.levels import ForecastUnits
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.structural.bands import BandOptions, BandSource
from varma.structural.by_data import ByData
from varma.structural.contributions import baseline_path
from varma.structural.draws import DrawnSample, Draws, residuals_of_samples, wild_multipliers
from varma.structural.schemes import Scheme


class SampleSimulator:
    """Draws samples from the fitted model, `truth`. With all errors zero they are `baseline`.

    If the estimator sets the presample errors to zero, a sample still has such errors, as the data
    had. A bootstrap then includes the effect of that assumption.
    """

    def __init__(self, estimation: VarmaEstimation) -> None:
        self.applied = AppliedVarma.of(estimation)
        self.truth = estimation.spec.form.reduced(estimation.unbiased()[0])
        self.baseline = baseline_path(self.applied)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one sample (rows, m), whose shocks have the fitted error distribution."""
        distribution, scale = self.applied.distribution, self.truth.scale
        shocks = rng.standard_normal(self.baseline.shape) @ self.truth.chol.T / scale
        if not distribution.is_gaussian:
            variances = np.ones((1, len(scale)))  # updated in place for each row
            shocks = np.vstack([distribution.shocks(row[None], variances, rng) for row in shocks])
        return self.samples((shocks * scale)[None], rng)[0]

    def samples(self, noise: Array, rng: np.random.Generator) -> Array:
        """Return the series, as observed, that the errors `noise` (count, rows, m) generate."""
        applied, spec, (ar, ma, _) = self.applied, self.applied.spec, self.truth
        q, given = len(ma), applied.presample_rows
        if q:
            # Padding makes room for the q errors before row `given`, even if q > given.
            noise = np.pad(noise, ((0, 0), (q, 0), (0, 0)))
            if not spec.presample.is_exact:
                first = self._presample_errors(len(noise), rng)
                noise[:, given : given + q] = first * np.sqrt(applied.variance_ratios[given])
            noise = filter_rows(ar[:0], ma, noise)[:, q:]
        noise[:, :given] = 0
        samples = filter_rows(ar, ar[:0], noise)
        samples += self.baseline
        return self.observed(samples)

    def observed(self, samples: Array) -> Array:
        """Return modelled series (count, rows, m) as the data are observed. It may change them."""
        if self.applied.cumulated:
            samples = np.array([self.applied.spec.observation.observed(y) for y in samples])
        samples[:, np.isnan(self.applied.y)] = np.nan
        return samples

    def white_shocks(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Draw uncorrelated shocks of unit variance, (count, rows, m)."""
        return rng.standard_normal((count, rows, self.baseline.shape[1]))

    def _presample_errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the q errors before the first predicted row, conditional on the presample rows.

        Unconditional errors would contradict the presample. On a ridge of the likelihood, a huge MA
        coefficient times such an error would lack the AR term that cancels it.
        """
        chol, q = self.truth.chol, len(self.truth.ma)
        white = self.white_shocks(count, q, rng)
        responses = self.truth.responses(len(self.baseline) + q) @ chol
        root = _conditional_shock_root(responses, self.applied.presample_rows, q)
        return (white.reshape(count, -1) @ root).reshape(white.shape) @ chol.T


def _conditional_shock_root(responses: Array, rows: int, last: int) -> Array:
    """Return a square root of the covariance of the `last` shocks, given the last `rows` of y.

    For unit shocks e these rows are R e, and Cov(e | R e) = I - Q Q' for an orthonormal basis Q of
    R's rows. e goes back as far as `responses` (steps, m, m), so the model need not be stationary.
    """
    steps, m, _ = responses.shape
    loadings = np.zeros((steps, m, rows, m))
    for back in range(rows):
        loadings[: steps - back, :, back] = responses[: steps - back][::-1].transpose(0, 2, 1)
    basis = np.linalg.qr(loadings.reshape(steps * m, rows * m))[0][-last * m :]
    variances, vectors = np.linalg.eigh(np.eye(last * m) - basis @ basis.T)
    return vectors * np.sqrt(variances.clip(0)) @ vectors.T


Resampling = Literal["residual", "wild", "block"]


class Resampler(SampleSimulator):
    """A simulator whose errors are resampled residuals, scaled to their new dates' volatility.

    For a scheme with an instrument, each draw keeps its residuals and the dates they came from.
    """

    def __init__(self, scheme: Scheme, options: BandOptions) -> None:
        estimation = scheme.applied.estimation
        y, x = estimation.y, estimation.dataset.x
        self.refit = estimation.estimator.refitter(estimation.estimate, y, x)
        super().__init__(estimation)
        self.shock_size, applied = scheme.shock_size, self.applied
        self.params = applied.params  # of `truth`, but for the correction of its sigma:
        self.factors = self.truth.scale / applied.reduced.scale  # for degrees of freedom
        # Residuals of other data than the estimate's sample cannot be resampled together with it.
        self.keeps_samples = scheme.sample is not None and not scheme.sample.is_on_other_data
        self.method = check.choice("resample", options.resample, get_args(Resampling))
        # Refits cannot give the shocks' covariance in two cases. The samples have the data's path
        # of volatility whatever their shocks, so refits understate how a date's volatility reacts.
        # And wild weights fatten t tails. The covariance is then drawn from the estimator's
        # distribution, in which it is asymptotically independent of the coefficients.
        is_dated = self.shock_size.row is not None and applied.distribution.is_changing
        is_wild_t = self.method == "wild" and not applied.distribution.is_gaussian
        self.draws_covariance = is_dated or is_wild_t
        if self.draws_covariance:
            estimation.drawn_errors(1, np.random.default_rng(0))  # raises if there is no covariance
        white = applied.white_residuals
        if max(applied.dataset.spans) > 1:
            if self.method != "residual" or self.keeps_samples:
                raise ArgumentError(
                    "An aggregate's shocks are unobserved, so the bootstrap draws normal ones, "
                    "which cannot keep their dates. Use resample='residual', and for an instrument "
                    "bands='posterior'."
                )
            # A pool of normal shocks replaces the residuals. Its size is a judgement.
            white = np.random.default_rng(0).standard_normal((20_000, white.shape[1]))
        (self.dates,) = np.nonzero(~np.isnan(white).any(axis=1))
        complete = white[self.dates]
        rows = len(complete)
        # Jentsch and Lunsford's block length, capped so that a short sample has four blocks.
        default = max(1, min(round(5.03 * rows**0.25), rows // 4))
        self.block = default if options.block is None else options.block
        if rows < max(8, 2 * check.count("block", self.block, 1)):
            remedy = "Add data." if rows < 8 else "Lower block, or add data."
            raise ArgumentError(
                f"{rows} complete observations are too few for blocks of {self.block}: the "
                f"bootstrap needs two blocks, and at least 8 rows. {remedy}"
            )
        # Rescale the residuals to the sigma that is corrected for degrees of freedom.
        cov = np.atleast_2d(np.cov(complete, rowvar=False, bias=True))
        cov = cov if applied.distribution.is_gaussian else np.eye(len(cov))
        self.residuals = complete @ (self.truth.chol @ np.linalg.pinv(lower_root(cov))).T
        per_draw = applied.spec.form.size + self.keeps_samples * (white.size + 3 * len(white))
        draws = options.draws
        check.affordable(f"{draws} draws", 3 * draws * per_draw, "Ask for fewer draws.")

    def with_coefficients(self, theta: Array) -> "Resampler":
        """Return a copy that simulates with the AR and MA coefficients in theta.

        The baseline path keeps its first p rows, and its deterministic terms are estimated again.
        """
        applied, spec, other = self.applied, self.applied.spec, copy.copy(self)
        other.truth = spec.form.reduced(theta)._replace(sigma=self.truth.sigma)
        old, new, p = self.truth.ar, other.truth.ar, spec.form.p
        x, coefs, k = applied.dataset.x, spec.coefs(applied.params), spec.regression.k
        # Cointegrating relations keep their means. Otherwise the first `moved` regressors adjust.
        moved = len(spec.regression.shift) if spec.form.rank is None else 0
        mean = x[:, moved:k] @ coefs[:, moved:k].T
        # The input of the AR recursion that reproduces the baseline path: a(L) (baseline - mean).
        inputs = filter_rows(old[:0], -old, self.baseline - mean)
        inputs[:p] = filter_rows(new[:0], -new, self.baseline - mean)[:p]
        w = ForecastUnits(applied).imputed()[0] - mean
        changes = (filter_rows(old[:0], old - new, w) - w)[p:]
        inputs[p:] += x[p:, :moved] @ least_squares(x[p:, :moved], changes)[0]
        other.baseline = mean + filter_rows(new, new[:0], inputs)
        return other

    def __call__(self, task: tuple[int, np.random.Generator]) -> tuple[Draws, list[str]]:
        """Refit `count` samples for the task (count, rng). Return the draws and any failures."""
        spec, (count, rng) = self.applied.spec, task
        noise, rows, multipliers = self._resampled(count, rng)
        if self.applied.distribution.is_changing:
            noise *= np.sqrt(self.applied.variance_ratios[:-1])
        samples = self.samples(noise, rng)
        params, kept, failures = self._refitted(samples)
        samples, model = samples[kept] if failures else samples, spec.form.reduced(params)
        if self.draws_covariance:
            errors = self.applied.estimation.drawn_errors(len(params), rng)
            sigma = self.shock_size(self.applied.params + errors)
        else:
            sigma = self.shock_size.of_samples(params, samples, model.sigma)
        model = model._replace(sigma=sigma)
        draws = Draws(model, params, np.ones(len(params)), model.sigma[..., :0])
        if self.keeps_samples:
            errors = residuals_of_samples(self.applied, params, samples)
            sample = DrawnSample(errors, rows[kept], multipliers[kept], np.ones(errors.shape[:-1]))
            draws = draws._replace(sample=sample)
        return draws, failures

    def _refitted(self, samples: Array) -> tuple[Array, list[int], list[str]]:
        """Return the params of the refits that succeed, their places, and why the others fail."""
        refits = self.refit(samples)
        failures = [parallel.failure_reason(fit) for fit in refits if isinstance(fit, VarmaError)]
        kept = [i for i, fit in enumerate(refits) if not isinstance(fit, VarmaError)]
        params = np.array([refits[i] for i in kept]).reshape(len(kept), self.applied.spec.size)
        return params, kept, failures

    def white_shocks(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Draw whitened residuals with replacement, (count, rows, m)."""
        picks = rng.integers(len(self.residuals), size=(count, rows))
        return self.residuals.take(picks, axis=0) @ np.linalg.pinv(self.truth.chol).T

    def _resampled(self, count: int, rng: np.random.Generator) -> tuple[Array, Indices, Array]:
        """Draw errors (count, T, m), with each one's source row and wild multiplier (count, T)."""
        u, skip = self.residuals, self.applied.skip
        shape = count, len(self.baseline) - skip
        picks = rng.integers(len(u), size=shape)
        noise = np.zeros((count, *self.baseline.shape))
        rows, multipliers = np.full(noise.shape[:2], -1), np.ones(noise.shape[:2])
        if self.method == "wild":
            picks[:, self.dates - skip] = np.arange(len(u))
            multipliers[:, skip:] = wild_multipliers(shape, rng)
            noise[:, skip:] = u.take(picks, axis=0) * multipliers[:, skip:, None]
        elif self.method == "residual":
            noise[:, skip:] = (u - u.mean(axis=0)).take(picks, axis=0)
        else:
            # Each position in a block is centred on the mean of the residuals that can fall there.
            starts = len(u) - self.block + 1
            block, position = np.divmod(np.arange(shape[1]), self.block)
            picks = rng.integers(starts, size=(count, block[-1] + 1))[:, block] + position
            centres = np.array([u[i : i + starts].mean(axis=0) for i in range(self.block)])
            noise[:, skip:] = u.take(picks, axis=0) - centres[position]
        rows[:, skip:] = self.dates[picks]
        return noise, rows, multipliers


class ShockResampler(Resampler):
    """A simulator from the structural model of a scheme that identifies by the data.

    The scheme draws the shocks, and identifies them anew in each refit.
    """

    def __init__(self, scheme: ByData, options: BandOptions) -> None:
        super().__init__(scheme, options)
        if self.method not in scheme.resampling:
            raise ArgumentError(
                f"resample={self.method!r} would not keep what identifies the shocks of "
                f"{scheme.subject}. Leave out resample."
            )
        found, rows = scheme.found, scheme.counted.sum()
        self.scheme, self.params = scheme, found.params[0]
        self.truth = scheme.as_draws(found).part(0).model
        errors = scheme.found_shocks @ found.impact[0].T
        self.baseline = scheme.residuals.series - self.truth.driven_by(errors)
        self.factors = np.full(len(errors.T), np.sqrt(rows / (rows - scheme.per_equation)))

    def __call__(self, task: tuple[int, np.random.Generator]) -> tuple[Draws, list[str]]:
        scheme, (count, rng) = self.scheme, task
        impact = self.factors[:, None] * scheme.found.impact[0]
        noise = scheme.resampled(count, self.method, rng) @ impact.T
        noise[:, : len(self.truth.ar)] = 0
        series = self.baseline + self.truth.driven_by(noise)
        params, kept, failures = self._refitted(self.observed(series.copy()))
        if not kept:
            return Draws.of(self.shock_size, params)._replace(
                impact=np.zeros((0, *impact.shape))
            ), failures
        return scheme.of_samples(params, series[kept]), failures


# A draw this many robust standard deviations from the median has run off along a ridge of the
# likelihood. If too few draws remain, no bias is estimated. Both values are judgements.
_OUTLIER_DISTANCE, _MIN_INLIER_SHARE = 5, 0.75
# The number of draws on which the correction is tried out: a judgement, of accuracy against time.
_TRIAL_DRAWS = 100
# Seven bisections find the largest admissible share of the correction to 1%, Kilian's step.
_BISECTIONS = 7


def estimate_bias(form: Parametrisation, estimate: Array, draws: Array) -> Array | None:
    """Return the mean of the draws of theta less the estimate, with zeros for sigma's parameters.

    Return None if the draws run along a ridge of the likelihood. Large coefficients then cancel
    in the responses, so their mean is uninformative, and a shift would spoil the cancellation.
    """
    if not _is_pure_ar_or_ma(form):
        centre, spread = _median_and_spread(draws)
        is_inlier = (abs(draws - centre) <= _OUTLIER_DISTANCE * spread).all(axis=1)
        if is_inlier.mean() < _MIN_INLIER_SHARE:
            return None
        draws = draws[is_inlier]
    bias = (draws.mean(axis=0) - estimate) * ~form.params_in("chol")
    return bias if _is_correctable(form, estimate, draws, bias) else None


def _is_correctable(form: Parametrisation, truth: Array, draws: Array, bias: Array) -> bool:
    """Return whether subtracting the bias moves the draws' responses as it moves those of `truth`.

    Nine draws in ten (a judgement) must agree to within the draws' standard deviation. With both AR
    and MA terms it compares 2 m max(p, q) steps, enough to fill the Hankel matrix, since the first
    p + q determine a model only away from a ridge.
    """
    if _is_pure_ar_or_ma(form):
        return True
    steps = 2 * form.m * max(form.p, form.q) if form.p and form.q else form.p + form.q

    def responses(theta: Array) -> Array:
        return form.reduced(theta).responses(steps)

    before, after = responses(draws[:_TRIAL_DRAWS]), responses(draws[:_TRIAL_DRAWS] - bias)
    expected = responses(truth - bias) - responses(truth)
    spread = _median_and_spread(before)[1]
    varies = spread > 1e-8 * abs(before).max(axis=0)
    deviations = abs(after - before - expected)[:, varies] / spread[varies]
    return bool(np.quantile(deviations.max(axis=1, initial=0), 0.9) < 1)


def subtract_bias(form: Parametrisation, thetas: Array, bias: Array) -> Array:
    """Subtract from each row as much of the bias as leaves its model stationary and invertible.

    A row that is not stationary and invertible to begin with stays as it is.
    """
    shares = np.zeros(len(thetas))
    (rows,) = np.nonzero(_is_admissible(form, thetas))
    shares[rows] = _is_admissible(form, thetas[rows] - bias)
    rows = rows[shares[rows] == 0]
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        trials = thetas[rows] - np.outer(shares[rows] + step, bias)
        shares[rows] += step * _is_admissible(form, trials)
    return thetas - np.outer(shares, bias)


def _is_pure_ar_or_ma(form: Parametrisation) -> bool:
    """Return whether the model has only AR or only MA terms, and no products of parameters."""
    return not (form.p and form.q) and not isinstance(form, Bilinear)


def _is_admissible(form: Parametrisation, thetas: Array) -> Mask:
    """Return which rows are invertible, and stationary apart from any imposed unit roots."""
    if not len(thetas):
        return np.zeros(0, dtype=bool)
    model = form.reduced(thetas)
    is_invertible = polynomials.radii(-model.ma) <= 1 + 1e-6  # allows for rounding on the circle
    return polynomials.are_stable(model.ar, form.unit_roots or 0) & is_invertible


def _median_and_spread(values: Array) -> tuple[Array, Array]:
    """Return the median over the first axis, and a robust standard deviation."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return centre, (high - low) / 1.349  # the interquartile range of a standard normal


# Draws are refitted in batches, which spread Python's overhead. All three limits are judgements.
# Two bound the memory for a batch's samples and Hessians; the third gives each worker some batches.
_MAX_SAMPLE_VALUES, _MAX_HESSIAN_VALUES, _MIN_BATCHES = 400_000, 20_000_000, 16


class BootstrapBands(BandSource):
    """Percentile bands from refits to samples that are simulated with resampled residuals."""

    phrase = "from {} bootstrap draws"

    def batches(self) -> Iterator[Draws]:
        """Yield the refitted, bias-corrected and identified draws, as one batch."""
        scheme, options = self.scheme, self.options
        resampler = (
            ShockResampler(scheme, options)
            if isinstance(scheme, ByData)
            else Resampler(scheme, options)
        )
        draws = self._refitted(resampler)
        radius, limit = self.applied.reduced.zero_radius, 1 + polynomials.ON_CIRCLE
        is_imposed = self.applied.estimation.estimate.imposed
        if is_imposed and radius > limit >= np.median(polynomials.radii(-draws.model.ma)):
            raise ModelError(
                f"The parameters of fit.at put an MA root at modulus {1 / radius:.3g}, inside "
                "the unit circle. A bootstrap's refits find the invertible model with the same "
                "autocovariances, which has different shocks, so the bands would not belong to "
                "these responses. Leave out bands, or give invertible parameters."
            )
        if self.options.bias_correct:
            draws = self._corrected(draws, resampler)
        yield scheme.identified(scheme.with_samples(draws, self.rng), self.rng, self.failures)

    def _refitted(self, resampler: Resampler) -> Draws:
        """Simulate and refit all the samples, and list the reasons for any failures."""
        applied, options = resampler.applied, self.options
        by_samples = _MAX_SAMPLE_VALUES / applied.y.size
        by_hessians = _MAX_HESSIAN_VALUES / max(applied.spec.size, 1) ** 2
        batch = math.ceil(min(by_samples, by_hessians, options.draws / _MIN_BATCHES))
        sizes = np.diff([*range(0, options.draws, batch), options.draws]).tolist()
        tasks = list(zip(sizes, parallel.generators(self.rng, len(sizes)), strict=True))
        jobs, show = options.n_jobs, options.progress
        done = parallel.run(resampler, tasks, "Bootstrap", jobs, show, sizes, parallel.NUMERICAL)
        self.failures[:] = [text for i, text in done.failures.items() for _ in range(sizes[i])]
        self.failures += [text for _, texts in done.results.values() for text in texts]
        batches = [draws for draws, _ in done.results.values()]
        self._require_two_draws(sum(draws.n for draws in batches))
        return Draws.joined(batches)

    def _corrected(self, draws: Draws, resampler: Resampler) -> Draws:
        """Correct the coefficients for bias, and each sigma for its degrees of freedom."""
        # Coefficients whose MA roots may be reflected have no one bias.
        second = None if self.scheme.may_reflect else self._second_stage(draws, resampler)
        self.bias_corrected = second is not None
        if second is not None:
            model = resampler.applied.spec.form.reduced(second.params)
            draws = second._replace(model=model._replace(sigma=second.model.sigma))
        elif not self.scheme.may_reflect:
            warn(
                "The likelihood is nearly flat along a ridge, so the coefficients' bias was not "
                "corrected, and the bands may cover too little. A smaller model or a longer "
                "sample determines the AR and MA parts better.",
                ResamplingWarning,
            )
        factors = resampler.factors[:, None]
        model = draws.model._replace(sigma=draws.model.sigma * factors.T * factors)
        return draws._replace(model=model, impact=draws.impact * factors)

    def _second_stage(self, draws: Draws, resampler: Resampler) -> Draws | None:
        """Return bias-corrected draws from the bias-corrected estimate, or None on a ridge."""
        form, failures = resampler.applied.spec.form, self.failures.copy()
        estimate, thetas = resampler.params[: form.size], np.s_[:, : form.size]
        bias = estimate_bias(form, estimate, draws.params[thetas])
        if bias is None:
            return None
        truth = subtract_bias(form, estimate[None], bias)[0]
        if (truth != estimate).any():
            draws = self._refitted(resampler.with_coefficients(truth))
            if not _is_correctable(form, truth, draws.params[thetas], bias):
                self.failures[:] = failures
                return None
        correct = partial(subtract_bias, form, bias=bias)
        parts = np.array_split(draws.params[thetas], _MIN_BATCHES)
        corrected = parallel.on_threads(correct, parts, self.options.n_jobs)
        draws.params[thetas] = np.concatenate(corrected)
        return draws

    def _require_two_draws(self, count: int) -> None:
        if count < 2:
            cause = parallel.commonest(self.failures)
            raise ModelError(f"The bootstrap draws failed. The commonest reason: {cause}")

    def report(self, count: int) -> None:
        """Warn of failed draws, or raise an error if fewer than two succeeded."""
        self._require_two_draws(count)
        parallel.report("bootstrap draws", count, self.failures)
