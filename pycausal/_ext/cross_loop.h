/* The loop behind cross_products.pyx. cross_paths.h includes it once per instruction set, with
 * LANES, NAME(x) and TARGET as in kernel_loop.h. A lane is one row.
 */

#define VEC NAME(vec)
#if LANES == 1
typedef double VEC;
#else
typedef double VEC __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif

/* Copies `count` rows of each column into `chunk`, times `weight` if it is not NULL. Zeros fill the
 * rest of the chunk's rows. */
TARGET static INLINE void NAME(pack)(const matrix_view *matrix, ptrdiff_t start, ptrdiff_t count,
                                     const double *weight, double *chunk) {
    const ptrdiff_t step = matrix->row_step;
    for (ptrdiff_t j = 0; j < matrix->columns; j++) {
        const double *from = matrix->first + start * step + j * matrix->column_step;
        double *to = chunk + j * CHUNK;
        if (step == 1 && weight)
            for (ptrdiff_t i = 0; i < count; i++) to[i] = from[i] * weight[i];
        else if (step == 1)
            for (ptrdiff_t i = 0; i < count; i++) to[i] = from[i];
        else
            for (ptrdiff_t i = 0; i < count; i++) to[i] = from[i * step] * (weight ? weight[i] : 1);
        for (ptrdiff_t i = count; i < CHUNK; i++) to[i] = 0;
    }
}

/* Adds the products of TILE packed columns with TILE others to their sums, lane by lane. */
TARGET static INLINE void NAME(tile)(const VEC *left, const VEC *right, VEC *sums) {
    const ptrdiff_t length = CHUNK / LANES;
    const VEC zero = {0};
    VEC own[TILE][TILE];
    UNROLLED for (int j = 0; j < TILE; j++) UNROLLED for (int k = 0; k < TILE; k++) own[j][k] = zero;
    for (ptrdiff_t i = 0; i < length; i++)
        UNROLLED for (int j = 0; j < TILE; j++)
            UNROLLED for (int k = 0; k < TILE; k++)
                own[j][k] += left[j * length + i] * right[k * length + i];
    UNROLLED for (int j = 0; j < TILE; j++)
        UNROLLED for (int k = 0; k < TILE; k++) sums[j * TILE + k] += own[j][k];
}

/* `space` is zero on entry: the left chunk, the right chunk, and then each tile's sums. */
TARGET static void NAME(cross)(const cross_job *job, double *space) {
    const ptrdiff_t down = tiles_for(job->left.columns), across = tiles_for(job->right.columns);
    double *left = space, *right = left + down * TILE * CHUNK;
    double *sums = right + across * TILE * CHUNK, weight[CHUNK];
    for (ptrdiff_t start = 0; start < job->rows; start += CHUNK) {
        const ptrdiff_t count = job->rows - start < CHUNK ? job->rows - start : CHUNK;
        NAME(pack)(&job->weight, start, count, NULL, weight);
        NAME(pack)(&job->left, start, count, weight, left);
        NAME(pack)(&job->right, start, count, NULL, right);
        for (ptrdiff_t j = 0; j < down; j++)
            for (ptrdiff_t k = job->is_symmetric ? j : 0; k < across; k++)
                NAME(tile)((VEC *)(left + j * TILE * CHUNK), (VEC *)(right + k * TILE * CHUNK),
                           (VEC *)sums + (j * across + k) * TILE * TILE);
    }
    for (ptrdiff_t j = 0; j < job->left.columns; j++)
        for (ptrdiff_t k = job->is_symmetric ? j : 0; k < job->right.columns; k++) {
            const ptrdiff_t tile = j / TILE * across + k / TILE;
            const double *lanes = sums + ((tile * TILE + j % TILE) * TILE + k % TILE) * LANES;
            double total = 0;
            for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
            job->out[j * job->right.columns + k] = total;
            if (job->is_symmetric) job->out[k * job->right.columns + j] = total;
        }
}

#undef VEC
#undef LANES
#undef NAME
#undef TARGET
