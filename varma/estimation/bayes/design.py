"""The regressors and targets of the Bayesian VARMA's equations, for data with outliers and gaps.

Equation i regresses z_it, the series without its one-off shifts, on the regressors x_t, on p lags
of z, and on a dummy for the first modelled row, which absorbs the unknown error before it. A
missing lag is replaced by its expectation given the data before row t, so that it is uncorrelated
with that row's error. The notation is that of docs/theory.md.
"""

from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._types import Array
from varma.estimation.regression.least_squares import lagged
from varma.model.reduced_form import Cleaned, Reduced
from varma.statespace import kalman
from varma.statespace.system import System


class RegressionDesign(NamedTuple):
    """The data of the m regressions, built from the current estimate of the model.

    The first p rows are conditioned on, so the last axis of each array has the other T - p. With
    coefficients b, the propagated error is u = (targets - b' regressors) / (1 + ma L).
    """

    regressors: Array  # (k + m p + 1, T - p), the same for all equations
    targets: Array  # (m, T - p)
    shifts: Array  # (m, T - p): u + shifts is the prediction error
    # (m, T - p): the factor by which earlier gaps raise the prediction error's variance. NaN where
    # the series is missing.
    variance_ratio: Array

    @classmethod
    def of(
        cls, model: Reduced, x: Array, forcing: Array, w: Array, cleaned: Cleaned, use_kalman: bool
    ) -> "RegressionDesign":
        """Build the regressions from the series w (T, m) and the regressors x (T, k).

        `forcing` (T, m) is the regressors' contribution to each equation, and `cleaned` has the z,
        u and shifts that `model` implies. With `use_kalman`, missing lags come from the Kalman
        filter. Otherwise each keeps the one-step prediction made at its own date, which is cheaper.
        """
        p, observed = len(model.ar), ~np.isnan(w)
        lags, u, variance_ratio = (
            lagged(cleaned.series, p),
            cleaned.shocks.copy(),
            np.where(observed, 1, np.nan),
        )
        targets = cleaned.series
        if use_kalman and not observed[:-1].all():
            first = max(p, int(observed.all(axis=1).argmin()))
            lags[first:], errors, variances = _kalman_lags(model, forcing, w, cleaned, first)
            variance_ratio[first:] *= variances / np.diagonal(model.sigma)
            # A prediction error that accumulates g shocks is g times as sensitive to a coefficient.
            u[first:] = np.nan_to_num(errors / variance_ratio[first:])
            ma_part = polynomials.filter_rows(model.ar[:0], model.ma, u)
            targets = (
                forcing + lags @ model.ar.transpose(0, 2, 1).reshape(lags.shape[1], -1) + ma_part
            )
        regressors = np.hstack([x, lags, np.eye(len(w), 1, -p)])
        return cls(
            *(
                np.ascontiguousarray(array[p:].T)
                for array in (regressors, targets, cleaned.shifts, variance_ratio)
            )
        )


def _kalman_lags(
    model: Reduced, forcing: Array, w: Array, cleaned: Cleaned, first: int
) -> tuple[Array, Array, Array]:
    """Return the Kalman filter's expected lags, prediction errors and their variances.

    They have the shapes (n, m p), (n, m) and (n, m), for the n rows from `first` on.

    The state of row t is (z_{t-p}, ..., z_t, z_{t+1|t}), minus the path that the forcing alone
    would produce. The lags of series without gaps are known, so they are moved from the state into
    the forcing.
    """
    p, m, _ = model.ar.shape
    in_state = np.array(np.isnan(w[:-1]).any(axis=0))
    if (
        polynomials.radius(model.ar[:, in_state][..., in_state]) > 1
    ):  # the forced path would explode
        in_state[:] = True
    known_lags = lagged(cleaned.series * ~in_state, p)
    forcing = forcing + known_lags @ model.ar.transpose(0, 2, 1).reshape(p * m, m)
    model = model._replace(ar=model.ar * in_state)
    ar, kept = model.ar, np.append(np.tile(in_state, p), np.ones(2 * m, dtype=bool))
    n, forced_path = (p + 2) * m, polynomials.filter_rows(ar, ar[:0], forcing)
    transition, oldest_first = np.eye(n, k=m), ar[::-1].swapaxes(0, 1).reshape(m, -1)
    transition[-m:, -p * m :] = oldest_first
    loadings = np.vstack([np.zeros((p * m, m)), *model.responses(1)])[kept]
    noise = loadings @ model.sigma @ loadings.T

    past = (cleaned.series - forced_path)[first - p : first]
    one_step = model.continued(past, cleaned.shocks[first - p : first], 1)
    previous_state = np.concatenate([np.zeros(m), past.ravel(), one_step[0]])
    # A value that is missing in the p starting rows gets its series' sample variance.
    missing_variances = np.isnan(w[first - p : first]) * np.nanvar(w, axis=0)
    initial_root = np.eye(n, p * m, -m) * np.sqrt(missing_variances.ravel())
    initial_root[-m:] = oldest_first @ initial_root[m:-m]
    initial_root, all_false = (transition @ initial_root)[kept], np.zeros(kept.sum(), dtype=bool)
    system = System(
        transition[np.ix_(kept, kept)],
        np.ascontiguousarray(np.eye(m, n, p * m)[:, kept]),
        noise,
        np.zeros((m, m)),
        np.zeros(len(all_false)),
        np.zeros(m),
        (transition @ previous_state)[kept],
        initial_root @ initial_root.T + noise,
        all_false,
        all_false,
    )
    z = (w - cleaned.shifts - forced_path)[first:]
    record = kalman.run(system, z, ("predicted", "errors", "error_cov")).kernel.record
    states = np.zeros((len(z), n))
    states[:, kept] = record["predicted"][:-1, 0]
    lags = states[:, : p * m].reshape(-1, p, m)[:, ::-1].reshape(-1, p * m)
    lags += (known_lags + lagged(forced_path * in_state, p))[first:]
    errors = np.where(np.isnan(z), np.nan, record["errors"][:, 0])
    return lags, errors, np.einsum("tii->ti", record["error_cov"])
