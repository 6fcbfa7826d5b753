"""The sums over frequencies of estimation/likelihood/starts.py, which has the method.

A complex matrix X + iY is held as the real one [[X, -Y], [Y, X]], which multiplies and inverts
alike. The regressors are (e - w, lags of w, lags of e, w): a block for each block of a stack.
"""

from libc.math cimport cos, isfinite, sin

from varma._kernels cimport blas
from varma._kernels.dense cimport (
    add, add_block, clear, copy, invert, invert_lower, mul, put_block, tmul, transpose,
)
from varma._kernels.status cimport BAD_SHAPE, OK
from varma._kernels.workspace cimport Workspace

# A little inside the circle, so that a unit root gets no infinite weight.
cdef double AR_RADIUS = 0.999, MA_RADIUS = 0.99


cdef void add_polynomial(Py_ssize_t k, Py_ssize_t m, const double* lags, double real,
                         double imaginary, double first, double* out) noexcept nogil:
    # out (2 m, 2 m) += first sum_j lags[j - 1] z^j
    cdef double x = first, y = 0
    cdef Py_ssize_t j
    for j in range(k):
        x, y = x * real - y * imaginary, x * imaginary + y * real
        add_block(m, m, x, lags + j * m * m, m, out, 2 * m)
        add_block(m, m, y, lags + j * m * m, m, out + 2 * m * m, 2 * m)
    put_block(m, m, 1, out, 2 * m, out + 2 * m * m + m, 2 * m)
    put_block(m, m, -1, out + 2 * m * m, 2 * m, out + m, 2 * m)


cdef class Spectra(Workspace):
    """For `rows` of data whose shocks have the factor chol, and a template of order (p, q).

    The template is H[entries[i], owners[i]] = weights[i], with `size` parameters. `is_ar` marks
    those that move the AR part alone. `white` (size, size) receives the information that the
    parameters would have if their regressors were independent white noise.
    """

    cdef Py_ssize_t rows, m, p, q, width, size, count
    cdef const Py_ssize_t[::1] owners
    cdef const double[::1] weights
    cdef const unsigned char[::1] is_ar
    cdef const double[:, ::1] chol
    cdef Py_ssize_t* equation   # of each entry
    cdef Py_ssize_t* regressor  # of each entry; from width - m on, the entry is one of chol
    cdef double* points         # (count, 2): z at each frequency
    cdef double* spectra        # (count, 2, width, width): real parts, and minus the imaginary ones
    cdef double* precisions     # (count, 2, m, m): those of b(z)^-* sigma^-1 b(z)^-1
    cdef double* sums           # (m, m, width, width)
    cdef double* floor          # (size, size): the information on chol, and a little of `white`
    cdef double* normal         # (size, size)
    cdef double* work

    def __init__(self, Py_ssize_t rows, const double[:, ::1] chol, Py_ssize_t p, Py_ssize_t q,
                 const Py_ssize_t[::1] entries, const Py_ssize_t[::1] owners,
                 const double[::1] weights, const unsigned char[::1] is_ar, double[:, ::1] white):
        cdef Py_ssize_t m = chol.shape[0], width = (p + q + 2) * m, size = is_ar.shape[0], e
        cdef Py_ssize_t n = entries.shape[0]
        if not (0 < m == chol.shape[1] and min(p, q) >= 0 and n == owners.shape[0]
                == weights.shape[0] and size == white.shape[0] == white.shape[1]):
            raise ValueError("The arrays do not suit one template.")
        self.rows, self.m, self.p, self.q, self.width, self.size = rows, m, p, q, width, size
        self.chol, self.owners, self.weights, self.is_ar = chol, owners, weights, is_ar
        self.equation, self.regressor = <Py_ssize_t*>self.take(n), <Py_ssize_t*>self.take(n)
        for e in range(n):
            if not (0 <= entries[e] < width * m and 0 <= owners[e] < size):
                raise ValueError("The template's indices are out of range.")
            self.equation[e] = entries[e] // m % m
            self.regressor[e] = entries[e] // (m * m) * m + entries[e] % m
        self.sums = self.take(m * m * width * width)
        self.floor, self.normal = self.take(size * size + 1), self.take(size * size + 1)
        self.work = self.take(12 * m * m + 6 * m * width + 6 * m + 2 * size + 1)
        if size:
            self.find_floor(&white[0, 0])

    cdef void find_floor(self, double* white) noexcept nogil:
        cdef Py_ssize_t m = self.m, mm = m * m, width = self.width, e, f, i, j, a, b
        cdef double* precision = self.work + mm
        cdef double* sigma = self.work + 2 * mm
        cdef double link
        invert_lower(m, &self.chol[0, 0], self.work)
        tmul(m, m, m, self.rows, self.work, self.work, NULL, precision)
        transpose(m, m, &self.chol[0, 0], self.work)
        tmul(m, m, m, 1, self.work, self.work, NULL, sigma)
        clear(self.size * self.size, white)
        for e in range(self.owners.shape[0]):
            for f in range(self.owners.shape[0]):
                i, j = self.equation[e], self.equation[f]
                a, b = self.regressor[e], self.regressor[f]
                if a // m != b // m:
                    continue
                if a < width - m:
                    link = precision[i * m + j] * sigma[a % m * m + b % m]
                else:
                    link = (a == b) * precision[i * m + j]
                    link += (a == b and i == j == a % m) * self.rows / self.chol[i, i] ** 2
                link *= self.weights[e] * self.weights[f]
                white[self.owners[e] * self.size + self.owners[f]] += link
                self.floor[self.owners[e] * self.size + self.owners[f]] += link * (
                    1e-4 + (a >= width - m))

    cdef int take_frequencies(self, Py_ssize_t count) except -1:
        self.count, self.points = count, self.take(2 * count)
        self.spectra = self.take(2 * count * self.width * self.width)
        self.precisions = self.take(2 * count * self.m * self.m)
        return 0

    def use_moments(self, const double[:, ::1] moments):
        """The regressors' own products (width, width), which serve where b(z) is constant."""
        if not self.width == moments.shape[0] == moments.shape[1]:
            raise ValueError("The moments need a row and a column per regressor.")
        self.take_frequencies(1)
        copy(self.width * self.width, &moments[0, 0], self.spectra)

    def use_autoregression(self, const double[:, :, ::1] ar, const double[::1] frequencies,
                           const double[::1] shares):
        """The cross-spectra that the long VAR ar (lags, m, m) implies, times their shares."""
        cdef Py_ssize_t m = self.m, width = self.width, f, i
        if not (m == ar.shape[1] == ar.shape[2] and frequencies.shape[0] == shares.shape[0]):
            raise ValueError("The long VAR or the grid has a wrong shape.")
        self.take_frequencies(shares.shape[0])
        cdef double* square = self.work                  # (2 m, 2 m)
        cdef double* tall = square + 4 * m * m           # (width, 2 m): the factors, as (X, Y)
        cdef double* wide = tall + 2 * m * width         # (2 m, width)
        cdef double* noise = wide + 2 * m * width        # (m, 2 m)
        cdef double* series = tall + (width - m) * 2 * m
        cdef double* out
        cdef double x, y
        with nogil:
            for f in range(self.count):
                x, y = cos(frequencies[f]), -sin(frequencies[f])
                self.points[2 * f], self.points[2 * f + 1] = x, y
                clear(4 * m * m, square)
                for i in range(m):
                    square[i * 2 * m + i] = 1
                add_polynomial(ar.shape[0], m, &ar[0, 0, 0] if ar.shape[0] else NULL,
                               AR_RADIUS * x, AR_RADIUS * y, -1, square)
                invert(2 * m, square, wide)
                put_block(m, m, 1, square, 2 * m, wide, m)
                put_block(m, m, 1, square + 2 * m * m, 2 * m, wide + m * m, m)
                mul(2 * m, m, m, 1, wide, &self.chol[0, 0], NULL, square)
                put_block(m, m, 1, square, m, series, 2 * m)
                put_block(m, m, 1, square + m * m, m, series + m, 2 * m)
                clear(2 * m * m, noise)
                put_block(m, m, 1, &self.chol[0, 0], m, noise, 2 * m)
                copy(2 * m * m, noise, tall)
                add(2 * m * m, -1, series, tall)
                for i in range(1, self.p + self.q + 1):
                    out = tall + i * 2 * m * m
                    turn(m, m, x, y, noise if i == self.p + 1 else series if i == 1
                         else out - 2 * m * m, out)
                out = self.spectra + 2 * f * width * width
                transpose(width, 2 * m, tall, wide)
                mul(width, width, 2 * m, self.rows * shares[f], tall, wide, NULL, out)
                turn(width, m, 0, 1, tall, tall)
                mul(width, width, 2 * m, self.rows * shares[f], tall, wide, NULL,
                    out + width * width)

    cdef bint find_sums(self, const double* stack) noexcept nogil:
        """sums[i, j, b, a] is the information that links the entries (i, a) and (j, b)."""
        cdef Py_ssize_t m = self.m, mm = m * m, q = self.q, f, i
        cdef double* b = self.work
        cdef double* turned = b + 4 * mm
        cdef double* spectrum = turned + 4 * mm
        cdef double* lags = spectrum + 4 * mm   # (q + 1, m, m): (a0, ma) chol
        mul(m, m, m, 1, stack, &self.chol[0, 0], NULL, lags)
        mul(q * m, m, m, 1, stack + (1 + self.p) * mm, &self.chol[0, 0], NULL, lags + mm)
        for f in range(self.count):
            clear(4 * mm, b)
            put_block(m, m, 1, lags, m, b, 2 * m)
            add_polynomial(q, m, lags + mm, MA_RADIUS * self.points[2 * f],
                           MA_RADIUS * self.points[2 * f + 1], 1, b)
            transpose(2 * m, 2 * m, b, turned)
            mul(2 * m, 2 * m, 2 * m, 1, b, turned, NULL, spectrum)
            for i in range(2 * m):
                spectrum[i * (2 * m + 1)] *= 1 + 1e-14
            if not isfinite(invert(2 * m, spectrum, lags + (q + 1) * mm)):
                return False
            put_block(2 * m, m, 1, spectrum, 2 * m, self.precisions + 2 * f * mm, m)
        tmul(mm, self.width * self.width, 2 * self.count, 1, self.precisions, self.spectra, NULL,
             self.sums)
        return True

    cdef void find_information(self, double* out) noexcept nogil:
        cdef Py_ssize_t m = self.m, width = self.width, n = self.owners.shape[0], e, f
        cdef const double* sums
        cdef double* row
        copy(self.size * self.size, self.floor, out)
        for e in range(n):
            if self.regressor[e] < width - m:
                sums = self.sums + self.equation[e] * m * width * width + self.regressor[e]
                row = out + self.owners[e] * self.size
                for f in range(n):
                    if self.regressor[f] < width - m:
                        row[self.owners[f]] += self.weights[e] * self.weights[f] * sums[
                            (self.equation[f] * width + self.regressor[f]) * width]

    cdef void regress(self, double* stack, const double* information) noexcept nogil:
        """Move the AR part to the least sum of squares of b(z)^-1 a(z) w."""
        cdef Py_ssize_t m = self.m, mm = m * m, width = self.width, size = self.size
        cdef Py_ssize_t n = 0, at = 0, e, i, j, b
        cdef double* slopes = self.work
        cdef double* step = self.work + size
        cdef const double* sums
        clear(size, slopes)
        for e in range(self.owners.shape[0]):
            for j in range(m * self.is_ar[self.owners[e]]):
                sums = self.sums + (self.equation[e] * m + j) * width * width + self.regressor[e]
                for b in range(m):
                    slopes[self.owners[e]] += (self.weights[e] * stack[j * m + b]
                                               * sums[(width - m + b) * width])
                    for i in range(1, self.p + 1):
                        slopes[self.owners[e]] -= (self.weights[e] * stack[i * mm + j * m + b]
                                                   * sums[(i * m + b) * width])
        for i in range(size):
            step[n] = slopes[i]
            n += self.is_ar[i]
            for j in range(size * self.is_ar[i]):
                # The slight ridge keeps nearly collinear series solvable.
                self.normal[at] = information[i * size + j] * (1 + 1e-13 * (i == j))
                at += self.is_ar[j]
        if not blas.potrf(n, self.normal):
            return
        blas.potrs(n, self.normal, n, 1, step)
        for i in range(size - 1, -1, -1):
            n -= self.is_ar[i]
            slopes[i] = step[n] if self.is_ar[i] else 0
        for e in range(self.owners.shape[0]):
            b = self.regressor[e]
            stack[b // m * mm + self.equation[e] * m + b % m] += (self.weights[e]
                                                                  * slopes[self.owners[e]])

    def inform(self, double[:, :, :, ::1] stacks, double[:, :, ::1] out, bint regress):
        """The information out (n, size, size) at each stack. Returns a status.

        If asked to `regress`, it also gives each stack the AR part that suits its MA part.
        """
        cdef Py_ssize_t i
        if not (self.count and stacks.shape[1] == self.p + self.q + 2
                and self.m == stacks.shape[2] == stacks.shape[3]
                and stacks.shape[0] == out.shape[0] and self.size == out.shape[1] == out.shape[2]):
            return BAD_SHAPE
        with nogil:
            for i in range(stacks.shape[0] if self.size else 0):
                if not self.find_sums(&stacks[i, 0, 0, 0]):  # far out on a ridge
                    clear(self.m * self.m * self.width * self.width, self.sums)
                self.find_information(&out[i, 0, 0])
                if regress:
                    self.regress(&stacks[i, 0, 0, 0], &out[i, 0, 0])
        return OK


cdef void turn(Py_ssize_t rows, Py_ssize_t m, double x, double y, const double* a,
               double* out) noexcept nogil:
    # out = (x + iy) a, each as (rows, 2 m) with the real parts first
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(2 * m * i, 2 * m * i + m):
            out[j], out[j + m] = x * a[j] - y * a[j + m], x * a[j + m] + y * a[j]
