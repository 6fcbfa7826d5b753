"""Choose, at import, the widest build of the hot loops that this processor runs."""

import importlib
import os

from cpython.pycapsule cimport PyCapsule_GetPointer


cdef extern from "loops_cpu.h":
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
