from varma._kernels.density import Density
from varma._types import Array

class Filtered(Density):
    def __init__(
        self, y: Array, x: Array, inputs: int, p: int, q: int, differentiable: bool
    ) -> None: ...
