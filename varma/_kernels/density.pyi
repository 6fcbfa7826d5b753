from varma._types import Array

class Density:
    max_variance: float
    def __init__(self, y: Array, x: Array, inputs: int, p: int, q: int) -> None: ...
