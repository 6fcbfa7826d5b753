# Row-major matrix operations. Where a product takes `base`, that may be c itself or NULL.

from libc.math cimport fabs
from libc.string cimport memcpy, memset

from varma._kernels.loops cimport loops


cdef void product(bint transpose_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
                  const double* a, const double* b, const double* base, double* c) noexcept nogil

# Invert a (n, n) in place; return log |det a|, or NaN if it is singular. work (3 n).
cdef double invert(Py_ssize_t n, double* a, double* work) noexcept nogil

# out (n, n) = the inverse of the lower triangular a (n, n).
cdef void invert_lower(Py_ssize_t n, const double* a, double* out) noexcept nogil

# The inverse of a (n, n), which is unit triangular in some order of its rows and columns.
cdef void invert_unit(Py_ssize_t n, const double* a, double* out) noexcept nogil


cdef inline void mul(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha, const double* a,
                     const double* b, const double* base, double* c) noexcept nogil:
    # c (m, n) = base + alpha a (m, k) b (k, n)
    if 0 < m <= 8 and 0 < n <= 8:
        loops.small[m - 1](n, k, False, alpha, a, b, base, c)
    else:
        product(False, m, n, k, alpha, a, b, base, c)


cdef inline void tmul(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha, const double* a,
                      const double* b, const double* base, double* c) noexcept nogil:
    # c (m, n) = base + alpha a' b, with a (k, m) and b (k, n)
    if 0 < m <= 8 and 0 < n <= 8:
        loops.small[m - 1](n, k, True, alpha, a, b, base, c)
    else:
        product(True, m, n, k, alpha, a, b, base, c)


cdef inline void copy(Py_ssize_t size, const double* a, double* out) noexcept nogil:
    memcpy(out, a, size * sizeof(double))


cdef inline void clear(Py_ssize_t size, double* a) noexcept nogil:
    memset(a, 0, size * sizeof(double))


cdef inline void add(Py_ssize_t size, double alpha, const double* a, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] += alpha * a[i]


cdef inline double dot(Py_ssize_t size, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline double sum_abs(Py_ssize_t size, const double* a) noexcept nogil:
    # Unlike a maximum, a sum does not lose a NaN. Four partial sums run side by side.
    cdef double[4] part = [0, 0, 0, 0]
    cdef Py_ssize_t i, j
    for i in range(size & 3):
        part[0] += fabs(a[i])
    for i in range(size & 3, size, 4):
        for j in range(4):
            part[j] += fabs(a[i + j])
    return (part[0] + part[1]) + (part[2] + part[3])


cdef inline void transpose(Py_ssize_t m, Py_ssize_t n, const double* a, double* out) noexcept nogil:
    # out (n, m) = a' for a (m, n)
    cdef Py_ssize_t i, j
    for j in range(n):
        for i in range(m):
            out[j * m + i] = a[i * n + j]


cdef inline void symmetrise(Py_ssize_t n, double* a) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            a[i * n + j] = a[j * n + i] = 0.5 * (a[i * n + j] + a[j * n + i])


cdef inline void put_block(Py_ssize_t m, Py_ssize_t n, double alpha, const double* a,
                           Py_ssize_t lda, double* out, Py_ssize_t ld) noexcept nogil:
    # out (m, n) = alpha a (m, n), each part of a wider matrix
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(n):
            out[i * ld + j] = alpha * a[i * lda + j]


cdef inline void add_block(Py_ssize_t m, Py_ssize_t n, double alpha, const double* a,
                           Py_ssize_t lda, double* out, Py_ssize_t ld) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(n):
            out[i * ld + j] += alpha * a[i * lda + j]
