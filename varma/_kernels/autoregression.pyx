"""Least squares for autoregressions, from the products of lags. No matrix of lags is formed.

The window (w_{t-p}, ..., w_t) is a stretch of the data as they lie in memory. The products of its
places (a + m, b + m) are those of (a, b), with one window gained and one lost.
"""

from libc.math cimport NAN, log

from varma._kernels cimport blas
from varma._kernels.dense cimport add, clear, copy, put_block, transpose
from varma._kernels.factor cimport cholesky
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, OK, SINGULAR
from varma._kernels.workspace cimport Workspace


cdef enum:
    CHUNK = 256  # rows at a time, which then stay in the cache

cdef double EXACT_FIT = 1e-14


cdef void window_products(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t n, const double* left,
                          const double* w, double* out, Py_ssize_t ld) noexcept nogil:
    # out (m, n) = sum_t left_t (w_t, w_{t+1}, ...)'
    cdef Py_ssize_t t = 0
    while t < rows:
        loops.gemm(m, n, min(<Py_ssize_t>CHUNK, rows - t), 1, left + t * m, 1, m, w + t * m, m,
                   out if t else NULL, out, ld)
        t += CHUNK


cdef class LagProducts(Workspace):
    """Those of w (rows, m) over the rows from p on, with a constant if `intercept`."""

    cdef const double[:, ::1] w
    cdef Py_ssize_t m, p, c
    cdef Py_ssize_t n, count    # the window's length, and how many windows there are
    cdef double* products       # (n, n)
    cdef double* sums           # (n)
    cdef double* factor         # (c + n, c + n)
    cdef double* work           # (3, m, c + n)

    def __init__(self, const double[:, ::1] w, Py_ssize_t p, bint intercept):
        cdef Py_ssize_t m = w.shape[1], n = (p + 1) * m, count = w.shape[0] - p, a, b
        if m < 1 or p < 0 or count < 1:
            raise ValueError("An autoregression needs a series, and more rows than lags.")
        self.w, self.m, self.p, self.c, self.n, self.count = w, m, p, intercept, n, count
        self.products, self.sums = self.take(n * n), self.take(n)
        self.factor, self.work = self.take((n + 1) * (n + 1)), self.take(3 * m * (n + 1))
        cdef const double* lost = &w[0, 0]
        cdef const double* gained = lost + count * m
        cdef double* products = self.products
        with nogil:
            window_products(count, m, n, lost, lost, products, n)
            for a in range(count * intercept):
                add(m, 1, lost + a * m, self.sums)
            for a in range(n - m):
                self.sums[a + m] = self.sums[a] + gained[a] - lost[a]
                for b in range(a, n - m):
                    products[(a + m) * n + b + m] = products[a * n + b] + (
                        gained[a] * gained[b] - lost[a] * lost[b])

    cdef bint factorise(self, Py_ssize_t k, Py_ssize_t count) noexcept nogil:
        """The Cholesky factor for (1, w_{t-k}, ..., w_t)."""
        cdef Py_ssize_t c = self.c, n = self.n, first = n - (k + 1) * self.m, a, b
        cdef Py_ssize_t size = c + n - first
        self.factor[0] = count
        for a in range(n - first):
            self.factor[(c + a) * size] = self.sums[first + a]
            for b in range(a + 1):
                self.factor[(c + a) * size + c + b] = self.products[(first + b) * n + first + a]
        return cholesky(size, self.factor, EXACT_FIT, self.work)

    def log_dets(self, bint common_sample, double[::1] out):
        """log det sigma of each order, in out (p + 1); NaN if it is singular. Returns a status.

        Unless they share a `common_sample`, lower orders add their first rows to the products.
        """
        cdef Py_ssize_t m = self.m, n = self.n, count = self.count, size, first, k, a
        cdef const double* w = &self.w[0, 0]
        if out.shape[0] != self.p + 1:
            return BAD_SHAPE
        with nogil:
            for k in range(self.p, -1, -1):
                size, first = self.c + (k + 1) * m, n - k * m
                out[k] = -m * log(count) if self.factorise(k, count) else NAN
                for a in range(size - m, size):
                    out[k] += 2 * log(self.factor[a * size + a])
                if not common_sample:
                    count += 1
                    add(k * m, 1, w, self.sums + first)
                    for a in range(k * m):
                        add(k * m, w[a], w, self.products + (first + a) * n + first)
        return OK

    def solve(self, double[:, :, ::1] ar, double[::1] intercept, double[:, ::1] residuals,
              double[:, ::1] sigma):
        """Order p: ar (p, m, m), intercept (m), residuals (rows - p, m), sigma. Returns a status.

        A second round removes the normal equations' rounding, by the residuals themselves.
        """
        cdef Py_ssize_t m = self.m, p = self.p, c = self.c, k = c + p * m, i, j, t
        if not (ar.shape[0] == p and residuals.shape[0] == self.count and m == ar.shape[1]
                == ar.shape[2] == intercept.shape[0] == residuals.shape[1] == sigma.shape[0]
                == sigma.shape[1]):
            return BAD_SHAPE
        cdef const double* w = &self.w[0, 0]
        cdef double* u = &residuals[0, 0]
        cdef double* coefficients = self.work       # (m, k)
        cdef double* step = self.work + m * k       # (m, k)
        cdef double* columns = step + m * k         # (k, m)
        if not self.factorise(p, self.count):
            return SINGULAR
        with nogil:
            clear(m * k, coefficients)
            copy(self.count * m, w + p * m, u)
            for _ in range(2 if k else 0):
                clear(m * k, step)
                window_products(self.count, m, p * m, u, w, step + c, k)
                for t in range(self.count * c):
                    for i in range(m):
                        step[i * k] += u[t * m + i]
                blas.potrs(k, self.factor, k + m, m, step)
                add(m * k, 1, step, coefficients)
                transpose(m, k, coefficients, columns)
                copy(self.count * m, w + p * m, u)
                for t in range(self.count * c):
                    add(m, -1, columns, u + t * m)
                if p:
                    loops.gemm(self.count, m, p * m, -1, w, m, 1, columns + c * m, m, u, u, m)
            for i in range(m):
                intercept[i] = coefficients[i * k] if c else 0
            for j in range(p):
                put_block(m, m, 1, coefficients + c + (p - 1 - j) * m, k, &ar[j, 0, 0], m)
            loops.gemm(m, m, self.count, 1.0 / self.count, u, 1, m, u, m, NULL, &sigma[0, 0], m)
        return OK
