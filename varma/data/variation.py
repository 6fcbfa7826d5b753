"""Refuse data that no estimator can use: too few rows, constant or collinear series."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._checks import listing
from varma._errors import DataError
from varma._types import Array
from varma.data.sample import Sample

# Columns of unit length are collinear if their smallest singular value is below this. A judgement:
# their covariance squares the value, which is then close to the rounding error of a float.
_COLLINEAR = 1e-7


def require_rows(sample: Sample, needed: int, model: str) -> None:
    """Refuse a sample, or any one series, with fewer than `needed` observed rows."""
    rows, m = sample.values.shape
    if rows < needed:
        hint = " Data have the shape (time, series): transpose them." if m > 3 * rows else ""
        raise DataError(
            f"y has {rows} rows, but {model} in {m} series needs at least {needed}. "
            f"Lower the order or add data.{hint}"
        )
    observed = rows - np.isnan(sample.values).sum(axis=0)
    if observed.min() < needed:
        raise DataError(
            f"Series {sample.names[observed.argmin()]!r} has {observed.min()} observed values, but "
            f"{model} in {m} series needs at least {needed}. Drop it, lower the order or add data."
        )


def require_variation(sample: Sample, collinear: bool = False) -> None:
    """Refuse constant series, extreme scales and, unless `collinear`, exact linear relations."""
    series = np.ascontiguousarray(sample.values.T)
    high, low = np.fmax.reduce(series, axis=1), np.fmin.reduce(series, axis=1)
    size = np.maximum(abs(high), abs(low))
    flat = ~(high - low > 1e-14 * size)  # a judgement: some dozens of rounding errors
    if flat.any():
        names = [name for name, bad in zip(sample.names, flat, strict=True) if bad]
        raise DataError(f"These series are constant or empty: {listing(names)}. Drop them.")
    # Floats end near 1e308, so these limits leave room for sums of squares.
    extreme = np.flatnonzero((size > 1e140) | (high - low < 1e-140))
    if len(extreme):
        raise DataError(
            f"Series {sample.names[extreme[0]]!r} is of the size {size[extreme[0]]:.0e}, so its "
            "variance cannot be held in a float. Rescale it."
        )
    complete = series.compress(~np.isnan(series).any(axis=0), axis=1)
    if not collinear and complete.shape[1] > len(complete) + 1 > 2:
        centred = complete.T - complete.sum(axis=1) / complete.shape[1]
        names = [sample.names[i] for i in dependent_columns(centred)]
        if len(names) > 1:
            raise DataError(
                f"These series are collinear: {listing(names)}. One is a linear function of the "
                "others, so their covariance is singular. Drop one."
            )


def dependent_columns(x: Array) -> list[int]:
    """Return the columns of x that take part in one exact linear relation, or an empty list."""
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    if not norms.all():
        return [int(norms.argmin())]
    # Most data pass this cheap test, which proves that all singular values exceed 1e-4.
    factor, failed = dpotrf(x.T @ x / norms / norms[:, None])
    if not failed and abs(dtrtri(factor)[0]).sum() < 1e4:
        return []
    triangle = np.linalg.qr(x / norms, mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    if len(singular) == x.shape[1] and singular[-1] > _COLLINEAR:
        return []
    return np.flatnonzero(abs(directions[-1]) > 1e-5).tolist()  # a judgement: less is rounding
