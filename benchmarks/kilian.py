"""A plain version of Kilian's (1998) bootstrap, against which ours is judged."""

import numpy as np


def kilian_draws(y: np.ndarray, p: int, steps: int, draws: int, seed: int) -> np.ndarray:
    """Cholesky responses of a VAR(p) with an intercept, (draws, step, series, shock)."""
    rng, (rows, m) = np.random.default_rng(seed), y.shape

    def fitted(y: np.ndarray) -> tuple[np.ndarray, ...]:
        x = np.hstack([np.ones((rows - p, 1)), *(y[p - k : rows - k] for k in range(1, p + 1))])
        b = np.linalg.lstsq(x, y[p:], rcond=None)[0]
        u = y[p:] - x @ b
        return b, u.T @ u / (len(x) - len(b)), u

    def is_stable(b: np.ndarray) -> bool:
        return abs(np.linalg.eigvals(np.vstack([b[1:].T, np.eye(m * p - m, m * p)]))).max() < 1

    def less_bias(b: np.ndarray, bias: np.ndarray) -> np.ndarray:
        if not is_stable(b):
            return b
        return next(
            b - share * bias for share in np.linspace(1, 0, 21) if is_stable(b - share * bias)
        )

    def refits(b: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        paths = np.tile(y, (draws, 1, 1))
        for t in range(p, rows):
            lags = paths[:, t - p : t][:, ::-1].reshape(draws, -1)
            paths[:, t] = b[0] + lags @ b[1:] + pool[rng.integers(len(pool), size=draws)]
        return [fitted(path)[:2] for path in paths]

    def responses(b: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
        lags, found = b[1:].reshape(p, m, m).swapaxes(1, 2), [np.linalg.cholesky(sigma)]
        for _ in range(steps):
            found.append(sum(a @ earlier for a, earlier in zip(lags, found[::-1], strict=False)))
        return found

    estimate, _, u = fitted(y)
    pool = u * np.sqrt(len(u) / (len(u) - len(estimate)))
    bias = np.mean([b for b, _ in refits(estimate)], axis=0) - estimate
    found = [(less_bias(b, bias), sigma) for b, sigma in refits(less_bias(estimate, bias))]
    return np.array([responses(*one) for one in found])
