# Filters and cross-products of folded series. Part of loops.pxi.


cdef inline void sweep_rows(int m, Py_ssize_t steps, Py_ssize_t k, const double* coef,
                            const double* src, Py_ssize_t src_step,
                            const double* base, double* out, Py_ssize_t step) noexcept nogil:
    cdef vec[8] acc
    cdef vec x
    cdef Py_ssize_t t, i, h
    for t in range(steps):
        for i in range(m):
            acc[i] = load(base + t * step + i * WIDTH) if base else splat(0)
        for h in range(k):
            x = load(src + t * src_step + h * WIDTH)
            for i in range(m):
                acc[i] = mul_add(splat(coef[i * k + h]), x, acc[i])
        for i in range(m):
            store(out + t * step + i * WIDTH, acc[i])


cdef inline void sweep_lag(int m, Py_ssize_t steps, const double* coef, const double* base,
                           double* out, Py_ssize_t step) noexcept nogil:
    # A recursion of one lag: the last row and the coefficients stay in registers.
    cdef vec[16] weight
    cdef vec[4] last, acc
    cdef Py_ssize_t t, i, h
    for i in range(m * m):
        weight[i] = splat(coef[i])
    for i in range(m):
        last[i] = load(out - step + i * WIDTH)
    for t in range(steps):
        for i in range(m):
            acc[i] = load(base + t * step + i * WIDTH)
            for h in range(m):
                acc[i] = mul_add(weight[i * m + h], last[h], acc[i])
        for i in range(m):
            last[i] = acc[i]
            store(out + t * step + i * WIDTH, acc[i])


cdef void sweep_block(Py_ssize_t m, Py_ssize_t steps, Py_ssize_t k, const double* coef,
                      const double* src, Py_ssize_t src_step,
                      const double* base, double* out, Py_ssize_t step) noexcept nogil:
    if m == 1:
        sweep_rows(1, steps, k, coef, src, src_step, base, out, step)
    elif m == 2:
        sweep_rows(2, steps, k, coef, src, src_step, base, out, step)
    elif m == 3:
        sweep_rows(3, steps, k, coef, src, src_step, base, out, step)
    elif m == 4:
        sweep_rows(4, steps, k, coef, src, src_step, base, out, step)
    elif m == 5:
        sweep_rows(5, steps, k, coef, src, src_step, base, out, step)
    elif m == 6:
        sweep_rows(6, steps, k, coef, src, src_step, base, out, step)
    elif m == 7:
        sweep_rows(7, steps, k, coef, src, src_step, base, out, step)
    else:
        sweep_rows(8, steps, k, coef, src, src_step, base, out, step)


cdef void sweep(Py_ssize_t steps, Py_ssize_t direction, Py_ssize_t m, Py_ssize_t k,
                const double* coef, const double* src, Py_ssize_t src_row,
                const double* base, double* out) noexcept nogil:
    cdef Py_ssize_t step = direction * m * WIDTH, src_step = direction * src_row * WIDTH
    cdef Py_ssize_t t, i, rows, at
    if m <= 4 and k == m and src == out - step and base:
        if m == 1:
            sweep_lag(1, steps, coef, base, out, step)
        elif m == 2:
            sweep_lag(2, steps, coef, base, out, step)
        elif m == 3:
            sweep_lag(3, steps, coef, base, out, step)
        else:
            sweep_lag(4, steps, coef, base, out, step)
        return
    if m <= 8:
        sweep_block(m, steps, k, coef, src, src_step, base, out, step)
        return
    for t in range(steps):
        i = 0
        while i < m:
            rows = block_rows(m - i)
            at = t * step + i * WIDTH
            sweep_block(rows, 1, k, coef + i * k, src + t * src_step, 0,
                        base + at if base else NULL, out + at, 0)
            i += rows


cdef inline void cross_tile(int m, int k, Py_ssize_t steps,
                            const double* left, Py_ssize_t left_step,
                            const double* right, Py_ssize_t right_step,
                            double* out, Py_ssize_t ld) noexcept nogil:
    cdef vec[9] acc
    cdef vec x
    cdef Py_ssize_t t, i, h
    for i in range(m * k):
        acc[i] = splat(0)
    for t in range(steps):
        for h in range(k):
            x = load(right + t * right_step + h * WIDTH)
            for i in range(m):
                acc[i * k + h] = mul_add(load(left + t * left_step + i * WIDTH), x, acc[i * k + h])
    for i in range(m):
        for h in range(k):
            out[i * ld + h] += lane_sum(acc[i * k + h])


cdef inline void cross_rows(int m, Py_ssize_t k, Py_ssize_t steps,
                            const double* left, Py_ssize_t left_step,
                            const double* right, Py_ssize_t right_step,
                            double* out) noexcept nogil:
    cdef Py_ssize_t h = 0
    while k - h >= 3 and k - h != 4:
        cross_tile(m, 3, steps, left, left_step, right + h * WIDTH, right_step, out + h, k)
        h += 3
    while k - h >= 2:
        cross_tile(m, 2, steps, left, left_step, right + h * WIDTH, right_step, out + h, k)
        h += 2
    if h < k:
        cross_tile(m, 1, steps, left, left_step, right + h * WIDTH, right_step, out + h, k)


cdef void cross(Py_ssize_t steps, Py_ssize_t m, Py_ssize_t k, const double* left,
                const double* right, Py_ssize_t right_row, double* out) noexcept nogil:
    cdef Py_ssize_t left_step = m * WIDTH, right_step = right_row * WIDTH, i, chunk
    for i in range(m * k):
        out[i] = 0
    # Every tile reads the same stretch of time, so keep that stretch in the cache.
    while steps > 0:
        chunk = min(steps, 128)
        i = 0
        while m - i >= 3 and m - i != 4:
            cross_rows(3, k, chunk, left + i * WIDTH, left_step, right, right_step, out + i * k)
            i += 3
        while m - i >= 2:
            cross_rows(2, k, chunk, left + i * WIDTH, left_step, right, right_step, out + i * k)
            i += 2
        if i < m:
            cross_rows(1, k, chunk, left + i * WIDTH, left_step, right, right_step, out + i * k)
        steps -= chunk
        left += chunk * left_step
        right += chunk * right_step
