"""What every route to a VARMA likelihood takes and gives."""

from libc.math cimport INFINITY

from varma._kernels.status cimport BAD_SHAPE


cdef class Density(Workspace):
    """The likelihood of y (rows, m) with regressors x (rows, k + inputs), at order (p, q)."""

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q):
        cdef Py_ssize_t m = y.shape[1]
        if x.shape[0] != y.shape[0] or min(y.shape[0], m) < 1 or min(p, q) < 0:
            raise ValueError("y and x need the same rows, y some data, and p and q no sign.")
        if not 0 <= inputs <= x.shape[1]:
            raise ValueError("The inputs must be columns of x.")
        self.rows, self.m, self.p, self.q = y.shape[0], m, p, q
        self.k, self.inputs = x.shape[1] - inputs, inputs
        self.max_variance = INFINITY
        self.max_doublings = 64
        self.phi = self.take((p + q) * m * m)
        self.theta = self.phi + p * m * m
        self.d_phi = self.take((p + q) * m * m)
        self.d_theta = self.d_phi + p * m * m
        self.chol, self.d_chol = self.take(m * m), self.take(m * m)
        self.beta, self.d_beta = self.take(m * self.k), self.take(m * self.k)
        self.push, self.d_push = self.take(m * inputs), self.take(m * inputs)
        self.take_extras(0)

    cdef int take_extras(self, Py_ssize_t count) except -1:
        self.extras, self.extra, self.d_extra = count, self.take(count), self.take(count)
        return 0

    cdef int evaluate(self, bint gradient) noexcept nogil:
        """Set `loglik`, and the derivatives if asked. Returns a status."""
        return BAD_SHAPE
