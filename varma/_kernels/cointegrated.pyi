from varma._kernels.density import Density
from varma._types import Array

class Cointegrated(Density):
    def __init__(
        self, y: Array, x: Array, inputs: int, p: int, q: int, slack: float, selector: Array
    ) -> None: ...
