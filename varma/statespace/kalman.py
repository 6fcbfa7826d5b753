"""Run the Kalman filter's kernels on a system: likelihood, gradient and forecasts.

There are n states and m series. A diffuse start follows de Jong (1991): the first state's mean is
a + A delta, with a flat prior on delta. The filter is linear in its initial mean, so several means
("paths") can share one covariance recursion. Path 0 starts at a, and one more at each column of A.
They give the errors as a linear function of delta, and least squares gives the posterior
N(d, S^-1) of delta. The diffuse log-likelihood is that at d, less log det(S) / 2.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from varma._checks import affordable
from varma._errors import ModelError
from varma._kernels.kalman import Filter
from varma._kernels.low_rank import LowRankFilter
from varma._kernels.smoother import NEEDS, Smoother
from varma._kernels.status import Status
from varma._linalg import nonzero_sds, solve_lyapunov, symmetric
from varma._polynomials import padded
from varma._types import Array
from varma.statespace.system import DATED_FIELDS, Process, System

# A quantity has a finite variance if a unit step in each diffuse direction moves it by less than
# this. The value is a judgement, a little above the square root of the machine epsilon.
_NEGLIGIBLE = 1e-7
# The fields of a `System` that the kernel takes, in its order, and the names of their derivatives.
_KERNEL_FIELDS = {
    "transition": "d_transition",
    "design": "d_design",
    "state_noise": "d_state_noise",
    "obs_cov": "d_obs_cov",
    "state_intercept": "d_intercept",
}


class DiffusePosterior(NamedTuple):
    """The posterior N(d, S^-1) of delta, the initial value of the diffuse states."""

    mean: Array
    root: Array  # root root' is the pseudo-inverse of S
    unknown: Array  # orthonormal columns: the directions that are still diffuse
    log_det: float  # of S, over its non-zero eigenvalues

    def centred(self, paths: Array) -> Array:
        """Convert paths from a and A to paths from a + A d, A `root` and A `unknown`, as rows."""
        directions = np.hstack([self.root, self.unknown]).T
        return np.vstack([paths[0] + self.mean @ paths[1:], directions @ paths[1:]])

    def moments(self, paths: Array, cov: Array) -> tuple[Array, Array]:
        """Return the mean and covariance of paths[0] + delta' paths[1:] + N(0, cov)."""
        return moments(self.centred(paths), cov, self.unknown.shape[1])

    def determines(self, paths: Array) -> bool:
        """Return whether all states have a finite variance, given their paths from a and A."""
        return bool(abs(self.unknown.T @ paths[1:]).max(initial=0) <= _NEGLIGIBLE)


class FilterPass(NamedTuple):
    """A filter run whose path 0 is the mean. The others carry the uncertainty about delta.

    The last `unknown` paths follow directions of delta that the data never determine.
    """

    kernel: Filter
    loglik: float
    unknown: int

    def smoothed(self) -> tuple[Array, Array]:
        """Return the smoothed paths (T, paths, n), and the covariances (T, n, n) given delta."""
        output = run_smoother(self.kernel, "smoothed", "smoothed_cov")
        return output["smoothed"], output["smoothed_cov"]


def run_paths(system: System, y: Array, means: Array, keep: Container[str] = ()) -> Filter:
    """Run the filter from each of the initial `means` (paths, n), and return the kernel.

    y (rows, fed, m) has the data of the first `fed` paths, and the others observe zeros. `keep`
    names the outputs that the kernel stores for every row.
    """
    rows, fed, m = y.shape
    paths, n = means.shape
    if keep:
        size = 3 * rows * max(n, m) * (paths + (n if "filtered_cov" in keep else 0))
        affordable("Keeping the filter's output", size, "Use fewer dates, states or draws.")
    if system.volatility is not None and (system.volatility.scales == 1).all():
        system = system._replace(volatility=None)
    cov = proper_cov(system)
    dated = system.dated
    roots = None if dated else _low_rank_start(system, cov, y[:, 0])
    kernel = (Filter if roots is None else LowRankFilter)(rows, m, n, paths, fed, keep)
    kernel.record["predicted"][0] = means
    kernel.record["predicted_cov"][0] = cov
    if system.volatility is not None:
        status = kernel.vary_noise(*map(np.ascontiguousarray, system.volatility))
        assert status == Status.OK
    if roots is not None and isinstance(kernel, LowRankFilter):
        status = kernel.start(*roots)
        assert status == Status.OK
    matrices = list(system[:5])
    for which, name in enumerate(_KERNEL_FIELDS if dated else ()):
        if name in dated:
            values = np.ascontiguousarray(dated[name])
            status, matrices[which] = kernel.vary(which, values.reshape(len(values), -1)), values[0]
            assert status == Status.OK
    intercept = system.obs_intercept
    status = kernel.run(
        y - (intercept if intercept.ndim == 1 else intercept[:rows, None]), *matrices
    )
    if status == Status.SINGULAR:
        raise ModelError(
            f"The prediction errors of observation {kernel.row} have a singular covariance: the "
            "model says that some combination of the series is known exactly. Add measurement "
            "error or shocks; or, if an initial variance is huge, use init='diffuse'."
        )
    if status != Status.OK:
        raise ModelError("The Kalman filter overflowed. Check the transition and rescale the data.")
    return kernel


def proper_cov(system: System) -> Array:
    """Return the initial covariance given delta.

    Adding variance to a diffuse state changes no result. Each gets what noise builds up in about
    n steps, which keeps the errors' covariance invertible where there is no measurement error.
    """
    if not system.diffuse.any():
        return system.initial_cov
    # Of matrices that vary by date, the averages serve.
    accumulated, power = (
        matrix.mean(axis=0) if matrix.ndim > 2 else matrix
        for matrix in (system.state_noise, system.transition)
    )
    for _ in range((len(power) - 1).bit_length()):
        accumulated = accumulated + power @ accumulated @ power.T
        power = power @ power
    return system.initial_cov + np.diag(np.diagonal(accumulated) * system.diffuse)


def diffuse_means(system: System) -> Array:
    """Return the initial means of the paths as rows: a, and then the columns of A."""
    columns = np.flatnonzero(system.diffuse)[:, None] == np.arange(len(system.diffuse))
    return np.vstack([system.initial_mean, columns])


def diffuse_posterior(gram: Array) -> DiffusePosterior:
    """Return delta's posterior from `gram`, the cross products of the paths' whitened errors."""
    information = gram[1:, 1:]
    scale = nonzero_sds(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known = values > 1e-13  # smaller eigenvalues are taken for rounding errors (a judgement)
    if known.all():
        root = vectors / np.sqrt(values) / scale[:, None]
        unknown = vectors[:, :0]
        log_det = np.log(values).sum() + 2 * np.log(scale).sum()
    else:
        left, singular, _ = np.linalg.svd(scale[:, None] * vectors * np.sqrt(values * known))
        rank = known.sum()
        root = left[:, :rank] / singular[:rank]
        unknown = left[:, rank:]
        log_det = 2 * np.log(singular[:rank]).sum()
    return DiffusePosterior(-root @ (root.T @ gram[1:, 0]), root, unknown, float(log_det))


def run(system: System, y: Array, keep: Container[str] = ()) -> FilterPass:
    """Filter y (rows, m). With a diffuse start, the paths are conditional on all of y."""
    if not system.diffuse.any():
        kernel = run_paths(system, y[:, None], system.initial_mean[None], keep)
        return FilterPass(kernel, kernel.loglik, 0)
    means = diffuse_means(system)
    system = system._replace(initial_cov=proper_cov(system), diffuse=np.zeros_like(system.diffuse))
    delta = diffuse_posterior(run_paths(system, y[:, None], means).record["gram"][0])
    centred = delta.centred(means)[: None if keep else 1]  # the likelihood needs only path 0
    kernel = run_paths(system, y[:, None], centred, keep)
    return FilterPass(kernel, kernel.loglik - 0.5 * delta.log_det, delta.unknown.shape[1])


def run_smoother(kernel: Filter, *keep: str) -> dict[str, Array]:
    """Run the smoother after a filter that kept `NEEDS`, and return the outputs named in `keep`."""
    smoother = Smoother(kernel, keep)
    smoother.run()
    return smoother.record


def loglik(system: System, y: Array, burn: int) -> float:
    """Return the log-likelihood of the rows from `burn` on, given the earlier rows."""
    return run(system, y).loglik - (run(system, y[:burn]).loglik if burn else 0.0)


def gradient(system: System, y: Array, burn: int) -> tuple[float, list[Array]]:
    """Return `loglik` and its derivatives in the system's fields `transition` to `initial_cov`."""
    value, parts, _ = derivatives(system, y)
    if not burn:
        return value, parts
    burnt, burnt_parts, _ = derivatives(system, y[:burn])
    return value - burnt, [a - b for a, b in zip(parts, burnt_parts, strict=True)]


def derivatives(system: System, y: Array) -> tuple[float, list[Array], Array]:
    """Return the log-likelihood, and its derivatives in `transition` to `initial_cov`, and in y.

    A stationary start is a function of the matrices, so its effect is included in their
    derivatives, and the derivatives in its own mean and covariance are zero.
    """
    result = run(system, y, NEEDS)
    dated, first = system.dated, system.at(0)
    output = run_smoother(result.kernel, "d_y", *(_KERNEL_FIELDS.get(name, "") for name in dated))
    d_y = output["d_y"][: len(y), 0]
    by_row = [output[name] for name in _KERNEL_FIELDS.values()]  # one row, the sum, if constant
    by_row.append(-d_y if "obs_intercept" in dated else -d_y.sum(axis=0, keepdims=True))
    d_mean, d_cov = output["d_initial_mean"][0, 0], output["d_initial_cov"][0]
    if (stationary := system.stationary).any():  # that start is the first row's
        d_transition, d_noise, d_intercept = by_row[0][0], by_row[2][0], by_row[4][0, 0]
        block = np.ix_(stationary, stationary)
        transition = first.transition[block]
        adjoint = solve_lyapunov(transition.T, d_cov[block])
        mean_adjoint = np.linalg.solve(np.eye(len(transition)) - transition.T, d_mean[stationary])
        d_transition[block] += 2 * adjoint @ transition @ system.initial_cov[block]
        d_transition[block] += np.outer(mean_adjoint, system.initial_mean[stationary])
        d_noise[block] += adjoint
        d_intercept[stationary] += mean_adjoint
        d_mean[stationary], d_cov[block] = 0, 0
    parts = [
        (padded(rows, len(field)) if name in dated else rows).reshape(field.shape)
        for name, field, rows in zip(DATED_FIELDS, system[:6], by_row, strict=True)
    ]
    return result.loglik, [*parts, d_mean, d_cov], d_y


def moments(paths: Array, cov: Array, unknown: int = 0) -> tuple[Array, Array]:
    """Return the mean and covariance that a `FilterPass`'s paths (..., paths, n) and cov imply."""
    known = paths.shape[-2] - unknown
    if known > 1:
        cov = cov + paths[..., 1:known, :].swapaxes(-1, -2) @ paths[..., 1:known, :]
    if unknown:
        diffuse_paths = np.where(abs(paths[..., known:, :]) > _NEGLIGIBLE, paths[..., known:, :], 0)
        diffuse = diffuse_paths.swapaxes(-1, -2) @ diffuse_paths
        cov = np.where(abs(diffuse) > _NEGLIGIBLE**2, np.copysign(np.inf, diffuse), cov)
    return paths[..., 0, :], without_negative_variances(cov)


def require_determined(paths: Array, unknown: int) -> None:
    """Raise a ModelError if the last `unknown` paths (..., paths, n) imply an infinite variance."""
    if unknown and abs(paths[..., -unknown:, :]).max(initial=0) > _NEGLIGIBLE:
        raise ModelError(
            "The data never determine some of the diffuse states, so this has an infinite "
            "variance. Add data, or give the unobserved states a stationary or known start."
        )


def without_negative_variances(cov: Array) -> Array:
    """Set to zero, in place, the negative variances that rounding gives exactly known states."""
    diagonal = np.einsum("...ii->...i", cov)
    np.maximum(diagonal, 0, out=diagonal)
    return cov


def system_after(system: System, y: Array) -> System:
    """Return the system that starts in the row after y, given y, to predict later observations."""
    kernel = run_paths(system, y[:, None], diffuse_means(system))
    paths, cov, gram = (kernel.record[name][0] for name in ("predicted", "predicted_cov", "gram"))
    if system.diffuse.any():
        delta = diffuse_posterior(gram)
        paths, unknown = delta.centred(paths), delta.unknown.shape[1]
        ahead, paths = paths, paths[: len(paths) - unknown]
        # By Cayley-Hamilton, a direction that affects none of the next n rows affects no later row,
        # if the matrices are constant.
        stop = max(map(len, system.dated.values()), default=len(y) + len(cov))
        for row in map(system.at, range(len(y), stop if unknown else 0)):
            require_determined(ahead @ row.design.T, unknown)
            ahead = ahead @ row.transition.T
    return restarted(system, len(y), *moments(paths, cov))


def resumed(process: Process, rows: int) -> System:
    """Return the system that starts after the first `rows` rows of a process, given those rows."""
    done, system = process.skip_known_rows(rows)
    return system if 0 < done == rows else system_after(system, process.deviations[done:rows])


def restarted(system: System, rows: int, mean: Array, cov: Array) -> System:
    """Return the system that starts `rows` rows later, from the state N(mean, cov)."""
    none = np.zeros(len(mean), dtype=bool)
    later = system.volatility and system.volatility.after(rows)
    return system.at(slice(rows, None))._replace(
        initial_mean=mean, initial_cov=cov, diffuse=none, stationary=none, volatility=later
    )


def forecast(system: System, steps: int) -> tuple[Array, Array]:
    """Return the means and covariances of the first `steps` observations. No state is diffuse."""
    m = system.shape[0]
    affordable(f"A forecast of {steps} steps", 4 * steps * m * m, "Ask for fewer steps.")
    missing = np.full((steps, m), np.nan)
    output = run(system, missing, ("predicted", "error_cov")).kernel.record
    mean = system.observed(output["predicted"][:-1, 0])
    require_finite(mean, output["error_cov"])
    return mean, symmetric(output["error_cov"])


def expected(process: Process, first: int) -> Array:
    """Return the means of the process's rows from `first` on, given all observed values."""
    system, y = resumed(process, first), process.deviations[first:]
    states = np.empty((len(process.offset) - first, system.shape[1]))
    state = system.initial_mean
    if len(y):
        kernel = run(system, y, NEEDS).kernel
        states[: len(y)] = run_smoother(kernel, "smoothed")["smoothed"][:, 0]
        state = kernel.record["predicted"][0, 0]
    if len(states) > len(y):
        later = system.at(slice(len(y), len(states) - 1))
        inputs = np.empty((1, len(states) - len(y), len(state)))
        inputs[0, 0], inputs[0, 1:] = state, later.state_intercept
        states[len(y) :] = later.driven_by(inputs)[0]
    return system.observed(states) + process.offset[first:]


def joint_forecast(system: System, rows: int) -> tuple[Array, Array]:
    """Return the mean (rows, m) and covariance (rows, m, rows, m) of the first observations."""
    m, n = system.shape
    output = run(system, np.full((rows, m), np.nan), ("predicted", "predicted_cov")).kernel.record
    cov, with_earlier = np.empty((rows * m, rows * m)), np.zeros((n, 0))  # cov(x_t, y_0, ..., y_t)
    for t, row in enumerate(map(system.at, range(rows))):
        with_earlier = np.hstack([with_earlier, output["predicted_cov"][t] @ row.design.T])
        block, now = row.design @ with_earlier, slice(t * m, (t + 1) * m)
        block[:, now] = symmetric(block[:, now]) + row.obs_cov
        cov[now, : now.stop], cov[: now.stop, now] = block, block.T
        with_earlier = row.transition @ with_earlier
    return system.observed(output["predicted"][:-1, 0]), cov.reshape(rows, m, rows, m)


def require_finite(mean: Array, cov: Array) -> None:
    """Raise a ModelError if forecasts have overflowed."""
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ModelError("The forecasts overflow: the model is explosive. Ask for fewer steps.")


# With n states whose covariance has rank r, a row costs the low-rank filter about 6 n r^2
# operations, and the ordinary filter 2 n^3. The share bounds both r / n and the share of missing
# values, which raise the rank. Both limits are judgements.
_LOW_RANK_MIN_STATES, _LOW_RANK_MAX_SHARE = 24, 1 / 3


def _low_rank_start(system: System, cov: Array, y: Array) -> tuple[Array, Array, Array] | None:
    """Return the arguments of `LowRankFilter.start`, or None if the ordinary filter suits better.

    They are the square roots of the initial covariance `cov` and of the state noise (of sigma, if
    the volatility changes), and for each state the variance against which rounding is judged.
    """
    n, volatility = len(cov), system.volatility
    if n < _LOW_RANK_MIN_STATES or system.obs_cov.any():
        return None
    is_missing = np.isnan(y)
    is_missing = is_missing[:, ~is_missing.all(axis=0)]  # ignore series that are never observed
    if is_missing.sum() >= _LOW_RANK_MAX_SHARE * is_missing.size:
        return None
    initial_root = _pivoted_cholesky(cov)
    if initial_root is None or len(initial_root) > _LOW_RANK_MAX_SHARE * n:
        return None
    noise_root = _pivoted_cholesky(system.state_noise if volatility is None else volatility.sigma)
    if noise_root is None:
        return None
    # That variance is what one period's noise gives a state when it first affects it, or else zero.
    impact = noise_root if volatility is None else noise_root @ volatility.loadings.T
    variances = np.zeros(n)
    while (is_new := (variances == 0) & impact.any(axis=0)).any():
        variances[is_new] = (impact[:, is_new] ** 2).sum(axis=0) + np.finfo(float).tiny
        impact = impact @ system.transition.T
    return initial_root, noise_root, variances


def _pivoted_cholesky(cov: Array) -> Array | None:
    """Return R (rank, n) with R' R = cov, or None if cov is zero or indefinite beyond rounding."""
    scale = nonzero_sds(cov)
    correlation = cov / scale / scale[:, None]
    factor, order, rank, _ = dpstrf(correlation)
    root = np.zeros((rank, len(cov)))
    root[:, order - 1] = np.triu(factor[:rank])
    is_exact = abs(root.T @ root - correlation).max() < 4 * len(cov) * np.finfo(float).eps
    return root * scale if rank and is_exact else None
