"""The exact likelihood of data with a few gaps, from that of complete data.

The complete log-likelihood l(z) is quadratic in the h unknown values z. Its slopes at h + 1 points
give the mean and the precision Q of z, and then (Gomez, Maravall and Pena, 1999)

    loglik = l(mean) + (h log(2 pi) - log det Q) / 2

The gradient is the expectation of the complete one. That is quadratic in z too, so its average over
a simplex with the mean and the covariance of z is exact.
"""

from libc.math cimport M_PI, log, sqrt

from varma._kernels cimport blas
from varma._kernels.dense cimport add, clear, copy, dot, invert_lower, mul, symmetrise
from varma._kernels.factor cimport cholesky
from varma._kernels.folded cimport Folded
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport ILL_CONDITIONED, OK


cdef class Integrated(Objective):
    """The data at `cells` (n, 2), each a row and a series, are base (n) + z effects (h, n).

    The rows are those of the complete objective's density, which must be an exact one.
    """

    cdef Objective complete
    cdef Folded folded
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
    cdef double* part        # (size): one point's gradient

    def __init__(self, Objective complete not None, const Py_ssize_t[:, ::1] cells,
                 const double[::1] base, const double[:, ::1] effects):
        cdef Py_ssize_t h = effects.shape[0], n = effects.shape[1], i, j
        self.complete, self.folded, self.size = complete, complete.density, complete.size
        if self.folded is None or not (h and 0 < n == cells.shape[0] == base.shape[0]
                                       and cells.shape[1] == 2):
            raise ValueError("Each cell needs a row, a series, a value and its effects.")
        for i in range(n):
            if not (0 <= cells[i, 0] < self.folded.rows and 0 <= cells[i, 1] < self.folded.m):
                raise ValueError("The cells are out of range.")
        self.cells, self.base, self.effects, self.h, self.n = cells, base, effects, h, n
        self.simplex = self.take((h + 1) * h)
        for j in range(1, h + 1):  # Helmert's contrasts
            for i in range(j + 1):
                self.simplex[i * h + j - 1] = (1 if i < j else -j) * sqrt((h + 1.0) / (j * (j + 1)))
        self.precision, self.root = self.take(h * h), self.take(h * h)
        self.first, self.mean, self.z = self.take(h), self.take(h), self.take(h)
        self.part, self.scratch = self.take(self.size), self.take(max(n, h))

    cdef int at_z(self, const double* params, double* slopes) noexcept nogil:
        """The complete likelihood with its gradient, and its slopes (h) in z unless NULL."""
        cdef Py_ssize_t i
        mul(1, self.n, self.h, 1, self.z, &self.effects[0, 0], &self.base[0], self.scratch)
        for i in range(self.n):
            self.folded.put(self.cells[i, 0], self.cells[i, 1], self.scratch[i])
        cdef int status = self.complete.evaluate(params, self.part)
        if status == OK and slopes:
            for i in range(self.n):
                self.scratch[i] = self.folded.slope(self.cells[i, 0], self.cells[i, 1])
            for i in range(self.h):
                slopes[i] = dot(self.n, &self.effects[i, 0], self.scratch)
        return status

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef Py_ssize_t h = self.h, i, j
        self.evaluations += 1
        clear(h, self.z)
        cdef int status = self.at_z(params, self.first)
        self.loglik = self.complete.loglik + 0.5 * h * log(2 * M_PI)
        for i in range(h):
            if status != OK:
                return status
            self.z[i] = -1
            status = self.at_z(params, self.precision + i * h)
            self.z[i] = 0
            add(h, -1, self.first, self.precision + i * h)
        symmetrise(h, self.precision)
        if status != OK or not cholesky(h, self.precision, 1e-10, self.scratch):
            return status or ILL_CONDITIONED
        copy(h, self.first, self.mean)
        blas.potrs(h, self.precision, h, 1, self.mean)
        self.loglik += 0.5 * dot(h, self.first, self.mean)
        for i in range(h):
            self.loglik -= log(self.precision[i * h + i])
        if gradient:
            invert_lower(h, self.precision, self.root)
            clear(self.size, gradient)
            for j in range(h + 1):
                mul(1, h, h, 1, self.simplex + j * h, self.root, self.mean, self.z)
                status = status or self.at_z(params, NULL)
                add(self.size, 1.0 / (h + 1), self.part, gradient)
        return status
