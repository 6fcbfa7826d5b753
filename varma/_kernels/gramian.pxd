from varma._kernels.workspace cimport Workspace


cdef struct Span:
    # A stretch of n rows, made by joining two shorter ones.
    double* gramian     # W_n = sum_{t<n} B'^t C' C B^t
    double* power       # B^n
    double* transposed  # B'^n
    double* product     # W_second B^first, kept for the adjoint
    double* d_gramian
    double* d_power
    Span* first
    Span* second
    bint dead           # B^n is negligible: a longer stretch adds nothing


cdef class Gramian(Workspace):
    cdef Py_ssize_t s, m, count
    cdef Span* spans
    cdef double* scratch

    # Forget all spans and return that of one row. spans[0].power holds B (s, s).
    cdef Span* start(self) noexcept nogil
    cdef Span* join(self, Span* first, Span* second) noexcept nogil
    cdef Span* repeat(self, Span* unit, Py_ssize_t times) noexcept nogil
    # Pull d_gramian (s, s) of `last` back to d_gramian and d_power of spans[0].
    cdef void pull_back(self, Span* last, const double* d_gramian) noexcept nogil
