from varma._kernels.density import Density
from varma._kernels.objective import Objective
from varma._types import Array

class Barrier(Density):
    def __init__(
        self,
        y: Array,
        x: Array,
        inputs: int,
        p: int,
        q: int,
        root: Array,
        strength: float,
        radius: float = 1,
    ) -> None: ...

class Posterior(Objective):
    def __init__(
        self, likelihood: Objective, barrier: Objective, precision: Array, linear: Array
    ) -> None: ...
    def log_prior(self, params: Array) -> float: ...
