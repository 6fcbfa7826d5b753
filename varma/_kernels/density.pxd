from varma._kernels.workspace cimport Workspace


cdef class Density(Workspace):
    cdef Py_ssize_t rows, m, p, q
    cdef Py_ssize_t k        # regressors in the mean: the first columns of x
    cdef Py_ssize_t inputs   # regressors in the difference equation: its last columns
    cdef readonly Py_ssize_t extras  # further numbers that this density takes
    # A model whose variance exceeds its noise's by this factor counts as not stationary.
    cdef public double max_variance
    # So does one whose AR part needs more doublings than this to die out.
    cdef public Py_ssize_t max_doublings

    # The caller writes the reduced form here ...
    cdef double* phi      # (p, m, m)
    cdef double* theta    # (q, m, m), right behind phi
    cdef double* chol     # (m, m), lower triangular: sigma = chol chol'
    cdef double* beta     # (m, k): w_t = y_t - beta x_t
    cdef double* push     # (m, inputs): the equation of w_t has the further term push x_t
    cdef double* extra    # (extras)

    # ... and reads the log-likelihood and its derivatives here.
    cdef double loglik
    cdef double* d_phi
    cdef double* d_theta
    cdef double* d_chol
    cdef double* d_beta
    cdef double* d_push
    cdef double* d_extra

    cdef int take_extras(self, Py_ssize_t count) except -1
    cdef int evaluate(self, bint gradient) noexcept nogil
