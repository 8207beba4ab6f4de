/* Builds cross_loop.h for each instruction set, and picks among the builds at run time. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include "compilers.h"

#define CHUNK 64     /* rows that are packed together, to stay in the fastest cache */
#define TILE 3        /* 3 by 3 sums and their 6 factors fit in 16 vector registers */
#define MOST_LANES 4

typedef struct {
    const double *first;
    ptrdiff_t columns, row_step, column_step; /* the steps are in doubles */
} matrix_view;

typedef struct {
    matrix_view left, weight, right;
    ptrdiff_t rows;
    int is_symmetric; /* left and right are the same, so half of the sums serve */
    double *out;      /* left's columns x right's */
} cross_job;

static INLINE ptrdiff_t tiles_for(ptrdiff_t columns) { return (columns + TILE - 1) / TILE; }

#define LANES 1
#define NAME(x) x##_portable
#define TARGET
#include "cross_loop.h"

#if defined(__GNUC__)
#define LANES 2
#define NAME(x) x##_baseline
#define TARGET
#include "cross_loop.h"
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define LANES 4
#define NAME(x) x##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "cross_loop.h"
#endif

typedef void (*cross_loop)(const cross_job *, double *);

/* The best loop that runs here, up to `path`: 0 is portable C, 1 baseline vectors, 2 AVX2. */
static cross_loop find_cross_loop(int path) {
#if defined(__GNUC__) && defined(__x86_64__)
    if (path >= 2 && SUPPORTS("avx2") && SUPPORTS("fma"))
        return cross_avx2;
#endif
#if defined(__GNUC__)
    if (path >= 1) return cross_baseline;
#endif
    return cross_portable;
}

/* Runs the loop with its work space aligned to 64 bytes. Returns 0 when memory runs out. */
static int run_cross(const cross_job *job, int path) {
    const size_t down = tiles_for(job->left.columns), across = tiles_for(job->right.columns);
    const size_t cells = (down + across) * TILE * CHUNK + down * across * TILE * TILE * MOST_LANES;
    char *memory = (char *)calloc(cells * sizeof(double) + 64, 1);
    if (!memory) return 0;
    find_cross_loop(path)(job, (double *)(memory + (64 - (uintptr_t)memory % 64) % 64));
    free(memory);
    return 1;
}
