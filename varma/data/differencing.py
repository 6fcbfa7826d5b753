"""Transformations to stationarity, by name or by the FRED codes of McCracken and Ng."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, DataError
from varma._types import Array, Shaped
from varma.data.sample import Sample

TransformName = Literal["level", "diff", "diff2", "log", "log-diff", "log-diff2", "growth-diff"]
# Entries are Any, since a type checker infers str, not TransformName, for a list built beforehand.
Transforms = TransformName | int | list[Any] | tuple[Any, ...] | Mapping[Any, Any] | Shaped | None
# FRED code: (name, the function of the level that is differenced, the number of differences).
CODES = {
    1: ("level", "level", 0),
    2: ("diff", "level", 1),
    3: ("diff2", "level", 2),
    4: ("log", "log", 0),
    5: ("log-diff", "log", 1),
    6: ("log-diff2", "log", 2),
    7: ("growth-diff", "growth", 1),
}
_CODE_BY_NAME = {name: code for code, (name, _, _) in CODES.items()}


def as_codes(transform: Any, names: Sequence[Hashable]) -> tuple[int, ...]:
    """Return a FRED code for each series, from one transform for all, a list, or a dict by name."""
    if hasattr(transform, "to_dict"):
        transform = transform.to_dict()
    if isinstance(transform, Mapping):
        given = zip(check.labelled("series", transform, names), transform.values(), strict=True)
        by_position = dict(given)
        return tuple(_as_code(by_position.get(i)) for i in range(len(names)))
    if isinstance(transform, list | tuple | np.ndarray):
        if len(transform) != len(names):
            raise ArgumentError(
                f"transform has {len(transform)} entries for {len(names)} series. Give one each."
            )
        return tuple(_as_code(value) for value in transform)
    return (_as_code(transform),) * len(names)


def _as_code(value: Any) -> int:
    if value is None:
        return 1
    if isinstance(value, str) and value in _CODE_BY_NAME:
        return _CODE_BY_NAME[value]
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value in CODES:
        return int(float(value))
    raise ArgumentError(
        f"A transform must be one of {check.listing(_CODE_BY_NAME)} or a FRED code from 1 to 7, "
        f"not {value!r}."
    )


def rows_lost(code: int) -> int:
    """Return the number of initial rows that the transform with this code uses up."""
    return CODES[code][2] + (CODES[code][1] == "growth")


def is_relative(code: int) -> bool:
    """Tell whether a series with this transform code is modelled in logs or growth rates."""
    return CODES[code][1] != "level"


def polynomial(code: int, seasonal: tuple[int, int] = (0, 0), span: int = 1) -> Array:
    """Return the coefficients of (1 - L^span)^d (1 - L^s)^D; d from `code`, seasonal = (D, s)."""
    product = np.ones(1)
    for lag in [span] * CODES[code][2] + [seasonal[1]] * seasonal[0]:
        product = np.append(product, np.zeros(lag)) - np.append(np.zeros(lag), product)
    return product


def base(levels: Sample, codes: Sequence[int]) -> Array:
    """Return the (T, m) series before differencing: levels, logs or growth rates."""
    out = levels.values.copy()
    for i, code in enumerate(codes):
        name, function, _ = CODES[code]
        series = out[:, i]
        bad = series <= 0 if function == "log" else series[:-1] == 0
        if function != "level" and bad.any():
            without_logs = CODES[1 + rows_lost(code)][0]  # as many differences, of the levels
            raise DataError(
                f"The transform {name!r} cannot take the value {series[bad.argmax()]:g} of "
                f"{levels.place(int(bad.argmax()), i)}. Correct it, set it to NaN, or fit this "
                f"series with the transform {without_logs!r}."
            )
        if function == "log":
            out[:, i] = np.log(series)
        elif function == "growth":
            out[:, i] = np.append(np.nan, series[1:] / series[:-1] - 1)
    return out


def transformed(
    levels: Sample,
    codes: Sequence[int],
    seasonal: tuple[int, int] = (0, 0),
    spans: Sequence[int] | None = None,
) -> Array:
    """Return the (T, m) transformed series, with NaN in the rows that differencing uses up.

    `seasonal` is (D, s), and series i is observed every `spans[i]` rows.
    """
    out = base(levels, codes)
    for i, code in enumerate(codes):
        for lag in [spans[i] if spans else 1] * CODES[code][2] + [seasonal[1]] * seasonal[0]:
            out[lag:, i] = out[lag:, i] - out[:-lag, i]
            out[:lag, i] = np.nan
    return out
