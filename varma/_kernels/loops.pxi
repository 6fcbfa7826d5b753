# The hot loops, written once on simd.h and compiled once per instruction set.
#
# Each has an inline body that takes its sizes as arguments, and a switch that calls the body
# with constants, so that the compiler unrolls it and keeps the accumulators in registers.
# loops.pxd states what each loop computes.

from cpython.pycapsule cimport PyCapsule_New

from varma._kernels.loops cimport Loops


cdef extern from "simd.h" nogil:
    enum: WIDTH
    ctypedef struct vec:
        pass
    ctypedef struct mask:
        pass
    mask first_lanes(Py_ssize_t n)
    vec splat(double x)
    vec load(const double* p)
    void store(double* p, vec v)
    vec load_part(const double* p, mask lanes)
    void store_part(double* p, mask lanes, vec v)
    vec mul_add(vec a, vec b, vec c)
    double lane_sum(vec v)
    double scalar_mul_add(double a, double b, double c)


cdef inline Py_ssize_t block_rows(Py_ssize_t left) noexcept nogil:
    # At most 8 rows, and never a thin last block: few rows cannot hide the adder's latency.
    return left if left <= 8 else (8 if left >= 16 else (left + 1) >> 1)


include "loops_products.pxi"
include "loops_folded.pxi"
include "loops_rows.pxi"

cdef Loops built
built.width = WIDTH
built.gemm, built.sweep, built.cross, built.recurse = gemm, sweep, cross, recurse
built.small[:] = [small_1, small_2, small_3, small_4, small_5, small_6, small_7, small_8]
table = PyCapsule_New(&built, "varma.loops", NULL)
