"""Rough information criteria of many structures, from one matrix of moments."""

import numpy as np

from varma._types import Array
from varma.estimation.criteria import penalty
from varma.estimation.regression.least_squares import equation_regressors, static_coefficients
from varma.estimation.regression.long_var import bridged, long_var
from varma.models import echelon

Key = tuple[int, ...]


class Screen:
    """The second HRK regression of any structure up to (p, q), all from one matrix of moments."""

    def __init__(self, y: Array, x: Array, p: int, q: int, ic: str) -> None:
        w = bridged(y - x @ static_coefficients(y, x).T)
        self.scale = np.sqrt((w**2).mean(axis=0))
        w = w / self.scale
        rows, self.m = w.shape
        self.p, self.q = p, q
        # Residuals of a short autoregression would be a combination of the candidates' own lags.
        found = long_var(w, max(p, q), shortest=max(p + 1, round(np.log(rows))))
        both = np.hstack([equation_regressors(w, found.residuals, p, q), w])
        both = both[max(len(found.ar) + q, p) :]
        self.rows = len(both)
        self.moments = both.T @ both / len(both)
        self.penalty = penalty(ic, self.rows)
        self._errors: dict[tuple[int, bytes], Array] = {}

    def error(self, series: int, free: np.ndarray) -> Array:
        """The weights of one equation's residual on (regressors, w)."""
        if (key := (series, free.tobytes())) not in self._errors:
            (used,) = np.nonzero(free)
            target = len(self.moments) - self.m + series
            products = self.moments[used][:, used] + 1e-10 * np.eye(len(used))
            weights = np.zeros(len(self.moments))
            weights[target] = 1
            weights[used] = -np.linalg.solve(products, self.moments[used, target])
            self._errors[key] = weights
        return self._errors[key]

    def pattern(self, ar_side: np.ndarray, ma_side: np.ndarray) -> np.ndarray:
        """Each equation's free regressors, from masks for lags 0..p and 1..q."""
        free = np.zeros((1 + self.p + self.q, self.m, self.m), dtype=bool)
        free[: len(ar_side)], free[1 + self.p :][: len(ma_side)] = ar_side, ma_side
        return free.transpose(1, 0, 2).reshape(self.m, -1)

    def score(self, free: np.ndarray) -> float:
        """-2 loglik of the regressions' residuals, plus the penalty."""
        errors = np.array([self.error(i, row) for i, row in enumerate(free)])
        sign, log_det = np.linalg.slogdet(errors @ self.moments @ errors.T)
        misfit = log_det + 2 * np.log(self.scale).sum() + self.m * (1 + np.log(2 * np.pi))
        return float(self.rows * misfit + self.penalty * free.sum()) if sign > 0 else np.nan

    def row_wise(self) -> Key:
        """Poskitt's search: raise all open indices together, and close one that gains no more."""
        indices = np.zeros(self.m, dtype=int)
        still_open = np.ones(self.m, dtype=bool)

        def scores(kronecker: np.ndarray) -> Array:
            free = self.pattern(*echelon.free_entries(tuple(kronecker)))
            errors = np.array([self.error(i, row) for i, row in enumerate(free)])
            variances = np.einsum("ij,jk,ik->i", errors, self.moments, errors)
            return self.rows * np.log(variances) + self.penalty * free.sum(axis=1)

        for _ in range(self.p):
            still_open &= scores(indices + still_open) < scores(indices)
            indices += still_open
        return tuple(indices.tolist())
