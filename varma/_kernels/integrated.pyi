from varma._kernels.objective import Objective
from varma._types import Array, Indices

class Integrated(Objective):
    def __init__(
        self, complete: Objective, cells: Indices, base: Array, effects: Array
    ) -> None: ...
