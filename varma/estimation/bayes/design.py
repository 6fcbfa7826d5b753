"""The regressions that a model's own filter makes of data with outliers and gaps.

Equation i explains z_it by the regressors, the lags of z and the shock before the sample. A
missing lag is its expectation given the data before row t, so it is unrelated to that row's error.
"""

from typing import NamedTuple

import numpy as np

from varma._types import Array
from varma.estimation.regression.least_squares import lagged
from varma.models import polynomials as poly
from varma.models.reduced import Reduced
from varma.models.shifts import Cleaned
from varma.models.statespace import passes
from varma.models.statespace.system import System


class Design(NamedTuple):
    """Rows run along the last axis, from the first one that is not given."""

    regressors: Array  # (columns, rows)
    targets: Array  # (m, rows): the MA filter of targets - b' regressors is u
    shifts: Array  # (m, rows): u + shifts is the prediction error
    # (m, rows): by how much gaps raise that error's variance. NaN where the series is missing.
    inflation: Array

    @classmethod
    def of(
        cls, model: Reduced, x: Array, pushes: Array, w: Array, found: Cleaned, is_exact: bool
    ) -> "Design":
        """Unless `is_exact`, a missing lag keeps the prediction that was made at its own date."""
        p, seen = len(model.ar), ~np.isnan(w)
        lags, u, inflation = lagged(found.series, p), found.shocks.copy(), np.where(seen, 1, np.nan)
        targets = found.series
        if is_exact and not seen[:-1].all():
            first = max(p, int(seen.all(axis=1).argmin()))
            lags[first:], errors, variances = _filtered(model, pushes, w, found, first)
            inflation[first:] *= variances / np.diagonal(model.sigma)
            # An error that spans g unseen shocks moves g times as much with a coefficient.
            u[first:] = np.nan_to_num(errors / inflation[first:])
            moving = poly.filter_rows(model.ar[:0], model.ma, u)
            targets = (
                pushes + lags @ model.ar.transpose(0, 2, 1).reshape(lags.shape[1], -1) + moving
            )
        regressors = np.hstack([x, lags, np.eye(len(w), 1, -p)])
        return cls(
            *(
                np.ascontiguousarray(one[p:].T)
                for one in (regressors, targets, found.shifts, inflation)
            )
        )


def _filtered(
    model: Reduced, pushes: Array, w: Array, found: Cleaned, first: int
) -> tuple[Array, Array, Array]:
    """From row `first` on: the Kalman filter's lags, errors and their variances.

    The state of row t is (z_{t-p}, ..., z_t, z_{t+1|t}), less what the pushes have built up. The
    lags of the series without gaps are known, so they count as pushes and leave the state.
    """
    p, m, _ = model.ar.shape
    is_open = np.array(np.isnan(w[:-1]).any(axis=0))
    if poly.radius(model.ar[:, is_open][..., is_open]) > 1:  # the pushes would build up unchecked
        is_open[:] = True
    known_lags = lagged(found.series * ~is_open, p)
    pushes = pushes + known_lags @ model.ar.transpose(0, 2, 1).reshape(p * m, m)
    model = model._replace(ar=model.ar * is_open)
    ar, kept = model.ar, np.append(np.tile(is_open, p), np.ones(2 * m, dtype=bool))
    n, path = (p + 2) * m, poly.filter_rows(ar, ar[:0], pushes)
    transition, oldest_first = np.eye(n, k=m), ar[::-1].swapaxes(0, 1).reshape(m, -1)
    transition[-m:, -p * m :] = oldest_first
    loadings = np.vstack([np.zeros((p * m, m)), *model.responses(1)])[kept]
    noise = loadings @ model.sigma @ loadings.T

    past = (found.series - path)[first - p : first]
    ahead = model.continued(past, found.shocks[first - p : first], 1)
    before = np.concatenate([np.zeros(m), past.ravel(), ahead[0]])
    # A value that the given rows lack is as uncertain as its series is spread out.
    unknown = np.isnan(w[first - p : first]) * np.nanvar(w, axis=0)
    spread = np.eye(n, p * m, -m) * np.sqrt(unknown.ravel())
    spread[-m:] = oldest_first @ spread[m:-m]
    spread, none = (transition @ spread)[kept], np.zeros(kept.sum(), dtype=bool)
    system = System(
        transition[np.ix_(kept, kept)],
        np.ascontiguousarray(np.eye(m, n, p * m)[:, kept]),
        noise,
        np.zeros((m, m)),
        np.zeros(len(none)),
        np.zeros(m),
        (transition @ before)[kept],
        spread @ spread.T + noise,
        none,
        none,
    )
    z = (w - found.shifts - path)[first:]
    record = passes.run(system, z, ("predicted", "errors", "error_cov")).kernel.record
    states = np.zeros((len(z), n))
    states[:, kept] = record["predicted"][:-1, 0]
    lags = states[:, : p * m].reshape(-1, p, m)[:, ::-1].reshape(-1, p * m)
    lags += (known_lags + lagged(path * is_open, p))[first:]
    errors = np.where(np.isnan(z), np.nan, record["errors"][:, 0])
    return lags, errors, np.einsum("tii->ti", record["error_cov"])
