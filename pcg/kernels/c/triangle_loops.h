/* The product with one triangle. A node starts from what earlier nodes have added to its sums, adds
 * its own blocks, and passes their mirror images on. So each row is still summed from left to right. */

typedef double vec2 __attribute__((vector_size(16), aligned(8), may_alias));
typedef double vec4 __attribute__((vector_size(32), aligned(8), may_alias));
#define AT2(pointer) (*(vec2 *)(pointer))
#define AT4(pointer) (*(vec4 *)(pointer))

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

INLINE vec2 add_pair(vec2 sum, const double *block, const double *x)
{
    vec2 upper = AT2(block) * AT2(x), lower = AT2(block + 2) * AT2(x);
    return sum + (vec2){upper[0], lower[0]} + (vec2){upper[1], lower[1]};
}

INLINE void multiply_by_pairs(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                              int fetched)
{
    const int32_t mask = t.ring - 1;
    for (int64_t node = first, k = t.starts[first]; node < last; node++) {
        int32_t row = t.first_rows[node];
        double x0 = x[row], x1 = x[row + 1], *sums = ring + 2 * (node & mask);
        vec2 sum = add_pair(AT2(sums), t.values + 4 * k++, x + row);
        AT2(sums) = (vec2){0};
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            const double *block = t.values + 4 * k;
            uint32_t other = t.neighbours[k];
            if (fetched) __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD);
            sum = add_pair(sum, block, x + t.first_rows[other]);
            sums = ring + 2 * (other & mask);
            AT2(sums) = AT2(sums) + AT2(block) * x0 + AT2(block + 2) * x1;
        }
        y[row] = sum[0];
        if (row + 1 < t.first_rows[node + 1]) y[row + 1] = sum[1];
    }
}

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int64_t ivec4 __attribute__((vector_size(32)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ivec4){__VA_ARGS__})
#endif

/* Three lanes of each vector count. The fourth holds whatever follows in memory, and reaches no result. */
INLINE void multiply_by_triples(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                                int fetched)
{
    const int32_t mask = t.ring - 1;
    for (int64_t node = first, k = t.starts[first]; node < last; node++) {
        int32_t row = t.first_rows[node];
        const double *block = t.values + 9 * k++;
        double x0 = x[row], x1 = x[row + 1], x2 = x[row + 2], *sums = ring + 4 * (node & mask);
        vec4 sum = AT4(sums) + AT4(block) * x0 + AT4(block + 3) * x1 + AT4(block + 6) * x2;
        AT4(sums) = (vec4){0};
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            block = t.values + 9 * k;
            uint32_t other = t.neighbours[k];
            if (fetched) __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD);
            vec4 top = AT4(block), middle = AT4(block + 3), bottom = AT4(block + 6), from = AT4(x + t.first_rows[other]);
            /* The nine terms by rows, then by columns. Loading the columns one by one was a quarter slower. */
            vec4 a = top * from, b = middle * from, c = bottom * from;
            vec4 even = SHUFFLE(a, b, 0, 4, 2, 6), odd = SHUFFLE(a, b, 1, 5, 3, 7), c_odd = SHUFFLE(c, c, 1, 1, 3, 3);
            sum = sum + SHUFFLE(even, c, 0, 1, 4, 5) + SHUFFLE(odd, c_odd, 0, 1, 4, 5) + SHUFFLE(even, c, 2, 3, 6, 7);
            sums = ring + 4 * (other & mask);
            AT4(sums) = AT4(sums) + top * x0 + middle * x1 + bottom * x2;
        }
        y[row] = sum[0];
        if (row + 1 < t.first_rows[node + 1]) y[row + 1] = sum[1];
        if (row + 2 < t.first_rows[node + 1]) y[row + 2] = sum[2];
    }
}

/* The nodes that start in this tile; the last may end in the next. x and y start at the rank's first row. */
static __attribute__((noinline)) TARGET void multiply_triangle(const Matrix *matrix, int64_t row, const double *x,
                                                               double *y, double *ring)
{
    const Triangle t = matrix->triangle;
    int32_t first = t.tile_nodes[row / TILE], last = t.tile_nodes[row / TILE + 1];
#define MULTIPLY(loop) (matrix->fetched ? loop(t, first, last, x, y, ring, 1) : loop(t, first, last, x, y, ring, 0))
    if (t.size == 1) MULTIPLY(multiply_by_entries);
    else if (t.size == 2) MULTIPLY(multiply_by_pairs);
    else MULTIPLY(multiply_by_triples);
    for (int64_t padding = t.first_rows[last]; padding < row + TILE; padding++) y[padding] = 0;
}
