/* What the vector loops ask of a compiler, where it understands. */

#pragma once

#if defined(__GNUC__)
#define INLINE inline __attribute__((always_inline))
#elif defined(_MSC_VER)
#define INLINE __forceinline
#else
#define INLINE inline
#endif

#if defined(__GNUC__)
#define UNROLLED _Pragma("GCC unroll 4")
#else
#define UNROLLED
#endif

/* Builds a plain loop twice, and lets the loader pick AVX2 where the processor has it. The two do
 * the same operations in the same order, so their results are equal. */
#include <stdlib.h>
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

/* PYCAUSAL_NO_AVX in the environment runs our loops as on an old processor, in workers too. */
static inline int may_use_avx(void) {
    static int known = -1;
    if (known < 0) known = getenv("PYCAUSAL_NO_AVX") == NULL;
    return known;
}
#define SUPPORTS(set) (may_use_avx() && __builtin_cpu_supports(set))
