"""Each row's scale and density: normal, Student's t, or t with scales that change.

sigma is always the shocks' covariance in the long run. The recursion is in the kernel `scales`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, ndtri, stdtr

from varma._kernels import scales, student
from varma._types import Array, Mask
from varma.models.statespace.filtering import Innovations

KINDS = {"normal": (), "t": ("nu",), "t-garch": ("nu", "garch_a", "garch_b")}


class Scales(NamedTuple):
    """Each series' degrees of freedom, reaction and persistence."""

    nu: Array
    a: Array
    b: Array

    def path(self, u: Array) -> Array:
        """The variances (rows + 1, m) over their long-run values, from errors in those units."""
        params, out = (
            np.array([(self.nu - 2) / self.nu, self.a, self.b, self.nu]),
            np.empty((len(u) + 1, u.shape[1])),
        )
        status = scales.scales(np.ascontiguousarray(u), params, out)
        assert not status
        return out / params[0]

    def expected(self, now: Array, steps: int) -> Array:
        """The expectations of that ratio for this row and the next, (steps, m)."""
        return 1 + (now - 1) * self.b ** np.arange(steps)[:, None]

    def weights(self, z: Array) -> Array:
        """What the estimators make of errors of z standard deviations; a normal law gives 1."""
        return (self.nu + 1) / (self.nu + z**2 * self.nu / (self.nu - 2))

    def normal_scores(self, z: Array) -> Array:
        """The normal quantiles that match them."""
        return -np.sign(z) * ndtri(
            np.maximum(stdtr(self.nu, -abs(z) * np.sqrt(self.nu / (self.nu - 2))), 1e-300)
        )


@dataclass(frozen=True, eq=False)
class Noise:
    """Its parameters are common to all series, unless an estimator has `chosen` (3, m) for each."""

    kind: str = "normal"
    chosen: Array | None = None

    @property
    def is_normal(self) -> bool:
        """Whether it has a constant variance and no parameters."""
        return self.kind == "normal"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of its parameters."""
        return KINDS[self.kind] if self.chosen is None else ()

    @property
    def start(self) -> Array:
        """Values that are usual for macroeconomic data."""
        return np.array([6, 0.1, 0.95])[: len(self.names)]

    def scales(self, params: Array, m: int) -> Scales:
        """From a vector that ends in its parameters."""
        if self.chosen is not None:
            return Scales(*self.chosen)
        values = np.zeros((3, m))
        values[: len(self.names)] = params[len(params) - len(self.names) :, None]
        return Scales(*values)

    def bounded(self, free: Array) -> Array:
        """Its parameters from the kernel's unconstrained ones, on the last axis."""
        values = expit(free)
        values[..., :1] = student.FEWEST + (student.MOST - student.FEWEST) * values[..., :1]
        values[..., 2:] *= student.LONGEST
        values[..., 1:2] *= values[..., 2:]
        return values

    def unbounded(self, values: Array) -> Array:
        """The inverse of `bounded`."""
        nu = (values[:1] - student.FEWEST) / (student.MOST - student.FEWEST)
        shares = np.concatenate([nu, values[1:2] / values[2:], values[2:] / student.LONGEST])
        return logit(np.clip(shares, 1e-9, 1 - 1e-9))

    def density(self, z: Array, correlation: Array, scales: Scales) -> Array:
        """Of complete rows of shocks with unit variances.

        Common degrees of freedom make a multivariate t, and those of each series a normal copula.
        """
        chol = np.linalg.cholesky(correlation)
        whitener, log_det = np.linalg.inv(chol).T, np.log(np.diagonal(chol)).sum()
        if self.chosen is None:
            return (
                student_density(((z @ whitener) ** 2).sum(axis=1), scales.nu[0], z.shape[1])
                - log_det
            )
        scores = scales.normal_scores(z)
        copula = (scores**2 - (scores @ whitener) ** 2).sum(axis=1) / 2 - log_det
        return student_density(z**2, scales.nu, 1).sum(axis=1) + copula

    def ratios(self, found: Innovations, scales: Scales) -> Array:
        """`Scales.path` from the errors under a constant sigma."""
        z = found.errors / np.sqrt(np.einsum("tii->ti", found.error_cov))
        if self.chosen is None:
            z[np.isnan(z).any(axis=1)] = np.nan
        return scales.path(z)


def student_density(distance: Array, nu: Array | float, m: int) -> Array:
    """The log-density of a t law with the covariance I in m dimensions, at this squared length."""
    constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log((nu - 2) * np.pi)
    return constant - (nu + m) / 2 * np.log1p(distance / (nu - 2))


def complete_rows(y: Array, skip: int) -> Mask:
    """The rows that a likelihood with t shocks counts."""
    return (np.arange(len(y)) >= skip) & ~np.isnan(y).any(axis=1)
