"""The ARMA recursion on plain rows. With (ar, ma) replaced by (-ma, -ar) it is its own inverse."""

from libc.string cimport memmove

from varma._kernels.dense cimport add, clear, copy, mul, transpose
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, OK


cdef enum:
    # Rows filtered at a time, so that the second pass still finds them in the cache.
    CHUNK = 512
    # From this many series on, the moving average goes lag by lag through `mul`, hence BLAS.
    MANY_SERIES = 16

CHUNK_ROWS = CHUNK


cdef void moving_average(Py_ssize_t first, Py_ssize_t last, Py_ssize_t m, Py_ssize_t q,
                         const double* coef, const double* x, double* out) noexcept nogil:
    # out[t] = x[t] + (x[t - q], ..., x[t - 1]) coef for first <= t < last; x[t] = 0 for t < 0.
    cdef Py_ssize_t j, t = min(max(first, q), last) if m < MANY_SERIES else last
    cdef Py_ssize_t start
    copy((t - first) * m, x + first * m, out + first * m)
    for j in range(1, q + 1):
        start = max(first, j)
        if start < t:
            mul(t - start, m, m, 1, x + (start - j) * m, coef + (q - j) * m * m,
                out + start * m, out + start * m)
    if t == last:
        return
    if m == 1:
        loops.gemm(1, last - t, q, 1, coef, 0, 1, x + t - q, 1, x + t, out + t, 0)
    else:
        loops.gemm(last - t, m, q * m, 1, x + (t - q) * m, m, 1, coef, m,
                   x + t * m, out + t * m, m)


cdef void filter_path(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t p, Py_ssize_t q,
                      const double* ar, const double* ma, const double* x,
                      const double* state, Py_ssize_t state_rows, double* out) noexcept nogil:
    cdef Py_ssize_t t, first = 0, last, start
    while first < rows:
        last = min(first + CHUNK, rows)
        moving_average(first, last, m, q, ma, x, out)
        if first < state_rows:
            add((min(last, state_rows) - first) * m, 1, state + first * m, out + first * m)
        for t in range(max(first, 1), min(last, p)):
            mul(1, m, t * m, 1, out, ar + (p - t) * m * m, out + t * m, out + t * m)
        if p:
            start = max(first - p, 0)
            loops.recurse(last - start, m, p, ar, out + start * m)
        first = last


def arma_filter(const double[:, :, ::1] ar, const double[:, :, ::1] ma,
                const double[:, :, ::1] x, const double[:, :, ::1] state,
                double[:, :, ::1] out, double[:, :, ::1] work):
    """out[t] = sum_i ar[i] out[t-1-i] + x[t] + sum_j ma[j] x[t-1-j] + state[t], per path.

    ar (p, m, m), ma (q, m, m), x and out (paths, rows, m), work (p + q, m, m). Rows before the
    first are zero; state (paths, any, m) is what a presample adds to the first rows.
    Returns a status.
    """
    cdef Py_ssize_t paths = x.shape[0], rows = x.shape[1], m = x.shape[2], i
    cdef Py_ssize_t p = ar.shape[0], q = ma.shape[0], state_rows = state.shape[1]
    if not (m == ar.shape[1] == ar.shape[2] == ma.shape[1] == ma.shape[2] == state.shape[2]
            == out.shape[2] == work.shape[1] == work.shape[2] and work.shape[0] == p + q
            and paths == state.shape[0] == out.shape[0] and rows == out.shape[1]):
        return BAD_SHAPE
    if rows == 0 or m == 0:
        return OK
    with nogil:
        # Transposed, and the oldest lag first, to multiply a window of rows from the right.
        for i in range(p):
            transpose(m, m, &ar[i, 0, 0], &work[p - 1 - i, 0, 0])
        for i in range(q):
            transpose(m, m, &ma[i, 0, 0], &work[p + q - 1 - i, 0, 0])
        for i in range(paths):
            filter_path(rows, m, p, q, &work[0, 0, 0] if p else NULL,
                        &work[p, 0, 0] if q else NULL, &x[i, 0, 0],
                        &state[i, 0, 0] if state_rows else NULL, state_rows, &out[i, 0, 0])
    return OK


cdef void simulate_path(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t p, Py_ssize_t q,
                        const double* ar, const double* ma, const double* mean,
                        const double* state, Py_ssize_t r, double* y, double* e,
                        double* w) noexcept nogil:
    # e (q + CHUNK, m) and w (p + CHUNK, m) hold a chunk behind the last rows of the one before.
    cdef Py_ssize_t first = 0, count, t, i
    clear(q * m, e)
    clear(p * m, w)
    while first < rows:
        count = min(<Py_ssize_t>CHUNK, rows - first)
        copy(count * m, y, e + q * m)
        if m == 1:
            loops.gemm(1, count, q + 1, 1, ma, 0, 1, e, 1, NULL, w + p, 0)
        else:
            loops.gemm(count, m, (q + 1) * m, 1, e, m, 1, ma, m, NULL, w + p * m, m)
        if first < r:
            add(min(count, r - first) * m, 1, state + first * m, w + p * m)
        if p:
            loops.recurse(p + count, m, p, ar, w)
        for i in range(m):
            for t in range(count):
                y[t * m + i] = w[(p + t) * m + i] + mean[i]
        memmove(e, e + count * m, q * m * sizeof(double))
        memmove(w, w + count * m, p * m * sizeof(double))
        first += count
        y += count * m


def simulate(const double[:, ::1] coef, Py_ssize_t p, const double[::1] mean,
             const double[:, ::1] state, double[:, :, ::1] y, double[::1] work):
    """Turn the standard normal y (paths, rows, m) into the process, in place. Returns a status.

    coef stacks the transposes of Phi_p..Phi_1, then of Theta_q L..Theta_1 L and of L, where
    sigma = L L'. state (paths, r m) is what the presample adds to the first r rows.
    work is ((p + q + 2 CHUNK_ROWS) m).
    """
    cdef Py_ssize_t paths = y.shape[0], rows = y.shape[1], m = y.shape[2], i
    cdef Py_ssize_t q = coef.shape[0] // max(m, 1) - p - 1
    if not (0 < m == coef.shape[1] == mean.shape[0] and min(p, q) >= 0 and state.shape[1] >= m
            and state.shape[0] == paths and work.shape[0] == (p + q + 2 * CHUNK) * m):
        return BAD_SHAPE
    with nogil:
        for i in range(paths if rows else 0):
            simulate_path(rows, m, p, q, &coef[0, 0], &coef[p * m, 0], &mean[0], &state[i, 0],
                          state.shape[1] // m, &y[i, 0, 0], &work[0], &work[(q + CHUNK) * m])
    return OK
