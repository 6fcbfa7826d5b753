"""The predictive distribution of each series at each date, in closed form or by its quantiles.

`Marginals` is a mean and a standard deviation with a symmetric shape, its `Tails`. `Tabulated` is
for skewed distributions, such as those of growth rates. Arrays are (rows, m): dates by series.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from varma._checks import affordable, frozen
from varma._types import Array, Mask
from varma.forecasting.joint_distribution import JointForecast, PathErrors
from varma.model.distributions import ErrorDistribution

# A table has the quantiles at the probabilities Phi(z) for these normal scores z. It ends at 0.06%
# and 99.94%, beyond which so few draws fall that extrapolation is the more accurate.
_SCORES_PER_UNIT = 20
SCORES = np.arange(-65, 66) / _SCORES_PER_UNIT
# The number of simulated paths behind a table. With symmetric errors, each used with both signs,
# the limits of a 95% interval are right to about 1%.
PATHS = 2**14


class QuantileTable(NamedTuple):
    """Distributions given by their quantiles (scores, rows, m) at the probabilities Phi(SCORES).

    Within the table, the quantile is linear in the normal score z. At d units of z beyond an end it
    is end + scale (exp(rate d) - 1) / rate, which also passes through the quantiles one and two
    units inside. That tail is exact for normal and log-normal distributions, and follows a t tail
    closely. `cdf` is the inverse of `quantiles`.
    """

    values: Array

    def _tails(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield the sign, end, scale and rate of the lower tail, and then of the upper one."""
        for sign in (-1, 1):
            end, middle, inner = self.values[:: -sign * _SCORES_PER_UNIT][:3]
            rate = np.nan_to_num(np.log((end - middle) / (middle - inner)), posinf=0, neginf=0)
            yield sign, end, abs(end - middle) / -scipy.special.boxcox(1 / np.e, rate), rate

    def quantiles(self, probabilities: Array) -> Array:
        """Return the quantiles at n probabilities, as (n, rows, m)."""
        z = scipy.special.ndtri(probabilities)
        position = np.interp(z, SCORES, np.arange(len(SCORES)))
        with np.errstate(all="ignore"):  # a known value has no tails
            quantiles = _interpolate(self.values, position)
            for sign, end, scale, rate in self._tails():
                beyond = sign * z[:, None, None] - SCORES[-1]
                tail = end + sign * scale * scipy.special.boxcox(np.exp(beyond), rate)
                quantiles = np.where(beyond > 0, tail, quantiles)
        return quantiles

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x) as (rows, m), for x that broadcasts to that shape."""
        below = np.clip((self.values <= x).sum(axis=0) - 1, 0, len(SCORES) - 2)
        low, high = np.take_along_axis(self.values, np.array([below, below + 1]), axis=0)
        with np.errstate(all="ignore"):
            z = SCORES[below] + (x - low) / (high - low) / _SCORES_PER_UNIT
            for sign, end, scale, rate in self._tails():
                # NaN means that x lies outside the support, which ends if the rate is negative.
                beyond = np.log(scipy.special.inv_boxcox(abs(x - end) / scale, rate))
                tail = sign * (SCORES[-1] + np.nan_to_num(beyond, nan=np.inf))
                z = np.where(x >= end if sign > 0 else x < end, tail, z)
        return scipy.special.ndtr(z)


def empirical_quantiles(draws: Array, symmetric: bool = False) -> Array:
    """Return the quantiles (scores, ...) of draws (..., paths), and overwrite the draws.

    With `symmetric`, each draw counts with both signs. The i-th smallest of n is the quantile at
    (i - 1/3) / (n + 1/3), which is about median-unbiased.
    """
    probabilities, count = scipy.special.ndtr(SCORES), draws.shape[-1]
    if symmetric:
        probabilities = 1 - 2 * scipy.special.ndtr(-abs(SCORES))
        np.abs(draws, out=draws)
    draws.sort()
    position = np.clip(probabilities * (count + 1 / 3) - 2 / 3, 0, count - 1)
    quantiles = _interpolate(np.moveaxis(draws, -1, 0), position)
    return (quantiles.T * np.sign(SCORES)).T if symmetric else quantiles


def pairs(rows: int) -> int:
    """Return the number of pairs in `matched_normal`: a judgement of accuracy against time."""
    return max(2048, 4 * rows)


@lru_cache(maxsize=4)
def matched_normal(rows: int) -> Array:
    """Return fixed antithetic normal draws (rows, paths) whose sample covariance is exactly I."""
    half: Array = np.random.default_rng(0).standard_normal((rows, pairs(rows)))
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return frozen(np.hstack([half, -half]))


def controlled_quantiles(draws: Array, normal: Array) -> Array:
    """Return the quantiles (scores, rows) of draws (rows, paths), by a control variate.

    The draws are a function of `normal`, from `matched_normal`, and the control is their linear fit
    on it. The i-th smallest draw gets the normal score of the i-th smallest control (Hesterberg and
    Nelson, 1998). That is exact for a monotone function of one normal variable, as with logs.
    """
    coefficients = np.nan_to_num(draws) @ normal.T / normal.shape[1]
    sds = np.linalg.norm(coefficients, axis=1)
    controls = np.sort(coefficients @ normal) / np.where(sds > 0, sds, 1)[:, None]
    # Beyond the most extreme draws, the quantiles continue with the control's slope.
    beyond = SCORES - np.clip(SCORES, controls[:, :1], controls[:, -1:])
    within = [np.interp(SCORES, z, row) for z, row in zip(controls, np.sort(draws), strict=True)]
    return (within + sds[:, None] * beyond).T


def _interpolate(values: Array, positions: Array) -> Array:
    """Interpolate linearly along the first axis, at fractional indices."""
    low, high = values[np.floor(positions).astype(int)], values[np.ceil(positions).astype(int)]
    return low + (positions % 1 * (high - low).T).T


class Tails:
    """The shape of forecast errors: t with `dof` degrees of freedom, or normal if `dof` is inf.

    `dof` broadcasts to (rows, m). A standardised error has the variance 1.
    """

    def __init__(self, dof: Array) -> None:
        self.dof = dof

    def quantiles(self, probabilities: Array, shape: tuple[int, ...]) -> Array:
        """Return the standardised errors' quantiles at n probabilities, as (n, *shape)."""
        dof, which = np.unique(self.dof, return_inverse=True)  # t quantiles are expensive
        is_t, quantiles = (
            np.isfinite(dof),
            np.outer(scipy.special.ndtri(probabilities), np.ones(len(dof))),
        )
        quantiles[:, is_t] = scipy.special.stdtrit(dof[is_t], probabilities[:, None]) * np.sqrt(
            1 - 2 / dof[is_t]
        )
        return quantiles[:, np.broadcast_to(which.reshape(self.dof.shape), shape)]

    def cdf(self, standardised: Array) -> Array:
        """Return the distribution function at standardised errors (rows, m)."""
        is_t = np.isfinite(self.dof)
        nu = np.where(is_t, self.dof, 3)
        return np.where(
            is_t,
            scipy.special.stdtr(nu, standardised / np.sqrt(1 - 2 / nu)),
            scipy.special.ndtr(standardised),
        )

    def log_density(self, errors: Array, stderr: Array) -> Array:
        """Return the log density at errors (rows, m) whose standard deviations are `stderr`."""
        return _t_log_density(errors, self.dof, stderr * np.sqrt(1 - 2 / self.dof))

    def draw(self, count: int, stderr: Array, rng: np.random.Generator) -> Array:
        """Draw errors (count, rows, m) with the right marginals, but not the right correlations."""
        if np.isinf(self.dof).all():
            return stderr * rng.standard_normal((count, *stderr.shape))
        return stderr * np.sqrt(1 - 2 / self.dof) * rng.standard_t(self.dof, (count, *stderr.shape))


class _SimulatedTails(Tails):
    """The shape of errors whose last rows follow a `JointForecast`, and earlier rows t(`dof`).

    Last rows that are not exactly t are tabulated from simulated paths on first use. The seed is
    fixed, since this is a numerical integration.
    """

    def __init__(self, dof: Array, joint: Callable[[], JointForecast]) -> None:
        super().__init__(dof)
        self._joint = joint

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dof, self._joint)

    @cached_property
    def _marginals(self) -> tuple[Array, Array]:
        """The last rows' degrees of freedom, NaN unless exactly t, and standardised quantiles."""
        joint = self._joint()
        assert isinstance(joint.errors, PathErrors)
        dof = joint.errors.exact_dof()
        if not np.isnan(dof).any():
            return dof, np.zeros((len(SCORES), *dof.shape))
        affordable("These intervals", PATHS * dof.size, "Ask for fewer steps.")
        draws, done, sd = np.empty((*dof.shape, PATHS), dtype=np.float32), 0, _sd_or_inf(joint)
        standardised = joint.errors.then(lambda errors: errors / sd)
        for errors in standardised.batches(PATHS, np.random.default_rng(0), np.float32):
            draws[..., done : done + len(errors)] = np.moveaxis(errors, 0, -1)
            done += len(errors)
        return dof, empirical_quantiles(draws, symmetric=True)

    def _last_rows(self, rows: int) -> tuple[Array, QuantileTable]:
        """Return `_marginals`, cut to at most its last `rows` rows, with a `QuantileTable`."""
        dof, quantiles = self._marginals
        return dof[-rows:], QuantileTable(quantiles[:, -rows:])

    def quantiles(self, probabilities: Array, shape: tuple[int, ...]) -> Array:
        (dof, table), quantiles = self._last_rows(shape[0]), super().quantiles(probabilities, shape)
        exact = Tails(dof).quantiles(probabilities, dof.shape)
        quantiles[:, -len(dof) :] = np.where(np.isnan(dof), table.quantiles(probabilities), exact)
        return quantiles

    def cdf(self, standardised: Array) -> Array:
        (dof, table), cdf = self._last_rows(len(standardised)), super().cdf(standardised)
        last = standardised[-len(dof) :]
        cdf[-len(dof) :] = np.where(np.isnan(dof), table.cdf(last), Tails(dof).cdf(last))
        return cdf

    def draw(self, count: int, stderr: Array, rng: np.random.Generator) -> Array:
        errors, joint = super().draw(count, stderr, rng), self._joint()
        last = ((joint.draw(count, rng) - joint.mean) / _sd_or_inf(joint))[:, -len(stderr) :]
        errors[:, -last.shape[1] :] = last * stderr[-last.shape[1] :]
        return errors

    def log_density(self, errors: Array, stderr: Array) -> Array:
        """Return the log density of the t distribution with the same 50% and 95% intervals."""
        inner, outer = self.quantiles(np.array([0.75, 0.975]), stderr.shape) * stderr
        inverse_dof = np.linspace(1e-4, 1, 201)  # from all but normal to Cauchy
        ratios = scipy.special.stdtrit(1 / inverse_dof, 0.975) / scipy.special.stdtrit(
            1 / inverse_dof, 0.75
        )
        dof = 1 / np.interp(outer / inner, ratios, inverse_dof)
        exact = self._last_rows(len(stderr))[0]
        dof[-len(exact) :] = np.where(np.isnan(exact), dof[-len(exact) :], exact)
        return _t_log_density(errors, dof, inner / scipy.special.stdtrit(dof, 0.75))


def tails(distribution: ErrorDistribution, joint: Callable[[], JointForecast] | None) -> Tails:
    """Return the shape of forecast errors whose shocks have this error distribution.

    `joint`, if given, computes the distribution of the last rows. Others are like one-step errors.
    """
    if joint is None or distribution.is_gaussian:
        return Tails(distribution.dof)
    return _SimulatedTails(distribution.dof, joint)


class Marginals(NamedTuple):
    """Symmetric marginal distributions (rows, m) of series, or of their logs where `logs` is set.

    `centre` and `spread` are the mean and standard deviation on that scale. The exponential of a t
    variable has no moments, so `mean` and `stderr` give those of the log-normal distribution.
    """

    centre: Array
    spread: Array
    logs: Mask  # (m,)
    tails: Tails

    @classmethod
    def of(
        cls, centre: Array, variance: Array, logs: Mask | None = None, shape: Tails | None = None
    ) -> "Marginals":
        """Build the distributions from means and variances; by default normal and not in logs."""
        logs = np.zeros(centre.shape[-1], dtype=bool) if logs is None else logs
        return cls(
            centre, np.sqrt(np.maximum(variance, 0)), logs, shape or Tails(ErrorDistribution().dof)
        )

    @classmethod
    def of_joint(cls, joint: JointForecast, logs: Mask) -> "Marginals":
        """Return the marginals of a joint forecast, with simulated tails unless it is normal."""
        shape = _SimulatedTails(np.array([np.inf]), partial(JointForecast, *joint))
        return cls.of(joint.mean, joint.variances, logs, shape if joint.errors else None)

    def natural(self, values: Array) -> Array:
        """Return values (..., m) in the data's units: exponentiate the series that are in logs."""
        with np.errstate(over="ignore"):  # a path from far out in a heavy tail
            return np.where(self.logs, np.exp(np.where(self.logs, values, 0)), values)

    @property
    def mean(self) -> Array:
        return self.natural(self.centre + np.where(self.logs, self.spread**2, 0) / 2)

    @property
    def stderr(self) -> Array:
        log_variance = np.where(self.logs, self.spread**2, 0)
        return np.where(self.logs, self.mean * np.sqrt(np.expm1(log_variance)), self.spread)

    @property
    def median(self) -> Array:
        return self.natural(self.centre)

    def quantiles(self, probabilities: Array) -> Array:
        """Return the quantiles at n probabilities, as (n, rows, m)."""
        standardised = self.tails.quantiles(probabilities, self.spread.shape)
        return self.natural(self.centre + self.spread * standardised)

    def quantile(self, probability: float) -> Array:
        return self.median if probability == 0.5 else self.quantiles(np.array([probability]))[0]

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """Return the limits of the equal-tailed intervals of coverage 1 - alpha."""
        width = -self.spread * self.tails.quantiles(np.array([alpha / 2]), self.spread.shape)[0]
        return self.natural(self.centre - width), self.natural(self.centre + width)

    def cdf(self, levels: Array) -> Array:
        """Return P(X <= level), for levels that broadcast to (rows, m)."""
        with np.errstate(all="ignore"):
            errors = np.where(self.logs, np.log(np.maximum(levels, 0)), levels) - self.centre
            step = np.heaviside(errors, 1)  # for a value that is known
            return np.where(self.spread > 0, self.tails.cdf(errors / self.spread), step)

    def log_density(self, values: Array) -> Array:
        """Return the log density at values in the data's units; -inf where one cannot occur."""
        with np.errstate(all="ignore"):
            modelled = np.where(self.logs, np.log(values), values)
            score = self.tails.log_density(modelled - self.centre, self.spread)
            return np.nan_to_num(score - self.logs * modelled, nan=-np.inf, neginf=-np.inf)


def _sd_or_inf(joint: JointForecast) -> Array:
    """Return the standard deviations (rows, m), but inf for known values, whose errors become 0."""
    return np.sqrt(np.where(joint.variances > 0, joint.variances, np.inf))


def _t_log_density(errors: Array, dof: Array, scale: Array) -> Array:
    """Return the log density of `scale` times a t variable, which is normal where `dof` is inf."""
    squares, nu = (errors / scale) ** 2, np.where(np.isfinite(dof), dof, 3)
    student = (
        scipy.special.gammaln((nu + 1) / 2) - scipy.special.gammaln(nu / 2) - np.log(nu * np.pi) / 2
    )
    student = student - (nu + 1) / 2 * np.log1p(squares / nu)
    return np.where(np.isfinite(dof), student, -(squares + np.log(2 * np.pi)) / 2) - np.log(scale)


class Tabulated(ABC):
    """Predictive distributions (rows, m), whose moments and quantile table a subclass computes."""

    @cached_property
    @abstractmethod
    def _moments(self) -> Array:
        """The means and standard deviations, (2, rows, m)."""

    @cached_property
    @abstractmethod
    def _table(self) -> QuantileTable: ...

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def stderr(self) -> Array:
        return self._moments[1]

    @property
    def median(self) -> Array:
        return self.quantile(0.5)

    def quantile(self, probability: float) -> Array:
        return self._table.quantiles(np.array([probability]))[0]

    def interval(self, alpha: float) -> tuple[Array, Array]:
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    def cdf(self, levels: Array) -> Array:
        """Return P(X <= level), for one level for each series."""
        return self._table.cdf(levels)
