# a (n, n) becomes its Cholesky factor. False if some column keeps no more than the share `floor`
# of its square beside those before it. work (n).
cdef bint cholesky(Py_ssize_t n, double* a, double floor, double* work) noexcept nogil

# The largest modulus of an inverse root of I - sign (c_1 z + ... + c_k z^k), for lags (k, m, m).
# work (s (s + 6)), with s = k m.
cdef double radius(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags,
                   double* work) noexcept nogil

# max(radius, floor), mostly without the eigenvalues where that is the floor.
# A positive floor takes s s more of work.
cdef double radius_above(Py_ssize_t k, Py_ssize_t m, double sign, const double* lags, double floor,
                         double* work) noexcept nogil
