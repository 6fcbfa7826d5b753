"""Simulate the limit distributions of Johansen's rank statistics, and write their quantiles.

    python -m benchmarks.rank_limits > varma/fitting/rank_quantiles.csv

With n common trends, the statistics are the sum and the largest of the eigenvalues of

    (int F dB')' (int F F')^-1 (int F dB'),

for a Brownian motion B of n dimensions, and an F that depends on the deterministic terms. A walk of
T steps misses the limit by a multiple of 1 / T, so the quantiles of the same paths at two step
lengths are extrapolated to T = infinity.
"""

import numpy as np

TRENDS = 12
STEPS = 600
PATHS = 100_000
PROBABILITIES = (0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.975, 0.99, 0.998)
# For each case: which of (1, t) stand before B in F, how many of them are only regressed out, and
# how many columns F has beyond n.
CASES = {"n": ([], 0, 0), "c": ([0], 0, 1), "drift": ([0, 1], 1, 1), "ct": ([0, 1], 1, 2)}


def statistics(steps: np.ndarray) -> np.ndarray:
    """(paths, case, n, trace or maximum) from standard normal steps (paths, T, TRENDS)."""
    paths, rows, _ = steps.shape
    terms = np.broadcast_to(np.vander(np.arange(rows) / rows, 2, increasing=True), (paths, rows, 2))
    both = np.concatenate([terms, steps.cumsum(axis=1) - steps], axis=2)
    squares, products = both.swapaxes(1, 2) @ both, both.swapaxes(1, 2) @ steps
    found = np.empty((paths, len(CASES), TRENDS, 2))
    for case, (deterministic, removed, more) in enumerate(CASES.values()):
        used = [*deterministic, *range(2, 2 + TRENDS)]
        # The factor is triangular, so its first rows serve the smaller n.
        white = np.linalg.solve(np.linalg.cholesky(squares[:, used][:, :, used]), products[:, used])
        for n in range(1, TRENDS + 1):
            block = white[:, removed : n + more, :n]
            values = np.linalg.eigvalsh(block.swapaxes(1, 2) @ block)
            found[:, case, n - 1] = np.transpose([values.sum(axis=1), values[:, -1]])
    return found


def quantiles(paths: int, rng: np.random.Generator) -> np.ndarray:
    """(probability, case, n, trace or maximum)."""
    fine, coarse = [], []
    for _ in range(paths // 100):
        steps = rng.standard_normal((100, STEPS, TRENDS))
        fine.append(statistics(steps))
        coarse.append(statistics((steps[:, ::2] + steps[:, 1::2]) / np.sqrt(2)))
    at_fine, at_coarse = (np.concatenate(part) for part in (fine, coarse))
    # The ratio of the means is far less noisy than that of each quantile.
    factor = at_fine.mean(axis=0) / at_coarse.mean(axis=0)
    return np.quantile(at_fine, PROBABILITIES, axis=0) * factor


if __name__ == "__main__":
    table = quantiles(PATHS, np.random.default_rng(0))
    print("statistic,trend,trends", *PROBABILITIES, sep=",")
    for kind, name in enumerate(("trace", "max_eigenvalue")):
        for case, trend in enumerate(CASES):
            for n in range(TRENDS):
                print(name, trend, n + 1, *(f"{x:.5g}" for x in table[:, case, n, kind]), sep=",")
