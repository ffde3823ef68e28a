#include "blocks.h"

#include <math.h>
#include <stdlib.h>

#include "kernels.h"

/* Inlined with constant sizes, the loops over a block are unrolled. */
#define INLINE static inline __attribute__((always_inline))

/* ---- Gustavson's product ---- */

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

enum { STRIDE = 8, BATCH = 64, GATHERED = 512 };

typedef struct {
    int32_t *last_user; /* the last row that had each column, plus one */
    int32_t *met, length;
    double *sums; /* a block for each column, all zero between rows */
} Accumulator;

INLINE void add_row_of_blocks(const Blocks left, const Blocks right, int32_t row, Accumulator *at, int tall, int inner, int wide)
{
    for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k++)
        for (int64_t l = right.starts[left.columns[k]], stop = right.starts[left.columns[k] + 1]; l < stop; l++) {
            int32_t column = right.columns[l];
            if (at->last_user[column] != row + 1) at->last_user[column] = row + 1, at->met[at->length++] = column;
            add_block_product(left.values + k * tall * inner, right.values + l * inner * wide,
                              at->sums + (int64_t)column * tall * wide, tall, inner, wide);
        }
}

/* New columns are first noted in a register: the processor could predict neither a branch nor where a store goes. */
INLINE void add_terms(const int32_t *columns, const double *terms, int64_t count, int32_t row, Accumulator *at)
{
    for (int64_t first = 0; first < count; first += 64) {
        uint64_t fresh = 0;
        for (int64_t i = 0; i < 64 && first + i < count; i++) {
            int32_t column = columns[first + i];
            fresh |= (uint64_t)(at->last_user[column] != row + 1) << i;
            at->sums[column] += terms[first + i];
            at->last_user[column] = row + 1;
        }
        for (; fresh; fresh &= fresh - 1) at->met[at->length++] = columns[first + __builtin_ctzll(fresh)];
    }
}

INLINE void line_up(const Blocks right, int64_t first, double factor, int64_t count, int32_t *restrict columns,
                    double *restrict terms)
{
    for (int i = 0; i < count; i++) columns[i] = right.columns[first + i], terms[i] = factor * right.values[first + i];
}

/* Short rows of uneven length end their loops where the processor does not expect it. So the terms are first
 * lined up in whole strides, of which each overwrites the excess of the one before, and then added in one loop. */
INLINE void add_row_of_entries(const Blocks left, const Blocks right, int32_t row, Accumulator *at)
{
    int32_t columns[GATHERED + STRIDE];
    double terms[GATHERED + STRIDE];
    int64_t count = 0, readable = right.starts[right.height] - STRIDE;
    for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k += BATCH) {
        int32_t from[BATCH], lengths[BATCH], batch = end - k < BATCH ? end - k : BATCH;
        /* All of a batch's rows are asked for before any is needed. */
        for (int i = 0; i < batch; i++) {
            int32_t start = right.starts[left.columns[k + i]];
            lengths[i] = right.starts[left.columns[k + i] + 1] - start, from[i] = start;
            __builtin_prefetch(right.columns + start), __builtin_prefetch(right.values + start);
            __builtin_prefetch(right.values + start + STRIDE - 1);
        }
        for (int i = 0; i < batch; i++) {
            double factor = left.values[k + i];
            int64_t l = from[i], rest = lengths[i];
            do {
                int64_t taken = rest < STRIDE ? rest : STRIDE;
                if (l <= readable) line_up(right, l, factor, STRIDE, columns + count, terms + count);
                else line_up(right, l, factor, taken, columns + count, terms + count);
                count += taken, l += STRIDE, rest -= STRIDE;
                if (count >= GATHERED) add_terms(columns, terms, count, row, at), count = 0;
            } while (rest > 0);
        }
    }
    add_terms(columns, terms, count, row, at);
}

INLINE int32_t fill_rows(const Blocks left, const Blocks right, int ordered, const Blocks result, int32_t row, int64_t room,
                         Accumulator at, int tall, int inner, int wide)
{
    const int64_t size = tall * wide;
    for (; row < left.height; row++) {
        at.length = 0;
        if (size * inner == 1) add_row_of_entries(left, right, row, &at);
        else add_row_of_blocks(left, right, row, &at, tall, inner, wide);
        int64_t place = result.starts[row];
        if (place + at.length > room) break;
        if (ordered) sort(at.met, at.length);
        result.starts[row + 1] = (int32_t)(place + at.length);
        for (int64_t i = 0; i < at.length; i++, place++) {
            double *sum = at.sums + at.met[i] * size;
            result.columns[place] = at.met[i];
            for (int j = 0; j < size; j++) result.values[place * size + j] = sum[j], sum[j] = 0;
        }
    }
    return row;
}

/* Scalar and complex problems, and elasticity in two and three dimensions; and then any other. */
#define CASE(a, b, c) else if (tall == a && inner == b && wide == c) RUN(a, b, c)
#define FOR_EACH_SHAPE                                                                  \
    CASE(1, 1, 1) CASE(2, 2, 2) CASE(2, 2, 3) CASE(3, 2, 2) CASE(3, 2, 3) CASE(3, 3, 3) \
    CASE(3, 3, 6) CASE(6, 3, 3) CASE(6, 3, 6) CASE(6, 6, 6) else RUN(tall, inner, wide)

int32_t fill_product(const Blocks *left, const Blocks *right, int ordered, const Blocks *result, int32_t row, int64_t room)
{
    int tall = left->tall, inner = left->wide, wide = right->wide;
    size_t width = (size_t)right->width + 1;
    Accumulator at = {calloc(width, sizeof(int32_t)), malloc(width * sizeof(int32_t)), 0, calloc(width * tall * wide, sizeof(double))};
#define RUN(a, b, c) row = fill_rows(*left, *right, ordered, *result, row, room, at, a, b, c);
    if (!at.last_user || !at.met || !at.sums) row = -1;
    FOR_EACH_SHAPE
#undef RUN
    free(at.last_user), free(at.met), free(at.sums);
    return row;
}

INLINE void refill_rows(const Blocks left, const Blocks right, const Blocks result, int32_t *restrict place_of, int tall,
                        int inner, int wide)
{
    for (int64_t row = 0; row < left.height; row++) {
        for (int32_t place = result.starts[row], end = result.starts[row + 1]; place < end; place++)
            place_of[result.columns[place]] = place;
        for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k++)
            for (int64_t l = right.starts[left.columns[k]], stop = right.starts[left.columns[k] + 1]; l < stop; l++)
                add_block_product(left.values + k * tall * inner, right.values + l * inner * wide,
                                  result.values + (int64_t)place_of[right.columns[l]] * tall * wide, tall, inner, wide);
    }
}

int refill_product(const Blocks *left, const Blocks *right, const Blocks *result)
{
    int tall = left->tall, inner = left->wide, wide = right->wide;
    int32_t *place_of = malloc(((size_t)right->width + 1) * sizeof *place_of);
#define RUN(a, b, c) refill_rows(*left, *right, *result, place_of, a, b, c);
    if (!place_of) return -1;
    FOR_EACH_SHAPE
    free(place_of);
    return 0;
}

/* ---- The sum ---- */

INLINE void merge_rows(const Blocks a, const Blocks b, const Blocks result, int64_t size)
{
    int64_t place = 0;
    for (int32_t row = 0; row < a.height; row++) {
        int64_t k = a.starts[row], l = b.starts[row], a_end = a.starts[row + 1], b_end = b.starts[row + 1];
        for (; k < a_end || l < b_end; place++) {
            int32_t in_a = k < a_end ? a.columns[k] : INT32_MAX, in_b = l < b_end ? b.columns[l] : INT32_MAX;
            result.columns[place] = in_a < in_b ? in_a : in_b;
            for (int i = 0; i < size; i++)
                result.values[place * size + i] = (in_a <= in_b ? a.values[k * size + i] : 0) + (in_b <= in_a ? b.values[l * size + i] : 0);
            k += in_a <= in_b, l += in_b <= in_a;
        }
        result.starts[row + 1] = (int32_t)place;
    }
}

void fill_sum(const Blocks *a, const Blocks *b, const Blocks *result)
{
    if (a->tall * a->wide == 1) merge_rows(*a, *b, *result, 1);
    else merge_rows(*a, *b, *result, a->tall * a->wide);
}

/* ---- From single entries to blocks ---- */

int fill_groups(const Blocks *entries, const int32_t *nodes, const int32_t *components, const Blocks *blocks)
{
    const Blocks single = *entries, result = *blocks;
    /* For each column of blocks, one more than its latest place. */
    int32_t *restrict after = calloc((size_t)result.width + 1, sizeof *after);
    if (!after) return -1;
    for (int64_t node = 0; node < result.height; node++) {
        const int32_t *starts = single.starts + node * result.tall;
        int32_t first = result.starts[node], end = first;
        for (int64_t k = starts[0], stop = starts[result.tall]; k < stop; k++) {
            int32_t column = nodes[single.columns[k]];
            if (after[column] > first) continue;
            if (result.columns) result.columns[end] = column;
            after[column] = ++end;
        }
        result.starts[node + 1] = end;
        if (!result.columns) continue;
        sort(result.columns + first, end - first);
        for (int32_t place = first; place < end; place++) after[result.columns[place]] = place + 1;
        for (int i = 0; i < result.tall; i++)
            for (int64_t k = starts[i], stop = starts[i + 1]; k < stop; k++) {
                int64_t place = after[nodes[single.columns[k]]] - 1;
                result.values[(place * result.tall + i) * result.wide + components[single.columns[k]]] += single.values[k];
            }
    }
    free(after);
    return 0;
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
                             const Blocks graph, int size)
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
            graph.columns[kept] = columns[k], graph.values[kept] = strength;
            kept += strength >= limit;
        }
        graph.starts[row + 1] = (int32_t)kept;
    }
}

void keep_strong(const Blocks *matrix, const double *scales, int32_t first, double share, double least,
                 const Blocks *graph)
{
    if (matrix->tall == 1) keep_strong_rows(*matrix, scales, first, share, least, *graph, 1);
    else keep_strong_rows(*matrix, scales, first, share, least, *graph, matrix->tall);
}

void fill_filtered_jacobi(const Blocks *whole, const Blocks *result, const double *scales, const double *near_null, int32_t first,
                         double damping)
{
    const Blocks matrix = *whole, step = *result;
    for (int64_t row = 0; row < matrix.height; row++) {
        int64_t own = row + first, start = step.starts[row], end = step.starts[row + 1], next = start, diagonal = start;
        double lost = 0, sum = 0;
        for (int64_t k = matrix.starts[row]; k < matrix.starts[row + 1]; k++) {
            if (matrix.columns[k] == own) diagonal = next;
            if (next < end && matrix.columns[k] == step.columns[next]) step.values[next++] = matrix.values[k];
            else lost += matrix.values[k] * near_null[matrix.columns[k]];
        }
        if (fabs(near_null[own]) > 1e-100) step.values[diagonal] += lost / near_null[own];
        for (int64_t k = start; k < end; k++) sum += fabs(step.values[k]) * scales[step.columns[k]];
        double least = 1 / scales[own], weight = -damping * scales[own] / (sum > least ? sum : least);
        for (int64_t k = start; k < end; k++) step.values[k] *= weight;
        step.values[diagonal] += 1;
    }
}

void keep_upper_half(const Blocks *whole, int32_t first)
{
    const Blocks matrix = *whole;
    int64_t size = matrix.tall * matrix.wide, kept = 0;
    for (int64_t row = 0, k = 0; row < matrix.height; row++) {
        int64_t end = matrix.starts[row + 1], diagonal = kept;
        while (matrix.columns[k] < row + first) k++;
        for (int64_t i = 0; i < size * (end - k); i++) matrix.values[size * kept + i] = matrix.values[size * k + i];
        while (k < end) matrix.columns[kept++] = matrix.columns[k++];
        for (int64_t i = 0; i < size; i++) matrix.values[size * diagonal + i] /= 2;
        matrix.starts[row + 1] = (int32_t)kept;
    }
}

/* ---- Plain arrays ---- */

void gather_values(const double *restrict values, const int32_t *restrict positions, int64_t count, double *restrict result)
{
    for (int64_t i = 0; i < count; i++) result[i] = positions[i] < 0 ? 0 : marked(values[positions[i]]);
}

void fill_conjugate_basis(double *matrix, int64_t n, double null_energy, double *basis)
{
    for (int64_t k = 0; k < n; k++) {
        double *row = basis + k * n, energy = matrix[k * n + k], squared_length = 0;
        for (int64_t j = 0; j <= k; j++) squared_length += row[j] * row[j];
        int is_null = !(energy > null_energy * squared_length);
        for (int64_t i = k + 1; i < n && !is_null; i++) {
            if (matrix[i * n + k] == 0) continue;
            double multiplier = matrix[i * n + k] / energy;
            for (int64_t j = k + 1; j < n; j++) matrix[i * n + j] -= multiplier * matrix[k * n + j];
            for (int64_t j = 0; j <= k; j++) basis[i * n + j] -= multiplier * row[j];
        }
        double length = sqrt(is_null ? squared_length : energy);
        for (int64_t j = 0; j <= k; j++) row[j] /= length;
    }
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
