"""A log-likelihood plus a log prior: normal in theta, with a barrier at the unit circle for zeros.

The barrier is -strength / 2 times the sum of the squared coefficients of 1 / b(z) after the first.
For one series and one lag that sum is ma^2 / (1 - ma^2). With B the block companion matrix of the
-Theta_j and E its first block column of I, it is trace(E' X E) - m, where X = B X B' + E E'.
"""

from varma._kernels.dense cimport add, clear, copy, dot, mul
from varma._kernels.density cimport Density
from varma._kernels.lyapunov cimport Lyapunov
from varma._kernels.objective cimport Objective
from varma._kernels.status cimport NOT_STATIONARY, OK


cdef class Barrier(Density):
    """It reads no data. Series i is measured in units of scale[i].

    It fails for an inverse zero beyond `radius`. With no strength, that test is all that it does.
    """

    cdef const double[::1] scale
    cdef double strength, radius
    cdef Lyapunov lyapunov
    cdef double* B          # (s, s), as are the others
    cdef double* X
    cdef double* Y
    cdef double* work

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, const double[::1] scale, double strength,
                 double radius=1):
        Density.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t s = max(q, 1) * self.m, i
        if scale.shape[0] != self.m:
            raise ValueError("scale needs an entry per series.")
        self.scale, self.strength, self.lyapunov = scale, strength, Lyapunov(s)
        self.radius = radius
        self.B, self.X = self.take(s * s), self.take(s * s)
        self.Y, self.work = self.take(s * s), self.take(s * s)
        for i in range(s - self.m):
            self.B[i * s + i + self.m] = 1 / radius

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t m = self.m, s = self.q * m, i, j
        self.loglik = 0
        if not s:
            return OK
        clear(s * s, self.X)
        for i in range(s):
            for j in range(m):
                self.B[i * s + j] = -self.theta[i * m + j] * self.scale[j] / self.scale[i % m]
                self.B[i * s + j] /= self.radius
            self.X[i * s + i] = i < m
        copy(s * s, self.X, self.Y)
        if self.lyapunov.solve(self.B, self.X) != OK:
            return NOT_STATIONARY
        for i in range(m):
            self.loglik -= 0.5 * self.strength * (self.X[i * s + i] - 1)
        if gradient:  # Y = B' Y B + E E';  dB = 2 Y B X
            self.lyapunov.solve_again(self.Y, True)
            mul(s, s, s, 1, self.B, self.X, NULL, self.work)
            mul(s, s, s, self.strength / self.radius, self.Y, self.work, NULL, self.X)
            for i in range(s):
                for j in range(m):
                    self.d_theta[i * m + j] = self.X[i * s + j] * self.scale[j] / self.scale[i % m]
        return OK


cdef class Posterior(Objective):
    """likelihood + barrier + pull' theta - theta' precision theta / 2, in the first parameters."""

    cdef Objective likelihood, barrier
    cdef const double[:, ::1] precision
    cdef const double[::1] pull
    cdef double* slopes

    def __init__(self, Objective likelihood not None, Objective barrier not None,
                 const double[:, ::1] precision, const double[::1] pull):
        cdef Py_ssize_t n = pull.shape[0]
        if not 0 < n == precision.shape[0] == precision.shape[1] <= barrier.size <= likelihood.size:
            raise ValueError("The prior does not suit the likelihood's parameters.")
        self.likelihood, self.barrier = likelihood, barrier
        self.precision, self.pull, self.size = precision, pull, likelihood.size
        self.slopes, self.scratch = self.take(self.size), self.take(n)

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef Py_ssize_t n = self.pull.shape[0]
        cdef int status = self.barrier.evaluate(params, self.slopes if gradient else NULL)
        self.evaluations += 1
        if status == OK:
            status = self.likelihood.evaluate(params, gradient)
        if status != OK:
            return status
        mul(1, n, n, -1, params, &self.precision[0, 0], &self.pull[0], self.scratch)
        self.loglik = self.likelihood.loglik + self.barrier.loglik + 0.5 * (
            dot(n, params, self.scratch) + dot(n, params, &self.pull[0]))
        if gradient:
            add(n, 1, self.scratch, gradient)
            add(self.barrier.size, 1, self.slopes, gradient)
        return OK

    cdef int raise_pending(self) except -1:
        return self.likelihood.raise_pending()
