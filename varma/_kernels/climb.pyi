from enum import IntEnum

from varma._kernels.objective import Objective
from varma._types import Array

class Stage(IntEnum):
    CLIMBING = 0
    SETTLED = 1
    STUCK = 2
    BOUNDARY = 3
    INFEASIBLE = 4
    ARRIVED = 5

class Climb:
    loglik: float
    gain: float
    iterations: int
    stage: int
    known: int
    def __init__(self, x: Array, inverse: Array) -> None: ...
    def advance(
        self, objective: Objective, iterations: int, tolerance: float, maxima: Array | None = None
    ) -> None: ...

def advance_all(
    climbs: tuple[Climb, ...], objectives: tuple[Objective, ...], iterations: int, tolerance: float
) -> None: ...
