from varma._types import Array, Indices, Mask

class Spectra:
    def __init__(
        self,
        rows: int,
        chol: Array,
        p: int,
        q: int,
        entries: Indices,
        owners: Indices,
        weights: Array,
        is_ar: Mask,
        white: Array,
    ) -> None: ...
    def use_moments(self, moments: Array) -> None: ...
    def use_autoregression(self, ar: Array, frequencies: Array, shares: Array) -> None: ...
    def inform(self, stacks: Array, out: Array, regress: bool) -> int: ...
