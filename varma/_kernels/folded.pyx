"""The passes over the data that the exact and the conditional likelihood share.

Whitening. With sigma = L L', the series L^-1 w_t follows the model (L^-1 Phi L, L^-1 Theta L, I).
Working there spares every product with sigma^-1 and frees all thresholds from the units.

Folding. A recursion must wait for its previous row, which leaves the vector units idle. So the
sample is cut into as many lanes as a vector has doubles, and row t of every lane sits in one
vector. A pass from a zero state shows what each lane leaves to the next; a few products with
B^length carry those states across the lanes; a second pass then starts each lane correctly.
B is the block companion matrix with -Theta_j down its first block column.
"""

from libc.math cimport fabs, isfinite, log

from varma._kernels.dense cimport (
    add, clear, copy, invert_lower, mul, put_block, tmul, transpose,
)
from varma._kernels.loops cimport loops
from varma._kernels.status cimport OK, SINGULAR


cdef class Folded(Density):
    """Holds the folded data and runs the inverse filter and its adjoint over them."""

    def __init__(self, const double[:, ::1] y, const double[:, ::1] x, Py_ssize_t inputs,
                 Py_ssize_t p, Py_ssize_t q):
        Density.__init__(self, y, x, inputs, p, q)
        cdef Py_ssize_t m = self.m, k = self.k, r = max(p, q, 1), s = r * m, width = loops.width
        cdef Py_ssize_t length = max((self.rows + width - 1) // width, r)
        cdef Py_ssize_t lane, row, t, i, spare = r * m * width
        self.r, self.s, self.width, self.length = r, s, width, length
        self.lanes = (self.rows + length - 1) // length

        self.columns = m + x.shape[1]
        self.data = self.take((length + r) * self.columns * width) + r * self.columns * width
        for lane in range(self.lanes):
            for row in range(-r if lane else 0, min(length, self.rows - lane * length)):
                t = lane * length + row
                for i in range(m):
                    self.data[(row * self.columns + i) * width + lane] = y[t, i]
                for i in range(x.shape[1]):
                    self.data[(row * self.columns + m + i) * width + lane] = x[t, i]
        self.w = self.take(length * m * width + spare) + spare
        self.z = self.take(length * m * width)
        self.u = self.take(length * m * width + 2 * spare) + spare
        self.v = self.take(length * m * width + spare)

        self.whitener, self.d_sigma = self.take(m * m), self.take(m * m)
        self.white, self.d_white = self.take((p + q) * m * m), self.take((p + q) * m * m)
        self.demean_coef, self.ar_coef = self.take(m * (m + k)), self.take(p * m * m)
        self.forward_coef, self.backward_coef = self.take(q * m * m), self.take(q * m * m)
        self.sums, self.scratch = self.take(m * (s + self.columns)), self.take(2 * m * self.columns)
        self.step, self.spill = self.take(s * s), self.take(q * m * width)
        self.ends, self.starts = self.take(width * s), self.take(width * s)
        self.local, self.heads = self.take(width * s), self.take(width * s)

        self.gramian = Gramian(s, m, 4 * int(length).bit_length() + 8)
        for i in range(s - m):
            self.gramian.spans[0].power[i * s + i + m] = 1

    cdef void put(self, Py_ssize_t t, Py_ssize_t i, double value) noexcept nogil:
        """Set y[t, i], in its lane and among the spare rows of the next."""
        cdef Py_ssize_t lane = t // self.length, row = t % self.length
        self.data[(row * self.columns + i) * self.width + lane] = value
        if row >= self.length - self.r and lane + 1 < self.lanes:
            self.data[((row - self.length) * self.columns + i) * self.width + lane + 1] = value

    cdef double slope(self, Py_ssize_t t, Py_ssize_t i) noexcept nogil:
        """After a gradient: d loglik / d y_t = -L'^-1 (v_t - sum_j Phi_j' v_{t+j}), at series i."""
        cdef Py_ssize_t m = self.m, lag, a, b
        cdef const double* v
        cdef double total = 0
        for lag in range(min(self.p + 1, self.rows - t)):
            v = self.v + (t + lag) % self.length * m * self.width + (t + lag) // self.length
            for a in range(i, m):
                if lag == 0:
                    total -= self.whitener[a * m + i] * v[a * self.width]
                for b in range(m if lag else 0):
                    total += (self.whitener[a * m + i] * self.white[((lag - 1) * m + b) * m + a]
                              * v[b * self.width])
        return total

    cdef int begin(self) noexcept nogil:
        """Take in new parameters, and make the first passes over the data."""
        cdef int status = self.whiten()
        if status == OK:
            self.filter_lanes()
        return status

    cdef int whiten(self) noexcept nogil:
        """Find the whitened model, the filters' coefficients, and B's powers over a lane."""
        cdef Py_ssize_t m = self.m, p = self.p, q = self.q, k = self.k, s = self.s
        cdef Py_ssize_t length = self.length, mm = m * m, i, j
        cdef double* theta = self.white + p * mm
        self.log_det_sigma = 0
        for i in range(m):
            self.log_det_sigma += 2 * log(fabs(self.chol[i * m + i]))
        if not isfinite(self.log_det_sigma):
            return SINGULAR
        invert_lower(m, self.chol, self.whitener)
        mul((p + q) * m, m, m, 1, self.phi, self.chol, NULL, self.d_white)
        for i in range(p + q):
            mul(m, m, m, 1, self.whitener, self.d_white + i * mm, NULL, self.white + i * mm)

        # A window of rows runs from old to new, so the forward passes list the last lag first.
        put_block(m, m, 1, self.whitener, m, self.demean_coef, m + k)
        loops.gemm(m, k, m, -1, self.whitener, m, 1, self.beta, k, NULL, self.demean_coef + m,
                   m + k)
        for i in range(p):
            put_block(m, m, -1, self.white + i * mm, m, self.ar_coef + (p - 1 - i) * m, p * m)
        for j in range(q):
            put_block(m, m, -1, theta + j * mm, m, self.forward_coef + (q - 1 - j) * m, q * m)
            transpose(m, m, theta + j * mm, self.scratch)
            put_block(m, m, -1, self.scratch, m, self.backward_coef + j * m, q * m)

        if not q and self.full:  # B is then a constant shift, so its spans stand
            return OK
        cdef Span* one = self.gramian.start()
        cdef Py_ssize_t short = self.lanes * length - self.rows
        put_block(q * m, m, -1, theta, m, one.power, s)
        self.last = self.full = self.gramian.repeat(one, length - short)
        if short and self.lanes > 1:
            self.full = self.gramian.join(self.last, self.gramian.repeat(one, short))
        transpose(s, s, self.full.power, self.step)
        return OK

    cdef void filter_lanes(self) noexcept nogil:
        """Apply the AR filter, and run the inverse filter in each lane from zero."""
        cdef Py_ssize_t m = self.m, p = self.p, q = self.q, k = self.k, s = self.s
        cdef Py_ssize_t width = self.width, length = self.length, i, lane
        loops.sweep(length + p, 1, m, m + k, self.demean_coef, self.data - p * self.columns * width,
                    self.columns, NULL, self.w - p * m * width)
        loops.sweep(length, 1, m, p * m, self.ar_coef, self.w - p * m * width, m, self.w, self.z)
        if self.inputs:
            mul(m, self.inputs, m, -1, self.whitener, self.push, NULL, self.scratch)
            loops.sweep(length, 1, m, self.inputs, self.scratch, self.data + (m + k) * width,
                        self.columns, self.z, self.z)
        self.erase(self.z, 0, self.given)
        clear(q * m * width, self.u - q * m * width)
        self.forward()

        loops.sweep(q, 1, m, q * m, self.forward_coef, self.u + (length - q) * m * width, m, NULL,
                    self.spill)
        for lane in range(self.lanes):
            for i in range(q * m):
                self.ends[lane * s + i] = -self.spill[i * width + lane]

    cdef void forward(self) noexcept nogil:
        """u_t = z_t - sum_j Theta_j u_{t-j} in every lane."""
        cdef Py_ssize_t m = self.m, q = self.q
        loops.sweep(self.length, 1, m, q * m, self.forward_coef, self.u - q * m * self.width, m,
                    self.z, self.u)
        self.erase(self.u, self.rows, self.width * self.length)

    cdef void carry_forward(self) noexcept nogil:
        """From starts[0]: starts[i + 1] = B^length starts[i] + ends[i]."""
        cdef Py_ssize_t s = self.s, lane
        if self.full.dead:
            copy((self.lanes - 1) * s, self.ends, self.starts + s)
            return
        for lane in range(self.lanes - 1):
            mul(1, s, s, 1, self.starts + lane * s, self.step, self.ends + lane * s,
                self.starts + (lane + 1) * s)

    cdef void forward_from_starts(self) noexcept nogil:
        """The inverse filter of the whole sample."""
        cdef Py_ssize_t s = self.s, lane, i
        for lane in range(self.lanes):
            for i in range(s):
                self.z[i * self.width + lane] -= self.starts[lane * s + i]
        self.forward()

    cdef void backward_alone(self, const double* source) noexcept nogil:
        """Run each lane backwards from zero, and keep its first r rows in `local`."""
        cdef Py_ssize_t s = self.s, lane, i
        clear(self.width * s, self.heads)
        self.backward_from_heads(source)
        for lane in range(self.lanes):
            for i in range(s):
                self.local[lane * s + i] = self.v[i * self.width + lane]

    cdef void carry_backward(self) noexcept nogil:
        """heads[i] += B'^length heads[i + 1], from the last lane to the first."""
        cdef Py_ssize_t s = self.s, lane
        cdef double* head
        if not self.full.dead:
            for lane in range(self.lanes - 2, -1, -1):
                head = self.heads + lane * s
                mul(1, s, s, 1, head + s, self.full.power, head, head)

    cdef void backward_from_heads(self, const double* source) noexcept nogil:
        """v_t = source_t - sum_j Theta_j' v_{t+j}; each lane runs on from the next one's head."""
        cdef Py_ssize_t m = self.m, q = self.q, width = self.width, lane, i
        cdef Py_ssize_t end = self.length * m * width, row = m * width
        for lane in range(self.lanes - 1):
            for i in range(q * m):
                self.v[end + i * width + lane] = self.heads[(lane + 1) * self.s + i]
        loops.sweep(self.length, -1, m, q * m, self.backward_coef, self.v + end, m,
                    source + end - row, self.v + end - row)

    cdef void erase(self, double* series, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Set the rows first <= t < last of a folded series to zero."""
        cdef Py_ssize_t lane = first // self.length, row = first % self.length, i, _
        for _ in range(last - first):
            for i in range(self.m):
                series[(row * self.m + i) * self.width + lane] = 0
            row += 1
            if row == self.length:
                lane, row = lane + 1, 0

    cdef void data_gradient(self) noexcept nogil:
        """dPhi_i = -2 sum v_t w_{t-i}', dTheta_j = -2 sum v_t u_{t-j}', d_beta and d_push."""
        cdef Py_ssize_t m = self.m, p = self.p, q = self.q, k = self.k, mm = m * m
        cdef Py_ssize_t width = self.width, length = self.length, i, lane
        self.erase(self.v, 0, self.given)
        loops.cross(length, m, p * m, self.v, self.w - p * m * width, m, self.sums)
        for i in range(p):
            put_block(m, m, -2, self.sums + (p - 1 - i) * m, p * m, self.d_white + i * mm, m)

        # The rows before a lane are the last rows of the lane before it.
        for i in range(-q * m, 0):
            for lane in range(1, self.lanes):
                self.u[i * width + lane] = self.u[(length * m + i) * width + lane - 1]
        loops.cross(length, m, q * m, self.v, self.u - q * m * width, m, self.sums)
        for i in range(q):
            put_block(m, m, -2, self.sums + (q - 1 - i) * m, q * m, self.d_white + (p + i) * mm, m)

        # d loglik / d beta = L'^-1 sum_t (v_t x_t' - sum_i Phi_i' v_t x_{t-i}')
        cdef const double* x = self.data + m * width
        if k:
            loops.cross(length, m, k, self.v, x, self.columns, self.scratch)
            for i in range(p):
                loops.cross(length, m, k, self.v, x - (i + 1) * self.columns * width,
                            self.columns, self.sums)
                tmul(m, k, m, -1, self.white + i * mm, self.sums, self.scratch, self.scratch)
            tmul(m, k, m, 1, self.whitener, self.scratch, NULL, self.d_beta)
        if self.inputs:
            loops.cross(length, m, self.inputs, self.v, x + k * width, self.columns, self.sums)
            tmul(m, self.inputs, m, 1, self.whitener, self.sums, NULL, self.d_push)

    cdef void unwhiten_gradient(self) noexcept nogil:
        """From -2 loglik in the whitened model to loglik in the caller's."""
        cdef Py_ssize_t m = self.m, mm = m * m, i
        cdef double* part = self.scratch + mm
        transpose(m, m, self.chol, self.scratch)
        for i in range(self.p + self.q):
            mul(m, m, m, 1, self.d_white + i * mm, self.scratch, NULL, part)
            tmul(m, m, m, -0.5, self.whitener, part, NULL, self.d_phi + i * mm)
        transpose(m, m, self.d_sigma, part)
        add(mm, 1, self.d_sigma, part)
        tmul(m, m, m, -0.5, self.whitener, part, NULL, self.d_chol)
