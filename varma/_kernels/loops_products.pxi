# Matrix products. Part of loops.pxi.


cdef inline void gemm_tile(int m, Py_ssize_t n, bint whole, Py_ssize_t k, double alpha,
                           const double* a, Py_ssize_t a_row, Py_ssize_t a_col,
                           const double* b, Py_ssize_t ldb,
                           const double* base, double* c, Py_ssize_t ldc) noexcept nogil:
    # One vector of columns: all of it if `whole`, else the first n lanes.
    cdef vec[8] acc
    cdef vec x
    cdef mask lanes = first_lanes(n)
    cdef Py_ssize_t i, h
    for i in range(m):
        acc[i] = splat(0)
    for h in range(k):
        x = load(b + h * ldb) if whole else load_part(b + h * ldb, lanes)
        for i in range(m):
            acc[i] = mul_add(splat(a[i * a_row + h * a_col]), x, acc[i])
    # All loads come before the stores: a load that overlaps a masked store stalls.
    for i in range(m):
        x = splat(0)
        if base:
            x = load(base + i * ldc) if whole else load_part(base + i * ldc, lanes)
        acc[i] = mul_add(splat(alpha), acc[i], x)
    for i in range(m):
        if whole:
            store(c + i * ldc, acc[i])
        else:
            store_part(c + i * ldc, lanes, acc[i])


cdef inline void row_tile(Py_ssize_t k, double alpha, const double* a, Py_ssize_t a_col,
                          const double* b, Py_ssize_t ldb, const double* base,
                          double* c) noexcept nogil:
    # A single row has no other rows to fill the pipeline, so it takes four vectors of columns.
    cdef vec[4] acc
    cdef Py_ssize_t i, h
    for i in range(4):
        acc[i] = splat(0)
    for h in range(k):
        for i in range(4):
            acc[i] = mul_add(splat(a[h * a_col]), load(b + h * ldb + i * WIDTH), acc[i])
    for i in range(4):
        store(c + i * WIDTH,
              mul_add(splat(alpha), acc[i], load(base + i * WIDTH) if base else splat(0)))


cdef inline void gemm_rows(int m, Py_ssize_t n, Py_ssize_t k, double alpha,
                           const double* a, Py_ssize_t a_row, Py_ssize_t a_col,
                           const double* b, Py_ssize_t ldb,
                           const double* base, double* c, Py_ssize_t ldc) noexcept nogil:
    cdef Py_ssize_t j = 0
    while m == 1 and j + 4 * WIDTH <= n:
        row_tile(k, alpha, a, a_col, b + j, ldb, base + j if base else NULL, c + j)
        j += 4 * WIDTH
    while j + WIDTH <= n:
        gemm_tile(m, WIDTH, True, k, alpha, a, a_row, a_col, b + j, ldb,
                  base + j if base else NULL, c + j, ldc)
        j += WIDTH
    if j < n:
        gemm_tile(m, n - j, False, k, alpha, a, a_row, a_col, b + j, ldb,
                  base + j if base else NULL, c + j, ldc)


cdef void gemm(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double* a, Py_ssize_t a_row, Py_ssize_t a_col,
               const double* b, Py_ssize_t ldb,
               const double* base, double* c, Py_ssize_t ldc) noexcept nogil:
    cdef Py_ssize_t rows
    while m > 0:
        rows = block_rows(m)
        if rows == 1:
            gemm_rows(1, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 2:
            gemm_rows(2, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 3:
            gemm_rows(3, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 4:
            gemm_rows(4, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 5:
            gemm_rows(5, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 6:
            gemm_rows(6, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        elif rows == 7:
            gemm_rows(7, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        else:
            gemm_rows(8, n, k, alpha, a, a_row, a_col, b, ldb, base, c, ldc)
        m -= rows
        a += rows * a_row
        c += rows * ldc
        if base:
            base += rows * ldc


cdef inline void small_rows(int m, Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha,
                            const double* a, const double* b, const double* base,
                            double* c) noexcept nogil:
    if n == m and k == m:
        if transposed:
            gemm_rows(m, m, m, alpha, a, 1, m, b, m, base, c, m)
        else:
            gemm_rows(m, m, m, alpha, a, m, 1, b, m, base, c, m)
    elif n > WIDTH:
        gemm(m, n, k, alpha, a, 1 if transposed else k, m if transposed else 1, b, n, base, c, n)
    elif transposed:
        gemm_tile(m, n, False, k, alpha, a, 1, m, b, n, base, c, n)
    else:
        gemm_tile(m, n, False, k, alpha, a, k, 1, b, n, base, c, n)


# A function for each number of rows: at these sizes, a general routine's prologue would cost as
# much as the arithmetic.
cdef void small_1(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(1, n, k, transposed, alpha, a, b, base, c)


cdef void small_2(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(2, n, k, transposed, alpha, a, b, base, c)


cdef void small_3(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(3, n, k, transposed, alpha, a, b, base, c)


cdef void small_4(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(4, n, k, transposed, alpha, a, b, base, c)


cdef void small_5(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(5, n, k, transposed, alpha, a, b, base, c)


cdef void small_6(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(6, n, k, transposed, alpha, a, b, base, c)


cdef void small_7(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(7, n, k, transposed, alpha, a, b, base, c)


cdef void small_8(Py_ssize_t n, Py_ssize_t k, bint transposed, double alpha, const double* a,
                  const double* b, const double* base, double* c) noexcept nogil:
    small_rows(8, n, k, transposed, alpha, a, b, base, c)
