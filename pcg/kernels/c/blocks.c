#include <math.h>

#include "accumulators.h"
#include "kernels.h"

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

/* ---- The transpose ---- */

INLINE int64_t flip_rows(const Blocks matrix, int32_t first, const Blocks result, int tall, int wide)
{
    const uint32_t height = result.height;
    /* Until the end, each row's start stands one place late, and moves on as the row is filled. */
    int32_t *next = result.starts + 1;
    int64_t from = 0, end = matrix.starts[matrix.height], before = 0, row = 0;
    /* In a good order, a thread's columns all lie in a short run of rows. */
    for (; from < end && (uint32_t)(matrix.columns[from] - first) >= height; from++) before += matrix.columns[from] < first;
    for (; from < end && (uint32_t)(matrix.columns[end - 1] - first) >= height; end--) before += matrix.columns[end - 1] < first;
    for (int64_t k = from; k < end; k++)
        if ((uint32_t)(matrix.columns[k] - first) < height) next[matrix.columns[k] - first]++;
        else before += matrix.columns[k] < first;
    for (int32_t i = 0, start = 0, length; i < result.height; i++) length = next[i], next[i] = start, start += length;
    for (int64_t k = from; k < end; row++)
        for (int64_t stop = matrix.starts[row + 1]; k < stop; k++) {
            if ((uint32_t)(matrix.columns[k] - first) >= height) continue;
            int64_t place = before + next[matrix.columns[k] - first]++;
            result.columns[place] = (int32_t)row;
            for (int i = 0; i < tall; i++)
                for (int j = 0; j < wide; j++)
                    result.values[(place * wide + j) * tall + i] = matrix.values[(k * tall + i) * wide + j];
        }
    return before;
}

int64_t fill_transpose(const Blocks *matrix, int32_t first, const Blocks *result)
{
    if (matrix->tall * matrix->wide == 1) return flip_rows(*matrix, first, *result, 1, 1);
    if (matrix->tall == 3 && matrix->wide == 6) return flip_rows(*matrix, first, *result, 3, 6);
    return flip_rows(*matrix, first, *result, matrix->tall, matrix->wide);
}

/* ---- From single entries to blocks ---- */

int fill_groups(const Blocks *entries, const int32_t *nodes, const int32_t *components, const Blocks *blocks)
{
    const Blocks single = *entries, result = *blocks;
    /* For each column of blocks, one more than its latest place. */
    int32_t *restrict after = calloc((size_t)result.width + 1, sizeof *after);
    int32_t *restrict met = malloc(((size_t)result.width + LANES) * sizeof *met);
    int failed = !after || !met;
    for (int64_t node = 0; !failed && node < result.height; node++) {
        const int32_t *starts = single.starts + node * result.tall;
        int32_t first = result.starts[node], end = first;
        for (int64_t k = starts[0], stop = starts[result.tall]; k < stop; k++) {
            int32_t column = nodes[single.columns[k]];
            if (after[column] > first) continue;
            met[end - first] = column;
            after[column] = ++end;
        }
        result.starts[node + 1] = end;
        if (!result.columns) continue;
        sort_into(met, end - first, result.columns + first);
        for (int32_t place = first; place < end; place++) after[result.columns[place]] = place + 1;
        for (int i = 0; i < result.tall; i++)
            for (int64_t k = starts[i], stop = starts[i + 1]; k < stop; k++) {
                int64_t place = after[nodes[single.columns[k]]] - 1;
                result.values[(place * result.tall + i) * result.wide + components[single.columns[k]]] += single.values[k];
            }
    }
    free(after), free(met);
    return failed;
}

/* ---- From blocks to single columns ---- */

INLINE int copy_columns(const double *restrict blocks, int64_t count, float *restrict singles, int tall, int wide)
{
    int differs = 0;
    for (int64_t k = 0; k < count; k++)
        for (int i = 0; i < tall; i++)
            for (int j = 0; j < wide; j++) {
                double value = blocks[(k * tall + i) * wide + j];
                differs |= (singles[(k * wide + j) * tall + i] = (float)value) != value;
            }
    return !differs;
}

WIDEST int fill_single_columns(const Blocks *matrix, float *singles)
{
    int64_t count = matrix->starts[matrix->height];
    if (matrix->tall * matrix->wide == 1) return copy_columns(matrix->values, count, singles, 1, 1);
    if (matrix->tall == 3 && matrix->wide == 6) return copy_columns(matrix->values, count, singles, 3, 6);
    if (matrix->tall == 6 && matrix->wide == 3) return copy_columns(matrix->values, count, singles, 6, 3);
    return copy_columns(matrix->values, count, singles, matrix->tall, matrix->wide);
}

/* ---- Passes over a matrix ---- */

void sum_absolute(const Blocks *entries, const double *weights, double *sums)
{
    const Blocks matrix = *entries;
    for (int64_t row = 0, k = 0; row < matrix.height; row++) {
        double sum = 0;
        for (int64_t end = matrix.starts[row + 1]; k < end; k++) sum += fabs(matrix.values[k]) * weights[matrix.columns[k]];
        sums[row] = sum;
    }
}

void sum_squares(const Blocks *blocks, const double *weights, double *restrict sums)
{
    const Blocks matrix = *blocks;
    const double *value = matrix.values;
    for (int64_t row = 0, k = 0; row < matrix.height; row++, sums += matrix.tall)
        for (; k < matrix.starts[row + 1]; k++)
            for (int i = 0; i < matrix.tall; i++) {
                const double *weight = weights + (int64_t)matrix.columns[k] * matrix.wide;
                double sum = sums[i];
                for (int j = 0; j < matrix.wide; j++, value++) sum += *value * *value * weight[j];
                sums[i] = sum;
            }
}

void copy_diagonal(const Blocks *whole, int32_t first, double *diagonal)
{
    const Blocks matrix = *whole;
    for (int64_t row = 0, size = matrix.tall * matrix.wide; row < matrix.height; row++) {
        int64_t place = matrix.starts[row];
        for (int64_t k = place, end = matrix.starts[row + 1]; k < end; k++) place += matrix.columns[k] < row + first;
        for (int64_t i = 0; i < size; i++) diagonal[row * size + i] = matrix.values[place * size + i];
    }
}

INLINE void halve_rows(const Blocks matrix, int32_t first, const Blocks half, int64_t size)
{
    for (int64_t row = 0, kept = 0; row < matrix.height; row++) {
        int64_t k = matrix.starts[row], end = matrix.starts[row + 1], diagonal = kept;
        while (matrix.columns[k] < row + first) k++;
        for (; k < end; k++, kept++) {
            half.columns[kept] = matrix.columns[k];
            for (int64_t i = 0; i < size; i++) half.values[size * kept + i] = matrix.values[size * k + i];
            /* This keeps the compiler from vectorizing, which only slows so short a loop. */
            __asm__("" : "+r"(k));
        }
        for (int64_t i = 0; i < size; i++) half.values[size * diagonal + i] /= 2;
        half.starts[row + 1] = (int32_t)kept;
    }
}

void fill_upper_half(const Blocks *matrix, int32_t first, const Blocks *half)
{
    if (matrix->tall == 1) halve_rows(*matrix, first, *half, 1);
    else if (matrix->tall == 3) halve_rows(*matrix, first, *half, 9);
    else halve_rows(*matrix, first, *half, matrix->tall * matrix->wide);
}

/* ---- Plain arrays ---- */

void gather_values(const double *restrict values, const int32_t *restrict positions, int64_t count, double *restrict result)
{
    for (int64_t i = 0; i < count; i++) result[i] = positions[i] < 0 ? 0 : marked(values[positions[i]]);
}

INLINE void eliminate(double *matrix, int64_t n, double null_energy, double *basis)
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

WIDEST void fill_conjugate_bases(double *matrices, int64_t count, int64_t n, double null_energy, double *bases)
{
    for (int64_t i = 0; i < count; i++) eliminate(matrices + i * n * n, n, null_energy, bases + i * n * n);
}
