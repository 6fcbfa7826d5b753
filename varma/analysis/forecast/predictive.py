"""The law of single values: what intervals and scores are made from."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, stdtr, stdtrit

from varma._checks import affordable
from varma._types import Array, Mask
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.paths import PathErrors
from varma.models.parts.noise import Noise

# The errors' law is symmetric, so these count twice. A 95% limit is then right to about 1%.
PATHS = 2**14


class Tails:
    """Errors that are t with these degrees of freedom, or normal where those are infinite."""

    def __init__(self, dof: Array) -> None:
        self.dof = dof

    def half_width(self, alpha: float, stderr: Array) -> Array:
        """Of the central intervals that leave out alpha."""
        return _t_quantile(1 - alpha / 2, self.dof) * np.sqrt(1 - 2 / self.dof) * stderr

    def cdf(self, scores: Array) -> Array:
        """At these errors over their standard deviations."""
        is_t = np.isfinite(self.dof)
        nu = np.where(is_t, self.dof, 3)
        return np.where(is_t, stdtr(nu, scores / np.sqrt(1 - 2 / nu)), ndtr(scores))

    def log_density(self, errors: Array, stderr: Array) -> Array:
        """At these errors."""
        return _t_log_density(errors, self.dof, stderr * np.sqrt(1 - 2 / self.dof))

    def draw(self, count: int, stderr: Array, rng: np.random.Generator) -> Array:
        """Errors (count, rows, m), each from its own law."""
        if np.isinf(self.dof).all():
            return stderr * rng.standard_normal((count, *stderr.shape))
        return stderr * np.sqrt(1 - 2 / self.dof) * rng.standard_t(self.dof, (count, *stderr.shape))


class SimulatedTails(Tails):
    """The last rows have the law of a `Joint`'s paths, which are drawn on first use.

    The seed is fixed: this is a numerical integration, and no random result.
    """

    def __init__(self, dof: Array, joint: Callable[[], Joint]) -> None:
        super().__init__(dof)
        self._joint = joint

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dof, self._joint)

    @cached_property
    def _laws(self) -> tuple[Array, Array | None]:
        """`PathErrors.single_dof`, and if need be the errors' sorted sizes (rows, m, paths)."""
        joint = self._joint()
        assert isinstance(joint.errors, PathErrors)
        dof = joint.errors.single_dof()
        if not np.isnan(dof).any():
            return dof, None
        affordable("These intervals", PATHS * dof.size, "Ask for fewer steps.")
        units = np.sqrt(np.einsum("tii->ti", joint.variances))
        units[units == 0] = np.inf
        sizes, done = np.empty((*dof.shape, PATHS), dtype=np.float32), 0
        standardised = joint.errors.then(lambda errors: errors / units)
        for errors in standardised.batches(PATHS, np.random.default_rng(0), np.float32):
            np.abs(np.moveaxis(errors, 0, -1), out=sizes[..., done : done + len(errors)])
            done += len(errors)
        sizes.sort()
        return dof, sizes

    def half_width(self, alpha: float, stderr: Array) -> Array:
        (dof, sizes), width = self._laws, super().half_width(alpha, stderr)
        rows = min(len(dof), len(stderr))
        last = Tails(dof).half_width(alpha, np.ones(1))
        if sizes is not None:
            below, share = divmod((1 - alpha) * (PATHS - 1), 1)
            pair = sizes[..., int(below) : int(below) + 2].astype(float)
            last = np.where(np.isnan(dof), (1 - share) * pair[..., 0] + share * pair[..., -1], last)
        width[len(width) - rows :] = last[len(last) - rows :] * stderr[len(width) - rows :]
        return width

    def cdf(self, scores: Array) -> Array:
        (dof, sizes), found = self._laws, super().cdf(scores)
        rows = min(len(dof), len(scores))
        last = Tails(dof[-rows:]).cdf(own := scores[-rows:])
        if sizes is not None:
            inside = (sizes[-rows:] <= abs(own)[..., None]).mean(axis=2)
            last = np.where(np.isnan(dof[-rows:]), (1 + np.sign(own) * inside) / 2, last)
        found[-rows:] = last
        return found

    def draw(self, count: int, stderr: Array, rng: np.random.Generator) -> Array:
        errors, joint = super().draw(count, stderr, rng), self._joint()
        rows, units = min(len(joint.mean), len(stderr)), np.einsum("tii->ti", joint.variances)
        last = (joint.draw(count, rng) - joint.mean) / np.sqrt(np.where(units > 0, units, np.inf))
        errors[:, len(stderr) - rows :] = (
            last[:, len(units) - rows :] * stderr[len(stderr) - rows :]
        )
        return errors

    def log_density(self, errors: Array, stderr: Array) -> Array:
        """That of the t law with the same 50% and 95% intervals."""
        inner, outer = (self.half_width(alpha, stderr) for alpha in (0.5, 0.05))
        thickness = np.linspace(1e-4, 1, 201)  # 1 / dof
        ratios = stdtrit(1 / thickness, 0.975) / stdtrit(1 / thickness, 0.75)
        dof = 1 / np.interp(outer / inner, ratios, thickness)
        single = self._laws[0][-len(dof) :]
        dof[-len(single) :] = np.where(np.isnan(single), dof[-len(single) :], single)
        return _t_log_density(errors, dof, inner / stdtrit(dof, 0.75))


def tails(law: Noise, joint: Callable[[], Joint] | None = None) -> Tails:
    """Those of one-step errors under this law; in the rows of `joint`, those of its paths."""
    return Tails(law.dof) if joint is None or law.is_gaussian else SimulatedTails(law.dof, joint)


class Predictive(NamedTuple):
    """Symmetric laws (rows, m); of the logs where `logs` says so.

    The exponential of a t law has no moments, so those of the normal law stand in for them.
    """

    centre: Array
    spread: Array
    logs: Mask
    tails: Tails

    @classmethod
    def of(
        cls, centre: Array, variance: Array, logs: Mask | None = None, shape: Tails | None = None
    ) -> "Predictive":
        """From the moments."""
        logs = np.zeros(centre.shape[-1], dtype=bool) if logs is None else logs
        return cls(centre, np.sqrt(np.maximum(variance, 0)), logs, shape or tails(Noise()))

    @classmethod
    def of_joint(cls, joint: Joint, logs: Mask) -> "Predictive":
        """Each value of a stretch on its own."""
        shape = (
            None
            if joint.errors is None
            else SimulatedTails(np.array([np.inf]), partial(Joint, *joint))
        )
        return cls.of(joint.mean, np.einsum("tii->ti", joint.variances), logs, shape)

    def natural(self, values: Array) -> Array:
        """Undo the logs."""
        with np.errstate(over="ignore"):  # a path from far out in a heavy tail
            return np.where(self.logs, np.exp(np.where(self.logs, values, 0)), values)

    @property
    def mean(self) -> Array:
        """The expected values."""
        return self.natural(self.centre + self._log_variance / 2)

    @property
    def stderr(self) -> Array:
        """The standard deviations."""
        return np.where(self.logs, self.mean * np.sqrt(np.expm1(self._log_variance)), self.spread)

    @property
    def median(self) -> Array:
        """The middle values."""
        return self.natural(self.centre)

    def quantile(self, share: float) -> Array:
        """The values that leave this share below."""
        return (
            self.median if share == 0.5 else self.interval(2 * min(share, 1 - share))[share > 0.5]
        )

    def cdf(self, levels: Array) -> Array:
        """The chance of no more than each series' level."""
        with np.errstate(all="ignore"):
            errors = np.where(self.logs, np.log(np.maximum(levels, 0)), levels) - self.centre
            found = np.where(self.spread > 0, self.tails.cdf(errors / self.spread), errors >= 0)
        return found + 0 * self.centre

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The limits that leave out alpha."""
        width = self.tails.half_width(alpha, self.spread)
        return self.natural(self.centre - width), self.natural(self.centre + width)

    def log_density(self, values: Array) -> Array:
        """Minus infinity where a value cannot occur."""
        with np.errstate(all="ignore"):
            modelled = np.where(self.logs, np.log(values), values)
            score = self.tails.log_density(modelled - self.centre, self.spread)
            return np.nan_to_num(score - self.logs * modelled, nan=-np.inf, neginf=-np.inf)

    @property
    def _log_variance(self) -> Array:
        return np.where(self.logs, self.spread**2, 0)


def _t_quantile(share: float, dof: Array) -> Array:
    is_t = np.isfinite(dof)
    return np.where(is_t, stdtrit(np.where(is_t, dof, 3), share), ndtri(share))


def _t_log_density(errors: Array, dof: Array, scale: Array) -> Array:
    squares, nu = (errors / scale) ** 2, np.where(np.isfinite(dof), dof, 3)
    student = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu * np.pi) / 2
    student = student - (nu + 1) / 2 * np.log1p(squares / nu)
    return np.where(np.isfinite(dof), student, -(squares + np.log(2 * np.pi)) / 2) - np.log(scale)
