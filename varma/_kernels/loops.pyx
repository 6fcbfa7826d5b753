"""Choose, at import, the widest build of the hot loops that this processor runs."""

import importlib
import os

from cpython.pycapsule cimport PyCapsule_GetPointer


cdef extern from *:
    """
    #ifdef VARMA_X86_BUILDS
    #define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define has_avx512() (has_avx2() && __builtin_cpu_supports("avx512f"))
    #else
    #define has_avx2() 0
    #define has_avx512() 0
    #endif
    """
    bint has_avx2()
    bint has_avx512()


available = ["portable"]
if has_avx2():
    available.append("avx2")
if has_avx512():
    available.append("avx512")

chosen = os.environ.get("VARMA_SIMD") or max(available, key=available.index)
if chosen not in available:
    raise ImportError(f"VARMA_SIMD is {chosen!r}, but this processor offers {available}. "
                      "Choose one of those, or unset the variable.")

loops = (<Loops*>PyCapsule_GetPointer(
    importlib.import_module(f"varma._kernels.loops_{chosen}").table, "varma.loops"))[0]
