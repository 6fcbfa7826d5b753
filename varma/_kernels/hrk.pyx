"""The two halves of a round of Hannan, Rissanen and Kavalieris: regress, and filter.

With X_t = (e_t - w_t, w_{t-1..t-p}, e_{t-1..t-q}, 1), the regression is
w_t = (a0 - I, ar, ma, constant) X_t + u_t, where each equation has its own free coefficients.
"""

from libc.math cimport M_PI, log
from libc.string cimport memcmp

from varma._kernels cimport blas
from varma._kernels.dense cimport clear, copy, invert_unit, mul, put_block, transpose
from varma._kernels.factor cimport cholesky, radius_above
from varma._kernels.loops cimport loops
from varma._kernels.recursion cimport filter_path
from varma._kernels.status cimport BAD_SHAPE, ILL_CONDITIONED, OK, SINGULAR
from varma._kernels.workspace cimport Workspace

# Normal equations lose this share's reciprocal in precision, and one correction wins it back.
cdef double WELL_CONDITIONED = 1e-4
cdef double SOLVABLE = 1e-9
cdef double EXACT_FIT = 1e-14


cdef class Round(Workspace):
    """For w (rows, m). `free` and `known` (m, k) describe (a0 - I, ar, ma, constant).

    A stack is (a0, ar, ma, chol). Only the `valid` rows count.
    """

    cdef const double[:, ::1] w
    cdef const unsigned char[:, ::1] free
    cdef const double[:, ::1] known
    cdef Py_ssize_t rows, m, p, q, k
    cdef readonly double loglik
    cdef double* x              # (rows, k)
    cdef double* gram           # (k, k), as is the next
    cdef double* factor
    cdef double* coefficients   # (m, k), as is the next
    cdef double* slopes
    cdef double* lags           # (p + q, m, m)
    cdef double* series         # (2, rows, m)
    cdef double* work

    def __init__(self, const double[:, ::1] w, const unsigned char[:, ::1] free,
                 const double[:, ::1] known, Py_ssize_t p, Py_ssize_t q):
        cdef Py_ssize_t rows = w.shape[0], m = w.shape[1], k = (1 + p + q) * m + 1
        if not (min(p, q) >= 0 < rows and 0 < m == free.shape[0] == known.shape[0]
                and k == free.shape[1] == known.shape[1]):
            raise ValueError("free and known need a row per series, and a column per regressor.")
        self.w, self.free, self.known = w, free, known
        self.rows, self.m, self.p, self.q, self.k = rows, m, p, q, k
        self.x, self.series = self.take(rows * k), self.take(2 * rows * m)
        self.gram, self.factor = self.take(k * k), self.take(k * k + 1)
        self.coefficients, self.slopes = self.take(m * k), self.take(m * k)
        self.lags, self.work = self.take(m * k), self.take(2 * k * (k + 3))

    cdef Py_ssize_t tabulate(self, const double* e, const unsigned char* valid) noexcept nogil:
        """X and w at the valid rows, which are counted."""
        cdef Py_ssize_t m = self.m, p = self.p, q = self.q, n = 0, t, i, lag
        cdef const double* w = &self.w[0, 0]
        cdef double* x
        for t in range(max(p, q), self.rows):
            if valid[t]:
                x = self.x + n * self.k
                for i in range(m):
                    self.series[n * m + i] = w[t * m + i]
                    x[i] = e[t * m + i] - w[t * m + i]
                    for lag in range(1, p + 1):
                        x[lag * m + i] = w[(t - lag) * m + i]
                    for lag in range(1, q + 1):
                        x[(p + lag) * m + i] = e[(t - lag) * m + i]
                x[self.k - 1] = 1
                n += 1
        return n

    cdef double correct(self, Py_ssize_t n) noexcept nogil:
        """Add the regression of the residuals on X. Returns the least share of any pivot, or 0."""
        cdef Py_ssize_t m = self.m, k = self.k, size = 0, i, a, b, at
        cdef double* u = self.series + self.rows * m
        cdef double* step = self.work + k
        cdef double least = 1
        transpose(m, k, self.coefficients, self.slopes)
        loops.gemm(n, m, k, -1, self.x, k, 1, self.slopes, m, self.series, u, m)
        loops.gemm(m, k, n, 1, u, 1, m, self.x, k, NULL, self.slopes, k)
        for i in range(m):
            if not i or memcmp(&self.free[i, 0], &self.free[i - 1, 0], k):
                size = at = 0
                for a in range(k):
                    size += self.free[i, a]
                    for b in range(k * self.free[i, a]):
                        self.factor[at] = self.gram[a * k + b]
                        at += self.free[i, b]
                if not cholesky(size, self.factor, SOLVABLE, self.work):
                    return 0
                for a in range(size):
                    least = min(least, self.factor[a * size + a] ** 2 / self.work[a])
            at = 0
            for a in range(k):
                step[at] = self.slopes[i * k + a]
                at += self.free[i, a]
            blas.potrs(size, self.factor, size, 1, step)
            for a in range(k - 1, -1, -1):
                if self.free[i, a]:
                    at -= 1
                    self.coefficients[i * k + a] += step[at]
        return least

    def regress(self, const double[:, ::1] e, const unsigned char[::1] valid,
                double[:, :, ::1] stack, double[::1] constant):
        """With the noise e (rows, m). ILL_CONDITIONED means that X needs an orthogonal method."""
        cdef Py_ssize_t m = self.m, k = self.k, n, i
        cdef double least
        if not (self.suits(e, valid, stack) and constant.shape[0] == m):
            return BAD_SHAPE
        with nogil:
            n = self.tabulate(&e[0, 0], &valid[0])
            loops.gemm(k, k, n, 1, self.x, 1, k, self.x, k, NULL, self.gram, k)
            copy(m * k, &self.known[0, 0], self.coefficients)
            least = self.correct(n)
            if 0 < least < WELL_CONDITIONED:
                self.correct(n)
            for i in range(1 + self.p + self.q):
                put_block(m, m, 1, self.coefficients + i * m, k, &stack[i, 0, 0], m)
            for i in range(m):
                stack[0, i, i] += 1
                constant[i] = self.coefficients[i * k + k - 1]
        return OK if least else ILL_CONDITIONED

    cdef bint suits(self, const double[:, ::1] series, const unsigned char[::1] valid,
                    const double[:, :, ::1] stack):
        return (self.rows == series.shape[0] == valid.shape[0] and self.m == series.shape[1]
                and self.holds(stack))

    cdef bint holds(self, const double[:, :, ::1] stack):
        return self.m == stack.shape[1] == stack.shape[2] and stack.shape[0] == self.p + self.q + 2

    cdef void reduce(self, const double* stack) noexcept nogil:
        """lags = -(a0^-1 ar, a0^-1 ma), transposed and with each side's oldest lag first."""
        cdef Py_ssize_t m = self.m, mm = m * m, p = self.p, i
        invert_unit(m, stack, self.work)
        for i in range(p + self.q):
            mul(m, m, m, -1, self.work, stack + (i + 1) * mm, NULL, self.work + mm)
            transpose(m, m, self.work + mm,
                      self.lags + (p - 1 - i if i < p else 2 * p + self.q - 1 - i) * mm)

    def zero_radius(self, const double[:, :, ::1] stack, double floor=0):
        """The largest modulus of an inverse zero, or `floor` if that is larger."""
        cdef Py_ssize_t m = self.m, mm = m * m, j
        if not self.holds(stack):
            raise ValueError("The stack does not suit the orders.")
        if not self.q:
            return floor
        invert_unit(m, &stack[0, 0, 0], self.work)
        for j in range(self.q):
            mul(m, m, m, 1, self.work, &stack[1 + self.p + j, 0, 0], NULL, self.lags + j * mm)
        return radius_above(self.q, m, -1, self.lags, floor, self.work)

    def filter(self, double[:, :, ::1] stack, const double[::1] mean, Py_ssize_t given,
               const unsigned char[::1] valid, double[:, ::1] residuals):
        """Find the residuals (rows, m), and from them the stack's chol and `loglik`.

        Those of the first `given` rows are zero. Returns a status.
        """
        cdef Py_ssize_t m = self.m, p = self.p, q = self.q, rows = self.rows, n = 0, t, i
        if not (self.suits(residuals, valid, stack) and mean.shape[0] == m and 0 <= given <= rows):
            return BAD_SHAPE
        cdef double* chol = &stack[p + q + 1, 0, 0]
        cdef double* pushes = self.series + rows * m
        cdef double* u = &residuals[0, 0]
        with nogil:
            self.reduce(&stack[0, 0, 0])
            for t in range(rows):
                for i in range(m):
                    self.series[t * m + i] = self.w[t, i] - mean[i]
            filter_path(rows, m, 0, p, NULL, self.lags, self.series, NULL, 0, pushes)
            clear(given * m, pushes)
            filter_path(rows, m, q, 0, self.lags + p * m * m, NULL, pushes, NULL, 0, u)
            for t in range(rows):
                for i in range(m * valid[t]):
                    self.series[n * m + i] = u[t * m + i]
                n += valid[t]
            loops.gemm(m, m, n, 1.0 / n, self.series, 1, m, self.series, m, NULL, chol, m)
        if not cholesky(m, chol, EXACT_FIT, self.work):
            return SINGULAR
        self.loglik = -0.5 * n * m * (log(2 * M_PI) + 1)
        for i in range(m):
            self.loglik -= n * log(chol[i * m + i])
        return OK
