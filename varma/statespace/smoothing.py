"""Filtered and smoothed states, imputation and simulation of a state space system.

There are m series and n states. Delta is the unknown initial value of the diffuse states. The
filter's "paths" are its means and their derivatives in delta; see `varma.statespace.kalman`.
"""

from dataclasses import dataclass, fields

import numpy as np

from varma._checks import affordable
from varma._kernels.smoother import NEEDS
from varma._linalg import nonzero_sds, square_root, upper_triangle
from varma._types import Array
from varma.statespace import kalman
from varma.statespace.kalman import DiffusePosterior, moments, run, run_paths, run_smoother
from varma.statespace.system import System, times

_INNOVATION_OUTPUTS = frozenset({"predicted", "errors", "error_cov", "standardised", "constant"})
_ALL_OUTPUTS = _INNOVATION_OUTPUTS | NEEDS | {"predicted_cov"}


@dataclass(frozen=True, eq=False, repr=False)
class Innovations:
    """The one-step predictions of y and their errors. `Filtered` describes the fields."""

    predictions: Array
    errors: Array
    error_cov: Array
    standardised_errors: Array
    loglik_by_row: Array


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Innovations):
    """The output of `StateSpace.filter`. Every array runs over the dates first.

    While a state is still diffuse, its variance is infinite and the prediction errors that depend
    on it have no standardised form (NaN).

    Attributes
    ----------
    predicted_state, predicted_cov
        The state's mean and covariance given the earlier observations.
    filtered_state, filtered_cov
        The state's mean and covariance given the current observation too.
    predictions, errors, error_cov
        One-step predictions of y, their errors (NaN where y is missing) and covariances.
    standardised_errors
        The observed errors times the inverse Cholesky factor of their covariance.
    loglik_by_row, loglik
        Each observation's log-density given those before, and the sum.
    """

    predicted_state: Array
    predicted_cov: Array
    filtered_state: Array
    filtered_cov: Array

    @property
    def loglik(self) -> float:
        """The log-likelihood of all observations."""
        return float(self.loglik_by_row.sum())

    def __repr__(self) -> str:
        names = ", ".join(field.name for field in fields(self))
        return f"<varma.{type(self).__name__}: {len(self.errors)} observations of {names}>"


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Filtered):
    """The output of `StateSpace.smooth`: all of `Filtered`, and the moments given all data.

    Attributes
    ----------
    smoothed_state, smoothed_cov
        The state's moments given the whole sample.
    """

    smoothed_state: Array
    smoothed_cov: Array


def in_standard_deviations(result: Innovations) -> Array:
    """Return the prediction errors (T, m), each divided by its standard deviation."""
    return result.errors / np.sqrt(np.einsum("tii->ti", result.error_cov))


def with_added_errors(result: Innovations, more: Array) -> Innovations:
    """Add `more` (rows, m) to the errors, and update the standardised errors and log densities."""
    errors, white = result.errors + more, result.standardised_errors.copy()
    rows = more.any(axis=1)
    white[rows] = _whiten_errors(errors[rows], result.error_cov[rows])
    squares = np.nansum(white**2 - result.standardised_errors**2, axis=1)
    loglik = result.loglik_by_row - squares / 2
    return Innovations(result.predictions, errors, result.error_cov, white, loglik)


def joined_innovations(head: Innovations, rows: int, rest: Innovations) -> Innovations:
    """Join the first `rows` rows of `head` and all of `rest`."""
    names = [field.name for field in fields(Innovations)]
    return Innovations(*(np.concatenate([vars(head)[n][:rows], vars(rest)[n]]) for n in names))


def innovations(system: System, y: Array) -> Innovations:
    """Run the Kalman filter, and keep only the predictions of y and their errors."""
    if not system.diffuse.any():
        output = run(system, y, _INNOVATION_OUTPUTS).kernel.record
        return Innovations(*_innovation_fields(system, y, output))
    head, _, rest = _diffuse_rows(system, y)
    first, rows = Innovations(*head), len(head[0])
    return first if rows == len(y) else joined_innovations(first, rows, innovations(rest, y[rows:]))


def filtered(system: System, y: Array) -> Filtered:
    """Run the Kalman filter, and keep the states' moments too."""
    if not system.diffuse.any():
        output = run(system, y, _ALL_OUTPUTS).kernel.record
        return Filtered(*_filtered_fields(system, y, output))
    head, deltas, rest = _diffuse_rows(system, y)
    first, tail = np.split(y, [len(head[0])])
    means = kalman.diffuse_means(system)
    output = run_paths(system, first[:, None], means, _ALL_OUTPUTS).record
    for name, known in (("predicted", deltas[:-1]), ("filtered", deltas[1:])):
        states = map(DiffusePosterior.moments, known, output[name], output[f"{name}_cov"])
        head += [np.array(part) for part in zip(*states, strict=True)]
    if len(tail):
        rows = _filtered_fields(rest, tail, run(rest, tail, _ALL_OUTPUTS).kernel.record)
        head = [np.concatenate(pair) for pair in zip(head, rows, strict=True)]
    return Filtered(*head)


def filtered_means(system: System, y: Array) -> Array:
    """Return the filtered states (rows, n) without their covariances."""
    if system.diffuse.any():
        return filtered(system, y).filtered_state
    return run(system, y, ("filtered",)).kernel.record["filtered"][:, 0]


def _innovation_fields(system: System, y: Array, output: dict[str, Array]) -> list[Array]:
    """Return the fields of `Innovations` from the kernel's output."""
    standardised = output["standardised"][:, 0]
    missing = np.isnan(y)
    return [
        system.observed(output["predicted"][:-1, 0]),
        np.where(missing, np.nan, output["errors"][:, 0]),
        output["error_cov"],
        np.where(missing, np.nan, standardised),
        output["constant"].ravel() - 0.5 * np.einsum("ij,ij->i", standardised, standardised),
    ]


def _filtered_fields(system: System, y: Array, output: dict[str, Array]) -> list[Array]:
    """Return the fields of `Filtered` from the kernel's output."""
    return [
        *_innovation_fields(system, y, output),
        *moments(output["predicted"][:-1], output["predicted_cov"][:-1]),
        *moments(output["filtered"], output["filtered_cov"]),
    ]


def _diffuse_rows(system: System, y: Array) -> tuple[list[Array], list[DiffusePosterior], System]:
    """Filter the first rows, until no state is diffuse.

    Return the fields of `Innovations` for those rows, delta's posterior before each and after the
    last, and the system that continues from there.
    """
    means = kalman.diffuse_means(system)
    given_delta = kalman.restarted(system, 0, means[0], kalman.proper_cov(system))
    count = 8  # rows to try first; this number and its growth affect only speed
    while True:
        output = run_paths(given_delta, y[:count, None], means, _INNOVATION_OUTPUTS).record
        delta = kalman.diffuse_posterior(output["gram"][0])
        if count >= len(y) or delta.determines(output["predicted"][-1]):
            break
        count *= 4
    triangle: Array = np.zeros((0, len(means)))  # R of the standardised errors' QR factors
    deltas = [delta := kalman.diffuse_posterior(triangle.T @ triangle)]
    rows, total = [], 0.0
    for t, white in enumerate(output["standardised"]):
        matrices = system.at(t)
        paths = output["predicted"][t] @ matrices.design.T
        prediction, cov = delta.moments(paths, output["error_cov"][t])
        triangle = upper_triangle(np.vstack([triangle, white.T]))
        if white[1:].any():  # otherwise the row has no information on delta
            delta = kalman.diffuse_posterior(triangle.T @ triangle)
        deltas.append(delta)
        residual = triangle @ np.append(1, delta.mean)
        before, total = total, -0.5 * (residual @ residual + delta.log_det)
        loglik = output["constant"][t, 0, 0] + total - before
        rows.append((prediction + matrices.obs_intercept, cov, loglik))
        if delta.determines(output["predicted"][t + 1]):
            break
    predictions, cov, loglik = (np.array(part) for part in zip(*rows, strict=True))
    errors = y[: t + 1] - predictions
    last = run_paths(given_delta, y[: t + 1, None], means).record
    start = delta.moments(last["predicted"][0], last["predicted_cov"][0])
    head = [predictions, errors, cov, _whiten_errors(errors, cov), loglik]
    return head, deltas, kalman.restarted(system, t + 1, *start)


def _whiten_errors(errors: Array, cov: Array) -> Array:
    """Multiply errors by cov's inverse Cholesky factor. Missing or diffuse errors give NaN."""
    usable = ~np.isnan(errors) & np.isfinite(np.einsum("...ii->...i", cov))
    cov = np.where(usable[..., None] & usable[..., None, :], cov, np.eye(errors.shape[-1]))
    white = np.linalg.solve(np.linalg.cholesky(cov), np.where(usable, errors, 0)[..., None])
    return np.where(usable, white[..., 0], np.nan)


def smoothed(system: System, y: Array) -> Smoothed:
    """Run the Kalman filter and smoother, and keep the output of both."""
    if system.diffuse.any():
        return Smoothed(*[*vars(filtered(system, y)).values(), *smooth(system, y)])
    result = run(system, y, _ALL_OUTPUTS)  # one run of the filter serves both
    states = moments(*result.smoothed())
    return Smoothed(*[*_filtered_fields(system, y, result.kernel.record), *states])


def smooth(system: System, y: Array) -> tuple[Array, Array]:
    """Return the means (T, n) and covariances (T, n, n) of the states, given all of y."""
    result = run(system, y, NEEDS)
    return moments(*result.smoothed(), result.unknown)


def smoothed_means(system: System, y: Array) -> Array:
    """Return the means (T, n) of the states given all of y, without computing covariances."""
    return run_smoother(run(system, y, NEEDS).kernel, "smoothed")["smoothed"][:, 0]


def impute(system: System, y: Array) -> tuple[Array, Array]:
    """Return the means and variances (T, m) of y's entries, given those that are observed."""
    result = run(system, y, NEEDS)
    paths, cov = result.smoothed()
    system = system.at(slice(len(y)))
    kalman.require_determined(paths @ system.design.swapaxes(-1, -2), result.unknown)
    paths = paths[:, : paths.shape[1] - result.unknown]
    mean, variance = y.copy(), np.zeros(y.shape)
    patterns, pattern_of_row = np.unique(np.isnan(y), axis=0, return_inverse=True)
    for i, missing in enumerate(patterns):
        if not missing.any():
            continue
        rows = np.flatnonzero(pattern_of_row.ravel() == i)
        _, design, _, obs_cov, _, intercept, *_ = system.at(rows)
        # Measurement errors may be correlated. `unexplained` maps them to the residuals of the
        # missing ones on those that are observed.
        scale = nonzero_sds(obs_cov)[..., None]
        correlation = obs_cov / scale / scale.swapaxes(-1, -2) * ~missing
        inverse = np.linalg.pinv(correlation * ~missing[:, None], hermitian=True)
        coefs = (scale * correlation @ inverse / scale.swapaxes(-1, -2))[..., missing, :] * ~missing
        unexplained = np.eye(len(missing))[missing] - coefs
        loadings = unexplained @ design
        spread = loadings @ cov[rows] @ loadings.swapaxes(-1, -2)
        spread += unexplained @ obs_cov @ unexplained.swapaxes(-1, -2)
        of_state, spread = moments(paths[rows] @ loadings.swapaxes(-1, -2), spread)
        from_observed = times(coefs, np.nan_to_num(y[rows] - intercept))
        mean[np.ix_(rows, missing)] = intercept[..., missing] + of_state + from_observed
        variance[np.ix_(rows, missing)] = np.einsum("tii->ti", spread)
    return mean, variance


def simulate(
    system: System, means: Array, rows: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw y (paths, rows, m) and states (paths, rows, n) from the initial `means` (paths, n)."""
    paths, (m, n) = len(means), system.shape
    affordable("This simulation", 2 * paths * rows * (n + m), "Draw it in parts.")
    inputs, steps = rng.standard_normal((paths, rows, n)), system.at(slice(max(rows - 1, 0)))
    inputs[:, 1:] = times(square_root(steps.state_noise), inputs[:, 1:]) + steps.state_intercept
    inputs[:, :1] = inputs[:, :1] @ square_root(kalman.proper_cov(system)).T + means[:, None]
    states, root = system.driven_by(inputs), square_root(system.at(slice(rows)).obs_cov)
    return system.observed(states) + times(root, rng.standard_normal((paths, rows, m))), states


def draw_smoothed(system: System, y: Array, paths: int, rng: np.random.Generator) -> Array:
    """Draw states (paths, T, n) from their distribution given y.

    This is the simulation smoother of Durbin and Koopman (2002): draw states and data from the
    model, and add the smoothed states of the difference between y and the drawn data.
    """
    m, n = system.shape
    affordable("These draws", 2 * paths * len(y) * n, "Draw them in parts.")
    result = run(system, y, ("predicted",))
    initial = result.kernel.record["predicted"][0]
    kalman.require_determined(initial, result.unknown)
    means = initial[0] + rng.standard_normal((paths, len(initial) - 1)) @ initial[1:]
    drawn_y, drawn_states = simulate(system, means, len(y), rng)
    centred = system._replace(state_intercept=np.zeros(n), obs_intercept=np.zeros(m))
    differences = np.ascontiguousarray((y - drawn_y).transpose(1, 0, 2))
    kernel = run_paths(centred, differences, 0 * means, NEEDS)
    return drawn_states + run_smoother(kernel, "smoothed")["smoothed"].transpose(1, 0, 2)
