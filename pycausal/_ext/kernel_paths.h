/* Builds kernel_loop.h for each instruction set, and picks among the builds at run time. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "compilers.h"

#define SOURCE_BLOCK 64 /* sources that are weighed, or skipped, together */
#define WIDEST_SPAN 32  /* queries in a tile of the widest loop, AVX-512 */

typedef struct {
    const double *query;  /* queries x dim, in units of the kernel's width */
    const double *source; /* sources x dim, likewise */
    const double *values; /* sources x width; NULL, with width 0, asks for the kernel values */
    const double *boxes;  /* per block of sources: lower corner, then upper corner */
    const ptrdiff_t *skip; /* the source that each query leaves out, or NULL */
    double *out;          /* queries x width, or queries x sources; zero on entry */
    ptrdiff_t queries, sources, dim, width;
    int power;            /* 0: Gaussian. 1 or 2: (1 - u^2)^power on [-1, 1] */
    double polynomial[3]; /* in u^2; multiplies each coordinate's kernel to raise its order */
} sum_job;

/* Writes the lower corner of the points, then the upper corner, to box. */
static void bounding_box(const double *points, ptrdiff_t count, ptrdiff_t dim, double *box) {
    for (ptrdiff_t axis = 0; axis < dim; axis++) {
        double low = points[axis], high = low;
        for (ptrdiff_t i = 1; i < count; i++) {
            const double at = points[i * dim + axis];
            low = at < low ? at : low;
            high = at > high ? at : high;
        }
        box[axis] = low;
        box[dim + axis] = high;
    }
}

/* Whether two boxes are so far apart, on some axis, that a compact kernel is 0 between them. */
static int apart(const double *a, const double *b, ptrdiff_t dim) {
    for (ptrdiff_t axis = 0; axis < dim; axis++)
        if (a[axis] - b[dim + axis] >= 1.0 || b[axis] - a[dim + axis] >= 1.0) return 1;
    return 0;
}

#define LANES 1
#define NAME(x) x##_portable
#define TARGET
#include "kernel_loop.h"

#if defined(__GNUC__)
#define LANES 2
#define NAME(x) x##_baseline
#define TARGET
#include "kernel_loop.h"
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define LANES 4
#define NAME(x) x##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "kernel_loop.h"

#define LANES 8
#define NAME(x) x##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq")))
#include "kernel_loop.h"
#endif

typedef void (*sum_loop)(const sum_job *, double *);

/* Path 0 is portable C, 1 baseline vectors, 2 AVX2, 3 AVX-512. NULL where it cannot run. */
static sum_loop find_loop(int path) {
    if (path == 0) return kernel_sums_portable;
#if defined(__GNUC__)
    if (path == 1) return kernel_sums_baseline;
#endif
#if defined(__GNUC__) && defined(__x86_64__)
    if (path == 2 && SUPPORTS("avx2") && SUPPORTS("fma"))
        return kernel_sums_avx2;
    if (path == 3 && SUPPORTS("avx512f") && SUPPORTS("avx512dq"))
        return kernel_sums_avx512;
#endif
    return NULL;
}

static int has_path(int path) { return find_loop(path) != NULL; }

/* Runs the loop with its work space aligned to 64 bytes. Returns 0 when memory runs out. */
static int run_sums(const sum_job *job, int path) {
    const size_t cells = WIDEST_SPAN * (SOURCE_BLOCK + job->dim + job->width) + 2 * job->dim;
    char *memory = (char *)malloc(cells * sizeof(double) + 64);
    if (!memory) return 0;
    find_loop(path)(job, (double *)(memory + (64 - (uintptr_t)memory % 64) % 64));
    free(memory);
    return 1;
}
