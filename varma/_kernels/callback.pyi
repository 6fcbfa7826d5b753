from collections.abc import Callable
from typing import Any

from varma._kernels.objective import Objective
from varma._types import Array

class Callback(Objective):
    def __init__(
        self, function: Callable[[Array, bool], tuple[float, Any] | None], size: int
    ) -> None: ...
