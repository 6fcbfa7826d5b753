"""Refuse data that no estimator can use: too few rows, constant or collinear series."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._checks import listing
from varma._errors import DataError
from varma._types import Array
from varma.data.sample import Sample

# A series counts as a combination of others when they explain all but this share of its spread.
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
    if not np.isnan(sample.values).any():
        return
    seen = rows - np.isnan(sample.values).sum(axis=0)
    if seen.min() < needed:
        raise DataError(
            f"Series {sample.names[seen.argmin()]!r} has {seen.min()} observed values, but "
            f"{model} in {m} series needs at least {needed}. Drop it, lower the order or add data."
        )


def require_variation(sample: Sample, collinear: bool = False) -> None:
    """Refuse constant series and exact linear relations, unless they may be `collinear`."""
    y = sample.values
    series = np.ascontiguousarray(y.T)
    high = np.fmax.reduce(series, axis=1)
    low = np.fmin.reduce(series, axis=1)
    size = np.maximum(abs(high), abs(low))
    flat = ~(high - low > 1e-14 * size)
    if flat.any():
        names = [name for name, bad in zip(sample.names, flat, strict=True) if bad]
        raise DataError(f"These series are constant or empty: {listing(names)}. Drop them.")
    extreme = np.flatnonzero((size > 1e140) | (high - low < 1e-140))
    if len(extreme):
        raise DataError(
            f"Series {sample.names[extreme[0]]!r} is of the size {size[extreme[0]]:.0e}, so its "
            "variance cannot be held in a float. Rescale it."
        )
    whole = series.compress(~np.isnan(series).any(axis=0), axis=1)
    if not collinear and whole.shape[1] > len(whole) + 1 > 2:
        centred = whole.T - whole.sum(axis=1) / whole.shape[1]
        names = [sample.names[i] for i in dependent_columns(centred)]
        if len(names) > 1:
            raise DataError(
                f"These series are collinear: {listing(names)}. One is a linear function of the "
                "others, so their covariance is singular. Drop one."
            )


def dependent_columns(x: Array) -> list[int]:
    """The columns that take part in one exact linear relation; empty if there is none."""
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    if not norms.all():
        return [int(norms.argmin())]
    # The products show at little cost that most data are far from any relation.
    factor, failed = dpotrf(x.T @ x / norms / norms[:, None])
    if not failed and abs(dtrtri(factor)[0]).sum() < 1e4:
        return []
    triangle = np.linalg.qr(x / norms, mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    if len(singular) == x.shape[1] and singular[-1] > _COLLINEAR:
        return []
    return np.flatnonzero(abs(directions[-1]) > 1e-5).tolist()
