/* The kernel-sum loop. kernel_paths.h includes this file once per instruction set, with
 *   LANES    doubles in a vector (1 means plain C, for any compiler)
 *   NAME(x)  x with the instruction set's suffix
 *   TARGET   the function attribute that enables the instruction set.
 *
 * A lane is one query point, so each query adds its sources in row order, whatever the vector
 * width or the thread that it falls to.
 */

#define VEC NAME(vec)
#define BITS NAME(bits)
#define SPAN (4 * LANES) /* queries in a tile */
#define EACH(v) UNROLLED for (int v = 0; v < 4; v++) /* over the four vectors of a tile */

/* KEEP_IF(test, x) is x in the lanes where the test holds, and 0 in the others. */
#if LANES == 1
typedef double VEC;
typedef uint64_t BITS;
#define KEEP_IF(test, x) ((test) ? (x) : 0.0)
#else
typedef double VEC __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t BITS __attribute__((vector_size(8 * LANES)));
#define KEEP_IF(test, x) ((VEC)((BITS)(test) & (BITS)(x)))
#endif

/* exp(-square / 2) = 2^k exp(r) with |r| <= log(2) / 2, where Taylor's polynomial of degree 11
 * errs by under 1e-14. Below exp(-600) it gives 0, which keeps subnormals out of the sums. */
TARGET static INLINE VEC NAME(gaussian)(VEC square) {
    const double round = 6755399441055744.0; /* 1.5 * 2^52 leaves k in the low bits */
    VEC x = square * -0.5;
    VEC shifted = x * 1.4426950408889634 + round; /* x / log(2), rounded to the integer k */
    VEC k = shifted - round;
    /* r = x - k log(2), with log(2) in two parts so that the first product is exact. */
    VEC r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10;
    VEC r2 = r * r; /* odd and even powers apart: two short chains keep the pipeline full */
    VEC odd = r2 * (1.0 / 39916800) + 1.0 / 362880, even = r2 * (1.0 / 3628800) + 1.0 / 40320;
    odd = odd * r2 + 1.0 / 5040, even = even * r2 + 1.0 / 720;
    odd = odd * r2 + 1.0 / 120, even = even * r2 + 1.0 / 24;
    odd = odd * r2 + 1.0 / 6, even = even * r2 + 0.5;
    odd = odd * r2 + 1.0, even = even * r2 + 1.0;
    VEC p = odd * r + even;
    BITS exponent, value;
    memcpy(&exponent, &shifted, sizeof exponent);
    memcpy(&value, &p, sizeof value);
    value += exponent << 52; /* adding k to the exponent's bits multiplies by 2^k */
    memcpy(&p, &value, sizeof p);
    return KEEP_IF(square < 1200.0, p);
}

/* Kernel values between a tile of queries and `count` sources. `tilted` says that the kernel's
 * order is above 2, so that job->polynomial multiplies it. */
TARGET static INLINE void NAME(weigh)(const sum_job *job, const VEC *query, const double *source,
                                      ptrdiff_t count, VEC *weight, int power, int tilted) {
    const ptrdiff_t dim = job->dim;
    const double c0 = job->polynomial[0], c1 = job->polynomial[1], c2 = job->polynomial[2];
    const VEC zero = {0};
    for (ptrdiff_t j = 0; j < count; j++) {
        VEC square[4], product[4];
        EACH(v) square[v] = zero, product[v] = zero + 1.0;
        for (ptrdiff_t axis = 0; axis < dim; axis++) {
            const double at = source[j * dim + axis];
            EACH(v) {
                VEC u = query[4 * axis + v] - at;
                if (power == 0) {
                    square[v] += u * u;
                } else {
                    VEC inside = 1.0 - u * u;
                    inside = KEEP_IF(inside > 0.0, inside);
                    product[v] *= inside;
                    if (power == 2) product[v] *= inside;
                }
                if (tilted) {
                    VEC u2 = u * u;
                    u2 = KEEP_IF(u2 < 1200.0, u2); /* the kernel is 0 there: avoid 0 * inf */
                    product[v] *= (c2 * u2 + c1) * u2 + c0;
                }
            }
        }
        EACH(v) {
            if (power == 0) product[v] *= NAME(gaussian)(square[v]);
            weight[4 * j + v] = product[v];
        }
    }
}

/* total[r] += sum over j of weight[j] * values[j][r], for `columns` adjacent columns r. */
TARGET static INLINE void NAME(add)(const VEC *weight, const double *values, ptrdiff_t count,
                                    ptrdiff_t width, VEC *total, int columns) {
    const VEC zero = {0};
    VEC sum[4][4];
    UNROLLED for (int r = 0; r < columns; r++) EACH(v) sum[r][v] = zero;
    for (ptrdiff_t j = 0; j < count; j++)
        UNROLLED for (int r = 0; r < columns; r++)
            EACH(v) sum[r][v] += weight[4 * j + v] * values[j * width + r];
    UNROLLED for (int r = 0; r < columns; r++) EACH(v) total[4 * r + v] += sum[r][v];
}

/* Fills job->out, a tile of queries against a block of sources at a time. `work` holds, for one
 * tile: its kernel values, its coordinates, its running sums and its bounding box. */
TARGET static void NAME(kernel_sums)(const sum_job *job, double *work) {
    const ptrdiff_t dim = job->dim, width = job->width;
    const int tilted = job->polynomial[1] != 0.0;
    double *weight = work, *query = weight + SPAN * SOURCE_BLOCK;
    double *total = query + SPAN * dim, *box = total + SPAN * width;

    for (ptrdiff_t first = 0; first < job->queries; first += SPAN) {
        const ptrdiff_t used = job->queries - first < SPAN ? job->queries - first : SPAN;
        /* Spare lanes of the last tile repeat its first query, and are never written out. */
        for (ptrdiff_t axis = 0; axis < dim; axis++)
            for (ptrdiff_t lane = 0; lane < SPAN; lane++)
                query[SPAN * axis + lane] =
                    job->query[(first + (lane < used ? lane : 0)) * dim + axis];
        bounding_box(job->query + first * dim, used, dim, box);
        memset(total, 0, sizeof(double) * SPAN * width);

        for (ptrdiff_t start = 0; start < job->sources; start += SOURCE_BLOCK) {
            const ptrdiff_t left = job->sources - start;
            const ptrdiff_t count = left < SOURCE_BLOCK ? left : SOURCE_BLOCK;
            const double *source = job->source + start * dim;
            if (job->power && apart(box, job->boxes + start / SOURCE_BLOCK * 2 * dim, dim))
                continue;
            /* Constant arguments let the compiler build each kernel's loop without branches. */
#define WEIGH(power, tilted) \
    NAME(weigh)(job, (const VEC *)query, source, count, (VEC *)weight, power, tilted)
            if (job->power == 0 && !tilted) WEIGH(0, 0);
            else if (job->power == 0) WEIGH(0, 1);
            else if (job->power == 1 && !tilted) WEIGH(1, 0);
            else if (job->power == 1) WEIGH(1, 1);
            else if (!tilted) WEIGH(2, 0);
            else WEIGH(2, 1);
#undef WEIGH
            if (job->skip)
                for (ptrdiff_t lane = 0; lane < used; lane++) {
                    const ptrdiff_t own = job->skip[first + lane] - start;
                    if (0 <= own && own < count) weight[SPAN * own + lane] = 0.0;
                }
            if (!job->values) {
                for (ptrdiff_t lane = 0; lane < used; lane++)
                    for (ptrdiff_t j = 0; j < count; j++)
                        job->out[(first + lane) * job->sources + start + j] =
                            weight[SPAN * j + lane];
                continue;
            }
            const double *values = job->values + start * width;
#define ADD(columns) \
    NAME(add)((const VEC *)weight, values + r, count, width, (VEC *)total + 4 * r, columns)
            ptrdiff_t r = 0;
            if (LANES == 8) /* only AVX-512 has the registers for four columns */
                for (; r + 4 <= width; r += 4) ADD(4);
            for (; r + 2 <= width; r += 2) ADD(2);
            if (r < width) ADD(1);
#undef ADD
        }
        for (ptrdiff_t lane = 0; lane < used; lane++)
            for (ptrdiff_t r = 0; r < width; r++)
                job->out[(first + lane) * width + r] = total[SPAN * r + lane];
    }
}

#undef VEC
#undef BITS
#undef SPAN
#undef EACH
#undef KEEP_IF
#undef LANES
#undef NAME
#undef TARGET
