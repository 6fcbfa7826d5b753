"""The Kalman filter's and smoother's output, row by row."""

from dataclasses import dataclass, fields

import numpy as np

from varma._kernels.smoother import NEEDS, Smoother
from varma._types import Array
from varma.models.linalg import upper_triangle
from varma.models.statespace import passes, smoothing
from varma.models.statespace.system import System

_ERRORS = frozenset({"predicted", "errors", "error_cov", "standardised", "constant"})
_EVERYTHING = _ERRORS | NEEDS | {"predicted_cov"}


@dataclass(frozen=True, eq=False, repr=False)
class Innovations:
    """The part of the filter's output that concerns the observations."""

    predictions: Array
    errors: Array
    error_cov: Array
    standardised_errors: Array
    loglik_by_row: Array


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Innovations):
    """The output of `StateSpace.filter`. Every array runs over the dates first.

    While a state is still diffuse, its variance is infinite and the errors that it reaches have no
    standardised form (NaN).

    Attributes
    ----------
    predicted_state, predicted_cov
        The state's moments given the observations before.
    filtered_state, filtered_cov
        The same given the current observation too.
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


def in_standard_deviations(found: Innovations) -> Array:
    """Each error over its own."""
    return found.errors / np.sqrt(np.einsum("tii->ti", found.error_cov))


def widened(found: Innovations, more: Array) -> Innovations:
    """With these amounts added to the errors."""
    errors, white = found.errors + more, found.standardised_errors.copy()
    rows = more.any(axis=1)
    white[rows] = _whiten(errors[rows], found.error_cov[rows])
    squares = np.nansum(white**2 - found.standardised_errors**2, axis=1)
    return Innovations(
        found.predictions, errors, found.error_cov, white, found.loglik_by_row - squares / 2
    )


def continued(found: Innovations, rows: int, rest: Innovations) -> Innovations:
    """The first rows of `found`, and then the others."""
    names = [field.name for field in fields(Innovations)]
    return Innovations(*(np.concatenate([vars(found)[n][:rows], vars(rest)[n]]) for n in names))


def innovations(system: System, y: Array) -> Innovations:
    """Filter, keeping no covariances of the state."""
    if not system.diffuse.any():
        return Innovations(*_observations(system, y, passes.run(system, y, _ERRORS).kernel.record))
    head, _, rest = _diffuse_rows(system, y)
    first, rows = Innovations(*head), len(head[0])
    return first if rows == len(y) else continued(first, rows, innovations(rest, y[rows:]))


def filtered(system: System, y: Array) -> Filtered:
    """Filter. A diffuse start is followed row by row until the data have fixed it."""
    if not system.diffuse.any():
        return Filtered(*_rows(system, y, passes.run(system, y, _EVERYTHING).kernel.record))
    head, deltas, rest = _diffuse_rows(system, y)
    first, tail = np.split(y, [len(head[0])])
    means = passes.diffuse_means(system)
    record = passes.run_paths(system, first[:, None], means, _EVERYTHING).record
    for name, known in (("predicted", deltas[:-1]), ("filtered", deltas[1:])):
        states = map(_given, known, record[name], record[f"{name}_cov"])
        head += [np.array(part) for part in zip(*states, strict=True)]
    if len(tail):
        rows = _rows(rest, tail, passes.run(rest, tail, _EVERYTHING).kernel.record)
        head = [np.concatenate(pair) for pair in zip(head, rows, strict=True)]
    return Filtered(*head)


def filtered_means(system: System, y: Array) -> Array:
    """The filtered states alone."""
    if system.diffuse.any():
        return filtered(system, y).filtered_state
    return passes.run(system, y, ("filtered",)).kernel.record["filtered"][:, 0]


def smoothed(system: System, y: Array) -> Smoothed:
    """Filter and smooth."""
    if system.diffuse.any():
        return Smoothed(*[*vars(filtered(system, y)).values(), *smoothing.smooth(system, y)])
    kernel = passes.run(system, y, _EVERYTHING).kernel
    smoother = Smoother(kernel, ("smoothed", "smoothed_cov"))
    smoother.run()
    moments = passes.moments(smoother.record["smoothed"], smoother.record["smoothed_cov"])
    return Smoothed(*[*_rows(system, y, kernel.record), *moments])


def _observations(system: System, y: Array, record: dict[str, Array]) -> list[Array]:
    standardised = record["standardised"][:, 0]
    missing = np.isnan(y)
    return [
        record["predicted"][:-1, 0] @ system.design.T + system.obs_intercept,
        np.where(missing, np.nan, record["errors"][:, 0]),
        record["error_cov"],
        np.where(missing, np.nan, standardised),
        record["constant"].ravel() - 0.5 * np.einsum("ij,ij->i", standardised, standardised),
    ]


def _rows(system: System, y: Array, record: dict[str, Array]) -> list[Array]:
    return [
        *_observations(system, y, record),
        *passes.moments(record["predicted"][:-1], record["predicted_cov"][:-1]),
        *passes.moments(record["filtered"], record["filtered_cov"]),
    ]


def _diffuse_rows(system: System, y: Array) -> tuple[list[Array], list[passes.Posterior], System]:
    """The `Innovations`' fields until no state is diffuse, and the system that goes on from there.

    Between them stands delta's posterior before each of those rows, and after the last.
    """
    means = passes.diffuse_means(system)
    given_delta = passes.restarted(system, 0, means[0], passes.proper_cov(system))
    record = _until_determined(given_delta, y, means)
    triangle: Array = np.zeros((0, len(means)))  # its products are those of the standardised errors
    deltas = [delta := passes.posterior(triangle.T @ triangle)]
    rows, total = [], 0.0
    for t, white in enumerate(record["standardised"]):
        seen = record["predicted"][t] @ system.design.T
        prediction, cov = _given(delta, seen, record["error_cov"][t])
        triangle = upper_triangle(np.vstack([triangle, white.T]))
        if white[1:].any():  # else the row tells nothing of delta
            delta = passes.posterior(triangle.T @ triangle)
        deltas.append(delta)
        misfit = triangle @ np.append(1, delta.mean)
        before, total = total, -0.5 * (misfit @ misfit + delta.log_det)
        loglik = record["constant"][t, 0, 0] + total - before
        rows.append((prediction + system.obs_intercept, cov, loglik))
        if delta.determines(record["predicted"][t + 1]):
            break
    predictions, cov, loglik = (np.array(part) for part in zip(*rows, strict=True))
    errors = y[: t + 1] - predictions
    last = passes.run_paths(given_delta, y[: t + 1, None], means).record
    start = _given(delta, last["predicted"][0], last["predicted_cov"][0])
    found = [predictions, errors, cov, _whiten(errors, cov), loglik]
    return found, deltas, passes.restarted(system, t + 1, *start)


def _until_determined(system: System, y: Array, means: Array) -> dict[str, Array]:
    """The filter's record of enough first rows to leave no state diffuse. As a rule, few are."""
    rows = 8
    while True:
        record = passes.run_paths(system, y[:rows, None], means, _ERRORS).record
        delta = passes.posterior(record["gram"][0])
        if rows >= len(y) or delta.determines(record["predicted"][-1]):
            return record
        rows *= 4


def _given(delta: passes.Posterior, paths: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of paths[0] + delta' paths[1:] + noise."""
    return passes.moments(delta.centred(paths), cov, delta.unknown.shape[1])


def _whiten(errors: Array, cov: Array) -> Array:
    """For one row or several. The errors that are missing or diffuse take no part."""
    usable = ~np.isnan(errors) & np.isfinite(np.einsum("...ii->...i", cov))
    cov = np.where(usable[..., None] & usable[..., None, :], cov, np.eye(errors.shape[-1]))
    white = np.linalg.solve(np.linalg.cholesky(cov), np.where(usable, errors, 0)[..., None])
    return np.where(usable, white[..., 0], np.nan)
