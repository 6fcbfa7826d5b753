"""The same small job for each of many models: those of a bootstrap, a posterior or a derivative.

Lags are (models, lags, m, m), with any strides.
"""

from libc.math cimport fabs

from varma._kernels.dense cimport clear, copy, mul, sum_abs
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, OK


cdef enum:
    # After so many steps, a root within about 1e-5 of the unit circle counts as on it.
    LAST_POWER = 1 << 18


cdef void side_by_side(const double[:, :, :, :] lags, Py_ssize_t model, bint oldest_first,
                       double* out) noexcept nogil:
    # out (m, k m)
    cdef Py_ssize_t k = lags.shape[1], m = lags.shape[2], lag, place, i, j
    for lag in range(k):
        place = (k - 1 - lag if oldest_first else lag) * m
        for i in range(m):
            for j in range(m):
                out[i * k * m + place + j] = lags[model, lag, i, j]


def respond(const double[:, :, :, :] ar, const double[:, :, :, :] ma,
            const double[:, :, :] impact, double[:, :, :, ::1] out, double[::1] work):
    """out[h] = sum_i ar[i] out[h-1-i] + ma[h-1] impact, from out[0] = impact. Returns a status.

    impact (models, m, k), out (models, steps + 1, m, k), work ((p + q) m m + 1).
    """
    cdef Py_ssize_t count = out.shape[0], steps = out.shape[1], m = out.shape[2], k = out.shape[3]
    cdef Py_ssize_t p = ar.shape[1], q = ma.shape[1], n, h, i, j, back
    if not (count == ar.shape[0] == ma.shape[0] == impact.shape[0] and k == impact.shape[2]
            and m == ar.shape[2] == ar.shape[3] == ma.shape[2] == ma.shape[3] == impact.shape[1]
            and work.shape[0] > (p + q) * m * m):
        return BAD_SHAPE
    cdef double* lags = &work[0]
    cdef double* moving = lags + p * m * m
    cdef double* path
    cdef double* now
    with nogil:
        for n in range(count if steps * m * k else 0):
            side_by_side(ar, n, True, lags)
            side_by_side(ma, n, False, moving)
            path = &out[n, 0, 0, 0]
            for i in range(m):
                for j in range(k):
                    path[i * k + j] = impact[n, i, j]
            for h in range(1, steps):
                now, back = path + h * m * k, min(h, p)
                if h <= q:
                    loops.gemm(m, k, m, 1, moving + (h - 1) * m, q * m, 1, path, k, NULL, now, k)
                loops.gemm(m, k, back * m, 1, lags + (p - back) * m, p * m, 1, now - back * m * k,
                           k, now if h <= q else NULL, now, k)
    return OK


cdef bint dies_out(Py_ssize_t p, Py_ssize_t m, const double* lags, double* power,
                   double* doubled) noexcept nogil:
    # The companion matrix A has lags (m, s) as its first block row. If that of A^n is R_n, then
    # A^n stacks R_n, ..., R_(n-p+1), and R_(j+1) = R_j A costs one small product. So a squaring
    # needs only the last block row in full: 2 m s^2 multiply-adds, and not s^3.
    cdef Py_ssize_t s = p * m, n = p, block, i
    cdef double* last = power + (s - m) * s
    cdef double* row
    cdef double trace
    copy(m * s, lags, last)
    while True:
        for block in range(p - 2, -1, -1):
            row = power + block * m * s
            copy(m * s - m, row + m * s + m, row)
            for i in range(m):
                clear(m, row + i * s + s - m)
            loops.gemm(m, s, m, 1, row + m * s, s, 1, lags, s, row, row, s)
        trace = 0
        for i in range(s):
            trace += power[i * s + i]
        # The trace is at most s unless an eigenvalue is outside, and any norm bounds them all.
        if not fabs(trace) <= s:
            return False
        if fabs(trace) < 0.1 and (n >= LAST_POWER or sum_abs(s * s, power) < 1):
            return True
        if n >= LAST_POWER:
            return False
        mul(m, s, s, 1, last, power, NULL, doubled)
        copy(m * s, doubled, last)
        n *= 2


def are_stable(const double[:, :, :, :] lags, unsigned char[::1] out, double[::1] work):
    """Whether each model's responses die out, by repeated squaring. Returns a status.

    work (s (s + 2 m)), with s = p m and p >= 1.
    """
    cdef Py_ssize_t p = lags.shape[1], m = lags.shape[2], s = p * m, n
    if not (s and m == lags.shape[3] and out.shape[0] == lags.shape[0]
            and work.shape[0] >= s * (s + 2 * m)):
        return BAD_SHAPE
    with nogil:
        for n in range(out.shape[0]):
            side_by_side(lags, n, False, &work[0])
            out[n] = dies_out(p, m, &work[0], &work[2 * m * s], &work[m * s])
    return OK
