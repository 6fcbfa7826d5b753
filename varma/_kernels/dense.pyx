"""Dense linear algebra: our own loops for small matrices, BLAS and LAPACK for large ones.

Below the thresholds a BLAS call costs more than it saves, and could start threads.
"""

from libc.math cimport NAN, log

from varma._kernels cimport blas


cdef enum:
    LARGE_PRODUCT = 48 * 48 * 48  # multiply-adds
    LARGE_INVERSE = 96            # rows


cdef void product(bint transpose_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
                  const double* a, const double* b, const double* base, double* c) noexcept nogil:
    if m * n * k <= LARGE_PRODUCT:
        loops.gemm(m, n, k, alpha, a, 1 if transpose_a else k, m if transpose_a else 1,
                   b, n, base, c, n)
        return
    if base and base != c:
        copy(m * n, base, c)
    blas.gemm(transpose_a, m, n, k, alpha, a, m if transpose_a else k, b, n,
              1 if base else 0, c, n)


cdef double invert(Py_ssize_t n, double* a, double* work) noexcept nogil:
    if n > LARGE_INVERSE:
        return blas.invert(n, a, work)

    # Gauss-Jordan elimination with row pivoting: each step is one rank-one update.
    cdef double* row = work
    cdef double* column = work + n
    cdef Py_ssize_t* swaps = <Py_ssize_t*>(work + 2 * n)
    cdef double pivot, logdet = 0, det = 1
    cdef Py_ssize_t i, j, best
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if fabs(a[i * n + j]) > fabs(a[best * n + j]):
                best = i
        swaps[j] = best
        pivot = a[best * n + j]
        if not fabs(pivot) > 0:
            return NAN
        det *= fabs(pivot)
        if not 1e-100 < det < 1e100:
            logdet += log(det)
            det = 1
        pivot = 1 / pivot
        for i in range(n):
            row[i] = a[best * n + i] * pivot
            a[best * n + i] = a[j * n + i]
            a[j * n + i] = 0
        row[j] = pivot
        for i in range(n):
            column[i] = a[i * n + j]
            a[i * n + j] = 0
        column[j] = -1
        tmul(n, n, 1, -1, column, row, a, a)
    for j in range(n - 1, -1, -1):
        best = swaps[j]
        if best != j:
            for i in range(n):
                a[i * n + j], a[i * n + best] = a[i * n + best], a[i * n + j]
    return logdet + log(det)


cdef void invert_lower(Py_ssize_t n, const double* a, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, h
    cdef double total, scale
    for i in range(n):
        scale = 1 / a[i * n + i]
        for j in range(i):
            total = 0
            for h in range(j, i):
                total -= a[i * n + h] * out[h * n + j]
            out[i * n + j] = total * scale
        out[i * n + i] = scale
        for j in range(i + 1, n):
            out[i * n + j] = 0


cdef void invert_unit(Py_ssize_t n, const double* a, double* out) noexcept nogil:
    # Gauss-Jordan elimination in place. Every principal minor is 1, and so is every pivot.
    cdef Py_ssize_t i, j, k
    cdef double factor
    copy(n * n, a, out)
    for k in range(n):
        for i in range(n):
            factor = out[i * n + k]
            if i != k and factor != 0:
                out[i * n + k] = 0
                for j in range(n):
                    out[i * n + j] -= factor * out[k * n + j]


def add_product(const double[:, ::1] a, const double[:, ::1] b, double[:, ::1] c,
                bint transpose_a):
    """c += a b, or a' b. Lets the tests reach both routes; shapes must agree and not be empty."""
    cdef Py_ssize_t m = c.shape[0], n = c.shape[1], k = b.shape[0]
    if transpose_a:
        tmul(m, n, k, 1, &a[0, 0], &b[0, 0], &c[0, 0], &c[0, 0])
    else:
        mul(m, n, k, 1, &a[0, 0], &b[0, 0], &c[0, 0], &c[0, 0])


def invert_in_place(double[:, ::1] a, double[::1] work):
    """`invert`, for the tests: a (n, n), work (3 n)."""
    return invert(a.shape[0], &a[0, 0], &work[0])
