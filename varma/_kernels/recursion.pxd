# One path of `arma_filter`. ar and ma are transposed, with the oldest lag first.
cdef void filter_path(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t p, Py_ssize_t q,
                      const double* ar, const double* ma, const double* x,
                      const double* state, Py_ssize_t state_rows, double* out) noexcept nogil
