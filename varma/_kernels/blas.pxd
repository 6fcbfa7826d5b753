# c (m, n) = beta c + alpha op(a) b, with op(a) (m, k) and b (k, n).
cdef void gemm(bint transpose_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double* a, Py_ssize_t lda, const double* b, Py_ssize_t ldb,
               double beta, double* c, Py_ssize_t ldc) noexcept nogil

# Invert a (n, n) in place; return log |det a|, or NaN if it is singular. work (2 n).
cdef double invert(Py_ssize_t n, double* a, double* work) noexcept nogil
