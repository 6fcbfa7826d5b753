"""Smoothing, imputation and simulation of a state space system."""

import numpy as np

from varma._checks import affordable
from varma._kernels.smoother import NEEDS, Smoother
from varma._types import Array
from varma.models.linalg import square_root, unit_scale
from varma.models.polynomials import filter_rows
from varma.models.statespace.passes import Pass, moments, proper_cov, run, run_paths
from varma.models.statespace.system import System


def smooth(system: System, y: Array) -> tuple[Array, Array]:
    """The means and covariances of the states, given all of y."""
    result, paths, cov = _smoothed_paths(system, y)
    return result.moments(paths, cov)


def smoothed_means(system: System, y: Array) -> Array:
    """The first of `smooth`, without the cost of the second."""
    smoother = Smoother(run(system, y, NEEDS).kernel, ("smoothed",))
    smoother.run()
    return smoother.record["smoothed"][:, 0]


def _smoothed_paths(system: System, y: Array) -> tuple[Pass, Array, Array]:
    result = run(system, y, NEEDS)
    smoother = Smoother(result.kernel, ("smoothed", "smoothed_cov"))
    smoother.run()
    return result, smoother.record["smoothed"], smoother.record["smoothed_cov"]


def impute(system: System, y: Array) -> tuple[Array, Array]:
    """The means and variances of y's entries, given those that are observed."""
    result, paths, cov = _smoothed_paths(system, y)
    result.require_determined(paths @ system.design.T)
    paths = paths[:, : paths.shape[1] - result.unknown]
    mean, variance = y.copy(), np.zeros(y.shape)
    patterns, which = np.unique(np.isnan(y), axis=0, return_inverse=True)
    scale = unit_scale(system.obs_cov)
    correlation = system.obs_cov / scale / scale[:, None]
    for i, gone in enumerate(patterns):
        if not gone.any():
            continue
        # The observed series' measurement errors tell of the missing ones', if they are correlated.
        rows, seen = np.flatnonzero(which.ravel() == i), ~gone
        link = correlation[gone][:, seen] @ np.linalg.pinv(
            correlation[seen][:, seen], hermitian=True
        )
        link *= scale[gone, None] / scale[seen]
        design = system.design[gone] - link @ system.design[seen]
        own = np.diagonal(system.obs_cov[gone][:, gone] - link @ system.obs_cov[seen][:, gone])
        told = (y[rows] - system.obs_intercept)[:, seen] @ link.T
        centre, spread = moments(paths[rows] @ design.T, design @ cov[rows] @ design.T)
        mean[np.ix_(rows, gone)] = system.obs_intercept[gone] + centre + told
        variance[np.ix_(rows, gone)] = np.einsum("tii->ti", spread) + own
    return mean, variance


def simulate(
    system: System, means: Array, rows: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Observations and states (paths, rows, .), one path from each initial mean (paths, n)."""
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
    """States (paths, rows, n) given y: a free draw, plus the smoothed gap to y.

    This is the simulation smoother of Durbin and Koopman (2002).
    """
    affordable("These draws", 2 * paths * len(y) * len(system.diffuse), "Draw them in parts.")
    result = run(system, y, ("predicted",))
    first = result.kernel.record["predicted"][0]
    result.require_determined(first)
    means = first[0] + rng.standard_normal((paths, len(first) - 1)) @ first[1:]
    drawn_y, drawn_states = simulate(system, means, len(y), rng)
    centred = system._replace(
        state_intercept=0 * system.state_intercept, obs_intercept=0 * system.obs_intercept
    )
    gaps = np.ascontiguousarray((y - drawn_y).transpose(1, 0, 2))
    smoother = Smoother(run_paths(centred, gaps, 0 * means, NEEDS), ("smoothed",))
    smoother.run()
    return drawn_states + smoother.record["smoothed"].transpose(1, 0, 2)
