/* The sweep and the product, written once for vectors of WIDTH doubles. sweep_*.c include this,
 * one for each instruction set. All of them round alike, inner products included. */
#include <string.h>

#include "kernels.h"

#define INLINE static inline __attribute__((always_inline)) TARGET

enum { PARTS = SLICE / WIDTH, PER_TILE = TILE / WIDTH };
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t ivec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

#define AT(pointer) (*(vec *)(pointer))

typedef double vec4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t ivec4 __attribute__((vector_size(32), aligned(8), may_alias));
#define AT4(pointer) (*(vec4 *)(pointer))

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ivec4){__VA_ARGS__})
#endif

/* The processor's own prefetcher loses track of so many streams, each read in bursts. */
INLINE vec *tile_of(Operand operand, int64_t row)
{
    double *tile = operand.data + (row & operand.mask);
    if (operand.fetched)
        for (int i = 0; i < TILE; i += SLICE) __builtin_prefetch(tile + VALUES_AHEAD + i);
    return (vec *)tile;
}

#include "plain_loops.h"
#include "sliced_loops.h"
#include "triangle_loops.h"

/* Adds the terms that waited for other ranks to what the triangle left in this tile of y. */
static __attribute__((noinline)) TARGET void multiply_border(const Matrix *matrix, int64_t row, const double *x, double *y)
{
    for (int i = 0; i < TILE; i++)
        if (matrix->triangle.restarted[row / TILE] >> i & 1) y[i] = 0;
    if (matrix->fetched) multiply_slices(&matrix->sliced, row, x, y, 1, 1);
    else multiply_slices(&matrix->sliced, row, x, y, 0, 1);
}

INLINE void multiply(Op *op, const Matrix *matrix, int stage, int64_t row, const double *x, double *y)
{
    if (op->ring && stage != LATE) prepare_ring(op, &matrix->triangle, row, 1);
    if (stage == LATE) multiply_border(matrix, row, x, y);
    else if (matrix->triangle.size) multiply_triangle(matrix, row, op->y.data, op->z.data, op->ring);
    else if (matrix->plain.starts) multiply_plain(matrix, row, op->y.data, op->z.data);
    else if (matrix->fetched) multiply_slices(&matrix->sliced, row, x, y, 1, 0);
    else multiply_slices(&matrix->sliced, row, x, y, 0, 0);
}

INLINE void add_products(const vec *x, const vec *y, double *lanes)
{
#define TERM(i) (x[(i) * PARTS + part] * y[(i) * PARTS + part])
    for (int part = 0; part < PARTS; part++)
        AT(lanes + part * WIDTH) +=
            ((TERM(0) + TERM(1)) + (TERM(2) + TERM(3))) + ((TERM(4) + TERM(5)) + (TERM(6) + TERM(7)));
}

/* Adding 1.5 * 2^52 units rounds a term to whole units, which the low bits then count. What is
 * left goes to the next bin down, until nothing is. No step loses a bit. */
INLINE void add_products_exactly(const vec *x, const vec *y, int64_t *bins)
{
    vec terms[PER_TILE];
    ivec largest = {0};
    for (int i = 0; i < PER_TILE; i++) {
        terms[i] = x[i] * y[i];
        ivec size = (ivec)terms[i] & INT64_MAX, larger = size > largest;
        largest = (size & larger) | (largest & ~larger);
    }
    int64_t left = 0;
    for (int lane = 0; lane < WIDTH; lane++) left = largest[lane] > left ? largest[lane] : left;

    int64_t bin = ((left >> 52) + 51) / BIN_BITS;
    if (bin >= TOP_BIN - 1) {
        bins[NOT_FINITE_BIN] = 1;
        return;
    }
    for (; left; bin--) {
        ivec rounder = (ivec){0} + ((1 + BIN_BITS * bin) << 52 | INT64_C(1) << 51), units = {0}, rest = {0};
        for (int i = 0; i < PER_TILE; i++) {
            vec rounded = terms[i] + (vec)rounder;
            units += (ivec)rounded - rounder;
            terms[i] -= rounded - (vec)rounder;
            rest |= (ivec)terms[i];
        }
        int64_t total = 0;
        left = 0;
        for (int lane = 0; lane < WIDTH; lane++) {
            total += units[lane];
            left |= rest[lane] & INT64_MAX;
        }
        bins[bin] += total;
    }
}

INLINE void run_op(Op *op, const Matrix *matrix, int stage, int64_t row)
{
    vec *z = tile_of(op->z, row);
    const vec *x = tile_of(op->x, row), *y = tile_of(op->y, row);
    double scalar = op->sign * *op->scalar;

    switch (op->code) {
    case AXPY:
        for (int i = 0; i < PER_TILE; i++) z[i] = x[i] + scalar * y[i];
        break;
    case SCALE:
        for (int i = 0; i < PER_TILE; i++) z[i] = scalar * y[i];
        break;
    case TIMES:
        for (int i = 0; i < PER_TILE; i++) z[i] = x[i] * y[i];
        break;
    case PRODUCT: multiply(op, matrix, stage, row, (const double *)y, (double *)z); break;
    case DOT: add_products(x, y, op->lanes + (uint64_t)row / CHUNK * SLICE); break;
    default: add_products_exactly(x, y, op->sum);
    }
}

TARGET void RUN_TASKS(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                      int64_t task_count)
{
    for (int64_t i = 0; i < task_count; i++) {
        if (tasks[i] < 0) continue;
        int stage = (uint32_t)tasks[i] % STAGES;
        int64_t row = (int64_t)((uint32_t)tasks[i] / STAGES) * TILE;
        for (Op *op = ops + (stage == LEAD ? 0 : lead), *end = ops + (stage == LEAD ? lead : count); op < end; op++)
            if (stage != EARLY || op->code == PRODUCT) run_op(op, matrix, stage, row);
    }
}
