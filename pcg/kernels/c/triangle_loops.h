/* The product with one triangle. A node starts from what earlier nodes have added to its sums, adds
 * its own blocks, and passes their mirror images on. So each row is still summed from left to right. */

typedef double vec2 __attribute__((vector_size(16), aligned(8), may_alias));
#define AT2(pointer) (*(vec2 *)(pointer))

enum { TRIANGLE_VALUES_AHEAD = 256 };

INLINE void multiply_by_entries(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                                int fetched)
{
    const int32_t mask = t.ring - 1;
    for (int64_t row = first, k = t.starts[first]; row < last; row++) {
        double own = x[row], sum = ring[row & mask] + t.values[k++] * own;
        ring[row & mask] = 0;
        if (fetched) {
            __builtin_prefetch(t.values + k + TRIANGLE_VALUES_AHEAD);
            __builtin_prefetch(t.neighbours + k + TRIANGLE_VALUES_AHEAD);
        }
        for (int64_t end = t.starts[row + 1]; k < end; k++) {
            uint32_t column = t.neighbours[k];
            double value = t.values[k];
            sum += value * x[column];
            ring[column & mask] += value * own;
        }
        y[row] = sum;
    }
}

/* For nodes of any size, two rows or columns at a time. */
INLINE void multiply_by_blocks(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                               int fetched, const int size)
{
    const int32_t mask = t.ring - 1;
    const int pairs = (size + 1) / 2;
#define VALUES(i, j) AT2(block + place_in_block(size, (i) < size ? (i) : size - 1, j))
    for (int64_t node = first, k = t.starts[first]; node < last; node++) {
        int32_t row = t.first_rows[node];
        const double *block = t.values + size * size * k++;
        double own[LARGEST_NODE];
        vec2 sum[LARGEST_NODE / 2], *sums = (vec2 *)(ring + sums_per_node(size) * (node & mask));
        for (int i = 0; i < size; i++) own[i] = x[row + i];
        for (int pair = 0; pair < pairs; pair++) {
            sum[pair] = sums[pair];
            sums[pair] = (vec2){0};
            for (int i = 0; i < size; i++) sum[pair] += VALUES(i, 2 * pair) * own[i];
        }
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            block = t.values + size * size * k;
            uint32_t other = t.neighbours[k];
            for (int i = 0; fetched && i < size * size; i += SLICE) __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD + i);
            const double *from = x + t.first_rows[other];
            sums = (vec2 *)(ring + sums_per_node(size) * (other & mask));
            vec2 passed_on[LARGEST_NODE / 2];
            for (int pair = 0; pair < pairs; pair++) {
                passed_on[pair] = sums[pair];
                for (int i = 0; i < size; i++) passed_on[pair] += VALUES(i, 2 * pair) * own[i];
                for (int j = 0; j < size; j += 2) {
                    vec2 upper = VALUES(2 * pair, j) * AT2(from + j), lower = VALUES(2 * pair + 1, j) * AT2(from + j);
                    sum[pair] += (vec2){upper[0], lower[0]};
                    if (j + 1 < size) sum[pair] += (vec2){upper[1], lower[1]};
                }
            }
            for (int pair = 0; pair < pairs; pair++) sums[pair] = passed_on[pair];
        }
        for (int i = 0; i < size; i++)
            if (row + i < t.first_rows[node + 1]) y[row + i] = sum[i / 2][i % 2];
    }
}

#if WIDTH == 2
#define multiply_by_triples(...) multiply_by_blocks(__VA_ARGS__, 3)
#define multiply_by_sixes(...) multiply_by_blocks(__VA_ARGS__, 6)
#else
#include "triangle_wide_loops.h"
#endif
#define multiply_by_pairs(...) multiply_by_blocks(__VA_ARGS__, 2)

/* The nodes that start in this tile; the last may end in the next. x and y start at the rank's first row. */
static __attribute__((noinline)) TARGET void multiply_triangle(const Matrix *matrix, int64_t row, const double *x,
                                                               double *y, double *ring)
{
    const Triangle t = matrix->triangle;
    int32_t first = t.tile_nodes[row / TILE], last = t.tile_nodes[row / TILE + 1];
#define MULTIPLY(loop) (matrix->fetched ? loop(t, first, last, x, y, ring, 1) : loop(t, first, last, x, y, ring, 0))
    if (t.size == 1) MULTIPLY(multiply_by_entries);
    else if (t.size == 2) MULTIPLY(multiply_by_pairs);
    else if (t.size == 3) MULTIPLY(multiply_by_triples);
    else MULTIPLY(multiply_by_sixes);
    for (int64_t padding = t.first_rows[last]; padding < row + TILE; padding++) y[padding] = 0;
}
