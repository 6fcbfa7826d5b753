"""The exact likelihood of a cointegrated model: rows 2 to T, given the first.

Only the presample differs from exact.pyx. In the whitened model in levels, let S stack the tail
sums S_i = sum_{j >= i} Phi_j, so that S_1 - I = alpha beta'. Split the state that follows row t
into x = S w_t + eta_t. With xi_t = beta' w_t, the pair v = (xi, eta) is stationary:

    diff(w)_t = H v_{t-1} + u_t,                 H = (alpha, I, 0, ...)
    v_t = J v_{t-1} + R diff(w)_t + M u_t,       R = (beta', -S_2, ..., 0),  M = (0, Theta)

where J keeps xi and shifts eta up by a block. So V = A V A' + K K', with A = J + R H and K = R + M.
The first row reveals xi_1, and nothing else of v_1. With c = V[eta, xi] V[xi, xi]^-1:

    mean = S w_1 + c xi_1,    P = U V U',    U = (-c, I)
"""

from libc.math cimport isfinite

from varma._kernels.dense cimport (
    add, add_block, clear, copy, invert, mul, put_block, symmetrise, tmul, transpose,
)
from varma._kernels.exact cimport Exact
from varma._kernels.loops cimport loops
from varma._kernels.lyapunov cimport Lyapunov
from varma._kernels.status cimport NOT_STATIONARY, OK


cdef class Cointegrated(Exact):
    """Extras are beta' (rank, m). `selector` (m, rank) is constant, with beta' selector = I."""

    cdef Py_ssize_t rank, n   # n = rank + s, the length of v
    cdef const double[::1] first_y
    cdef const double[::1] first_x
    cdef double* selector
    cdef double* G            # (m, rank): the whitened selector, so that alpha = (S_1 - I) G
    cdef double* first        # (m): w_1
    cdef double* xi           # (n): xi_1; then V[xi, xi]^-1 xi_1, padded with zeros
    cdef double* S            # (s + m, m), ending in a block of zeros
    cdef double* d_S
    cdef double* R            # (n, m)
    cdef double* H            # (m, n)
    cdef double* gain         # (n, m): K
    cdef double* transition   # (n, n): A
    cdef double* V
    cdef double* U            # (s, n)
    cdef double* Y            # (n, n), as are the next two
    cdef double* left
    cdef double* right

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q, double slack, const double[:, ::1] selector):
        if y.shape[0] < 2 or p < 1 or not selector.shape[1] <= selector.shape[0] == y.shape[1]:
            raise ValueError("This needs two rows, a lag, and a selector with a row per series.")
        Exact.__init__(self, y[1:], x[1:], inputs, p, q, slack)
        cdef Py_ssize_t m = self.m, s = self.s, rank = selector.shape[1], n = rank + s, i, j
        self.rank, self.n, self.first_y, self.first_x = rank, n, y[0], x[0]
        self.take_extras(rank * m)
        self.sheared = 0  # T = I, since given the first row no direction of P is large
        self.lyapunov = Lyapunov(n)
        self.selector, self.G = self.take(m * rank), self.take(m * rank)
        for i in range(m):
            for j in range(rank):
                self.selector[i * rank + j] = selector[i, j]
        self.first, self.xi = self.take(m), self.take(n)
        self.S, self.d_S = self.take((s + m) * m), self.take((s + m) * m)
        self.R, self.H, self.gain = self.take(n * m), self.take(m * n), self.take(n * m)
        self.transition, self.V, self.U = self.take(n * n), self.take(n * n), self.take(s * n)
        self.Y, self.left, self.right = self.take(n * n), self.take(n * n), self.take(n * n)
        for i in range(m):
            self.H[i * n + rank + i] = 1
        for i in range(s):
            self.U[i * n + rank + i] = 1

    cdef int presample(self) noexcept nogil:
        cdef Py_ssize_t m = self.m, s = self.s, rank = self.rank, n = self.n, i, j
        self.build()
        cdef int status = self.solve_covariance(n, self.transition, self.V)
        if status != OK:
            return status

        for i in range(m):
            self.left[i] = self.first_y[i]
            for j in range(self.k):
                self.left[i] -= self.beta[i * self.k + j] * self.first_x[j]
        mul(m, 1, m, 1, self.whitener, self.left, NULL, self.first)
        mul(s, 1, m, 1, self.S, self.first, NULL, self.mean)
        put_block(s, s, 1, self.V + rank * n + rank, n, self.P, s)
        if not rank:
            return OK

        put_block(rank, rank, 1, self.V, n, self.left, rank)
        if not isfinite(invert(rank, self.left, self.work)):
            return NOT_STATIONARY
        mul(rank, 1, m, 1, self.R, self.first, NULL, self.work)
        mul(rank, 1, rank, 1, self.left, self.work, NULL, self.xi)
        loops.gemm(s, rank, rank, -1, self.V + rank * n, n, 1, self.left, rank, NULL, self.U, n)
        loops.gemm(s, 1, rank, -1, self.U, n, 1, self.work, 1, self.mean, self.mean, 1)
        loops.gemm(s, s, rank, 1, self.U, n, 1, self.V + rank, n, self.P, self.P, s)
        symmetrise(s, self.P)
        return OK

    cdef void build(self) noexcept nogil:
        """Find S, R, H, K and A, and put K K' into V."""
        cdef Py_ssize_t m = self.m, mm = m * m, s = self.s, rank = self.rank, n = self.n, i
        copy(self.p * mm, self.white, self.S)
        for i in range(self.p - 2, -1, -1):
            add(mm, 1, self.S + (i + 1) * mm, self.S + i * mm)
        mul(rank, m, m, 1, self.extra, self.chol, NULL, self.R)
        put_block(s, m, -1, self.S + mm, m, self.R + rank * m, m)
        mul(m, rank, m, 1, self.whitener, self.selector, NULL, self.G)
        mul(m, rank, m, 1, self.S, self.G, NULL, self.left)
        add(m * rank, -1, self.G, self.left)
        put_block(m, rank, 1, self.left, rank, self.H, n)

        mul(n, n, m, 1, self.R, self.H, NULL, self.transition)
        for i in range(n - m):
            self.transition[i * n + i + (0 if i < rank else m)] += 1
        copy(n * m, self.R, self.gain)
        add(self.q * mm, 1, self.white + self.p * mm, self.gain + rank * m)
        transpose(n, m, self.gain, self.left)
        mul(n, n, m, 1, self.gain, self.left, NULL, self.V)

    cdef void presample_gradient(self) noexcept nogil:
        """From dP in X and d mean = -2 lam, backwards through `presample` and `build`."""
        cdef Py_ssize_t m = self.m, mm = m * m, s = self.s, rank = self.rank, n = self.n, i, j
        cdef double* pull = self.work           # (n): U' d mean, which begins with -d xi_1
        cdef double* d_first = self.scratch     # (m)
        cdef double* d_R = self.right           # (n, m)

        # Y = A' Y A + dV, where dV = U' X U + U' (d mean) xi'.
        mul(1, n, s, -2, self.lam, self.U, NULL, pull)
        mul(s, n, s, 1, self.X, self.U, NULL, self.left)
        tmul(n, n, s, 1, self.U, self.left, NULL, self.Y)
        mul(n, n, 1, 1, pull, self.xi, self.Y, self.Y)
        symmetrise(n, self.Y)
        self.lyapunov.solve_again(self.Y, True)

        # dK = 2 Y K,  dsigma = K' Y K,  dA = 2 Y A V,  dR = dK + dA H',  dH = R' dA
        mul(n, n, n, 1, self.transition, self.V, NULL, self.right)
        mul(n, n, n, 2, self.Y, self.right, NULL, self.left)
        mul(n, m, n, 2, self.Y, self.gain, NULL, d_R)
        tmul(m, m, n, 0.5, self.gain, d_R, self.d_sigma, self.d_sigma)
        add(self.q * mm, 1, d_R + rank * m, self.d_white + self.p * mm)
        transpose(m, n, self.H, self.Y)
        mul(n, m, n, 1, self.left, self.Y, d_R, d_R)
        mul(rank, m, 1, -1, pull, self.first, d_R, d_R)
        tmul(m, n, n, 1, self.R, self.left, NULL, self.Y)

        clear((s + m) * m, self.d_S)
        mul(s, m, 1, -2, self.lam, self.first, NULL, self.d_S)
        add_block(s, m, -1, d_R + rank * m, m, self.d_S + mm, m)
        transpose(m, rank, self.G, self.left)
        loops.gemm(m, m, rank, 1, self.Y, n, 1, self.left, m, self.d_S, self.d_S, m)
        for i in range(self.p):
            add(mm, 1, self.d_S + i * mm, self.d_white + i * mm)
            add(mm, 1, self.d_S + i * mm, self.d_S + (i + 1) * mm)

        # The last two leave the whitened model, and -2 loglik for loglik.
        transpose(m, m, self.chol, self.left)
        mul(rank, m, m, -0.5, d_R, self.left, NULL, self.d_extra)
        mul(1, m, s, -2, self.lam, self.S, NULL, d_first)
        mul(1, m, rank, -1, pull, self.R, d_first, d_first)
        mul(1, m, m, 0.5, d_first, self.whitener, NULL, self.left)
        for i in range(m):
            for j in range(self.k):
                self.d_beta[i * self.k + j] += self.left[i] * self.first_x[j]
