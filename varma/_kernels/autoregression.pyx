"""Least squares for autoregressions, from the products of lags. No matrix of lags is formed.

The window (w_{t-p}, ..., w_t) is a stretch of the data as they lie in memory. The products of its
places (a + m, b + m) are those of (a, b), with one window gained and one lost.
"""

from libc.math cimport NAN, log

from varma._kernels cimport blas
from varma._kernels.dense cimport add, clear, copy, put_block, tmul, transpose
from varma._kernels.factor cimport cholesky
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, OK, SINGULAR
from varma._kernels.workspace cimport Workspace


cdef enum:
    CHUNK = 256  # rows at a time, which then stay in the cache

cdef double EXACT_FIT = 1e-14


cdef void window_products(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t n, const double* left,
                          const double* w, Py_ssize_t width, double* out,
                          Py_ssize_t ld) noexcept nogil:
    # out (m, n) = sum_t left_t (w_t, w_{t+1}, ...)', for left (rows, m) and w (any, width)
    cdef Py_ssize_t t = 0
    while t < rows and m * n:
        loops.gemm(m, n, min(<Py_ssize_t>CHUNK, rows - t), 1, left + t * m, 1, m, w + t * width,
                   width, out if t else NULL, out, ld)
        t += CHUNK


cdef class LagProducts(Workspace):
    """Those of m series with p lags, and of the regressors x (rows, c), from row p on."""

    cdef const double[:, ::1] x
    cdef Py_ssize_t m, p, c
    cdef Py_ssize_t n, count    # the window's length, and how many windows there are
    cdef Py_ssize_t size        # c + n
    cdef double* products       # (size, size), of (x_t, w_{t-p}, ..., w_t); the upper triangle
    cdef double* factor         # (size, size)
    cdef double* work           # (3, m, size)
    cdef double* u              # (count, m)

    def __init__(self, Py_ssize_t m, Py_ssize_t p, const double[:, ::1] x):
        if m < 1 or p < 0 or x.shape[0] <= p:
            raise ValueError("An autoregression needs a series, and more rows than lags.")
        self.x, self.m, self.p, self.c = x, m, p, x.shape[1]
        self.n, self.count = (p + 1) * m, x.shape[0] - p
        self.size = self.c + self.n
        self.products = self.take(self.size * self.size)
        self.factor = self.take(self.size * self.size)
        self.work, self.u = self.take(3 * m * self.size), self.take(self.count * m)

    cdef const double* regressors(self, Py_ssize_t row) noexcept nogil:
        return &self.x[row, 0] if self.c else NULL

    cdef void multiply(self, const double* w) noexcept nogil:
        cdef Py_ssize_t m = self.m, n = self.n, c = self.c, size = self.size, a, b
        cdef const double* x = self.regressors(self.p)
        cdef const double* gained = w + self.count * m
        cdef double* windows = self.products + c * size + c
        window_products(self.count, c, c, x, x, c, self.products, size)
        window_products(self.count, c, n, x, w, m, self.products + c, size)
        window_products(self.count, m, n, w, w, m, windows, size)
        for a in range(n - m):
            for b in range(a, n - m):
                windows[(a + m) * size + b + m] = windows[a * size + b] + (
                    gained[a] * gained[b] - w[a] * w[b])

    cdef bint factorise(self, Py_ssize_t k) noexcept nogil:
        """The Cholesky factor for (x_t, w_{t-k}, ..., w_t)."""
        cdef Py_ssize_t c = self.c, skipped = (self.p - k) * self.m, size = self.size - skipped
        cdef Py_ssize_t a, b
        cdef const double* row
        for a in range(size):
            row = self.products + (a if a < c else a + skipped) * self.size
            for b in range(a, size):
                self.factor[b * size + a] = row[b if b < c else b + skipped]
        return cholesky(size, self.factor, EXACT_FIT, self.work)

    def log_dets(self, const double[:, ::1] w, bint common_sample, double[::1] out):
        """log det sigma of each order, in out (p + 1); NaN if it is singular. Returns a status.

        Unless they share a `common_sample`, lower orders add their first rows to the products.
        """
        cdef Py_ssize_t m = self.m, c = self.c, count = self.count, size, k, a
        cdef double* row = self.work
        if out.shape[0] != self.p + 1 or w.shape[0] != self.x.shape[0] or w.shape[1] != m:
            return BAD_SHAPE
        with nogil:
            self.multiply(&w[0, 0])
            for k in range(self.p, -1, -1):
                size = c + (k + 1) * m
                out[k] = -m * log(count) if self.factorise(k) else NAN
                for a in range(size - m, size):
                    out[k] += 2 * log(self.factor[a * size + a])
                if k and not common_sample:
                    count += 1
                    clear(self.size, row)
                    add(c, 1, self.regressors(k - 1), row)
                    copy(k * m, &w[0, 0], row + self.size - k * m)
                    tmul(self.size, self.size, 1, 1, row, row, self.products, self.products)
        return OK

    cdef void find_residuals(self, const double* w, const double* coefficients) noexcept nogil:
        cdef Py_ssize_t m = self.m, p = self.p, c = self.c, k = self.size - m
        cdef double* columns = self.work + 2 * m * k
        transpose(m, k, coefficients, columns)
        loops.gemm(self.count, m, p * m, -1, w, m, 1, columns + c * m, m, w + p * m, self.u, m)
        if c:
            loops.gemm(self.count, m, c, -1, self.regressors(p), c, 1, columns, m, self.u, self.u, m)

    cdef bint regress(self, const double* w) noexcept nogil:
        """The coefficients (m, c + p m) at the start of `work`.

        A second round removes the normal equations' rounding, by the residuals themselves. That
        would move their squares only by the square of the rounding.
        """
        cdef Py_ssize_t m = self.m, c = self.c, size = self.size, k = size - m, i, a
        cdef double* coefficients = self.work
        cdef double* step = self.work + m * k
        self.multiply(w)
        if not self.factorise(self.p):
            return False
        for i in range(m):
            for a in range(k):
                coefficients[i * k + a] = self.products[a * size + k + i]
        blas.potrs(k, self.factor, size, m, coefficients)
        self.find_residuals(w, coefficients)
        window_products(self.count, m, c, self.u, self.regressors(self.p), c, step, k)
        window_products(self.count, m, k - c, self.u, w, m, step + c, k)
        blas.potrs(k, self.factor, size, m, step)
        add(m * k, 1, step, coefficients)
        return True

    def solve(self, const double[:, :, ::1] w, double[:, :, :, ::1] ar, double[:, :, ::1] coefs,
              double[:, :, ::1] sigma, double[:, :, ::1] residuals=None):
        """Order p for each sample of w (samples, rows, m). Returns a status.

        Each has ar (p, m, m), coefs (m, c), sigma (m, m) and perhaps residuals (rows - p, m).
        Where a series is an exact function of the rest, sigma is NaN, and the status SINGULAR.
        """
        cdef Py_ssize_t m = self.m, p = self.p, c = self.c, k = self.size - m, n, i, j
        cdef bint keeps_residuals = residuals is not None
        cdef int status = OK
        if not (w.shape[0] == ar.shape[0] == coefs.shape[0] == sigma.shape[0] and ar.shape[1] == p
                and w.shape[1] == self.x.shape[0] and coefs.shape[2] == c and m == w.shape[2]
                == ar.shape[2] == ar.shape[3] == coefs.shape[1] == sigma.shape[1] == sigma.shape[2]):
            return BAD_SHAPE
        if keeps_residuals and not (residuals.shape[0] == w.shape[0] and residuals.shape[2] == m
                                    and residuals.shape[1] == self.count):
            return BAD_SHAPE
        with nogil:
            for n in range(w.shape[0]):
                if not self.regress(&w[n, 0, 0]):
                    status = SINGULAR
                    for i in range(m * m):
                        sigma[n, i // m, i % m] = NAN
                    continue
                if c:
                    put_block(m, c, 1, self.work, k, &coefs[n, 0, 0], c)
                for j in range(p):
                    put_block(m, m, 1, self.work + c + (p - 1 - j) * m, k, &ar[n, j, 0, 0], m)
                if keeps_residuals:
                    self.find_residuals(&w[n, 0, 0], self.work)
                    copy(self.count * m, self.u, &residuals[n, 0, 0])
                loops.gemm(m, m, self.count, 1.0 / self.count, self.u, 1, m, self.u, m, NULL,
                           &sigma[n, 0, 0], m)
        return status
