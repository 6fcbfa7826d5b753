# c (m, n) = beta c + alpha op(a) b, with op(a) (m, k) and b (k, n).
cdef void gemm(bint transpose_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double* a, Py_ssize_t lda, const double* b, Py_ssize_t ldb,
               double beta, double* c, Py_ssize_t ldc) noexcept nogil

# Invert a (n, n) in place; return log |det a|, or NaN if it is singular. work (2 n).
cdef double invert(Py_ssize_t n, double* a, double* work) noexcept nogil

# The lower triangle of a (n, n) becomes its Cholesky factor. False if it is not positive definite.
cdef bint potrf(Py_ssize_t n, double* a) noexcept nogil

# Each row of b (count, n) times (factor factor')^-1, in place. The factor's rows are ld apart.
cdef void potrs(Py_ssize_t n, const double* factor, Py_ssize_t ld, Py_ssize_t count,
                double* b) noexcept nogil

# The lower triangle of a Cholesky factor (n, n) becomes that of its matrix's inverse.
cdef void potri(Py_ssize_t n, double* factor) noexcept nogil

# The eigenvalues of a (n, n), which is destroyed. False if they were not found. work (4 n).
cdef bint geev(Py_ssize_t n, double* a, double* real, double* imaginary,
               double* work) noexcept nogil
