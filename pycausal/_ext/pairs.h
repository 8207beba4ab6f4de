/* The loop behind add_squares in cells.pyx, which a compiler does not vectorise well by itself. */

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
WIDEST_VECTORS static void add_pairs(ptrdiff_t size, const double *row, const double *weights,
                                     double *totals) {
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
