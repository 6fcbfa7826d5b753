"""The Kalman filter of a long state whose covariance has a low rank, without measurement error.

Where most series are observed, all of the state is known but the next shock and the trace of the
last gaps. So P = A' A for an A of few rows. With B = A Z', F = B' B = L L' and U = L^-1 B',

    G = U A        P - G' G = X' X, for X = A - U' G        the next A = [W T'; the noise's root]

where W is the pivoted Cholesky factor of X' X, which has as many rows as that has rank.
"""

from libc.math cimport INFINITY, isfinite, sqrt

from varma._kernels.dense cimport clear, copy, mul, put_block, sum_abs, tmul, transpose
from varma._kernels.kalman cimport Filter, at
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, OK


# The share of a variance that is the rounding error of conditioning it.
cdef double ROUNDING = 4e-15


cdef class LowRankFilter(Filter):
    """As `Filter`, once `start` has given it the roots."""

    cdef Py_ssize_t height, rank, sources  # the rows of A, of W and of the noise's root
    cdef bint is_fresh        # whether A is the noise's root alone
    cdef double* root         # (height, n): A, and then X
    cdef double* reduced      # (rank, n): W
    cdef double* noise_root   # (sources, n); if the noise changes, that of sigma
    cdef double* least        # (n): the variances against which smaller ones are judged
    cdef double* limits       # (n): the variances that count as zero
    cdef double* left         # (n): those that W does not yet explain
    cdef double* seen         # (height, m): B
    cdef double* turn         # (m, height): U

    def start(self, const double[:, ::1] root, const double[:, ::1] noise_root,
              const double[::1] least):
        """Roots R' R of the first covariance, and of the noise or, after `vary_noise`, of sigma.

        Returns a status.
        """
        cdef Py_ssize_t n = self.n, k = noise_root.shape[0], width = noise_root.shape[1]
        if not (n == root.shape[1] == least.shape[0] and 0 < root.shape[0] <= n and k > 0
                and width == (self.shocks or n)):
            return BAD_SHAPE
        self.height, self.sources, self.is_fresh = root.shape[0], k, False
        self.root, self.reduced = self.take((n + k) * n), self.take(n * n)
        self.noise_root, self.least = self.take(k * width), self.take(n)
        self.limits, self.left = self.take(n), self.take(n)
        self.seen, self.turn = self.take((n + k) * self.m), self.take((n + k) * self.m)
        copy(self.height * n, &root[0, 0], self.root)
        copy(k * width, &noise_root[0, 0], self.noise_root)
        copy(n, &least[0], self.least)
        return OK

    cdef bint update_cov(self, Py_ssize_t t, const double* y) noexcept nogil:
        cdef Py_ssize_t n = self.n, m = self.m, height = self.height, j
        cdef double* G = at(self.gain, t)
        mul(height, m, n, 1, self.root, self.design_t, NULL, self.seen)
        tmul(m, m, height, 1, self.seen, self.seen, NULL, at(self.error_cov, t))
        if not self.whiten(t, y):
            return False
        transpose(height, m, self.seen, self.turn)
        mul(m, height, m, 1, at(self.whitener, t), self.turn, NULL, self.seen)
        mul(m, n, height, 1, self.seen, self.root, NULL, G)
        squares(height, n, self.root, self.limits)
        if not isfinite(sum_abs(n, self.limits)):  # an overflow in a state that is not seen
            self.largest[0] = INFINITY
            return False
        for j in range(n):
            self.limits[j] = ROUNDING * max(self.limits[j], self.least[j])
        tmul(height, n, m, -1, self.seen, G, self.root, self.root)
        self.reduce()
        if self.filtered_cov.stride:
            gram(self.rank, n, self.reduced, at(self.filtered_cov, t))
        return True

    cdef void reduce(self) noexcept nogil:
        """W from X. Each row explains the state whose variance is most above its limit."""
        cdef Py_ssize_t n = self.n, j, pivot
        cdef double largest, scale
        cdef double* row = self.reduced
        cdef double* left = self.left
        squares(self.height, n, self.root, left)
        self.rank = 0
        while self.rank < min(self.height, n):
            pivot, largest = -1, 1
            for j in range(n):
                if left[j] > largest * self.limits[j]:
                    pivot, largest = j, left[j] / self.limits[j]
            if pivot < 0:
                break
            scale = 1 / sqrt(left[pivot])
            loops.gemm(1, n, self.height, scale, self.root + pivot, 1, n, self.root, n,
                       NULL, row, n)
            if self.rank:
                loops.gemm(1, n, self.rank, -scale, self.reduced + pivot, 1, n, self.reduced, n,
                           row, row, n)
            for j in range(n):
                left[j] -= row[j] * row[j]
            left[pivot] = 0
            self.rank += 1
            row += n

    cdef void find_noise(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t k = self.shocks, i, j
        for i in range(self.sources):
            for j in range(k):
                self.scaled[i * k + j] = self.noise_root[i * k + j] * self.scales[t * k + j]

    cdef bint predict_cov(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t n = self.n, lead = n - self.shift, rank = self.rank
        cdef double* noise = self.root + rank * n
        cdef bint steady = self.is_fresh and rank == 0
        if rank:
            put_block(rank, lead, 1, self.reduced + self.shift, n, self.root, n)
            loops.gemm(rank, self.shift, n, 1, self.reduced, n, 1, self.tail_t, self.shift, NULL,
                       self.root + lead, n)
        if self.shocks:
            mul(self.sources, n, self.shocks, 1, self.scaled, self.loadings_t, NULL, noise)
        else:
            copy(self.sources * n, self.noise_root, noise)
        self.height, self.is_fresh = rank + self.sources, rank == 0
        if self.predicted_cov.stride or t + 1 == self.rows or (steady and not self.shocks):
            gram(self.height, n, self.root, at(self.predicted_cov, t + 1))
        return steady


cdef inline void squares(Py_ssize_t rows, Py_ssize_t n, const double* a,
                         double* out) noexcept nogil:
    # out (n) = the diagonal of a' a
    cdef Py_ssize_t i, j
    clear(n, out)
    for i in range(rows):
        for j in range(n):
            out[j] += a[i * n + j] * a[i * n + j]


cdef inline void gram(Py_ssize_t rows, Py_ssize_t n, const double* a, double* out) noexcept nogil:
    # out (n, n) = a' a. Both triangles add the same products in the same order.
    if rows:
        loops.gemm(n, n, rows, 1, a, 1, n, a, n, NULL, out, n)
    else:
        clear(n * n, out)
