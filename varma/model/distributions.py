"""Error distributions: normal, and Student's t with constant or GARCH-type volatility.

sigma is always the long-run (unconditional) covariance of the errors. A distribution may add
conditional heteroskedasticity through variance ratios: each error's variance given the past, over
its variance in sigma. In this file, z is a (T, m) array of standardised errors.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, Literal, Self

import numpy as np
import scipy

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import DataError
from varma._kernels import scales, student
from varma._kernels.density import Density
from varma._types import Array, Indices, Mask
from varma.data.dataset import Dataset
from varma.data.differencing import rows_lost
from varma.data.sample import counted_rows
from varma.model.presample import KernelData
from varma.model.reduced_form import Reduced, cleaned
from varma.statespace import smoothing
from varma.statespace.smoothing import Innovations


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """Normal errors with constant covariance, and the base class of error distributions.

    An instance starts as a family of distributions with unknown parameters. `at` returns a copy
    whose parameters have values.
    """

    kind: str = "normal"  # the user's noise=: "normal", "t" or "t-garch"
    # Whether forecasts impute a missing value at the volatility of its own date. Fits loaded from
    # version 2 of the file format use the volatility of the last date.
    dated: bool = True
    # Each series' (nu, a, b) of `Student`, (3, m). Empty if normal, and until `at` sets them.
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # Only with Gaussian errors is the Kalman filter's likelihood exact, and is a forecast's
    # distribution determined by its mean and covariance.
    is_gaussian: ClassVar[bool] = True
    equation: ClassVar[str] = "u[t] ~ N(0, sigma)"  # for summaries
    tested: ClassVar[str] = "Standardised residuals"  # the label of `normal_scores` in charts

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters of one series' distribution."""
        return ()

    @property
    def size(self) -> int:
        """The number of free parameters. They come last in a model's parameter vector."""
        return 0

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """Return the name of each free parameter."""
        return []

    def intervals(self, values: Array, widths: Array) -> Array:
        """Return the parameters' confidence limits (2, size), which respect their ranges.

        `widths` are the half-widths of the usual symmetric normal intervals around `values`.
        """
        return np.zeros((2, 0))

    def at(self, params: Array, m: int) -> Self:
        """Return the distribution of m series whose parameters are the last entries of `params`."""
        return self

    def by_series(self, dataset: Dataset) -> "ErrorDistribution":
        """Return the variant of this family in which each series has its own parameters."""
        return self

    def of_series(self, chosen: Indices) -> Self:
        """Return the family for a model of only these series."""
        return self

    def require_estimable(self, dataset: Dataset) -> None:
        """Raise an error if the parameters cannot be estimated from these data."""

    def saved(self) -> dict[str, Any]:
        """Return the fields for a saved file. "chosen" has any `values` that are fixed."""
        copula_fields: dict[str, Any] = {"series": None, "shifting": []}
        return {"kind": self.kind, "chosen": None, "dated": self.dated} | copula_fields

    def restored(self, fields: dict[str, Any], m: int) -> "ErrorDistribution":
        """Return the distribution of this kind for m series, from the fields of a saved file."""
        return replace(self, dated=fields["dated"])

    # Methods for maximising the likelihood. Their argument `values` is the (size,) free parameters.

    @property
    def start(self) -> Array:
        """Starting values of the parameters."""
        return np.zeros(0)

    def bounded(self, free: Array) -> Array:
        """Map unconstrained values, along the last axis, to parameters within their ranges."""
        return free

    def unbounded(self, values: Array) -> Array:
        """Map parameters to the unconstrained values that are optimised: `bounded`'s inverse."""
        return values

    def admits(self, values: Array) -> bool:
        """Return whether these parameter values lie within their ranges."""
        return True

    def jacobian(self, values: Array) -> Array:
        """Return the (size, size) Jacobian of the unconstrained values in the parameters."""
        return np.eye(len(values))

    def displaced(self, values: Array, errors: Array) -> Array:
        """Return draws of the parameters, given normal estimation errors (n, size).

        A draw equals values + errors to first order. The errors are added on a scale on which the
        estimates are nearly normal, so the draws stay within their ranges.
        """
        return self.bounded(self.unbounded(values) + errors @ self.jacobian(values).T)

    def kernel(self, data: KernelData, given: int, counted: Mask) -> Density:
        """Return the compiled conditional likelihood of complete data, for non-Gaussian errors.

        It conditions on the first `given` rows, and sums over the rows marked in `counted`.
        """
        raise NotImplementedError

    # Methods for a distribution whose parameters have values.

    @property
    def dof(self) -> Array:
        """The degrees of freedom of each error's t distribution: a single infinity if normal."""
        return np.array([np.inf])

    @property
    def is_changing(self) -> bool:
        """Whether the conditional variances change over time."""
        return False

    def counted(self, y: Array, skip: int) -> Mask:
        """Return a mask of the rows of y, after the first `skip`, that enter the likelihood."""
        return counted_rows(y, skip)

    def informative(self, z: Array) -> Array:
        """Return z with NaN in place of the errors that do not update the volatility."""
        return z

    def ratios(self, z: Array) -> Array:
        """Return the variance ratios (T + 1, m) of each row and of the row after the last.

        z has the errors divided by their long-run standard deviations.
        """
        return np.ones((len(z) + 1, z.shape[1]))

    def expected(self, now: Array, steps: int) -> Array:
        """Return forecasts (steps, m) of the variance ratios, starting with the known `now`."""
        return np.ones((steps, len(now)))

    def unmixed(self, sigma: Array) -> tuple[Array, Array]:
        """Return L and S with sigma = L S L', where the errors are u = L e and cov(e) = S.

        The variance ratios apply to e. L is the identity unless some series are aggregates.
        """
        return np.eye(sigma.shape[-1]), sigma

    def covariance(self, sigma: Array, ratios: Array) -> Array:
        """Return the errors' conditional covariance, at sigma (..., m, m) and ratios (..., m)."""
        mixing, shock_cov = self.unmixed(sigma)
        scaled = shock_cov * np.sqrt(ratios[..., None] * ratios[..., None, :])
        return mixing @ scaled @ mixing.swapaxes(-1, -2)

    def bounds(self, m: int) -> Array:
        """Return each series' outlier bound, in conditional standard deviations.

        The part of an error beyond its bound is a one-off shift, which the model does not
        propagate. An infinite bound means that the series has no shifts.
        """
        return np.full(m, np.inf)

    def extrapolated(self, z: Array) -> Mask:
        """Return a mask of the outliers in z that the model propagates in full.

        They would be one-off shifts if their series were differenced exactly once.
        """
        return np.zeros(z.shape, dtype=bool)

    def remedy(self, series: int) -> str:
        """Return advice for a warning that this series ends in outliers that are not shifts."""
        return "Set outliers to NaN, or refit with noise='t-garch'."

    def shifts(self, model: Reduced, w: Array) -> Array:
        """Return the one-off shifts (T, m) in w, the modelled series less their mean path."""
        return np.zeros(w.shape)

    def spread(self, model: Reduced, shifts: Array) -> Array:
        """Return the effect of shifts (..., T, m) on all series, including any aggregates."""
        return shifts

    def loglik_by_row(self, innovations: Innovations, sigma: Array) -> Array:
        """Return each row's log-likelihood, from the filter's innovations at a constant sigma."""
        return innovations.loglik_by_row

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        """Draw one period's errors (paths, m), in long-run standard deviations.

        `normal` has standard normal draws with the errors' correlations. Each path's variance
        `ratios` are updated in place to those of the next period.
        """
        return normal

    def normal_scores(self, z: Array) -> Array:
        """Return Phi^-1(F(z)), for errors z in conditional standard deviations with the cdf F."""
        return z

    def joint_scores(self, z: Array, white: Array) -> Array:
        """Transform the errors so that they are jointly normal with a constant covariance.

        z is in conditional standard deviations, and `white` is z with its correlations removed.
        """
        return white

    def weights(self, z: Array) -> Array:
        """Return the weight that estimation gives to errors of z standard deviations."""
        return np.ones(z.shape)

    def description(self) -> list[str]:
        """Return the sentences that describe this distribution in a fit's summary."""
        return []


_T_PARAMETERS = {"t": ("nu",), "t-garch": ("nu", "garch_a", "garch_b")}
_UNDERFLOW_FLOOR = 1e-300  # near the smallest float; it keeps quantiles and ratios finite
# In a series that is differenced once, the part of an error beyond this many conditional standard
# deviations is a one-off shift, which the model does not propagate. The value is a judgement.
SHIFT_BOUND = 4.0


@dataclass(frozen=True, eq=False)
class Student(ErrorDistribution):
    """The base of the multivariate t and the t with a normal copula.

    An error u has nu degrees of freedom, and a score-driven squared scale h with long-run value v:

        h_{t+1} = (1 - b) v + b h_t + a ((nu + 1) u_t^2 / (nu + u_t^2 / h_t) - h_t),    h_1 = v

    The variance ratio is h_t / v. `values` (3, m) has each series' nu, a and b; the kind "t" has
    a = b = 0. The kernel sets their limits: nu > student.FEWEST, 0 <= a <= b <= student.LONGEST.
    """

    is_gaussian: ClassVar[bool] = False
    equation: ClassVar[str] = "cov(u[t]) = sigma in the long run"
    tested: ClassVar[str] = "Normal scores"
    max_dof: ClassVar[float] = np.inf  # the upper limit of nu

    @property
    def parameters(self) -> tuple[str, ...]:
        return _T_PARAMETERS[self.kind]

    @property
    def dof(self) -> Array:
        return self.values[0]

    @cached_property
    def _scale_parameters(self) -> Array:
        """The (4, m) parameters (v, a, b, nu) of the recursion, for a long-run variance of 1."""
        nu, a, b = self.values
        return np.array([(nu - 2) / nu, a, b, nu])

    @property
    def is_changing(self) -> bool:
        return "garch_b" in self.parameters

    def remedy(self, series: int) -> str:
        return "Set outliers to NaN or give them dummies, or forecast with a scenario."

    def by_series(self, dataset: Dataset) -> "CopulaT":
        """Return the family in which each series, except for aggregates, has its own parameters.

        The series that are differenced exactly once have one-off shifts.
        """
        series = tuple(i for i, span in enumerate(dataset.spans) if span == 1)
        has_one_lag = (i for i in series if len(dataset.differences[i]) == 2)
        shifting = tuple(i for i in has_one_lag if rows_lost(dataset.codes[i]) == 1)
        return CopulaT(self.kind, series=series, shifting=shifting)

    def restored(self, fields: dict[str, Any], m: int) -> ErrorDistribution:
        known_values, dated = fields["chosen"], fields["dated"]
        if fields["series"] is not None:
            series = check.counts("series", fields["series"], "(0, 1)")
            shifting = check.counts("shifting", fields["shifting"], "(0, 1)")
            if not series or not set(shifting) <= set(series) <= set(range(m)):
                raise ValueError("its noise is for other series")
            return CopulaT(self.kind, dated, series=series, shifting=shifting)
        if known_values is None:
            return super().restored(fields, m)
        if known_values.shape != (3, m) or not np.isfinite(known_values).all():
            raise ValueError("its noise is no array of the right kind and size")
        return CopulaT(self.kind, dated, known_values)

    def intervals(self, values: Array, widths: Array) -> Array:
        """Return confidence limits (2, size) by the delta method, on the logit scale.

        If nu has no upper limit, its scale is instead log(nu - its lower limit), as in its prior.
        """
        n = len(values) // len(self.parameters)
        if self.max_dof < np.inf:
            nu_limits = _logit_intervals(values[:n], widths[:n], student.FEWEST, self.max_dof)
        else:
            excess = values[:n] - student.FEWEST
            nu_limits = student.FEWEST + excess * np.exp(np.outer([-1, 1], widths[:n] / excess))
        return np.hstack([nu_limits, _logit_intervals(values[n:], widths[n:], 0, student.LONGEST)])

    def bounded(self, free: Array) -> Array:
        """Map unconstrained values by the logistic function, or by exp for an unlimited nu."""
        n, values = self.size // len(self.parameters), scipy.special.expit(free)
        width = self.max_dof - student.FEWEST
        excess = width * values[..., :n] if width < np.inf else np.exp(free[..., :n])
        values[..., :n] = student.FEWEST + excess
        if self.is_changing:
            values[..., 2 * n :] *= student.LONGEST
            values[..., n : 2 * n] *= values[..., 2 * n :]
        return values

    def admits(self, values: Array) -> bool:
        return all(
            student.FEWEST < nu <= self.max_dof
            and (not garch or (0 <= garch[0] <= garch[1] and 0 < garch[1] <= student.LONGEST))
            for nu, *garch in self._values_by_series(values)
        )

    def jacobian(self, values: Array) -> Array:
        jacobian, n = np.zeros((len(values),) * 2), len(values) // len(self.parameters)
        for i, (nu, *garch) in enumerate(self._values_by_series(values)):
            jacobian[i, i] = _logit_derivative(nu, student.FEWEST, self.max_dof)
            if garch:
                (a, b), j, k = garch, n + i, 2 * n + i
                jacobian[j, j] = _logit_derivative(a, 0, b)
                jacobian[k, k] = _logit_derivative(b, 0, student.LONGEST)
                jacobian[j, k] = -jacobian[j, j] * a / b
        return jacobian

    def _values_by_series(self, values: Array) -> list[list[float]]:
        """Return [nu] or [nu, a, b] for each series, as lists, which are faster at this size."""
        return values.reshape(len(self.parameters), -1).T.tolist()

    def counted(self, y: Array, skip: int) -> Mask:
        """Mark the complete rows after the first `skip`."""
        return (np.arange(len(y)) >= skip) & ~np.isnan(y).any(axis=1)

    def ratios(self, z: Array) -> Array:
        z, out = np.ascontiguousarray(self.informative(z)), np.empty((len(z) + 1, z.shape[1]))
        status = scales.scales(z, self._scale_parameters, out)
        assert not status
        return out / self._scale_parameters[0]

    def expected(self, now: Array, steps: int) -> Array:
        return 1 + (now - 1) * self._scale_parameters[2] ** np.arange(steps)[:, None]

    def loglik_by_row(self, innovations: Innovations, sigma: Array) -> Array:
        """Return each row's log-likelihood, which is zero for a row with a missing value."""
        ratios = self.ratios(smoothing.in_standard_deviations(innovations))[:-1]
        stderr = np.sqrt(np.einsum("tii->ti", innovations.error_cov) * ratios)
        z, scale = innovations.errors / stderr, np.sqrt(np.diagonal(sigma))
        rows, by_row = ~np.isnan(z).any(axis=1), np.zeros(len(z))
        chol = np.linalg.cholesky(sigma / scale / scale[:, None])
        by_row[rows] = self._log_density(z[rows], np.linalg.inv(chol).T)
        by_row[rows] -= np.log(stderr[rows] * np.diagonal(chol)).sum(axis=1)
        return by_row

    def _log_density(self, z: Array, whitener: Array) -> Array:
        """Return the log-density of each row of z, without the term -log(det R) / 2.

        The errors z have unit variances and the correlation matrix R, and z @ whitener has I.
        """
        raise NotImplementedError

    def _apply_volatility(self, z: Array, ratios: Array, table: Array) -> Array:
        """Scale one period's errors z (paths, m) by their volatility, and update `ratios`.

        Both change in place. Unless the quantile `table` is empty, z has normal scores, which are
        first turned into t quantiles.
        """
        status = scales.advance(z, table, self._scale_parameters, ratios)
        assert not status
        return z

    def normal_scores(self, z: Array) -> Array:
        nu = self.dof
        tail = scipy.special.stdtr(nu, -abs(z) * np.sqrt(nu / (nu - 2)))
        return -np.sign(z) * scipy.special.ndtri(np.maximum(tail, _UNDERFLOW_FLOOR))

    def weights(self, z: Array) -> Array:
        """Return the weights of errors z in iteratively reweighted least squares."""
        nu = self.dof
        return (nu + 1) / (nu + z**2 * nu / (nu - 2))

    def description(self) -> list[str]:
        low, high = self.dof.min(), self.dof.max()
        degrees = f"{low:.1f}" if high - low < 0.05 else f"{low:.1f} to {high:.1f}"
        changing = ", and GARCH-type volatility" if self.is_changing else ""
        return [f"The shocks are Student's t with {degrees} degrees of freedom{changing}."]


@dataclass(frozen=True, eq=False)
class MultivariateT(Student):
    """Multivariate t errors: all series share nu, a and b.

    At each date, one chi-square variable scales the errors of all series.
    """

    max_dof: ClassVar[float] = student.MOST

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
        """Raise an error if there are aggregates, or too many rows have missing values.

        The volatility recursion needs the errors of most rows. The minimum of 70% is a judgement.
        """
        if max(dataset.spans) > 1:
            raise DataError(
                f"noise={self.kind!r} needs each date's shocks, but an aggregate's are unseen. Use "
                "it with prior='minnesota' and no order, kronecker, template, rank, method, fixed "
                "or exog_in; or leave out noise."
            )
        if (share := self.counted(dataset.sample.values, 0).mean()) < 0.7:
            raise DataError(
                f"noise={self.kind!r} needs each date's shocks, but only {share:.0%} of the "
                "dates are complete. Leave out noise, and set outliers to NaN."
            )

    @property
    def start(self) -> Array:
        """Starting values of (nu, a, b): conventional ones for heavy tails and GARCH."""
        return np.array([6, 0.1, 0.95])[: self.size]

    def unbounded(self, values: Array) -> Array:
        """Return the logit of each parameter's position in its range, kept finite at the limits."""
        nu, *garch = values.tolist()
        shares = [(nu - student.FEWEST) / (student.MOST - student.FEWEST)]
        if garch:
            shares += [garch[0] / garch[1], garch[1] / student.LONGEST]
        return scipy.special.logit([min(max(share, 1e-9), 1 - 1e-9) for share in shares])

    def description(self) -> list[str]:
        """Return the sentences for a fit's summary, with a caution for parameters on a limit."""
        # A logit beyond 10 is within 0.005% of the range's end, so it is converging to that limit.
        is_on_limit = abs(self.unbounded(self.values[: self.size, 0])) > 10
        names = ", ".join(compress(self.parameters, is_on_limit))
        caution = [f"On a limit, where standard errors do not hold: {names}."] if names else []
        return super().description() + caution

    def displaced(self, values: Array, errors: Array) -> Array:
        """Return draws of the parameters from normal errors (n, size), censored at the limits.

        The draws are normal in 1 / nu, in which the likelihood is regular. A logit scale would not
        do: the maximum often lies on a limit, from where it would send draws to both ends.
        """
        draws, nu = values + errors, values[0]
        inverse_nu = np.maximum(1 / nu - errors[:, 0] / nu**2, 1 / student.MOST)
        draws[:, 0] = np.clip(1 / inverse_nu, np.nextafter(student.FEWEST, np.inf), student.MOST)
        if self.is_changing:
            draws[:, 2] = draws[:, 2].clip(np.finfo(float).eps, student.LONGEST)
            draws[:, 1] = draws[:, 1].clip(0, draws[:, 2])
        return draws

    def kernel(self, data: KernelData, given: int, counted: Mask) -> Density:
        return student.Student(*data, given, counted.astype(np.uint8), self.size > 1)

    def informative(self, z: Array) -> Array:
        """Return z with NaN throughout each incomplete row, which the volatility ignores."""
        return np.where(np.isnan(z).any(axis=1, keepdims=True), np.nan, z)

    def _log_density(self, z: Array, whitener: Array) -> Array:
        return t_log_density(((z @ whitener) ** 2).sum(axis=1), self.dof[0], z.shape[1])

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        nu = self.dof[0]
        z = normal * np.sqrt((nu - 2) / rng.chisquare(nu, (len(normal), 1)))
        return self._apply_volatility(z, ratios, np.zeros((z.shape[1], 0)))

    def joint_scores(self, z: Array, white: Array) -> Array:
        """Rescale each row of the whitened errors so that it is a standard normal vector.

        Its squared length is mapped from an F quantile to the chi-square quantile. The elements
        share one random scale, so their separate normal scores would not be jointly normal.
        """
        nu, squares = self.dof[0], np.nansum(white**2, axis=1, keepdims=True)
        m = np.maximum((~np.isnan(white)).sum(axis=1, keepdims=True), 1)  # the observed series
        tail = np.maximum(scipy.special.fdtrc(m, nu, squares * nu / (nu - 2) / m), _UNDERFLOW_FLOOR)
        return white * np.sqrt(
            scipy.special.chdtri(m, tail) / np.maximum(squares, _UNDERFLOW_FLOOR)
        )


@dataclass(frozen=True, eq=False)
class CopulaT(Student):
    """Errors with a t distribution for each series, joined by a normal copula.

    The series at the positions `series` have their own parameters, and the others are temporal
    aggregates. An aggregate's error is a regression on the errors of `series`, plus a shock with
    constant scale and their mean degrees of freedom. If `series` is empty, as in version 2 of the
    file format, there are no free parameters and `values` is fixed.
    """

    series: tuple[int, ...] = ()
    shifting: tuple[int, ...] = ()  # the series whose outliers are one-off shifts of the level

    @property
    def size(self) -> int:
        return len(self.parameters) * len(self.series)

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """Return names such as nu[gdp]: every series' nu, then every a, then every b."""
        return [f"{name}[{series[i]}]" for name in self.parameters for i in self.series]

    def at(self, params: Array, m: int) -> Self:
        if not self.series:
            return self
        estimates, values = params[-self.size :].reshape(-1, len(self.series)), np.zeros((3, m))
        values[0] = estimates[0].mean()
        values[: len(estimates), self.series] = estimates
        return replace(self, values=values)

    def unbounded(self, values: Array) -> Array:
        """Map the parameters to unconstrained values: a log for nu, and logits for a / b and b."""
        nu, a, b = np.split(values, [len(self.series), 2 * len(self.series)])
        log_excess = np.log(nu - student.FEWEST)
        return np.concatenate(
            [log_excess, scipy.special.logit(a / b), scipy.special.logit(b / student.LONGEST)]
        )

    def saved(self) -> dict[str, Any]:
        if not self.series:
            return super().saved() | {"chosen": self.values}
        return super().saved() | {"series": self.series, "shifting": self.shifting}

    def of_series(self, chosen: Indices) -> Self:
        def places(series: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(np.flatnonzero(np.isin(chosen, series)).tolist())

        return replace(self, series=places(self.series), shifting=places(self.shifting))

    def _aggregate_positions(self, m: int) -> list[int]:
        return sorted(set(range(m)) - set(self.series)) if self.series else []

    def informative(self, z: Array) -> Array:
        """Return z with NaN for the aggregates, whose own shocks have constant volatility."""
        m = z.shape[1]
        return np.where(np.isin(range(m), self._aggregate_positions(m)), np.nan, z)

    def unmixed(self, sigma: Array) -> tuple[Array, Array]:
        """Return L and S, where an aggregate's e is the residual of its u regressed on the rest."""
        m, others = sigma.shape[-1], np.array(self.series)[:, None]
        if not (aggregates := self._aggregate_positions(m)):
            return super().unmixed(sigma)
        coefs, others_cov = np.zeros(sigma.shape), sigma[..., others, others.T]
        coefs[..., aggregates, others] = np.linalg.solve(others_cov, sigma[..., others, aggregates])
        unmixing = np.eye(m) - coefs  # the inverse of I + coefs, since coefs @ coefs = 0
        return np.eye(m) + coefs, unmixing @ sigma @ unmixing.swapaxes(-1, -2)

    def bounds(self, m: int) -> Array:
        return np.where(np.isin(range(m), self.shifting), SHIFT_BOUND, np.inf)

    def extrapolated(self, z: Array) -> Mask:
        without_shifts = np.setdiff1d(self.series, self.shifting)
        return (abs(z) > SHIFT_BOUND) & np.isin(range(z.shape[1]), without_shifts)

    def remedy(self, series: int) -> str:
        if series in self.shifting or series not in self.series:
            return super().remedy(series)
        return (
            "The forecasts extrapolate an outlier in full, unless its series is differenced once "
            "and so has one-off shifts. Pass the levels with transform='diff' or 'log-diff', or "
            "set outliers to NaN."
        )

    def shifts(self, model: Reduced, w: Array) -> Array:
        if not self.shifting:
            return super().shifts(model, w)
        parameters = self._scale_parameters.copy()
        parameters[0] *= model.scale**2
        return cleaned(model, w, np.zeros(w.shape), parameters, self.bounds(w.shape[1])).shifts

    def spread(self, model: Reduced, shifts: Array) -> Array:
        """Return the shifts plus their effects on the aggregates, through the bridge equations."""
        m = len(model.sigma)
        if not (aggregates := self._aggregate_positions(m)):
            return shifts
        mixing = self.unmixed(model.sigma)[0]
        # 2 I - mixing is the inverse of mixing. Only the aggregates' equations are kept.
        bridge_ar = (2 * np.eye(m) - mixing) @ model.ar * np.isin(range(m), aggregates)[:, None]
        return polynomials.filter_rows(bridge_ar, bridge_ar[:0], shifts @ mixing.T)

    def _log_density(self, z: Array, whitener: Array) -> Array:
        scores = self.normal_scores(z)
        copula = (scores**2 - (scores @ whitener) ** 2).sum(axis=1) / 2
        return t_log_density(z**2, self.dof, 1).sum(axis=1) + copula

    @cached_property
    def _quantile_table(self) -> Array:
        """Each series' unit-variance t quantiles, (m, nodes), at a grid of normal scores from 0."""
        nu, scores = self.dof[:, None], np.arange(scales.NODES) * scales.NODE_SPACING
        return -scipy.special.stdtrit(nu, scipy.special.ndtr(-scores)) * np.sqrt((nu - 2) / nu)

    def shocks(self, normal: Array, ratios: Array, rng: np.random.Generator) -> Array:
        return self._apply_volatility(normal, ratios, self._quantile_table)

    def joint_scores(self, z: Array, white: Array) -> Array:
        return self.normal_scores(z)  # jointly normal, under a normal copula


def _logit_intervals(values: Array, widths: Array, low: float, high: float) -> Array:
    """Return confidence limits (2, n) between `low` and `high`, from normal half-widths.

    The delta method is applied to the logit of each value's position in the range. A position is
    kept 1e-9 from the ends, so that its logit is finite.
    """
    shares = np.clip((values - low) / (high - low), 1e-9, 1 - 1e-9)
    steps = widths / (high - low) / (shares * (1 - shares))
    return low + (high - low) * scipy.special.expit(
        scipy.special.logit(shares) + np.outer([-1, 1], steps)
    )


def _logit_derivative(value: float, low: float, high: float) -> float:
    """Return the derivative of log(value - low) - log(high - value), kept finite at the limits."""
    return 1 / max(value - low, 1e-12) + 1 / max(high - value, 1e-12)


def t_log_density(squared_norm: Array, nu: Array | float, m: int) -> Array:
    """Return the log-density of an m-variate t with covariance I, at a given squared norm."""
    constant = (
        scipy.special.gammaln((nu + m) / 2)
        - scipy.special.gammaln(nu / 2)
        - m / 2 * np.log((nu - 2) * np.pi)
    )
    return constant - (nu + m) / 2 * np.log1p(squared_norm / (nu - 2))


NoiseName = Literal["normal", "t", "t-garch"]
NOISES: dict[NoiseName, ErrorDistribution] = {
    "normal": ErrorDistribution(),
    "t": MultivariateT("t"),
    "t-garch": MultivariateT("t-garch"),
}
