# The table of hot loops, and the build of it that this processor runs.

ctypedef void (*Small)(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                       const double* b, const double* base, double* c) noexcept nogil


cdef struct Loops:
    # Doubles in one vector.
    Py_ssize_t width

    # c (m, n) = base + alpha a (m, k) b (k, n). Entry (i, l) of a is a[i a_row + l a_col].
    # base is laid out like c, and may be c itself or NULL.
    void (*gemm)(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
                 const double* a, Py_ssize_t a_row, Py_ssize_t a_col,
                 const double* b, Py_ssize_t ldb,
                 const double* base, double* c, Py_ssize_t ldc) noexcept nogil

    # small[m - 1] is the same for m <= 8 and contiguous matrices; a is (k, m) if transposed.
    Small[8] small

    # On folded series, whose elements are vectors, for t = 0, 1, ... or t = 0, -1, ...:
    #     out[t m + i] = base[t m + i] + sum_l coef[i, l] src[t src_row + l],    coef (m, k).
    # It is a recursion when src points into out. base may be NULL.
    void (*sweep)(Py_ssize_t steps, Py_ssize_t direction, Py_ssize_t m, Py_ssize_t k,
                  const double* coef, const double* src, Py_ssize_t src_row,
                  const double* base, double* out) noexcept nogil

    # On folded series: out[i, l] = sum over t and lanes of left[t m + i] right[t right_row + l].
    void (*cross)(Py_ssize_t steps, Py_ssize_t m, Py_ssize_t k, const double* left,
                  const double* right, Py_ssize_t right_row, double* out) noexcept nogil

    # On plain rows, in place: x[t] += (x[t - lags], ..., x[t - 1]) coef for lags <= t < rows,
    # with x (rows, m), coef (lags m, m) and lags >= 1.
    void (*recurse)(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t lags, const double* coef,
                    double* x) noexcept nogil


cdef Loops loops
