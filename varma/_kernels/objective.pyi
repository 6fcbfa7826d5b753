from varma._kernels.density import Density
from varma._types import Array, Indices

class Objective:
    size: int
    evaluations: int
    loglik: float
    def __init__(
        self,
        density: Density,
        offset: Array,
        entries: Indices,
        owners: Indices,
        weights: Array,
        size: int,
        products: Indices | None = None,
        product_weights: Array | None = None,
    ) -> None: ...
    def compute(self, params: Array, gradient: Array | None = None) -> int: ...
    def gradients(self, points: Array, out: Array) -> int: ...
