"""A log-likelihood as a function of the free parameters: template, reduced form, density."""

from libc.math cimport isfinite

from varma._kernels.dense cimport clear, copy, invert_unit, mul, sum_abs, tmul, transpose
from varma._kernels.status cimport BAD_SHAPE, NOT_FINITE, OK


cdef class Objective(Workspace):
    """Joins a density to the map from theta to its stack. It serves one thread at a time.

    The stack is the row-major (a0, ar, ma, chol), each regressor's coefficients, and the density's
    extras. First, values = offset + H theta, where H[entries[i], owners[i]] = weights[i]. Without
    `products` those are the stack. Otherwise each row (target, first, second) of `products` adds
    its weight times values[first] values[second] to stack[target].
    """

    def __init__(self, Density density not None, const double[::1] offset,
                 const Py_ssize_t[::1] entries, const Py_ssize_t[::1] owners,
                 const double[::1] weights, Py_ssize_t size,
                 const Py_ssize_t[:, ::1] products=None, const double[::1] product_weights=None):
        cdef Py_ssize_t m = density.m, count = offset.shape[0], i
        self.length = ((density.p + density.q + 2) * m + density.k + density.inputs) * m
        self.length += density.extras
        self.is_bilinear = products is not None
        if self.is_bilinear:
            check_products(products, product_weights, self.length, count)
        if count < m * m or not (self.is_bilinear or count == self.length):
            raise ValueError("The template's offset does not suit the density.")
        if not entries.shape[0] == owners.shape[0] == weights.shape[0]:
            raise ValueError("The template's arrays differ in length.")
        for i in range(entries.shape[0]):
            if not (0 <= entries[i] < count and 0 <= owners[i] < size):
                raise ValueError("The template's indices are out of range.")
            self.has_a0 |= entries[i] < m * m
        for i in range(m * m):
            self.has_a0 |= offset[i] != (i % (m + 1) == 0)
        self.density, self.size = density, size
        self.offset, self.entries, self.owners, self.weights = offset, entries, owners, weights
        self.products, self.product_weights = products, product_weights
        self.values = self.stack = self.take(self.length)
        self.d_values = self.d_stack = self.take(self.length)
        if self.is_bilinear:
            self.values, self.d_values = self.take(count), self.take(count)
        self.a0_inverse, self.scratch = self.take(m * m), self.take(m * max(m, density.inputs))

    cdef void fill(self, const double* params) noexcept nogil:
        cdef Py_ssize_t i
        cdef const Py_ssize_t* at
        copy(self.offset.shape[0], &self.offset[0], self.values)
        for i in range(self.entries.shape[0]):
            self.values[self.entries[i]] += self.weights[i] * params[self.owners[i]]
        if self.is_bilinear:
            clear(self.length, self.stack)
            for i in range(self.products.shape[0]):
                at = &self.products[i, 0]
                self.stack[at[0]] += (self.product_weights[i] * self.values[at[1]]
                                      * self.values[at[2]])

    cdef void pull_back(self, double* gradient) noexcept nogil:
        cdef Py_ssize_t i
        cdef const Py_ssize_t* at
        cdef double slope
        if self.is_bilinear:
            clear(self.offset.shape[0], self.d_values)
            for i in range(self.products.shape[0]):
                at = &self.products[i, 0]
                slope = self.product_weights[i] * self.d_stack[at[0]]
                self.d_values[at[1]] += slope * self.values[at[2]]
                self.d_values[at[2]] += slope * self.values[at[1]]
        clear(self.size, gradient)
        for i in range(self.entries.shape[0]):
            gradient[self.owners[i]] += self.weights[i] * self.d_values[self.entries[i]]

    cdef int evaluate(self, const double* params, double* gradient) noexcept nogil:
        cdef Py_ssize_t m = self.density.m, mm = m * m, lags = self.density.p + self.density.q, i
        cdef Py_ssize_t inputs = self.density.inputs, k = self.density.k
        cdef Py_ssize_t at_beta = (lags + 2) * mm, at_push = at_beta + k * m
        cdef double* phi = self.density.phi
        self.evaluations += 1
        self.fill(params)
        if self.has_a0:
            invert_unit(m, self.stack, self.a0_inverse)
            for i in range(lags):
                mul(m, m, m, 1, self.a0_inverse, self.stack + (i + 1) * mm, NULL, phi + i * mm)
            transpose(inputs, m, self.stack + at_push, self.scratch)
            mul(m, inputs, m, 1, self.a0_inverse, self.scratch, NULL, self.density.push)
        else:
            copy(lags * mm, self.stack + mm, phi)
            transpose(inputs, m, self.stack + at_push, self.density.push)
        copy(mm, self.stack + (lags + 1) * mm, self.density.chol)
        transpose(k, m, self.stack + at_beta, self.density.beta)
        copy(self.density.extras, self.stack + at_push + inputs * m, self.density.extra)

        cdef int status = self.density.evaluate(gradient != NULL)
        self.loglik = self.density.loglik
        return status if status != OK or gradient == NULL else self.chain_rule(gradient)

    cdef int chain_rule(self, double* gradient) noexcept nogil:
        cdef Py_ssize_t m = self.density.m, mm = m * m, lags = self.density.p + self.density.q, i
        cdef Py_ssize_t inputs = self.density.inputs, k = self.density.k
        cdef Py_ssize_t at_beta = (lags + 2) * mm, at_push = at_beta + k * m
        cdef double* phi = self.density.phi
        cdef double* d_lag
        if self.has_a0:
            # Phi = a0^-1 ar gives d ar = a0'^-1 dPhi and d a0 = -(d ar) Phi'.
            clear(mm, self.d_stack)
            for i in range(lags):
                d_lag = self.d_stack + (i + 1) * mm
                tmul(m, m, m, 1, self.a0_inverse, self.density.d_phi + i * mm, NULL, d_lag)
                transpose(m, m, phi + i * mm, self.scratch)
                mul(m, m, m, -1, d_lag, self.scratch, self.d_stack, self.d_stack)
            tmul(inputs, m, m, 1, self.density.d_push, self.a0_inverse, NULL,
                 self.d_stack + at_push)
            transpose(m, inputs, self.density.push, self.scratch)
            tmul(m, m, inputs, -1, self.d_stack + at_push, self.scratch, self.d_stack, self.d_stack)
        else:
            copy(lags * mm, self.density.d_phi, self.d_stack + mm)
            transpose(m, inputs, self.density.d_push, self.d_stack + at_push)
        copy(mm, self.density.d_chol, self.d_stack + (lags + 1) * mm)
        transpose(m, k, self.density.d_beta, self.d_stack + at_beta)
        copy(self.density.extras, self.density.d_extra, self.d_stack + at_push + inputs * m)
        self.pull_back(gradient)
        return OK if isfinite(sum_abs(self.size, gradient)) else NOT_FINITE

    cdef int raise_pending(self) except -1:
        return 0

    def compute(self, const double[::1] params, double[::1] gradient=None):
        """Set `loglik` at params (size), and gradient (size) if given. Returns a status."""
        cdef bint wanted = gradient is not None
        cdef int status
        if params.shape[0] != self.size or (wanted and gradient.shape[0] != self.size):
            return BAD_SHAPE
        with nogil:
            if self.size:
                status = self.evaluate(&params[0], &gradient[0] if wanted else NULL)
            else:
                status = self.evaluate(self.scratch, NULL)
        self.raise_pending()
        return status

    def gradients(self, const double[:, ::1] points, double[:, ::1] out):
        """The gradient at each row of points (n, size), in out (n, size). Returns a status."""
        cdef Py_ssize_t i
        cdef int status = OK
        if not (points.shape[1] == out.shape[1] == self.size and points.shape[0] == out.shape[0]):
            return BAD_SHAPE
        with nogil:
            for i in range(points.shape[0] if self.size else 0):
                status = self.evaluate(&points[i, 0], &out[i, 0])
                if status != OK:
                    break
        self.raise_pending()
        return status


cdef int check_products(const Py_ssize_t[:, ::1] products, const double[::1] weights,
                        Py_ssize_t targets, Py_ssize_t values) except -1:
    cdef Py_ssize_t i, j
    if weights is None or products.shape[0] != weights.shape[0] or products.shape[1] != 3:
        raise ValueError("Each product needs three indices and a weight.")
    for i in range(products.shape[0]):
        for j in range(3):
            if not 0 <= products[i, j] < (values if j else targets):
                raise ValueError("The products' indices are out of range.")
    return 0
