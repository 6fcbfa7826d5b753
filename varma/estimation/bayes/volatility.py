"""One series' scales by a grid, and the covariance of several. Scales are (v, a, b, nu)."""

import itertools

import numpy as np

from varma._kernels import scales as kernel
from varma._types import Array

_DYNAMICS: dict[str, list[tuple[float, float]]] = {
    "t": [(0, 0)],
    "t-garch": [
        (0, 0),
        (0.05, 0.99),
        (0.1, 0.98),
        (0.1, 0.995),
        (0.15, 0.9),
        (0.2, 0.97),
        (0.3, 0.95),
        (0.3, 0.8),
    ],
}
_LEVELS = {"t": 1.15 ** np.arange(-6, 5), "t-garch": np.array([0.7, 1, 1.4])}
_DEGREES = {"t": (3, 3.5, 4, 5, 6.5, 8, 12, 20, 50), "t-garch": (3.5, 5, 8, 20)}
_GRIDS = {
    kind: np.array(
        [(v, *ab, nu) for v, ab, nu in itertools.product(_LEVELS[kind], pairs, _DEGREES[kind])]
    ).T.copy()
    for kind, pairs in _DYNAMICS.items()
}


def fitted(u: Array, kind: str) -> Array:
    """The posterior mean over a grid. A normal law has infinite degrees of freedom."""
    sizes = abs(u[~np.isnan(u)])
    if kind == "normal":
        return np.array([(sizes**2).mean(), 0, 0, np.inf])
    # The median of |t| is near 0.72. A series that seldom moves would have none.
    unit = max(np.median(sizes) / 0.72, sizes.mean() / 5)
    grid = _GRIDS[kind]
    logliks = np.empty(grid.shape[1])
    status = kernel.logliks(u / unit, grid, logliks)
    assert not status
    shares = np.exp(logliks - logliks.max())
    v, a, b = grid[:3] @ shares / shares.sum()
    return np.array([v * unit**2, a, b, shares.sum() / (shares / grid[3]).sum()])


def _path(u: Array, scales: Array) -> Array:
    h = np.empty((len(u) + 1, u.shape[1]))
    status = kernel.scales(np.ascontiguousarray(u), np.ascontiguousarray(scales), h)
    assert not status
    return h[:-1]


def precisions(u: Array, scales: Array) -> Array:
    """The weights at which least squares has the score of the t law."""
    nu = scales[3]
    if np.isinf(nu):
        return np.ones(len(u))
    return (nu + 1) / (nu * _path(u[:, None], scales[:, None])[:, 0] + np.nan_to_num(u) ** 2)


def covariance(u: Array, scales: Array) -> Array:
    """The long-run covariance of residuals (rows, m), with scales (4, m).

    The correlations are those of the weighted residuals, shrunk as the series outnumber the rows.
    """
    v, nu = scales[0], scales[3]
    z = u
    if np.isfinite(nu).all():
        z, v = u / np.sqrt(nu * _path(u, scales) + u**2), v * nu / (nu - 2)
    z = np.nan_to_num(z) / np.sqrt(np.nansum(z**2, axis=0))
    share = 1 / (1 + (len(u) / len(v)) ** 2)
    return ((1 - share) * z.T @ z + share * np.eye(len(v))) * np.sqrt(np.outer(v, v))
