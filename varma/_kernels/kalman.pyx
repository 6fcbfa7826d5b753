"""The Kalman filter, for any pattern of missing values.

    y_t = Z x_t + e_t,  e_t ~ N(0, H)        x_{t+1} = c + T x_t + n_t,  n_t ~ N(0, Q)

With F = Z P Z' + H = L L' on the observed entries and G = L^-1 Z P, the update is
a + G' L^-1 v and P - G' G. Several mean recursions can share one covariance recursion: the
draws of a simulation smoother, or the responses to a diffuse initial state. Any of T, Z, Q, H and
c may vary with t.
"""

import numpy as np

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport M_PI, fabs, isfinite, isnan, log, sqrt

from varma._kernels.dense cimport (
    add, clear, copy, dot, mul, put_block, symmetrise, tmul, transpose,
)
from varma._kernels.loops cimport loops
from varma._kernels.status cimport BAD_SHAPE, NOT_FINITE, OK, SINGULAR


cdef double LOG_2PI = log(2 * M_PI)
# A conditional variance this far below the series' largest is rounding noise.
cdef double NEGLIGIBLE = 2e-14
# The covariance is in its steady state once no entry moves by this much, relatively.
cdef double STEADY = 4e-15


cdef enum:  # the places in `Filter.dated`
    TRANSITION, DESIGN, STATE_NOISE, OBS_COV, INTERCEPT


cdef class Recorder(Workspace):
    """Owns `record`: arrays (times, m, n) for the names in `keep`, and (1, m, n) for the rest."""

    def __init__(self, keep):
        self.keep, self.record = keep, {}

    cdef Track track(self, str name, Py_ssize_t times, Py_ssize_t m, Py_ssize_t n) except *:
        kept = name in self.keep
        array = self.record[name] = np.zeros((max(times, 1) if kept else 1, m, n))
        cdef Py_buffer view  # cheaper than a typed memoryview, and `record` keeps the memory alive
        PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
        cdef Track track = Track(<double*>view.buf, m * n if kept else 0)
        PyBuffer_Release(&view)
        return track


cdef class Filter(Recorder):
    """Workspace for `rows` rows of m series and n states. kalman.pxd names what can be kept."""

    def __init__(self, Py_ssize_t rows, Py_ssize_t m, Py_ssize_t n, Py_ssize_t paths,
                 Py_ssize_t fed, keep):
        if rows < 0 or min(m, n, fed) < 1 or paths < fed:
            raise ValueError("The filter's sizes must be positive.")
        Recorder.__init__(self, keep)
        self.rows, self.m, self.n, self.paths, self.fed = rows, m, n, paths, fed
        self.transition, self.state_noise = self.take(n * n), self.take(n * n)
        self.design, self.design_t = self.take(m * n), self.take(m * n)
        self.obs_cov, self.intercept = self.take(m * m), self.take(n)
        self.tail_t, self.upcoming = self.take(n * n), self.take(n * n)
        self.largest, self.factor = self.take(m), self.take(m)
        self.wide = self.take(max(m, n) * max(n, paths))
        self.predicted = self.track("predicted", rows + 1, paths, n)
        self.predicted_cov = self.track("predicted_cov", rows + 1, n, n)
        self.filtered = self.track("filtered", rows, paths, n)
        self.filtered_cov = self.track("filtered_cov", rows, n, n)
        self.errors = self.track("errors", rows, paths, m)
        self.error_cov = self.track("error_cov", rows, m, m)
        self.whitener = self.track("whitener", rows, m, m)
        self.gain = self.track("gain", rows, m, n)
        self.standardised = self.track("standardised", rows, paths, m)
        self.constant = self.track("constant", rows, 1, 1)
        self.gram = self.track("gram", 1, paths - fed + 1, paths - fed + 1)

    cdef void find_structure(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, m = self.m, i, first = 0
        while first < n and self.transition[first] != 1:
            first += 1
        if self.dated[TRANSITION].stride or not is_band(n - first, n, first, self.transition):
            first = n
        self.shift = first
        transpose(self.shift, n, self.transition + (n - self.shift) * n, self.tail_t)
        transpose(m, n, self.design, self.design_t)
        self.pick = -1
        for i in range(0 if self.dated[DESIGN].stride else n - m + 1):
            if self.design[i] == 1 and is_band(m, n, i, self.design):
                self.pick = i

    cdef void load(self, Py_ssize_t t) noexcept nogil:
        """Make the matrices those of row t."""
        cdef double* targets[5]
        cdef Py_ssize_t i
        targets[:] = [self.transition, self.design, self.state_noise, self.obs_cov, self.intercept]
        for i in range(5):
            if self.dated[i].stride:
                copy(self.dated[i].stride, at(self.dated[i], t), targets[i])
        if self.dated[TRANSITION].stride:
            transpose(self.n, self.n, self.transition, self.tail_t)
        if self.dated[DESIGN].stride:
            transpose(self.m, self.n, self.design, self.design_t)

    cdef bint update_cov(self, Py_ssize_t t, const double* y) noexcept nogil:
        """F, its whitener, G and the filtered covariance. False if F is singular."""
        cdef Py_ssize_t n = self.n, m = self.m, i, j
        cdef const double* P = at(self.predicted_cov, t)
        cdef const double* ZP = self.wide
        cdef double* F = at(self.error_cov, t)
        cdef double* G = at(self.gain, t)
        if self.pick >= 0:
            ZP = P + self.pick * n
            for i in range(m):
                for j in range(m):
                    F[i * m + j] = ZP[i * n + self.pick + j] + self.obs_cov[i * m + j]
        else:
            mul(m, n, n, 1, self.design, P, NULL, self.wide)
            mul(m, m, n, 1, ZP, self.design_t, self.obs_cov, F)
        if not self.whiten(t, y):
            return False
        mul(m, n, m, 1, at(self.whitener, t), ZP, NULL, G)
        tmul(n, n, m, -1, G, G, P, at(self.filtered_cov, t))
        return True

    cdef bint whiten(self, Py_ssize_t t, const double* y) noexcept nogil:
        """The whitener and the constant, from F. False if F is singular."""
        cdef Py_ssize_t m = self.m, i, j, h, seen = 0
        cdef const double* F = at(self.error_cov, t)
        cdef double* inverse = at(self.whitener, t)
        cdef double* row = self.factor
        cdef double pivot, total, det = 1, log_det = 0
        # Row i of the Cholesky factor is the inverse so far times column i of F.
        clear(m * m, inverse)
        for i in range(m):
            if isnan(y[i]):
                continue
            pivot = F[i * m + i]
            self.largest[i] = max(self.largest[i], pivot)
            for j in range(i):
                row[j] = dot(j + 1, inverse + j * m, F + i * m)
                pivot -= row[j] * row[j]
            if not pivot > NEGLIGIBLE * self.largest[i]:
                return False
            seen += 1
            det *= pivot
            if not 1e-100 < det < 1e100:
                log_det += log(det)
                det = 1
            pivot = 1 / sqrt(pivot)
            inverse[i * m + i] = pivot
            for j in range(i):
                total = 0
                for h in range(j, i):
                    total -= row[h] * inverse[h * m + j]
                inverse[i * m + j] = total * pivot
        at(self.constant, t)[0] = -0.5 * (seen * LOG_2PI + log_det + log(det))
        return True

    cdef void find_noise(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t n = self.n, k = self.shocks, i
        for i in range(k):
            put_block(1, n, self.scales[t * k + i], self.loadings_t + i * n, n,
                      self.scaled + i * n, n)
        mul(k, n, k, 1, self.sigma, self.scaled, NULL, self.scaled + k * n)
        tmul(n, n, k, 1, self.scaled, self.scaled + k * n, NULL, self.state_noise)
        symmetrise(n, self.state_noise)

    cdef bint predict_cov(self, Py_ssize_t t) noexcept nogil:
        """P = T P T' + Q, exactly symmetric. True if it is the P of the row before."""
        cdef Py_ssize_t n = self.n, shift = self.shift, lead = n - shift, i, j
        cdef const double* before = at(self.predicted_cov, t)
        cdef const double* P = at(self.filtered_cov, t)
        cdef const double* Q = self.state_noise
        cdef double* out = self.upcoming
        cdef double change
        cdef bint steady = True
        if shift:
            mul(shift, n, n, 1, self.transition + lead * n, P, NULL, self.wide)
        if lead == 0:
            mul(n, n, n, 1, self.wide, self.tail_t, Q, out)
        else:
            loops.gemm(shift, shift, n, 1, self.wide, n, 1, self.tail_t, shift,
                       Q + lead * (n + 1), out + lead * (n + 1), n)
            for i in range(lead):
                for j in range(lead):
                    out[i * n + j] = P[(i + shift) * n + j + shift] + Q[i * n + j]
        for i in range(lead, n):
            for j in range(lead):
                out[i * n + j] = out[j * n + i] = (self.wide[(i - lead) * n + j + shift]
                                                   + Q[i * n + j])
            for j in range(lead, i):
                out[i * n + j] = out[j * n + i] = 0.5 * (out[i * n + j] + out[j * n + i])

        for i in range(n):
            for j in range(i + 1):
                change = (out[i * n + j] - before[i * n + j]) / STEADY
                if change * change > fabs(out[i * n + i] * out[j * n + j]):
                    steady = False
                    break
            if not steady:
                break
        copy(n * n, out, at(self.predicted_cov, t + 1))
        return steady

    cdef void repeat_cov(self, Py_ssize_t t) noexcept nogil:
        repeat(self.error_cov, t)
        repeat(self.whitener, t)
        repeat(self.gain, t)
        repeat(self.constant, t)
        repeat(self.filtered_cov, t)
        repeat(self.predicted_cov, t + 1)

    cdef double advance_means(self, Py_ssize_t t, const double* y) noexcept nogil:
        """Update and predict every path. Returns the squared standardised error of path 0."""
        cdef Py_ssize_t n = self.n, m = self.m, paths = self.paths, lead = n - self.shift, i, h
        cdef const double* a = at(self.predicted, t)
        cdef const double* inverse = at(self.whitener, t)
        cdef double* v = at(self.errors, t)
        cdef double* e = at(self.standardised, t)
        cdef double* updated = at(self.filtered, t)
        cdef double* ahead = at(self.predicted, t + 1)
        if self.pick >= 0:
            put_block(paths, m, 1, a + self.pick, n, v, m)
        else:
            mul(paths, m, n, 1, a, self.design_t, NULL, v)
        for h in range(paths):
            for i in range(m):
                if isnan(y[i]):
                    v[h * m + i] = 0
                else:
                    v[h * m + i] = (y[h * m + i] if h < self.fed else 0) - v[h * m + i]
            for i in range(m):
                e[h * m + i] = dot(i + 1, inverse + i * m, v + h * m)
        mul(paths, n, m, 1, e, at(self.gain, t), a, updated)
        if self.shift:
            loops.gemm(paths, self.shift, n, 1, updated, n, 1, self.tail_t, self.shift, NULL,
                       ahead + lead, n)
        put_block(paths, lead, 1, updated + self.shift, n, ahead, n)
        for h in range(self.fed):
            add(n, 1, self.intercept, ahead + h * n)

        if paths > self.fed:
            # The unfed paths decay geometrically; stop them short of the slow subnormal numbers.
            for i in range(self.fed * n, paths * n):
                if fabs(ahead[i]) < 1e-140:
                    ahead[i] = 0
            h = paths - self.fed + 1
            transpose(h, m, e + (self.fed - 1) * m, self.wide)
            tmul(h, h, m, 1, self.wide, self.wide, self.gram.data, self.gram.data)
        return dot(m, e, e)

    cdef int filter(self, const double* y) noexcept nogil:
        cdef Py_ssize_t m = self.m, step = self.fed * m, t, i
        cdef bint steady = False, can_settle = not self.shocks
        for i in range(INTERCEPT):
            can_settle &= self.dated[i].stride == 0
        self.find_structure()
        symmetrise(self.n, self.predicted_cov.data)
        symmetrise(self.n, self.state_noise)
        clear(m, self.largest)
        clear((self.paths - self.fed + 1) * (self.paths - self.fed + 1), self.gram.data)
        self.loglik = 0
        for t in range(self.rows):
            if self.varies:
                self.load(t)
            for i in range(m if steady else 0):
                if isnan(y[i]) != isnan(y[i - step]):
                    steady = False
            if steady:
                self.repeat_cov(t)
            elif self.update_cov(t, y):
                if self.shocks:
                    self.find_noise(t + 1)
                steady = self.predict_cov(t) and can_settle
            else:
                self.row = t
                return SINGULAR if isfinite(dot(m, self.largest, self.largest)) else NOT_FINITE
            self.loglik += at(self.constant, t)[0] - 0.5 * self.advance_means(t, y)
            y += step
        return OK if isfinite(self.loglik) else NOT_FINITE

    def vary_noise(self, const double[:, ::1] loadings, const double[:, ::1] sigma,
                   const double[:, ::1] scales):
        """In the place of a constant `state_noise`; see kalman.pxd. Returns a status."""
        cdef Py_ssize_t n = self.n, k = loadings.shape[1]
        if not (loadings.shape[0] == n and scales.shape[0] > self.rows
                and 0 < k == sigma.shape[0] == sigma.shape[1] == scales.shape[1]):
            return BAD_SHAPE
        self.loadings_t, self.sigma = self.take(k * n), self.take(k * k)
        self.scales, self.scaled = self.take((self.rows + 1) * k), self.take(2 * k * n)
        transpose(n, k, &loadings[0, 0], self.loadings_t)
        copy(k * k, &sigma[0, 0], self.sigma)
        copy((self.rows + 1) * k, &scales[0, 0], self.scales)
        self.shocks = k
        return OK

    def vary(self, Py_ssize_t which, const double[:, ::1] values):
        """Give the matrix `which` of `run`, from 0 for the transition, a flattened value per row.

        Covariances must be symmetric. Returns a status.
        """
        cdef Py_ssize_t n = self.n, m = self.m
        if not (0 <= which <= INTERCEPT and values.shape[0] >= max(self.rows, 1)
                and values.shape[1] == (n * n, m * n, n * n, m * m, n)[which]):
            return BAD_SHAPE
        self.dated_arrays = [*(self.dated_arrays or []), values]
        self.dated[which], self.varies = Track(<double*>&values[0, 0], values.shape[1]), True
        return OK

    def run(self, const double[:, :, ::1] y, const double[:, ::1] transition,
            const double[:, ::1] design, const double[:, ::1] state_noise,
            const double[:, ::1] obs_cov, const double[::1] intercept):
        """Filter y (rows, fed, m) from row 0 of the record's `predicted` and `predicted_cov`.

        Returns a status. The paths share the missing values of the first.
        """
        cdef Py_ssize_t n = self.n, m = self.m
        cdef int status
        if not (y.shape[0] == self.rows and y.shape[1] == self.fed
                and m == y.shape[2] == design.shape[0] == obs_cov.shape[0] == obs_cov.shape[1]
                and n == transition.shape[0] == transition.shape[1] == design.shape[1]
                == state_noise.shape[0] == state_noise.shape[1] == intercept.shape[0]):
            return BAD_SHAPE
        with nogil:
            copy(n * n, &transition[0, 0], self.transition)
            copy(m * n, &design[0, 0], self.design)
            copy(n * n, &state_noise[0, 0], self.state_noise)
            copy(m * m, &obs_cov[0, 0], self.obs_cov)
            copy(n, &intercept[0], self.intercept)
            status = self.filter(&y[0, 0, 0] if self.rows else NULL)
        return status


cdef bint is_band(Py_ssize_t m, Py_ssize_t n, Py_ssize_t first, const double* a) noexcept nogil:
    # Is a (m, n) equal to [0 I 0], with the identity from column `first` on?
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(n):
            if a[i * n + j] != (j == i + first):
                return False
    return True


cdef inline void repeat(Track track, Py_ssize_t t) noexcept nogil:
    if track.stride:
        copy(track.stride, at(track, t - 1), at(track, t))
