/* The leaf loops that choose coarse unknowns and form prolongators. ../coarsening.py says what each computes. */
#include "coarsening.h"

#include <float.h>
#include <math.h>

#include "accumulators.h"

/* ---- Couplings ---- */

INLINE void scale_rows(const Blocks matrix, const double *factors, int32_t first, double *sums, double *couplings, int size)
{
    const int64_t entries = size * size;
    double flipped[entries], half[entries], scaled[entries];
    for (int64_t row = 0; row < matrix.height; row++) {
        for (int i = 0; i < entries; i++) flipped[i] = factors[(row + first) * entries + i % size * size + i / size];
        for (int64_t k = matrix.starts[row]; k < matrix.starts[row + 1]; k++) {
            /* Both products are transposed, so that the sums of the rows run side by side. */
            for (int i = 0; i < entries; i++) half[i] = scaled[i] = 0;
            add_block_product(matrix.values + k * entries, 1, size, flipped, half, size, size, size);
            add_block_product(factors + matrix.columns[k] * entries, size, 1, half, scaled, size, size, size);
            double squares = 0;
            for (int j = 0; j < size; j++)
                for (int i = 0; i < size; i++) sums[row * size + i] += fabs(scaled[j * size + i]);
            for (int i = 0; i < entries; i++) squares += scaled[i] * scaled[i];
            couplings[k] = matrix.columns[k] == row + first ? 1 : -sqrt(squares);
        }
    }
}

WIDEST void measure_scaled_blocks(const Blocks *matrix, const double *factors, int32_t first, double *sums, double *couplings)
{
    if (matrix->tall == 2) scale_rows(*matrix, factors, first, sums, couplings, 2);
    else if (matrix->tall == 3) scale_rows(*matrix, factors, first, sums, couplings, 3);
    else if (matrix->tall == 6) scale_rows(*matrix, factors, first, sums, couplings, 6);
    else scale_rows(*matrix, factors, first, sums, couplings, matrix->tall);
}

INLINE void weigh_rows(const Blocks matrix, const double *left, const double *right, double *couplings, int size, int count)
{
    const int64_t entries = size * count;
    for (int64_t row = 0; row < matrix.height; row++)
        for (int64_t k = matrix.starts[row]; k < matrix.starts[row + 1]; k++) {
            double images[entries], sum = 0;
            for (int i = 0; i < entries; i++) images[i] = 0;
            add_block_product(matrix.values + k * size * size, size, 1, right + matrix.columns[k] * entries, images, size,
                              size, count);
            for (int i = 0; i < entries; i++) sum += left[row * entries + i] * images[i];
            couplings[k] = sum;
        }
}

WIDEST void weigh_blocks(const Blocks *matrix, const double *left, const double *right, int count, double *couplings)
{
    if (matrix->tall == 1 && count == 1) weigh_rows(*matrix, left, right, couplings, 1, 1);
    else if (matrix->tall == 3 && count == 6) weigh_rows(*matrix, left, right, couplings, 3, 6);
    else weigh_rows(*matrix, left, right, couplings, matrix->tall, count);
}

/* ---- Strength ---- */

/* The value if the condition holds, and else zero. The compiler would make a branch of `?:`. */
INLINE double only_if(int64_t condition, double value)
{
    union { double value; int64_t bits; } number = {value};
    number.bits &= -condition;
    return number.value;
}

void find_limits(const Blocks *couplings, double share, const double *floors, double *limits)
{
    const Blocks matrix = *couplings;
    for (int64_t row = 0, k = 0; row < matrix.height; row++) {
        double lowest = 0, twice_total = 0;
        for (int64_t end = matrix.starts[row + 1]; k < end; k++) {
            double value = matrix.values[k];
            twice_total += fabs(value) - value;
            lowest = value < lowest ? value : lowest;
        }
        double limit = share * lowest < -DBL_MIN ? share * lowest : -DBL_MIN;
        limits[row] = lowest < 0 && twice_total >= 2 * floors[row] ? limit : -INFINITY;
    }
}

INLINE void keep_pattern(const Blocks matrix, int32_t first, const double *limits, const Blocks graph, int rule)
{
    for (int64_t row = 0, k = 0, kept = 0; row < matrix.height; row++) {
        double limit = limits[row + first];
        for (int64_t end = matrix.starts[row + 1]; k < end; k++) {
            int32_t column = matrix.columns[k];
            int for_row = matrix.values[k] <= limit, for_column = matrix.values[k] <= limits[column];
            graph.columns[kept] = column;
            kept += (rule == BOTH ? for_row & for_column : rule == EITHER ? for_row | for_column : for_column) | (column == row + first);
        }
        graph.starts[row + 1] = (int32_t)kept;
    }
}

void keep_strong(const Blocks *couplings, int32_t first, const double *limits, int rule, const Blocks *graph)
{
    if (rule == BOTH) keep_pattern(*couplings, first, limits, *graph, BOTH);
    else if (rule == EITHER) keep_pattern(*couplings, first, limits, *graph, EITHER);
    else keep_pattern(*couplings, first, limits, *graph, COLUMN);
}

void fill_filtered(const Blocks *couplings, int32_t first, const double *limits, const Blocks *filtered)
{
    const Blocks matrix = *couplings, result = *filtered;
    for (int64_t row = 0, k = 0, kept = 0; row < matrix.height; row++) {
        int64_t own = row + first, diagonal = kept;
        double lumped = 0, limit = limits[own];
        for (int64_t end = matrix.starts[row + 1]; k < end; k++) {
            int32_t column = matrix.columns[k];
            double value = matrix.values[k];
            int is_strong = (value <= limit) & (column != own);
            result.columns[kept] = column, result.values[kept] = value;
            lumped += only_if(!is_strong, value), diagonal += is_strong & (column < own), kept += is_strong | (column == own);
        }
        result.values[diagonal] = lumped, result.starts[row + 1] = (int32_t)kept;
    }
}

/* ---- Passes over a graph ---- */

INLINE uint64_t largest_in_row(const Blocks graph, const uint64_t *keys, int64_t row)
{
    uint64_t key = 0;
    for (int64_t k = graph.starts[row], end = graph.starts[row + 1]; k < end; k++)
        key = keys[graph.columns[k]] > key ? keys[graph.columns[k]] : key;
    return key;
}

void find_largest_nearby(const Blocks *graph, const uint64_t *keys, const int32_t *rows, int64_t count, uint64_t *largest)
{
    for (int64_t i = 0; i < count; i++) largest[i] = largest_in_row(*graph, keys, rows[i]);
}

/* Keeps the rows whose value is still open, and returns their number. */
static int64_t keep_open(const uint64_t *values, int32_t *rows, int64_t count)
{
    int64_t kept = 0;
    for (int64_t first = 0; first < count; first += 64) {
        uint64_t open = 0;
        for (int i = 0; i < 64 && first + i < count; i++) open |= (uint64_t)(values[rows[first + i]] + 1 > 1) << i;
        for (; open; open &= open - 1) rows[kept++] = rows[first + __builtin_ctzll(open)];
    }
    return kept;
}

int64_t pass_keys_on(const Blocks *graph, const uint64_t *keys, int32_t *rows, int64_t count, uint64_t *nearby)
{
    const Blocks copy = *graph;
    for (int64_t i = 0; i < count; i++) nearby[rows[i]] = largest_in_row(copy, keys, rows[i]);
    return keep_open(nearby, rows, count);
}

int64_t settle_roots(const Blocks *graph, const uint64_t *nearby, int32_t *rows, int64_t count, uint64_t *keys)
{
    const Blocks copy = *graph;
    for (int64_t i = 0; i < count; i++) {
        uint64_t largest = largest_in_row(copy, nearby, rows[i]), key = keys[rows[i]];
        keys[rows[i]] = (key | -(uint64_t)(largest == key)) & -(uint64_t)(largest != UINT64_MAX);
    }
    return keep_open(keys, rows, count);
}

void find_strongest_labels(const Blocks *couplings, const double *limits, const uint64_t *labels, const int32_t *rows,
                           int64_t count, uint64_t *result)
{
    const Blocks matrix = *couplings;
    for (int64_t i = 0; i < count; i++) {
        /* Of two negative doubles the stronger has the larger bits, and integers are chosen without a branch. */
        union { double value; uint64_t bits; } limit = {limits[rows[i]]};
        uint64_t best = limit.bits - 1, label = 0;
        for (int64_t k = matrix.starts[rows[i]], end = matrix.starts[rows[i] + 1]; k < end; k++) {
            union { double value; uint64_t bits; } coupling = {matrix.values[k]};
            uint64_t offered = labels[matrix.columns[k]], bid = coupling.bits & -(uint64_t)(offered != 0);
            label ^= (label ^ offered) & -(uint64_t)(bid > best);
            best = bid > best ? bid : best;
        }
        result[i] = label;
    }
}

/* ---- Prolongators ---- */

WIDEST int fill_smoothed_entries(const Blocks *couplings, int32_t first, const double *limits, const int32_t *targets,
                                 const double *diagonal, double damping, const Blocks *prolongator)
{
    enum { AT_ONCE = 64 };
    const Blocks matrix = *couplings, result = *prolongator;
    Entries at = new_entries(result.width);
    int failed = !at.sums || !at.met;
    for (int64_t row = 0, k = 0; !failed && row < matrix.height; row++) {
        double whole = 0, strong = 0, limit = limits[row + first], terms[AT_ONCE + 3];
        int32_t own = targets[row + first], columns[AT_ONCE + 3], count;
        for (int64_t end = matrix.starts[row + 1]; k < end; add_terms(columns, terms, count, &at))
            for (count = 0; count < AT_ONCE && k < end; count++, k++) {
                double value = matrix.values[k];
                columns[count] = own + ((targets[matrix.columns[k]] - own) & -(value <= limit));
                terms[count] = value + 0.0, whole += value, strong += only_if(value <= limit, value);
            }
        double bound = fabs(whole - strong) - strong, weight = damping / (bound > diagonal[row] ? bound : diagonal[row]);
        int32_t start = result.starts[row], *sorted = result.columns + start;
        sort_into(at.met, at.length, sorted);
        for (int32_t i = 0; i < at.length; i++) {
            result.values[start + i] = only_if(sorted[i] == own, 1) - weight * at.sums[sorted[i]];
            at.sums[sorted[i]] = -0.0;
        }
        result.starts[row + 1] = start + at.length, at.length = 0;
    }
    free(at.sums), free(at.met);
    return failed;
}

INLINE void smooth_rows(const Blocks matrix, int32_t first, const int32_t *targets, const uint8_t *is_strong,
                        const double *vectors, const double *weights, const double *bases, const Blocks result, Sums at,
                        int size, int count)
{
    const int64_t entries = size * count;
    for (int64_t row = 0; row < matrix.height; row++) {
        int64_t own = row + first;
        for (int64_t k = matrix.starts[row]; k < matrix.starts[row + 1]; k++) {
            int32_t column = matrix.columns[k], target = targets[is_strong[k] ? column : own];
            if (target < result.width)
                add_block_product(matrix.values + k * size * size, size, 1, vectors + column * entries,
                                  sum_of(&at, target, entries), size, size, count);
        }
        finish_sums(&at, result, row, entries);
        for (int64_t l = result.starts[row]; l < result.starts[row + 1]; l++) {
            double step[entries], *block = result.values + l * entries;
            for (int i = 0; i < entries; i++) step[i] = 0;
            add_block_product(weights + row * size * size, size, 1, block, step, size, size, count);
            for (int i = 0; i < entries; i++)
                step[i] = only_if(result.columns[l] == targets[own], vectors[own * entries + i]) - step[i], block[i] = 0;
            add_block_product(step, count, 1, bases + (int64_t)result.columns[l] * count * count, block, size, count, count);
        }
    }
}

WIDEST int fill_smoothed_blocks(const Blocks *matrix, int32_t first, const int32_t *targets, const uint8_t *is_strong,
                                const double *vectors, const double *weights, const double *bases, const Blocks *result)
{
    int size = result->tall, count = result->wide;
    Sums at = new_sums(result->width, size * count);
    int failed = !has_memory(at);
#define RUN(a, b) smooth_rows(*matrix, first, targets, is_strong, vectors, weights, bases, *result, at, a, b)
    if (!failed && size == 2 && count == 3) RUN(2, 3);
    else if (!failed && size == 3 && count == 6) RUN(3, 6);
    else if (!failed && size == 6 && count == 6) RUN(6, 6);
    else if (!failed) RUN(size, count);
    free_sums(at);
    return failed;
}

static double product_over_members(const double *members, int64_t count, int vectors, int size, int left, int right)
{
    double sum = 0;
    for (int64_t k = 0; k < count; k++)
        for (int i = 0; i < size; i++)
            sum += members[(k * vectors + left) * size + i] * members[(k * vectors + right) * size + i];
    return sum;
}

void orthonormalize_members(const Blocks *aggregates, double dependent, double *triangles, double *inverses)
{
    const int vectors = aggregates->tall, size = aggregates->wide;
#define EACH_VALUE for (int64_t k = 0; k < count; k++) for (int l = 0; l < size; l++)
#define VALUE(j) members[(k * vectors + (j)) * size + l]
    for (int64_t row = 0; row < aggregates->height; row++, triangles += vectors * vectors, inverses += vectors * vectors) {
        double *members = aggregates->values + (int64_t)aggregates->starts[row] * vectors * size;
        int64_t count = aggregates->starts[row + 1] - aggregates->starts[row];
        for (int j = 0; j < vectors; j++) {
            double before = sqrt(product_over_members(members, count, vectors, size, j, j));
            inverses[j * vectors + j] = 1;
            for (int i = 0; i < j; i++) {
                double share = triangles[j * vectors + i] = product_over_members(members, count, vectors, size, i, j);
                EACH_VALUE VALUE(j) -= share * VALUE(i);
                for (int m = 0; m < vectors; m++) inverses[m * vectors + j] -= share * inverses[m * vectors + i];
            }
            double norm = sqrt(product_over_members(members, count, vectors, size, j, j));
            double divisor = norm > dependent * before ? triangles[j * vectors + j] = norm : INFINITY;
            EACH_VALUE VALUE(j) /= divisor;
            for (int m = 0; m < vectors; m++) inverses[m * vectors + j] /= divisor;
        }
    }
}

void fill_direct_weights(const Blocks *filtered, int32_t first, const int32_t *targets, const Blocks *weights, double *totals,
                         double *shares)
{
    const Blocks matrix = *filtered, result = *weights;
    for (int64_t row = 0, kept = 0; row < matrix.height; row++) {
        int64_t own = row + first, start = kept, fine_count = 0;
        double coarse_sum = 0, fine_sum = 0;
        if (targets[own] < result.width) result.columns[kept] = targets[own], result.values[kept++] = -1;
        else
            for (int64_t k = matrix.starts[row], end = matrix.starts[row + 1]; k < end; k++) {
                int32_t target = targets[matrix.columns[k]];
                int is_coarse = target < result.width, is_fine = !is_coarse & (matrix.columns[k] != own);
                double value = matrix.values[k];
                result.columns[kept] = target, result.values[kept] = value;
                coarse_sum += only_if(is_coarse, value), fine_sum += only_if(is_fine, value);
                kept += is_coarse, fine_count += is_fine;
            }
        double mean = fine_sum / (fine_count + !fine_count);
        totals[row] = coarse_sum < 0 ? coarse_sum + mean : -1, shares[row] = mean / totals[row];
        for (int64_t l = start; l < kept; l++) result.values[l] /= totals[row];
        result.starts[row + 1] = (int32_t)kept;
    }
}

void fill_fine_weights(const Blocks *filtered, int32_t first, const uint8_t *is_coarse, const Blocks *weights,
                       const double *totals, const double *shares)
{
    const Blocks matrix = *filtered, result = *weights;
    for (int64_t row = 0, kept = 0; row < matrix.height; row++) {
        int64_t own = row + first, start = kept;
        double strong_sum = 0, returned = 0, diagonal = 0;
        if (is_coarse[own]) result.columns[kept] = (int32_t)own, result.values[kept++] = -1;
        else
            for (int64_t k = matrix.starts[row], end = matrix.starts[row + 1]; k < end; k++) {
                int32_t column = matrix.columns[k], is_own = column == own;
                double value = matrix.values[k];
                result.columns[kept] = column, result.values[kept] = only_if(is_own, totals[row]) + only_if(!is_own, value);
                strong_sum += only_if(!is_own, value), diagonal += only_if(is_own, value);
                returned += only_if(!is_own, value * shares[column]), kept += !is_coarse[column];
            }
        double pivot = strong_sum < 0 ? returned + (diagonal > -strong_sum ? diagonal : -strong_sum) : 1;
        for (int64_t l = start; l < kept; l++) result.values[l] /= -pivot;
        result.starts[row + 1] = (int32_t)kept;
    }
}

void keep_largest(const Blocks *prolongator, int most, int32_t *new_starts)
{
    const Blocks matrix = *prolongator;
    for (int64_t row = 0, k = 0, kept = 0; row < matrix.height; row++) {
        int64_t end = matrix.starts[row + 1], start = kept;
        /* The largest values, in descending order. */
        double top[most], whole = 0, part = 0;
        for (int i = 0; i < most; i++) top[i] = 0;
        for (int64_t l = k; l < end; l++) {
            double value = matrix.values[l];
            whole += value;
            for (int i = 0; i < most; i++) {
                double other = top[i];
                top[i] = value > other ? value : other, value = value < other ? value : other;
            }
        }
        double least = top[most - 1];
        int ties = 0;
        for (int i = 0; i < most; i++) ties += (top[i] == least) & (least > 0);
        for (; k < end; k++) {
            double value = matrix.values[k];
            int is_tie = (value == least) & (ties > 0), is_kept = (value > least) | is_tie;
            matrix.columns[kept] = matrix.columns[k], matrix.values[kept] = value;
            part += only_if(is_kept, value), kept += is_kept, ties -= is_tie;
        }
        for (int64_t l = start; l < kept; l++) matrix.values[l] *= whole / part;
        new_starts[row + 1] = (int32_t)kept;
    }
}
