"""The echelon form and its Kronecker indices, and the other standard parametrisations.

The model is a(L) w_t = b(L) u_t in m series, with a(0) = b(0) = a0 and the impulse responses
Psi(z) = a(z)^-1 b(z). In a pattern of coefficients, NaN marks a free one.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._linalg import upper_triangle
from varma._types import Array, Indices, Mask
from varma.model.parametrisation import Parametrisation, free_chol, require_few_parameters
from varma.model.reduced_form import Blocks, Reduced

# A row of unit length is linearly dependent on others if its residual on them is below this. It is
# a judgement: above rounding error, and far below the residual of independently estimated rows.
_DEPENDENT_ROW_TOL = 1e-11


def free_entries(kronecker: Sequence[int] | Indices, sort: bool = False) -> tuple[Mask, Mask]:
    """Return masks of the free AR and MA coefficients of the echelon form with these indices.

    With p the largest index, the AR mask is (p + 1, m, m) and starts with a0, and the MA mask is
    (p, m, m). A matrix with one set of indices in each row gives both a leading axis. With `sort`,
    it is the echelon form of the series in order of decreasing index.
    """
    n = np.array(kronecker)[..., None, None, :]
    m = n.shape[-1]
    lag = np.arange(n.max() + 1)[:, None, None]
    degree = n.swapaxes(-1, -2)
    # Entry (i, j) of a(z) has min(n_i + 1, n_j) free lags if i > j, and otherwise min(n_i, n_j).
    free_lags = np.minimum(degree + (1 if sort else np.tri(m, k=-1, dtype=int)), n)
    ma = (lag <= degree) & np.ones(m, dtype=bool)
    return ma & (lag > degree - free_lags), ma[..., 1:, :, :]


def kronecker_indices(model: Reduced, tol: float) -> tuple[int, ...]:
    """Return the Kronecker indices, from the Hankel matrix of the impulse responses.

    Its rows are read from the top, by Gram-Schmidt. A series' index counts its rows that are
    linearly independent of those above: their residual exceeds `tol` times the longest row.
    """
    hankel = _damped_hankel(model)[0]
    m = len(model.sigma)
    threshold = tol * np.linalg.norm(hankel, axis=2).max()
    indices = [0] * m
    basis = np.zeros((0, hankel.shape[2]))
    for lead, block in enumerate(hankel[:-1]):
        for i in range(m):
            residual = block[i]
            for _ in range(2):  # the second pass restores the orthogonality lost to rounding
                residual = residual - basis.T @ (basis @ residual)
            if indices[i] == lead and (size := np.linalg.norm(residual)) > threshold:
                indices[i] += 1
                basis = np.vstack([basis, residual / size])
    return tuple(indices)


def indices_of_coprime(blocks: Blocks) -> tuple[int, ...]:
    """Return the Kronecker indices of a model in which no AR root cancels an MA root.

    They are the row degrees of [a(z), b(z)] once it is row reduced (has independent leading
    coefficients). Unlike the Hankel matrix's rank, this is well conditioned for long lags too.
    """
    m, lags = len(blocks.a0), max(len(blocks.ar), len(blocks.ma))
    ar, ma = polynomials.padded(blocks.ar, lags), polynomials.padded(blocks.ma, lags)
    sides = [np.concatenate([blocks.a0[None], side]) for side in (-ar, ma)]
    scale = np.tile(np.linalg.norm(blocks.chol, axis=1), 2)
    rows = (np.concatenate(sides, axis=2) * scale).swapaxes(0, 1)  # by equation, lag and column
    while True:
        degrees = np.array([np.flatnonzero(row.any(axis=1))[-1] for row in rows])
        order = np.argsort(degrees, kind="stable")
        rows /= np.linalg.norm(rows[range(m), degrees], axis=1)[:, None, None]
        triangle = upper_triangle(rows[order, degrees[order]].T)
        if not (is_dependent := abs(np.diagonal(triangle)) < _DEPENDENT_ROW_TOL).any():
            return tuple(degrees.tolist())
        # Lagged copies of the rows before the first dependent one, row k, cancel its highest lag.
        k = int(is_dependent.argmax())
        row, degree = rows[order[k]], degrees[order[k]]
        weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        for other, weight in zip(order, weights, strict=False):
            row[degree - degrees[other] : degree + 1] -= weight * rows[other, : degrees[other] + 1]
        row[degree] = 0
        row[abs(row) < _DEPENDENT_ROW_TOL * abs(row).max()] = 0


def echelon_form(
    model: Reduced, kronecker: Sequence[int], sort: bool = False
) -> tuple[Array, Array, Array]:
    """Return (a0, ar, ma) of the model's echelon form with these Kronecker indices.

    Row i of a(z) expresses the first dependent Hankel row of series i in the rows above it, and
    b(z) = a(z) Psi(z). The impulse responses are the model's if its own indices are no higher.
    `sort` is as for `free_entries`.
    """
    hankel, damping = _damped_hankel(model, max(kronecker))
    scale = model.scale
    free_ar, free_ma = free_entries(kronecker, sort)
    a = np.zeros(free_ar.shape)  # the coefficients of a(z)
    for i, degree in enumerate(kronecker):
        lags, columns = np.nonzero(free_ar[:, i])
        basis = hankel[degree - lags, columns]
        weights = np.linalg.lstsq(basis.T, hankel[degree, i], rcond=None)[0]
        a[lags, i, columns] = -weights * damping**lags * scale[i] / scale[columns]
    a[0] += np.eye(len(scale))
    psi = model.responses(len(free_ma))
    b = np.array([(a[: j + 1] @ psi[j::-1]).sum(axis=0) for j in range(len(a))])
    return a[0], -a[1:] + 0.0, np.where(free_ma, b[1:], 0.0)


def _damped_hankel(model: Reduced, degree: int = 0) -> tuple[Array, float]:
    """Return the block Hankel matrix of the impulse responses, and its damping factor d.

    Block row k is (Psi_{k+1}, ..., Psi_{k+mr}), for k = 0..r and r = max(p, q, degree, 1), with
    each series divided by the standard deviation of its error. Psi_j is divided by d^j, so that the
    responses of an explosive model do not grow. The columns are rotated into at most (r + 1) m,
    which keeps the rows' lengths and linear relations. So the shape is (r + 1, m, columns).
    """
    ar, ma, scale = model.ar, model.ma, model.scale
    m, r = len(scale), max(len(ar), len(ma), degree, 1)
    damping = max(1.0, polynomials.radius(ar))
    decay = damping ** -np.arange(1.0, r + 1)[:, None, None] * scale / scale[:, None]
    ar, ma = ar * decay[: len(ar)], ma * decay[: len(ma)]
    window = polynomials.impulse_responses(ar, ma, r + 1)[1:]  # a block column
    triangle: Array = np.zeros((0, (r + 1) * m))
    for _ in range(m):  # r block columns at a time, since all would take r^2 m^3 numbers
        columns = []
        for _ in range(r):
            columns.append(window.reshape(-1, m).T)
            latest = (ar @ window[::-1][: len(ar)]).sum(axis=0)
            window = np.concatenate([window[1:], latest[None]])
        triangle = upper_triangle(np.vstack([triangle, *columns]))
        if abs(window).max() <= np.finfo(float).eps ** 2 * abs(triangle).max():  # died out
            break
    return triangle.T.reshape(r + 1, m, -1), damping


@lru_cache(maxsize=64)
def unrestricted(m: int, p: int, q: int) -> Parametrisation:
    """Return the parametrisation of the unrestricted VARMA(p, q) in m series."""
    check.require_few_states(m * max(p, q + 1))
    require_few_parameters((p + q) * m * m + m * (m + 1) // 2)
    free = np.full((p + q, m, m), np.nan)
    return Parametrisation.of_pattern(Blocks(np.eye(m), free[:p], free[p:], free_chol(m)))


@lru_cache(maxsize=64)
def echelon(indices: tuple[int, ...]) -> Parametrisation:
    """Return the parametrisation of the echelon form with these Kronecker indices."""
    return _echelon(indices, False, "echelon form")


@lru_cache(maxsize=64)
def of_degree(indices: tuple[int, ...]) -> Parametrisation:
    """Return the echelon form of the series sorted by decreasing index, in their own order.

    So the user's order plays no part. If the indices differ by at most 1, the form has 2 n m
    coefficients for their sum n, and contains almost every model of that McMillan degree.
    """
    return _echelon(indices, True, f"degree {sum(indices)}, indices")


def _echelon(indices: tuple[int, ...], sort: bool, title: str) -> Parametrisation:
    m = len(indices)
    check.require_few_states(m * max(*indices, 1))
    require_few_parameters(m * sum(indices))
    ar, ma = (np.where(free, np.nan, 0.0) for free in free_entries(indices, sort))
    pattern = Blocks(ar[0] + np.eye(m), ar[1:], ma, free_chol(m))
    return Parametrisation.of_pattern(pattern, f"{title} ({', '.join(map(str, indices))})")


def row_degrees(form: Parametrisation) -> tuple[int, ...]:
    """Return each equation's number of free MA lags: in an echelon form, its Kronecker index."""
    return tuple(form.split(form.free).ma.any(axis=2).sum(axis=0).tolist())


@lru_cache(maxsize=8)
def diagonal_ma(m: int, p: int, q: int) -> Parametrisation:
    """Return the VARMA(p, q) with diagonal MA matrices. Its parameter count has no limit."""
    check.require_few_states(m * max(p, q + 1))
    ma = np.broadcast_to(np.diag(np.full(m, np.nan)), (q, m, m))
    pattern = Blocks(np.eye(m), np.full((p, m, m), np.nan), ma, free_chol(m))
    return Parametrisation.of_pattern(pattern, "diagonal MA form" if q else "")


def bridged(is_aggregate: Mask, is_differenced: Mask, p: int, has_ma: bool) -> Parametrisation:
    """Return a mixed-frequency VARMA(p, 1) with a bridge equation per low-frequency aggregate.

    Every equation has p lags of the high-frequency series. With `has_ma`, each such series also has
    its own lagged error. An aggregate enters only its own equation: by its lagged error if it is
    differenced, and otherwise by one AR lag. That equation also has the lagged errors of the
    high-frequency series, if the aggregate is differenced or `has_ma`. Both masks are (m,).
    """
    m, is_high_frequency = len(is_aggregate), ~is_aggregate
    check.require_few_states(m * max(p, 2))
    has_own_ma = is_aggregate & is_differenced
    free_ar = np.tile(is_high_frequency, (p, m, 1))
    free_ar[0] |= np.diag(is_aggregate & ~has_own_ma)
    free_ma = np.diag(has_own_ma | (is_high_frequency & has_ma))
    free_ma |= np.outer(has_own_ma | (is_aggregate & has_ma), is_high_frequency)
    ar, ma = np.where(free_ar, np.nan, 0), np.where(free_ma, np.nan, 0)[None]
    return Parametrisation.of_pattern(Blocks(np.eye(m), ar, ma, free_chol(m)), "bridge form")
