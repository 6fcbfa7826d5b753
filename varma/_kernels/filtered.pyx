"""The exact likelihood by the Kalman filter, and its gradient. Takes gaps and any zeros.

The state is the extended vector (w_t, w_{t+1|t}, ..., w_{t+r-1|t}) with r = max(p, q + 1).
Its transition T shifts the blocks up and ends in the block row (..., Phi_2, Phi_1). The noise
enters through the stack S of the responses to a standard shock,

    S_0 = chol(sigma),    S_i = Theta_i S_0 + sum_j Phi_j S_{i-j},

and the initial covariance solves P = T P T' + S S'.
"""

from varma._kernels.dense cimport (
    add, add_block, clear, copy, dot, mul, put_block, tmul, transpose,
)
from varma._kernels.density cimport Density
from varma._kernels.kalman cimport Filter
from varma._kernels.loops cimport loops
from varma._kernels.lyapunov cimport Lyapunov
from varma._kernels.smoother cimport Smoother
from varma._kernels.status cimport NOT_STATIONARY, OK

from varma._kernels.smoother import NEEDS


cdef class Filtered(Density):
    """Gives derivatives only if `differentiable`, which keeps matrices for every row."""

    cdef Py_ssize_t r
    cdef Filter forward
    cdef Smoother backward
    cdef Lyapunov lyapunov
    cdef const double[:, ::1] y
    cdef const double[:, ::1] x
    cdef double* w          # (rows, m)
    cdef double* driven     # (p + rows, m): the AR filter's response to the inputs
    cdef double* adjoint    # (p + rows, m): its derivative, the last row first
    cdef double* S          # (r, m, m)
    cdef double* d_S
    cdef double* P          # (n, n)
    cdef double* scratch

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, bint differentiable):
        Density.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t m = self.m, r = max(p, q + 1), n = r * m, i
        self.y, self.x, self.r = y, x, r
        self.forward = Filter(self.rows, m, n, 1, 1, NEEDS if differentiable else ())
        self.backward = Smoother(self.forward, ("d_y",)) if differentiable else None
        self.lyapunov = Lyapunov(n)
        self.w, self.S, self.d_S = self.take(self.rows * m), self.take(n * m), self.take(n * m)
        self.P, self.scratch = self.take(n * n), self.take(max(n * n, m * x.shape[1]))
        if inputs:
            self.driven = self.take((p + self.rows) * m)
            self.adjoint = self.take((p + self.rows) * m)
        for i in range(m):
            self.forward.design[i * n + i] = 1
        for i in range(n - m):
            self.forward.transition[i * n + i + m] = 1

    cdef int evaluate(self, bint gradient) noexcept nogil:
        cdef Py_ssize_t m = self.m, mm = m * m, r = self.r, n = r * m, i, j
        cdef double* T = self.forward.transition
        if gradient and self.backward is None:
            return Density.evaluate(self, gradient)
        for j in range(self.p):
            put_block(m, m, 1, self.phi + j * mm, m, T + (n - m) * n + (r - 1 - j) * m, n)
        clear(n * m, self.S)
        copy(mm, self.chol, self.S)
        mul(self.q * m, m, m, 1, self.theta, self.chol, NULL, self.S + mm)
        for i in range(1, r):
            for j in range(min(i, self.p)):
                mul(m, m, m, 1, self.phi + j * mm, self.S + (i - 1 - j) * mm, self.S + i * mm,
                    self.S + i * mm)
        transpose(n, m, self.S, self.scratch)
        mul(n, n, m, 1, self.S, self.scratch, NULL, self.forward.state_noise)
        copy(n * n, self.forward.state_noise, self.P)
        cdef int status = self.lyapunov.solve(T, self.P)
        if status != OK:
            return status
        if self.lyapunov.count > self.max_doublings:
            return NOT_STATIONARY
        for i in range(m):
            if self.P[i * n + i] > self.max_variance * dot(i + 1, self.S + i * m, self.S + i * m):
                return NOT_STATIONARY
        copy(n * n, self.P, self.forward.predicted_cov.data)
        clear(n, self.forward.predicted.data)

        transpose(m, self.k, self.beta, self.scratch)
        loops.gemm(self.rows, m, self.k, -1, &self.x[0, 0] if self.k else NULL, self.x.shape[1], 1,
                   self.scratch, m, &self.y[0, 0], self.w, m)
        if self.inputs:
            self.subtract_driven()
        status = self.forward.filter(self.w)
        self.loglik = self.forward.loglik
        if status == OK and gradient:
            self.backward.smooth()
            self.pull_back()
        return status

    cdef void pull_back(self) noexcept nogil:
        cdef Py_ssize_t m = self.m, mm = m * m, r = self.r, n = r * m, i, j
        cdef double* X = self.backward.N
        cdef double* d_tail = self.backward.d_transition.data + (n - m) * n
        cdef double* d_block
        if self.k:
            loops.gemm(m, self.k, self.rows, -1, self.backward.d_y.data, 1, m, &self.x[0, 0],
                       self.x.shape[1], NULL, self.d_beta, self.k)
        clear(self.p * mm, self.d_phi)
        if self.inputs:
            self.pull_back_driven()

        # Through P: X = T' X T + dP;  dT = 2 X T P,  dQ = X.
        self.lyapunov.solve_again(X, True)
        mul(m, n, n, 1, X + (n - m) * n, self.forward.transition, NULL, self.scratch)
        mul(m, n, n, 2, self.scratch, self.P, d_tail, d_tail)
        add(n * n, 1, self.backward.d_state_noise.data, X)
        mul(n, m, n, 2, X, self.S, NULL, self.d_S)

        # The recursion for S, backwards.
        for i in range(r - 1, 0, -1):
            for j in range(min(i, self.p)):
                transpose(m, m, self.S + (i - 1 - j) * mm, self.scratch)
                mul(m, m, m, 1, self.d_S + i * mm, self.scratch, self.d_phi + j * mm,
                    self.d_phi + j * mm)
                d_block = self.d_S + (i - 1 - j) * mm
                tmul(m, m, m, 1, self.phi + j * mm, self.d_S + i * mm, d_block, d_block)
        for j in range(self.p):
            add_block(m, m, 1, d_tail + (r - 1 - j) * m, n, self.d_phi + j * mm, m)
        transpose(m, m, self.chol, self.scratch)
        mul(self.q * m, m, m, 1, self.d_S + mm, self.scratch, NULL, self.d_theta)
        tmul(m, m, self.q * m, 1, self.theta, self.d_S + mm, self.d_S, self.d_chol)

    cdef void subtract_driven(self) noexcept nogil:
        """driven_t = sum_i Phi_i driven_{t-i} + push x_t, from zero."""
        cdef Py_ssize_t m = self.m, p = self.p, i
        transpose(m, self.inputs, self.push, self.scratch)
        loops.gemm(self.rows, m, self.inputs, 1, &self.x[0, self.k], self.x.shape[1], 1,
                   self.scratch, m, NULL, self.driven + p * m, m)
        for i in range(p):
            transpose(m, m, self.phi + i * m * m, self.scratch + (p - 1 - i) * m * m)
        if p:
            loops.recurse(p + self.rows, m, p, self.scratch, self.driven)
        add(self.rows * m, -1, self.driven + p * m, self.w)

    cdef void pull_back_driven(self) noexcept nogil:
        """adjoint_t = sum_i Phi_i' adjoint_{t+i} - dw_t, which is that of push x_t."""
        cdef Py_ssize_t m = self.m, p = self.p, rows = self.rows, i
        cdef double* first = self.adjoint + (p + rows - 1) * m
        put_block(rows, m, -1, self.backward.d_y.data, m, first, -m)
        for i in range(p):
            copy(m * m, self.phi + i * m * m, self.scratch + (p - 1 - i) * m * m)
        if p:
            loops.recurse(p + rows, m, p, self.scratch, self.adjoint)
        loops.gemm(m, self.inputs, rows, 1, first, 1, -m, &self.x[0, self.k], self.x.shape[1],
                   NULL, self.d_push, self.inputs)
        for i in range(p):
            loops.gemm(m, m, rows, 1, first, 1, -m, self.driven + (p - 1 - i) * m, m, NULL,
                       self.d_phi + i * m * m, m)
