"""A VARMA with a Minnesota prior, estimated equation by equation:

    y_it = x_t' b_i + sum_l ar_l[i] y_{t-l} + u_it + ma_i u_{i,t-1}

For a given ma_i, filtering both sides by 1 / (1 + ma_i L) leaves a conjugate regression, whose
marginal likelihood chooses ma_i and weighs the tightnesses. Under t shocks, rounds of such
regressions alternate with fits of the scales, which weigh the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from varma._errors import DataError
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Indices
from varma.estimation import notes
from varma.estimation.bayes import volatility
from varma.estimation.bayes.minnesota import Profile, deviations
from varma.estimation.estimate import Estimate
from varma.estimation.regression.least_squares import lagged
from varma.estimation.regression.long_var import filled
from varma.models.linalg import lower_root
from varma.models.parts.noise.student import CopulaT, complete_rows
from varma.models.parts.regression import in_mean
from varma.models.parts.specification import Specification
from varma.models.polynomials import filter_rows
from varma.models.reduced import Blocks

# Dense near -1, where a series has been differenced once too often.
_MA = (-0.98, -0.93, -0.85, -0.7, -0.45, -0.2, 0.0, 0.2, 0.45, 0.7)
# Standard deviations for a regressor, for a drift that is taken as zero, and for the first shock.
_FLAT, _NONE, _SHOCK = 100.0, 1e-4, 3.0
# The power of the marginal likelihoods that weighs the tightnesses. No one of them is the truth.
_TEMPER = 0.5


class Moments(NamedTuple):
    """Weighted products of regressors X and of the target, less what the prior mean explains."""

    xx: Array
    xy: Array
    yy: float
    rows: int

    def _factor(self, spread: Array) -> Array:
        precision = self.xx * spread * spread[:, None]
        precision.flat[:: len(spread) + 1] += 1
        factor, failed = dpotrf(precision.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the posterior's precision is singular")
        return factor

    def spent(self, spread: Array) -> float:
        """The effective number of coefficients: the trace of the hat matrix."""
        return len(spread) - float(np.trace(dpotri(self._factor(spread), lower=True)[0]))

    def posterior(self, spread: Array) -> tuple[float, Array]:
        """The log marginal likelihood, and the mean, under these prior standard deviations."""
        factor = self._factor(spread)
        mean = dpotrs(factor, self.xy * spread, lower=True)[0] * spread
        misfit = max(self.yy - mean @ self.xy, 1e-14 * self.yy)
        return float(-np.log(factor.diagonal()).sum() - self.rows / 2 * np.log(misfit)), mean


class Equation(NamedTuple):
    """One series' estimates, in standard units."""

    coefficients: Array  # of the regressors, the lags and the first shock
    ma: float
    own: float  # this tightness and the next are geometric means over their posterior
    cross: float
    residuals: Array  # NaN where the series is missing
    scales: Array  # v, a, b and nu
    # The tightnesses' root mean squares, which give the posterior its width.
    widths: tuple[float, float] = (np.nan, np.nan)
    moments: Moments | None = None


class Equations:
    """The data in standard units, and their filtered versions, which all equations share."""

    def __init__(self, spec: Specification, y: Array, x: Array, options: dict[str, Any]) -> None:
        self.spec, self.options, self.k = spec, options, x.shape[1]
        p, constant, w = spec.form.p, spec.regression.constant, spec.observation.approximate(y)
        self.scale, self.first_lag = Profile.of(w, options["first_lag"])
        self.seen = (~np.isnan(w) & ~np.isnan(y))[p:]
        # A mean of changes within two standard errors of zero is noise that would forecast a trend.
        mean, differences = np.nanmean(w, axis=0), np.array(options["differences"])
        is_small = abs(mean) < 2 * np.nanstd(w, axis=0) / np.sqrt(len(w))
        self.no_drift = ((differences > 0) & is_small) | (differences == 2)
        self.centre = np.where(self.no_drift, 0, mean) * constant
        w = (filled(w - mean) + mean - self.centre) / self.scale
        self.x_centre = x[p:].mean(axis=0) * constant * (np.arange(self.k) > 0)
        self.x_scale = np.sqrt(((x[p:] - self.x_centre) ** 2).mean(axis=0)) + 1e-300
        first_shock = np.eye(len(w), 1, -p)
        self.table = np.hstack([(x - self.x_centre) / self.x_scale, lagged(w, p), first_shock, w])[
            p:
        ]
        self.discounts = 0.5 ** (np.arange(len(w) - p)[::-1] / options["half_life"])
        self.filtered = cache(self._filtered)

    def _filtered(self, ma: float) -> tuple[Array, Array]:
        """The regressors and the series, each by rows, through 1 / (1 + ma L)."""
        lag = np.full((1, 1, 1), -ma)
        table = filter_rows(lag, lag[:0], self.table.T[..., None])[..., 0]
        return table[: -self.spec.form.m], table[-self.spec.form.m :]

    def prior(self, i: int, own: float, cross: float) -> Array:
        """The standard deviations of equation i."""
        form = self.spec.form
        lags = deviations(np.arange(form.m) == i, form.p, own, cross, self.options["decay"])
        spread = np.concatenate(
            [np.full(self.k, _FLAT), lags.ravel(), [_SHOCK if form.q else _NONE]]
        )
        if self.no_drift[i] and self.spec.regression.constant:
            spread[0] = _NONE
        return spread

    def weights(self, i: int, residuals: Array, scales: Array) -> Array:
        """Of each row, so that the weighted squares average 1."""
        weights = self.discounts * self.seen[:, i] * volatility.precisions(residuals, scales)
        return weights * self.seen[:, i].sum() / (weights @ np.nan_to_num(residuals) ** 2)

    def estimate(self, i: int) -> Equation:
        """First on the series' own past, which is cheap and finds its outliers; then on all."""
        form, options = self.spec.form, self.options
        grid = [(own, cross) for own in options["own"] for cross in options["cross"]]
        own_past = np.r_[
            : self.k, self.k + i + form.m * np.arange(form.p), self.k + form.m * form.p
        ]
        target = self.table[:, i - form.m] - self.first_lag[i] * self.table[:, self.k + i]
        residuals = np.where(self.seen[:, i], target - np.median(target), np.nan)
        kind, (own, cross) = self.spec.noise.kind, np.exp(np.log(grid).mean(axis=0))
        found = Equation(residuals, 0.0, own, cross, residuals, volatility.fitted(residuals, kind))
        found = self._round(i, found, _MA if form.q else (0.0,), grid[:0], own_past)
        for reach in (1,) if self.spec.noise.is_gaussian else (1, 0):
            at = _MA.index(found.ma)
            near = _MA[max(at - reach, 0) : at + reach + 1] if form.q else (0.0,)
            found = self._round(i, found, near, grid, slice(None))
        return found

    def _round(
        self,
        i: int,
        last: Equation,
        candidates: Sequence[float],
        grid: list[tuple[float, float]],
        used: Indices | slice,
    ) -> Equation:
        root, rows = (
            np.sqrt(self.weights(i, last.residuals, last.scales)),
            int(self.seen[:, i].sum()),
        )

        def regression(ma: float) -> tuple[Array, Array]:
            regressors, series = self.filtered(ma)
            return regressors[used], series[i] - self.first_lag[i] * regressors[self.k + i]

        def moments(ma: float) -> Moments:
            x, y = (part * root for part in regression(ma))
            return Moments(x @ x.T, x @ y, float(y @ y), rows)

        ma, best = candidates[0], moments(candidates[0])
        if len(candidates) > 1:
            spread = self.prior(i, last.own, last.cross)[used]
            tried = [(ma, best), *((other, moments(other)) for other in candidates[1:])]
            ma, best = max(tried, key=lambda pair: pair[1].posterior(spread)[0])
        grid = grid or [(last.own, last.cross)]
        scores, means = zip(
            *(best.posterior(self.prior(i, *pair)[used]) for pair in grid), strict=True
        )
        shares = np.exp(_TEMPER * (np.array(scores) - max(scores)))
        shares /= shares.sum()
        coefficients, (x, y) = shares @ np.array(means), regression(ma)
        residuals = np.where(self.seen[:, i], y - coefficients @ x, np.nan)
        if not np.nanstd(residuals) > 1e-7:
            raise DataError(
                "A series is an exact function of the past. Drop it, or pass it as exog."
            )
        own, cross = np.exp(shares @ np.log(grid))
        return Equation(
            coefficients,
            ma,
            own,
            cross,
            residuals,
            volatility.fitted(residuals, self.spec.noise.kind),
            tuple(np.sqrt(shares @ np.square(grid))),
            best,
        )

    def shrinkage(self, i: int, found: Equation) -> float:
        """The variance of an equation's residuals over that of its shocks."""
        assert found.moments is not None
        spent = found.moments.spent(self.prior(i, found.own, found.cross))
        return max(1 - spent / found.moments.rows, 0.1)

    def natural(self, coefficients: Array) -> tuple[Array, Array]:
        """The lags (..., p, m, m) and the equation's terms (..., m, k) from (..., m, columns)."""
        m, p, lead = self.spec.form.m, self.spec.form.p, coefficients.shape[:-2]
        ar = coefficients[..., self.k : self.k + p * m].reshape(*lead, m, p, m).swapaxes(-2, -3)
        ar = ar * self.scale[:, None] / self.scale
        terms = coefficients[..., : self.k] * self.scale[:, None] / self.x_scale
        if self.spec.regression.constant:
            terms[..., 0] -= terms @ self.x_centre + ar.sum(axis=-3) @ self.centre
        return ar, terms


@estimating()
def estimate_equations(
    spec: Specification, y: Array, x: Array, options: dict[str, Any]
) -> Estimate:
    """The posterior means, for a form with a diagonal MA part of order 0 or 1."""
    form, regression, system = spec.form, spec.regression, Equations(spec, y, x, options)
    found, shrinkage = [], np.empty(form.m)
    with progress("varma.fit", form.m, " equations") as bar:
        for i in range(form.m):
            equation = system.estimate(i)
            shrinkage[i] = system.shrinkage(i, equation)
            found.append(equation[:-1])
            bar.advance(1)
    coefficients, ma, _, _, residuals, scales, widths = map(np.array, zip(*found, strict=True))
    coefficients[:, system.k :][np.diag_indices(form.m)] += system.first_lag
    ar, coefs = system.natural(coefficients)
    coefs[:, : regression.constant] += system.centre[:, None]

    units = system.scale / np.sqrt(shrinkage)
    sigma = volatility.covariance(residuals.T, scales.T) * units * units[:, None]
    blocks = Blocks(np.eye(form.m), ar, np.diag(ma)[None][: form.q], lower_root(sigma))
    k = len(regression.shift)
    coefs[:, :k] = in_mean(blocks, regression.shift, coefs[:, :k])
    noise = (
        spec.noise
        if spec.noise.is_gaussian
        else CopulaT(spec.noise.kind, values=scales.T[[3, 1, 2]])
    )
    counted = np.append(np.zeros(form.p, dtype=bool), system.seen.any(axis=1))
    return Estimate(
        replace(spec, regression=replace(regression, reported=k), noise=noise),
        form.coordinates(blocks.stack()),
        coefs,
        "minnesota",
        np.nan,
        counted if spec.noise.is_gaussian else complete_rows(y, form.p),
        notes=tuple(notes.explosive(blocks.reduced(), len(y))),
        options=options | {"chosen_own": widths[:, 0].copy(), "chosen_cross": widths[:, 1].copy()},
    )
