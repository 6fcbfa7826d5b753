"""Run the Kalman kernels on a system: likelihood, gradient and forecasts.

An exactly diffuse start needs no recursions of its own (de Jong, 1991). The first state is
a + A delta with a flat prior on delta. The filter is linear in its initial mean, so one further
path per column of A gives the errors as a linear function of delta, and least squares gives
delta's posterior N(d, S^-1). The diffuse log-likelihood is that at d, less log det(S) / 2.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from varma._checks import affordable
from varma._errors import ModelError
from varma._kernels.kalman import Filter
from varma._kernels.low_rank import LowRankFilter
from varma._kernels.smoother import NEEDS, Smoother
from varma._kernels.status import Status
from varma._types import Array
from varma.models.linalg import symmetric, unit_scale
from varma.models.lyapunov import solve_lyapunov
from varma.models.statespace.roots import Roots
from varma.models.statespace.system import Process, System

# A diffuse direction, of length 1, leaves a quantity finite if it moves it by less than this.
NEGLIGIBLE = 1e-7


class Posterior(NamedTuple):
    """What the data say of delta."""

    mean: Array
    root: Array  # root root' is the pseudo-inverse of S
    unknown: Array  # orthonormal columns: the directions that are still diffuse
    log_det: float  # of S, over its non-zero eigenvalues

    def centred(self, paths: Array) -> Array:
        """From path 0 and the paths of A, those that a `Pass` has."""
        directions = np.hstack([self.root, self.unknown]).T
        return np.vstack([paths[0] + self.mean @ paths[1:], directions @ paths[1:]])

    def determines(self, paths: Array) -> bool:
        """Whether none of the states is diffuse that path 0 and the paths of A describe."""
        return bool(abs(self.unknown.T @ paths[1:]).max(initial=0) <= NEGLIGIBLE)


class Pass(NamedTuple):
    """A run of the filter. Path 0 holds the means; the others' outer products add to covariances.

    The last `unknown` paths follow directions of delta that the data never determine.
    """

    kernel: Filter
    loglik: float
    unknown: int

    def moments(self, paths: Array, cov: Array) -> tuple[Array, Array]:
        """Means and covariances from paths (..., paths, n) of this run."""
        return moments(paths, cov, self.unknown)

    def require_determined(self, paths: Array) -> None:
        """Refuse a result to which these paths would give an infinite variance."""
        if self.unknown and abs(paths[..., -self.unknown :, :]).max(initial=0) > NEGLIGIBLE:
            raise ModelError(
                "The data never determine some of the diffuse states, so this has an infinite "
                "variance. Add data, or give the unobserved states a stationary or known start."
            )


def run_paths(system: System, y: Array, means: Array, keep: Container[str] = ()) -> Filter:
    """Filter y (rows, fed, m), less its intercept, from the initial means (paths, n)."""
    rows, fed, m = y.shape
    n, paths = len(system.transition), len(means)
    if keep:
        size = 3 * rows * max(n, m) * (paths + (n if "filtered_cov" in keep else 0))
        affordable("Keeping the filter's output", size, "Use fewer dates, states or draws.")
    if system.volatility is not None and (system.volatility.scales == 1).all():
        system = system._replace(volatility=None)
    cov = proper_cov(system)
    roots = Roots.of(system, cov, y[:, 0])
    kernel = (Filter if roots is None else LowRankFilter)(rows, m, n, paths, fed, keep)
    kernel.record["predicted"][0] = means
    kernel.record["predicted_cov"][0] = cov
    if system.volatility is not None:
        status = kernel.vary_noise(*map(np.ascontiguousarray, system.volatility))
        assert status == Status.OK
    if roots is not None and isinstance(kernel, LowRankFilter):
        status = kernel.start(*roots)
        assert status == Status.OK
    status = kernel.run(y - system.obs_intercept, *system[:5])
    if status == Status.SINGULAR:
        raise ModelError(
            f"The prediction errors of observation {kernel.row} have a singular covariance: the "
            "model says that some combination of the series is known exactly. Add measurement "
            "error or shocks; or, if an initial variance is huge, use init='diffuse'."
        )
    if status != Status.OK:
        raise ModelError(
            "The Kalman filter overflowed. Check the transition, and rescale the data."
        )
    return kernel


def proper_cov(system: System) -> Array:
    """The initial covariance given delta.

    Any variance may be added to a diffuse state. What its own noise builds up in n steps is on the
    right scale, and keeps F invertible where there is no measurement error.
    """
    if not system.diffuse.any():
        return system.initial_cov
    reach, power = system.state_noise, system.transition
    for _ in range((len(power) - 1).bit_length()):
        reach = reach + power @ reach @ power.T
        power = power @ power
    return system.initial_cov + np.diag(np.diagonal(reach) * system.diffuse)


def diffuse_means(system: System) -> Array:
    """The initial mean, and below it the columns of A."""
    columns = np.flatnonzero(system.diffuse)[:, None] == np.arange(len(system.diffuse))
    return np.vstack([system.initial_mean, columns])


def posterior(gram: Array) -> Posterior:
    """From the products of the standardised errors of path 0 and the paths of A."""
    information = gram[1:, 1:]
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known = values > 1e-13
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
    return Posterior(-root @ (root.T @ gram[1:, 0]), root, unknown, float(log_det))


def run(system: System, y: Array, keep: Container[str] = ()) -> Pass:
    """Filter y (rows, m). With a diffuse start, the paths are conditional on all of y."""
    if not system.diffuse.any():
        kernel = run_paths(system, y[:, None], system.initial_mean[None], keep)
        return Pass(kernel, kernel.loglik, 0)
    means = diffuse_means(system)
    delta = posterior(run_paths(system, y[:, None], means).record["gram"][0])
    kernel = run_paths(system, y[:, None], delta.centred(means), keep)
    return Pass(kernel, kernel.loglik - 0.5 * delta.log_det, delta.unknown.shape[1])


def loglik(system: System, y: Array, burn: int) -> float:
    """The log-likelihood of the rows from `burn` on, given those before."""
    return run(system, y).loglik - (run(system, y[:burn]).loglik if burn else 0.0)


def gradient(system: System, y: Array, burn: int) -> tuple[float, list[Array]]:
    """`loglik`, and its `derivatives` in the system."""
    value, parts, _ = derivatives(system, y)
    if not burn:
        return value, parts
    burnt, burnt_parts, _ = derivatives(system, y[:burn])
    return value - burnt, [a - b for a, b in zip(parts, burnt_parts, strict=True)]


def derivatives(system: System, y: Array) -> tuple[float, list[Array], Array]:
    """The log-likelihood, and its derivatives in the first eight fields of the system and in y.

    The dependence of a stationary start on the matrices is in the matrices' derivatives, and the
    derivatives in those initial moments are zero.
    """
    result = run(system, y, NEEDS)
    smoother = Smoother(result.kernel, ("d_y",))
    smoother.run()
    d = {name: values[0] for name, values in smoother.record.items()}
    d_transition, d_noise, d_intercept = d["d_transition"], d["d_state_noise"], d["d_intercept"][0]
    d_mean, d_cov, own = d["d_initial_mean"][0], d["d_initial_cov"], system.stationary
    if own.any():
        block = np.ix_(own, own)
        transition = system.transition[block]
        adjoint = solve_lyapunov(transition.T, d_cov[block])
        pull = np.linalg.solve(np.eye(len(transition)) - transition.T, d_mean[own])
        d_transition[block] += 2 * adjoint @ transition @ system.initial_cov[block]
        d_transition[block] += np.outer(pull, system.initial_mean[own])
        d_noise[block] += adjoint
        d_intercept[own] += pull
        d_mean[own], d_cov[block] = 0, 0
    d_y = smoother.record["d_y"].sum(axis=1)
    parts = [d_transition, d["d_design"], d_noise, d["d_obs_cov"], d_intercept, -d_y.sum(axis=0)]
    return result.loglik, [*parts, d_mean, d_cov], d_y


def moments(paths: Array, cov: Array, unknown: int = 0) -> tuple[Array, Array]:
    """Means and covariances from paths (..., paths, n), of which the last `unknown` are diffuse."""
    known = paths.shape[-2] - unknown
    if known > 1:
        cov = cov + paths[..., 1:known, :].swapaxes(-1, -2) @ paths[..., 1:known, :]
    if unknown:
        loose = np.where(abs(paths[..., known:, :]) > NEGLIGIBLE, paths[..., known:, :], 0)
        diffuse = loose.swapaxes(-1, -2) @ loose
        cov = np.where(abs(diffuse) > NEGLIGIBLE**2, np.copysign(np.inf, diffuse), cov)
    return paths[..., 0, :], without_negative_variances(cov)


def without_negative_variances(cov: Array) -> Array:
    """Rounding leaves about -1e-17 where a state is known exactly. Works in place."""
    diagonal = np.einsum("...ii->...i", cov)
    np.maximum(diagonal, 0, out=diagonal)
    return cov


def after(system: System, y: Array) -> System:
    """The system that starts at the row after y, given y; for predicting observations."""
    kernel = run_paths(system, y[:, None], diffuse_means(system))
    paths, cov, gram = (kernel.record[name][0] for name in ("predicted", "predicted_cov", "gram"))
    result = Pass(kernel, np.nan, 0)
    if system.diffuse.any():
        delta = posterior(gram)
        paths, result = delta.centred(paths), result._replace(unknown=delta.unknown.shape[1])
    ahead = paths
    for _ in range(len(cov) if result.unknown else 0):  # what the next n rows cannot see, none can
        result.require_determined(ahead @ system.design.T)
        ahead = ahead @ system.transition.T
    return restarted(system, len(y), *moments(paths[: len(paths) - result.unknown], cov))


def resumed(process: Process, rows: int) -> System:
    """`after` the first rows of a process."""
    done, system = process.past_known(rows)
    return system if 0 < done == rows else after(system, process.deviations[done:rows])


def restarted(system: System, rows: int, mean: Array, cov: Array) -> System:
    """The system that starts so many rows later, from a known distribution."""
    none, later = (
        np.zeros(len(mean), dtype=bool),
        system.volatility and system.volatility.after(rows),
    )
    return system._replace(
        initial_mean=mean, initial_cov=cov, diffuse=none, stationary=none, volatility=later
    )


def forecast(system: System, steps: int) -> tuple[Array, Array]:
    """The means and covariances of the first observations of a system with a proper start."""
    m = len(system.design)
    affordable(f"A forecast of {steps} steps", 4 * steps * m * m, "Ask for fewer steps.")
    unseen = np.full((steps, m), np.nan)
    record = run(system, unseen, ("predicted", "error_cov")).kernel.record
    mean = record["predicted"][:-1, 0] @ system.design.T + system.obs_intercept
    require_finite(mean, record["error_cov"])
    return mean, symmetric(record["error_cov"])


def expected(process: Process, first: int) -> Array:
    """The means of the rows from `first` on, given all that is observed."""
    system, y = resumed(process, first), process.deviations[first:]
    states = np.empty((len(process.offset) - first, len(system.transition)))
    state = system.initial_mean
    if len(y):
        kernel = run(system, y, NEEDS).kernel
        smoother = Smoother(kernel, ("smoothed",))
        smoother.run()
        states[: len(y)] = smoother.record["smoothed"][:, 0]
        state = kernel.record["predicted"][0, 0]
    for row in range(len(y), len(states)):
        states[row], state = state, system.transition @ state + system.state_intercept
    return states @ system.design.T + system.obs_intercept + process.offset[first:]


def require_finite(mean: Array, cov: Array) -> None:
    """Refuse forecasts that have overflowed."""
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ModelError("The forecasts overflow: the model is explosive. Ask for fewer steps.")
