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
#elif defined(_MSC_VER)
#undef CYTHON_INLINE
#define CYTHON_INLINE __forceinline
/* Before Visual Studio 2022, /arch:AVX2 fuses multiply-adds unasked. */
#pragma fp_contract(off)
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

#elif defined(__aarch64__) || defined(_M_ARM64)
/* Every 64-bit ARM processor has NEON, with a fused multiply-add and 32 registers. A vector takes
 * two of them, so that each coefficient that is loaded serves two multiply-adds. */
#include <arm_neon.h>
#define WIDTH 4
typedef struct { float64x2_t lo, hi; } vec;
typedef int mask;
#define first_lanes(n) ((mask)(n))
static inline vec pair(float64x2_t lo, float64x2_t hi) { vec v = {lo, hi}; return v; }
static inline vec splat(double x) { return pair(vdupq_n_f64(x), vdupq_n_f64(x)); }
static inline vec load(const double *p) { return pair(vld1q_f64(p), vld1q_f64(p + 2)); }
static inline void store(double *p, vec v) { vst1q_f64(p, v.lo); vst1q_f64(p + 2, v.hi); }
static inline float64x2_t load_half(const double *p, int n) {
    return n > 1 ? vld1q_f64(p) : vcombine_f64(vld1_f64(p), vdup_n_f64(0));
}
static inline void store_half(double *p, int n, float64x2_t v) {
    if (n > 1) vst1q_f64(p, v); else vst1q_lane_f64(p, v, 0);
}
static inline vec load_part(const double *p, mask m) {
    return pair(load_half(p, m), m > 2 ? load_half(p + 2, m - 2) : vdupq_n_f64(0));
}
static inline void store_part(double *p, mask m, vec v) {
    store_half(p, m, v.lo);
    if (m > 2) store_half(p + 2, m - 2, v.hi);
}
static inline vec mul_add(vec a, vec b, vec c) {
    return pair(vfmaq_f64(c.lo, b.lo, a.lo), vfmaq_f64(c.hi, b.hi, a.hi));
}
static inline double lane_sum(vec v) { return vaddvq_f64(vaddq_f64(v.lo, v.hi)); }

#elif defined(__SSE2__) || defined(_M_X64)
/* Every x86-64 processor has SSE2. */
#include <emmintrin.h>
#define WIDTH 2
typedef __m128d vec;
typedef int mask;
#define first_lanes(n) ((mask)(n))
#define splat(x) _mm_set1_pd(x)
#define load(p) _mm_loadu_pd(p)
#define store(p, v) _mm_storeu_pd(p, v)
static inline vec load_part(const double *p, mask m) { return m > 1 ? load(p) : _mm_load_sd(p); }
static inline void store_part(double *p, mask m, vec v) {
    if (m > 1) store(p, v); else _mm_store_sd(p, v);
}
#define mul_add(a, b, c) _mm_add_pd(_mm_mul_pd(a, b), c)
static inline double lane_sum(vec v) { return _mm_cvtsd_f64(_mm_add_sd(v, _mm_unpackhi_pd(v, v))); }

#else
/* Plain C, for any other processor. */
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
#if defined(__AVX2__) && defined(_MSC_VER)
/* MSVC may turn fma into a call. */
#define scalar_mul_add(a, b, c) \
    _mm_cvtsd_f64(_mm_fmadd_sd(_mm_set_sd(a), _mm_set_sd(b), _mm_set_sd(c)))
#elif WIDTH > 2
#include <math.h>
#define scalar_mul_add(a, b, c) fma(a, b, c)
#else
#define scalar_mul_add(a, b, c) ((a) * (b) + (c))
#endif

#endif
