"""The one door to SciPy's BLAS and LAPACK, for row-major matrices.

Fortran sees a row-major matrix as its transpose, so c = a b is computed as c' = b' a'.
"""

from blas_int cimport blas_int
from libc.math cimport NAN, fabs, log
from scipy.linalg.cython_blas cimport dgemm, dgemv
from scipy.linalg.cython_lapack cimport dgeev, dgetrf, dgetri, dpotrf, dpotri, dpotrs


cdef void gemm(bint transpose_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double* a, Py_ssize_t lda, const double* b, Py_ssize_t ldb,
               double beta, double* c, Py_ssize_t ldc) noexcept nogil:
    cdef blas_int m_ = m, n_ = n, k_ = k, lda_ = lda, ldb_ = ldb, ldc_ = ldc, one = 1
    cdef char plain = b"N", op = b"T" if transpose_a else b"N"
    if m == 1:
        dgemv(&plain, &n_, &k_, &alpha, <double*>b, &ldb_,
              <double*>a, &lda_ if transpose_a else &one, &beta, c, &one)
    else:
        dgemm(&plain, &op, &n_, &m_, &k_, &alpha, <double*>b, &ldb_, <double*>a, &lda_,
              &beta, c, &ldc_)


cdef double invert(Py_ssize_t n, double* a, double* work) noexcept nogil:
    cdef blas_int n_ = n, info = 0
    cdef blas_int* pivots = <blas_int*>(work + n)
    cdef double logdet = 0
    cdef Py_ssize_t i
    dgetrf(&n_, &n_, a, &n_, pivots, &info)
    if info:
        return NAN
    for i in range(n):
        logdet += log(fabs(a[i * n + i]))
    dgetri(&n_, a, &n_, pivots, work, &n_, &info)
    return logdet


cdef bint potrf(Py_ssize_t n, double* a) noexcept nogil:
    cdef blas_int n_ = n, ld = max(n, 1), info = 0
    cdef char upper = b"U"
    dpotrf(&upper, &n_, a, &ld, &info)
    return not info


cdef void potrs(Py_ssize_t n, const double* factor, Py_ssize_t ld, Py_ssize_t count,
                double* b) noexcept nogil:
    cdef blas_int n_ = n, ld_ = ld, count_ = count, info = 0
    cdef char upper = b"U"
    if n:
        dpotrs(&upper, &n_, &count_, <double*>factor, &ld_, b, &n_, &info)


cdef void potri(Py_ssize_t n, double* factor) noexcept nogil:
    cdef blas_int n_ = n, ld = max(n, 1), info = 0
    cdef char upper = b"U"
    dpotri(&upper, &n_, factor, &ld, &info)


cdef bint geev(Py_ssize_t n, double* a, double* real, double* imaginary,
               double* work) noexcept nogil:
    cdef blas_int n_ = n, one = 1, size = 4 * n, info = 0
    cdef char no = b"N"
    if n:
        dgeev(&no, &no, &n_, a, &n_, real, imaginary, NULL, &one, NULL, &one, work, &size, &info)
    return not info
