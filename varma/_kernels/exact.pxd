from varma._kernels.folded cimport Folded
from varma._kernels.gramian cimport Span
from varma._kernels.lyapunov cimport Lyapunov


cdef class Exact(Folded):
    cdef double limit, tolerance
    cdef Lyapunov lyapunov
    cdef Span* whole
    cdef double* A          # (s, s)
    cdef double* K          # (s, m)
    cdef double* P          # (s, s)
    cdef double* mean       # (s): that of the presample state
    cdef double* N          # (s, s), and then its inverse
    cdef double* X          # (2, s, s)
    cdef double* W          # (s, s)
    cdef double* state      # (s): x
    cdef double* tails      # (s, m): the sums S_i
    cdef Py_ssize_t sheared  # how many rows of the state T changes
    cdef double* dP         # (s, s): the data's part of the derivative of P
    cdef double log_det     # of N
    cdef double* lam        # (s)
    cdef double* tall       # (s, m)
    cdef double* d_first    # (s, m): the derivative of K, then of A's first block column
    cdef double* work       # (4 s)

    cdef int filter(self) noexcept nogil
    cdef void smooth(self) noexcept nogil
    cdef void model_gradient(self) noexcept nogil
    cdef int presample(self) noexcept nogil
    cdef void shear(self, Py_ssize_t columns, double sign, double* a) noexcept nogil
    cdef void shear_transposed(self, Py_ssize_t columns, double sign, double* a) noexcept nogil
    cdef int solve_covariance(self, Py_ssize_t n, const double* A, double* P) noexcept nogil
    cdef bint find_gramian(self) noexcept nogil
    cdef bint find_start(self) noexcept nogil
    cdef void find_heads(self) noexcept nogil
    cdef void moments_gradient(self) noexcept nogil
    cdef void presample_gradient(self) noexcept nogil
