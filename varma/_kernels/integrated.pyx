"""The exact likelihood of data with a few gaps, from that of complete data.

The complete log-likelihood l(z) is quadratic in the h unknown values z. Its slopes at h + 1 points
give the mean and the precision Q of z, and then (Gomez, Maravall and Pena, 1999)

    loglik = l(mean) + (h log(2 pi) - log det Q) / 2

The gradient is the expectation of the complete one. That is quadratic in z too, so its average over
a simplex with the mean and the covariance of z is exact. Only the passes over the data are repeated
at these points; the presample's covariance and its adjoint are found once.
"""

from libc.math cimport M_PI, log, sqrt

from varma._kernels cimport blas
from varma._kernels.dense cimport add, clear, copy, dot, invert_lower, mul, symmetrise
from varma._kernels.exact cimport Exact
from varma._kernels.factor cimport cholesky
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport ILL_CONDITIONED, OK


cdef class Integrated(Objective):
    """The data at `cells` (n, 2), each a row and a series, are base (n) + z effects (h, n).

    The rows are those of the complete objective's density, which must be an exact one.
    """

    cdef Objective complete
    cdef Exact exact
    cdef const Py_ssize_t[:, ::1] cells
    cdef const double[::1] base
    cdef const double[:, ::1] effects
    cdef Py_ssize_t h, n
    cdef double* simplex     # (h + 1, h): of mean 0 and covariance I
    cdef double* precision   # (h, h), as is the next
    cdef double* root
    cdef double* first       # (h): the slopes at z = 0
    cdef double* mean        # (h), as is the next
    cdef double* z
    cdef double* means       # of the parts that `average` lists

    def __init__(self, Objective complete not None, const Py_ssize_t[:, ::1] cells,
                 const double[::1] base, const double[:, ::1] effects):
        cdef Py_ssize_t h = effects.shape[0], n = effects.shape[1], i, j
        self.complete, self.exact, self.size = complete, complete.density, complete.size
        if self.exact is None or not (h and 0 < n == cells.shape[0] == base.shape[0]
                                      and cells.shape[1] == 2):
            raise ValueError("Each cell needs a row, a series, a value and its effects.")
        for i in range(n):
            if not (0 <= cells[i, 0] < self.exact.rows and 0 <= cells[i, 1] < self.exact.m):
                raise ValueError("The cells are out of range.")
        self.cells, self.base, self.effects, self.h, self.n = cells, base, effects, h, n
        self.simplex = self.take((h + 1) * h)
        for j in range(1, h + 1):  # Helmert's contrasts
            for i in range(j + 1):
                self.simplex[i * h + j - 1] = (1 if i < j else -j) * sqrt((h + 1.0) / (j * (j + 1)))
        self.precision, self.root = self.take(h * h), self.take(h * h)
        self.first, self.mean, self.z = self.take(h), self.take(h), self.take(h)
        self.scratch = self.take(max(n, h))
        self.means = self.take((self.exact.m + 1) * (2 * self.exact.s + self.exact.columns))

    cdef void put_z(self) noexcept nogil:
        """Write the data at z into the density."""
        cdef Py_ssize_t i
        mul(1, self.n, self.h, 1, self.z, &self.effects[0, 0], &self.base[0], self.scratch)
        for i in range(self.n):
            self.exact.put(self.cells[i, 0], self.cells[i, 1], self.scratch[i])

    cdef void find_slopes(self, double* slopes) noexcept nogil:
        """After a filter: the derivatives (h) of the complete log-likelihood in z."""
        cdef Py_ssize_t i
        self.exact.smooth()
        for i in range(self.n):
            self.scratch[i] = self.exact.slope(self.cells[i, 0], self.cells[i, 1])
        for i in range(self.h):
            slopes[i] = dot(self.n, &self.effects[i, 0], self.scratch)

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef Py_ssize_t h = self.h, i
        self.evaluations += 1
        clear(h, self.z)
        self.put_z()
        cdef int status = self.complete.evaluate(params, NULL)
        if status != OK:
            return status
        self.loglik = self.complete.loglik + 0.5 * h * log(2 * M_PI)
        self.find_slopes(self.first)
        for i in range(h):
            self.z[i] = -1
            self.put_z()
            self.z[i] = 0
            status = self.exact.filter()
            if status != OK:
                return status
            self.find_slopes(self.precision + i * h)
            add(h, -1, self.first, self.precision + i * h)
        symmetrise(h, self.precision)
        if not cholesky(h, self.precision, 1e-10, self.scratch):
            return ILL_CONDITIONED
        copy(h, self.first, self.mean)
        blas.potrs(h, self.precision, h, 1, self.mean)
        self.loglik += 0.5 * dot(h, self.first, self.mean)
        for i in range(h):
            self.loglik -= log(self.precision[i * h + i])
        return self.expected_gradient(gradient) if gradient else OK

    cdef int expected_gradient(self, double* gradient) noexcept nogil:
        """Average the data's parts of the gradient over the simplex, and complete it once."""
        cdef Py_ssize_t h = self.h, s = self.exact.s, j
        cdef int status
        invert_lower(h, self.precision, self.root)
        clear(s * s, self.exact.dP)
        for j in range(h + 1):
            mul(1, h, h, 1, self.simplex + j * h, self.root, self.mean, self.z)
            self.put_z()
            status = self.exact.filter()
            if status != OK:
                return status
            self.exact.smooth()
            self.exact.data_gradient()
            mul(s, s, 1, -1.0 / (h + 1), self.exact.lam, self.exact.lam, self.exact.dP,
                self.exact.dP)
            self.average(j + 1)
        self.exact.model_gradient()
        return self.complete.chain_rule(gradient)

    cdef void average(self, Py_ssize_t count) noexcept nogil:
        """Replace the data's parts of the gradient by their means over the last `count` points."""
        cdef Py_ssize_t m = self.exact.m, lags = self.exact.p + self.exact.q
        cdef double* means = running_mean(lags * m * m, count, self.exact.d_white, self.means)
        means = running_mean(m * m, count, self.exact.d_sigma, means)
        means = running_mean(m * self.exact.k, count, self.exact.d_beta, means)
        means = running_mean(m * self.exact.inputs, count, self.exact.d_push, means)
        running_mean(self.exact.s, count, self.exact.lam, means)


cdef double* running_mean(Py_ssize_t size, Py_ssize_t count, double* latest,
                          double* mean) noexcept nogil:
    # Both become the mean of `count` vectors, where mean had the earlier ones'. Returns its end.
    cdef Py_ssize_t i
    for i in range(size if count > 1 else 0):
        latest[i] = mean[i] + (latest[i] - mean[i]) / count
    copy(size, latest, mean)
    return mean + size
