# The autoregressive recursion on plain rows. Part of loops.pxi.


cdef inline void recurse_small(int m, Py_ssize_t rows, Py_ssize_t lags, const double* coef,
                               double* x) noexcept nogil:
    # The newest row stays in registers and enters last, so that only m multiply-adds
    # separate one row from the next.
    cdef double[4] last, acc
    cdef Py_ssize_t t, i, h, older = (lags - 1) * m
    cdef const double* window
    for i in range(m):
        last[i] = x[older + i]
    for t in range(lags, rows):
        window = x + (t - lags) * m
        for i in range(m):
            acc[i] = x[t * m + i]
        for h in range(older):
            for i in range(m):
                acc[i] = scalar_mul_add(window[h], coef[h * m + i], acc[i])
        for h in range(m):
            for i in range(m):
                acc[i] = scalar_mul_add(last[h], coef[(older + h) * m + i], acc[i])
        for i in range(m):
            last[i] = acc[i]
            x[t * m + i] = acc[i]


cdef inline void recurse_tile(mask lanes, Py_ssize_t m, Py_ssize_t k, const double* window,
                              const double* coef, double* out) noexcept nogil:
    # One vector of a row. Four partial sums shorten the chain of additions.
    cdef vec[4] acc
    cdef Py_ssize_t i, h
    for i in range(3):
        acc[i] = splat(0)
    acc[3] = load_part(out, lanes)
    for h in range(k & 3):
        acc[0] = mul_add(splat(window[h]), load_part(coef + h * m, lanes), acc[0])
    for h in range(k & 3, k, 4):
        for i in range(4):
            acc[i] = mul_add(splat(window[h + i]), load_part(coef + (h + i) * m, lanes), acc[i])
    acc[0] = mul_add(splat(1), acc[0], acc[1])
    acc[2] = mul_add(splat(1), acc[2], acc[3])
    store_part(out, lanes, mul_add(splat(1), acc[0], acc[2]))


cdef void recurse_wide(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t lags, const double* coef,
                       double* x) noexcept nogil:
    # Vectors run across the series. Where a mask is a branch, a constant one costs nothing.
    cdef Py_ssize_t t, j, k = lags * m
    cdef const double* window
    for t in range(lags, rows):
        window = x + (t - lags) * m
        j = 0
        while j + WIDTH <= m:
            recurse_tile(first_lanes(WIDTH), m, k, window, coef + j, x + t * m + j)
            j += WIDTH
        if j < m:
            recurse_tile(first_lanes(m - j), m, k, window, coef + j, x + t * m + j)


cdef void recurse(Py_ssize_t rows, Py_ssize_t m, Py_ssize_t lags, const double* coef,
                  double* x) noexcept nogil:
    if rows <= lags:
        return
    if m == 1:
        recurse_small(1, rows, lags, coef, x)
    elif m == 2:
        recurse_small(2, rows, lags, coef, x)
    elif m == 3:
        recurse_small(3, rows, lags, coef, x)
    elif m == 4:
        recurse_small(4, rows, lags, coef, x)
    else:
        recurse_wide(rows, m, lags, coef, x)
