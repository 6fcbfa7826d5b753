"""A log-likelihood less the penalty on the MA part, plus any normal log prior.

The penalty is strength / 2 times the sum over j >= 1 of trace(S^-1 P_j S P_j'), where P_j are the
coefficients of the inverse MA filter. For one series and one lag that sum is ma^2 / (1 - ma^2).
Let S = R R', B be the block companion matrix of the -R^-1 Theta_j R, and E the first block column
of I. The sum is then trace(E' X E) - m, where X = B X B' + E E'.
"""

from libc.math cimport INFINITY

from varma._kernels.dense cimport add, clear, copy, dot, invert_lower, mul, put_block, tmul
from varma._kernels.dense cimport transpose
from varma._kernels.density cimport Density
from varma._kernels.lyapunov cimport Lyapunov
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport NOT_STATIONARY, OK


cdef class Barrier(Density):
    """Minus the penalty, for the lower triangular R = root (m, m). It reads no data.

    It fails for an inverse MA root beyond `radius`. With no strength, that test is all it does.
    """

    cdef double strength, radius
    cdef Lyapunov lyapunov
    cdef double* root       # (m, m), as are the next four
    cdef double* transposed
    cdef double* whitener   # R^-1
    cdef double* block
    cdef double* product
    cdef double* B          # (s, s), as are the others
    cdef double* X
    cdef double* Y
    cdef double* work

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, const double[:, ::1] root, double strength,
                 double radius=1):
        Density.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t m = self.m, s = max(q, 1) * m, i
        if not root.shape[0] == root.shape[1] == m:
            raise ValueError("root needs a row and a column per series.")
        self.strength, self.radius, self.lyapunov = strength, radius, Lyapunov(s)
        self.root, self.transposed = self.take(m * m), self.take(m * m)
        self.whitener = self.take(m * m)
        self.block, self.product = self.take(m * m), self.take(m * m)
        copy(m * m, &root[0, 0], self.root)
        transpose(m, m, self.root, self.transposed)
        invert_lower(m, self.root, self.whitener)
        self.B, self.X = self.take(s * s), self.take(s * s)
        self.Y, self.work = self.take(s * s), self.take(s * s)
        for i in range(s - m):
            self.B[i * s + i + m] = 1 / radius

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t m = self.m, s = self.q * m, i, lag
        self.loglik = 0
        if not s:
            return OK
        for lag in range(self.q):
            mul(m, m, m, 1, self.theta + lag * m * m, self.root, NULL, self.product)
            mul(m, m, m, 1, self.whitener, self.product, NULL, self.block)
            put_block(m, m, -1 / self.radius, self.block, m, self.B + lag * m * s, s)
        clear(s * s, self.X)
        for i in range(m):
            self.X[i * s + i] = 1
        copy(s * s, self.X, self.Y)
        if self.lyapunov.solve(self.B, self.X) != OK:
            return NOT_STATIONARY
        for i in range(m):
            self.loglik -= 0.5 * self.strength * (self.X[i * s + i] - 1)
        if gradient:  # Y = B' Y B + E E';  dB = 2 Y B X;  dTheta_j = -R^-T dB_j R'
            self.lyapunov.solve_again(self.Y, True)
            mul(s, s, s, 1, self.B, self.X, NULL, self.work)
            mul(s, s, s, self.strength / self.radius, self.Y, self.work, NULL, self.X)
            for lag in range(self.q):
                put_block(m, m, 1, self.X + lag * m * s, s, self.block, m)
                mul(m, m, m, 1, self.block, self.transposed, NULL, self.product)
                tmul(m, m, m, 1, self.whitener, self.product, NULL, self.d_theta + lag * m * m)
        return OK


cdef class Posterior(Objective):
    """likelihood + barrier + linear' theta - theta' precision theta / 2, in the first parameters.

    Without a prior, precision (n, n) and linear (n) are empty.
    """

    cdef Objective likelihood, barrier
    cdef const double[:, ::1] precision
    cdef const double[::1] linear
    cdef double* d_barrier

    def __init__(self, Objective likelihood not None, Objective barrier not None,
                 const double[:, ::1] precision, const double[::1] linear):
        cdef Py_ssize_t n = linear.shape[0]
        if not n == precision.shape[0] == precision.shape[1] <= barrier.size <= likelihood.size:
            raise ValueError("The prior does not suit the likelihood's parameters.")
        self.likelihood, self.barrier = likelihood, barrier
        self.precision, self.linear, self.size = precision, linear, likelihood.size
        self.d_barrier, self.scratch = self.take(self.size), self.take(n)

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef int status = self.barrier.evaluate(params, self.d_barrier if gradient else NULL)
        self.evaluations += 1
        if status == OK:
            status = self.likelihood.evaluate(params, gradient)
        if status != OK:
            return status
        self.loglik = self.likelihood.loglik + self.barrier.loglik + self.normal_prior(params)
        if gradient:
            add(self.barrier.size, 1, self.d_barrier, gradient)
            add(self.linear.shape[0], 1, self.scratch, gradient)
        return OK

    cdef double normal_prior(self, const double* params) noexcept nogil:
        """Return the normal log prior, and leave its gradient in `scratch`."""
        cdef Py_ssize_t n = self.linear.shape[0]
        if not n:
            return 0
        mul(1, n, n, -1, params, &self.precision[0, 0], &self.linear[0], self.scratch)
        return 0.5 * (dot(n, params, self.scratch) + dot(n, params, &self.linear[0]))

    def log_prior(self, const double[::1] params):
        """The objective at params (size) less the likelihood; minus infinity where it fails."""
        if params.shape[0] != self.size or self.barrier.evaluate(&params[0], NULL) != OK:
            return -INFINITY
        return self.barrier.loglik + self.normal_prior(&params[0])

    cdef int raise_pending(self) except -1:
        return self.likelihood.raise_pending()
