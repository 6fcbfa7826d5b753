"""Cholesky factors, regressions and polynomial roots, without the cost of a call through NumPy."""

from libc.math cimport INFINITY, NAN, fabs, hypot, isfinite

from varma._kernels cimport blas
from varma._kernels.dense cimport clear, copy, mul, put_block, sum_abs
from varma._kernels.status cimport BAD_SHAPE, NOT_FINITE, OK


cdef enum:
    # So many products cost less than the eigenvalues, and tell a radius of 0.99 from 1.
    MAX_SQUARINGS = 10


cdef bint cholesky(Py_ssize_t n, double* a, double floor, double* work) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        work[i] = a[i * n + i]
    if not blas.potrf(n, a):
        return False
    for i in range(n):
        if not a[i * n + i] * a[i * n + i] > floor * work[i]:
            return False
        clear(n - i - 1, a + i * n + i + 1)
    return True


cdef void companion(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags,
                    double* out) noexcept nogil:
    cdef Py_ssize_t s = k * m, i
    clear(s * s, out)
    put_block(s, m, sign, lags, m, out, s)
    for i in range(s - m):
        out[i * s + i + m] = 1


cdef bint eigenvalues(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags, double* out,
                      double* work) noexcept nogil:
    # Of the companion matrix, in out (2, s): real and imaginary parts. work (s (s + 4)).
    cdef Py_ssize_t s = k * m
    companion(k, m, sign, lags, work)
    return isfinite(sum_abs(s * m, lags)) and blas.geev(s, work, out, out + s, work + s * s)


cdef double radius(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags,
                   double* work) noexcept nogil:
    cdef Py_ssize_t s = k * m, i
    cdef double largest = 0
    if not eigenvalues(k, m, sign, lags, work, work + 2 * s):
        return INFINITY
    for i in range(s):
        largest = max(largest, hypot(work[i], work[s + i]))
    return largest


cdef double radius_above(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags, double floor,
                         double* work) noexcept nogil:
    # No eigenvalue exceeds a norm, so a small power of companion / floor settles the matter.
    cdef Py_ssize_t s = k * m, _
    cdef double* power = work
    cdef double* square = work + s * s
    cdef double norm
    if floor > 0:
        companion(k, m, sign, lags, square)
        put_block(s, s, 1 / floor, square, s, power, s)
        for _ in range(MAX_SQUARINGS):
            mul(s, s, s, 1, power, power, NULL, square)
            power, square, norm = square, power, sum_abs(s * s, square)
            if norm < 0.5:
                return floor
            if not norm < 1e4:  # its square would keep less than half of the digits
                break
    return max(radius(k, m, sign, lags, work), floor)


def inverse_roots(const double[:, :, ::1] lags, double[:, ::1] out, double[::1] work):
    """`eigenvalues` of lags (k, m, m). Returns a status."""
    cdef Py_ssize_t k = lags.shape[0], m = lags.shape[1], s = k * m
    cdef bint found = True
    if lags.shape[2] != m or out.shape[0] != 2 or out.shape[1] != s or work.shape[0] < s * (s + 4):
        return BAD_SHAPE
    if s:
        with nogil:
            found = eigenvalues(k, m, 1, &lags[0, 0, 0], &out[0, 0], &work[0])
    return OK if found else NOT_FINITE


def radii(const double[:, :, :, ::1] lags, double[::1] out, double[::1] work, double floor=0):
    """`radius_above` for each of lags (count, k, m, m), in out (count). Returns a status."""
    cdef Py_ssize_t k = lags.shape[1], m = lags.shape[2], s = k * m, i
    cdef Py_ssize_t room = s * (s + 6) + (s * s if floor > 0 else 0)
    if lags.shape[3] != m or out.shape[0] != lags.shape[0] or work.shape[0] < room:
        return BAD_SHAPE
    with nogil:
        for i in range(out.shape[0]):
            out[i] = radius_above(k, m, 1, &lags[i, 0, 0, 0], floor, &work[0]) if s else floor
    return OK


def positive_inverse(const double[:, ::1] a, double[:, ::1] out):
    """a^-1 in out (n, n), positive definite whatever rounding has done to a. Returns a status."""
    cdef Py_ssize_t n = a.shape[0], i, j
    cdef double[4] ridges = [0, 1e-8, 1e-4, 1]
    if not n == a.shape[1] == out.shape[0] == out.shape[1]:
        return BAD_SHAPE
    if not n:
        return OK
    with nogil:
        for j in range(4):
            copy(n * n, &a[0, 0], &out[0, 0])
            for i in range(n):
                out[i, i] += ridges[j] * fabs(a[i, i])
            if blas.potrf(n, &out[0, 0]) and isfinite(out[n - 1, n - 1]):
                blas.potri(n, &out[0, 0])
                break
        else:
            clear(n * n, &out[0, 0])
            for i in range(n):
                out[i, i] = 1
        for i in range(n):
            for j in range(i):
                out[j, i] = out[i, j]
    return OK


def subset_residuals(const double[:, ::1] moments, const unsigned char[:, ::1] used,
                     const Py_ssize_t[::1] targets, double[:, ::1] out, double[::1] work):
    """Regress variable targets[i] on those that used[i] marks, from their moments (n, n).

    out[i] (n) receives the residual, as weights on the variables, or NaN if the regressors are
    collinear. `used` has at most n columns, and work n (n + 1) entries. Returns a status.
    """
    cdef Py_ssize_t n = moments.shape[0], width = used.shape[1], i, a, b, size, at
    if not (0 < n == moments.shape[1] == out.shape[1] and width <= n
            and used.shape[0] == targets.shape[0] == out.shape[0] and work.shape[0] == n * (n + 1)):
        return BAD_SHAPE
    for i in range(targets.shape[0]):
        if not 0 <= targets[i] < n:
            return BAD_SHAPE
    cdef double* solution = &work[n * n]
    with nogil:
        for i in range(used.shape[0]):
            size = at = 0
            for a in range(width):
                if used[i, a]:
                    solution[size] = -moments[a, targets[i]]
                    size += 1
                    for b in range(width):
                        work[at] = moments[a, b]
                        at += used[i, b]
            clear(n, &out[i, 0])
            out[i, targets[i]] = 1
            if size and not blas.potrf(size, &work[0]):
                out[i, targets[i]] = NAN
            elif size:
                blas.potrs(size, &work[0], size, 1, solution)
                for a in range(width - 1, -1, -1):
                    if used[i, a]:
                        size -= 1
                        out[i, a] = solution[size]
    return OK
