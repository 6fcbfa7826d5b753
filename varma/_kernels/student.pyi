from typing import Any

from varma._kernels.density import Density
from varma._types import Array

FEWEST: float
MOST: float
LONGEST: float

class Student(Density):
    def __init__(
        self,
        y: Array,
        x: Array,
        inputs: int,
        p: int,
        q: int,
        given: int,
        counted: Any,
        changing: bool,
    ) -> None: ...
