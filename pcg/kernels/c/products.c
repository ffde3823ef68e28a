/* The product of two or three matrices. Of three, only one row of the first two's product is held at a time. */
#include "accumulators.h"

/* ---- Single entries ---- */

enum { STRIDE = 8, LINED_UP = 1024, AHEAD = 32 };

/* Adds the rows of `right` that are named, times their factors.
 * Short rows of uneven length end their loops where the processor does not expect it. So the terms are first lined up
 * in whole strides, of which each overwrites the excess of the one before, and then added in one loop. */
INLINE void add_rows(const int32_t *named, const double *factors, int64_t rows, const Blocks *right, Entries *at)
{
    const int32_t *starts = right->starts, *right_columns = right->columns;
    const double *values = right->values;
    int32_t columns[LINED_UP + 2 * STRIDE];
    double terms[LINED_UP + 2 * STRIDE];
    int64_t count = 0, readable = starts[right->height] - STRIDE;
    for (int64_t i = 0; i < rows; i++) {
        int64_t k = starts[named[i]], end = starts[named[i] + 1];
        double factor = factors[i];
        /* In a good order, the next rows of the product need what follows. */
        __builtin_prefetch(values + k + AHEAD), __builtin_prefetch(right_columns + k + AHEAD);
        __builtin_prefetch(starts + named[i] + AHEAD / 2);
        do {
            /* Adding zero turns -0.0 into 0.0. */
            if (__builtin_expect(k <= readable, 1)) {
                Four low = factor * *(Four *)(values + k) + 0.0, high = factor * *(Four *)(values + k + 4) + 0.0;
                memcpy(columns + count, right_columns + k, STRIDE * sizeof *columns);
                *(Four *)(terms + count) = low, *(Four *)(terms + count + 4) = high;
            } else
                for (int64_t l = k; l < end; l++)
                    columns[count + l - k] = right_columns[l], terms[count + l - k] = factor * values[l] + 0.0;
            count += end - k < STRIDE ? end - k : STRIDE, k += STRIDE;
            if (__builtin_expect(count >= LINED_UP, 0)) add_terms(columns, terms, count, at), count = 0;
        } while (k < end);
    }
    add_terms(columns, terms, count, at);
}

WIDEST static int32_t multiply_entries(const Blocks left, const Blocks *middle, const Blocks *right, const Blocks result,
                                       int32_t row, int64_t room)
{
    Entries way = new_entries(middle ? middle->width : 0), at = new_entries(right->width);
    double *on_the_way = malloc((way.width + 1UL) * sizeof(double));
    if (!way.sums || !way.met || !at.sums || !at.met || !on_the_way) row = -1;
    for (; 0 <= row && row < left.height; row++) {
        const int32_t *named = left.columns + left.starts[row];
        const double *factors = left.values + left.starts[row];
        int64_t count = left.starts[row + 1] - left.starts[row];
        if (middle) {
            add_rows(named, factors, count, middle, &way);
            named = way.met, factors = on_the_way, count = way.length;
            take_entries(&way, way.met, on_the_way);
        }
        add_rows(named, factors, count, right, &at);
        if (result.starts[row] + (int64_t)at.length > room) break;
        int32_t start = result.starts[row];
        result.starts[row + 1] = start + at.length;
        sort_into(at.met, at.length, result.columns + start);
        take_entries(&at, result.columns + start, result.values + start);
    }
    free(way.sums), free(way.met), free(at.sums), free(at.met), free(on_the_way);
    return row;
}

/* ---- Blocks ---- */

/* The product with the middle factor is formed transposed, where a restriction's rows are the longer. */
INLINE int32_t multiply_rows(const Blocks left, const Blocks *middle, const Blocks right, const Blocks result, int32_t row,
                             int64_t room, Sums way, Sums at, int tall, int inner, int later, int wide)
{
    const int64_t size = tall * later;
    for (double flipped[tall * inner]; row < left.height; row++) {
        for (int64_t k = left.starts[row], end = left.starts[row + 1]; k < end; k++) {
            const double *block = left.values + k * tall * inner;
            int32_t named = left.columns[k];
            if (!middle) {
                for (int64_t l = right.starts[named], stop = right.starts[named + 1]; l < stop; l++)
                    add_block_product(block, inner, 1, right.values + l * inner * wide,
                                      sum_of(&at, right.columns[l], tall * wide), tall, inner, wide);
                continue;
            }
            for (int i = 0; i < tall; i++)
                for (int j = 0; j < inner; j++) flipped[j * tall + i] = block[i * inner + j];
            for (int64_t l = middle->starts[named], stop = middle->starts[named + 1]; l < stop; l++)
                add_block_product(middle->values + l * inner * later, 1, later, flipped,
                                  sum_of(&way, middle->columns[l], size), later, inner, tall);
        }
        for (int64_t k = 0; k < way.length; k++) {
            int32_t named = way.met[k];
            for (int64_t l = right.starts[named], stop = right.starts[named + 1]; l < stop; l++)
                add_block_product(way.sums + k * size, 1, tall, right.values + l * later * wide,
                                  sum_of(&at, right.columns[l], tall * wide), tall, later, wide);
            way.places[named] = 0;
        }
        way.length = 0;
        if (result.starts[row] + (int64_t)at.length > room) break;
        finish_sums(&at, result, row, tall * wide);
    }
    return row;
}

WIDEST static int32_t multiply_blocks(const Blocks left, const Blocks *middle, const Blocks right, const Blocks result,
                                      int32_t row, int64_t room)
{
    int tall = left.tall, inner = left.wide, later = right.tall, wide = right.wide;
    Sums way = new_sums(middle ? middle->width : 0, tall * later), at = new_sums(right.width, tall * wide);
#define RUN(a, b, c, d) row = multiply_rows(left, middle, right, result, row, room, way, at, a, b, c, d);
#define CASE(a, b, c) else if (tall == a && inner == b && later == b && wide == c) RUN(a, b, b, c)
    if (!has_memory(way) || !has_memory(at)) row = -1;
    /* Complex problems, and elasticity in two and three dimensions; and then any other. */
    CASE(2, 2, 2) CASE(2, 3, 3) CASE(3, 2, 3) CASE(3, 3, 3) CASE(3, 6, 6) CASE(6, 3, 6) CASE(6, 6, 6)
    else RUN(tall, inner, later, wide)
    free_sums(way), free_sums(at);
    return row;
}

int32_t fill_product(const Blocks *left, const Blocks *middle, const Blocks *right, const Blocks *result, int32_t row,
                     int64_t room)
{
    if (left->tall * left->wide * right->tall * right->wide == 1)
        return multiply_entries(*left, middle, right, *result, row, room);
    return multiply_blocks(*left, middle, *right, *result, row, room);
}
