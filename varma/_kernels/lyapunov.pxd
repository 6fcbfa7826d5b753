from varma._kernels.workspace cimport Workspace


cdef class Lyapunov(Workspace):
    cdef Py_ssize_t n, count
    cdef double* powers   # (count, n, n): a'^1, a'^2, a'^4, ...
    cdef double* left
    cdef double* right
    cdef double* q
    cdef double* correction   # NULL where solutions are not polished
    cdef bint polished   # whether the last solution was

    cdef void extend(self, const double* power, double* x) noexcept nogil
    cdef bint polish(self, const double* a, double* x) noexcept nogil

    # x (n, n) holds q, and then the solution of x = a x a' + q. Returns a status.
    cdef int solve(self, const double* a, double* x) noexcept nogil

    # After `solve`, with the same a: x = a x a' + q, or its adjoint x = a' x a + q.
    cdef void solve_again(self, double* x, bint adjoint) noexcept nogil

    # The same with only the first 2^doublings terms of the sum.
    cdef void add_terms(self, double* x, Py_ssize_t doublings, bint adjoint) noexcept nogil
