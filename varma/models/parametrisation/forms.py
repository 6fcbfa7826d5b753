"""Standard parametrisations. They are immutable, so they can be cached and shared by fits."""

from functools import lru_cache

import numpy as np

from varma import _checks as check
from varma._types import Mask
from varma.models.echelon import free_entries
from varma.models.parametrisation.affine import Parametrisation, few_parameters, free_chol
from varma.models.reduced import Blocks


@lru_cache(maxsize=64)
def unrestricted(m: int, p: int, q: int) -> Parametrisation:
    """Return the parametrisation of the unrestricted VARMA(p, q) in m series."""
    check.few_states(m * max(p, q + 1))
    few_parameters((p + q) * m * m + m * (m + 1) // 2)
    free = np.full((p + q, m, m), np.nan)
    return Parametrisation.of_pattern(Blocks(np.eye(m), free[:p], free[p:], free_chol(m)))


@lru_cache(maxsize=64)
def echelon(indices: tuple[int, ...]) -> Parametrisation:
    """Return the parametrisation of the echelon form with these Kronecker indices."""
    m = len(indices)
    check.few_states(m * max(*indices, 1))
    few_parameters(m * sum(indices))
    ar, ma = (np.where(free, np.nan, 0.0) for free in free_entries(indices))
    pattern = Blocks(ar[0] + np.eye(m), ar[1:], ma, free_chol(m))
    return Parametrisation.of_pattern(pattern, f"echelon form ({', '.join(map(str, indices))})")


@lru_cache(maxsize=8)
def diagonal_ma(m: int, p: int, q: int) -> Parametrisation:
    """Return the parametrisation with unrestricted AR matrices and diagonal MA matrices.

    The limit on the number of parameters does not apply.
    """
    check.few_states(m * max(p, q + 1))
    ma = np.broadcast_to(np.diag(np.full(m, np.nan)), (q, m, m))
    pattern = Blocks(np.eye(m), np.full((p, m, m), np.nan), ma, free_chol(m))
    return Parametrisation.of_pattern(pattern, "diagonal MA form" if q else "")


def bridged(is_aggregate: Mask, is_differenced: Mask, p: int, has_ma: bool) -> Parametrisation:
    """Return a mixed-frequency VARMA(p, 1) with a bridge equation for each aggregated series.

    Every equation has p lags of the high-frequency series, and each of these has its own MA lag if
    `has_ma`. An aggregate enters only its own equation: by an MA lag if it is differenced, and
    otherwise by one AR lag. Its equation also has the lagged errors of the high-frequency series,
    if it is differenced or `has_ma`.
    """
    m, is_high_frequency, has_own_ma = (
        len(is_aggregate),
        ~is_aggregate,
        is_aggregate & is_differenced,
    )
    check.few_states(m * max(p, 2))
    ar = np.tile(is_high_frequency, (p, m, 1))
    ar[0] |= np.diag(is_aggregate & ~has_own_ma)
    ma = np.diag(has_own_ma | (is_high_frequency & has_ma)) | np.outer(
        has_own_ma | (is_aggregate & has_ma), is_high_frequency
    )
    pattern = Blocks(
        np.eye(m), np.where(ar, np.nan, 0), np.where(ma, np.nan, 0)[None], free_chol(m)
    )
    return Parametrisation.of_pattern(pattern, "bridge form")
