"""The conditional likelihood under multivariate t shocks with changing scales, and its gradient.

u_t = sqrt(g_t) e_t entry by entry, where e_t is multivariate t with nu degrees of freedom and the
covariance sigma. g is the h of scales.pyx over v = sigma_ii (nu - 2) / nu. With Q = e' sigma^-1 e,

    loglik_t = c(nu) - (log det sigma + sum log g + (nu + m) log(1 + Q / (nu - 2))) / 2

The extras are nu, or (nu, a, b), each through a logistic curve onto its range; a is at most b.
"""

from libc.math cimport M_PI, exp, fabs, isfinite, lgamma, log, log1p, sqrt

from varma._kernels.dense cimport (
    add, clear, copy, dot, invert_lower, mul, put_block, tmul, transpose,
)
from varma._kernels.density cimport Density
from varma._kernels.loops cimport loops
from varma._kernels.scales cimport next_scale
from varma._kernels.status cimport NOT_FINITE, OK, SINGULAR

FEWEST, MOST, LONGEST = 2.1, 200.0, 0.999  # the range of nu, and the largest b
cdef double NU_LOW = FEWEST, NU_HIGH = MOST, B_HIGH = LONGEST


cdef class Student(Density):
    """The first `given` shocks are zero. Rows that are not `counted` leave the scales to decay."""

    cdef const double[:, ::1] y
    cdef const double[:, ::1] x
    cdef const unsigned char[::1] counted
    cdef Py_ssize_t given
    cdef double nu, a, b, d_nu, d_a, d_b
    cdef double* w         # (rows, m), as are the next six; w and u have spare rows before
    cdef double* u
    cdef double* g
    cdef double* e
    cdef double* white     # chol^-1 e, and then that times its row's weight
    cdef double* d_u
    cdef double* reverse   # the backward recursion, the last row first; with spare rows before
    cdef double* weights   # (rows)
    cdef double* v         # (m), as are the next two
    cdef double* d_v
    cdef double* d_g
    cdef double* whitener
    cdef double* scratch

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, Py_ssize_t given, const unsigned char[::1] counted,
                 bint changing):
        Density.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t m = self.m, size = self.rows * m, spare = max(p, q) * m
        if counted.shape[0] != self.rows or not 0 <= given < self.rows:
            raise ValueError("counted needs an entry per row, and given must leave some rows.")
        self.y, self.x, self.given, self.counted = y, x, given, counted
        self.take_extras(3 if changing else 1)
        self.w, self.u = self.take(spare + size) + spare, self.take(spare + size) + spare
        self.reverse = self.take(spare + size) + spare
        self.g, self.e, self.white = self.take(size), self.take(size), self.take(size)
        self.d_u, self.weights = self.take(size), self.take(self.rows)
        self.v, self.d_v, self.d_g = self.take(m), self.take(m), self.take(m)
        self.whitener, self.scratch = self.take(m * m), self.take(m * (spare + m + x.shape[1]))

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t m = self.m, n = 0, t, i
        cdef double share = logistic(self.extra[0]), log_det = 0, total = 0, product, distance, tail
        self.nu = NU_LOW + (NU_HIGH - NU_LOW) * share
        if self.extras == 3:
            self.b = B_HIGH * logistic(self.extra[2])
            self.a = self.b * logistic(self.extra[1])
        for i in range(m):
            log_det += 2 * log(fabs(self.chol[i * m + i]))
            self.v[i] = dot(i + 1, self.chol + i * m, self.chol + i * m) * (self.nu - 2) / self.nu
        if not isfinite(log_det):
            return SINGULAR
        self.find_shocks()
        self.find_scales()
        invert_lower(m, self.chol, self.whitener)
        transpose(m, m, self.whitener, self.scratch)
        mul(self.rows, m, m, 1, self.e, self.scratch, NULL, self.white)

        self.d_nu = 0
        for t in range(self.rows):
            self.weights[t] = 0
            if self.counted[t]:
                distance, product = dot(m, self.white + t * m, self.white + t * m), 1
                for i in range(m):
                    product *= self.g[t * m + i]
                tail = log1p(distance / (self.nu - 2))
                total += log(product) + (self.nu + m) * tail
                self.weights[t] = (self.nu + m) / (self.nu - 2 + distance)
                self.d_nu += 0.5 * (self.weights[t] * distance / (self.nu - 2) - tail)
                n += 1
        self.loglik = n * (lgamma(0.5 * (self.nu + m)) - lgamma(0.5 * self.nu)
                           - 0.5 * (m * log((self.nu - 2) * M_PI) + log_det)) - 0.5 * total
        if not isfinite(self.loglik):
            return NOT_FINITE
        if gradient:
            self.d_nu += 0.5 * n * (digamma(0.5 * (self.nu + m)) - digamma(0.5 * self.nu)
                                    - m / (self.nu - 2))
            self.pull_back_density(n)
            self.pull_back_shocks()
            self.d_extra[0] = self.d_nu * (self.nu - NU_LOW) * (1 - share)
            if self.extras == 3:
                self.d_extra[1] = self.d_a * self.a * (1 - logistic(self.extra[1]))
                self.d_extra[2] = (self.d_a * self.a + self.d_b * self.b) * (1 - self.b / B_HIGH)
        return OK

    cdef void find_shocks(self) noexcept nogil:
        """u_t = w_t - sum Phi_i w_{t-i} - push x_t - sum Theta_j u_{t-j}, with w = y - beta x."""
        cdef Py_ssize_t m = self.m, mm = m * m, rows = self.rows, q = self.q, i
        cdef Py_ssize_t columns = self.x.shape[1]
        copy(rows * m, &self.y[0, 0], self.w)
        if self.k:
            transpose(m, self.k, self.beta, self.scratch)
            loops.gemm(rows, m, self.k, -1, &self.x[0, 0], columns, 1, self.scratch, m, self.w,
                       self.w, m)
        copy(rows * m, self.w, self.u)
        for i in range(self.p):
            transpose(m, m, self.phi + i * mm, self.scratch)
            mul(rows, m, m, -1, self.w - (i + 1) * m, self.scratch, self.u, self.u)
        if self.inputs:
            transpose(m, self.inputs, self.push, self.scratch)
            loops.gemm(rows, m, self.inputs, -1, &self.x[0, self.k], columns, 1, self.scratch, m,
                       self.u, self.u, m)
        clear(self.given * m, self.u)
        if q:
            for i in range(q):
                transpose(m, m, self.theta + i * mm, self.scratch + (q - 1 - i) * mm)
            put_block(1, q * mm, -1, self.scratch, 0, self.scratch, 0)
            loops.recurse(q + rows, m, q, self.scratch, self.u - q * m)

    cdef void find_scales(self) noexcept nogil:
        cdef Py_ssize_t m = self.m, t, i, at
        for i in range(m):
            self.g[i] = 1
        for t in range(self.rows):
            for i in range(m):
                at = t * m + i
                self.e[at] = self.u[at] / sqrt(self.g[at])
                if t + 1 < self.rows:
                    self.g[at + m] = next_scale(
                        self.g[at], self.u[at] ** 2 / self.v[i] if self.counted[t] else self.g[at],
                        1, self.a, self.b, self.nu)

    cdef void pull_back_density(self, Py_ssize_t n) noexcept nogil:
        """Find d_u, d_chol and the derivatives in nu, a and b."""
        cdef Py_ssize_t m = self.m, t, i, at
        cdef double nu = self.nu, a = self.a, g, s, spread, ahead, d_s
        for t in range(self.rows):
            put_block(1, m, self.weights[t], self.white + t * m, m, self.reverse + t * m, m)
        tmul(m, m, self.rows, 1, self.reverse, self.white, NULL, self.scratch)
        for i in range(m):
            self.scratch[i * m + i] -= n
        tmul(m, m, m, 1, self.whitener, self.scratch, NULL, self.d_chol)
        mul(self.rows, m, m, -1, self.reverse, self.whitener, NULL, self.d_u)  # d e, so far

        self.d_a = self.d_b = 0
        clear(m, self.d_v)
        clear(m, self.d_g)
        for t in range(self.rows - 1, -1, -1):
            for i in range(m):
                at = t * m + i
                g, ahead = self.g[at], self.d_g[i]
                self.d_b += ahead * (g - 1)
                if not self.counted[t]:
                    self.d_g[i] = ahead * self.b
                    continue
                s = self.u[at] ** 2 / self.v[i]
                spread = 1 / (nu * g + s)
                d_s = ahead * a * (nu + 1) * nu * (g * spread) ** 2
                self.d_g[i] = (ahead * (self.b - a + a * (nu + 1) * (s * spread) ** 2)
                               - 0.5 * (1 + self.d_u[at] * self.e[at]) / g)
                self.d_u[at] = self.d_u[at] / sqrt(g) + 2 * d_s * self.u[at] / self.v[i]
                self.d_v[i] -= d_s * s / self.v[i]
                self.d_a += ahead * g * ((nu + 1) * s * spread - 1)
                self.d_nu += ahead * a * s * g * (s - g) * spread ** 2
        for i in range(m):
            add(i + 1, 2 * self.d_v[i] * (nu - 2) / nu, self.chol + i * m, self.d_chol + i * m)
            self.d_nu += 2 * self.d_v[i] * self.v[i] / (nu * (nu - 2))

    cdef void pull_back_shocks(self) noexcept nogil:
        """The adjoint of `find_shocks`: v_t = du_t - sum Theta_j' v_{t+j}."""
        cdef Py_ssize_t m = self.m, mm = m * m, rows = self.rows, q = self.q, i
        cdef Py_ssize_t columns = self.x.shape[1]
        cdef double* v = self.d_u
        cdef double* d_w = self.e
        if q:
            put_block(rows, m, 1, v, m, self.reverse + (rows - 1) * m, -m)
            for i in range(q):
                put_block(m, m, -1, self.theta + i * mm, m, self.scratch + (q - 1 - i) * mm, m)
            loops.recurse(q + rows, m, q, self.scratch, self.reverse - q * m)
            put_block(rows, m, 1, self.reverse, m, v + (rows - 1) * m, -m)
        clear(self.given * m, v)
        for i in range(q):
            tmul(m, m, rows, -1, v, self.u - (i + 1) * m, NULL, self.d_theta + i * mm)
        copy(rows * m, v, d_w)
        for i in range(min(self.p, rows - 1)):
            tmul(m, m, rows, -1, v, self.w - (i + 1) * m, NULL, self.d_phi + i * mm)
            mul(rows - i - 1, m, m, -1, v + (i + 1) * m, self.phi + i * mm, d_w, d_w)
        if self.k:
            loops.gemm(m, self.k, rows, -1, d_w, 1, m, &self.x[0, 0], columns, NULL, self.d_beta,
                       self.k)
        if self.inputs:
            loops.gemm(m, self.inputs, rows, -1, v, 1, m, &self.x[0, self.k], columns, NULL,
                       self.d_push, self.inputs)


cdef inline double logistic(double x) noexcept nogil:
    return 1 / (1 + exp(-x))


cdef inline double digamma(double x) noexcept nogil:
    # Up to 12 by the recurrence, and from there by the asymptotic series.
    cdef double total = 0, r
    while x < 12:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    return total + log(x) - 0.5 / x - r * (1.0 / 12 - r * (1.0 / 120 - r * (1.0 / 252 - r / 240)))
