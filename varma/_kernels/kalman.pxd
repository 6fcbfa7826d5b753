from varma._kernels.workspace cimport Workspace


cdef struct Track:
    # One quantity over time. Where it is not kept, stride is 0 and each row overwrites the last.
    double* data
    Py_ssize_t stride


cdef inline double* at(Track track, Py_ssize_t t) noexcept nogil:
    return track.data + t * track.stride


cdef class Recorder(Workspace):
    cdef readonly dict record
    cdef object keep

    cdef Track track(self, str name, Py_ssize_t times, Py_ssize_t m, Py_ssize_t n) except *


cdef class Filter(Recorder):
    cdef Py_ssize_t rows, n, m
    cdef Py_ssize_t paths          # mean recursions that share the one covariance recursion
    cdef Py_ssize_t fed            # those that see data and the intercept; the others see zeros
    cdef readonly double loglik    # of path 0
    cdef readonly Py_ssize_t row   # where a SINGULAR run stopped

    cdef double* transition        # (n, n)
    cdef double* design            # (m, n)
    cdef double* state_noise       # (n, n)
    cdef double* obs_cov           # (m, m)
    cdef double* intercept         # (n)
    # Any of those five may have a value for each row, which `load` copies there. Row t of the
    # state equation's leads to state t + 1.
    cdef bint varies
    cdef Track dated[5]            # in that order; the stride is 0 for one that is constant
    cdef list dated_arrays         # keeps their memory alive
    # Where the noise changes, that of state t is loadings diag(s) sigma diag(s) loadings'.
    cdef Py_ssize_t shocks         # 0 if it does not
    cdef double* loadings_t        # (shocks, n)
    cdef double* sigma             # (shocks, shocks)
    cdef double* scales            # (rows + 1, shocks): s
    cdef double* scaled            # (2, shocks, n)

    cdef Track predicted           # (paths, n); the caller writes row 0
    cdef Track predicted_cov       # (n, n); likewise
    cdef Track filtered            # (paths, n)
    cdef Track filtered_cov        # (n, n)
    cdef Track errors              # (paths, m): v, zero where missing
    cdef Track error_cov           # (m, m): F
    cdef Track whitener            # (m, m): chol(F)^-1 on the observed entries, zero elsewhere
    cdef Track gain                # (m, n): G = whitener Z P
    cdef Track standardised        # (paths, m): whitener v
    cdef Track constant            # the part of the row's log-likelihood that is free of v
    cdef Track gram                # (paths, paths): sum of products of standardised errors

    cdef Py_ssize_t shift          # the transition is [0 I] above its last `shift` rows; I if 0
    cdef Py_ssize_t pick           # the design is [0 I 0] from this column on, or -1
    cdef double* tail_t            # (n, shift): those last rows, transposed
    cdef double* design_t          # (n, m)
    cdef double* largest           # (m): the largest error variances so far
    cdef double* factor
    cdef double* wide
    cdef double* upcoming

    cdef void find_structure(self) noexcept nogil
    cdef void load(self, Py_ssize_t t) noexcept nogil
    cdef bint update_cov(self, Py_ssize_t t, const double* y) noexcept nogil
    cdef bint whiten(self, Py_ssize_t t, const double* y) noexcept nogil
    cdef void find_noise(self, Py_ssize_t t) noexcept nogil
    cdef bint predict_cov(self, Py_ssize_t t) noexcept nogil
    cdef void repeat_cov(self, Py_ssize_t t) noexcept nogil
    cdef double advance_means(self, Py_ssize_t t, const double* y) noexcept nogil
    # y is (rows, fed, m), with NaN where missing. Returns a status.
    cdef int filter(self, const double* y) noexcept nogil
