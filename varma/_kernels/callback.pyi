from collections.abc import Callable

from varma._kernels.objective import Objective
from varma._types import Array

class Callback(Objective):
    error: BaseException | None
    def __init__(
        self, function: Callable[[Array], tuple[float, Array] | None], size: int
    ) -> None: ...
