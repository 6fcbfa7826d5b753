from varma._kernels.kalman import Filter
from varma._types import Array

class LowRankFilter(Filter):
    def start(self, root: Array, noise_root: Array, least: Array) -> int: ...
