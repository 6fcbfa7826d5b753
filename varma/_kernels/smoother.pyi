from collections.abc import Container

from varma._kernels.kalman import Filter, Recorder

NEEDS: frozenset[str]

class Smoother(Recorder):
    def __init__(self, forward: Filter, keep: Container[str]) -> None: ...
    def run(self) -> None: ...
