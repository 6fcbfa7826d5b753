"""The discrete Lyapunov equation x = a x a' + q, by doubling.

x is the sum of a^t q a'^t. Step k adds the next 2^k terms: x += a^(2^k) x a'^(2^k). Only
products are needed, a singular q is no obstacle, and the powers die out exactly when a is stable.
"""

from libc.math cimport fabs, fma, isfinite, sqrt

from varma._kernels.dense cimport add, clear, copy, mul, sum_abs, tmul, transpose
from varma._kernels.status cimport BAD_SHAPE, NOT_FINITE, NOT_STATIONARY, OK


cdef enum:
    # 2^40 terms: an eigenvalue within about 2e-11 of the unit circle counts as on it.
    MAX_DOUBLINGS = 40
    MAX_REFINEMENTS = 7
    MAX_POLISHES = 15


# A solution this many times larger than q has lost digits that matter.
cdef double AMPLIFIED = 1e6


cdef class Lyapunov(Workspace):
    """Workspace for equations of order n.

    Polishing has no vector units to help it, so it stops at the order `polish_limit`.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t polish_limit=64):
        self.n = n
        self.powers = self.take((MAX_DOUBLINGS + 1) * n * n)
        self.left = self.take(max(n, 2) * n)
        self.right = self.take(n * n)
        self.q = self.take(n * n)
        if n <= polish_limit:
            self.correction = self.take(n * n)

    cdef void extend(self, const double* power, double* x) noexcept nogil:
        """x += power' x power."""
        cdef Py_ssize_t n = self.n
        mul(n, n, n, 1, x, power, NULL, self.left)
        tmul(n, n, n, 1, power, self.left, x, x)

    cdef int solve(self, const double* a, double* x) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, k
        cdef double* power = self.powers
        cdef double size
        cdef bint settled
        transpose(n, n, a, power)
        copy(n * n, x, self.q)
        for k in range(MAX_DOUBLINGS):
            size = sum_abs(n * n, power)
            if not size < 1e100:
                return NOT_STATIONARY
            for i in range(n):
                self.right[i] = x[i * n + i]
            self.extend(power, x)
            if size < 1e-4:
                # The next step would add about the square of this one. The diagonal is
                # watched as well, since a small entry of a may link very different scales.
                settled = True
                for i in range(n):
                    if fabs(x[i * n + i] - self.right[i]) > 1e-8 * fabs(x[i * n + i]):
                        settled = False
                if settled or size < 1e-80:
                    self.count = k + 1
                    size = sum_abs(n * n, x)
                    if not isfinite(size):
                        return NOT_FINITE
                    self.polished = (self.correction != NULL
                                     and size > AMPLIFIED * sum_abs(n * n, self.q)
                                     and self.polish(a, x))
                    return OK
            mul(n, n, n, 1, power, power, NULL, power + n * n)
            power += n * n
        return NOT_STATIONARY

    cdef bint polish(self, const double* a, double* x) noexcept nogil:
        """Correct x by its residual, which is taken in twice the working precision.

        Next to repeated unit roots, doubling leaves an error of 1e-5 in x while the residual is at
        its rounding floor. The likelihood needs x's small directions, which that error swamps.
        Returns whether the corrections died out.
        """
        cdef Py_ssize_t n = self.n, _
        cdef double whole = sum_abs(n * n, x)
        cdef double size, before = whole
        for _ in range(MAX_POLISHES):
            precise_residual(n, a, x, self.q, self.correction, self.left)
            self.solve_again(self.correction, False)
            size = sum_abs(n * n, self.correction)
            if not size < 0.5 * before:
                break
            add(n * n, 1, self.correction, x)
            before = size
            if size < 1e-15 * whole:
                break
        return before < 1e-12 * whole

    cdef void solve_again(self, double* x, bint adjoint) noexcept nogil:
        self.add_terms(x, self.count, adjoint)

    cdef void add_terms(self, double* x, Py_ssize_t doublings, bint adjoint) noexcept nogil:
        cdef Py_ssize_t n = self.n, k
        cdef double* power
        for k in range(doublings):
            power = self.powers + k * n * n
            if adjoint:
                transpose(n, n, power, self.right)
                power = self.right
            self.extend(power, x)

    def solve_refined(self, const double[:, ::1] a, const double[:, ::1] q, double[:, ::1] x,
                      double[:, :, ::1] work):
        """Solve, then correct x by its residual until that stops falling. Returns a status.

        a, q and x are (n, n); work is (2, n, n).
        """
        cdef Py_ssize_t n = self.n, size = n * n, attempt
        cdef double error, least = 1e308
        # The rounding error of the residual itself, relative to x. Small equations are cheap
        # enough to go on for the last bit.
        cdef double floor = 9e-17 * (1 + sqrt(<double>n)) if n > 32 else 1e-16
        cdef int status
        if not (n == a.shape[0] == a.shape[1] == q.shape[0] == q.shape[1] == x.shape[0]
                == x.shape[1] == work.shape[1] == work.shape[2] and work.shape[0] == 2 and n):
            return BAD_SHAPE
        cdef double* trial = &work[0, 0, 0]
        cdef double* residual = &work[1, 0, 0]
        with nogil:
            copy(size, &q[0, 0], trial)
            status = self.solve(&a[0, 0], trial)
            for attempt in range(MAX_REFINEMENTS if status == OK else 0):
                mul(n, n, n, 1, trial, self.powers, NULL, self.left)
                mul(n, n, n, 1, &a[0, 0], self.left, &q[0, 0], residual)
                add(size, -1, trial, residual)
                error = sum_abs(size, residual)
                if error < least:
                    copy(size, trial, &x[0, 0])
                if self.polished or error <= floor * sum_abs(size, trial):
                    break
                if attempt > 1 and not error < 0.25 * least:
                    break
                least = min(least, error)
                # Most of a residual lies in directions that die out early, so the first
                # correction takes only half of the doublings.
                self.add_terms(residual, self.count if attempt else (self.count + 1) // 2, False)
                add(size, 1, residual, trial)
        return status


cdef void precise_residual(Py_ssize_t n, const double* a, const double* x, const double* q,
                           double* out, double* work) noexcept nogil:
    # out = a x a' + q - x, rounded once. A row of a x is held as high + low in work (2 n).
    cdef double* high = work
    cdef double* low = work + n
    cdef double total, lost
    cdef Py_ssize_t i, j, k
    for i in range(n):
        clear(2 * n, work)
        for k in range(n):
            for j in range(n if a[i * n + k] else 0):
                add_product(a[i * n + k], x[k * n + j], high + j, low + j)
        for j in range(n):
            total, lost = q[i * n + j], 0
            add_product(-1, x[i * n + j], &total, &lost)
            for k in range(n):
                if a[j * n + k]:
                    add_product(high[k], a[j * n + k], &total, &lost)
                    lost += low[k] * a[j * n + k]
            out[i * n + j] = total + lost


cdef inline void add_product(double a, double b, double* total, double* lost) noexcept nogil:
    # total += a b, and lost += the rounding errors of that product and that sum.
    cdef double product = a * b
    cdef double before = total[0]
    total[0] = before + product
    cdef double taken = total[0] - before
    lost[0] += fma(a, b, -product) + ((before - (total[0] - taken)) + (product - taken))
