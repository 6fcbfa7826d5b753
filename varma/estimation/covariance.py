"""The covariance of an estimate, from the Hessian and scores, and the distribution of its errors.

A row's score is the gradient of its log density given the earlier rows. `axes` (parameters,
directions) has in its columns the directions of derivatives, each about one standard error long.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, IdentificationWarning, ModelError, warn
from varma._linalg import square_root, symmetric
from varma._parallel import failure_reason, report
from varma._types import Array, Indices, Mask
from varma.estimation.estimate import Estimate
from varma.estimation.least_squares import lagged
from varma.estimation.optimisation import Hessian
from varma.model.specification import Specification
from varma.statespace import kalman

CovarianceKind = Literal["hessian", "opg", "robust", "hac"]
COVARIANCE_KINDS = get_args(CovarianceKind)
# The information along an axis should be near 1. Below this, a judgement, it counts as zero.
FLAT = 1e-5
STEP = 1e-4  # of finite differences, in axes; judged to balance truncation against rounding

Function = Callable[[Array], Array]


class CovarianceOptions(NamedTuple):
    """The kind of covariance, and for "hac" the lags if the user chose them."""

    kind: str = "hessian"
    lags: int | None = None

    @classmethod
    def of(cls, cov: str, hac_lags: int | None) -> "CovarianceOptions":
        """Check the keywords that choose a covariance."""
        if check.choice("cov", cov, COVARIANCE_KINDS) != "hac" and hac_lags is not None:
            raise ArgumentError(
                f"hac_lags goes with cov='hac', not with cov={cov!r}. Leave out hac_lags, or "
                "change cov."
            )
        return cls(cov, None if hac_lags is None else check.count("hac_lags", hac_lags))


class CovarianceSource(Protocol):
    """Computes the covariance of an estimate's parameters."""

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the covariance of this `CovarianceKind`, with NaN for undetermined parameters."""


def long_run_products(scores: Array, lags: int) -> Array:
    """Return the Newey-West sum: sum_t s_t s_t' plus Bartlett-weighted products at each lag."""
    if not lags:
        return scores.T @ scores
    weighted = scores.astype(float)  # add each row's neighbours, so one product covers all lags
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        neighbours = (1 - lag / (lags + 1)) * scores
        weighted[lag:] += neighbours[:-lag]
        weighted[:-lag] += neighbours[lag:]
    return symmetric(scores.T @ weighted)


def central_differences(function: Function, x: Array, axes: Array) -> Array:
    """Return central differences along each column of `axes`, stacked on a new last axis."""
    columns = [
        (function(x + STEP * axis) - function(x - STEP * axis)) / (2 * STEP) for axis in axes.T
    ]
    return np.stack(columns, axis=-1) if columns else np.zeros((*function(x).shape, 0))


@dataclass(eq=False)
class LikelihoodSource:
    """A `CovarianceSource` for a likelihood's maximiser x. The Hessian's eigenvectors are axes."""

    x: Array
    hessian: Hessian | None
    report: Function  # maps x to the user's parameters
    scores: Callable[[Array, Array], Array]  # maps x and axes to the scores, (rows, axes)

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the covariance of `report(x)`; `lags` is the Newey-West bandwidth for "hac"."""
        if self.hessian is None or (kind != "hessian" and not np.isfinite(self._scores).all()):
            return np.full((len(self.report(self.x)),) * 2, np.nan)
        values, jacobian = self.hessian.values, self._jacobian
        if kind == "opg":
            values, rotation = np.linalg.eigh(self._scores.T @ self._scores)
            jacobian = jacobian @ rotation
        flat = values < FLAT
        bread = jacobian[:, ~flat] / values[~flat]
        if kind in ("hessian", "opg"):
            cov = bread @ jacobian[:, ~flat].T
        else:
            meat = long_run_products(self._scores[:, ~flat], lags * (kind == "hac"))
            cov = bread @ meat @ bread.T
        # Undetermined: over 1% (a judgement) of the gradient's length is along flat axes.
        unknown = (jacobian[:, flat] ** 2).sum(axis=1) > 1e-4 * (jacobian**2).sum(axis=1)
        cov[unknown], cov[:, unknown] = np.nan, np.nan
        return symmetric(cov)

    @cached_property
    def _jacobian(self) -> Array:
        """The derivatives of the reported parameters along the Hessian's axes."""
        assert self.hessian is not None
        return central_differences(self.report, self.x, self.hessian.axes)

    @cached_property
    def _scores(self) -> Array:
        """Each row's score along the Hessian's axes; NaN if it cannot be computed."""
        assert self.hessian is not None
        try:
            return self.scores(self.x, self.hessian.axes)
        except ModelError:  # the estimate lies on the very edge of the models that can be filtered
            return np.full((1, len(self.x)), np.nan)


# A standard deviation from n draws has the relative error 1 / sqrt(2 n), here 3.5%.
_BOOTSTRAP_DRAWS, _DRAWS_PER_CALL = 400, 20


class BootstrapSource:
    """A `CovarianceSource` for any estimator, from its refits of samples with resampled residuals.

    The draws have a fixed seed, so the standard errors are repeatable.
    """

    def __init__(
        self, estimate: Estimate, y: Array, x: Array, refit: Callable[[Array], list[Any]]
    ) -> None:
        spec, rng = estimate.spec, np.random.default_rng(0)
        model, p = spec.form.reduced(estimate.theta), spec.form.p
        u = model.residuals(y - spec.mean_path(estimate.params, x))
        pool, refits = u[p:] - u[p:].mean(axis=0), []
        for _ in range(_BOOTSTRAP_DRAWS // _DRAWS_PER_CALL):
            change = np.zeros((_DRAWS_PER_CALL, *u.shape))  # the first p rows stay as they are
            change[:, p:] = pool[rng.integers(len(pool), size=(_DRAWS_PER_CALL, len(pool)))] - u[p:]
            refits += refit(y + model.driven_by(change))
        failures = [failure_reason(refit) for refit in refits if isinstance(refit, Exception)]
        report("bootstrap draws", len(refits) - len(failures), failures)
        draws = [refit for refit in refits if not isinstance(refit, Exception)]
        self.draws = np.array(draws) if len(draws) > 1 else np.full((2, spec.size), np.nan)

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the draws' covariance. Warn if their tails make it meaningless."""
        low, high = np.quantile(self.draws, [0.05, 0.95], axis=0)
        if (self.draws.std(axis=0) > (high - low) / 2).any():  # 0.3 times that range if normal
            warn(
                "The bootstrap's coefficients have such heavy tails that their standard errors, "
                "Wald tests, and delta and posterior bands say little. Use bands='bootstrap', or a "
                "smaller model.",
                IdentificationWarning,
            )
        return np.atleast_2d(np.cov(self.draws.T))


# Both are judgements that affect only speed. A batch of differenced matrices (2 MB) should stay in
# the processor's cache, and a gradient costs about three runs of the filter.
_BATCH_NUMBERS = 2**18
_GRADIENT_COST = 3


def row_scores(
    spec: Specification, y: Array, x: Array, counted: Mask, params: Array, axes: Array
) -> Array:
    """Return the scores (rows, axes) along the columns of `axes`; zero where not `counted`.

    Finite differences work for any model, at two runs of the filter for each parameter. A VAR's
    analytic scores are used where they cost less.
    """
    has_aggregates = any(len(part.weights) > 1 for part in spec.observation.cumulators)
    is_autoregression = not spec.form.q and not has_aggregates
    if is_autoregression and spec.presample.is_exact and spec.noise.is_gaussian:
        rows, starts = _rows_needing_filter(spec, y)
        if _GRADIENT_COST * (rows + 1 - starts).sum() < 2 * axes.shape[1] * len(y):
            with suppress(ModelError):  # collinear shocks fail here, but not in the differences
                return _var_scores(spec, y, x, params, axes) * counted[:, None]

    def by_row(point: Array) -> Array:
        return spec.loglik_by_row(point, spec.innovations(point, y, x)) * counted

    return central_differences(by_row, params, axes)


def _rows_needing_filter(spec: Specification, y: Array) -> tuple[Indices, Indices]:
    """Return the rows whose scores need the Kalman filter, and the row where it starts for each."""
    places, p = np.arange(len(y)), spec.form.p
    has_gap = np.isnan(spec.observation.modelled(y)).any(axis=1)
    last_gap = np.maximum.accumulate(np.where(has_gap, places, -1))
    complete = places - last_gap  # the number of consecutive complete rows up to each row
    starts = np.maximum.accumulate(np.where(complete >= p, places + 1 - p, 0))
    rows = np.flatnonzero(complete <= p)
    if spec.observation.cumulators:  # their states depend on the levels before the first row
        return rows, np.zeros_like(rows)
    return rows, np.append(0, starts)[rows]


def _var_scores(spec: Specification, y: Array, x: Array, params: Array, axes: Array) -> Array:
    """Return a VAR's scores (rows, axes): analytic in its matrices, which are differenced.

    For a complete row after p complete rows, the prediction error is the shock u_t, and

        d l_t = z_t' (sum_i d ar_i w_{t-i} + ar(L) d path_t) + tr((z_t z_t' - sigma^-1) d sigma) / 2

    for z_t = sigma^-1 u_t and w = y - path, where path is the mean. Any other row's score is the
    gradient of the log-likelihood up to it less that of the rows before it. The filter for both can
    start at the last p complete rows.
    """
    form, observation, mean = spec.form, spec.observation, spec.mean_path(params, x)
    model, known = form.reduced(params), np.nan_to_num(observation.modelled(y) - mean)
    precision = np.linalg.inv(model.chol).T @ np.linalg.inv(model.chol)
    z = model.residuals(known) @ precision
    past = lagged(known, form.p).reshape(len(y), form.p, 1, form.m)
    d_ar, d_sigma = z[:, None, :, None] * past, (z[:, :, None] * z[:, None] - precision) / 2
    rows, starts = _rows_needing_filter(spec, y)
    d_system = _filtered_derivatives(spec, params, y - observation.observed(mean), rows, starts)

    def matrices(points: Array) -> list[Array]:
        """Return ar, sigma, any state space matrices, and the mean path, for rows of params."""
        ar, _, sigma = form.reduced(points)
        paths = np.array([spec.mean_path(point, x) for point in points])
        if not len(rows):
            return [ar, sigma, paths]
        system = observation.extended(spec.presample.matrices(form, points)[0])[0]
        return [ar, sigma, *system, paths]

    scores = np.empty((len(y), axes.shape[1]))
    count = max(1, _BATCH_NUMBERS // (d_system[0][0].size + y.size)) if len(rows) else len(axes.T)
    for first in range(0, axes.shape[1], count):
        steps = STEP * axes[:, first : first + count].T
        pairs = zip(matrices(params + steps), matrices(params - steps), strict=True)
        changes: list[Array] = [(up - down) / (2 * STEP) for up, down in pairs]
        batch = _chain_rule([d_ar, d_sigma], changes[:2])
        ar_of_path = polynomials.filter_rows(model.ar[:0], -model.ar, changes[-1])
        batch += np.einsum("ti,nti->tn", z, ar_of_path)
        if len(rows):
            batch[rows] = _chain_rule(d_system, changes[2:])
        scores[:, first : first + count] = batch
    return scores


def _filtered_derivatives(
    spec: Specification, params: Array, w: Array, rows: Indices, starts: Indices
) -> list[Array]:
    """Return the gradients of `rows`' log densities in transition, design, noise and mean path."""
    core, diffuse = spec.presample.matrices(spec.form, params)
    system = spec.observation.augmented(core.started(diffuse))[0]
    matrices = system[:3]

    def up_to(start: int, stop: int) -> list[Array]:
        d_mean = np.zeros(w.shape)
        if start == stop:
            return [*(np.zeros(part.shape) for part in matrices), d_mean]
        _, parts, d_w = kalman.derivatives(system, w[start:stop])
        d_mean[start:stop] = -d_w
        return [*parts[:3], spec.observation.adjoint(d_mean)]

    derivatives: list[Array] = [np.empty((len(rows), *part.shape)) for part in (*matrices, w)]
    span, after = (0, 0), up_to(0, 0)
    for i, (start, row) in enumerate(zip(starts, rows, strict=True)):
        before = after if span == (start, row) else up_to(start, row)
        span, after = (start, row + 1), up_to(start, row + 1)
        for part, new, old in zip(derivatives, after, before, strict=True):
            part[i] = new - old
    return derivatives


def _chain_rule(derivatives: list[Array], changes: list[Array]) -> Array:
    """Apply the chain rule to d row / d matrices and d matrices / d axis, giving (rows, axes)."""
    products = [
        of_rows.reshape(len(of_rows), -1) @ of_axes.reshape(len(of_axes), -1).T
        for of_rows, of_axes in zip(derivatives, changes, strict=True)
    ]
    return np.sum(products, axis=0)


# A standard deviation from n draws has the relative error 1 / sqrt(2 n), here 5%.
_RANDOM_DIRECTIONS = 200
_POINTS_PER_CALL = 64  # a judgement: enough to outweigh the overhead of a call


@dataclass(eq=False)
class EstimationErrors:
    """The distribution of the estimation errors. In this base class it is normal."""

    cov: Callable[[], Array]  # computes their covariance, with NaN for undetermined parameters

    @property
    def stderr(self) -> Array:
        """The standard error of each parameter."""
        return np.sqrt(np.maximum(np.diagonal(self.cov()), 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw estimation errors, (count, parameters)."""
        return rng.standard_normal((count, len(self._root))) @ self._root.T

    @cached_property
    def _root(self) -> Array:
        require_known_covariance(cov := self.cov())
        return square_root(cov)

    def jacobian(self, function: Function, params: Array, size: int) -> Array:
        """Differentiate `function` along each column of `axes`, which becomes the last axis.

        The sum of squares over that axis is the delta method's variance.
        """
        return central_differences(function, params, self.axes(function, params, size))

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """Return a square root (parameters, directions) of the covariance, for the delta method.

        Parameters without a standard error get zero rows, and `function` must not depend on them.
        `size` is the number of the function's values, for the check of memory.
        """
        check.affordable("The delta method", 4 * size * len(params), "Ask for fewer steps.")
        known, cov = ~np.isnan(self.stderr), self.cov()
        if not known.all():
            # Any small step shows dependence. It is upwards, as this may be a variance at zero.
            steps, value = np.diag(1e-4 * abs(params) + 1e-7)[~known], function(params)
            if not known.any() or any((function(params + step) != value).any() for step in steps):
                require_known_covariance(cov)
        axes = np.zeros((len(params), known.sum()))
        try:
            axes[known] = np.linalg.cholesky(cov[known][:, known])
        except np.linalg.LinAlgError:
            axes[known] = square_root(cov[known][:, known])
        return axes

    def stderr_of(self, function: Function, params: Array) -> Array:
        """Return the standard errors of `function`, which takes a vector or rows of vectors.

        A value that depends on a parameter without a standard error gets NaN.
        """
        known = ~np.isnan(self.stderr)
        steps = np.where(known, self.stderr, abs(params) + 1e-3)  # any nonzero step if unknown
        batches = np.array_split(STEP * np.diag(steps), 1 + len(params) // _POINTS_PER_CALL)
        changes = [function(params + moves) - function(params - moves) for moves in batches]
        jacobian = np.moveaxis(np.concatenate(changes), 0, -1) / (2 * STEP)
        scale, used = steps[known] + 1e-300, jacobian[..., known]
        correlation = self.cov()[np.ix_(known, known)] / scale / scale[:, None]
        stderr = np.sqrt(abs((used @ correlation * used).sum(axis=-1)))
        return np.where(jacobian[..., ~known].any(axis=-1), np.nan, stderr)


@dataclass(eq=False)
class ConjugateErrors(EstimationErrors):
    """Errors drawn from the exact posterior of `source()`. The delta method still uses `cov`."""

    source: Callable[[], Any]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw errors (count, parameters) from the exact posterior."""
        return self.source().errors(count, rng)


@dataclass(eq=False)
class SampledErrors(EstimationErrors):
    """Estimation errors resampled from the stored MCMC draws."""

    errors: Array  # (draws, parameters): the draws less the estimate

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw without replacement, and start again once all draws are used."""
        return self.errors[np.resize(rng.permutation(len(self.errors)), count)]

    def stderr_of(self, function: Function, params: Array) -> Array:
        """Return the standard deviation of `function` over the MCMC draws."""
        return function(params + self.errors).std(axis=0, ddof=1)


class NoErrors(EstimationErrors):
    """Stands in for parameters set by `fit.at`, and refuses draws and the delta method."""

    def _refuse(self, *_: object, **__: object) -> Array:
        raise ModelError(
            "The parameters of this fit were given to fit.at, so they have no uncertainty. Ask the "
            "estimated fit for that."
        )

    draw = axes = _refuse


@dataclass(eq=False)
class DrawnErrors(EstimationErrors):
    """Errors from a sampler, for models whose covariance matrix may be too large to form."""

    sampler: Any  # has `stderr`, and `errors(count, rng)` for draws (count, parameters)

    @property
    def stderr(self) -> Array:
        """The sampler's standard errors, which need no covariance matrix."""
        return self.sampler.stderr

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw errors (count, parameters) from the sampler."""
        return self.sampler.errors(count, rng)

    def jacobian(self, function: Function, params: Array, size: int) -> Array:
        """Differentiate along `axes`; one-sidedly if they are random, as their noise dominates."""
        if len(params) <= _RANDOM_DIRECTIONS:
            return super().jacobian(function, params, size)
        value, steps = function(params), STEP * self.axes(function, params, size).T
        return np.stack([(function(params + step) - value) / STEP for step in steps], axis=-1)

    def axes(self, function: Function, params: Array, size: int) -> Array:
        """Return a square root of the covariance; with many parameters, scaled random errors."""
        if len(params) <= _RANDOM_DIRECTIONS:
            return super().axes(function, params, size)
        errors = self.draw(_RANDOM_DIRECTIONS, np.random.default_rng(0))
        return errors.T / np.sqrt(_RANDOM_DIRECTIONS)

    def stderr_of(self, function: Function, params: Array) -> Array:
        """Return the delta method's standard errors of `function`."""
        return np.sqrt((self.jacobian(function, params, 1) ** 2).sum(axis=-1))


def require_known_covariance(cov: Array) -> None:
    """Raise a ModelError if the covariance has NaN."""
    if np.isnan(cov).any():
        raise ModelError(
            "This needs the covariance of parameters that the data do not determine, or that were "
            "given to fit.at (see the NaN in fit.stderr). After fit.at, ask the estimated fit. "
            "Otherwise fix them, fit a smaller model, or use a VARMA fit's bootstrap."
        )
