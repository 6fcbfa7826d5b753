"""The backward pass of the Kalman filter: the smoother, which is also the filter's adjoint.

r is the derivative of the log-likelihood in the predicted state and (r r' - N) / 2 that in its
covariance. With a, P the filtered moments and K = P_predicted Z' F^-1, a step back is

    x = a + P T' r                  V = P - P T'NT P              the smoothed moments
    u = F^-1 v - K' T' r            D = F^-1 + K' T'NT K
    r <- T' r + Z' u                N <- (I - K Z)' T'NT (I - K Z) + Z' F^-1 Z

and the derivatives of the system are sums over t, with r and N from before the step:

    dT = r x' - N T P               dQ = (r r' - N) / 2           dc = r
    dZ = u x' - K' + K' T'NT P      dH = (u u' - D) / 2           dy_t = -u
"""

from varma._kernels.dense cimport add, clear, mul, put_block, symmetrise, tmul, transpose
from varma._kernels.kalman cimport at

# What the filter must keep for a backward pass.
NEEDS = frozenset({"filtered", "filtered_cov", "whitener", "gain", "standardised"})


cdef class Smoother(Recorder):
    """Keeps any of "smoothed", "smoothed_cov" and "d_y". The last asks for the whole gradient.

    One that also keeps a matrix's derivative by row, as "d_design", can run only once.
    """

    def __init__(self, Filter forward not None, keep):
        if not all([name in forward.keep for name in NEEDS]):
            raise ValueError(f"The filter must keep {sorted(NEEDS)}.")
        Recorder.__init__(self, keep)
        cdef Py_ssize_t n = forward.n, m = forward.m, paths = forward.paths, rows = forward.rows
        self.forward = forward
        self.gradient = "d_y" in keep
        self.smoothed = self.track("smoothed", rows, paths, n)
        self.smoothed_cov = self.track("smoothed_cov", rows, n, n)
        self.d_y = self.track("d_y", rows, 1, m)
        self.d_transition = self.track("d_transition", rows, n, n)
        self.d_design = self.track("d_design", rows, m, n)
        self.d_state_noise = self.track("d_state_noise", rows, n, n)
        self.d_obs_cov = self.track("d_obs_cov", rows, m, m)
        self.d_intercept = self.track("d_intercept", rows, 1, n)
        self.r = self.track("d_initial_mean", 1, paths, n).data
        self.N = self.track("d_initial_cov", 1, n, n).data
        self.rT, self.NT, self.TNT = self.take(paths * n), self.take(n * n), self.take(n * n)
        self.K, self.K_t, self.M = self.take(m * n), self.take(m * n), self.take(m * n)
        self.D, self.u = self.take(m * m), self.take(paths * m)

    cdef void undo_prediction(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t n = self.forward.n, paths = self.forward.paths
        cdef const double* T = self.forward.transition
        cdef const double* P = at(self.forward.filtered_cov, t)
        cdef double* x = at(self.smoothed, t)
        cdef double* d_transition = at(self.d_transition, t)
        cdef double* d_state_noise = at(self.d_state_noise, t)
        mul(paths, n, n, 1, self.r, T, NULL, self.rT)
        if self.covariances:
            mul(n, n, n, 1, self.N, T, NULL, self.NT)
        mul(paths, n, n, 1, self.rT, P, at(self.forward.filtered, t), x)
        if self.covariances:
            tmul(n, n, n, 1, T, self.NT, NULL, self.TNT)
        if self.gradient:
            mul(n, n, n, -1, self.NT, P, d_transition, d_transition)
            add(n * n, -0.5, self.N, d_state_noise)
            add(n, 1, self.r, at(self.d_intercept, t))
            tmul(n, n, paths, 1, self.r, x, d_transition, d_transition)
            tmul(n, n, paths, 0.5, self.r, self.r, d_state_noise, d_state_noise)
        if self.covariances and self.smoothed_cov.stride:
            mul(n, n, n, 1, self.TNT, P, NULL, self.NT)
            mul(n, n, n, -1, P, self.NT, P, at(self.smoothed_cov, t))
            symmetrise(n, at(self.smoothed_cov, t))

    cdef void undo_update(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t n = self.forward.n, m = self.forward.m, paths = self.forward.paths
        cdef const double* Z = self.forward.design
        cdef const double* whitener = at(self.forward.whitener, t)
        cdef double* d_design = at(self.d_design, t)
        cdef double* d_obs_cov = at(self.d_obs_cov, t)
        tmul(m, n, m, 1, whitener, at(self.forward.gain, t), NULL, self.K_t)
        mul(paths, m, m, 1, at(self.forward.standardised, t), whitener, NULL, self.u)
        transpose(m, n, self.K_t, self.K)
        mul(paths, m, n, -1, self.rT, self.K, self.u, self.u)
        mul(paths, n, m, 1, self.u, Z, self.rT, self.r)
        if not self.covariances:
            return

        tmul(m, m, m, 1, whitener, whitener, NULL, self.D)
        mul(m, n, n, 1, self.K_t, self.TNT, NULL, self.M)
        mul(m, m, n, 1, self.M, self.K, self.D, self.D)
        if self.gradient:
            put_block(1, m, -1, self.u, m, at(self.d_y, t), m)
            tmul(m, m, paths, 0.5, self.u, self.u, d_obs_cov, d_obs_cov)
            tmul(m, n, paths, 1, self.u, at(self.smoothed, t), d_design, d_design)
            mul(m, n, n, -1, self.M, at(self.forward.filtered_cov, t), self.K_t, self.K_t)
            add(m * m, -0.5, self.D, d_obs_cov)
            add(m * n, -1, self.K_t, d_design)
        # N is the symmetric part of T'NT - 2 Z' (M - D Z / 2), with M = K' T'NT.
        mul(m, n, m, -0.5, self.D, Z, self.M, self.M)
        tmul(n, n, m, -2, Z, self.M, self.TNT, self.N)
        symmetrise(n, self.N)

    cdef bint is_known(self, Py_ssize_t t) noexcept nogil:
        """Whether the filtered state has no variance."""
        cdef Py_ssize_t n = self.forward.n, i
        cdef const double* P = at(self.forward.filtered_cov, t)
        for i in range(n):
            if P[i * (n + 1)] != 0:
                return False
        return True

    cdef void smooth(self) noexcept nogil:
        cdef Py_ssize_t n = self.forward.n, m = self.forward.m, paths = self.forward.paths, t
        cdef bint is_known, wanted = self.gradient or self.smoothed_cov.stride
        clear(paths * n, self.r)
        clear(n * n, self.N)
        clear(n * n, self.d_transition.data)
        clear(n * n, self.d_state_noise.data)
        clear(m * n, self.d_design.data)
        clear(m * m, self.d_obs_cov.data)
        clear(n, self.d_intercept.data)
        for t in range(self.forward.rows - 1, -1, -1):
            if self.forward.varies:
                self.forward.load(t)
            is_known = not self.gradient and self.is_known(t)
            self.covariances = wanted and not is_known
            self.undo_prediction(t)
            # What N holds of the rows after a known state reaches no covariance before it.
            if wanted and is_known and t and not self.is_known(t - 1):
                clear(n * n, self.TNT)
                self.covariances = True
            self.undo_update(t)
        put_block(n, n, -0.5, self.N, n, self.N, n)
        tmul(n, n, paths, 0.5, self.r, self.r, self.N, self.N)

    def run(self):
        """Fill the record, after a successful run of the filter."""
        with nogil:
            self.smooth()
