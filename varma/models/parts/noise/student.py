"""Student's t shocks, whose scales may follow the score recursion of the kernel `scales`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import chdtri, expit, fdtrc, gammaln, logit, ndtr, ndtri, stdtr, stdtrit

from varma import _checks as check
from varma._errors import DataError
from varma._kernels import scales, student
from varma._kernels.density import Density
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.data.differencing import rows_lost
from varma.models import polynomials as poly
from varma.models.parts.noise.normal import Noise
from varma.models.parts.presample import KernelData
from varma.models.reduced import Reduced
from varma.models.shifts import cleaned
from varma.models.statespace import filtering
from varma.models.statespace.filtering import Innovations

_PARAMETERS = {"t": ("nu",), "t-garch": ("nu", "garch_a", "garch_b")}
_TINY = 1e-300
# An error of a series that is differenced once propagates up to so many standard deviations.
SHIFT_BOUND = 4.0


@dataclass(frozen=True, eq=False)
class Student(Noise):
    """What the two ways of joining t shocks share. `values` are each series' nu, a and b."""

    is_gaussian: ClassVar[bool] = False
    equation: ClassVar[str] = "cov(u[t]) = sigma in the long run"
    tested: ClassVar[str] = "Normal scores"
    most_dof: ClassVar[float] = np.inf

    @property
    def parameters(self) -> tuple[str, ...]:
        return _PARAMETERS[self.kind]

    @property
    def dof(self) -> Array:
        return self.values[0]

    @cached_property
    def _recursion(self) -> Array:
        """(v, a, b, nu) for shocks whose long-run variance is 1."""
        nu, a, b = self.values
        return np.array([(nu - 2) / nu, a, b, nu])

    @property
    def is_changing(self) -> bool:
        return "garch_b" in self.parameters

    def remedy(self, series: int) -> str:
        return "Set outliers to NaN or give them dummies, or forecast with a scenario."

    def by_series(self, dataset: Dataset) -> "CopulaT":
        series = tuple(i for i, span in enumerate(dataset.spans) if span == 1)
        shifting = tuple(
            i for i in series if rows_lost(dataset.codes[i]) == 1 == len(dataset.differences[i]) - 1
        )
        return CopulaT(self.kind, series=series, shifting=shifting)

    def restored(self, fields: dict[str, Any], m: int) -> Noise:
        chosen, dated = fields["chosen"], fields["dated"]
        if fields["series"] is not None:
            series, shifting = (
                check.counts(n, fields[n], "(0, 1)") for n in ("series", "shifting")
            )
            if not series or not set(shifting) <= set(series) <= set(range(m)):
                raise ValueError("its noise is for other series")
            return CopulaT(self.kind, dated, series=series, shifting=shifting)
        if chosen is None:
            return super().restored(fields, m)
        if chosen.shape != (3, m) or not np.isfinite(chosen).all():
            raise ValueError("its noise is no array of the right kind and size")
        return CopulaT(self.kind, dated, chosen)

    def admits(self, values: Array) -> bool:
        return all(
            student.FEWEST < nu <= self.most_dof
            and (not garch or (0 <= garch[0] <= garch[1] and 0 < garch[1] <= student.LONGEST))
            for nu, *garch in self._by_series(values)
        )

    def slopes(self, values: Array) -> Array:
        found, n = np.zeros((len(values),) * 2), len(values) // len(self.parameters)
        for i, (nu, *garch) in enumerate(self._by_series(values)):
            found[i, i] = _logit_slope(nu, student.FEWEST, self.most_dof)
            if garch:
                (a, b), j, k = garch, n + i, 2 * n + i
                found[j, j] = _logit_slope(a, 0, b)
                found[k, k] = _logit_slope(b, 0, student.LONGEST)
                found[j, k] = -found[j, j] * a / b
        return found

    def _by_series(self, values: Array) -> list[list[float]]:
        """As plain numbers, with which so few are quicker."""
        return values.reshape(len(self.parameters), -1).T.tolist()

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
        ratios = self.ratios(filtering.in_standard_deviations(found))[:-1]
        stderr = np.sqrt(np.einsum("tii->ti", found.error_cov) * ratios)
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

    most_dof: ClassVar[float] = student.MOST

    @property
    def size(self) -> int:
        return len(self.parameters)

    def names(self, series: Sequence[Hashable]) -> list[str]:
        return list(self.parameters)

    def intervals(self, values: Array, widths: Array) -> Array:
        of_nu = _between(values[:1], widths[:1], student.FEWEST, student.MOST)
        return np.hstack([of_nu, _between(values[1:], widths[1:], 0, student.LONGEST)])

    def at(self, params: Array, m: int) -> Self:
        values = np.zeros((3, m))
        values[: self.size] = params[-self.size :, None]
        return replace(self, values=values)

    def require_estimable(self, dataset: Dataset) -> None:
        """Scales follow the shocks row by row, so most of those must be known."""
        if max(dataset.spans) > 1:
            raise DataError(
                f"noise={self.kind!r} needs each date's shocks, but an aggregate's are unseen. "
                "Use it with prior='minnesota' and no structure, or leave out noise."
            )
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
        nu, *garch = values.tolist()
        shares = [(nu - student.FEWEST) / (student.MOST - student.FEWEST)]
        if garch:
            shares += [garch[0] / garch[1], garch[1] / student.LONGEST]
        return logit([min(max(share, 1e-9), 1 - 1e-9) for share in shares])

    def description(self) -> list[str]:
        # Only a climb towards a limit takes a logit beyond 10, to within 5e-5 of the range.
        is_on_limit = abs(self.unbounded(self.values[: self.size, 0])) > 10
        names = ", ".join(compress(self.parameters, is_on_limit))
        caution = [f"On a limit, where standard errors do not hold: {names}."] if names else []
        return super().description() + caution

    def displaced(self, values: Array, errors: Array) -> Array:
        """Normal in 1 / nu, in which the likelihood is regular, and censored at the limits.

        A maximum often lies on a limit, from where a logit would send draws to both of its ends.
        """
        found, nu = values + errors, values[0]
        inverse = np.maximum(1 / nu - errors[:, 0] / nu**2, 1 / student.MOST)
        found[:, 0] = np.clip(1 / inverse, np.nextafter(student.FEWEST, np.inf), student.MOST)
        if self.is_changing:
            found[:, 2] = found[:, 2].clip(np.finfo(float).eps, student.LONGEST)
            found[:, 1] = found[:, 1].clip(0, found[:, 2])
        return found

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
    """Each series has its own t law, and a normal copula joins them.

    Those of `series` have parameters, and the others are aggregates. An aggregate's error is a
    regression on theirs, plus a shock of constant scale and of their mean degrees of freedom.
    Without any `series`, as in files of format 2, all `values` are known.
    """

    series: tuple[int, ...] = ()
    shifting: tuple[int, ...] = ()  # those whose outliers are one-off shifts of the level

    @property
    def size(self) -> int:
        return len(self.parameters) * len(self.series)

    def names(self, series: Sequence[Hashable]) -> list[str]:
        return [f"{name}[{series[i]}]" for name in self.parameters for i in self.series]

    def intervals(self, values: Array, widths: Array) -> Array:
        """nu has no upper bound, and is normal in log(nu - FEWEST), as under its prior."""
        n = len(self.series)
        excess = values[:n] - student.FEWEST
        of_nu = student.FEWEST + excess * np.exp(np.outer([-1, 1], widths[:n] / excess))
        return np.hstack([of_nu, _between(values[n:], widths[n:], 0, student.LONGEST)])

    def at(self, params: Array, m: int) -> Self:
        if not self.series:
            return self
        own, values = params[-self.size :].reshape(-1, len(self.series)), np.zeros((3, m))
        values[0] = own[0].mean()
        values[: len(own), self.series] = own
        return replace(self, values=values)

    def bounded(self, free: Array) -> Array:
        n, values = len(self.series), expit(free)
        values[..., :n] = student.FEWEST + np.exp(free[..., :n])
        if self.is_changing:
            values[..., 2 * n :] *= student.LONGEST
            values[..., n : 2 * n] *= values[..., 2 * n :]
        return values

    def unbounded(self, values: Array) -> Array:
        nu, a, b = np.split(values, [len(self.series), 2 * len(self.series)])
        return np.concatenate(
            [np.log(nu - student.FEWEST), logit(a / b), logit(b / student.LONGEST)]
        )

    def saved(self) -> dict[str, Any]:
        if not self.series:
            return super().saved() | {"chosen": self.values}
        return super().saved() | {"series": self.series, "shifting": self.shifting}

    def without_aggregates(self) -> Self:
        shifting = tuple(map(self.series.index, self.shifting))
        return replace(self, series=tuple(range(len(self.series))), shifting=shifting)

    def _aggregates(self, m: int) -> list[int]:
        return sorted(set(range(m)) - set(self.series)) if self.series else []

    def informative(self, z: Array) -> Array:
        return np.where(np.isin(range(z.shape[1]), self._aggregates(z.shape[1])), np.nan, z)

    def unmixed(self, sigma: Array) -> tuple[Array, Array]:
        m, fine = sigma.shape[-1], np.array(self.series)[:, None]
        if not (aggregates := self._aggregates(m)):
            return super().unmixed(sigma)
        slopes = np.zeros(sigma.shape)
        slopes[..., aggregates, fine] = np.linalg.solve(
            sigma[..., fine, fine.T], sigma[..., fine, aggregates]
        )
        unmixing = np.eye(m) - slopes  # the inverse, as slopes @ slopes is 0
        return np.eye(m) + slopes, unmixing @ sigma @ unmixing.swapaxes(-1, -2)

    def bounds(self, m: int) -> Array:
        return np.where(np.isin(range(m), self.shifting), SHIFT_BOUND, np.inf)

    def _propagates_all(self, series: int) -> bool:
        return series in self.series and series not in self.shifting

    def extrapolated(self, z: Array) -> Mask:
        return (abs(z) > SHIFT_BOUND) & np.array([*map(self._propagates_all, range(z.shape[1]))])

    def remedy(self, series: int) -> str:
        if not self._propagates_all(series):
            return super().remedy(series)
        return (
            "The forecasts extrapolate an outlier in full, unless its series is differenced once "
            "and so has one-off shifts. Pass the levels with transform='diff' or 'log-diff', or "
            "set outliers to NaN."
        )

    def shifts(self, model: Reduced, w: Array) -> Array:
        if not self.shifting:
            return super().shifts(model, w)
        scales = self._recursion.copy()
        scales[0] *= model.scale**2
        return cleaned(model, w, np.zeros(w.shape), scales, self.bounds(w.shape[1])).shifts

    def spread(self, model: Reduced, shifts: Array) -> Array:
        """An aggregate follows them as its bridge equation says, with no shock of its own."""
        m = len(model.sigma)
        if not (aggregates := self._aggregates(m)):
            return shifts
        mixing = self.unmixed(model.sigma)[0]
        bridges = (2 * np.eye(m) - mixing) @ model.ar * np.isin(range(m), aggregates)[:, None]
        return poly.filter_rows(bridges, bridges[:0], shifts @ mixing.T)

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


def _between(values: Array, widths: Array, low: float, high: float) -> Array:
    """Limits (2, n) by the delta method, in the logit of each value's place in its range."""
    shares = np.clip((values - low) / (high - low), 1e-9, 1 - 1e-9)
    steps = widths / (high - low) / (shares * (1 - shares))
    return low + (high - low) * expit(logit(shares) + np.outer([-1, 1], steps))


def _logit_slope(value: float, low: float, high: float) -> float:
    """That of log(value - low) - log(high - value). On a limit it is only very steep."""
    return 1 / max(value - low, 1e-12) + 1 / max(high - value, 1e-12)


def student_density(distance: Array, nu: Array | float, m: int) -> Array:
    """The log-density of a t law with the covariance I in m dimensions, at this squared length."""
    constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log((nu - 2) * np.pi)
    return constant - (nu + m) / 2 * np.log1p(distance / (nu - 2))


def complete_rows(y: Array, skip: int) -> Mask:
    """The rows after the first `skip` that have no gap."""
    return (np.arange(len(y)) >= skip) & ~np.isnan(y).any(axis=1)
