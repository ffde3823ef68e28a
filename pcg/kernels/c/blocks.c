#include "blocks.h"

#include <math.h>
#include <stdlib.h>

/* Inlined with constant sizes, the loops over a block are unrolled. */
#define INLINE static inline __attribute__((always_inline))

/* ---- Gustavson's product. last_user[j] is the last row that had column j, plus one. ---- */

int count_product(const Blocks *left_rows, const Blocks *right_rows, int64_t most, int32_t *starts)
{
    const Blocks left = *left_rows, right = *right_rows;
    int32_t *last_user = calloc(right.width + 1, sizeof *last_user);
    if (!last_user) return -1;
    int64_t total = 0;
    for (int32_t row = 0; row < left.height && total <= most; row++) {
        for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k++)
            for (int64_t l = right.starts[left.columns[k]], stop = right.starts[left.columns[k] + 1]; l < stop; l++) {
                total += last_user[right.columns[l]] != row + 1;
                last_user[right.columns[l]] = row + 1;
            }
        starts[row + 1] = (int32_t)total;
    }
    free(last_user);
    return total <= most;
}

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

static inline void sort(int32_t *columns, int32_t length)
{
    if (length > 128) qsort(columns, length, sizeof *columns, ascending);
    else
        for (int32_t i = 1, j; i < length; i++) {
            int32_t column = columns[i];
            for (j = i; j && columns[j - 1] > column; j--) columns[j] = columns[j - 1];
            columns[j] = column;
        }
}

INLINE void add_block_product(const double *restrict a, const double *restrict b, double *restrict sum, int tall,
                              int inner, int wide)
{
    for (int i = 0; i < tall; i++)
        for (int j = 0; j < wide; j++) {
            double value = sum[i * wide + j];
            for (int k = 0; k < inner; k++) value += a[i * inner + k] * b[k * wide + j];
            sum[i * wide + j] = value;
        }
}

typedef struct {
    int32_t *last_user, *met;
    double *sums; /* a block for each column, all zero between rows */
} Accumulator;

INLINE void fill_rows(const Blocks left, const Blocks right, int ordered, const Blocks result, const Accumulator at,
                      int tall, int inner, int wide)
{
    const int64_t size = tall * wide;
    for (int32_t row = 0; row < left.height; row++) {
        int32_t length = 0;
        for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k++)
            for (int64_t l = right.starts[left.columns[k]], stop = right.starts[left.columns[k] + 1]; l < stop; l++) {
                int32_t column = right.columns[l];
                /* With no branch, which the processor could not predict. */
                at.met[length] = column;
                length += at.last_user[column] != row + 1;
                at.last_user[column] = row + 1;
                add_block_product(left.values + k * tall * inner, right.values + l * inner * wide,
                                  at.sums + column * size, tall, inner, wide);
            }
        if (ordered) sort(at.met, length);
        for (int64_t i = 0, place = result.starts[row]; i < length; i++, place++) {
            double *sum = at.sums + at.met[i] * size;
            result.columns[place] = at.met[i];
            for (int j = 0; j < size; j++) result.values[place * size + j] = sum[j], sum[j] = 0;
        }
    }
}

int fill_product(const Blocks *left, const Blocks *right, int ordered, const Blocks *result)
{
    int tall = left->tall, inner = left->wide, wide = right->wide;
    size_t room = (size_t)right->width + 1;
    Accumulator at = {calloc(room, sizeof(int32_t)), calloc(room, sizeof(int32_t)), calloc(room * tall * wide, sizeof(double))};
    int failed = !at.last_user || !at.met || !at.sums;
#define CASE(a, b, c) else if (tall == a && inner == b && wide == c) fill_rows(*left, *right, ordered, *result, at, a, b, c);
    /* Scalar and complex problems, and elasticity in two and three dimensions. */
    if (failed) failed = -1;
    CASE(1, 1, 1) CASE(2, 2, 2) CASE(2, 2, 3) CASE(3, 2, 3) CASE(3, 3, 3) CASE(3, 3, 6) CASE(6, 3, 6) CASE(6, 6, 6)
    else fill_rows(*left, *right, ordered, *result, at, tall, inner, wide);
    free(at.last_user), free(at.met), free(at.sums);
    return failed;
}

/* ---- Passes over a square matrix ---- */

INLINE void sum_rows(const Blocks matrix, const double *weights, double *sums, int size)
{
    for (int64_t row = 0; row < matrix.height; row++)
        for (int i = 0; i < size; i++) {
            double sum = 0;
            for (int64_t k = matrix.starts[row]; k < matrix.starts[row + 1]; k++)
                for (int j = 0; j < size; j++)
                    sum += fabs(matrix.values[(k * size + i) * size + j]) * weights[(int64_t)matrix.columns[k] * size + j];
            sums[row * size + i] = sum;
        }
}

void sum_absolute(const Blocks *matrix, const double *weights, double *sums)
{
    if (matrix->tall == 1) sum_rows(*matrix, weights, sums, 1);
    else if (matrix->tall == 3) sum_rows(*matrix, weights, sums, 3);
    else sum_rows(*matrix, weights, sums, matrix->tall);
}

INLINE double strength_of(const double *block, const double *row_scales, const double *column_scales, int size)
{
    double squares = 0, entry = 0;
    for (int i = 0; i < size; i++)
        for (int j = 0; j < size; j++) {
            entry = row_scales[i] * block[i * size + j] * column_scales[j];
            squares += entry * entry;
        }
    return size > 1 ? sqrt(squares) : (fabs(entry) - entry) / 2;
}

INLINE void keep_strong_rows(const Blocks matrix, const double *scales, int32_t first, double share, double least,
                             const Blocks graph, int32_t *places, int size)
{
    int64_t kept = 0;
    for (int64_t row = 0; row < matrix.height; row++) {
        int64_t start = matrix.starts[row], length = matrix.starts[row + 1] - start;
        const int32_t *columns = matrix.columns + start;
        double *strengths = graph.values + kept, largest = 0, total = 0;
        for (int64_t k = 0; k < length; k++) {
            double strength = strength_of(matrix.values + (start + k) * size * size, scales + (row + first) * size,
                                          scales + (int64_t)columns[k] * size, size);
            int diagonal = columns[k] == row + first;
            strengths[k] = diagonal ? INFINITY : strength;
            strength = diagonal ? 0 : strength;
            total += strength;
            largest = strength > largest ? strength : largest;
        }
        double limit = total >= least ? share * largest : INFINITY;
        for (int64_t k = 0; k < length; k++) {
            double strength = strengths[k];
            graph.columns[kept] = columns[k], graph.values[kept] = strength, places[kept] = (int32_t)(start + k);
            kept += strength >= limit;
        }
        graph.starts[row + 1] = (int32_t)kept;
    }
}

void keep_strong(const Blocks *matrix, const double *scales, int32_t first, double share, double least,
                 const Blocks *graph, int32_t *places)
{
    if (matrix->tall == 1) keep_strong_rows(*matrix, scales, first, share, least, *graph, places, 1);
    else keep_strong_rows(*matrix, scales, first, share, least, *graph, places, matrix->tall);
}

/* ---- Passes over a graph ---- */

void find_largest_nearby(const Blocks *graph, const uint64_t *keys, const int64_t *rows, int64_t count, uint64_t *largest)
{
    const int32_t *starts = graph->starts, *columns = graph->columns;
    for (int64_t i = 0; i < count; i++) {
        uint64_t key = 0;
        for (int64_t k = starts[rows[i]], end = starts[rows[i] + 1]; k < end; k++)
            key = keys[columns[k]] > key ? keys[columns[k]] : key;
        largest[i] = key;
    }
}

void find_strongest_labels(const Blocks *graph, const int64_t *labels, int64_t *result)
{
    const Blocks g = *graph;
    for (int64_t row = 0; row < g.height; row++) {
        /* Positive doubles compare as their bits do, and integers are chosen without a branch. */
        int64_t best = -1, label = -1;
        for (int64_t k = g.starts[row]; k < g.starts[row + 1]; k++) {
            union { double value; int64_t bits; } strength = {g.values[k]};
            int64_t offered = labels[g.columns[k]], bid = offered < 0 ? -1 : strength.bits;
            label = bid > best ? offered : label;
            best = bid > best ? bid : best;
        }
        result[row] = label;
    }
}
