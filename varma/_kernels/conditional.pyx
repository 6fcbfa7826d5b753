"""The likelihood given the first rows or a zero presample, and its gradient.

With the n whitened residuals u_t that are not skipped, and S = sum u_t u_t' / n:

    conditional     -2 loglik = n (m log(2 pi) + log det sigma + trace S)
    concentrated    -2 loglik = n (m log(2 pi) + log det sigma + log det S + m)

The second is the first at its best sigma, and does not depend on the sigma that whitens.
"""

from libc.math cimport M_PI, isfinite, log

from varma._kernels.dense cimport clear, copy, invert, put_block, sum_abs
from varma._kernels.folded cimport Folded
from varma._kernels.gramian cimport Span
from varma._kernels.loops cimport loops
from varma._kernels.status cimport ILL_CONDITIONED, NOT_FINITE, OK


cdef class Conditional(Folded):
    """Leaves out the first `skip` residuals, and sets the first `given` of those to zero.

    If `bounded`, it declines with ILL_CONDITIONED where the inverse filter explodes. The likelihood
    has narrow, meaningless ridges there, on which the explosion happens to cancel.
    """

    cdef Py_ssize_t skip
    cdef bint concentrated, bounded
    cdef double* work

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, Py_ssize_t skip, Py_ssize_t given,
                 bint concentrated, bint bounded):
        Folded.__init__(self, y, x, inputs, p, q)
        if not 0 <= given <= skip < self.rows:
            raise ValueError("skip must cover the given rows, and leave some.")
        self.given = given
        self.skip, self.concentrated, self.bounded = skip, concentrated, bounded
        self.work = self.take(3 * self.m)

    cdef bint explodes(self) noexcept nogil:
        """From T to 2 T rows, zeros on the unit circle make B^t only a few times larger."""
        cdef Span* once = self.gramian.repeat(self.full, self.lanes)
        cdef Span* twice = self.gramian.join(once, once)
        cdef Py_ssize_t size = self.s * self.s
        return not sum_abs(size, twice.power) <= 20 * (1 + sum_abs(size, once.power)) < 1e100

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t m = self.m, n = self.rows - self.skip, i
        cdef double misfit = 0
        cdef double* counted = self.z
        cdef int status = self.begin()
        if status != OK:
            return status
        if self.bounded and self.q and self.explodes():
            return ILL_CONDITIONED
        clear(self.s, self.starts)
        self.carry_forward()
        self.forward_from_starts()
        copy(self.length * m * self.width, self.u, counted)
        self.erase(counted, 0, self.skip)

        loops.cross(self.length, m, m, counted, counted, m, self.sums)
        if self.concentrated:
            put_block(m, m, 1.0 / n, self.sums, m, self.sums, m)
            misfit = n * (invert(m, self.sums, self.work) + m)
            clear(m * m, self.d_sigma)
        else:
            put_block(m, m, -1, self.sums, m, self.d_sigma, m)
            for i in range(m):
                misfit += self.sums[i * m + i]
                self.d_sigma[i * m + i] += n
        self.loglik = -0.5 * (n * (m * log(2 * M_PI) + self.log_det_sigma) + misfit)
        if not isfinite(self.loglik):
            return NOT_FINITE
        if not gradient:
            return OK

        if self.concentrated:
            loops.sweep(self.length, 1, m, m, self.sums, self.u, m, NULL, counted)
            self.erase(counted, 0, self.skip)
        self.backward_alone(counted)
        copy(self.lanes * self.s, self.local, self.heads)
        self.carry_backward()
        self.backward_from_heads(counted)
        self.data_gradient()
        self.unwhiten_gradient()
        return OK
