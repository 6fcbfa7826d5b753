"""Rough information criteria of many structures, from one matrix of moments."""

import numpy as np
from scipy.linalg.lapack import dposv

from varma._types import Array, Mask
from varma.estimation.autoregression import filled_by_ar1, long_var
from varma.estimation.estimate import penalty
from varma.estimation.least_squares import equation_regressors, static_coefficients
from varma.model import echelon

Key = tuple[int, ...]


class Screen:
    """The second HRK regression of any structure up to (p, q), all from one matrix of moments."""

    def __init__(self, y: Array, x: Array, p: int, q: int, ic: str) -> None:
        w = filled_by_ar1(y - x @ static_coefficients(y, x).T)
        self.scale = np.sqrt((w**2).mean(axis=0))
        w = w / self.scale
        rows, self.m = w.shape
        self.p, self.q = p, q
        self.other_parameters = self.m * (self.m + 1) // 2 + self.m * x.shape[1]  # sigma, and x's
        # Residuals of a short autoregression would be a combination of the candidates' own lags.
        found = long_var(w, max(p, q), shortest=max(p + 1, round(np.log(rows))))
        both = np.hstack([equation_regressors(w, found.residuals, p, q), w])
        both = both[max(len(found.ar) + q, p) :]
        self.rows = len(both)
        self.moments = both.T @ both / len(both)
        self._ridged = self.moments + 1e-10 * np.eye(len(self.moments))
        self.penalty = penalty(ic, self.rows)
        self._errors: dict[tuple[int, bytes], Array] = {}

    def error(self, series: int, free: Mask) -> Array:
        """The weights of one equation's residual on (regressors, w)."""
        if (key := (series, free.tobytes())) not in self._errors:
            (used,), target = free.nonzero(), len(self.moments) - self.m + series
            weights = np.zeros(len(self.moments))
            weights[target] = 1
            if len(used):
                products = self._ridged.take(used, axis=0)
                weights[used] = dposv(products.take(used, axis=1), -products[:, target])[1]
            self._errors[key] = weights
        return self._errors[key]

    def pattern(self, ar_side: Mask, ma_side: Mask) -> Mask:
        """Each equation's free regressors, from masks for lags 0..p and 1..q; per leading axis."""
        lead = ar_side.shape[:-3]
        free = np.zeros((*lead, 1 + self.p + self.q, self.m, self.m), dtype=bool)
        free[..., : ar_side.shape[-3], :, :] = ar_side
        free[..., 1 + self.p : 1 + self.p + ma_side.shape[-3], :, :] = ma_side
        return free.swapaxes(-3, -2).reshape(*lead, self.m, -1)

    def scores(self, patterns: Mask) -> Array:
        """For each pattern, -2 loglik of the regressions' residuals, plus the penalty."""
        errors = np.array([list(map(self.error, range(self.m), free)) for free in patterns])
        sign, log_det = np.linalg.slogdet(errors @ self.moments @ errors.swapaxes(1, 2))
        misfit = log_det + 2 * np.log(self.scale).sum() + self.m * (1 + np.log(2 * np.pi))
        scores = self.rows * misfit + self.penalty * patterns.sum(axis=(1, 2))
        return np.where(sign > 0, scores, np.nan)

    def row_wise(self) -> Key:
        """Poskitt's search: raise all open indices together, and close one that gains no more."""
        indices = np.zeros(self.m, dtype=int)
        still_open = np.ones(self.m, dtype=bool)

        def scores(kronecker: np.ndarray) -> Array:
            free = self.pattern(*echelon.free_entries(kronecker))
            errors = np.array([self.error(i, row) for i, row in enumerate(free)])
            variances = np.einsum("ij,jk,ik->i", errors, self.moments, errors)
            return self.rows * np.log(variances) + self.penalty * free.sum(axis=1)

        for _ in range(self.p):
            still_open &= scores(indices + still_open) < scores(indices)
            indices += still_open
        return tuple(indices.tolist())
