"""A matrix H that is passed in the wrong way is told from the right one."""

import numpy as np
import pytest

import varma

H = np.array([[1, 0], [-1, 0], [0, 1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: H, r"pass relations=varma.Relations\(H\)"),
        (
            lambda: dict(zip(["infl", "unemp", "tbilrate"], H.tolist(), strict=True)),
            r"Relations\(H\)",
        ),
        (lambda: H.T, "Transpose it"),
        (lambda: varma.Relations(H.T), "transpose it"),
        (lambda: varma.Relations([[1, -1, 0]]), "transpose it"),
    ],
)
def test_the_error_names_the_remedy(make, message):
    y = varma.datasets.us_macro()[["infl", "unemp", "tbilrate"]]
    with pytest.raises(varma.ArgumentError, match=message):
        varma.fit(y, order=(1, 0), rank=1, relations=make())
