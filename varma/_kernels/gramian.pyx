"""W = sum_{t<T} B'^t C' C B^t by doubling, and its adjoint. C = [I 0] picks m of s rows.

Stretches of a and b rows join as W_{a+b} = W_a + B'^a W_b B^a and B^{a+b} = B^a B^b.
Each join is recorded, and the adjoint runs the record backwards.
"""

from varma._kernels.dense cimport add, clear, copy, mul, sum_abs, tmul, transpose


cdef class Gramian(Workspace):
    """Workspace for at most `joins` joins of (s, s) matrices."""

    def __init__(self, Py_ssize_t s, Py_ssize_t m, Py_ssize_t joins):
        cdef Py_ssize_t i, size = (s * s + 7) // 8 * 8
        cdef double* at = self.take(6 * size * (joins + 1))
        self.s, self.m = s, m
        self.spans = <Span*>self.take((joins + 1) * (sizeof(Span) // sizeof(double) + 1))
        self.scratch = self.take(s * s)
        for i in range(joins + 1):
            self.spans[i] = Span(at, at + size, at + 2 * size, at + 3 * size, at + 4 * size,
                                 at + 5 * size, NULL, NULL, False)
            at += 6 * size
        for i in range(m):
            self.spans[0].gramian[i * s + i] = 1

    cdef Span* start(self) noexcept nogil:
        self.count = 1
        return self.spans

    cdef Span* join(self, Span* first, Span* second) noexcept nogil:
        cdef Py_ssize_t s = self.s
        cdef Span* both = self.spans + self.count
        if first.dead:
            return first
        self.count += 1
        both.first, both.second = first, second
        mul(s, s, s, 1, second.gramian, first.power, NULL, both.product)
        mul(s, s, s, 1, first.power, second.power, NULL, both.power)
        tmul(s, s, s, 1, first.power, both.product, first.gramian, both.gramian)
        both.dead = sum_abs(s * s, both.power) < 1e-17
        return both

    cdef Span* repeat(self, Span* unit, Py_ssize_t times) noexcept nogil:
        # Takes at most 2 log2(times) joins.
        cdef Span* total = unit
        cdef Py_ssize_t bit = 1
        while 2 * bit <= times:
            bit *= 2
        while bit > 1:
            bit >>= 1
            total = self.join(total, total)
            if times & bit:
                total = self.join(total, unit)
        return total

    cdef void pull_back(self, Span* last, const double* d_gramian) noexcept nogil:
        cdef Py_ssize_t s = self.s, i, count = last - self.spans + 1
        cdef Span* both
        cdef Span* a
        cdef Span* b
        for i in range(count):
            clear(s * s, self.spans[i].d_gramian)
            clear(s * s, self.spans[i].d_power)
            if i < count - 1:
                transpose(s, s, self.spans[i].power, self.spans[i].transposed)
        copy(s * s, d_gramian, last.d_gramian)
        for i in range(count - 1, 0, -1):
            both = self.spans + i
            a, b = both.first, both.second
            mul(s, s, s, 1, a.power, both.d_gramian, NULL, self.scratch)
            mul(s, s, s, 2, both.product, both.d_gramian, a.d_power, a.d_power)
            add(s * s, 1, both.d_gramian, a.d_gramian)
            mul(s, s, s, 1, both.d_power, b.transposed, a.d_power, a.d_power)
            mul(s, s, s, 1, self.scratch, a.transposed, b.d_gramian, b.d_gramian)
            tmul(s, s, s, 1, a.power, both.d_power, b.d_power, b.d_power)
