from varma._types import Array

class Density:
    extras: int
    max_variance: float
    max_doublings: int
    def __init__(self, y: Array, x: Array, inputs: int, p: int, q: int) -> None: ...
