/* The sweep and the product, written once for vectors of WIDTH doubles. sweep_*.c include this,
 * one for each instruction set. All of them round alike, inner products included. */
#include <string.h>

#include "kernels.h"

#define INLINE static inline __attribute__((always_inline)) TARGET

enum { PARTS = SLICE / WIDTH, PER_TILE = TILE / WIDTH };
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t ivec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

#define AT(pointer) (*(vec *)(pointer))

/* The processor's own prefetcher loses track of so many streams, each read in bursts. */
INLINE vec *tile_of(Operand operand, int64_t row)
{
    double *tile = operand.data + (row & operand.mask);
    if (operand.fetched)
        for (int i = 0; i < TILE; i += SLICE) __builtin_prefetch(tile + VALUES_AHEAD + i);
    return (vec *)tile;
}

INLINE vec pick_in_window(const double *x, const int32_t *words, int term, int part)
{
#if WIDTH == 8
    __m512i offsets = _mm512_cvtepu16_epi64(_mm_loadu_si128((const __m128i *)words));
    return _mm512_permutex2var_pd(AT(x), (__m512i)((ivec)offsets >> 4 * term), AT(x + 8));
#else
    uint16_t offsets[WIDTH];
    memcpy(offsets, words + part * WIDTH / 2, sizeof offsets);
#define IN_WINDOW(lane) x[offsets[lane] >> 4 * term & 15]
    return (vec)LANES(IN_WINDOW);
#endif
}

/* Values that follow each other come as streams; shared ones may lie anywhere. */
INLINE void fetch_ahead(const int32_t *entry, const double *values, int kind)
{
    if (kind < WINDOWS) {
        __builtin_prefetch(values + entry[1] + VALUES_AHEAD);
        return;
    }
    __builtin_prefetch(entry + 3 * ENTRIES_AHEAD * entry_words(kind));
    for (int term = 0; term < entry_terms(kind); term++)
        __builtin_prefetch(values + entry[ENTRIES_AHEAD * entry_words(kind) + 1 + term]);
}

INLINE void multiply_slice(const Matrix *matrix, Slice slice, const double *x, double *y, int fetched)
{
    const int32_t *entry = matrix->patterns + slice.pattern;
    const double *values = matrix->values + slice.values;
    uint32_t left = (uint32_t)slice.shape / KINDS;
    vec sum[PARTS] = {{0}};

#define EACH_TERM(kind, x_part)                                                      \
    UNROLL for (; left; left--, entry += entry_words(kind)) {                        \
        const double *from = x + entry[0];                                           \
        if (fetched) fetch_ahead(entry, values, kind);                               \
        for (int term = 0; term < entry_terms(kind); term++)                         \
            for (int part = 0; part < PARTS; part++)                                 \
                sum[part] += AT(values + entry[1 + term] + part * WIDTH) * (x_part); \
    }
#define GATHERED(lane) from[entry[2 + part * WIDTH + lane]]

    switch ((uint32_t)slice.shape % KINDS) {
#define UNROLL _Pragma("GCC unroll 4")
    case DIAGONALS: EACH_TERM(DIAGONALS, AT(from + part * WIDTH)) break;
    case COLUMNS: EACH_TERM(COLUMNS, *from) break;
#undef UNROLL
#define UNROLL
    case WINDOWS: EACH_TERM(WINDOWS, pick_in_window(from, entry + 1 + WINDOW_TERMS, term, part)) break;
    default: EACH_TERM(SCATTERED, (vec)LANES(GATHERED))
    }
    for (int part = 0; part < PARTS; part++) AT(y + part * WIDTH) = sum[part];
}

INLINE void multiply_tile(const Matrix *matrix, int64_t row, const double *x, double *y, int fetched)
{
    for (int i = 0; i < TILE; i += SLICE)
        multiply_slice(matrix, matrix->slices[(row + i) / SLICE], x + i, y + i, fetched);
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

INLINE void run_op(Op *op, const Matrix *matrix, int64_t row)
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
    case PRODUCT:
        if (matrix->fetched) multiply_tile(matrix, row, (const double *)y, (double *)z, 1);
        else multiply_tile(matrix, row, (const double *)y, (double *)z, 0);
        break;
    case DOT: add_products(x, y, op->lanes); break;
    default: add_products_exactly(x, y, op->sum);
    }
}

TARGET void RUN_TASKS(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                      int64_t task_count)
{
    for (int64_t i = 0; i < task_count; i++) {
        int trailing = tasks[i] & 1;
        int64_t row = (int64_t)(tasks[i] >> 1) * TILE;
        for (Op *op = ops + (trailing ? lead : 0), *end = ops + (trailing ? count : lead); op < end; op++)
            run_op(op, matrix, row);
    }
}
