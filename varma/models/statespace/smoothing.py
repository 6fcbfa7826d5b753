"""Smoothing, imputation and simulation of a state space system."""

import numpy as np

from varma._checks import affordable
from varma._kernels.smoother import NEEDS, Smoother
from varma._linalg import square_root, unit_scale
from varma._polynomials import filter_rows
from varma._types import Array
from varma.models.statespace.passes import FilterPass, moments, proper_cov, run, run_paths
from varma.models.statespace.system import System


def smooth(system: System, y: Array) -> tuple[Array, Array]:
    """Return the means (T, n) and covariances (T, n, n) of the states, given all of y."""
    result, paths, cov = _smoothed_paths(system, y)
    return result.moments(paths, cov)


def smoothed_means(system: System, y: Array) -> Array:
    """Return the means (T, n) of the states given all of y, without computing covariances."""
    smoother = Smoother(run(system, y, NEEDS).kernel, ("smoothed",))
    smoother.run()
    return smoother.record["smoothed"][:, 0]


def _smoothed_paths(system: System, y: Array) -> tuple[FilterPass, Array, Array]:
    """Run the filter and smoother. Return the filter's pass, smoothed paths and covariances.

    The paths are (T, paths, n). The first is the mean, and the others are the effects of
    uncertainty about diffuse initial states, which the covariances (T, n, n) leave out.
    """
    result = run(system, y, NEEDS)
    smoother = Smoother(result.kernel, ("smoothed", "smoothed_cov"))
    smoother.run()
    return result, smoother.record["smoothed"], smoother.record["smoothed_cov"]


def impute(system: System, y: Array) -> tuple[Array, Array]:
    """Return the means and variances (T, m) of y's entries, given those that are observed."""
    result, paths, cov = _smoothed_paths(system, y)
    result.require_determined(paths @ system.design.T)
    paths = paths[:, : paths.shape[1] - result.unknown]
    mean, variance = y.copy(), np.zeros(y.shape)
    patterns, pattern_of_row = np.unique(np.isnan(y), axis=0, return_inverse=True)
    scale = unit_scale(system.obs_cov)
    correlation = system.obs_cov / scale / scale[:, None]
    for i, missing in enumerate(patterns):
        if not missing.any():
            continue
        # Measurement errors may be correlated, so regress the missing series' on the observed
        # ones'.
        rows, observed = np.flatnonzero(pattern_of_row.ravel() == i), ~missing
        coefs = correlation[missing][:, observed] @ np.linalg.pinv(
            correlation[observed][:, observed], hermitian=True
        )
        coefs *= scale[missing, None] / scale[observed]
        design = system.design[missing] - coefs @ system.design[observed]
        residual_variance = np.diagonal(
            system.obs_cov[missing][:, missing] - coefs @ system.obs_cov[observed][:, missing]
        )
        from_observed = (y[rows] - system.obs_intercept)[:, observed] @ coefs.T
        state_mean, state_cov = moments(paths[rows] @ design.T, design @ cov[rows] @ design.T)
        mean[np.ix_(rows, missing)] = system.obs_intercept[missing] + state_mean + from_observed
        variance[np.ix_(rows, missing)] = np.einsum("tii->ti", state_cov) + residual_variance
    return mean, variance


def simulate(
    system: System, means: Array, rows: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one path from each initial mean in `means` (paths, n).

    Return the observations (paths, rows, m) and the states (paths, rows, n).
    """
    paths, n = means.shape
    m = len(system.design)
    affordable("This simulation", 2 * paths * rows * (n + m), "Draw it in parts.")
    draws = rng.standard_normal((paths, rows, n))
    inputs = draws @ square_root(system.state_noise).T + system.state_intercept
    inputs[:, :1] = draws[:, :1] @ square_root(proper_cov(system)).T + means[:, None]
    states = filter_rows(system.transition[None], np.zeros((0, n, n)), inputs)
    errors = rng.standard_normal((paths, rows, m)) @ square_root(system.obs_cov).T
    return states @ system.design.T + system.obs_intercept + errors, states


def draw_smoothed(system: System, y: Array, paths: int, rng: np.random.Generator) -> Array:
    """Draw states (paths, T, n) from their distribution given y.

    This is the simulation smoother of Durbin and Koopman (2002): draw states and data from the
    model, and add the smoothed states of the difference between y and the drawn data.
    """
    affordable("These draws", 2 * paths * len(y) * len(system.diffuse), "Draw them in parts.")
    result = run(system, y, ("predicted",))
    initial = result.kernel.record["predicted"][0]
    result.require_determined(initial)
    means = initial[0] + rng.standard_normal((paths, len(initial) - 1)) @ initial[1:]
    drawn_y, drawn_states = simulate(system, means, len(y), rng)
    centred = system._replace(
        state_intercept=0 * system.state_intercept, obs_intercept=0 * system.obs_intercept
    )
    differences = np.ascontiguousarray((y - drawn_y).transpose(1, 0, 2))
    smoother = Smoother(run_paths(centred, differences, 0 * means, NEEDS), ("smoothed",))
    smoother.run()
    return drawn_states + smoother.record["smoothed"].transpose(1, 0, 2)
