from varma._kernels.folded import Folded
from varma._types import Array

class Conditional(Folded):
    def __init__(
        self,
        y: Array,
        x: Array,
        inputs: int,
        p: int,
        q: int,
        skip: int,
        given: int,
        concentrated: bool,
        bounded: bool,
    ) -> None: ...
