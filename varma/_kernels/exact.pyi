from varma._kernels.folded import Folded
from varma._types import Array

class Exact(Folded):
    def __init__(self, y: Array, x: Array, inputs: int, p: int, q: int, slack: float) -> None: ...
