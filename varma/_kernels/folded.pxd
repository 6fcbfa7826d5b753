from varma._kernels.density cimport Density
from varma._kernels.gramian cimport Gramian, Span


cdef class Folded(Density):
    cdef Py_ssize_t r, s      # r = max(p, q, 1) blocks in the state, s = r m
    cdef Py_ssize_t width     # lanes in a vector
    cdef Py_ssize_t length    # rows in a lane
    cdef Py_ssize_t given     # first rows that are taken as given: their shocks are zero
    cdef Py_ssize_t lanes     # lanes that hold data; the last may be short

    # Folded series (length, m, width), with r spare rows before and behind.
    cdef double* data         # (y, x)
    cdef Py_ssize_t columns   # of data
    cdef double* w
    cdef double* z
    cdef double* u
    cdef double* v

    # The whitened model, in which sigma = I.
    cdef double* whitener     # chol^-1
    cdef double* white        # (p + q, m, m): Phi, then Theta
    cdef double* d_white      # derivatives of -2 loglik
    cdef double* d_sigma
    cdef double log_det_sigma

    cdef double* demean_coef
    cdef double* ar_coef
    cdef double* forward_coef
    cdef double* backward_coef
    cdef double* sums
    cdef double* scratch

    cdef Gramian gramian
    cdef Span* full           # the stretch of one full lane
    cdef Span* last           # that of the last lane
    cdef double* step         # (s, s): B'^length
    cdef double* spill        # (q, m, width)
    cdef double* ends         # (width, s): what each lane leaves to the next, from a zero start
    cdef double* starts       # (width, s): the state subtracted at the start of each lane
    cdef double* local        # (width, s): the first rows of each lane's own backward pass
    cdef double* heads        # (width, s): the first rows of the whole backward pass, per lane

    cdef void put(self, Py_ssize_t t, Py_ssize_t i, double value) noexcept nogil
    cdef double slope(self, Py_ssize_t t, Py_ssize_t i) noexcept nogil
    cdef int begin(self) noexcept nogil
    cdef int whiten(self) noexcept nogil
    cdef void filter_lanes(self) noexcept nogil
    cdef void forward(self) noexcept nogil
    cdef void carry_forward(self) noexcept nogil
    cdef void forward_from_starts(self) noexcept nogil
    cdef void backward_alone(self, const double* source) noexcept nogil
    cdef void carry_backward(self) noexcept nogil
    cdef void backward_from_heads(self, const double* source) noexcept nogil
    cdef void erase(self, double* series, Py_ssize_t first, Py_ssize_t last) noexcept nogil
    cdef void data_gradient(self) noexcept nogil
    cdef void unwhiten_gradient(self) noexcept nogil
