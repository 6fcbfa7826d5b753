"""Student's t shocks, whose scales may follow the score recursion of the kernel `scales`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import chdtri, expit, fdtrc, gammaln, logit, ndtr, ndtri, stdtr, stdtrit

from varma._errors import DataError
from varma._kernels import scales, student
from varma._kernels.density import Density
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.models.parts.noise.normal import Noise
from varma.models.parts.presample import KernelData
from varma.models.statespace.filtering import Innovations

_PARAMETERS = {"t": ("nu",), "t-garch": ("nu", "garch_a", "garch_b")}
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Student(Noise):
    """What the two ways of joining t shocks share."""

    values: Array | None = None  # (3, m): each series' nu, a and b
    is_gaussian: ClassVar[bool] = False
    equation: ClassVar[str] = "cov(u[t]) = sigma in the long run"
    remedy: ClassVar[str] = "Set them to NaN or give them dummies, or forecast with a scenario."
    tested: ClassVar[str] = "Normal scores"

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of one series."""
        return _PARAMETERS[self.kind]

    @property
    def dof(self) -> Array:
        assert self.values is not None
        return self.values[0]

    @cached_property
    def _recursion(self) -> Array:
        """(v, a, b, nu) for shocks whose long-run variance is 1."""
        assert self.values is not None
        nu, a, b = self.values
        return np.array([(nu - 2) / nu, a, b, nu])

    @property
    def is_changing(self) -> bool:
        return "garch_b" in self.parameters

    def by_series(self, m: int) -> "CopulaT":
        return CopulaT(self.kind)

    def restored(self, fields: dict[str, Any], m: int) -> Noise:
        if (chosen := fields["chosen"]) is None:
            return super().restored(fields, m)
        if chosen.shape != (3, m) or not np.isfinite(chosen).all():
            raise ValueError("its noise is no array of the right kind and size")
        return CopulaT(self.kind, fields["dated"], chosen)

    def counted(self, y: Array, skip: int) -> Mask:
        return complete_rows(y, skip)

    def ratios(self, z: Array) -> Array:
        out = np.empty((len(z) + 1, z.shape[1]))
        status = scales.scales(np.ascontiguousarray(self.informative(z)), self._recursion, out)
        assert not status
        return out / self._recursion[0]

    def expected(self, now: Array, steps: int) -> Array:
        return 1 + (now - 1) * self._recursion[2] ** np.arange(steps)[:, None]

    def loglik_by_row(self, found: Innovations, sigma: Array) -> Array:
        """Only complete rows have a density."""
        stderr = np.sqrt(np.einsum("tii->ti", found.error_cov))
        stderr = stderr * np.sqrt(self.ratios(found.errors / stderr)[:-1])
        z, scale = found.errors / stderr, np.sqrt(np.diagonal(sigma))
        rows, by_row = ~np.isnan(z).any(axis=1), np.zeros(len(z))
        chol = np.linalg.cholesky(sigma / scale / scale[:, None])
        by_row[rows] = self._log_density(z[rows], np.linalg.inv(chol).T)
        by_row[rows] -= np.log(stderr[rows] * np.diagonal(chol)).sum(axis=1)
        return by_row

    def _log_density(self, z: Array, whitener: Array) -> Array:
        """Of rows of shocks with unit variances, but for the determinant of their correlations."""
        raise NotImplementedError

    def _scaled(self, z: Array, ratios: Array, table: Array) -> Array:
        status = scales.advance(z, table, self._recursion, ratios)
        assert not status
        return z

    def normal_scores(self, z: Array) -> Array:
        nu = self.dof
        return -np.sign(z) * ndtri(np.maximum(stdtr(nu, -abs(z) * np.sqrt(nu / (nu - 2))), _TINY))

    def weights(self, z: Array) -> Array:
        nu = self.dof
        return (nu + 1) / (nu + z**2 * nu / (nu - 2))

    def description(self) -> list[str]:
        low, high = self.dof.min(), self.dof.max()
        degrees = f"{low:.1f}" if high - low < 0.05 else f"{low:.1f} to {high:.1f}"
        changing = ", and GARCH-type volatility" if self.is_changing else ""
        return [f"The shocks are Student's t with {degrees} degrees of freedom{changing}."]


@dataclass(frozen=True, eq=False)
class MultivariateT(Student):
    """The series share their parameters, and at each date one chi-square scales all shocks."""

    @property
    def size(self) -> int:
        return len(self.parameters)

    def names(self, series: Sequence[Hashable]) -> list[str]:
        return list(self.parameters)

    def at(self, params: Array, m: int) -> Self:
        values = np.zeros((3, m))
        values[: self.size] = params[-self.size :, None]
        return replace(self, values=values)

    def require_estimable(self, dataset: Dataset) -> None:
        """Scales follow the shocks row by row, so most of those must be known."""
        if max(dataset.spans) > 1:
            raise unseen_shocks(self.kind)
        if (share := complete_rows(dataset.sample.values, 0).mean()) < 0.7:
            raise DataError(
                f"noise={self.kind!r} needs each date's shocks, but only {share:.0%} of the "
                "dates are complete. Leave out noise, and set outliers to NaN."
            )

    @property
    def start(self) -> Array:
        return np.array([6, 0.1, 0.95])[: self.size]

    def bounded(self, free: Array) -> Array:
        values = expit(free)
        values[..., :1] = student.FEWEST + (student.MOST - student.FEWEST) * values[..., :1]
        values[..., 2:] *= student.LONGEST
        values[..., 1:2] *= values[..., 2:]
        return values

    def unbounded(self, values: Array) -> Array:
        nu = (values[:1] - student.FEWEST) / (student.MOST - student.FEWEST)
        shares = np.concatenate([nu, values[1:2] / values[2:], values[2:] / student.LONGEST])
        return logit(np.clip(shares, 1e-9, 1 - 1e-9))

    def kernel(self, data: KernelData, given: int, counted: Mask) -> Density:
        return student.Student(*data, given, counted.astype(np.uint8), self.size > 1)

    def informative(self, z: Array) -> Array:
        return np.where(np.isnan(z).any(axis=1, keepdims=True), np.nan, z)

    def _log_density(self, z: Array, whitener: Array) -> Array:
        return student_density(((z @ whitener) ** 2).sum(axis=1), self.dof[0], z.shape[1])

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        nu = self.dof[0]
        z = normal * np.sqrt((nu - 2) / rng.chisquare(nu, (len(normal), 1)))
        return self._scaled(z, ratios, np.zeros((z.shape[1], 0)))

    def joint_scores(self, z: Array, white: Array) -> Array:
        """The vectors, stretched to the lengths of normal ones.

        Their elements share one random scale, so each one's own normal score would not do.
        """
        nu, m, squares = self.dof[0], white.shape[1], (white**2).sum(axis=1, keepdims=True)
        tail = np.maximum(fdtrc(m, nu, squares * nu / (nu - 2) / m), _TINY)
        return white * np.sqrt(chdtri(m, tail) / np.maximum(squares, _TINY))


@dataclass(frozen=True, eq=False)
class CopulaT(Student):
    """Each series has its own t law, and a normal copula joins them."""

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"chosen": self.values}

    def require_estimable(self, dataset: Dataset) -> None:
        if max(dataset.spans) > 1 and self.kind != "t":
            raise unseen_shocks(self.kind)

    def _log_density(self, z: Array, whitener: Array) -> Array:
        scores = self.normal_scores(z)
        copula = (scores**2 - (scores @ whitener) ** 2).sum(axis=1) / 2
        return student_density(z**2, self.dof, 1).sum(axis=1) + copula

    @cached_property
    def _quantiles(self) -> Array:
        """Those of each series' law, at normal scores from 0 on."""
        nu, scores = self.dof[:, None], np.arange(scales.NODES) * scales.NODE_SPACING
        return -stdtrit(nu, ndtr(-scores)) * np.sqrt((nu - 2) / nu)

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        return self._scaled(normal, ratios, self._quantiles)

    def joint_scores(self, z: Array, white: Array) -> Array:
        return self.normal_scores(z)


def unseen_shocks(kind: str) -> DataError:
    """The refusal of aggregates."""
    return DataError(
        f"noise={kind!r} needs each date's shocks, but an aggregate's are unseen. "
        "Use noise='t' with prior='minnesota' and no structure, or leave out noise."
    )


def student_density(distance: Array, nu: Array | float, m: int) -> Array:
    """The log-density of a t law with the covariance I in m dimensions, at this squared length."""
    constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log((nu - 2) * np.pi)
    return constant - (nu + m) / 2 * np.log1p(distance / (nu - 2))


def complete_rows(y: Array, skip: int) -> Mask:
    """The rows after the first `skip` that have no gap."""
    return (np.arange(len(y)) >= skip) & ~np.isnan(y).any(axis=1)
