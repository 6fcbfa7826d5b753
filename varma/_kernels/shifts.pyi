from varma._types import Array

def clean(
    ar: Array,
    ma: Array,
    pushes: Array,
    params: Array,
    bounds: Array,
    z: Array,
    u: Array,
    d: Array,
    h: Array,
) -> int: ...
