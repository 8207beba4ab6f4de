/* Short loops that a compiler does not put into vectors well by itself. */

#include <stddef.h>

#include "compilers.h"

#if defined(__GNUC__)
#define LANES 4
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#else
#define LANES 1
typedef double lanes;
#endif

/* Each pair j <= k has four totals side by side. Adds the four `weights` times row[j] row[k]. */
WIDEST_VECTORS static inline void add_pairs(ptrdiff_t size, const double *row,
                                            const double *weights, double *totals) {
    for (int first = 0; first < 4; first += LANES) {
        const lanes weight = *(const lanes *)(weights + first);
        double *total = totals + first;
        for (ptrdiff_t j = 0; j < size; j++) {
            const lanes scaled = weight * row[j];
            UNROLLED for (ptrdiff_t k = j; k < size; k++, total += 4)
                *(lanes *)total += scaled * row[k];
        }
    }
}

/* From row `start` to `stop`, out is the sum over k of factors[k] (columns[k] - centres[k]). */
WIDEST_VECTORS static inline void combine(ptrdiff_t start, ptrdiff_t stop, ptrdiff_t count,
                                          const double **columns, const double *centres,
                                          const double *factors, double *out) {
    const lanes zero = {0};
    while (count && factors[count - 1] == 0) count--; /* as in a triangular table */
    for (; start + 4 * LANES <= stop; start += 4 * LANES) {
        lanes sums[4] = {zero, zero, zero, zero};
        for (ptrdiff_t k = 0; k < count; k++) {
            const lanes *values = (const lanes *)(columns[k] + start);
            UNROLLED for (int v = 0; v < 4; v++) sums[v] += (values[v] - centres[k]) * factors[k];
        }
        UNROLLED for (int v = 0; v < 4; v++) ((lanes *)(out + start))[v] = sums[v];
    }
    for (; start < stop; start++) {
        double sum = 0;
        for (ptrdiff_t k = 0; k < count; k++) sum += (columns[k][start] - centres[k]) * factors[k];
        out[start] = sum;
    }
}
