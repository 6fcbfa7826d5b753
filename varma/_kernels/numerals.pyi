from varma._types import Array

def read_lines(
    text: bytes, separator: int, gaps: frozenset[bytes], values: Array
) -> list[bytes] | None: ...
