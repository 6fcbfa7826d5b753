"""The exact likelihood of complete data, with the presample integrated out, and its gradient.

In the whitened model (see folded.pyx), with A the block companion matrix of the Phi_i and
K the stack of Phi_i + Theta_i:

    P = A P A' + K K'            covariance of the presample state
    W = sum_{t<T} B'^t C' C B^t
    h = the first r rows of the backward pass over the zero-presample residuals
    N = I + W P,  lam = N^-1 (h - W mean),  x = mean + P lam
    u = the residuals with x subtracted from the first r inputs
    -2 loglik = T m log(2 pi) + T log det sigma + log det N + sum u_t' u_t + lam' P lam

P may be singular: nothing inverts it. The mean is zero, except in cointegrated.pyx.

For series in levels, the same near-unit roots dominate every block of the state, and P's small
directions would drown in the rounding errors of its large ones. So A, K, P, W, N, lam and x are
held in the error-correction basis T x, whose block i > 0 is x_i - S_i x_0, with the tail sums
S_i = Phi_{i+1} + ... + Phi_p. There only the first block is large.
"""

from libc.math cimport M_PI, fabs, isfinite, log

from varma._kernels.dense cimport (
    add, add_block, clear, copy, dot, invert, mul, put_block, symmetrise, tmul, transpose,
)
from varma._kernels.folded cimport Folded
from varma._kernels.gramian cimport Span
from varma._kernels.loops cimport loops
from varma._kernels.lyapunov cimport Lyapunov
from varma._kernels.status cimport ILL_CONDITIONED, NOT_FINITE, NOT_STATIONARY, OK


cdef enum:
    MAX_SOLVES = 8


cdef class Exact(Folded):
    """Declines, with ILL_CONDITIONED, where rounding would cost digits.

    That happens with zeros inside the unit circle, and with several poles next to it.

    A `slack` above 1 puts up with that many times the rounding error.
    """

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, double slack):
        Folded.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t s = self.s, m = self.m
        # Rounding errors grow with W. A simple zero on the unit circle gives it the size T.
        self.limit = slack * s * (1e5 + 30.0 * self.rows)
        self.tolerance = slack * 1e-11
        self.lyapunov = Lyapunov(s)
        self.A, self.P = self.take(s * s), self.take(s * s)
        self.N, self.X, self.dP = self.take(s * s), self.take(2 * s * s), self.take(s * s)
        self.K, self.tall, self.d_first = self.take(s * m), self.take(s * m), self.take(s * m)
        self.mean, self.lam, self.work = self.take(s), self.take(s), self.take(4 * s)
        self.W, self.tails, self.state = self.take(s * s), self.take(s * m), self.take(s)
        self.sheared = max(p - 1, 0) * m

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t s = self.s, i
        cdef int status = self.whiten()
        if status == OK:
            status = self.presample()
        if status != OK:
            return status
        if not self.find_gramian():
            return ILL_CONDITIONED
        copy(s * s, self.whole.gramian, self.X)
        self.shear_transposed(s, 1, self.X)
        transpose(s, s, self.X, self.W)
        self.shear_transposed(s, 1, self.W)
        mul(s, s, s, 1, self.W, self.P, NULL, self.N)
        for i in range(s):
            self.N[i * s + i] += 1
        self.log_det = invert(s, self.N, self.work)

        status = self.filter()
        if status == OK and gradient:
            self.smooth()
            self.data_gradient()
            mul(s, s, 1, -1, self.lam, self.lam, NULL, self.dP)
            self.model_gradient()
        return status

    cdef int filter(self) noexcept nogil:
        """Find lam, u and the log-likelihood. This part alone must be repeated for other data."""
        cdef Py_ssize_t s = self.s, m = self.m, i
        cdef double squares = 0
        self.filter_lanes()
        self.backward_alone(self.u)
        clear(s, self.starts)
        self.carry_forward()
        self.find_heads()
        if not self.find_start():
            return ILL_CONDITIONED

        self.carry_forward()
        self.forward_from_starts()
        loops.cross(self.length, m, m, self.u, self.u, m, self.d_sigma)
        for i in range(m):
            squares += self.d_sigma[i * m + i]
        squares -= dot(s, self.lam, self.mean)
        self.loglik = -0.5 * (self.rows * (m * log(2 * M_PI) + self.log_det_sigma) + self.log_det
                              + squares + dot(s, self.lam, self.state))
        return OK if isfinite(self.loglik) else NOT_FINITE

    cdef void smooth(self) noexcept nogil:
        """After `filter`: the backward pass v over the residuals, which the gradient needs."""
        self.find_heads()
        self.backward_from_heads(self.u)

    cdef void model_gradient(self) noexcept nogil:
        """Complete the gradient. It is linear in what the data have left, so that may be a mean.

        They leave lam, -lam lam' in dP, sum u u' in d_sigma, and the results of `data_gradient`.
        """
        self.moments_gradient()
        self.presample_gradient()
        self.unwhiten_gradient()

    cdef int presample(self) noexcept nogil:
        """Find T, and in its basis A, K and P."""
        cdef Py_ssize_t s = self.s, m = self.m, p = self.p, mm = m * m, i
        clear(s * m, self.K)
        copy(p * mm, self.white, self.K)
        copy(s * m, self.K, self.tails)
        for i in range(p - 2, -1, -1):
            add(mm, 1, self.tails + (i + 1) * mm, self.tails + i * mm)
        add(self.q * mm, 1, self.white + p * mm, self.K)
        self.shear(m, -1, self.K)

        clear(s * s, self.A)  # A T^-1 has the tail sums in the place of the Phi_i
        put_block(s, m, 1, self.tails, m, self.A, s)
        for i in range(s - m):
            self.A[i * s + i + m] = 1
        self.shear(s, -1, self.A)
        transpose(s, m, self.K, self.tall)
        mul(s, s, m, 1, self.K, self.tall, NULL, self.P)
        return self.solve_covariance(s, self.A, self.P)

    cdef void shear(self, Py_ssize_t columns, double sign, double* a) noexcept nogil:
        """Multiply a (s, columns) from the left by T for sign = -1, or by T^-1 for sign = 1."""
        cdef Py_ssize_t m = self.m
        if self.sheared:
            mul(self.sheared, columns, m, sign, self.tails + m * m, a, a + m * columns,
                a + m * columns)

    cdef void shear_transposed(self, Py_ssize_t columns, double sign, double* a) noexcept nogil:
        """The same for T' and its inverse."""
        cdef Py_ssize_t m = self.m
        if self.sheared:
            tmul(m, columns, self.sheared, sign, self.tails + m * m, a + m * columns, a, a)

    cdef int solve_covariance(self, Py_ssize_t n, const double* A, double* P) noexcept nogil:
        """P = A P A' + P, in place, within the limits on how near to a unit root A may be."""
        cdef Py_ssize_t i
        cdef int status = self.lyapunov.solve(A, P)
        if status != OK:
            return status
        if self.lyapunov.count > self.max_doublings:
            return NOT_STATIONARY
        for i in range(n - self.s, n - self.s + self.m):
            if P[i * n + i] > self.max_variance:
                return NOT_STATIONARY
        return OK

    cdef bint find_gramian(self) noexcept nogil:
        """Find W. False if it is too large."""
        cdef Py_ssize_t s = self.s, i
        cdef double growth = 0
        if not self.q and self.whole:  # no parameter moves it
            return True
        if self.lanes * self.length == self.rows:
            self.whole = self.gramian.repeat(self.full, self.lanes)
        elif self.lanes == 1:
            self.whole = self.last
        else:
            self.whole = self.gramian.join(self.gramian.repeat(self.full, self.lanes - 1),
                                           self.last)
        for i in range(s):
            growth += self.whole.gramian[i * s + i]
        return growth < self.limit

    cdef bint find_start(self) noexcept nogil:
        """Solve for lam and x. False if rounding leaves too much of lam + W x = h unmet.

        Near repeated unit roots N is so ill conditioned that one solve can put thousands into the
        sum of squares. A gap g costs g' P N^-1 g there, so corrections go on until that is nothing.
        """
        cdef Py_ssize_t s = self.s, attempt, i
        cdef double* gap = self.work
        cdef double* d_lam = self.work + s
        cdef double* d_x = self.work + 2 * s
        cdef double* h = self.work + 3 * s
        clear(s, self.lam)
        copy(s, self.mean, self.state)
        copy(s, self.heads, h)
        self.shear_transposed(1, 1, h)
        mul(1, s, s, -1, self.state, self.W, h, gap)
        for attempt in range(MAX_SOLVES):
            for i in range(s):
                d_lam[i] = dot(s, self.N + i * s, gap)
            mul(1, s, s, 1, d_lam, self.P, NULL, d_x)
            if attempt and not fabs(dot(s, gap, d_x)) > self.tolerance:
                copy(s, self.state, self.starts)
                self.shear(1, 1, self.starts)
                return True
            add(s, 1, d_x, self.state)
            add(s, 1, d_lam, self.lam)
            mul(1, s, s, -1, self.state, self.W, h, gap)
            add(s, -1, self.lam, gap)
        return False

    cdef void find_heads(self) noexcept nogil:
        """Starting a lane from x lowers the head of its backward pass by W x."""
        cdef Py_ssize_t s = self.s, n = self.lanes - 1
        mul(n, s, s, -1, self.starts, self.full.gramian, self.local, self.heads)
        mul(1, s, s, -1, self.starts + n * s, self.last.gramian, self.local + n * s,
            self.heads + n * s)
        self.carry_backward()

    cdef void moments_gradient(self) noexcept nogil:
        """Pull back through W, and leave dP = N^-1 W - lam lam' in X."""
        cdef Py_ssize_t s = self.s, m = self.m, p = self.p, q = self.q, mm = m * m, i
        cdef double* d_theta = self.d_white + p * mm
        cdef Span* one = self.gramian.spans

        # d_sigma holds sum u u'.
        put_block(m, m, -1, self.d_sigma, m, self.d_sigma, m)
        for i in range(m):
            self.d_sigma[i * m + i] += self.rows

        # Through W: dW = P N^-1.
        mul(s, s, s, 1, self.P, self.N, NULL, self.X + s * s)
        self.shear(s, 1, self.X + s * s)
        transpose(s, s, self.X + s * s, self.X)
        self.shear(s, 1, self.X)
        symmetrise(s, self.X)
        if q:
            self.gramian.pull_back(self.whole, self.X)
            add_block(q * m, m, -1, one.d_power, s, d_theta, m)
            add_block(m, m, -1, one.d_gramian, s, self.d_sigma, m)
        else:  # W has C' C down its diagonal, once for each of the first rows
            for i in range(min(self.r, self.rows)):
                add_block(m, m, -1, self.X + i * m * (s + 1), s, self.d_sigma, m)

        mul(s, s, s, 1, self.N, self.W, self.dP, self.X)

    cdef void presample_gradient(self) noexcept nogil:
        """X = A' X A + dP;  dK = 2 X K,  dsigma = K' X K,  dA = 2 X A P; then back through T."""
        cdef Py_ssize_t s = self.s, m = self.m, p = self.p, q = self.q, mm = m * m
        cdef double* d_theta = self.d_white + p * mm
        self.lyapunov.solve_again(self.X, True)
        mul(s, m, s, 2, self.X, self.K, NULL, self.d_first)
        tmul(m, m, s, 0.5, self.K, self.d_first, self.d_sigma, self.d_sigma)
        self.shear_transposed(m, -1, self.d_first)
        add(q * mm, 1, self.d_first, d_theta)
        add(p * mm, 1, self.d_first, self.d_white)
        loops.gemm(s, m, s, 1, self.A, s, 1, self.P, s, NULL, self.tall, m)
        mul(s, m, s, 2, self.X, self.tall, NULL, self.d_first)
        self.shear_transposed(m, -1, self.d_first)
        add(p * mm, 1, self.d_first, self.d_white)
