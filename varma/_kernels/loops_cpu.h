/* Which builds of the loops this processor and its operating system can run.
 *
 * It asks the processor itself: MSVC has no __builtin_cpu_supports, and Zig's can miss AVX2.
 */
#ifndef VARMA_LOOPS_CPU_H
#define VARMA_LOOPS_CPU_H

#if !defined(VARMA_X86_BUILDS)
#define has_avx2() 0
#define has_avx512() 0
#else

#if defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#define AVX512_IS_BUILT 0
#define read_leaf(leaf, words) __cpuidex(words, leaf, 0)
#define saved_registers() _xgetbv(0)
#else
#include <cpuid.h>
#define AVX512_IS_BUILT 1
#define read_leaf(leaf, words) __cpuid_count(leaf, 0, words[0], words[1], words[2], words[3])
static unsigned saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

#define has_bits(word, bits) (((word) & (bits)) == (bits))

static int has_avx2(void) {
    int words[4]; /* eax, ebx, ecx, edx */
    read_leaf(0, words);
    if (words[0] < 7) return 0;
    read_leaf(1, words);
    /* FMA, XGETBV and AVX; then whether the system saves the 256-bit registers. */
    if (!has_bits(words[2], 1 << 12 | 1 << 27 | 1 << 28)) return 0;
    if (!has_bits(saved_registers(), 0x06)) return 0;
    read_leaf(7, words);
    /* BMI1, AVX2 and BMI2: MSVC's /arch:AVX2 may use all three. */
    return has_bits(words[1], 1 << 3 | 1 << 5 | 1 << 8);
}

static int has_avx512(void) {
    int words[4];
    if (!AVX512_IS_BUILT || !has_avx2()) return 0;
    read_leaf(7, words);
    /* AVX-512F; and the system saves the masks and the 512-bit registers. */
    return has_bits(words[1], 1 << 16) && has_bits(saved_registers(), 0xe0);
}

#endif
#endif
