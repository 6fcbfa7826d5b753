/* One vector of doubles and six operations on it, for each instruction set.
 *
 * loops.pxi is compiled once per set; the compiler's flags choose the branch below.
 */
#ifndef VARMA_SIMD_H
#define VARMA_SIMD_H

/* The loops rely on inlining to turn their size arguments into constants. */
#if defined(__GNUC__)
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))
#endif

#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDTH 8
typedef __m512d vec;
typedef __mmask8 mask;
#define first_lanes(n) ((mask)((1u << (n)) - 1u))
#define splat(x) _mm512_set1_pd(x)
#define load(p) _mm512_loadu_pd(p)
#define store(p, v) _mm512_storeu_pd(p, v)
#define load_part(p, m) _mm512_maskz_loadu_pd(m, p)
#define store_part(p, m, v) _mm512_mask_storeu_pd(p, m, v)
#define mul_add(a, b, c) _mm512_fmadd_pd(a, b, c)
#define lane_sum(v) _mm512_reduce_add_pd(v)

#elif defined(__AVX2__)
#include <immintrin.h>
#define WIDTH 4
typedef __m256d vec;
typedef __m256i mask;
#define first_lanes(n) _mm256_cmpgt_epi64(_mm256_set1_epi64x(n), _mm256_setr_epi64x(0, 1, 2, 3))
#define splat(x) _mm256_set1_pd(x)
#define load(p) _mm256_loadu_pd(p)
#define store(p, v) _mm256_storeu_pd(p, v)
#define load_part(p, m) _mm256_maskload_pd(p, m)
#define store_part(p, m, v) _mm256_maskstore_pd(p, m, v)
#define mul_add(a, b, c) _mm256_fmadd_pd(a, b, c)
static inline double lane_sum(vec v) {
    __m128d half = _mm_add_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
}

#else
/* Plain C, which compilers map to SSE2 or NEON. */
#define WIDTH 2
typedef struct { double lo, hi; } vec;
typedef int mask;
#define first_lanes(n) ((mask)(n))
static inline vec splat(double x) { vec v = {x, x}; return v; }
static inline vec load(const double *p) { vec v = {p[0], p[1]}; return v; }
static inline void store(double *p, vec v) { p[0] = v.lo; p[1] = v.hi; }
static inline vec load_part(const double *p, mask m) {
    vec v = {p[0], m > 1 ? p[1] : 0.0};
    return v;
}
static inline void store_part(double *p, mask m, vec v) { p[0] = v.lo; if (m > 1) p[1] = v.hi; }
static inline vec mul_add(vec a, vec b, vec c) {
    vec v = {a.lo * b.lo + c.lo, a.hi * b.hi + c.hi};
    return v;
}
static inline double lane_sum(vec v) { return v.lo + v.hi; }
#endif

/* a b + c on scalars, in one instruction where the set has it. */
#if WIDTH > 2
#include <math.h>
#define scalar_mul_add(a, b, c) fma(a, b, c)
#else
#define scalar_mul_add(a, b, c) ((a) * (b) + (c))
#endif

#endif
