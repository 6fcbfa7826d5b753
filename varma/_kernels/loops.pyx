"""Choose, at import, the widest build of the hot loops that this processor runs."""

import importlib
import os

from cpython.pycapsule cimport PyCapsule_GetPointer


cdef extern from *:
    """
    #if defined(VARMA_X86_BUILDS) && defined(_MSC_VER)
    #include <immintrin.h>
    #include <intrin.h>
    #define has_bits(word, bits) (((word) & (bits)) == (bits))
    static int has_avx2(void) {
        int words[4];  /* eax, ebx, ecx, edx */
        __cpuidex(words, 0, 0);
        if (words[0] < 7) return 0;
        __cpuidex(words, 1, 0);
        /* FMA, XGETBV and AVX; then whether the system saves the 256-bit registers. */
        if (!has_bits(words[2], 1 << 12 | 1 << 27 | 1 << 28)) return 0;
        if (!has_bits(_xgetbv(0), 6)) return 0;
        __cpuidex(words, 7, 0);
        /* BMI1, AVX2 and BMI2: /arch:AVX2 lets the compiler use all three. */
        return has_bits(words[1], 1 << 3 | 1 << 5 | 1 << 8);
    }
    #define has_avx512() 0
    #elif defined(VARMA_X86_BUILDS)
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
