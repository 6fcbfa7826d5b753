from varma._kernels.density cimport Density
from varma._kernels.workspace cimport Workspace


cdef class Objective(Workspace):
    cdef Density density
    cdef readonly Py_ssize_t size          # of theta
    cdef readonly Py_ssize_t evaluations
    cdef readonly double loglik
    cdef bint has_a0
    cdef const double[::1] offset
    cdef const Py_ssize_t[::1] entries
    cdef const Py_ssize_t[::1] owners
    cdef const double[::1] weights
    cdef bint is_bilinear
    cdef const Py_ssize_t[:, ::1] products
    cdef const double[::1] product_weights
    cdef double* values                    # offset + H theta
    cdef double* d_values
    cdef Py_ssize_t length
    cdef double* stack                     # (length): a0, ar, ma, chol, the regression, the extras
    cdef double* d_stack
    cdef double* a0_inverse
    cdef double* scratch

    cdef void fill(self, const double* params) noexcept nogil
    cdef void pull_back(self, double* gradient) noexcept nogil
    # Set `loglik`, and gradient (size) unless it is NULL. Returns a status.
    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil
    # Turn the density's derivatives into the gradient (size) in theta. Returns a status.
    cdef int chain_rule(self, double* gradient) noexcept nogil
    # Raise what an evaluation could not, for want of the GIL.
    cdef int raise_pending(self) except -1
