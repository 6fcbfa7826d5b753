from collections.abc import Container

from varma._types import Array

class Recorder:
    record: dict[str, Array]

class Filter(Recorder):
    loglik: float
    row: int
    def __init__(
        self, rows: int, m: int, n: int, paths: int, fed: int, keep: Container[str]
    ) -> None: ...
    def vary_noise(self, loadings: Array, sigma: Array, scales: Array) -> int: ...
    def vary(self, which: int, values: Array) -> int: ...
    def run(
        self,
        y: Array,
        transition: Array,
        design: Array,
        state_noise: Array,
        obs_cov: Array,
        intercept: Array,
    ) -> int: ...
