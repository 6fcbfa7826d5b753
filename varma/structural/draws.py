"""Bootstrap, asymptotic or posterior draws of a model, with their sigma, residuals and weights."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from varma._errors import ModelError
from varma._linalg import nonzero_sds
from varma._polynomials import filter_rows
from varma._types import Array, Indices, Mask
from varma.estimation.applied import AppliedVarma
from varma.estimation.autoregression import for_least_squares
from varma.model.distributions import ErrorDistribution
from varma.model.reduced_form import Reduced
from varma.model.specification import Specification
from varma.statespace import smoothing
from varma.statespace.system import System


class DrawnSample(NamedTuple):
    """The residuals of each draw's own sample of T rows, and the dates that they came from."""

    residuals: Array  # (draws, T, m); NaN where there is none
    rows: Indices  # (draws, T): the row of the data from which each shock was taken, or -1
    multipliers: Array  # (draws, T): the factor by which a wild bootstrap multiplied that shock
    weights: Array  # (draws, T): how much each row counts in a sample moment

    @classmethod
    def of_data(cls, residuals: Array, weights: Array | None = None) -> "DrawnSample":
        """Describe residuals of the data themselves, which stand at their own dates."""
        ones = np.ones(residuals.shape[:-1])
        rows = np.broadcast_to(np.arange(residuals.shape[-2]), ones.shape)
        return cls(residuals, rows, ones, ones if weights is None else weights)

    def matched(self, series: Array) -> Array:
        """Centre a series (T,), such as an instrument, and resample it with each draw's shocks."""
        is_dated = self.rows >= 0
        is_used = np.bincount(self.rows[is_dated], minlength=len(series)) > 0
        is_used &= ~np.isnan(series)
        centred = series - series[is_used].sum() / max(is_used.sum(), 1)
        return np.where(is_dated, centred[self.rows] * self.multipliers, np.nan)


def wild_multipliers(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw random signs times the square roots of exponential weights, of mean 1 per sample.

    Signs alone would leave the residuals' covariance, and their product with an instrument, the
    same in every draw. These weights give both their sampling variance.
    """
    weights = rng.exponential(size=shape)
    return rng.choice([-1.0, 1.0], shape) * np.sqrt(weights / weights.mean(axis=1, keepdims=True))


class Draws(NamedTuple):
    """A batch of draws. The estimate itself counts as a batch of one.

    The first axis of every array runs over the draws, unless `part` has picked a single one.
    """

    model: Reduced  # its sigma is that of a `ShockCovariance`
    params: Array  # (draws, parameters)
    weights: Array  # (draws,): relative probabilities
    impact: Array  # (draws, m, shocks) for shocks of unit variance; no columns until identified
    sample: DrawnSample | None = None  # only for an identification scheme that uses residuals

    @property
    def n(self) -> int:
        """The number of draws in the batch."""
        return len(self.params)

    @property
    def is_new_model(self) -> Mask:
        """Which draws have other parameters than the one before, and are not just its rotation."""
        return np.asarray(np.diff(self.params, axis=0, prepend=np.nan).any(axis=1))

    @classmethod
    def of(cls, size: "ShockCovariance", params: Array) -> "Draws":
        """Make equally likely draws from the rows of params, with the sigma that `size` gives."""
        model = size.applied.spec.form.reduced(params)._replace(sigma=size(params))
        return cls(model, params, np.ones(len(params)), model.sigma[..., :0])

    @classmethod
    def joined(cls, batches: Sequence["Draws"]) -> "Draws":
        """Concatenate batches."""
        return _map_arrays(lambda *arrays: np.concatenate(arrays), *batches)

    def part(self, which: int | slice | Indices | Mask | None) -> "Draws":
        """Select one draw or several. None turns a single draw into a batch of one."""
        return _map_arrays(lambda array: array[which], self)


def _map_arrays(function: Callable[..., Array], *values: Any) -> Any:
    """Apply a function to the matching arrays of nested named tuples, and keep the nesting."""
    if isinstance(first := values[0], tuple):
        return type(first)(*(_map_arrays(function, *field) for field in zip(*values, strict=True)))
    return None if first is None else function(*values)


class SortedDraws(NamedTuple):
    """Draws sorted along their last axis, with the cumulative probability of each."""

    values: Array
    cdf: Array  # one row for all, if the weights are equal

    @classmethod
    def of(cls, draws: Array, weights: Array) -> "SortedDraws":
        """Sort draws (..., n) that have the weights (n,).

        With equal weights, draw i has the cumulative probability i / (n + 1), its expected value.
        """
        if np.ptp(weights):
            order = draws.argsort()
            values, shares = np.take_along_axis(draws, order, -1), (weights / weights.mean())[order]
        else:
            values, shares = np.sort(draws), np.ones(len(weights))
        return cls(values, (shares.cumsum(axis=-1) + (1 - shares) / 2) / (len(weights) + 1))

    def quantile(self, share: Array | float) -> Array:
        """Return the quantiles at the probability `share`, which may differ for each row of draws.

        They are linear between the draws, and never beyond the smallest and the largest.
        """
        *shape, count = self.values.shape
        above = np.broadcast_to((self.cdf <= np.expand_dims(share, -1)).sum(axis=-1), shape)
        pair = np.stack([above - 1, above], axis=-1).clip(0, count - 1)
        (low, high), (left, right) = (
            np.moveaxis(np.take_along_axis(array, pair, axis=-1), -1, 0)
            for array in np.broadcast_arrays(*self)
        )
        return low + (high - low) * (share - left) / np.where(right > left, right - left, np.inf)


def median(draws: Array, weights: Array) -> Array:
    """Return the weighted median of draws (n, ...) over their first axis."""
    return SortedDraws.of(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), weights).quantile(0.5)


# The step of the forward differences: a judgement, between truncation and rounding error.
_SIZE_STEP = 1e-5


class ShockCovariance:
    """The error covariance that defines a shock of one standard deviation.

    It is sigma, or with changing volatility the covariance at `row` (None: the sample's average).
    """

    def __init__(self, applied: AppliedVarma, row: int | None = None) -> None:
        is_average = row is None and applied.distribution.is_changing
        self.applied, self.row = applied.on_sample() if is_average else applied, row

    @cached_property
    def ratios(self) -> Array:
        """The error variances divided by their long-run values, (m,), at the estimate."""
        applied = self.applied
        if not applied.distribution.is_changing:
            return np.ones(applied.y.shape[1])
        return _variance_ratios(self.row, applied.distribution, applied.long_run_errors)

    def residuals(self, applied: AppliedVarma) -> Array:
        """Return (T, m) residuals, rescaled to have this covariance; NaN in uncounted rows."""
        sigma = applied.distribution.covariance(applied.reduced.sigma, self.ratios)
        return applied.white_residuals @ np.linalg.cholesky(sigma).T

    def residuals_of_draws(self, applied: AppliedVarma, params: Array) -> Array:
        """Return `residuals` for each row of params: (draws, T, m)."""
        if not _has_conditional_residuals(applied.spec, applied.dataset.sample.values):
            return _draw_by_draw(applied, params, len(applied.y), self.residuals)
        errors = inverse_filter(applied.spec, params, applied.y, applied.dataset.x)
        errors[:, ~applied.counted] = np.nan
        return errors

    def of_samples(self, params: Array, samples: Array, sigma: Array) -> Array:
        """Return each refit's average covariance in its own sample; sigma has the long-run ones."""
        applied = self.applied
        if not applied.distribution.is_changing:
            return sigma
        spec, x = applied.spec, applied.dataset.x
        ratios = np.empty(sigma.shape[:-1])
        for i, (draw, y) in enumerate(zip(params, samples, strict=True)):
            z = smoothing.in_standard_deviations(spec.innovations(draw, y, x))
            ratios[i] = _variance_ratios(None, spec.noise.at(draw, spec.form.m), z)
        return applied.distribution.covariance(sigma, ratios)

    def _on_data(self, params: Array) -> Array:
        """Return the covariance for each row of params, by filtering the data's volatility anew."""
        applied = self.applied
        sizes = [ShockCovariance(applied.at(draw), self.row).ratios for draw in params]
        ratios = np.reshape(sizes, (len(params), applied.y.shape[1]))
        return applied.distribution.covariance(applied.spec.form.reduced(params).sigma, ratios)

    def __call__(self, params: Array) -> Array:
        """Return the error covariance for each row of params, (draws, m, m).

        With changing volatility, its Cholesky factor is linearised at the estimate. That factor is
        well determined, unlike the long-run sigma and the volatility's parameters, so this works
        even for draws outside their range. MCMC draws stay in range, and need no approximation.
        """
        applied = self.applied
        if not applied.distribution.is_changing:
            return applied.spec.form.reduced(params).sigma
        if applied.estimation.chains:
            return self._on_data(params)
        deviations = np.vstack([0 * applied.params, params - applied.params])
        points = applied.params + _SIZE_STEP * deviations
        sigma, m = applied.spec.form.reduced(points).sigma, applied.y.shape[1]
        inputs = np.array([applied.spec.noise.at(point, m).values for point in points])
        inputs = np.concatenate([np.log(np.einsum("nii->ni", sigma))[:, None] / 2, inputs], axis=1)
        ratios = self.ratios * np.exp(((inputs - inputs[0]) * self._jacobian).sum(axis=1))
        chols = np.linalg.cholesky(applied.distribution.covariance(sigma, ratios))
        chols = chols[0] + (chols[1:] - chols[0]) / _SIZE_STEP
        return chols @ chols.swapaxes(1, 2)

    @cached_property
    def _jacobian(self) -> Array:
        """The (4, m) derivatives of log `ratios` in the log long-run SD, nu, garch_a, garch_b."""
        distribution, z = self.applied.distribution, self.applied.long_run_errors
        shifted = [_variance_ratios(self.row, distribution, z * np.exp(-_SIZE_STEP))]
        for step in _SIZE_STEP * np.eye(len(distribution.values))[..., None]:
            perturbed = replace(distribution, values=distribution.values + step)
            shifted.append(_variance_ratios(self.row, perturbed, z))
        return np.log(np.array(shifted) / self.ratios) / _SIZE_STEP


def _variance_ratios(row: int | None, distribution: ErrorDistribution, z: Array) -> Array:
    """Return the variances over the long-run ones at this row, or for None their sample average.

    z holds the prediction errors divided by their long-run standard deviations.
    """
    ratios = distribution.ratios(z)
    return np.mean(ratios[:-1], axis=0, where=~np.isnan(z)) if row is None else ratios[row]


def smoothed_errors(applied: AppliedVarma) -> Array:
    """Return the (T, m) expectations of u_t given the whole sample; NaN in the presample rows.

    u_t is the one-step prediction error, less an outlier's one-off shift under t errors.
    """
    form, rows, given = applied.spec.form, len(applied.y), applied.presample_rows
    gap = int(np.append(np.isnan(applied.y).any(axis=1), True).argmax())  # the first, or T
    if gap == rows and not applied.spec.presample.is_exact:
        return applied.innovations.errors - applied.shifts
    process = applied.with_dated_volatility().process(applied.params, applied.dataset.x, "modelled")
    w, errors = process.deviations, np.full(applied.y.shape, np.nan)
    # Before the first gap, the errors follow exactly from a given presample or from a VAR's lags.
    # Then the smoother is needed only from that gap on, and for an exact VAR's first p errors.
    done, system = process.skip_known_rows(max(gap - 1, 0))
    if done <= form.p:
        errors[given:] = _errors_by_smoother(process.system, w, form.m)[given:]
        return errors
    modelled = (applied.dataset.sample.values - process.offset[:, -form.m :])[:gap]
    errors[given:gap] = applied.reduced.residuals(modelled, given)[given:]
    if given < form.p:
        errors[given : form.p] = _errors_by_smoother(process.system, w[: form.p], form.m)[given:]
    if gap < rows:
        errors[gap:] = _errors_by_smoother(system, w[done:], form.m)[gap - done :]
    return errors


def _errors_by_smoother(system: System, w: Array, m: int) -> Array:
    """Return the expectations (rows, m) of the errors of the system's last m series, given w."""
    states, design = smoothing.smoothed_means(system, w), system.design[-m:]
    # The data tell of u_1 only through the first state s: E(u_1) = cov(u_1, s) cov(s)^-1 E(s).
    # cov(s) may be singular. The cut-off of 1e-12 is a judgement of its rounding error.
    scale = nonzero_sds(system.initial_cov)
    correlations = system.initial_cov / scale / scale[:, None]
    solved = np.linalg.lstsq(correlations, states[0] / scale, 1e-12)[0] / scale
    later = (states[1:] - states[:-1] @ system.transition.T) @ design.T
    return np.vstack([design @ system.state_noise @ solved, later])


def whole_errors(applied: AppliedVarma) -> Array:
    """Return the `smoothed_errors` plus the shifts of outliers, which belong to shocks too."""
    return smoothed_errors(applied) + applied.shift_impacts


def errors_without_filter(
    applied: AppliedVarma, params: Array, rows: slice, series: Array
) -> Array | None:
    """Return the errors (draws, rows, m) of the modelled `series`; None if they need a filter."""
    spec, (start, stop, _) = applied.spec, rows.indices(len(applied.y))
    # In a VAR, the errors of these rows depend only on the rows and their lags.
    is_markov = not spec.form.q and start >= spec.form.p
    first = start - spec.form.p if is_markov else 0
    y, x = series[first:stop], applied.dataset.x[first:stop]
    if np.isnan(y).any() or np.isfinite(applied.distribution.bounds(spec.form.m)).any():
        return None
    if spec.presample.is_exact and not is_markov:
        return None
    return inverse_filter(spec, params, y, x)[:, start - first :]


def whole_errors_of_draws(applied: AppliedVarma, params: Array, rows: Indices) -> Array:
    """Return these rows of `whole_errors` for each row of params: (draws, rows, m)."""
    span, series = slice(rows.min(), rows.max() + 1), applied.dataset.sample.values
    errors = errors_without_filter(applied, params, span, series)
    if errors is not None:
        return errors[:, rows - rows.min()]
    return _draw_by_draw(applied, params, len(rows), lambda draw: whole_errors(draw)[rows])


def residuals_of_samples(applied: AppliedVarma, params: Array, samples: Array) -> Array:
    """Return the residuals (draws, T, m) of each simulated sample, at its own row of params."""
    # A refit by least squares may be explosive, and then has only conditional residuals.
    spec, x = for_least_squares(applied.spec, applied.y) or applied.spec, applied.dataset.x
    if _has_conditional_residuals(spec, applied.dataset.sample.values):
        return inverse_filter(spec, params, samples, x)
    errors = [spec.innovations(draw, y, x).errors for draw, y in zip(params, samples, strict=True)]
    return np.where(applied.counted[:, None], np.reshape(errors, samples.shape), np.nan)


def _draw_by_draw(
    applied: AppliedVarma, params: Array, rows: int, errors_of: Callable[[AppliedVarma], Array]
) -> Array:
    """Stack the (rows, m) errors at each row of params; NaN where the model cannot be filtered."""
    errors = np.full((len(params), rows, applied.y.shape[1]), np.nan)
    for i, draw in enumerate(params):
        with suppress(ModelError):
            errors[i] = errors_of(applied.at(draw))
    return errors


def _has_conditional_residuals(spec: Specification, y: Array) -> bool:
    """Tell whether `inverse_filter` gives the errors of the series y, with no Kalman filter."""
    return spec.noise.is_gaussian and not spec.presample.is_exact and not np.isnan(y).any()


def inverse_filter(
    spec: Specification, params: Array, y: Array, x: Array, inverts_ma: bool = True
) -> Array:
    """Return the conditional residuals (draws, T, m) for each row of params; NaN in the presample.

    y is one (T, m) sample for all draws, or (draws, T, m). x has the regressors. Without
    `inverts_ma` the result is the whole MA part, b(L) u.
    """
    blocks, coefs, k = spec.form.blocks(params), spec.coefs(params), spec.regression.k
    errors = y - x[:, :k] @ coefs[..., :k].swapaxes(1, 2)
    inputs = blocks.over_a0(coefs[:, None, :, k:])[:, 0].swapaxes(1, 2)
    (ar, ma, _), given = blocks.reduced(), spec.presample.given
    for i, w in enumerate(errors):
        w[:] = filter_rows(ar[i, :0], -ar[i], w)
        if spec.regression.inputs:
            w -= x[:, k:] @ inputs[i]
        if spec.form.q and inverts_ma:
            w[given:] = filter_rows(-ma[i], ma[i, :0], w[given:])
    errors[:, :given] = np.nan
    return errors
