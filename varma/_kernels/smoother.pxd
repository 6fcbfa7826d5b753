from varma._kernels.kalman cimport Filter, Recorder, Track


cdef class Smoother(Recorder):
    cdef Filter forward
    cdef bint gradient
    cdef bint covariances      # whether the current step needs N

    cdef Track smoothed        # (paths, n)
    cdef Track smoothed_cov    # (n, n)

    # Derivatives of the constant terms plus every path's quadratic term of the log-likelihood.
    cdef Track d_y             # (m), of path 0
    # These five are sums over the rows, unless they are kept.
    cdef Track d_transition
    cdef Track d_design
    cdef Track d_state_noise
    cdef Track d_obs_cov
    cdef Track d_intercept     # of path 0
    cdef double* r             # (paths, n); at the end, the derivative of the initial means
    cdef double* N             # (n, n); at the end, the derivative of the initial covariance

    cdef double* rT
    cdef double* NT
    cdef double* TNT
    cdef double* K
    cdef double* K_t
    cdef double* M
    cdef double* D
    cdef double* u

    cdef void undo_prediction(self, Py_ssize_t t) noexcept nogil
    cdef void undo_update(self, Py_ssize_t t) noexcept nogil
    cdef bint is_known(self, Py_ssize_t t) noexcept nogil
    cdef void smooth(self) noexcept nogil
